"""The three hard runs of Lavine, Bray and Hodges (2015), by their rule and by the default one.

The data are not part of this project. Give the folder that holds them:

    python examples/paper_runs.py DATA_FOLDER

`hmo.csv` needs the columns state, indPrem, expPerAdm and new_england, and `gmst.csv` year and
temp_dev. Both data sets come with Bray and Lavine's R package lmmoptim.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_exactbox as xb


def premium_lines(table):
    X = np.column_stack([np.ones(len(table)), table["expPerAdm"], table["new_england"]])
    return xb.LineForm.from_arrays(table["indPrem"], X, pd.get_dummies(table["state"]))


def temperature_lines(table):
    year = table["year"].to_numpy(float)
    x, knots = ((t - year.mean()) / year.std(ddof=1) for t in (year, np.arange(1884, 2001, 4)))
    Z = np.maximum(np.subtract.outer(x, knots), 0) ** 2
    return xb.LineForm.from_arrays(table["temp_dev"], np.vander(x, 3), Z)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    beside_checkout = Path(__file__).resolve().parents[2] / "shared" / "data"
    parser.add_argument("folder", nargs="?", type=Path, default=beside_checkout)
    folder = parser.parse_args().folder
    if not (folder / "hmo.csv").is_file() or not (folder / "gmst.csv").is_file():
        parser.error(f"{folder} does not hold hmo.csv and gmst.csv")
    premiums = premium_lines(pd.read_csv(folder / "hmo.csv"))
    temperatures = temperature_lines(pd.read_csv(folder / "gmst.csv"))
    posterior = premiums.with_priors(residual=(1, 0), effect=(1.1, 0.1))
    runs = {
        "Table 2": (premiums, ((300, 1000), (0, 1000)), {"eps": 1, "maxit": 15}),
        "Table 3": (posterior, ((300, 1000), (0, 1000)), {"eps": 1, "maxit": 20}),
        "Temperature": (temperatures, ((50, 500), (0, 1e6)), {"eps": 2, "maxit": 20}),
    }
    rows = []
    for method in ("paper", "tight"):
        xb.subdivide(premiums, method=method, maxit=1)  # so that compiling is not timed
        for name, (lines, box, settings) in runs.items():
            began = time.perf_counter()
            result = xb.subdivide(lines, box, drop=10, method=method, **settings)
            top = result.boxes[["lower", "upper"]].max().round(2)
            seconds = round(time.perf_counter() - began, 2)
            rows.append((name, method, len(result.boxes), result.converged, *top, seconds))
    columns = ["run", "method", "boxes", "converged", "top from", "top to", "seconds"]
    print(
        pd.DataFrame(rows, columns=columns).sort_values("run", kind="stable").to_string(index=False)
    )


if __name__ == "__main__":
    main()
