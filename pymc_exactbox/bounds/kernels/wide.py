"""Upper bounds alone, for any box. See "Wide and unbounded boxes" in docs/proofs.md."""

from math import copysign, inf

import numpy as np

from pymc_exactbox.bounds.kernels.axis import majorant
from pymc_exactbox.bounds.kernels.derivatives import differentiate
from pymc_exactbox.bounds.kernels.layout import (
    CORNERS,
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    MILD_CORNERS,
    REACH,
    RULE,
    SLOPE,
    TOP,
    Packed,
    Scratch,
)
from pymc_exactbox.bounds.kernels.regression import evaluate
from pymc_exactbox.bounds.kernels.tilted import side_integral
from pymc_exactbox.runtime.jit import inlined, inner, log, log1p

# How far below the box's other corners a variance stands in for zero.
FLOOR_DEPTH = 20.0


@inner
def wide_bound(
    packed: Packed, work: Scratch, lo: np.ndarray, hi: np.ndarray, rule: float, out: np.ndarray
) -> bool:
    """Write the bounds of one rule to `out`. Returns whether it bounded G at all."""
    slopes, eta, vanishing = out[SLOPE:], packed.eta, np.int64(0)
    for k in range(len(lo)):
        vanishing |= 1 << k if packed.active[k] and lo[k] < packed.centre[k] - REACH else 0
    if rule <= CORNERS:
        height = _corner_plane(packed, work, lo, hi, vanishing, rule == MILD_CORNERS, slopes)
    else:
        height = _cone_plane(packed, work, lo, hi, vanishing, rule, slopes)
    out[RULE], out[GAP], out[MASS_LOWER] = max(rule, CORNERS), inf, -inf
    out[TOP] = out[MASS_UPPER] = inf
    if not abs(height) < inf:
        return False

    Q = _least_Q(packed, work, hi, np.int64(0))
    top, size, log_volume = packed.constant + height - 0.5 * Q, abs(height) + Q, 0.0
    for k in range(len(lo)):
        near, far = _ends(lo[k], hi[k], packed.centre[k])
        value, slope, _ = majorant(packed, k, near, far, packed.line_error[k])
        if slopes[k] != 0.0:
            slope += slopes[k] + copysign(eta * (abs(slope) + abs(slopes[k])), far - near)
        climb = slope * (far - near) if slope * (far - near) > 0 else 0.0
        slopes[k] = slope
        top += value + climb
        size += abs(value) + climb
        log_volume += log(side_integral(slope, hi[k] - lo[k]))
    allowance = packed.constant_error + eta * (size + 1.0)
    if abs(top + allowance) < inf:
        out[TOP] = top + allowance
        if log_volume > -inf:
            out[MASS_UPPER] = out[TOP] + log_volume + allowance + eta * abs(log_volume)
    return True


@inner
def _ends(lo: float, hi: float, centre: float) -> tuple[float, float]:
    """The end of an axis that is nearer the centre, and the other end."""
    return (lo, hi) if lo >= centre else (hi, lo)


@inlined
def _least_Q(packed: Packed, work: Scratch, hi: np.ndarray, left_out: int) -> float:
    """Fact 1: Q(hi), without the rows that depend on `left_out` or on an infinite variance."""
    for k in range(len(hi)):
        work.x[k] = min(max(hi[k], packed.centre[k] - REACH), packed.centre[k] + REACH)
        left_out |= 1 << k if hi[k] > packed.centre[k] + REACH else 0
    at_top = evaluate(packed, work, left_out)
    least = at_top.Q - at_top.Q_error if at_top.g_error < inf else at_top.Q
    return least if 0.0 < least < inf else 0.0


# Corners


