"""Planes and mass for a covariance that is linear in features, each a product over the axes.

On a box, y runs from -1 to 1 along each narrow axis. See "Features" in docs/proofs.md.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.axis import expand, majorant
from pymc_exactbox.bounds.kernels.boxes import GAP, MASS_LOWER, MASS_UPPER, SLOPE, TOP, Axes
from pymc_exactbox.bounds.kernels.roofs import log_mean_exp
from pymc_exactbox.bounds.kernels.tilted import h_moments, side_integral
from pymc_exactbox.bounds.pairs.moments import Room
from pymc_exactbox.runtime.jit import inner, log, log1p, sqrt


class AxisFactor(NamedTuple):
    """A function of one axis: value + slope y + bend y^2, give or take doubt y^2 + loose."""

    value: float
    slope: float
    bend: float
    doubt: float
    loose: float


class Features(NamedTuple):
    """Feature a is value + J y + y' bends y, give or take doubt . y^2 + loose. With some room."""

    value: np.ndarray
    J: np.ndarray
    bends: np.ndarray
    doubt: np.ndarray
    loose: np.ndarray
    AJ: np.ndarray
    beyond: np.ndarray  # the most that each feature differs from value + J y
    H: np.ndarray
    weight: np.ndarray  # [side, a]: the most that the likelihood moves with a feature's loose part
    # For each axis: the means of y and y^2 under the plane, and u's terms in y^2 and y^3.
    mean: np.ndarray
    mean_square: np.ndarray
    own: np.ndarray  # [side, k]
    cubic: np.ndarray
    loss: np.ndarray  # what a cut might gain


class Side(NamedTuple):
    """Of a function above log f less the plane, or above the plane less log f."""

    least: float
    most: float
    mean: float
    sd: float


def new_features(n: int, d: int) -> Features:
    shapes = (n,), (n, d), (n, d, d), (n, d), (n,), (n, d), (n,), (d, d), (2, n), (d,), (d,)
    return Features(*map(np.zeros, (*shapes, (2, d), (d,), (d,))))


@inner
def third_order(s: float) -> float:
    """At least exp s - 1 - s - s^2 / 2, for s from 0 to 2."""
    return s * s * s / (6.0 - 1.5 * s)


@inner
def reset(features: Features) -> None:
    """Make every feature 1."""
    for a in range(len(features.value)):
        features.value[a], features.loose[a] = 1.0, 0.0
        for k in range(len(features.mean)):
            features.J[a, k] = features.doubt[a, k] = 0.0
            for m in range(len(features.mean)):
                features.bends[a, k, m] = 0.0


@inner
def multiply(features: Features, a: int, k: int, factor: AxisFactor) -> None:
    """By a function of axis k, on which feature a does not yet depend."""
    J, bends, doubt, value = features.J, features.bends, features.doubt, features.value[a]
    curved = abs(factor.bend) + factor.doubt
    change = abs(factor.slope) + curved
    size, linear, reach = abs(factor.value) + change, 0.0, abs(value)
    for m in range(J.shape[1]):
        row = 0.0
        for j in range(J.shape[1]):
            row += abs(bends[a, m, j])
            bends[a, m, j] *= factor.value
        linear, reach = linear + abs(J[a, m]), reach + abs(J[a, m]) + row + doubt[a, m]
        doubt[a, m] = doubt[a, m] * size + row * change
    for m in range(J.shape[1]):
        bends[a, m, k] = bends[a, k, m] = 0.5 * J[a, m] * factor.slope
        J[a, m] *= factor.value
    J[a, k], bends[a, k, k] = value * factor.slope, value * factor.bend
    doubt[a, k] = abs(value) * factor.doubt + linear * curved
    features.loose[a] = features.loose[a] * (size + factor.loose) + reach * factor.loose
    features.value[a] = value * factor.value


@inner
def total_change(features: Features) -> float:
    """The sum of the most that each feature moves on the box. Also fills in `beyond`."""
    total = 0.0
    for a in range(len(features.value)):
        beyond = features.loose[a]
        for k in range(len(features.mean)):
            total += abs(features.J[a, k])
            beyond += features.doubt[a, k]
            for m in range(len(features.mean)):
                beyond += abs(features.bends[a, k, m])
        features.beyond[a] = beyond
        total += beyond
    return total


@inner
def _log_share(mu: float, direction: float) -> float:
    """(mu - log(1 + mu)) / mu^2, rounded up or down."""
    if abs(mu) < 1e-3:
        return 0.5 - mu / 3.0 + direction * (0.3 * mu * mu + 1e-15)
    return (mu - log1p(mu)) / (mu * mu) * (1.0 + direction * 1e-11)


