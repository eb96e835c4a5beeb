"""The route for a form with a chain: filter its rows, and regress on what that gives."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.bounds.kernels import layout as sums
from pymc_exactbox.bounds.kernels.layout import SUMS, TINY_ERROR, Regression, Request
from pymc_exactbox.reduction.chain import Chain
from pymc_exactbox.reduction.filtering import Filter, Regressed
from pymc_exactbox.runtime.lanes import LANES


def add_up(rows: Regression, chain: Chain, request: Request) -> np.ndarray:
    """A row of sums and then moments for each point."""
    size = len(request.v)
    kept = np.ones((size, rows.n_columns), dtype=bool) if request.kept is None else request.kept
    results = np.zeros((size, SUMS + request.n_moments))
    for start in range(0, size, LANES):
        # The spare lanes repeat the last point.
        some, out = np.arange(start, start + LANES).clip(max=size - 1), results[start:][:LANES]
        found = _add_up_lanes(
            rows, chain, request.v[some].T.copy(), kept[some].T, request.n_moments
        )
        out[:] = found.T[: len(out)]
    return results


def _add_up_lanes(
    rows: Regression, chain: Chain, v: np.ndarray, kept: np.ndarray, n_moments: int
) -> np.ndarray:
    n, m, is_out = len(chain.loading), rows.n_columns, np.isinf(v)
    is_in = np.ones((n + m, LANES), dtype=bool)
    if is_out.any():
        # A row with a new effect of infinite variance says nothing, and no other row sees that one.
        is_in, v = ~((rows.variance > 0) @ is_out), np.where(is_out, 0.0, v)
    t = np.where(is_in[n:], np.einsum("jk,kl->jl", rows.variance[n:], v), np.inf)
    counts, kalman = rows.counts[n:, None], Filter(chain, v, is_in[:n])
    fit = kalman.regress(rows.entries.reshape(n, m + 1), counts * t**-0.5, kept)

    out, sizes = np.zeros((SUMS + n_moments, LANES)), np.abs(fit.inverse)
    cancelled, moved = (
        np.einsum("il,ijl->jl", x, sizes) for x in (fit.length, fit.error + TINY_ERROR)
    )
    out[sums.KAPPA] = out[sums.KAPPA_2] = cancelled[:m].sum(axis=0)
    out[sums.THETA] = moved[:m].sum(axis=0) + kalman.theta
    out[sums.THETA_2] = out[sums.THETA] + 2 * kalman.theta
    out[sums.CANCELLED], out[sums.XI] = cancelled[m], moved[m]
    out[sums.RESIDUAL] = np.sqrt(np.einsum("il,il->l", fit.basis[m], fit.basis[m]))
    terms = np.vstack([2 * np.log(kalman.spread), counts * np.log(t), 2 * np.log(fit.pivot)])
    terms = terms[: n + m + rows.n_determinant]
    out[sums.G], out[sums.G_SIZE] = terms.sum(axis=0), np.abs(terms).sum(axis=0)
    out[sums.G, is_out.any(axis=0)] = np.inf
    if n_moments:
        omega = (counts * rows.variance[n:]).T[:-1, :, None] * v[:-1, None] / t
        out[SUMS:] = _moments(kalman, fit, omega, rows.n_determinant)
    return out


def _moments(kalman: Filter, fit: Regressed, omega: np.ndarray, size: int) -> np.ndarray:
    """As in "Derivatives", where Omega_k is diagonal only on the prior rows, with these entries."""
    basis, (d, m, _) = fit.basis, omega.shape
    n, sources = basis.shape[1] - m, kalman.to_sources(basis)
    turned = np.empty((d, *basis.shape))
    turned[:, :, n:] = omega[:, None] * basis[:, n:]
    for k in range(d):
        kalman.to_innovations(sources, kalman.axis == k, turned[k])
    overlaps = np.einsum("pil,kjil->kpjl", basis, turned)
    inside, (g, T) = overlaps[:, :size, :size], kalman.traces()
    g = g + omega.sum(axis=1) - np.einsum("kjjl->kl", inside)
    T = T + np.einsum("kjl,mjl->kml", omega, omega) + np.einsum("kpjl,mpjl->kml", inside, inside)
    T -= 2 * np.einsum("kjil,mjil->kml", turned[:, :size], turned[:, :size])
    u = turned[:, m] - np.einsum("pil,kpl->kil", basis[:m], overlaps[:, :m, m])
    S, sources = np.einsum("jil,kil,mil->jkml", omega, u[:, n:], u[:, n:]), kalman.to_sources(u)
    for j in range(d):
        own = sources.compress(kalman.axis == j, axis=1)
        S[j] += np.einsum("kil,mil->kml", own, own)
    moments = g, overlaps[:, m, m], T, np.einsum("kil,mil->kml", u, u), S
    return np.concatenate([moment.reshape(-1, LANES) for moment in moments])
