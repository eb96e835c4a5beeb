"""Times `fit` against lme4 and nlme, case by case in one run.

    python examples/benchmarks/fit_speed.py {large,small,kinds} [--shared ../shared]

`large` simulates its data. `small` is every linear reference case, and `kinds` the largest
reference case of each other kind; both read the shared folder. Needs Rscript with lme4, nlme
and jsonlite. Times are the best of several, from a data frame to the estimates, with the proof.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_exactbox import fit

WAVES = "follicles ~ sin(2*pi*Time) + cos(2*pi*Time)"
ORAL_DOSE = "c(lKe=-2.5, lKa=0.5, lCl=-3)"
# For each reference case: the options of `fit` that it does not list itself, and the R call.
KINDS = {
    "ovary_ar1_reml": (
        {"correlation": "ar1(1 | Mare)"},
        f"lme({WAVES}, d, ~1|Mare, correlation=corAR1())",
    ),
    "ovary_arma11_reml": (
        {"correlation": "arma(1 | Mare, p=1, q=1)"},
        f"lme({WAVES}, d, ~1|Mare, correlation=corARMA(p=1, q=1))",
    ),
    "ovary_ma2_ml": (
        {"correlation": "arma(1 | Mare, q=2)"},
        f"lme({WAVES}, d, ~1|Mare, correlation=corARMA(q=2), method='ML')",
    ),
    "ovary_exp_reml": (
        {"correlation": "exponential(Time | Mare)"},
        f"lme({WAVES}, d, ~1|Mare, correlation=corExp(form=~Time))",
    ),
    "sleep_varexp_reml": (
        {"variance": "exponential(Days)"},
        "lme(Reaction ~ Days, d, ~Days|Subject, weights=varExp(form=~Days))",
    ),
    "sleep_pddiag_reml": (
        {"effect_cov": {"Subject": "diagonal"}},
        "lme(Reaction ~ Days, d, list(Subject=pdDiag(~Days)))",
    ),
    "contraception_intercept": ({}, "glmer({formula}, d, binomial)"),
    "contraception_slope": ({}, "glmer({formula}, d, binomial)"),
    "grouseticks_full": ({}, "glmer({formula}, d, poisson)"),
    "theoph_clearance": ({}, f"nlmer({{formula}}, d, start={ORAL_DOSE})"),
    "theoph_diagonal": ({}, f"nlmer({{formula}}, d, start={ORAL_DOSE})"),
    # Neither R package takes survey weights, so R fits these two without them.
    "survey_three_level": (
        {"survey_weights": ["W1", "W2", "W3"]},
        "lmer({formula}, d, REML=FALSE)",
    ),
    "survey_logit_both_levels": (
        {"survey_weights": ["V1", "V2"]},
        "glmer({formula}, d, binomial, nAGQ=27)",
    ),
}


class Job(NamedTuple):
    name: str
    data: Path
    factors: list
    formula: str
    options: dict
    r_call: str
    repeats: int


def large_jobs(folder):
    rng = np.random.default_rng(1)
    designs = {
        "1,000,000 rows, 10,000 groups": (1_000_000, {"a": 10_000}),
        "100,000 rows, 3,000 x 1,000 crossed": (100_000, {"a": 3_000, "b": 1_000}),
    }
    for name, (n, groups) in designs.items():
        data = pd.DataFrame({group: rng.integers(size, size=n) for group, size in groups.items()})
        data["x"] = rng.normal(size=n)
        effects = sum(0.7 * rng.normal(size=size)[data[group]] for group, size in groups.items())
        data["y"] = 1 + 0.5 * data["x"] + effects + rng.normal(size=n)
        data.to_csv(path := folder / f"{n}.csv", index=False, float_format="%.6f")
        formula = "y ~ x + " + " + ".join(f"(1|{group})" for group in groups)
        yield Job(name, path, list(groups), formula, {}, f"lmer({formula}, d)", 1)


def reference_jobs(shared, suite):
    for case in json.loads((shared / "reference" / "fits.json").read_text()):
        options = {key: case[key] for key in ("method", "family", "start", "n_quad") if key in case}
        if suite == "small" and case["kind"] == "lmm":
            options |= {"weights": case.get("weights"), "certify": not case.get("covariances")}
            is_reml, weights = str(case["method"] == "REML").upper(), case.get("weights", "NULL")
            call = f"lmer({{formula}}, d, REML={is_reml}, weights={weights})"
        elif suite == "kinds" and case["name"] in KINDS:
            extra, call = KINDS[case["name"]]
            options |= extra
        else:
            continue
        path, formula = shared / "data" / f"{case['data']}.csv", case["formula"]
        call = call.format(formula=formula)
        yield Job(case["name"], path, case["factors"], formula, options, call, 7)


def run(job, r):
    request = {"data": str(job.data), "factors": job.factors, "call": job.r_call}
    print(json.dumps(request | {"repeats": job.repeats}), file=r.stdin, flush=True)
    answer = json.loads(r.stdout.readline())
    data = pd.read_csv(job.data).astype(dict.fromkeys(job.factors, "category"))
    seconds = []
    for _ in range(job.repeats):
        start = time.perf_counter()
        result = fit(job.formula, data, **job.options)
        seconds.append(time.perf_counter() - start)
    ours, theirs = min(seconds), min(answer["seconds"])
    gain = "" if "survey_weights" in job.options else f"{result.loglik - answer['loglik']:+.0e}"
    print(
        f"{job.name:<36}{1e3 * ours:>10.1f}{1e3 * theirs:>10.1f}{theirs / ours:>9.2f}"
        f"{result.certified!s:>11}{gain:>13}",
        flush=True,
    )
    return theirs / ours


def load_kernels():
    """So that no timed fit includes compiling."""
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=90), "a": rng.integers(9, size=90), "b": rng.integers(5, size=90)}
    for formula in ("y ~ (1|a)", "y ~ (1|a) + (1|b)"):
        fit(formula, pd.DataFrame(data))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=["large", "small", "kinds"])
    parser.add_argument(
        "--shared", type=Path, default=Path(__file__).resolve().parents[3] / "shared"
    )
    arguments = parser.parse_args()
    load_kernels()
    print(
        f"{'case':<36}{'fit, ms':>10}{'R, ms':>10}{'R / fit':>9}{'certified':>11}{'loglik - R':>13}"
    )
    command = ["Rscript", str(Path(__file__).with_suffix(".R"))]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as r,
    ):
        if arguments.suite == "large":
            jobs = large_jobs(Path(folder))
        else:
            jobs = reference_jobs(arguments.shared, arguments.suite)
        ratios = [run(job, r) for job in jobs]
    print(f"R / fit: least {min(ratios):.2f}, median {np.median(ratios):.2f}")


if __name__ == "__main__":
    main()
