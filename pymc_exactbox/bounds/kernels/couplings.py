"""A plane above the part of a prior that joins axes. See "Coupled priors" in docs/proofs.md.

The box rules take that plane's slope as a tilt of each axis, and `weighing` adds the rest.
"""

import math
from math import inf
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.axis import bend_range, curve_at, ends, majorant
from pymc_exactbox.bounds.kernels.boxes import (
    CURVE,
    RATE,
    SHIFT,
    TERM_AXIS,
    WEIGHT,
    Axes,
)
from pymc_exactbox.bounds.kernels.combinations import (
    ETA,
    combination_range,
    linear_range,
    softplus,
    softplus_tangent,
)
from pymc_exactbox.model import Curve
from pymc_exactbox.runtime.jit import expm1, inner, kernel, log

_SOFTPLUS = float(Curve.SOFTPLUS)
# A box whose tangents at the middle lose less than this is not searched for better ones.
_GOOD_ENOUGH = 0.7
_SEARCH_ROUNDS, _LEVEL = 14, 0.01
# A plane that rises for ever costs more than a steeper tangent gains at any distance.
_RISING = 1e12
# No tangent touches further than this from the peak of its prior, in units of its curves.
_FARTHEST_TOUCH = 100.0


class JoinedPrior(NamedTuple):
    """``sum(phi_j(w_j))``, where ``w_j = weights[j] . x + bend[j] * softplus(odds . x)``.

    Each phi is a `LogPrior`, whose terms name it in the column of the axis.
    """

    weights: np.ndarray
    bend: np.ndarray
    odds: np.ndarray
    constant: np.ndarray
    slope: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    terms: np.ndarray
    # Guides to the search: roughly where each phi is highest, and a natural step along w.
    peak: np.ndarray
    unit: np.ndarray
    is_joined: np.ndarray
    # Of the joined axes' own priors, to whose slopes a tilt is added in doubles.
    own_steepness: float


@inner
def phi_at(prior: JoinedPrior, j: int, w: float) -> tuple[float, float, float, float]:
    """Its value and slope, and the sizes of their terms."""
    terms, slope = prior.terms, prior.slope[j]
    value, slope_size = prior.constant[j] + slope * w, abs(slope)
    size = abs(prior.constant[j]) + abs(slope * w)
    for i in range(len(terms)):
        if terms[i, TERM_AXIS] == j:
            weight, rate, shift = terms[i, WEIGHT], terms[i, RATE], terms[i, SHIFT]
            height, rise, bend = curve_at(terms[i, CURVE], rate * w + shift)
            spread = 1.0 + abs(rate * w) + abs(shift)
            value -= weight * height
            slope -= weight * rate * rise
            size += weight * (height + abs(rise) * spread)
            slope_size += weight * abs(rate) * (abs(rise) + bend * spread)
    return value, slope, size, slope_size


@inner
def tangent_of(
    prior: JoinedPrior, j: int, touch: float
) -> tuple[float, float, float, float, float]:
    """A point, and a line above phi through it. Past a limit, `touch` steepens the line."""
    at = min(max(touch, prior.lower[j]), prior.upper[j])
    value, slope, size, slope_size = phi_at(prior, j, at)
    return at, value, slope - (touch - at), size, slope_size + abs(touch - at)


@inner
def _pad_tilt(
    centre: np.ndarray, lo: np.ndarray, hi: np.ndarray, k: int, steepness: float, tilt: np.ndarray
) -> float:
    """For the rounding of a term of this size in axis k's tilt. Returns its size on the box."""
    near, far = ends(lo[k], hi[k], centre[k])
    if abs(far) == inf:
        tilt[k] += math.copysign(ETA * steepness, far)
    return 2.0 * steepness * (abs(near) + (abs(far) if abs(far) < inf else 0.0))