@inner
def planes(
    axes: Axes,
    at: Room,
    features: Features,
    lo: np.ndarray,
    hi: np.ndarray,
    value: float,
    allowance: float,
    fall: float,
    rise: float,
    out: np.ndarray,
) -> bool:
    """Write a box's bounds to `out`, and return whether they hold.

    `value` is -(G + Q) / 2 at the anchor. On the box, the covariance is from ``1 - fall`` to
    ``1 + rise`` times the anchor's.
    """
    height, allowance = axes.constant + value, allowance + axes.constant_error
    log_volume = below = skew = 0.0
    for k in range(len(lo)):
        mean = mean_square = cubic = most = least = linear = features.loss[k] = 0.0
        if hi[k] - lo[k] < inf:
            half, middle = 0.5 * (hi[k] - lo[k]), 0.5 * (lo[k] + hi[k])
            for a in range(len(features.value)):
                linear += 0.5 * (at.q[a] - at.g[a]) * features.J[a, k]
            u = expand(axes, k, middle, half, 0.0)
            slope = u.slope + linear / half
            mean, mean_square, mean_cube = h_moments(slope * half, 1.0)
            most, least = 0.5 * u.most_bend * half * half, 0.5 * u.least_bend * half * half
            cubic = u.cubic * half**3
            height, skew = height + u.value + abs(slope) * half, skew + cubic * mean_cube
            size = (abs(slope) + abs(linear) / half) * (half + abs(middle))
            allowance += u.allowance + axes.eta * size
        else:
            near, far = (hi[k], lo[k]) if hi[k] < inf else (lo[k], hi[k])
            line = majorant(axes, k, near, far, 0.0)
            slope, height, below = line.slope, height + line.value, below + line.gap
            if slope * far > 0:
                return False
            features.loss[k] = min(line.gap, 1.0)
        out[SLOPE + k] = slope
        features.mean[k], features.mean_square[k] = mean, mean_square
        features.own[0, k], features.own[1, k], features.cubic[k] = most, -least, abs(cubic)
        log_volume += log(side_integral(slope, hi[k] - lo[k]))

    upper = _side(at, features, 0, _log_share(-fall, 1.0), 1.0 / (1.0 + rise))
    lower = _side(at, features, 1, -_log_share(rise, -1.0), -1.0 / (1.0 - fall))
    has_mass = log_volume < inf
    allowance += axes.eta * (upper.most - upper.least + abs(upper.most) + abs(height))
    allowance += axes.eta * abs(log_volume) if has_mass else 0.0
    below += allowance + axes.eta * (lower.most - lower.least + abs(lower.most) + below)
    if not (abs(height + upper.most + allowance) < inf and lower.most + below >= 0):
        return False
    out[TOP], out[GAP] = (
        height + upper.most + allowance,
        upper.most + lower.most + allowance + below,
    )
    out[MASS_LOWER], out[MASS_UPPER] = -inf, inf
    if has_mass:
        excess = log_mean_exp(
            upper.least - allowance, upper.most + 2 * allowance, upper.mean + skew + allowance,
            (upper.sd + allowance) ** 2,
        )  # fmt: skip
        out[MASS_LOWER] = height + log_volume + skew - lower.mean - below  # Jensen's inequality
        out[MASS_UPPER] = height + log_volume + excess + allowance
    return True


@inner
def _side(at: Room, features: Features, side: int, of_T: float, of_R: float) -> Side:
    """Bound ``sign * (alpha . delta + u) + delta' (of_T T - of_R R) delta / 2``, less the plane."""
    J, AJ, H, bends = features.J, features.AJ, features.H, features.bends
    (n, d), sign, constant = J.shape, 1.0 - 2.0 * side, 0.0
    for k in range(d):
        for m in range(d):
            H[k, m] = features.own[side, k] if k == m else 0.0
    for a in range(n):
        spread, alpha = 0.0, 0.5 * sign * (at.q[a] - at.g[a])
        for k in range(d):
            AJ[a, k] = 0.0
        for b in range(n):
            entry = of_T * at.T[a, b] - of_R * at.R[a, b]
            spread += 0.5 * abs(entry) * features.beyond[b]
            for k in range(d):
                AJ[a, k] += entry * J[b, k]
        for k in range(d):
            spread += abs(AJ[a, k])
        features.weight[side, a] = abs(alpha) + spread
        constant += features.weight[side, a] * features.loose[a]
        for k in range(d):
            H[k, k] += features.weight[side, a] * features.doubt[a, k]
            for m in range(d):
                H[k, m] += 0.5 * J[a, k] * AJ[a, m] + alpha * bends[a, k, m]
                H[k, k] += spread * abs(bends[a, k, m])

    means, squares = features.mean, features.mean_square
    least, most, mean, variance = constant, constant, constant, 0.0
    for k in range(d):
        cross, pull, pairs = features.cubic[k], 0.0, 0.0
        own = max(squares[k] - means[k] ** 2, 0.0) + 1e-15
        for m in range(d):
            if m != k:
                entry = 0.5 * (H[k, m] + H[m, k])
                cross, pull = cross + abs(entry), pull + entry * means[m]
                pairs += 2.0 * entry * entry * own * (max(squares[m] - means[m] ** 2, 0.0) + 1e-15)
        least, most = least + min(H[k, k] - cross, 0.0), most + max(H[k, k] + cross, 0.0)
        mean += H[k, k] * squares[k] + pull * means[k]
        # The mean of y^4 is at most `fourth`.
        fourth = max(1.2 * squares[k] - 0.2, 0.0) + 1e-14
        single = abs(H[k, k]) * sqrt(max(fourth - squares[k] ** 2, 0.0)) + 2 * abs(pull) * sqrt(own)
        share = (single + features.cubic[k] * sqrt(fourth)) ** 2 + pairs
        variance += share
        features.loss[k] += H[k, k] * squares[k] + (0.0 if side else 0.6 * min(share, sqrt(share)))
    return Side(least, most, mean, sqrt(variance))
