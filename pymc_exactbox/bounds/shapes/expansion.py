"""Two planes on a narrow box, from the likelihood's cubic Taylor polynomial at its middle."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import RULE, SLOPE, SPLIT_AXIS, Axes
from pymc_exactbox.bounds.kernels.roofs import FEATURES, NARROW
from pymc_exactbox.bounds.shapes import kernels
from pymc_exactbox.bounds.shapes.covariance import ETA, LIMIT, ShapedCovariance, SliceExpansion
from pymc_exactbox.bounds.shapes.cubics import Cubics
from pymc_exactbox.bounds.shapes.moments import AnchorMoments, moments
from pymc_exactbox.runtime.running import compile_once

_LARGEST_FALL = 0.95


class Expanded(NamedTuple):
    """For the boxes in `rows`, as `kernels.expand_boxes` takes them.

    The covariance stays above ``1 - fall`` times the anchor's. `shares` is each axis's part.
    """

    rows: np.ndarray
    numbers: np.ndarray
    linear: np.ndarray
    square: np.ndarray
    cubic: np.ndarray
    fall: np.ndarray
    shares: np.ndarray
    weights: np.ndarray  # a guess at each axis's part in what the cubic leaves


class _FeatureCubics(NamedTuple):
    """By [box, feature]: the change as a cubic in y, and the size of its terms of each degree."""

    linear: np.ndarray
    square: np.ndarray
    cubic: np.ndarray
    sizes: tuple[np.ndarray, ...]
    loose: np.ndarray


def anchors_of(lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """The middle of a narrow axis, and otherwise about half way in the variance."""
    return np.clip(np.where(hi - lo <= NARROW, (lo + hi) / 2, hi - 0.7), -LIMIT, LIMIT)


def blur_at(covariance: ShapedCovariance, logs: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The share by which the reduction's rounding can change the covariance."""
    form = covariance.form
    if not form.blur:
        return np.zeros(len(size))
    least = (np.exp(logs) @ form.noises.T).min(axis=1)
    return 4 * form.blur * np.sqrt((size + form.line_squares.sum()) / least)


def by_features(
    covariance: ShapedCovariance, axes: Axes, lo: np.ndarray, hi: np.ndarray
) -> np.ndarray:
    """A row of results for each box. Where its rule is NaN, it has at most an axis to cut."""
    count, d = lo.shape
    results = np.full((count, SLOPE + 2 * d), np.nan)
    results[np.isfinite(hi[:, :-1]).all(axis=1), SPLIT_AXIS] = d - 1
    if (found := expand_at(covariance, lo, hi)) is None:
        return results
    results[found.rows, SPLIT_AXIS] = found.shares.argmax(axis=1)
    found = Expanded._make(x[found.fall < _LARGEST_FALL] for x in found)
    rows, numbers, *polynomial = found[:5]
    room, out = np.zeros((len(rows), kernels.LOSS + 1, d)), results[rows]
    compile_once(kernels.expand_boxes)(axes, lo[rows], hi[rows], numbers, *polynomial, room, out)
    out[:, SPLIT_AXIS] = (room[:, kernels.LOSS] + found.weights).argmax(axis=1)
    results[rows[out[:, RULE] == FEATURES]] = out[out[:, RULE] == FEATURES]
    return results


def expand_at(covariance: ShapedCovariance, lo: np.ndarray, hi: np.ndarray) -> Expanded | None:
    middle, c = (lo[:, -1] + hi[:, -1]) / 2, anchors_of(lo, hi)
    step, s = covariance.steps(middle, (hi - lo)[:, -1] / 2), covariance.own_variable(middle)
    reach = step.size + step.loose
    is_usable = np.isfinite(reach + s) & (np.maximum(np.abs(hi), np.abs(c))[:, :-1] < LIMIT).all(1)
    # The last owner is the known variance.
    low, high, c[:, -1] = lo - c, hi - c, 0.0
    low[:, -1] = high[:, -1] = 0.0
    rows, found, at, variances = [], [], None, np.exp(c)
    for i in sorted(np.flatnonzero(is_usable), key=lambda i: (s[i], reach[i])):
        if (own := covariance.expansion(s[i], reach[i])) is not None:
            at = own
            if (each := moments(own, variances[i], covariance.owner)) is not None:
                rows.append(i)
                found.append(each)
    if at is None or not rows:
        return None
    anchor = AnchorMoments._make(map(np.array, zip(*found, strict=True)))
    is_narrow, step = (hi - lo <= NARROW)[rows], Cubics._make(x[rows] for x in step)
    is_narrow[:, -1] = True
    return _expanded(
        covariance, at, anchor, np.array(rows), c[rows], low[rows], high[rows], is_narrow, step
    )


