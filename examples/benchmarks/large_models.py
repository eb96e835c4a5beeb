"""`certify` on large simulated models, against one NumPy factorisation of the same size.

    python examples/benchmarks/large_models.py [CASE ...]

Each case runs in a process of its own, so that its peak memory is its own. Times are the best of
three, from the pm.Model to the result.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import timeit

import numpy as np
import pymc as pm
from scipy.interpolate import BSpline

import pymc_exactbox as xb

EFFECTS = 2000


def best_of_three(function):
    return min(timeit.repeat(function, number=1, repeat=3))


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def against(model, peer):
    cert = xb.certify(model, progressbar=False)
    assert cert.converged
    ours, peak = best_of_three(lambda: xb.certify(model, progressbar=False)), peak_gigabytes()
    theirs = best_of_three(peer)
    return {"certify s": ours, "peer s": theirs, "ratio": ours / theirs, "peak GB": peak}


def grouped(rows, groups):
    rng = np.random.default_rng(0)
    shares = rng.gamma(2.0, size=groups)
    group = np.r_[np.arange(groups), rng.choice(groups, rows - groups, p=shares / shares.sum())]
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 4))])
    y = X @ np.arange(5.0) + rng.normal(0, 0.5, groups)[group] + rng.normal(size=rows)
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau", 1), shape=groups)
        mean = pm.math.dot(X, pm.Normal("beta", 0, 10, shape=5)) + u[group]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model, lambda: np.linalg.lstsq(X, y, rcond=None)


def sampled():
    """Seconds and memory beside those of filling an array of the same size with normals."""
    model, figures = grouped(10**6, 10**5)[0], {}
    xb.sample(1, chains=1, model=model, progressbar=False)
    for draws in (100, 1000):
        began = time.perf_counter()
        xb.sample(draws, chains=1, model=model, progressbar=False)
        figures[f"{draws} draws s"] = time.perf_counter() - began
    output = 8 * 1000 * 100_000 / 2**30
    figures |= {"peak GB": peak_gigabytes(), "output GB": output}
    fill = best_of_three(lambda: np.random.default_rng(0).standard_normal((1000, 100_000)))
    return figures | {"ratio to filling it": figures["1000 draws s"] / fill}


def one_eigh():
    matrix = np.random.default_rng(0).normal(size=(EFFECTS, EFFECTS))
    matrix = matrix @ matrix.T
    return lambda: np.linalg.eigh(matrix)


def spline(basis):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 2 * EFFECTS)
    if basis == "truncated":
        Z = np.maximum(np.subtract.outer(x, np.linspace(0, 1, EFFECTS + 2)[1:-1]), 0)
    else:
        knots = np.r_[0, 0, 0, np.linspace(0, 1, EFFECTS - 2), 1, 1, 1]
        Z = BSpline.design_matrix(x, knots, 3).toarray()
    with pm.Model() as model:
        beta, u = pm.Normal("beta", 0, 10, shape=2), pm.Normal("u", shape=EFFECTS)
        mean = beta[0] + beta[1] * x + pm.HalfNormal("tau", 2) * pm.math.dot(Z, u)
        y = np.sin(9 * x) + rng.normal(0, 0.3, len(x))
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)
    return model, one_eigh()


def icar():
    chain = [np.eye(size, k=1, dtype=int) + np.eye(size, k=-1, dtype=int) for size in (40, 50)]
    W = np.kron(chain[0], np.eye(50, dtype=int)) + np.kron(np.eye(40, dtype=int), chain[1])
    field = np.add.outer(np.sin(np.arange(40) / 6), np.cos(np.arange(50) / 9)).ravel()
    with pm.Model() as model:
        mean = pm.Normal("mu", 0, 5) + pm.HalfNormal("tau", 1) * pm.ICAR("phi", W=W)
        y = field + np.random.default_rng(0).normal(0, 0.5, EFFECTS)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=y)
    return model, one_eigh()


def first_call():
    """The first call, less a second one."""
    model, seconds = grouped(1000, 100)[0], []
    for _ in range(2):
        began = time.perf_counter()
        xb.certify(model, progressbar=False)
        seconds.append(time.perf_counter() - began)
    return {"compiling s": seconds[0] - seconds[1]}


CASES = {
    "tenth_of_a_million_rows": lambda: against(*grouped(10**5, 10**4)),
    "million_rows": lambda: against(*grouped(10**6, 10**5)),
    "ten_million_rows_same_groups": lambda: against(*grouped(10**7, 10**5)),
    "ten_million_rows": lambda: against(*grouped(10**7, 10**6)),
    "sample_million_rows": sampled,
    "b_spline": lambda: against(*spline("b")),
    "truncated_spline": lambda: against(*spline("truncated")),
    "icar": lambda: against(*icar()),
    "first_call": first_call,
}


def main():
    if sys.argv[1:2] == ["--alone"]:
        print(json.dumps(CASES[sys.argv[2]]()))
        return
    print(f"PyMC {pm.__version__}")
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as empty:
            cache = {"NUMBA_CACHE_DIR": empty} if case == "first_call" else {}
            command = [sys.executable, __file__, "--alone", case]
            figures = json.loads(subprocess.check_output(command, env=os.environ | cache))
        print(f"{case}: " + ", ".join(f"{name} {x:.3g}" for name, x in figures.items()), flush=True)


if __name__ == "__main__":
    main()
