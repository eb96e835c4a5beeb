"""The compiled parts: they add the priors to what is known of the likelihood on each box."""

from math import inf

import numpy as np

from pymc_exactbox.bounds.kernels.axis import expand, majorant
from pymc_exactbox.bounds.kernels.boxes import (
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    NO_BOUND,
    RULE,
    SLOPE,
    TOP,
    Axes,
)
from pymc_exactbox.bounds.kernels.roofs import CEILING, FEATURES, line_above, log_mean_exp
from pymc_exactbox.bounds.kernels.tilted import h_moments, side_integral
from pymc_exactbox.runtime.jit import inner, kernel, log, sqrt

# The columns of `numbers`. The likelihood is within FLAT of the polynomial, and besides at most
# ABOVE over it or BELOW under it, times a mean of products of four or more of the |y|.
VALUE, FLAT, ABOVE, BELOW = range(4)
# The rows of `room`: the means of y, y^2 and y^3, u's least and most y^2, and what a cut may gain.
_MEAN, _SQUARE, _CUBE, _LEAST, _MOST, LOSS = range(6)


@kernel
def expand_boxes(
    axes: Axes,
    lo: np.ndarray,
    hi: np.ndarray,
    numbers: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray,
    cubic: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """From a cubic in y, which runs from -1 to 1 on each box. Its arrays are symmetric."""
    for i in range(len(lo)):
        _expand_box(axes, lo[i], hi[i], numbers[i], linear[i], square[i], cubic[i], room[i], out[i])


@inner
def _expand_box(
    axes: Axes,
    lo: np.ndarray,
    hi: np.ndarray,
    numbers: np.ndarray,
    linear: np.ndarray,
    H: np.ndarray,
    C: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    d, height = len(lo), axes.constant + numbers[VALUE]
    allowance, log_volume, below, fourth = axes.constant_error + numbers[FLAT], 0.0, 0.0, 0.0
    for k in range(d):
        if hi[k] - lo[k] < inf:
            half, middle = 0.5 * (hi[k] - lo[k]), 0.5 * (lo[k] + hi[k])
            u = expand(axes, k, middle, half, 0.0)
            slope = u.slope + linear[k] / half
            room[_MEAN, k], room[_SQUARE, k], room[_CUBE, k] = h_moments(slope * half, 1.0)
            room[_LEAST, k] = 0.5 * u.least_bend * half * half
            room[_MOST, k] = 0.5 * u.most_bend * half * half
            C[k, k, k] += u.cubic * half**3
            height += u.value + abs(slope) * half
            size = (abs(slope) + abs(linear[k]) / half) * (half + abs(middle))
            allowance += u.allowance + axes.eta * size
            # The mean of y^4 is at most this.
            fourth = max(fourth, 1.2 * room[_SQUARE, k] - 0.2 + 1e-14)
        else:
            near, far = (hi[k], lo[k]) if hi[k] < inf else (lo[k], hi[k])
            line = majorant(axes, k, near, far, 0.0)
            slope, height, below = line.slope, height + line.value, below + line.gap
            room[LOSS, k] = min(line.gap, 1.0)
            if slope * far > 0:
                return
        out[SLOPE + k] = slope
        log_volume += log(side_integral(slope, hi[k] - lo[k]))

    # What is left above the plane lies between two polynomials, which differ in u's bends.
    least = most = deepest = mean = doubt = variance = skew = 0.0
    for k in range(d):
        means, squares, cross, pull, pairs, reach = room[_MEAN], room[_SQUARE], 0.0, 0.0, 0.0, 0.0
        own, spread = H[k, k] + room[_MOST, k], max(squares[k] - means[k] ** 2, 0.0) + 1e-15
        for m in range(d):
            if m != k:
                cross, pull = cross + abs(H[k, m]), pull + H[k, m] * means[m]
                pairs += (
                    2.0 * H[k, m] ** 2 * spread * (max(squares[m] - means[m] ** 2, 0.0) + 1e-15)
                )
            for j in range(d):
                mean += C[k, m, j] * _third_moment(room, k, m, j)
                reach += abs(C[k, m, j])
        least += min(own - cross - reach, 0.0)
        most += max(own + cross + reach, 0.0)
        deepest += min(H[k, k] + room[_LEAST, k] - cross - reach, 0.0)
        mean += own * squares[k] + pull * means[k]
        doubt += (room[_MOST, k] - room[_LEAST, k]) * squares[k]
        quartic = max(1.2 * squares[k] - 0.2, 0.0) + 1e-14
        single = abs(own) * sqrt(max(quartic - squares[k] ** 2, 0.0)) + 2 * abs(pull) * sqrt(spread)
        variance, skew = variance + single * single + pairs, skew + reach * sqrt(quartic)
        room[LOSS, k] += (room[_MOST, k] - room[_LEAST, k]) * squares[k]
        room[LOSS, k] += 0.6 * min(
            (sqrt(single * single + pairs) + 0.5 * reach) ** 2, abs(own) + reach
        )

    most, deepest = most + numbers[ABOVE], deepest - numbers[BELOW]
    allowance += axes.eta * (4.0 * (most - min(least, deepest)) + abs(height) + below)
    allowance += axes.eta * abs(log_volume) if log_volume < inf else 0.0
    if not (abs(height + most + allowance) < inf and deepest - below <= 0):
        return
    out[RULE], out[TOP] = FEATURES, height + most + allowance
    out[GAP] = most - deepest + below + 2.0 * allowance
    out[MASS_LOWER], out[MASS_UPPER] = -inf, inf
    if log_volume < inf:
        sd = sqrt(variance) + skew + numbers[ABOVE] * sqrt(fourth) + allowance
        high = mean + numbers[ABOVE] * fourth + allowance
        excess = log_mean_exp(least - allowance, most + 2 * allowance, high, sd * sd)
        low = mean - doubt - numbers[BELOW] * fourth - below - allowance  # Jensen's inequality
        out[MASS_LOWER] = height + log_volume + low
        out[MASS_UPPER] = height + log_volume + excess + allowance


@inner
def _third_moment(room: np.ndarray, k: int, m: int, j: int) -> float:
    if k == m == j:
        return room[_CUBE, k]
    if k in (m, j):
        return room[_SQUARE, k] * room[_MEAN, m + j - k]
    return room[_MEAN, k] * (room[_SQUARE, m] if m == j else room[_MEAN, m] * room[_MEAN, j])


@kernel
def raise_ceilings(
    axes: Axes,
    lo: np.ndarray,
    hi: np.ndarray,
    heights: np.ndarray,
    tilts: np.ndarray,
    out: np.ndarray,
) -> None:
    """An upper plane on each box, where ``-(G + Q) / 2 <= height + tilts @ x``.

    The last columns of `out` get the log mass along each axis.
    """
    d = lo.shape[1]
    for i in range(len(lo)):
        top, size, log_volume = axes.constant + heights[i], abs(heights[i]), 0.0
        for k in range(d):
            height, slope = line_above(axes, k, lo[i, k], hi[i, k], tilts[i, k], 0.0)
            own = log(side_integral(slope, hi[i, k] - lo[i, k]))
            out[i, SLOPE + k], out[i, SLOPE + d + k] = slope, height + own
            top, size, log_volume = top + height, size + abs(height), log_volume + own
        top += axes.constant_error + axes.eta * size
        mass = top + log_volume + axes.eta * abs(log_volume)
        out[i, RULE], out[i, TOP] = CEILING, top
        out[i, GAP], out[i, MASS_LOWER] = inf, -inf
        out[i, MASS_UPPER] = mass if abs(mass) < inf else inf
        if not abs(top) < inf:
            out[i, RULE], out[i, TOP] = NO_BOUND, inf
            for k in range(d):
                out[i, SLOPE + k] = 0.0
