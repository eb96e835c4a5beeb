"""`BoxGibbs` against PyMC's own NUTS, on published models with a Normal response.

    python examples/benchmarks/box_gibbs.py [--chains 4] [MODEL ...]

Each side is timed in CPU seconds from the pm.Model to its trace, with `pm.sample`'s defaults on
one core, after a short untimed run. Effective draws are the bulk ESS of the worst hyperparameter.
"""

import argparse
import logging
import sys
import time
from pathlib import Path

import arviz as az
import pymc as pm

import pymc_exactbox as xb
from pymc_exactbox.recognition.frontends import resolve
from pymc_exactbox.recognition.latent import read_latent

SHARED = Path(__file__).resolve().parents[3] / "shared"
# Those on which the step has more to move than one exact block.
MODELS = [
    *("schools_signed_scale", "sales_pooled_noise", "chemical_shifts", "divorce_noisy_predictor"),
    *("latent_autoregression", "radon_correlated", "faces_brms_priors", "vector_walks"),
    *("hsgp_centred", "bambi_shooter", "gp_marginal", "rolling_regression", "primates_process"),
    "bambi_shooter_crossed",
]


def nuts(model, **options):
    return pm.sample(model=model, nuts_sampler="pymc", **options)


def gibbs(model, **options):
    return pm.sample(model=model, step=xb.BoxGibbs(model=model), **options)


def measure(run, build, chains):
    """Seconds, and effective draws."""
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    run(resolve(build())[0], draws=2, tune=2, chains=1, **options)
    model = resolve(build())[0]
    began = time.process_time()
    trace = run(model, chains=chains, random_seed=1, **options)
    seconds = time.process_time() - began
    names = list(read_latent(model).hyperparameters)
    ess = az.ess(trace, var_names=names)
    return seconds, min(float(ess[name].min()) for name in names)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("models", nargs="*", default=MODELS)
    parser.add_argument("--chains", type=int, default=4)
    arguments = parser.parse_args()
    if not SHARED.is_dir():
        sys.exit("Skipped: this benchmark needs the real data in ../shared")
    sys.path.insert(0, str(SHARED))
    import public_models

    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"{'PyMC ' + pm.__version__:24}  NUTS s     ESS  BoxGibbs s     ESS  ratio of ESS/s")
    for name in arguments.models:
        build = public_models.MODELS[name]
        (a, m), (b, n) = (measure(run, build, arguments.chains) for run in (nuts, gibbs))
        print(f"{name:24}{a:8.1f}{m:8.0f}{b:12.1f}{n:8.0f}{n / b / (m / a):16.3g}", flush=True)


if __name__ == "__main__":
    main()
