"""`certify`, `sample` and `BoxGibbs` against nutpie's default run, on real data.

    pip install ".[benchmark]" && python examples/benchmarks/against_nutpie.py [MODEL ...]

Each side is timed from the pm.Model to its result, after one untimed run. Effective draws are
the bulk ESS of the worst scale. Figures are medians over the seeds.
"""

import logging
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_exactbox as xb

SHARED = Path(__file__).resolve().parents[3] / "shared"
SEEDS = (1, 2, 3)


def run_nutpie(model, seed):
    compiled = nutpie.compile_pymc_model(model)
    return nutpie.sample(compiled, chains=4, draws=1000, seed=seed, progress_bar=False)


def run_sample(model, seed):
    return xb.sample(model=model, random_seed=seed, progressbar=False)


def run_gibbs(model, seed):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    step = xb.BoxGibbs(model=model)
    return pm.sample(step=step, model=model, chains=4, tune=0, cores=1, random_seed=seed, **quiet)


def run_certify(model, _):
    assert xb.certify(model, progressbar=False).converged


def measure(run, build, scales):
    """Seconds, and effective draws a second."""
    run(build(), 0)
    figures = []
    for seed in SEEDS:
        model = build()
        began = time.perf_counter()
        trace = run(model, seed)
        seconds = time.perf_counter() - began
        ess = az.ess(trace, var_names=scales) if trace is not None else dict.fromkeys(scales, 0)
        figures.append((seconds, min(float(ess[name]) for name in scales) / seconds))
    return np.median(figures, axis=0)


def main():
    if not SHARED.is_dir():
        sys.exit("Skipped: this benchmark needs the real data in ../shared")
    sys.path.insert(0, str(SHARED))
    import real_models

    logging.getLogger("pymc").setLevel(logging.ERROR)
    builders, rows = real_models.TWO | real_models.MORE, {}
    for name in sys.argv[1:] or ["hmo_proper", "hmo_non_centred", "radon", *real_models.MORE]:
        nuts, certify, sample, gibbs = (
            measure(run, builders[name], real_models.SCALES[name])
            for run in (run_nutpie, run_certify, run_sample, run_gibbs)
        )
        rows[name] = {
            "nutpie s": nuts[0],
            "certify s": certify[0],
            "certify / nutpie": certify[0] / nuts[0],
            "nutpie ESS/s": nuts[1],
            "sample ESS/s": sample[1],
            "sample / nutpie": sample[1] / nuts[1],
            "BoxGibbs / nutpie": gibbs[1] / nuts[1],
        }
    print(f"PyMC {pm.__version__}")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
