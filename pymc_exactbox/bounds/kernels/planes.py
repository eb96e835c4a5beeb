"""A box's planes and mass, from the expansion. See "Planes" and "Mass" in docs/proofs.md."""

from math import inf
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.axis import Expansion, Majorant, expand, line_error, majorant
from pymc_exactbox.bounds.kernels.boxes import (
    DELTA,
    EXPANSION,
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    RULE,
    SLOPE,
    TOP,
    Anchor,
    Axes,
    Work,
)
from pymc_exactbox.bounds.kernels.expansion import expand_likelihood
from pymc_exactbox.bounds.kernels.tilted import delta_moments, h_moments, side_integral
from pymc_exactbox.runtime.jit import exp, expm1, inner, log, sqrt


class Remainder(NamedTuple):
    """What is known of the two functions between which a part of epsilon lies."""

    upper_least: float
    upper_most: float
    upper_mean: float
    lower_least: float
    lower_mean: float


class AxisPlane(NamedTuple):
    """One axis's part of the plane and of epsilon, and the mean of xi^2 under that plane."""

    height: float
    slope: float
    epsilon: Remainder
    mean_square: float
    allowance: float


@inner
def expansion_bound(
    axes: Axes, anchor: Anchor, work: Work, lo: np.ndarray, hi: np.ndarray, out: np.ndarray
) -> float:
    """Write the bounds to `out`, if they hold.

    Returns the part of the gap in log mass that a nearer anchor could remove, or else infinity.
    """
    level = expand_likelihood(axes, anchor, work, lo, hi)
    if not level.allowance < inf:
        return inf

    # log f = height + slope . (x - the plane's highest corner) + epsilon(x)
    height, allowance = axes.constant + level.value, axes.constant_error + level.allowance
    epsilon = Remainder(level.above, level.above, level.above, -level.below, -level.below)
    log_volume, slack, is_near = 0.0, level.above + level.below + 4.0 * level.allowance, True
    for k in range(len(lo)):
        is_near &= work.size[DELTA, k] <= 1.01
    for k in range(len(lo)):
        xi = (4.0 + 2.0 * level.growth) * anchor.totals[table.XI] if is_near else inf
        plane = _axis_plane(axes, work, k, lo[k], hi[k], line_error(axes, k, anchor.c[k], xi))
        out[SLOPE + k] = plane.slope
        height += plane.height
        allowance += plane.allowance
        epsilon = _add(epsilon, plane.epsilon)
        log_volume += log(side_integral(plane.slope, hi[k] - lo[k]))
        slack += (work.anchor_above[k] + work.anchor_below[k]) * plane.mean_square
        slack += 0.0 if is_near else 4.0 * plane.allowance
    cross_mean, variance = _cross_terms(work)
    epsilon = _add(epsilon, Remainder(0.0, 0.0, cross_mean, 0.0, cross_mean))

    has_mass = log_volume < inf
    allowance += axes.eta * (epsilon.upper_most - epsilon.upper_least + level.above + level.below)
    allowance += axes.eta * abs(log_volume) if has_mass else 0.0
    epsilon = _add(epsilon, Remainder(-allowance, allowance, allowance, -allowance, -allowance))
    if not (abs(height + epsilon.upper_most) < inf and epsilon.lower_least <= epsilon.upper_most):
        return inf
    out[RULE] = EXPANSION
    out[TOP], out[GAP] = height + epsilon.upper_most, epsilon.upper_most - epsilon.lower_least
    if has_mass:
        epsilon = _add(epsilon, Remainder(0.0, allowance, 0.0, 0.0, 0.0))
        out[MASS_LOWER] = height + log_volume + epsilon.lower_mean  # Jensen's inequality
        out[MASS_UPPER] = height + log_volume + _log_mean_exp(epsilon, variance) + allowance
    return slack


# Planes


