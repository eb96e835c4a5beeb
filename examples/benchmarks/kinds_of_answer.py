"""Count the published models that `sample` answers with a proof, with an estimate, or not at all.

python examples/benchmarks/kinds_of_answer.py [NAME ...]
"""

import logging
import runpy
import sys
from collections import Counter
from pathlib import Path

import pymc_exactbox as xb

SHARED = Path(__file__).resolve().parents[3] / "shared"


def kind_of_answer(model):
    try:
        trace = xb.sample(100, model=model, random_seed=1, progressbar=False)
    except (xb.UnsupportedModelError, xb.ImproperPosteriorError) as refusal:
        return "refused", " ".join(str(refusal).split())
    return "estimated" if trace.posterior.attrs["method"] == "estimate" else "proved", ""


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
