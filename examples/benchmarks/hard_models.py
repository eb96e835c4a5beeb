"""`certify` and `sample` against nutpie's default run, on unbalanced and wide models.

    pip install ".[benchmark]" && python examples/benchmarks/hard_models.py [PATTERN ...]

A pattern such as "crossed*" picks models, and "start" picks the first call in a new process. Each
model runs in a process of its own. Both sides are warm, and are timed from a new pm.Model to the
result, which for `certify` includes its printout. Effective draws are the bulk ESS of the worst
scale. The run ends with the targets, and fails if one is missed.
"""

import argparse
import fnmatch
import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
SHARED = CHECKOUT.parent / "shared"
# A run this short is repeated, and the median counts.
REPEATED_SECONDS, REPEATS = 1.0, 3


def timed(run, build):
    """The seconds, and the last result."""
    times = []
    while len(times) < REPEATS and max(times, default=0) < REPEATED_SECONDS:
        model, began = build(), time.perf_counter()
        result = run(model)
        times.append(time.perf_counter() - began)
    return sorted(times)[len(times) // 2], result


def measure(name, with_nutpie):
    """Yields figures as they come, so that those before a failure are kept."""
    import hard_models

    import pymc_exactbox as xb

    logging.getLogger("pymc").setLevel(logging.ERROR)
    build = hard_models.MODELS[name]

    def certify(model):
        certificate = xb.certify(model, progressbar=False)
        began = time.perf_counter()
        repr(certificate)
        return certificate, time.perf_counter() - began

    def sample(model, draws=1000):
        return xb.sample(draws, model=model, random_seed=1, progressbar=False)

    certify(hard_models.slopes(5))
    model = build()
    tracemalloc.start()
    certify(model)
    allocated = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    del model
    seconds, (certificate, printing) = timed(certify, build)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    scales = certificate.names
    yield {
        "variances": len(scales),
        "converged": certificate.converged,
        "certify s": seconds,
        "print/make": printing / (seconds - printing),
        "allocated MB": allocated / 1e6,
        "peak GB": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }
    del certificate

    def rate(seconds, trace):
        import arviz as az

        ess = az.ess(trace, var_names=scales)
        return min(float(ess[scale]) for scale in scales) / seconds

    sample(build(), 10)
    yield {"sample ESS/s": rate(*timed(sample, build))}
    if with_nutpie:
        import nutpie

        def nuts(model, **options):
            compiled = nutpie.compile_pymc_model(model)
            return nutpie.sample(compiled, chains=4, seed=1, progress_bar=False, **options)

        nuts(build(), draws=5, tune=5)
        seconds, trace = timed(nuts, build)
        yield {"nutpie s": seconds, "nutpie ESS/s": rate(seconds, trace)}


def measure_start():
    began = time.perf_counter()
    import pymc as pm

    importing = time.perf_counter() - began
    # Not one of the hard models, whose file would import some of SciPy outside the timing.
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("tau"), shape=3)
        y = [0.1, 0.5, 0.3, 1.9, 1.2, -0.7, 0.1]
        pm.Normal("y", u[[0, 0, 0, 1, 1, 2, 2]], pm.HalfNormal("sigma"), observed=y)
    began = time.perf_counter()
    import pymc_exactbox as xb

    xb.certify(model, progressbar=False)
    yield {"import s": importing, "first s": time.perf_counter() - began}


def in_new_process(name, options, checkout=CHECKOUT, **environment):
    command = [sys.executable, __file__, "--worker", name, *["--no-nutpie"] * options.no_nutpie]
    environment = os.environ | environment | {"PYTHONPATH": f"{checkout}{os.pathsep}{SHARED}"}
    with tempfile.TemporaryFile("w+") as output:
        try:
            run = subprocess.run(
                command,
                stdout=output,
                stderr=subprocess.PIPE,
                text=True,
                env=environment,
                timeout=options.timeout,
                check=False,
            )
            failure = run.returncode and (run.stderr.strip() or "killed").splitlines()[-1]
        except subprocess.TimeoutExpired:
            failure = f"stopped after {options.timeout:g} s"
        output.seek(0)
        found = [json.loads(line) for line in output if line.startswith("{")]
    figures = {key: value for each in found for key, value in each.items()}
    said = [f"{key} {value:.3g}" for key, value in figures.items()]
    print(f"{name}:", ", ".join(filter(None, [*said, failure])), file=sys.stderr, flush=True)
    return figures


