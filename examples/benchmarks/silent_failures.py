"""Count the seeds on which the README's example looks healthy to ArviZ and fails its audit.

python examples/benchmarks/silent_failures.py [pymc or nutpie]
"""

import sys
from pathlib import Path

import arviz as az
import pymc as pm

import pymc_exactbox as xb

sys.path.insert(0, str(Path(__file__).parents[1]))
from quickstart import two_mode_model

SEEDS = range(1, 21)


def looks_healthy(trace):
    """ArviZ's advice, for every variable: R-hat up to 1.01, ESS from 400, and no divergences."""
    table = az.summary(trace, kind="diagnostics", round_to=4)
    is_mixed = (
        table["r_hat"].max() <= 1.01 and table[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    )
    return bool(is_mixed and not trace.sample_stats["diverging"].any())


def main(sampler="pymc"):
    silent = 0
    with two_mode_model():
        certificate = xb.certify()
        for seed in SEEDS:
            trace = pm.sample(chains=4, cores=1, random_seed=seed, nuts_sampler=sampler, quiet=True)
            is_healthy, passed = looks_healthy(trace), xb.audit(trace, certificate).passed
            silent += is_healthy and not passed
            print(
                f"seed {seed}: healthy to ArviZ {is_healthy}, passed the audit {passed}", flush=True
            )
    print(f"{silent} of {len(SEEDS)} runs looked healthy and were wrong.")


if __name__ == "__main__":
    main(*sys.argv[1:2])
