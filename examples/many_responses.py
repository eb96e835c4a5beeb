"""Certify 1,000 responses that share one spline design, on Dask's local cluster.

    pip install ".[dask]" && python examples/many_responses.py

The design is decomposed once. Each worker gets the lines, and swaps in one response at a time.
"""

import time

import numpy as np
from dask.distributed import Client

import pymc_exactbox as xb

N_RESPONSES, N_ROWS, N_KNOTS = 1000, 400, 40


def certify_each(responses, lines):
    return [xb.certify(lines.with_response(y), progressbar=False) for y in responses]


def main():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, N_ROWS)
    X = np.column_stack([np.ones(N_ROWS), x])
    Z = np.maximum(np.subtract.outer(x, np.linspace(0, 1, N_KNOTS + 2)[1:-1]), 0)
    # The variances come from their priors, so 90% intervals should hold them 9 times in 10.
    var_e, var_s = 1 / rng.gamma(2.0, 1.0, (2, N_RESPONSES, 1))
    responses = np.sqrt(var_s) * rng.normal(size=(N_RESPONSES, N_KNOTS)) @ Z.T
    responses += np.sqrt(var_e) * rng.normal(size=responses.shape)

    lines = xb.LineForm.from_arrays(responses[0], X, Z).with_priors((2, 1), (2, 1))
    xb.certify(lines)  # compile here, so that the workers find the kernels in the cache
    with Client(dashboard_address=None, threads_per_worker=1) as client:
        began = time.perf_counter()
        shared = client.scatter(lines, broadcast=True)
        batches = client.map(certify_each, np.array_split(responses, 20), lines=shared)
        certificates = [cert for batch in client.gather(batches) for cert in batch]
        seconds = time.perf_counter() - began

    covered = [
        cert.quantile("var_s", 0.05).lower <= truth <= cert.quantile("var_s", 0.95).upper
        for cert, (truth,) in zip(certificates, var_s, strict=True)
    ]
    converged = sum(cert.converged for cert in certificates)
    print(f"{converged:,} of {N_RESPONSES:,} certificates converged, in {seconds:.0f} s.")
    print(f"The 90% interval of var_s holds the true value for {np.mean(covered):.1%} of them.")


if __name__ == "__main__":
    main()
