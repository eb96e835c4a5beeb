"""The third-order bound of docs/proofs.md, for whatever slope the box stores."""

import itertools
import math
from collections.abc import Sequence

from flint import arb

from pymc_exactbox.certificate.verify.axis import INFINITY, ZERO
from pymc_exactbox.certificate.verify.density import Density
from pymc_exactbox.certificate.verify.side import REACH, Proved, Side, log_volume


def third_order(density: Density, sides: Sequence[Side], widening: float) -> Proved:
    """Any radius from the least up to one is valid. This takes the least, plus `widening`."""
    anchor = [_anchor(s) if on else s.centre for s, on in zip(sides, density.active, strict=True)]
    G, Q, g, q, T, R = density.derivatives(anchor)

    # log f - plane lies between base + two functions. The upper has the range [least, most] and
    # the mean `mean_above`; the lower has a `floor` and the mean `mean_below`.
    base = density.constant - (G + Q) / 2
    least = most = mean_above = floor = mean_below = ZERO
    steps, means, squares = [], [], []
    for k, (side, axis) in enumerate(zip(sides, density.axes, strict=True)):
        lo, hi, alpha = arb(side.lo), arb(side.hi), (q[k] - g[k]) / 2
        low = high = mean = square = ZERO
        if density.active[k]:
            low, high = (lo - anchor[k]).expm1(), (hi - anchor[k]).expm1()
            scale, total = (side.peak - anchor[k]).exp(), side.integral()
            mean = scale * side.integral(1) / total - 1
            square = scale * scale * side.integral(2) / total - 2 * mean - 1
        steps.append(abs(low).max(abs(high)))
        means.append(mean)
        squares.append(square)
        if math.isinf(side.far):
            value, slope, below = axis.line_above(arb(side.near), arb(side.far))
            lowest, highest = side.excess(value, slope)
            base += highest
            floor += lowest - below - highest
            mean_below += lowest - below - highest
            values, linear_mean = [alpha * low, alpha * high], alpha * mean
        else:
            middle, half = (lo + hi) / 2, (hi - lo) / 2
            value, slope, bend_low, bend_high = axis.expand(middle, half)
            centroid, spread = side.moments()
            base += value - side.plane(middle)
            least += bend_high.min(ZERO) * half * half / 2
            most += bend_high.max(ZERO) * half * half / 2
            floor += bend_low.min(ZERO) * half * half / 2
            mean_above += bend_high * spread / 2
            mean_below += bend_low * spread / 2
            tilt = side.slope - slope
            values = _extremes(alpha, tilt, arb(anchor[k]), lo, hi)
            linear_mean = alpha * mean - tilt * centroid
        smallest = largest = values[0]
        for value in values[1:]:
            smallest, largest = smallest.min(value), largest.max(value)
        least, most, floor = least + smallest, most + largest, floor + smallest
        mean_above, mean_below = mean_above + linear_mean, mean_below + linear_mean

    norms = [T[k, k].abs_upper().sqrt().min(arb(1)) for k in range(len(sides))]
    radius = arb(1)
    for level in (ZERO, *steps):
        beyond = ((step - level).max(ZERO) * norm for step, norm in zip(steps, norms, strict=True))
        radius = radius.min(sum(beyond, level))
    radius = (radius + widening).upper()
    if not radius < 1:
        return Proved(INFINITY)
    A = ((radius / (3 * (1 - radius)) + 0.5) * T - R / (1 + radius)) / 2
    B = ((0.5 - radius / 3) * T - R / (1 - radius)) / 2
    for k, m in itertools.product(range(len(sides)), repeat=2):
        extent, moment = steps[k] * steps[m], squares[k] if k == m else means[k] * means[m]
        least += (A[k, m].min(ZERO) if k == m else -abs(A[k, m])) * extent
        most += (A[k, m].max(ZERO) if k == m else abs(A[k, m])) * extent
        floor += (B[k, m].min(ZERO) if k == m else -abs(B[k, m])) * extent
        mean_above += A[k, m] * moment
        mean_below += B[k, m] * moment

    # Jensen's inequality below, and above the chord of exp across a range of positive length.
    a, b, plane_mass = (least - 2.0**-100).lower(), most.upper(), base + log_volume(sides)
    chord = (1 + (b - mean_above) / (b - a) * (a - b).expm1()).upper().log()
    return Proved(base + most, base + floor, plane_mass + mean_below, plane_mass + b + chord)


def _anchor(side: Side) -> float:
    """The middle in the variance itself, but no further than REACH below the centre."""
    return max(side.hi + math.log(0.5 + 0.5 * math.exp(side.lo - side.hi)), side.centre - REACH)


def _extremes(alpha: arb, tilt: arb, anchor: arb, lo: arb, hi: arb) -> list[arb]:
    """Values whose range holds that of ``alpha * delta - tilt * h`` from `lo` to `hi`.

    It is convex or concave, so it lies between its chord and any tangent. The flattest is best.
    """
    level = anchor + (tilt.mid() / alpha.mid()).log()
    touch = level.max(lo).min(hi).mid() if level.is_finite() else lo
    ends = [alpha * (x - anchor).expm1() - tilt * (x - (lo + hi) / 2) for x in (lo, hi, touch)]
    slope = alpha * (touch - anchor).exp() - tilt
    return [*ends[:2], ends[2] + slope * (lo - touch), ends[2] + slope * (hi - touch)]