def _expanded(
    covariance: ShapedCovariance,
    at: SliceExpansion,
    anchor: AnchorMoments,
    rows: np.ndarray,
    c: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    is_narrow: np.ndarray,
    step: Cubics,
) -> Expanded:
    """`low` and `high` are each owner's log variance, less `c`."""
    half = np.where(is_narrow, (high - low) / 2, 0.0)
    loose = np.maximum(np.expm1(high), -np.expm1(low))
    loose = np.where(is_narrow, (np.abs(high + low) + 2.0**-50 * np.abs(c)) * (1 + loose), loose)
    features = _features(at, Cubics.exponential(half)._replace(loose=loose), step)
    rates = np.column_stack([half[:, :-1], step.terms[:, 1]])

    J, D = features.linear, anchor.T / 2 - anchor.R
    DJ, linear = D @ J, np.einsum("na,nak->nk", anchor.alpha, J)
    square = np.einsum("na,nakl->nkl", anchor.alpha, features.square) + J.swapaxes(1, 2) @ DJ / 2
    cubic = np.einsum("na,naklm->nklm", anchor.alpha, features.cubic)
    cubic += np.einsum("nak,nalm->nklm", DJ, features.square)
    cubic += np.einsum("nabc,nak,nbl,ncm->nklm", anchor.U, J, J, J, optimize=True) / 2
    cubic -= anchor.S * np.einsum("nk,nl,nm->nklm", rates, rates, rates) / 6
    cubic = sum(cubic.transpose(0, *order) for order in itertools.permutations((1, 2, 3))) / 6

    # How far the whitened covariance can fall: by the variances, the shape and the remainder.
    lengths, strays = (np.sqrt(np.einsum("naa->na", x)) for x in (anchor.T, anchor.R))
    norms, growth = np.einsum("nkk->nk", anchor.products) ** 0.25, np.exp(high)
    curved = sum(features.sizes[1:]) + features.loose
    g_left, q_left = (growth[:, covariance.owner] * x for x in (anchor.g_left, anchor.q_left))
    shares = np.maximum(-np.expm1(low), 0.0)
    bending = np.abs(rates[:, -1]) * norms[:, -1] + (curved * lengths)[:, at.orders > 0].sum(axis=1)
    bending += g_left + 4 * ETA * anchor.kappa * growth.max(axis=1)
    fall = (_extent(shares[:, :-1], norms[:, :-1]) + bending) * (1 + 1e-9)
    shares = np.column_stack([(shares * np.minimum(norms, 1.0))[:, :-1], bending])

    moves = features.sizes[0] + curved
    change, stray = (moves * lengths).sum(axis=1), (moves * strays).sum(axis=1)
    pull = np.sqrt(g_left * q_left)
    left = (g_left + q_left + pull * (2 * stray + pull)) / (1 - fall) / 2
    left += g_left * (stray / (1 - fall)) ** 2 / 2
    bounds = [
        _left(anchor, features, DJ, np.abs(rates), norms, fall, x) for x in (0.0, features.loose)
    ]
    (above, below), loosest = bounds[0], np.max(np.subtract(bounds[1], bounds[0]), axis=0)
    allowance = anchor.rough * growth.max(axis=1) * (2 + change + stray) ** 4 / (1 - fall) ** 2 / 4
    if (form := covariance.form).blur:
        lowest = c + np.where(form.noises.any(axis=0), low, 0.0)
        squares = anchor.Q + (form.line_squares * np.exp(-lowest)).sum(
            axis=1, where=form.line_count > 0
        )
        blur = blur_at(covariance, lowest, anchor.size * growth.max(axis=1))
        allowance += blur * (form.n_rows + form.line_count.sum() + squares + stray**2) / (1 - fall)
        # That is of no use where a noise vanishes, so such a box must be cut.
        shares[lowest == -math.inf] = math.inf
        fall[~(allowance < math.inf)] = math.inf
    value = -(anchor.G + anchor.Q) / 2
    numbers = np.column_stack([value, allowance + loosest, above + left, below + left])

    activity = np.minimum(shares, 9.0) * np.sqrt(np.einsum("nkk->nk", anchor.products)) ** 0.25
    weights = 0.2 * (above + below)[:, None] * activity / (activity.sum(axis=1)[:, None] + 1e-300)
    weights[:, -1] += 0.4 * left
    weights += (
        2
        * loosest[:, None]
        * ~is_narrow
        * (norms + 1e-300)
        / (norms * ~is_narrow + 1e-300).sum(axis=1)[:, None]
    )
    square = (square + square.swapaxes(1, 2)) / 2
    return Expanded(
        rows, numbers, linear, square, np.ascontiguousarray(cubic), fall, shares, weights
    )


