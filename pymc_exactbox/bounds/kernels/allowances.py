"""Allowances for evaluations. See "Rounding" and "The reduction" in docs/proofs.md."""

import numpy as np

from pymc_exactbox.bounds.kernels import layout as at
from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.layout import Packed
from pymc_exactbox.reduction.rounding import UNSEEN

# The first-order estimates mean nothing once the relative error is this large.
UNTRUSTED = 1e-3


def with_allowances(
    packed: Packed,
    sums: np.ndarray,
    v: np.ndarray,
    is_out: np.ndarray,
    noise_weight: np.ndarray,
    is_in_runs: bool,
) -> np.ndarray:
    """From a route's sums and moments to rows of `table`, in place."""
    rows, eta, each = packed.regression, packed.eta, sums[:, : at.SUMS].T.copy()
    residual, xi, n = each[at.RESIDUAL], each[at.XI], rows.counts.sum()
    Q = each[at.LINES] + residual**2

    e = eta * (each[at.CANCELLED] + 2 * each[at.KAPPA_2] * residual)
    drift = 0.0 if is_in_runs else 2.0**-53 * len(rows.counts)
    trace_error = eta * (8 * each[at.KAPPA] + n) + drift * n
    square_error = (eta + drift) * Q + e * (2 * residual + e)
    square_error += 2.0**-52 * len(rows.fronts) * residual**2

    whole_Q, nu, zeta = Q, np.zeros(len(v)), packed.zeta + rows.common_stretch
    for k in np.flatnonzero(packed.line_squares):
        whole_Q = whole_Q + np.where(is_out[:, k], 0.0, packed.line_squares[k] / v[:, k])
    for noise, k in zip(*np.nonzero(rows.noises[UNSEEN]), strict=True):
        unseen = rows.noises[UNSEEN, noise, k] * v[:, k] * noise_weight[:, noise] ** 2
        nu = nu + np.where(is_out[:, k], 0.0, unseen)
    turned = each[at.THETA_2] * np.sqrt(whole_Q)
    trace_error += 4 * each[at.THETA] + zeta * n + nu + each[at.ROW_TRACES]
    square_error += zeta * Q + nu * whole_Q + each[at.ROW_SQUARES]
    square_error += xi * (2 * np.sqrt(Q) + xi) + turned * (2 * residual + turned)

    results = sums[:, at.SUMS - table.MOMENTS :]
    has_G = np.isfinite(each[at.G])
    results[:, table.G], results[:, table.Q] = np.where(has_G, each[at.G], np.inf), Q
    results[:, table.G_ERROR] = np.where(has_G, trace_error + eta * each[at.G_SIZE], np.inf)
    results[:, table.Q_ERROR], results[:, table.TRACE_ERROR] = square_error, trace_error
    results[:, table.XI] = xi
    is_trusted = (eta * each[at.KAPPA] + each[at.THETA] < UNTRUSTED) & (trace_error < np.inf)
    if not is_trusted.all():
        # The lines alone still give a lower bound on Q.
        lines = rows.stretch[len(rows.counts) - len(rows.line_response) :]
        share = 1 - UNTRUSTED - lines.max(initial=rows.common_stretch)
        least = np.fmax(np.sqrt(each[at.LINES]) - each[at.RESPONSE_ERROR], 0.0) ** 2 * share
        results[~is_trusted, table.Q] = least[~is_trusted]
        results[np.ix_(~is_trusted, [table.G_ERROR, table.Q_ERROR, table.TRACE_ERROR])] = np.inf
    return results
