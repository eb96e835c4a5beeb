"""Count the published models that are proved, that are left to an estimate, and that are refused.

Each proof is made. An estimate is only read, since some take minutes: public_models.py runs them.

python examples/benchmarks/kinds_of_answer.py [NAME ...]
"""

import contextlib
import logging
import runpy
import sys
from collections import Counter
from pathlib import Path

import pymc_exactbox as xb
from pymc_exactbox.estimation import read_latent

SHARED = Path(__file__).resolve().parents[3] / "shared"


def kind_of_answer(model):
    with contextlib.suppress(xb.UnsupportedModelError):
        if xb.certify(model, progressbar=False).converged:
            return "proved", ""
    try:
        read_latent(model)
    except xb.UnsupportedModelError as refusal:
        return "refused", " ".join(str(refusal).split())
    return "estimated", ""


def main(names):
    logging.disable(logging.INFO)
    models, counts = runpy.run_path(str(SHARED / "public_models.py"))["MODELS"], Counter()
    for name in names or models:
        kind, reason = kind_of_answer(models[name]())
        counts[kind] += 1
        print(f"{name}: {kind} {reason}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    if not SHARED.is_dir():
        sys.exit("Skipped: this benchmark needs the models in ../shared")
    main(sys.argv[1:])
