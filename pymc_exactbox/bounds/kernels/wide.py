"""Upper bounds for boxes that are wide or unbounded. docs/proofs.md derives them."""

import math

import numpy as np

from pymc_exactbox.bounds.kernels.curves import majorant
from pymc_exactbox.bounds.kernels.layout import (
    CORNERS,
    GAP,
    KNOWN_AXIS,
    MASS_LOWER,
    MASS_UPPER,
    REACH,
    RULE,
    SLOPE,
    TOP,
    Packed,
    Scratch,
)
from pymc_exactbox.bounds.kernels.regression import evaluate, least_quadratic
from pymc_exactbox.bounds.kernels.taylor import decay_integral
from pymc_exactbox.runtime.jit import inner

# How far below the box's other corners a variance stands in for zero.
FLOOR_DEPTH = 20.0
_ALL_BITS = 2 ** (KNOWN_AXIS + 1) - 1


@inner
def _near(packed: Packed, k: int, lo: np.ndarray, hi: np.ndarray) -> tuple[float, float]:
    """The end of an axis that is nearer the centre, and the other end."""
    return (lo[k], hi[k]) if lo[k] >= packed.centre[k] else (hi[k], lo[k])


@inner
def _reaches_zero(packed: Packed, k: int, lo: np.ndarray) -> bool:
    return packed.active[k] and lo[k] < packed.centre[k] - REACH


@inner
def _place_at_top(packed: Packed, work: Scratch, hi: np.ndarray) -> int:
    """Move to the box's upper corner. Returns the bits of the axes that count as infinite."""
    infinite = 0
    for k in range(len(hi)):
        work.point[k] = min(max(hi[k], packed.centre[k] - REACH), packed.centre[k] + REACH)
        if hi[k] > packed.centre[k] + REACH:
            infinite |= 1 << k
    return infinite


@inner
def _corner_plane(
    packed: Packed, work: Scratch, lo: np.ndarray, hi: np.ndarray, slopes: np.ndarray
) -> float:
    """A plane above -G/2, from the lower corner. Returns its value at the near corner."""
    d, centre, anchor = len(lo), packed.centre, work.point
    depth = 0.0
    for k in range(d):
        if packed.active[k]:
            depth = min(depth, (hi[k] if _reaches_zero(packed, k, lo) else lo[k]) - centre[k])
    for k in range(d):
        floor = centre[k] + max(depth, -REACH) - FLOOR_DEPTH
        anchor[k] = floor if _reaches_zero(packed, k, lo) else min(lo[k], centre[k] + REACH)
        if not packed.active[k]:
            anchor[k] = centre[k]
    G, _, G_error, _, share_error = evaluate(packed, work)
    value, vanishing = -0.5 * (G - G_error), 0.0
    for k in range(d):
        slopes[k] = 0.0
        if _reaches_zero(packed, k, lo):
            vanishing += work.g[k] + share_error
        elif packed.active[k]:
            slopes[k] = -0.5 * max(work.g[k] - share_error, 0.0)
            value += slopes[k] * (_near(packed, k, lo, hi)[0] - anchor[k]) * (1 - packed.rounding)
    return value - 0.5 * math.log1p(-vanishing) if vanishing < 0.5 else math.inf


@inner
def _cone_plane(
    packed: Packed, work: Scratch, lo: np.ndarray, hi: np.ndarray, slopes: np.ndarray, depth: float
) -> float:
    """A plane above -(G + Q - Q(hi))/2, where Q must blow up because G falls without limit.

    Each ordering of the vanishing variances gives a plane that holds on its own cone.
    """
    d, anchor, rank, growth = len(lo), work.point, work.axes[6], work.axes[7]
    n_zero, orderings, value = 0, 1, -math.inf
    for k in range(d):
        slopes[k] = 0.0
        if packed.active[k]:
            near, far = _near(packed, k, lo, hi)
            slopes[k] = math.copysign(math.inf, near - far)
            if abs(near - packed.centre[k]) > REACH:
                return math.inf
        if _reaches_zero(packed, k, lo):
            n_zero += 1
            orderings *= n_zero
    for ordering in range(orderings):
        _place_at_top(packed, work, hi)
        remaining, code = 0, ordering
        for k in range(d):
            rank[k] = growth[k] = 0.0
            remaining |= (1 << k) if _reaches_zero(packed, k, lo) else 0
        for place in range(n_zero):
            skip, code = code % (n_zero - place), code // (n_zero - place)
            for k in range(d):
                if remaining & (1 << k):
                    skip -= 1
                    if skip < 0:
                        rank[k] = place
                        growth[k] = least_quadratic(packed, work, _ALL_BITS & ~remaining) / n_zero
                        remaining &= ~(1 << k)
                        break
        for k in range(d):
            near = _near(packed, k, lo, hi)[0] if packed.active[k] else packed.centre[k]
            anchor[k] = near - depth * rank[k]
        G, _, G_error, _, share_error = evaluate(packed, work)
        if not G_error < math.inf:
            return math.inf
        height = -0.5 * (G - G_error)
        for k in range(d):
            if packed.active[k]:
                near, far = _near(packed, k, lo, hi)
                height -= 0.5 * (work.g[k] - 2.0 * share_error) * (near - anchor[k])
                slope = 0.5 * (growth[k] * (1.0 - packed.rounding) - work.g[k])
                if far > near:
                    slopes[k] = max(slopes[k], slope + share_error)
                else:
                    slopes[k] = min(slopes[k], slope - share_error)
        value = max(value, height)
    return value


@inner
def wide_bound(
    packed: Packed, work: Scratch, lo: np.ndarray, hi: np.ndarray, rule: float, out: np.ndarray
) -> bool:
    """Write the bounds of one rule to `out`. Returns whether it bounded G at all."""
    slopes, unit = out[SLOPE:], packed.rounding
    if rule == CORNERS:
        value = _corner_plane(packed, work, lo, hi, slopes)
    else:
        value = _cone_plane(packed, work, lo, hi, slopes, rule)
    out[RULE], out[GAP], out[MASS_LOWER] = rule, math.inf, -math.inf
    out[TOP] = out[MASS_UPPER] = math.inf
    if not abs(value) < math.inf:
        return False
    Q = least_quadratic(packed, work, _place_at_top(packed, work, hi))
    top, size = packed.constant + value - 0.5 * Q, packed.constant_size + abs(value) + Q
    log_volume = 0.0
    for k in range(len(lo)):
        near, far = _near(packed, k, lo, hi)
        height, slope, _ = majorant(packed, k, near, far)
        if slopes[k] != 0.0:
            slope += slopes[k] + math.copysign(unit * (abs(slope) + abs(slopes[k])), far - near)
        climb = slope * (far - near) if slope * (far - near) > 0 else 0.0
        slopes[k] = slope
        top += height + climb
        size += abs(height) + climb
        log_volume += math.log(decay_integral(slope, hi[k] - lo[k]))
    top += unit * (size + 1.0)
    if abs(top) < math.inf:
        out[TOP] = top
        if log_volume > -math.inf:
            out[MASS_UPPER] = top + log_volume + unit * (abs(log_volume) + size)
    return True
