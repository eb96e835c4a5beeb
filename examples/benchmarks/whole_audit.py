"""The cost of auditing everything in a trace.

    pip install ".[benchmark]" && python examples/benchmarks/whole_audit.py [radon] [large]

radon: from the pm.Model to the printed verdict, against nutpie's default run from the same model.
Figures are medians over the seeds, after one untimed run.
large: the most memory that is allocated beyond the trace, for 100,000 effects.
"""

import sys
import time
import tracemalloc

import numpy as np
import pymc as pm

import pymc_exactbox as xb

EFFECTS = 100_000


def radon():
    from against_nutpie import SEEDS, SHARED, run_nutpie

    if not SHARED.is_dir():
        print("Skipped: radon needs the real data in ../shared")
        return
    sys.path.insert(0, str(SHARED))
    import real_models

    seconds = []
    for seed in (0, *SEEDS):
        model, began = real_models.radon(), time.perf_counter()
        trace = run_nutpie(model, seed)
        sampled = time.perf_counter()
        verdict = repr(xb.audit(trace, model))
        seconds.append((sampled - began, time.perf_counter() - sampled))
        assert verdict.startswith("PASSED") and "Not checked" not in verdict, verdict
    nuts, audit = np.median(seconds[1:], axis=0)
    print(f"radon: nutpie {nuts:.2f} s, audit {audit:.2f} s, ratio {audit / nuts:.3f}")


def large():
    rng, group = np.random.default_rng(0), np.arange(3 * EFFECTS) % EFFECTS
    y = rng.normal(size=EFFECTS)[group] + rng.normal(size=len(group))
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), shape=EFFECTS)
        pm.Normal("y", u[group], pm.HalfNormal("sigma", 2), observed=y)
    trace = xb.sample(250, model=model, random_seed=1, progressbar=False)
    tracemalloc.start()
    began = time.perf_counter()
    verdict = repr(xb.audit(trace, model))
    seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert verdict.startswith("PASSED") and "Not checked" not in verdict, verdict
    size = trace["posterior"]["u"].nbytes
    print(f"large: a trace of {size / 1e9:.2f} GB, {peak / 1e9:.2f} GB more, {seconds:.0f} s")


if __name__ == "__main__":
    print(f"PyMC {pm.__version__}")
    for name in sys.argv[1:] or ["radon", "large"]:
        {"radon": radon, "large": large}[name]()