@inlined
def _corner_plane(
    packed: Packed,
    work: Scratch,
    lo: np.ndarray,
    hi: np.ndarray,
    vanishing: int,
    is_mild: bool,
    slopes: np.ndarray,
) -> float:
    """A plane above -G/2, by facts 2 and 3. Returns its value at the near corner."""
    centre, c, deepest = packed.centre, work.x, 0.0
    for k in range(len(lo)):
        if packed.active[k]:
            deepest = min(deepest, (hi[k] if vanishing & (1 << k) else lo[k]) - centre[k])
    for k in range(len(lo)):
        if not packed.active[k]:
            c[k] = centre[k]
        elif vanishing & (1 << k):
            c[k] = centre[k] + max(deepest, -REACH) - FLOOR_DEPTH
        else:
            c[k] = min(lo[k], centre[k] + (deepest if is_mild else REACH))
    at_c = evaluate(packed, work, np.int64(0))
    differentiate(packed, work)

    # G(x) >= G(c) + log(1 - gamma) + sum(g_k (x_k - c_k)), where x_k >= c_k and g_k >= 0
    height, gamma = -0.5 * (at_c.G - at_c.G_error), 0.0
    for k in range(len(lo)):
        slopes[k] = 0.0
        if vanishing & (1 << k):
            gamma += work.g[k] + at_c.g_error
        elif packed.active[k]:
            slopes[k] = -0.5 * max(work.g[k] - at_c.g_error, 0.0)
            height += slopes[k] * (_ends(lo[k], hi[k], centre[k])[0] - c[k]) * (1.0 - packed.eta)
    return height - 0.5 * log1p(-gamma) if gamma < 0.5 else inf


# Cones


@inlined
def _cone_plane(
    packed: Packed,
    work: Scratch,
    lo: np.ndarray,
    hi: np.ndarray,
    vanishing: int,
    depth: float,
    slopes: np.ndarray,
) -> float:
    """A plane above -(G + Q - Q(hi))/2 on every cone. Returns its value at the near corner."""
    c, M, orderings, highest = work.x, 0, 1, -inf
    for k in range(len(lo)):
        near, far = _ends(lo[k], hi[k], packed.centre[k])
        slopes[k] = copysign(inf, near - far) if packed.active[k] else 0.0
        if packed.active[k] and abs(near - packed.centre[k]) > REACH:
            return inf
        if vanishing & (1 << k):
            M += 1
            orderings *= M
    for ordering in range(orderings):
        _order_cone(packed, work, hi, vanishing, M, ordering)
        for k in range(len(lo)):
            near = _ends(lo[k], hi[k], packed.centre[k])[0]
            c[k] = near - depth * work.place[k] if packed.active[k] else packed.centre[k]
        at_c = evaluate(packed, work, np.int64(0))
        if not at_c.G_error < inf:
            return inf
        differentiate(packed, work)

        # G(x) >= G(c) + g . (x - c), and Q(x) - Q(hi) >= -sum(D_k z_k) / M
        height = -0.5 * (at_c.G - at_c.G_error)
        for k in range(len(lo)):
            if packed.active[k]:
                near, far = _ends(lo[k], hi[k], packed.centre[k])
                height -= 0.5 * (work.g[k] - 2.0 * at_c.g_error) * (near - c[k])
                slope = 0.5 * (work.D[k] / max(M, 1) * (1.0 - packed.eta) - work.g[k])
                # Keep the slope that falls least, going outwards.
                if far > near:
                    slopes[k] = max(slopes[k], slope + at_c.g_error)
                else:
                    slopes[k] = min(slopes[k], slope - at_c.g_error)
        highest = max(highest, height)
    return highest


@inlined
def _order_cone(
    packed: Packed, work: Scratch, hi: np.ndarray, vanishing: int, M: int, ordering: int
) -> None:
    """Give each vanishing axis its place and its D, in the ordering with this number."""
    everything, later = (2 << len(hi)) - 1, np.int64(vanishing)
    for k in range(len(hi)):
        work.place[k] = work.D[k] = 0.0
    for place in range(M):
        # Each digit of the number, in the factorial base, picks one of the axes that are left.
        pick, ordering = ordering % (M - place), ordering // (M - place)
        k = 0
        while pick > 0 or not later & (1 << k):
            pick -= 1 if later & (1 << k) else 0
            k += 1
        work.place[k], work.D[k] = place, _least_Q(packed, work, hi, everything & ~later)
        later &= ~(1 << k)
