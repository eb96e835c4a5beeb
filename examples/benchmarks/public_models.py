"""`sample` against nutpie's default run, on published models, and against their references.

    pip install ".[benchmark]" bambi && python examples/benchmarks/public_models.py [PATTERN ...]

A pattern such as "bambi*" picks models, and "proved" or "estimated" a kind. Each model runs in a
process of its own. Both sides are warm, and are timed from a new model to 4,000 draws, in CPU
seconds. Effective draws are the bulk ESS of the worst hyperparameter. `z` is the largest gap from a
reference quantile, in standard errors. `audited` says that the draws pass `audit`, which works the
posterior out afresh. A model that should have a proof is also certified.
The run fails if a target is missed.
"""

import argparse
import fnmatch
import json
import logging
import resource
import runpy
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

SHARED = Path(__file__).resolve().parents[3] / "shared"
COLUMNS = ["proved", "seconds", "ESS/s", "z", "peak GB", "audited"]
COLUMNS += ["certify seconds", "converged", "nutpie seconds", "nutpie ESS/s"]


def references():
    return json.loads((SHARED / "reference" / "public_models.json").read_text())


def timed(run, *arguments, **options):
    began = time.process_time()
    result = run(*arguments, **options)
    return time.process_time() - began, result


def worst_ess(trace, names):
    import arviz as az

    sizes = az.ess(trace, var_names=[name for name in names if name in trace.posterior])
    return min(float(sizes[name].min()) for name in sizes.data_vars)


def largest_gap(trace, reference):
    gaps = []
    for name, known in reference.get("variables", {}).items():
        draws = trace.posterior[name].to_numpy().reshape(4000, -1)
        ess = worst_ess(trace, [name])
        for column, quantiles, theirs in zip(
            draws.T, known["quantiles"], known["ess"], strict=True
        ):
            for q, value in zip((0.05, 0.5, 0.95), quantiles, strict=True):
                error = np.sqrt(q * (1 - q) * (1 / ess + 1 / theirs))
                gaps.append(abs((column < value).mean() - q) / error)
    return max(gaps, default=np.nan)


def measure(name, n_chains):
    """Yields figures as they come, so that those before a failure are kept."""
    import pymc_exactbox as xb
    from pymc_exactbox.estimation import read_latent

    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    models = runpy.run_path(str(SHARED / "public_models.py"))["MODELS"]

    def build():
        model = models[name]()
        if hasattr(model, "build"):
            model.build()
        return model

    def sample(model):
        return xb.sample(1000, chains=4, model=model, random_seed=1, progressbar=False)

    latent, reference = read_latent(build()), references()[name]
    sample(build() if reference["answer"] == "proved" else models["surgery"]())
    seconds, trace = timed(sample, build())
    if reference["answer"] == "proved":
        proving, certificate = timed(xb.certify, build(), progressbar=False)
        yield {"certify seconds": proving, "converged": certificate.converged}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    yield {
        "proved": trace.posterior.attrs["method"] != "estimate",
        "seconds": seconds,
        "ESS/s": worst_ess(trace, latent.hyperparameters) / seconds,
        "z": largest_gap(trace, reference),
        "peak GB": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }
    yield {"audited": bool(xb.audit(trace, build()))}
    if n_chains:
        import nutpie

        quiet = {"seed": 1, "progress_bar": False, "save_warmup": False}
        nutpie.sample(nutpie.compile_pymc_model(latent.model), draws=2, tune=2, chains=1, **quiet)
        compiling, compiled = timed(nutpie.compile_pymc_model, read_latent(build()).model)
        sampling, trace = timed(nutpie.sample, compiled, chains=n_chains, **quiet)
        seconds = compiling + sampling * 4 / n_chains
        ess = worst_ess(trace, latent.hyperparameters) * 4 / n_chains
        yield {"nutpie seconds": seconds, "nutpie ESS/s": ess / seconds}


def in_new_process(name, options):
    command = [sys.executable, __file__, "--worker", name, "--chains", str(options.chains)]
    try:
        run = subprocess.run(command, capture_output=True, timeout=options.timeout, check=False)
        output = run.stdout
        failure = run.returncode and (run.stderr.decode().strip() or "killed").splitlines()[-1]
    except subprocess.TimeoutExpired as stopped:
        output, failure = stopped.stdout or b"", f"stopped after {options.timeout:g} s"
    found = [json.loads(line) for line in output.splitlines() if line.startswith(b"{")]
    figures = {key: value for each in found for key, value in each.items()}
    said = [f"{key} {value:.3g}" for key, value in figures.items()]
    print(f"{name}:", ", ".join(filter(None, [*said, failure])), file=sys.stderr, flush=True)
    return figures


def main(options):
    names = [
        name
        for name, known in references().items()
        if known["answer"] != "beyond"
        and any(x == known["answer"] or fnmatch.fnmatch(name, x) for x in options.patterns)
    ]
    if not names:
        sys.exit(f"No model matches {options.patterns}. They are: {', '.join(references())}")
    table = pd.DataFrame([in_new_process(name, options) for name in names], names, COLUMNS)
    table["ratio"] = table["ESS/s"] / table["nutpie ESS/s"]
    table["certify ratio"] = table["certify seconds"] / table["nutpie seconds"]
    is_proved = [references()[name]["answer"] == "proved" for name in names]
    print(table.dropna(axis=1, how="all").to_string(float_format="{:.3g}".format), end="\n\n")
    targets = {
        "every model is answered": table["seconds"].notna().all(),
        "every quantile is within 4.5 standard errors": not (table["z"] > 4.5).any(),
        "every audit passes": table["audited"].eq(True).all(),
        "every peak is within 2 GB": not (table["peak GB"] > 2).any(),
        "every proof converges, within 1 GB": (
            table["converged"].eq(True) & (table["peak GB"] <= 1)
        )[is_proved].all(),
    }
    if options.chains:
        slow = table.index[table["certify ratio"] > 1]
        targets[f"no proof takes longer than nutpie: {', '.join(slow) or 'none does'}"] = slow.empty
        ratios = table["ratio"].fillna(0)
        worst = f"the worst is {ratios.min():.2g}, for {ratios.idxmin()}"
        targets[f"nine in ten match nutpie: {worst}"] = (ratios >= 1).mean() >= 0.9
        targets[f"the median, {ratios.median():.2g}, is at least 5"] = ratios.median() >= 5
    for target, is_met in targets.items():
        print("met:   " if is_met else "MISSED:", target)
    sys.exit(not all(targets.values()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="PATTERN")
    parser.add_argument(
        "--chains", type=int, default=4, help="of nutpie's: fewer are scaled to four, 0 is no peer"
    )
    parser.add_argument("--timeout", type=float, help="seconds for each model")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not SHARED.is_dir():
        sys.exit("Skipped: this benchmark needs the models in ../shared")
    if options.worker is None:
        main(options)
    for figures in measure(options.worker, options.chains):
        print(json.dumps(figures), flush=True)
