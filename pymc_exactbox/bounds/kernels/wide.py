"""Upper bounds for boxes on which the tangents fail. See "Corners and cones" in docs/proofs.md."""

from math import copysign, inf

import numpy as np

from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.axis import ends
from pymc_exactbox.bounds.kernels.boxes import (
    CORNERS,
    FLOOR_DEPTH,
    MASS_UPPER,
    MILD_CORNERS,
    REACH,
    RULE,
    SLOPE,
    TOP,
    Axes,
    Work,
)
from pymc_exactbox.bounds.kernels.store import WAITING, WITH_MOMENTS, Store, find
from pymc_exactbox.bounds.kernels.tangents import add_axes, least_Q
from pymc_exactbox.runtime.jit import inner, log1p

# Each ordering of the vanishing axes takes an evaluation.
MOST_ORDERINGS = 720


@inner
def wide_bound(
    axes: Axes,
    store: Store,
    work: Work,
    lo: np.ndarray,
    hi: np.ndarray,
    rule: float,
    out: np.ndarray,
) -> bool:
    """Write the bounds of one rule to `out`. Returns whether it bounded G at all."""
    slopes, vanishing = out[SLOPE:], np.int64(0)
    for k in range(len(lo)):
        vanishing |= 1 << k if axes.active[k] and lo[k] < axes.centre[k] - REACH else 0
    if rule <= CORNERS:
        height = _corner_plane(axes, store, work, lo, hi, vanishing, rule == MILD_CORNERS, slopes)
    else:
        height = _cone_plane(axes, store, work, lo, hi, vanishing, rule, slopes)
    out[RULE], out[TOP], out[MASS_UPPER] = max(rule, CORNERS), inf, inf
    if not abs(height) < inf:
        return False
    Q = least_Q(axes, store, work, hi, np.int64(0))
    add_axes(axes, work, lo, hi, height - 0.5 * Q + axes.eta * (abs(height) + Q), out)
    return True


# Corners


@inner
def _corner_plane(
    axes: Axes,
    store: Store,
    work: Work,
    lo: np.ndarray,
    hi: np.ndarray,
    vanishing: int,
    is_mild: bool,
    slopes: np.ndarray,
) -> float:
    """A plane above -G/2, by facts 2 and 3. Returns its value at the near corner."""
    centre, c, deepest = axes.centre, work.x, 0.0
    for k in range(len(lo)):
        if axes.active[k]:
            deepest = min(deepest, (hi[k] if vanishing & (1 << k) else lo[k]) - centre[k])
    for k in range(len(lo)):
        if not axes.active[k]:
            c[k] = centre[k]
        elif vanishing & (1 << k):
            c[k] = centre[k] + max(deepest, -REACH) - FLOOR_DEPTH
        else:
            c[k] = min(lo[k], centre[k] + (deepest if is_mild else REACH))
    row = find(store, c, WITH_MOMENTS)
    if row == WAITING:
        return inf
    at_c = store.rows[row]

    # G(x) >= G(c) + log(1 - gamma) + sum(g_k (x_k - c_k)), where x_k >= c_k and g_k >= 0
    height, gamma = -0.5 * (at_c[table.G] - at_c[table.G_ERROR]), 0.0
    for k in range(len(lo)):
        slopes[k] = 0.0
        if vanishing & (1 << k):
            gamma += at_c[table.MOMENTS + k] + at_c[table.TRACE_ERROR]
        elif axes.active[k]:
            slopes[k] = -0.5 * max(at_c[table.MOMENTS + k] - at_c[table.TRACE_ERROR], 0.0)
            height += slopes[k] * (ends(lo[k], hi[k], centre[k])[0] - c[k]) * (1.0 - axes.eta)
    return height - 0.5 * log1p(-gamma) if gamma < 0.5 else inf


# Cones


@inner
def _cone_plane(
    axes: Axes,
    store: Store,
    work: Work,
    lo: np.ndarray,
    hi: np.ndarray,
    vanishing: int,
    depth: float,
    slopes: np.ndarray,
) -> float:
    """A plane above -(G + Q - Q(hi))/2 on every cone. Returns its value at the near corner."""
    c, M, orderings, highest = work.x, 0, 1, -inf
    for k in range(len(lo)):
        near, far = ends(lo[k], hi[k], axes.centre[k])
        slopes[k] = copysign(inf, near - far) if axes.active[k] else 0.0
        if axes.active[k] and abs(near - axes.centre[k]) > REACH:
            return inf
        if vanishing & (1 << k):
            M += 1
            orderings *= M
    if orderings > MOST_ORDERINGS:
        return inf
    for ordering in range(orderings):
        _order_cone(axes, store, work, hi, vanishing, M, ordering)
        for k in range(len(lo)):
            near = ends(lo[k], hi[k], axes.centre[k])[0]
            c[k] = near - depth * work.place[k] if axes.active[k] else axes.centre[k]
        row = find(store, c, WITH_MOMENTS)
        if row == WAITING:
            highest = inf
            continue
        at_c = store.rows[row]
        if not at_c[table.G_ERROR] < inf:
            return inf

        # G(x) >= G(c) + g . (x - c), and Q(x) - Q(hi) >= -sum(D_k z_k) / M
        height = -0.5 * (at_c[table.G] - at_c[table.G_ERROR])
        for k in range(len(lo)):
            if axes.active[k]:
                near, far = ends(lo[k], hi[k], axes.centre[k])
                g, error = at_c[table.MOMENTS + k], at_c[table.TRACE_ERROR]
                height -= 0.5 * (g - 2.0 * error) * (near - c[k])
                slope = 0.5 * (work.D[k] / max(M, 1) * (1.0 - axes.eta) - g)
                # Keep the slope that falls least, going outwards.
                if far > near:
                    slopes[k] = max(slopes[k], slope + error)
                else:
                    slopes[k] = min(slopes[k], slope - error)
        highest = max(highest, height)
    return highest


@inner
def _order_cone(
    axes: Axes, store: Store, work: Work, hi: np.ndarray, vanishing: int, M: int, ordering: int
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
        work.place[k], work.D[k] = place, least_Q(axes, store, work, hi, everything & ~later)
        later &= ~(1 << k)