def _features(at: SliceExpansion, variances: Cubics, step: Cubics) -> _FeatureCubics:
    """Each is its owner's variance times a power of the step."""
    powers = [Cubics.exponential(0 * step.rest), step]
    while len(powers) <= at.orders.max():
        powers.append(powers[-1].times(step))
    first = Cubics._make(x[:, at.owners] for x in variances)
    second = Cubics._make(np.stack(x, axis=1)[:, at.orders] for x in zip(*powers, strict=True))
    units = np.eye(variances.rest.shape[1])
    own, last = units[at.owners], units[np.full(len(at.owners), -1)]
    tensors, sizes = [], []
    for degree in (1, 2, 3):
        total = size = np.zeros(())
        for j in range(degree + 1):
            tensor = term = first.terms[..., degree - j] * second.terms[..., j]
            for i, axis in enumerate([own] * (degree - j) + [last] * j):
                tensor = tensor[..., None] * axis.reshape(len(axis), *[1] * i, -1)
            total, size = total + tensor, size + np.abs(term)
        tensors.append(total)
        sizes.append(size)
    rest, loose = first.beyond(second)
    linear, square, cubic = tensors
    return _FeatureCubics(linear, square, cubic, (*sizes, rest), loose)


def _left(
    anchor: AnchorMoments,
    features: _FeatureCubics,
    DJ: np.ndarray,
    rates: np.ndarray,
    norms: np.ndarray,
    fall: np.ndarray,
    loose: np.ndarray | float,
) -> tuple[np.ndarray, np.ndarray]:
    """The most by which the likelihood can be above its cubic, and below."""
    first, second, third, rest = features.sizes
    rest = rest + loose
    curved = second + third + rest
    whole, U = first + curved, np.abs(anchor.U)

    def form(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.einsum("nab,na,nb->n", matrix, x, x)

    def triple(*vectors: np.ndarray) -> np.ndarray:
        return np.einsum("nabc,na,nb,nc->n", U, *vectors)

    both = (np.abs(anchor.alpha) * rest + np.abs(DJ).sum(axis=2) * (third + rest)).sum(axis=1)
    both += form(np.abs(anchor.T / 2 - anchor.R), curved) / 2
    both += (
        triple(curved, whole, whole) + triple(first, curved, whole) + triple(first, first, curved)
    ) / 2
    # With E1 the linear part of the change, and F the rest: the sizes of E1^2 and F, and E1's norm.
    square, F = (
        form(np.sqrt(np.abs(anchor.products)), rates),
        np.sqrt(form(np.abs(anchor.T), curved)),
    )
    norm = (rates * norms).sum(axis=1)
    both += F * (3 * square + F * (3 * norm + F)) / 6
    above = (square + F * (2 * norm + F)) ** 2 / 8
    return both + above / (1 - fall), both + form(anchor.pulls, whole) ** 2 / 2 / (1 - fall)


def _extent(changes: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The most that such shares of positive matrices, whose sum is at most I, can add up to."""
    levels = np.column_stack([changes, np.zeros(len(changes))])
    excess = np.maximum(changes[:, None] - levels[:, :, None], 0.0) * norms[:, None]
    return (levels + excess.sum(axis=2)).min(axis=1)


def rates_at(covariance: ShapedCovariance, point: np.ndarray) -> np.ndarray:
    """Roughly how fast the whitened covariance changes along each axis there."""
    found, rates = (
        expand_at(covariance, point[None] - 1e-6, point[None] + 1e-6),
        np.ones(len(point)),
    )
    rates[-1] = 1.0 if found is None else found.shares[0, -1] * 1e6
    return rates
