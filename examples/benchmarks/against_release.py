"""This checkout against another, such as the last release, in turns on the same models.

    python examples/benchmarks/against_release.py OTHER_CHECKOUT [CASE ...]

Each side runs in a process of its own, and they take turns, so that both meet the same machine.
Times are the best of all turns, from the model or the data frame to the result.
"""

import os
import subprocess
import sys
import timeit
from pathlib import Path

HERE = Path(__file__).resolve().parent
TURNS, SECONDS_A_TURN = 5, 1.0


def real(name, call="certify"):
    sys.path.append(str(HERE.parents[2] / "shared"))
    import real_models

    import pymc_exactbox as xb

    model = (real_models.TWO | real_models.MORE)[name]()
    if call == "sample":
        return lambda: xb.sample(model=model, random_seed=0, progressbar=False)
    return lambda: xb.certify(model, progressbar=False)


def large(builder, *arguments):
    import large_models

    import pymc_exactbox as xb

    model = getattr(large_models, builder)(*arguments)[0]
    return lambda: xb.certify(model, progressbar=False)


def fitted(formula, rows, groups):
    import numpy as np
    import pandas as pd

    import pymc_exactbox as xb

    rng = np.random.default_rng(0)
    g, x = rng.integers(groups, size=rows), rng.normal(size=rows)
    y = rng.normal(size=groups)[g] + x * rng.normal(1, 0.5, groups)[g] + rng.normal(size=rows)
    data = pd.DataFrame({"y": y, "x": x, "g": g})
    return lambda: xb.fit(formula, data)


CASES = {
    "hmo": lambda: real("hmo_proper"),
    "hmo_sample": lambda: real("hmo_proper", "sample"),
    "radon": lambda: real("radon"),
    "penicillin": lambda: real("penicillin"),
    "sleep_slopes": lambda: real("sleepstudy_slopes"),
    "oats_four": lambda: real("oats_random_variety"),
    "million_rows": lambda: large("grouped", 10**6, 10**5),
    "b_spline": lambda: large("spline", "b"),
    "truncated_spline": lambda: large("spline", "truncated"),
    "fit_small": lambda: fitted("y ~ x + (1|g)", 180, 18),
    "fit_slopes": lambda: fitted("y ~ x + (x||g)", 180, 18),
    "fit_million": lambda: fitted("y ~ x + (1|g)", 10**6, 10**4),
}


def serve():
    """Time each case that is named on the standard input."""
    calls = {}
    for case in map(str.strip, sys.stdin):
        if case not in calls:
            calls = {case: CASES[case]()}
            calls[case]()
        times = []
        while sum(times) < SECONDS_A_TURN:
            times.append(timeit.timeit(calls[case], number=1))
        print(min(times), flush=True)


def main():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    sides = [
        subprocess.Popen(
            [sys.executable, __file__], env=os.environ | {"PYTHONPATH": str(checkout)}, **pipes
        )
        for checkout in (HERE.parents[1], Path(sys.argv[1]).resolve())
    ]

    def ask(side, case):
        print(case, file=side.stdin, flush=True)
        return float(side.stdout.readline())

    for case in sys.argv[2:] or CASES:
        turns = [[ask(side, case) for side in sides] for _ in range(TURNS)]
        ours, theirs = map(min, zip(*turns, strict=True))
        print(f"{case}: {ours:.3g} s against {theirs:.3g} s, ratio {ours / theirs:.2f}", flush=True)
    for side in sides:
        side.communicate()


if __name__ == "__main__":
    main() if sys.argv[1:] else serve()
