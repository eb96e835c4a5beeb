"""CPU seconds of `verify`, alone and with the model, on unbalanced and wide models.

python examples/benchmarks/verify_speed.py NAME ...
"""

import runpy
import sys
import time
from pathlib import Path

import pymc_exactbox as xb

SHARED = Path(__file__).resolve().parents[3] / "shared"


def timed(check, *arguments):
    began = time.process_time()
    try:
        check(*arguments)
    except ValueError as error:
        return str(error)
    return f"{time.process_time() - began:.1f} s"


if __name__ == "__main__":
    models = runpy.run_path(str(SHARED / "hard_models.py"))["MODELS"]
    for name in sys.argv[1:] or ["crossed_40x40", "nested_300", "slopes_500"]:
        model = models[name]()
        certificate = xb.certify(model, progressbar=False)
        alone, whole = timed(certificate.verify), timed(certificate.verify, model)
        print(f"{name}: {certificate.n_boxes:,} boxes; alone {alone}; with the model {whole}")