@inner
def plane_above(
    prior: JoinedPrior,
    centre: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    touches: np.ndarray,
    tilt: np.ndarray,
) -> tuple[float, float]:
    """Write the slope of a plane above the prior. Returns its value at x = 0, and its allowance.

    The allowance is not yet added. The tilt of an unbounded axis is padded to rise outwards.
    """
    n, d = prior.weights.shape
    share = intercept = excess = bend_size = 0.0
    if len(touches) > n:
        share, intercept, excess, bend_size = softplus_tangent(prior.odds, touches[n], lo, hi)
    height = size = total_bend = bend_error = 0.0
    for k in range(d):
        tilt[k] = 0.0
        if prior.is_joined[k]:
            size += _pad_tilt(centre, lo, hi, k, prior.own_steepness, tilt)
    for j in range(n):
        at, value, slope, value_size, slope_size = tangent_of(prior, j, touches[j])
        height += value - slope * at
        size += value_size + slope_size * (abs(at) + abs(prior.bend[j]) * bend_size)
        total_bend += slope * prior.bend[j]
        bend_error += ETA * slope_size * abs(prior.bend[j])
        for k in range(d):
            tilt[k] += slope * (prior.weights[j, k] + prior.bend[j] * share * prior.odds[k])
            reach = abs(prior.weights[j, k]) + abs(prior.bend[j] * prior.odds[k])
            size += _pad_tilt(centre, lo, hi, k, slope_size * reach, tilt)
    height += total_bend * intercept
    if total_bend + bend_error > 0:
        height += (total_bend + bend_error) * excess
    return height, ETA * size


@inner
def range_of(prior: JoinedPrior, j: int, lo: np.ndarray, hi: np.ndarray) -> tuple[float, float]:
    """Of w_j, or after the last of those, of the log odds."""
    if j < len(prior.bend):
        return combination_range(prior.weights[j], prior.bend[j], prior.odds, lo, hi)
    return linear_range(prior.odds, prior.odds, 0.0, lo, hi)


@inner
def curvature(prior: JoinedPrior, j: int, low: float, high: float) -> tuple[float, float]:
    """The range of -phi'' between two points, or after the last phi, of softplus''."""
    if j == len(prior.bend):
        least, most = bend_range(_SOFTPLUS, low, high)
        return least, most
    terms, least, most = prior.terms, 0.0, 0.0
    for i in range(len(terms)):
        if terms[i, TERM_AXIS] == j:
            rate, shift = terms[i, RATE], terms[i, SHIFT]
            a, b = rate * low + shift, rate * high + shift
            pad = ETA * (abs(shift) + abs(rate) * (abs(low) + abs(high)))
            lowest, highest = bend_range(terms[i, CURVE], min(a, b) - pad, max(a, b) + pad)
            least += terms[i, WEIGHT] * rate * rate * lowest
            most += terms[i, WEIGHT] * rate * rate * highest
    return least, most


@inner
def _log_side(slope: float, lo: float, hi: float) -> float:
    """Of the integral of exp(slope x). Where that is infinite, a penalty that falls with it."""
    if hi - lo < inf:
        fall = abs(slope) * (hi - lo)
        return max(slope * lo, slope * hi) + log(
            (hi - lo) * (1.0 if fall < 1e-9 else -expm1(-fall) / fall)
        )
    near, decay = (lo, -slope) if hi == inf else (hi, slope)
    penalty = max(1.0 - decay / _LEVEL, 0.0) * (1.0 + _LEVEL * abs(near))
    return slope * near - log(max(decay, _LEVEL)) + penalty + _RISING * max(-decay, 0.0)


@inner
def _bend_touch(prior: JoinedPrior, lo: np.ndarray, hi: np.ndarray, touches: np.ndarray) -> float:
    """A convex softplus takes the slope of its chord. A concave one keeps its tangent."""
    n, total = len(prior.bend), 0.0
    for j in range(n):
        total += tangent_of(prior, j, touches[j])[2] * prior.bend[j]
    low, high = linear_range(prior.odds, prior.odds, 0.0, lo, hi)
    if total <= 0 or high - low < 0.1:
        return touches[n]
    if high - low == inf:
        return -inf if low == -inf else inf
    rise, fall = softplus(high) - softplus(low), softplus(-low) - softplus(-high)
    return min(max(log(rise / fall), low), high) if rise > 0 and fall > 0 else 0.5 * (low + high)


