"""One box's bounds from one evaluation. See "The third-order bound" in docs/proofs.md."""

from math import inf
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.axis import Expansion, Majorant, expand, majorant
from pymc_exactbox.bounds.kernels.derivatives import differentiate
from pymc_exactbox.bounds.kernels.layout import (
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    REACH,
    RULE,
    SLOPE,
    THIRD_ORDER,
    TOP,
    Packed,
    Scratch,
)
from pymc_exactbox.bounds.kernels.regression import evaluate
from pymc_exactbox.bounds.kernels.rounding import line_error
from pymc_exactbox.bounds.kernels.tilted import delta_moments, h_moments, side_integral
from pymc_exactbox.runtime.jit import exp, expm1, inlined, inner, log, sqrt

MAX_RHO = 0.9


class Remainder(NamedTuple):
    """What is known of the two functions between which a part of epsilon lies."""

    upper_least: float
    upper_most: float
    upper_mean: float
    lower_least: float
    lower_mean: float


class AxisPlane(NamedTuple):
    """One axis's part of the plane, and of epsilon.

    `own` is left of u, and `linear` of alpha * delta but for its mean, which needs delta's.
    """

    height: float
    slope: float
    own: Remainder
    linear: Remainder
    allowance: float


@inner
def third_order_bound(
    packed: Packed, work: Scratch, lo: np.ndarray, hi: np.ndarray, out: np.ndarray
) -> float:
    """Write the bounds to `out`, if they hold. Returns rho, or infinity if there is no anchor."""
    if not _place_anchor(packed, work, lo, hi):
        return inf
    at_anchor = evaluate(packed, work, np.int64(0))
    if not at_anchor.G_error + at_anchor.Q_error < inf:
        return inf
    differentiate(packed, work)
    rho = _norm_bound(work, at_anchor.g_error) * (1.0 + packed.eta)
    # Past the limit nothing is written, but the choice of a split still needs the terms' sizes.
    usable_rho, total_s = min(rho, MAX_RHO), 0.0
    for k in range(len(lo)):
        total_s += work.s[k]
    growth = (2.0 + 2.0 * total_s) ** 2 / (1.0 - usable_rho)

    # log f = height + slope . (x - the plane's highest corner) + epsilon(x)
    height = packed.constant - 0.5 * (at_anchor.G + at_anchor.Q)
    allowance = packed.constant_error + packed.eta * (abs(at_anchor.G) + at_anchor.Q)
    allowance += growth * (at_anchor.G_error + at_anchor.Q_error)
    epsilon, log_volume = Remainder(0.0, 0.0, 0.0, 0.0, 0.0), 0.0
    for k in range(len(lo)):
        doubt = line_error(packed, k, work.x[k], growth * at_anchor.xi)
        plane = _axis_plane(packed, work, k, lo[k], hi[k], doubt)
        out[SLOPE + k] = plane.slope
        height += plane.height
        allowance += plane.allowance
        epsilon = _add(epsilon, _add(plane.own, plane.linear))
        log_volume += log(side_integral(plane.slope, hi[k] - lo[k]))
    epsilon = _add(epsilon, _quadratic_remainder(work, usable_rho))

    has_mass = log_volume < inf
    allowance += packed.eta * (epsilon.upper_most - epsilon.upper_least)
    allowance += packed.eta * abs(log_volume) if has_mass else 0.0
    epsilon = _add(epsilon, Remainder(-allowance, allowance, allowance, -allowance, -allowance))
    if rho <= MAX_RHO and abs(height + epsilon.upper_most) < inf:
        out[RULE] = THIRD_ORDER
        out[TOP], out[GAP] = height + epsilon.upper_most, epsilon.upper_most - epsilon.lower_least
        if has_mass:
            out[MASS_LOWER] = height + log_volume + epsilon.lower_mean  # Jensen's inequality
            out[MASS_UPPER] = height + log_volume + _log_chord_mean(epsilon) + allowance
    return rho


# The likelihood


@inlined
def _place_anchor(packed: Packed, work: Scratch, lo: np.ndarray, hi: np.ndarray) -> bool:
    """Put c at the box's middle in v, and find s, the largest |delta|. False if out of reach."""
    for k in range(len(lo)):
        work.x[k], work.s[k] = packed.centre[k], 0.0
        if packed.active[k]:
            if hi[k] > packed.centre[k] + REACH:
                return False
            middle = hi[k] + log(0.5 + 0.5 * exp(lo[k] - hi[k]))
            c = work.x[k] = max(middle, packed.centre[k] - REACH)
            work.s[k] = max(-expm1(lo[k] - c), expm1(hi[k] - c))
    return True


@inlined
def _norm_bound(work: Scratch, T_error: float) -> float:
    """rho, the least of tau + sum(max(s_k - tau, 0) p_k). It is at tau = 0 or at some s_k."""
    d, s, p = len(work.s), work.s, work.p
    for k in range(d):
        p[k] = min(1.0, sqrt(max(work.T[k, k], 0.0) + T_error))
    rho = inf
    for j in range(-1, d):
        tau = total = s[j] if j >= 0 else 0.0
        for k in range(d):
            total += max(s[k] - tau, 0.0) * p[k]
        rho = min(rho, total)
    return rho