@inner
def _axis_plane(axes: Axes, work: Work, k: int, lo: float, hi: float, doubt: float) -> AxisPlane:
    """Also records the moments of xi under the plane, and what a cut here might gain."""
    s, alpha, middle, cross = work.s[k], work.alpha[k], work.middle[k], 0.0
    for m in range(len(work.s)):
        cross += 0.0 if m == k else (abs(work.H[k, m]) + abs(work.K[k, m]) * s) * s * work.s[m]
    below = above = cubic = 0.0
    if s > 0.0:
        cubic = work.K[k, k]
        below = work.H[k, k] - work.width[k] - work.anchor_below[k]
        above = work.H[k, k] + work.width[k] + work.anchor_above[k]
    u = Expansion(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if hi - lo < inf:
        u = expand(axes, k, 0.5 * (lo + hi), 0.5 * (hi - lo), doubt)

    mean = mean_square = 0.0
    if work.is_narrow[k] or (s == 0.0 and hi - lo < inf):
        # xi is h, so u's terms join the likelihood's.
        half, alpha = 0.5 * (hi - lo), alpha if s > 0.0 else 0.0
        slope, middle = u.slope + alpha, 0.5 * (lo + hi)
        mean, mean_square, mean_cube = h_moments(slope, half)
        below, above = below + 0.5 * u.least_bend, above + 0.5 * u.most_bend
        cubic += u.cubic
        epsilon = _square_term(below, above, half * half, mean_square, cross + abs(cubic) * half**3)
        epsilon = _add(epsilon, Remainder(0.0, 0.0, cubic * mean_cube, 0.0, cubic * mean_cube))
        size = (abs(slope) + abs(alpha)) * (half + abs(middle))
        plane = AxisPlane(
            u.value + abs(slope) * half, slope, epsilon, mean_square, u.allowance + axes.eta * size
        )
        # The mean of h^4 is at most half^4 times `fourth`.
        share = mean_square / (half * half)
        fourth = 1.2 * share - 0.2 + axes.eta
        spread = abs(above) * half * half * sqrt(max(fourth - share * share, 0.0))
        spread += abs(cubic) * half**3 * sqrt(fourth)
    else:
        xi_lo, xi_hi = (expm1(lo - middle), expm1(hi - middle)) if s > 0.0 else (0.0, 0.0)
        alpha = alpha if s > 0.0 else 0.0
        below, above = below - abs(cubic) * s, above + abs(cubic) * s
        if hi - lo < inf:
            plane = _bounded_axis(u, alpha, middle, lo, hi, xi_lo, xi_hi, axes.eta)
        else:
            near, far = (hi, lo) if hi < inf else (lo, hi)
            plane = _unbounded_axis(
                majorant(axes, k, near, far, doubt), far - near, alpha, xi_lo, xi_hi
            )
        if s > 0.0 and plane.height < inf and side_integral(plane.slope, hi - lo) < inf:
            mean, mean_square = delta_moments(plane.slope, hi - lo, xi_hi)
        epsilon = _add(plane.epsilon, Remainder(0.0, 0.0, alpha * mean, 0.0, alpha * mean))
        own = _add(epsilon, _square_term(below, above, s * s, mean_square, 0.0))
        spread = (own.upper_most - own.upper_mean) * (own.upper_mean - own.upper_least)
        spread = sqrt(max(spread, 0.0) + axes.eta * (own.upper_most - own.upper_least) ** 2)
        epsilon = _add(epsilon, _square_term(below, above, s * s, mean_square, cross))
        plane = AxisPlane(plane.height, plane.slope, epsilon, mean_square, plane.allowance)

    work.mean[k], work.own_sd[k] = mean if s > 0.0 else 0.0, spread
    work.mean_square[k] = mean_square + axes.eta * s * s if s > 0.0 else 0.0
    work.loss[k] = epsilon.upper_mean - epsilon.lower_mean
    work.top_loss[k] = epsilon.upper_most - epsilon.lower_least
    if hi - lo == inf:
        # A tangent at a prior's very peak is level, and has no finite mass until it is cut.
        is_endless = plane.height == inf or (plane.slope == 0 and work.loss[k] == inf)
        work.loss[k] = inf if is_endless else min(work.loss[k], 1.0)
        work.top_loss[k] = max(above, -below) * s * s + cross
    return plane


@inner
def _bounded_axis(
    u: Expansion,
    alpha: float,
    c: float,
    lo: float,
    hi: float,
    xi_lo: float,
    xi_hi: float,
    eta: float,
) -> AxisPlane:
    """The slope is u'(mid) + alpha * chord. Left: u'' h^2 / 2 and alpha (xi - chord * h).

    The mean of alpha * xi is left to the caller.
    """
    half, middle = 0.5 * (hi - lo), 0.5 * (lo + hi)
    # xi - chord * h is convex: highest at both ends, and lowest where its slope is zero.
    chord, lowest, highest = 0.0, xi_lo, xi_hi
    if xi_hi - xi_lo > 1e-6 * (hi - lo):
        chord = (xi_hi - xi_lo) / (hi - lo)
        lowest = chord - 1.0 - chord * (c + log(chord) - middle)
        highest = 0.5 * (xi_lo + xi_hi)
    slope = u.slope + alpha * chord
    mean_h, mean_h_squared, _ = h_moments(slope, half)
    doubt = abs(u.cubic) * half
    own = _square_term(
        0.5 * u.least_bend - doubt, 0.5 * u.most_bend + doubt, half * half, mean_h_squared, 0.0
    )
    epsilon = _add(own, _linear_term(alpha, lowest, highest, -chord * mean_h))
    size = abs(slope) * (half + abs(middle)) + abs(alpha) * (1.0 + abs(middle))
    return AxisPlane(u.value + abs(slope) * half, slope, epsilon, 0.0, u.allowance + eta * size)


@inner
def _unbounded_axis(
    above: Majorant, outwards: float, alpha: float, xi_lo: float, xi_hi: float
) -> AxisPlane:
    """The slope is that of u's majorant. That leaves u's gap below it, and alpha * xi."""
    height = inf if above.slope * outwards > 0 else above.value
    own = Remainder(0.0, 0.0, 0.0, -above.gap, -above.gap)
    return AxisPlane(
        height, above.slope, _add(own, _linear_term(alpha, xi_lo, xi_hi, 0.0)), 0.0, 0.0
    )


@inner
def _square_term(below: float, above: float, most: float, mean: float, cross: float) -> Remainder:
    """Between below * z and above * z, for a z from 0 to `most` with this mean.

    The ranges also make room for the axis's share of the cross terms, up to cross * z / most.
    """
    upper_least, upper_most = min(above * most - cross, 0.0), max(above * most + cross, 0.0)
    lower_least = min(below * most - cross, 0.0)
    return Remainder(upper_least, upper_most, above * mean, lower_least, below * mean)


@inner
def _linear_term(alpha: float, lowest: float, highest: float, mean: float) -> Remainder:
    """Exactly alpha * z, for a z from `lowest` to `highest` with this mean."""
    least, most = min(alpha * lowest, alpha * highest), max(alpha * lowest, alpha * highest)
    return Remainder(least, most, alpha * mean, least, alpha * mean)


@inner
def _add(a: Remainder, b: Remainder) -> Remainder:
    return Remainder(
        a.upper_least + b.upper_least,
        a.upper_most + b.upper_most,
        a.upper_mean + b.upper_mean,
        a.lower_least + b.lower_least,
        a.lower_mean + b.lower_mean,
    )


# Mass


@inner
def _cross_terms(work: Work) -> tuple[float, float]:
    """Their mean, and the whole upper function's variance. The axes are independent."""
    means, squares, mean, variance, cubic_sd = work.mean, work.mean_square, 0.0, 0.0, 0.0
    for k in range(len(work.s)):
        pull = pairs = cubic = 0.0
        own = max(squares[k] - means[k] ** 2, 0.0)
        for m in range(len(work.s)):
            if m != k and work.s[k] > 0.0 and work.s[m] > 0.0:
                pull += work.H[k, m] * means[m]
                pairs += 2.0 * work.H[k, m] ** 2 * own * max(squares[m] - means[m] ** 2, 0.0)
                mean += work.K[k, m] * squares[k] * means[m]
                cubic += abs(work.K[k, m]) * work.s[k] * sqrt(squares[k] * squares[m])
        mean += pull * means[k]
        share = (work.own_sd[k] + 2.0 * abs(pull) * sqrt(own)) ** 2 + pairs
        variance, cubic_sd = variance + share, cubic_sd + cubic
        work.loss[k] += 0.6 * (sqrt(share) + cubic) ** 2
    return mean, (sqrt(variance) + cubic_sd) ** 2


@inner
def _log_mean_exp(epsilon: Remainder, variance: float) -> float:
    """The most that log mean(exp) of the upper function can be. Two points a and b attain it."""
    b, mean = epsilon.upper_most, epsilon.upper_mean
    a = epsilon.upper_least
    if b > mean and variance < (b - mean) * (mean - a):
        a = mean - variance / (b - mean)
    share = min(1.0, (mean - a) / (b - a) + 1e-15)
    return b + log(share + (1.0 - share) * exp(a - b))