def start_targets(options):
    """Each target is its name, its ratios, and the range that they must lie in."""
    in_new_process("start", options)
    runs = [in_new_process("start", options) for _ in range(REPEATS)]
    ratio = sorted(run["first s"] / run["import s"] for run in runs)[REPEATS // 2]
    yield "first certify / importing PyMC", {"start": ratio}, (0, 0.5)
    if options.release:
        seconds = []
        for checkout in CHECKOUT, options.release.resolve():
            with tempfile.TemporaryDirectory() as empty:
                run = in_new_process("start", options, checkout, NUMBA_CACHE_DIR=empty)
            seconds.append(run["first s"])
        yield "compiling / the release's", {"start": seconds[0] / seconds[1]}, (0, 1)


def model_targets(table, builders, with_nutpie):
    """A model that failed has no figures, and misses the targets of up to four variances."""
    d = table["variances"].fillna(0)
    yield "converged", table["converged"].astype(float), (1, 1)
    yield "printing / making", table["print/make"], (0, 1)
    yield "peak GB", table["peak GB"], (0, 1)
    if with_nutpie:
        cost = table["certify/nutpie"]
        yield "certify / nutpie, up to four variances", cost[d <= 4], (0, 0.25)
        if (d <= 4).any():
            yield "  at the median", {"median": cost[d <= 4].fillna(1e9).median()}, (0, 0.05)
        yield "certify / nutpie, five variances", cost[d == 5], (0, 1)
        yield "certify / nutpie, six variances", cost[d == 6], (0, 3)
        yield "sample / nutpie, up to five variances", table["sample/nutpie"][d <= 5], (10, 1e99)
    pairs = [(a, b) for a in table.index for b in table.index if is_tenfold(builders, a, b)]
    for label, column in ("time", "certify s"), ("memory", "allocated MB"):
        growth = {large: table[column][large] / table[column][small] for small, large in pairs}
        yield f"{label} at ten times the size", growth, (0, 12)


def is_tenfold(builders, small, large):
    a, b = builders[small], builders[large]
    is_same_kind = (a.func, a.keywords) == (b.func, b.keywords) and len(a.args) == len(b.args)
    sizes = [(x, y) for x, y in zip(a.args, b.args, strict=False) if x != y]
    # Ten times the coefficients of a spline is a wider design, not a longer one.
    return is_same_kind and len(a.args) == len(sizes) == 1 and sizes[0][1] == 10 * sizes[0][0]


def report(targets):
    """Prints the worst case of each target, and returns whether all were met."""
    import pandas as pd

    rows = {}
    for label, ratios, (least, most) in targets:
        if len(ratios := pd.Series(ratios, dtype=float)):
            worst = ratios.sort_values(ascending=not least).index[-1]
            missed = ratios.index[~ratios.between(least, most)]
            limit = f">= {least:g}" if least else f"<= {most:g}"
            rows[label] = [limit, f"{ratios[worst]:.3g}", worst, ", ".join(missed)]
    table = pd.DataFrame(rows, index=["target", "worst", "at", "missed by"]).T
    print(table.to_string())
    return not any(table["missed by"])


def main(options):
    import hard_models
    import pandas as pd

    def is_picked(name):
        return any(fnmatch.fnmatch(name, pattern) for pattern in options.patterns)

    known = [*hard_models.MODELS, "start"]
    if unknown := [pattern for pattern in options.patterns if not fnmatch.filter(known, pattern)]:
        sys.exit(f"No model matches {unknown}. They are: {', '.join(known)}")
    targets = list(start_targets(options)) if is_picked("start") else []
    if names := list(filter(is_picked, hard_models.MODELS)):
        columns = ["variances", "converged", "certify s", "print/make", "allocated MB", "peak GB"]
        columns += ["sample ESS/s", "nutpie s", "nutpie ESS/s"]
        table = pd.DataFrame([in_new_process(name, options) for name in names], names, columns)
        table["certify/nutpie"] = table["certify s"] / table["nutpie s"]
        table["sample/nutpie"] = table["sample ESS/s"] / table["nutpie ESS/s"]
        print(table.dropna(axis=1, how="all").to_string(float_format="{:.3g}".format), end="\n\n")
        targets += model_targets(table, hard_models.MODELS, not options.no_nutpie)
    sys.exit(not report(targets))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="PATTERN")
    parser.add_argument("--release", type=Path, help="a checkout to compare first compiles with")
    parser.add_argument("--no-nutpie", action="store_true", help="leave out the peer")
    parser.add_argument("--timeout", type=float, default=1800, help="seconds for each model")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not SHARED.is_dir():
        sys.exit("Skipped: this benchmark needs the models in ../shared")
    sys.path.insert(0, str(SHARED))
    if options.worker is None:
        main(options)
    is_start = options.worker == "start"
    for figures in measure_start() if is_start else measure(options.worker, not options.no_nutpie):
        print(json.dumps(figures), flush=True)