@inner
def quadratic_forms(T: float, R: float, rho: float) -> tuple[float, float]:
    """One entry of B and of A, from the same entry of T and of R."""
    B = 0.5 * ((0.5 - rho / 3.0) * T - R / (1.0 - rho))
    A = 0.5 * ((0.5 + rho / (3.0 * (1.0 - rho))) * T - R / (1.0 + rho))
    return B, A


# Planes


@inlined
def _axis_plane(
    packed: Packed, work: Scratch, k: int, lo: float, hi: float, line_error: float
) -> AxisPlane:
    """Also records the means of delta under the plane, and the sizes that guide a split."""
    c, alpha = work.x[k], 0.5 * (work.q[k] - work.g[k])
    delta_lo = expm1(lo - c) if packed.active[k] else 0.0
    delta_hi = expm1(hi - c) if packed.active[k] else 0.0
    if hi - lo < inf:
        u = expand(packed, k, 0.5 * (lo + hi), 0.5 * (hi - lo), line_error)
        plane = _bounded_axis(u, alpha, c, lo, hi, delta_lo, delta_hi, packed.eta)
    else:
        near, far = (hi, lo) if hi < inf else (lo, hi)
        above = majorant(packed, k, near, far, line_error)
        plane = _unbounded_axis(above, far - near, alpha, delta_lo, delta_hi)

    mean = mean_square = 0.0
    if packed.active[k] and plane.height < inf and side_integral(plane.slope, hi - lo) < inf:
        mean, mean_square = delta_moments(plane.slope, hi - lo, delta_hi)
    work.mean_delta[k], work.mean_delta_squared[k] = mean, mean_square
    own, linear = (
        plane.own,
        _add(plane.linear, Remainder(0.0, 0.0, alpha * mean, 0.0, alpha * mean)),
    )
    work.u_gap[k] = own.upper_mean - own.lower_mean
    work.squared_ranges[k] = (own.upper_most - own.upper_least) ** 2
    work.squared_ranges[k] += (linear.upper_most - linear.upper_least) ** 2
    return AxisPlane(plane.height, plane.slope, own, linear, plane.allowance)


@inner
def _bounded_axis(
    u: Expansion,
    alpha: float,
    c: float,
    lo: float,
    hi: float,
    delta_lo: float,
    delta_hi: float,
    eta: float,
) -> AxisPlane:
    """The slope is u'(mid) + alpha * chord. Left: u'' h^2 / 2 and alpha (delta - chord * h)."""
    half, middle = 0.5 * (hi - lo), 0.5 * (lo + hi)
    # delta - chord * h is convex: highest at both ends, and lowest where its slope is zero.
    chord, lowest, highest = 0.0, delta_lo, delta_hi
    if delta_hi - delta_lo > 1e-6 * (hi - lo):
        chord = (delta_hi - delta_lo) / (hi - lo)
        lowest = chord - 1.0 - chord * (c + log(chord) - middle)
        highest = 0.5 * (delta_lo + delta_hi)
    slope = u.slope + alpha * chord
    mean_h, mean_h_squared = h_moments(slope, half)
    own = _square_term(0.5 * u.least_bend, 0.5 * u.most_bend, half * half, mean_h_squared)
    linear = _linear_term(alpha, lowest, highest, -chord * mean_h)
    size = abs(slope) * (half + abs(middle)) + abs(alpha) * (1.0 + abs(middle))
    return AxisPlane(u.value + abs(slope) * half, slope, own, linear, u.allowance + eta * size)


@inner
def _unbounded_axis(
    above: Majorant, outwards: float, alpha: float, delta_lo: float, delta_hi: float
) -> AxisPlane:
    """The slope is that of u's majorant. That leaves u's gap below it, and alpha * delta."""
    height = inf if above.slope * outwards > 0 else above.value
    own = Remainder(0.0, 0.0, 0.0, -above.gap, -above.gap)
    return AxisPlane(height, above.slope, own, _linear_term(alpha, delta_lo, delta_hi, 0.0), 0.0)


@inlined
def _quadratic_remainder(work: Scratch, rho: float) -> Remainder:
    """delta' B delta below and delta' A delta above, entry by entry."""
    total = Remainder(0.0, 0.0, 0.0, 0.0, 0.0)
    for k in range(len(work.s)):
        for m in range(len(work.s)):
            B, A = quadratic_forms(work.T[k, m], work.R[k, m], rho)
            most = work.s[k] * work.s[m]
            if k == m:
                term = _square_term(B, A, most, work.mean_delta_squared[k])
            else:
                # The axes are independent under a plane.
                mean = work.mean_delta[k] * work.mean_delta[m]
                term = Remainder(-abs(A) * most, abs(A) * most, A * mean, -abs(B) * most, B * mean)
            total = _add(total, term)
    return total


@inner
def _square_term(below: float, above: float, most: float, mean: float) -> Remainder:
    """Between below * z and above * z, for a z from 0 to `most` with this mean."""
    upper_least, upper_most = min(above, 0.0) * most, max(above, 0.0) * most
    return Remainder(upper_least, upper_most, above * mean, min(below, 0.0) * most, below * mean)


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
def _log_chord_mean(epsilon: Remainder) -> float:
    """The log of ((b - mean) exp a + (mean - a) exp b) / (b - a), for the upper function."""
    a, b = epsilon.upper_least, epsilon.upper_most
    share = min(1.0, (epsilon.upper_mean - a) / (b - a) + 1e-15)
    return b + log(share + (1.0 - share) * exp(a - b))