@inner
def _log_mass(
    prior: JoinedPrior,
    centre: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    touches: np.ndarray,
    tilt: np.ndarray,
    own: np.ndarray,
) -> float:
    """What the search lowers: the mass under the plane, with each axis's own slope."""
    n, kept = len(prior.bend), touches[-1]
    if len(touches) > n:
        touches[n] = _bend_touch(prior, lo, hi, touches)
    height, allowance = plane_above(prior, centre, lo, hi, touches, tilt)
    touches[-1], total = kept, height + allowance
    for k in range(len(lo)):
        total += _log_side(tilt[k] + own[k], lo[k], hi[k]) if prior.is_joined[k] else 0.0
    return total if total < inf else inf


@inner
def _choose_touches(
    prior: JoinedPrior,
    axes: Axes,
    lo: np.ndarray,
    hi: np.ndarray,
    touches: np.ndarray,
    tilt: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The middles, or on a wide box the end of a compass search. Any choice is valid."""
    n, loss, own, steps = len(prior.bend), 0.0, scratch[0], scratch[1]
    for j in range(len(touches)):
        low, high = range_of(prior, j, lo, hi)
        own_loss = inf
        if high - low < inf:
            own_loss = curvature(prior, j, low, high)[1] * (high - low) ** 2 / 8
        touches[j] = (
            0.5 * (low + high) if own_loss < _GOOD_ENOUGH else min(max(prior.peak[j], low), high)
        )
        reach = _FARTHEST_TOUCH * prior.unit[j]
        touches[j] = (
            min(max(touches[j], prior.peak[j] - reach), prior.peak[j] + reach)
            if j < n and prior.unit[j]
            else touches[j]
        )
        if j < n:
            touches[j] = min(max(touches[j], prior.lower[j]), prior.upper[j])
        is_cut = j < n and (low < prior.lower[j] or high > prior.upper[j])
        is_free = j == n or prior.unit[j] > 0 or is_cut
        steps[j] = (prior.unit[j] if prior.unit[j] else 0.5) if is_free else 0.0
        if is_cut and not prior.unit[j]:
            touches[j] = prior.lower[j] if low < prior.lower[j] else prior.upper[j]
        loss += own_loss if is_free else 0.0
    if not loss < _GOOD_ENOUGH:
        for k in range(len(lo)):
            near, far = ends(lo[k], hi[k], axes.centre[k])
            own[k] = majorant(axes, k, near, far, 0.0).slope if abs(far) == inf else 0.0
        best = _log_mass(prior, axes.centre, lo, hi, touches, tilt, own)
        if best == inf:  # At their peaks the tangents are level, and no softplus is convex.
            for j in range(n):
                touches[j] = prior.peak[j]
            best = _log_mass(prior, axes.centre, lo, hi, touches, tilt, own)
        for _ in range(_SEARCH_ROUNDS):
            for j in range(len(touches)):
                start, gained = touches[j], False
                for _ in range(2 if abs(steps[j]) > 0.02 * max(prior.unit[j], 0.1) else 0):
                    touches[j] = start + steps[j]
                    trial = _log_mass(prior, axes.centre, lo, hi, touches, tilt, own)
                    if trial < best - 1e-3:
                        best, gained = trial, True
                        break
                    touches[j], steps[j] = start, -steps[j]
                steps[j] *= 1.8 if gained else 0.35
    if len(touches) > n:
        touches[n] = _bend_touch(prior, lo, hi, touches)


@kernel
def tilt_boxes(
    prior: JoinedPrior,
    axes: Axes,
    lo: np.ndarray,
    hi: np.ndarray,
    touches: np.ndarray,
    planes: np.ndarray,
) -> None:
    """Write each box's touches, and its plane: the slopes, and last the value at x = 0."""
    scratch = np.zeros((2, max(lo.shape[1], touches.shape[1])))
    for i in range(len(lo)):
        tilt = planes[i, :-1]
        _choose_touches(prior, axes, lo[i], hi[i], touches[i], tilt, scratch)
        height, allowance = plane_above(prior, axes.centre, lo[i], hi[i], touches[i], tilt)
        planes[i, -1] = height + allowance
        if not abs(planes[i].sum()) < 1e200:
            planes[i, :-1], planes[i, -1] = 0.0, inf
