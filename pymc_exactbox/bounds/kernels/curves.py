"""Kernels for the part of the log density that belongs to one axis: its prior and its own line."""

import math

from pymc_exactbox.bounds.kernels.layout import Packed
from pymc_exactbox.model import Curve
from pymc_exactbox.runtime.jit import inner

EXP, SOFTPLUS, SQUARE = float(Curve.EXP), float(Curve.SOFTPLUS), float(Curve.SQUARE)
EXPM1_SQUARED = float(Curve.EXPM1_SQUARED)
_LOG_2 = math.log(2.0)


@inner
def _curve(curve: float, z: float) -> tuple[float, float, float]:
    """A curve's value and first two derivatives."""
    if curve == SQUARE:
        return z * z, 2.0 * z, 2.0
    if curve == SOFTPLUS:
        small = math.exp(-abs(z))
        rise = (1.0 if z > 0 else small) / (1.0 + small)
        return max(z, 0.0) + math.log1p(small), rise, small / (1.0 + small) ** 2
    power = math.exp(z)
    if curve == EXP:
        return power, power, power
    excess = math.expm1(z)
    return excess * excess, 2.0 * excess * power, 2.0 * power * (2.0 * power - 1.0)


@inner
def _bend_range(curve: float, z1: float, z2: float) -> tuple[float, float]:
    """The range of the second derivative, which turns at most once."""
    turn = 0.0 if curve == SOFTPLUS else -2.0 * _LOG_2
    inside = min(max(turn, min(z1, z2)), max(z1, z2))
    a, b, c = _curve(curve, z1)[2], _curve(curve, z2)[2], _curve(curve, inside)[2]
    return min(a, min(b, c)), max(a, max(b, c))


@inner
def _minorant(curve: float, near: float, far: float) -> tuple[float, float, float]:
    """A line below the curve from `near` to `far`: its value at `near`, slope, and largest gap."""
    value, slope, _ = _curve(curve, near)
    if curve == EXPM1_SQUARED and min(near, far) < -0.5:
        least = _curve(curve, min(max(near, far), 0.0))[0]
        return least, 0.0, max(value, _curve(curve, far)[0]) - least
    if far == -math.inf and curve != SQUARE:
        return 0.0, 0.0, value
    if far == math.inf and curve == SOFTPLUS:
        return near, 1.0, _curve(curve, -near)[0]
    return value, slope, math.inf


@inner
def expand(
    packed: Packed, axis: int, x: float, half_width: float
) -> tuple[float, float, float, float, float]:
    """Value and slope at x, the range of the second derivative around it, and an allowance."""
    terms = packed.terms
    slope = packed.prior_slope[axis] + packed.line_slope[axis]
    value, least, most = slope * x, 0.0, 0.0
    size = (abs(packed.prior_slope[axis]) + abs(packed.line_slope[axis])) * (abs(x) + half_width)
    for i in range(len(terms)):
        if terms[i, 0] == axis:
            curve, weight, rate, shift = terms[i, 1], terms[i, 2], terms[i, 3], terms[i, 4]
            z, step = rate * x + shift, abs(rate) * half_width
            height, rise, bend = _curve(curve, z)
            low, high = _bend_range(curve, z - step, z + step)
            value -= weight * height
            slope -= weight * rate * rise
            least -= weight * rate * rate * high
            most -= weight * rate * rate * low
            # z itself is rounded, in proportion to its two parts.
            change = abs(rise) * (1.0 + step) + abs(bend) * step + max(high, -low) * step * step
            size += weight * (height + change * (1.0 + abs(rate * x) + abs(shift) + step))
    return value, slope, least, most, packed.rounding * size


@inner
def majorant(packed: Packed, axis: int, near: float, far: float) -> tuple[float, float, float]:
    """A line above the axis's function from `near` to `far`: value at `near`, slope, largest gap.

    All three already allow for rounding. An exact slope is left exact, since zero matters.
    """
    terms, unit = packed.terms, packed.rounding
    exact, slope = packed.prior_slope[axis], packed.line_slope[axis]
    value, gap = (exact + slope) * near, 0.0
    size, slope_size = (abs(exact) + abs(slope)) * abs(near), abs(slope)
    for i in range(len(terms)):
        if terms[i, 0] == axis:
            curve, weight, rate, shift = terms[i, 1], terms[i, 2], terms[i, 3], terms[i, 4]
            z, z_far = rate * near + shift, rate * far + shift
            height, rise, below = _minorant(curve, z, z_far)
            value -= weight * height
            slope -= weight * rate * rise
            gap += weight * below
            spread = 1.0 + abs(rate * near) + abs(shift)
            actual, steepness, bend = _curve(curve, z)
            size += weight * (actual + 1.0 * (curve == EXPM1_SQUARED) + abs(steepness) * spread)
            if rise != 0.0:
                slope_size += weight * abs(rate) * (abs(rise) + abs(bend) * spread)
    slope += exact
    if slope_size > 0.0:
        slope += math.copysign(unit * (slope_size + abs(exact)), far - near)
        gap = math.inf
    return value + unit * size, slope, gap * (1.0 + unit) + 2.0 * unit * size
