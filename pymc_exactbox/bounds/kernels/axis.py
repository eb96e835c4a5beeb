"""The function u of one axis: its prior and its own lines. See "One axis" in docs/proofs.md."""

import math
from math import inf
from typing import NamedTuple

from pymc_exactbox.bounds.kernels.boxes import (
    CURVE,
    IS_LINE,
    RATE,
    SHIFT,
    TERM_AXIS,
    WEIGHT,
    Axes,
)
from pymc_exactbox.model import Curve
from pymc_exactbox.runtime.jit import exp, expm1, inner, log1p, sqrt

EXP, SOFTPLUS, SQUARE = float(Curve.EXP), float(Curve.SOFTPLUS), float(Curve.SQUARE)
EXPM1_SQUARED = float(Curve.EXPM1_SQUARED)
_LOG_4 = math.log(4.0)


class Expansion(NamedTuple):
    """On a bounded axis, u = value + slope h + bend h^2 / 2 + cubic h^3, for a bend in a range."""

    value: float
    slope: float
    least_bend: float
    most_bend: float
    cubic: float
    allowance: float


class Majorant(NamedTuple):
    """A linear function from an axis's near end, at most `gap` above u, rounding included."""

    value: float
    slope: float
    gap: float


@inner
def curve_at(curve: float, z: float) -> tuple[float, float, float]:
    """A curve's value and first two derivatives."""
    if curve == SQUARE:
        return z * z, 2.0 * z, 2.0
    if curve == SOFTPLUS:
        small = exp(-abs(z))
        rise = (1.0 if z > 0 else small) / (1.0 + small)
        return max(z, 0.0) + log1p(small), rise, small / (1.0 + small) ** 2
    power = exp(z)
    if curve == EXP:
        return power, power, power
    excess = expm1(z)
    return excess * excess, 2.0 * excess * power, 2.0 * power * (2.0 * power - 1.0)


@inner
def bend_range(curve: float, low: float, high: float) -> tuple[float, float]:
    """The range of the second derivative, which can turn only at z = 0 or z = -log 4."""
    turn = min(max(0.0 if curve == SOFTPLUS else -_LOG_4, low), high)
    a, b, c = curve_at(curve, low)[2], curve_at(curve, high)[2], curve_at(curve, turn)[2]
    return min(a, min(b, c)), max(a, max(b, c))


@inner
def fourth_order(s: float) -> float:
    """A bound on (exp s - 1 - s - s^2/2 - s^3/6) / s^2, for s up to 1."""
    return s * s / (24.0 - 4.8 * s)


@inner
def expand(axes: Axes, k: int, middle: float, half: float, line_error: float) -> Expansion:
    """Taylor's theorem for u, within `half` of `middle`."""
    terms = axes.terms
    slope = axes.prior_slope[k] + axes.line_slope[k]
    value, least, most, cubic, from_lines = slope * middle, 0.0, 0.0, 0.0, 0.0
    size = (abs(axes.prior_slope[k]) + abs(axes.line_slope[k])) * (abs(middle) + half)
    for i in range(len(terms)):
        if terms[i, TERM_AXIS] == k:
            curve, weight = terms[i, CURVE], terms[i, WEIGHT]
            rate, shift = terms[i, RATE], terms[i, SHIFT]
            z, step = rate * middle + shift, abs(rate) * half
            height, rise, bend = curve_at(curve, z)
            low, high = bend_range(curve, z - step, z + step)
            value -= weight * height
            slope -= weight * rate * rise
            lowest, highest = low, high
            if (curve == EXP or curve == SOFTPLUS) and step <= 1.0:  # noqa: SIM109
                # No higher derivative of these, up to the fourth, exceeds their second.
                doubt = 2.0 * fourth_order(step)
                lowest, highest = bend * (1.0 - doubt), bend * (1.0 + doubt)
                cubic -= weight * rate**3 * bend * (1.0 if curve == EXP else 1.0 - 2.0 * rise) / 6
            least -= weight * rate * rate * highest
            most -= weight * rate * rate * lowest
            # z itself is rounded, in proportion to its two parts.
            change = abs(rise) * (1.0 + step) + abs(bend) * step + max(high, -low) * step * step
            size += weight * (height + change * (1.0 + abs(rate * middle) + abs(shift) + step))
            # A line's curve is exp z, which is its own second derivative.
            from_lines += weight * high if terms[i, IS_LINE] else 0.0
    return Expansion(value, slope, least, most, cubic, axes.eta * size + line_error * from_lines)


@inner
def _minorant(curve: float, near: float, far: float) -> tuple[float, float, float]:
    """The table's rows, in order: a minorant's value at `near`, its slope, and its largest gap."""
    value, slope, _ = curve_at(curve, near)
    if curve == EXPM1_SQUARED and min(near, far) < -0.5:
        least = curve_at(curve, min(max(near, far), 0.0))[0]
        return least, 0.0, max(value, curve_at(curve, far)[0]) - least
    if far == -inf and curve != SQUARE:
        return 0.0, 0.0, value
    if far == inf and curve == SOFTPLUS:
        return near, 1.0, curve_at(curve, -near)[0]
    return value, slope, inf


@inner
def majorant(axes: Axes, k: int, near: float, far: float, line_error: float) -> Majorant:
    """From `near` to `far`. An exact slope is left exact, since zero matters."""
    terms, eta = axes.terms, axes.eta
    exact, slope = axes.prior_slope[k], axes.line_slope[k]
    value, gap = (exact + slope) * near, 0.0
    size, slope_size = (abs(exact) + abs(slope)) * abs(near), abs(slope)
    for i in range(len(terms)):
        if terms[i, TERM_AXIS] == k:
            curve, rate, shift = terms[i, CURVE], terms[i, RATE], terms[i, SHIFT]
            doubt = line_error if terms[i, IS_LINE] else 0.0
            weight, largest = (
                terms[i, WEIGHT] * max(1.0 - doubt, 0.0),
                terms[i, WEIGHT] * (1.0 + doubt),
            )
            z = rate * near + shift
            height, rise, below = _minorant(curve, z, rate * far + shift)
            value -= weight * height
            slope -= weight * rate * rise
            gap += largest * below + (largest - weight) * height
            spread = 1.0 + abs(rate * near) + abs(shift)
            actual, steepness, bend = curve_at(curve, z)
            size += weight * (actual + 1.0 * (curve == EXPM1_SQUARED) + abs(steepness) * spread)
            if rise != 0.0:
                slope_size += weight * abs(rate) * (abs(rise) + abs(bend) * spread)
    slope += exact
    if slope_size > 0.0:
        slope += math.copysign(eta * (slope_size + abs(exact)), far - near)
        gap = inf
    return Majorant(value + eta * size, slope, gap * (1.0 + eta) + 2.0 * eta * size)


@inner
def line_error(axes: Axes, k: int, x: float, xi: float) -> float:
    """The relative error of axis k's own lines, at a point where the residual may move by `xi`."""
    squares = axes.line_squares[k] * exp(-x)
    ratio = xi / sqrt(squares) if squares > 0 else inf
    return min(axes.line_error[k], 2.0 * axes.zeta + ratio * (2.0 + ratio))


@inner
def ends(lo: float, hi: float, centre: float) -> tuple[float, float]:
    """The end of an axis that is nearer the centre, and the other end."""
    return (lo, hi) if lo >= centre else (hi, lo)
