"""Two planes on a narrow box, from the features' moments at an anchor of its own."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from pymc_exactbox.bounds.kernels.boxes import RULE, SLOPE, SPLIT_AXIS, Axes
from pymc_exactbox.bounds.kernels.features import FEATURES, NARROW, new_features
from pymc_exactbox.bounds.shapes import kernels
from pymc_exactbox.bounds.shapes.covariance import ETA, ShapedCovariance, SliceExpansion, factored
from pymc_exactbox.bounds.shapes.families import ORDER
from pymc_exactbox.runtime.running import compile_once

# No anchor's log variance is further from zero.
LIMIT = 150.0
_LARGEST_FALL = 0.95


class AnchorMoments(NamedTuple):
    """`norms` bound each whitened feature's eigenvalues, and `rough` is the rounding in G + Q.

    `g_left` and `q_left` are g and q for the remainder. `size` is the trace of the covariance,
    plus the response's squares.
    """

    g: np.ndarray
    q: np.ndarray
    T: np.ndarray
    R: np.ndarray
    norms: np.ndarray
    G: float
    Q: float
    rough: float
    kappa: float
    g_left: float
    q_left: float
    size: float


def moments(at: SliceExpansion, variances: np.ndarray, owner: int) -> AnchorMoments | None:
    """`owner` is that of the remainder."""
    (m, n, _), scales, sizes = at.matrices.shape, variances[at.owners], variances @ at.sizes
    P = at.matrices * scales[:, None, None]
    found = factored(at.known + P[at.orders == 0].sum(axis=0), sizes)
    if found is None:
        return None
    W = found.whitener
    u = W @ at.response
    w = u @ W
    pulls = P @ w
    q, strays = (pulls - 2 * at.responses) @ w, (at.responses - pulls) @ W.T
    blas.dtrmm(1.0, W, P.reshape(-1, n).T, lower=True, overwrite_b=True)
    for matrix in P:
        blas.dtrmm(1.0, W, matrix.T, side=1, lower=True, trans_a=True, overwrite_b=True)
    flat = P.reshape(m, -1)
    T = flat @ flat.T
    norms = np.sqrt(T.diagonal())
    for a in np.flatnonzero((at.orders == 1) & (norms > 1e-30) & (norms < 1e30)):
        square = P[a] @ P[a].T
        fourth = (square @ square.T).ravel()
        norms[a] = (fourth @ fourth) ** 0.125
    g_left = q_left = 0.0
    if at.remainder is not None:
        g_left = variances[owner] * np.vdot(W.T @ W, at.remainder)
        q_left = variances[owner] * (w @ at.remainder @ w)
    Q, lever, error = u @ u, np.abs(w) @ np.sqrt(sizes), np.abs(W) @ at.response_size
    rough = found.kappa + lever**2 + 2 * math.sqrt((1 + Q) * (error @ error)) + n + abs(found.G)
    size = sizes.sum() + at.response_size @ at.response_size
    g, R = flat[:, :: n + 1].sum(axis=1), strays @ strays.T
    return AnchorMoments(
        g, q, T, R, norms, found.G, Q, ETA * rough, found.kappa, g_left, q_left, size
    )


def anchors_of(lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The middle of a narrow axis, and otherwise about half way in the variance."""
    return np.clip(np.where(hi - lo <= NARROW, (lo + hi) / 2, hi - 0.7), -LIMIT, LIMIT)


