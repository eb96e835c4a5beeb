"""G, Q and their moments at many points at once, in balls of doubles. A point is a row."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.certificate.verify.basis import Basis
from pymc_exactbox.certificate.verify.doubles import DoubleBalls, lengths, product
from pymc_exactbox.certificate.verify.rows import StackedRows


def moments(rows: StackedRows, points: np.ndarray, is_full: bool) -> DoubleBalls:
    """G and g, and then if `is_full` Q, q, T, R and S, end to end."""
    n, (size, d) = rows.n_coupled, points.shape
    v, t = _variances(rows, points)
    scale, shares = 1 / t.sqrt(), v[:, None, :d] * rows.variance[:, :d] / t[..., None]
    basis = Basis(rows.stacks, scale[:, :n], rows.independent[0])
    leverage = DoubleBalls.exact(np.zeros(t.shape))
    for stack, _, _, Y in basis.spans:
        own = product(Y.mid[..., None, :], Y.mid[..., None]).reshape(size, stack.rows.size)
        margins = (0, 0), (stack.start, t.shape[1] - stack.start - stack.rows.size)
        leverage += DoubleBalls(*(np.pad(part, margins) for part in own.parts))
    G = basis.log_determinant() + (t.log() * rows.count).sum(1)
    # Shares lie between 0 and 1, so YY' in place of H moves a trace by at most the defect.
    g = product((rows.count - leverage)[:, None], shares)[:, 0].widened(basis.defect[:, None])
    if not is_full:
        return DoubleBalls.join([G[:, None], g], 1)

    T = product((shares * (rows.count - 2 * leverage)[..., None]).swap(), shares)
    T = (T + _traces(basis, shares)).widened((basis.defect * (2 + basis.defect))[:, None, None])
    response = (scale * rows.response)[..., None]
    r, error = basis.residual(response[:, :n], passes=2)
    u, u_error = basis.residual(shares[:, :n] * r)
    # R and S are to the projections u_k of Omega_k r as Q and q are to r.
    Q, q = _forms(r, error, response[:, n:], shares)
    R, S = _forms(u, u_error + error, response[:, n:] * shares[:, n:], shares)
    pieces = G, g, Q, q, T, R, S
    return DoubleBalls.join([x.reshape(size, int(np.prod(x.shape[1:]))) for x in pieces], 1)


def least_Q(rows: StackedRows, points: np.ndarray, dropped: int) -> DoubleBalls:
    """At most Q without the rows that reach the set `dropped`, or the columns that go with them."""
    n, (_, t) = rows.n_coupled, _variances(rows, points)
    scale = (1 / t.sqrt()).where(rows.kept(dropped), 0.0)
    response = (scale * rows.response)[..., None]
    basis = Basis(rows.stacks, scale[:, :n], rows.independent[dropped])
    r, error = basis.residual(response[:, :n], passes=2)
    length = (product(r.swapaxes(1, 2), r)[:, 0].sqrt() - error).lower()
    length = length.where(length.is_nonnegative(), 0.0)
    return (length * length + (response[:, n:] * response[:, n:]).sum(1)).lower()


def _variances(rows: StackedRows, points: np.ndarray) -> tuple[DoubleBalls, DoubleBalls]:
    v = DoubleBalls.exact(np.column_stack([points, np.zeros(len(points))])).exp()
    return v, product(v, rows.variance.T)


def _traces(basis: Basis, shares: DoubleBalls) -> DoubleBalls:
    """tr(Y' Omega_k Y Y' Omega_m Y). A block meets the border twice, and no other block."""
    size, _, d = shares.shape
    total, border = DoubleBalls.exact(np.zeros((size, d, d))), basis.spans[-1].Y.mid[:, 0]
    for stack, _, _, Y in basis.spans:
        blocks, height, width = stack.entries.shape
        scaled = stack.take(shares).swap()[:, :, :, None] * Y.mid.swapaxes(2, 3)[:, :, None]
        scaled = scaled.reshape(size, blocks, d * width, height)
        for times, other in [(1, Y.mid), (2, stack.take(border))][: 2 - stack.is_border]:
            entries = width * other.shape[-1]
            overlaps = product(scaled, other).reshape(size, blocks, d, entries).swap(1, 2)
            overlaps = overlaps.reshape(size, d, blocks * entries)
            total += times * product(overlaps, overlaps.swap())
    return total


def _forms(
    coupled: np.ndarray, error: DoubleBalls, lines: DoubleBalls, shares: DoubleBalls
) -> tuple[DoubleBalls, DoubleBalls]:
    """Z'Z and each Z' Omega_j Z, where Z's first rows are known to `error` in each column."""
    (size, height, d), width = shares.shape, coupled.shape[2]
    reach = lengths(coupled)
    doubt = error[:, :, None] * (reach + error)[:, None] + reach[:, :, None] * error[:, None]
    Z = DoubleBalls.join([DoubleBalls.exact(coupled), lines], 1)
    scaled = (shares[..., None] * Z[:, :, None]).reshape(size, height, d * width)
    weighted = product(scaled.swap(), Z).reshape(size, d, width, width)
    return product(Z.swap(), Z).widened(doubt), weighted.widened(doubt[:, None])