def blur_at(
    covariance: ShapedCovariance, log_variances: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """The share by which the reduction's rounding can change the covariance."""
    form = covariance.form
    if not form.blur:
        return np.zeros(len(size))
    least = (np.exp(log_variances) @ form.noises.T).min(axis=1)
    return 4 * form.blur * np.sqrt((size + form.line_squares.sum()) / least)


def by_features(
    covariance: ShapedCovariance, axes: Axes, lo: np.ndarray, hi: np.ndarray
) -> np.ndarray:
    """A row of results for each box. Its rule is NaN where the expansion does not hold."""
    (count, d), form = lo.shape, covariance.form
    results = np.full((count, SLOPE + 2 * d), np.nan)
    middle, half = (lo[:, -1] + hi[:, -1]) / 2, (hi[:, -1] - lo[:, -1]) / 2
    c, steps, s = (
        anchors_of(lo, hi),
        covariance.steps(middle, half),
        covariance.own_variable(middle),
    )
    steps[:, -1] += 2.0**-52 * np.abs(steps[:, 1] * middle / half)
    reach = np.abs(steps).sum(axis=1)
    is_usable = np.isfinite(reach + s) & (np.maximum(np.abs(hi), np.abs(c))[:, :-1] < LIMIT).all(1)
    # The last owner is the known variance.
    low, high, c[:, -1] = lo - c, hi - c, 0.0
    low[:, -1] = high[:, -1] = 0.0
    variances = np.exp(c)
    rows, found, at = [], [], None
    for i in sorted(np.flatnonzero(is_usable), key=lambda i: (s[i], reach[i])):
        own = covariance.expansion(s[i], reach[i])
        if own is not None and (each := moments(own, variances[i], covariance.owner)) is not None:
            rows.append(i)
            found.append(each)
            at = own
    if at is None:
        return results
    low, high, reach = low[rows], high[rows], reach[rows]
    anchor = AnchorMoments._make(map(np.array, zip(*found, strict=True)))

    # How far each feature can move, and with it the whitened covariance and residual.
    less, more, growth = -np.expm1(low), np.expm1(high), np.exp(high)
    is_base = at.orders == 0
    moves = growth[:, at.owners] * reach[:, None] ** at.orders
    moves[:, is_base] = np.maximum(less, more)[:, at.owners[is_base]]
    change = (moves * np.sqrt(np.einsum("naa->na", anchor.T))).sum(axis=1)
    stray = (moves * np.sqrt(np.einsum("naa->na", anchor.R))).sum(axis=1)
    rounding = 4 * ETA * anchor.kappa * growth.max(axis=1)
    g_left = growth[:, covariance.owner] * np.maximum(anchor.g_left, 0.0)
    q_left = growth[:, covariance.owner] * np.maximum(anchor.q_left, 0.0)
    bending = (moves * anchor.norms)[:, ~is_base].sum(axis=1) + g_left + rounding
    fall, rise = (
        (_extent(side[:, at.owners[is_base]], anchor.norms[:, is_base]) + bending) * (1 + 1e-9)
        for side in (less, more)
    )
    pull = np.sqrt(g_left * q_left)
    left = (g_left + q_left * (1 - fall) + pull * (2 * stray + pull)) / (1 - fall) / 2
    allowance = anchor.rough * growth.max(axis=1) * (2 + change + stray) ** 2 / (1 - fall) ** 2
    if form.blur:
        is_noise = form.noises.any(axis=0)
        lowest = c[rows] + np.where(is_noise & (low > -math.inf), low, 0.0)
        squares = anchor.Q + (form.line_squares * np.exp(-lowest)).sum(axis=1)
        blur = blur_at(covariance, lowest, anchor.size * growth.max(axis=1))
        allowance += blur * (form.n_rows + form.line_count.sum() + squares + stray**2) / (1 - fall)
        # A box on which a noise vanishes is left to the ceiling.
        fall[(is_noise & (low == -math.inf)).any(axis=1)] = math.inf

    held = np.flatnonzero((fall < _LARGEST_FALL) & (rise < 1e3))
    numbers = np.column_stack([-(anchor.G + anchor.Q) / 2, allowance + left, fall, rise])
    factors = np.concatenate([_variance_factors(low, high), _powers(steps[rows])], axis=1)
    arrays = factors, anchor.g, anchor.q, anchor.T, anchor.R, lo[rows], hi[rows], numbers
    out, loss = np.full((len(held), SLOPE + 2 * d), np.nan), np.zeros((len(held), d))
    features, some = new_features(len(at.owners), d), (array[held] for array in arrays)
    compile_once(kernels.expand_boxes)(axes, features, at.owners, at.orders, *some, out, loss)

    # A guess: part of the gap is due to the axes that make the eigenvalues large.
    shares = np.zeros((len(rows), d))
    shares[:, at.owners[is_base]] = (moves * np.minimum(anchor.norms, 1.0))[:, is_base]
    shares[:, -1] = bending
    loss = np.abs(loss)
    loss += 0.5 * loss.sum(axis=1, keepdims=True) * (shares / shares.sum(axis=1)[:, None])[held]
    loss[:, -1] += 4 * left[held]
    out[:, SPLIT_AXIS] = loss.argmax(axis=1)
    out[out[:, RULE] != FEATURES] = np.nan
    results[np.array(rows)[held]] = out
    return results


def _extent(changes: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The most that such shares of positive matrices, whose sum is at most I, can add up to."""
    changes = np.maximum(changes, 0.0)
    levels = np.column_stack([changes, np.zeros(len(changes))])
    excess = np.maximum(changes[:, None] - levels[:, :, None], 0.0) * norms[:, None]
    return (levels + excess.sum(axis=2)).min(axis=1)


def _variance_factors(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Each owner's variance over the anchor's, as the fields of an `AxisFactor`."""
    is_narrow = high - low <= NARROW * (1 + 1e-12)
    is_narrow &= np.abs(high + low) < 1e-9
    s = np.where(is_narrow, (high - low) / 2, 0.0)
    loose = np.where(
        is_narrow, 2 * np.abs(high + low) * np.exp(s), np.maximum(np.expm1(high), -np.expm1(low))
    )
    return np.stack([1 + 0 * s, s, s * s / 2, s**3 / (6 - 1.5 * s), loose], axis=-1)


def _powers(steps: np.ndarray) -> np.ndarray:
    """Likewise each power of the step, from the first."""
    _, slope, bend, doubt, loose = steps.T
    curved, zero = np.abs(bend) + doubt, np.zeros(len(steps))
    size = np.abs(slope) + curved
    powers = [steps]
    for j in range(2, max(ORDER, 2) + 1):
        own = (slope**2, curved * (np.abs(slope) + size)) if j == 2 else (zero, size**j)
        powers.append(np.column_stack([zero, zero, *own, j * loose * (size + loose) ** (j - 1)]))
    return np.stack(powers, axis=1)
