"""The kernels that Python calls, each over a batch of boxes or points."""

import math

import numpy as np

from pymc_exactbox.bounds.kernels.curves import expand
from pymc_exactbox.bounds.kernels.layout import (
    AXIS,
    CORNERS,
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    NO_BOUND,
    RULE,
    SLOPE,
    TAYLOR,
    TOP,
    Packed,
    Scratch,
)
from pymc_exactbox.bounds.kernels.regression import differentiate, factorise, weigh
from pymc_exactbox.bounds.kernels.taylor import taylor_bound
from pymc_exactbox.bounds.kernels.wide import wide_bound
from pymc_exactbox.runtime.jit import inner, kernel

# The wide rules cost two more evaluations, and cannot win while the expansion is this tight.
_TIGHT_GAP = 3.0
_WIDE_RULES = (float(CORNERS), 6.0, 14.0, 30.0)


@inner
def _outward_axis(packed: Packed, lo: np.ndarray, hi: np.ndarray, slopes: np.ndarray) -> int:
    """For boxes beyond an expansion's reach: a tail that does not decay, else a near one."""
    choice, best = 0, -math.inf
    for k in range(len(lo)):
        score = min(hi[k] - lo[k], 1.0)
        if hi[k] - lo[k] == math.inf:
            upward = hi[k] == math.inf
            distance = abs((lo[k] if upward else hi[k]) - packed.centre[k])
            grows = slopes[k] > 0 if upward else slopes[k] < 0
            score = (10.0 if grows else 0.0) + (4.0 if upward else 2.0) / (1.0 + distance)
        if score > best:
            choice, best = k, score
    return choice


@kernel
def bound_boxes(
    packed: Packed, work: Scratch, lo: np.ndarray, hi: np.ndarray, results: np.ndarray
) -> None:
    """Give each box the best of its bounds. `results` has one spare row at the end."""
    trial = results[len(lo)]
    for box in range(len(lo)):
        out = results[box]
        out[TOP] = out[GAP] = out[MASS_UPPER] = math.inf
        out[MASS_LOWER], out[RULE], out[AXIS] = -math.inf, NO_BOUND, -1
        for k in range(SLOPE, len(out)):
            out[k] = 0.0
        taylor_bound(packed, work, lo[box], hi[box], out)
        if out[RULE] == TAYLOR and out[GAP] < _TIGHT_GAP:
            continue
        for rule in _WIDE_RULES:
            bounded = wide_bound(packed, work, lo[box], hi[box], rule, trial)
            if trial[MASS_UPPER] < out[MASS_UPPER] or (
                bounded and out[MASS_UPPER] == math.inf and trial[TOP] <= out[TOP]
            ):
                trial[AXIS] = out[AXIS]
                for k in range(len(out)):
                    out[k] = trial[k]
            if bounded and (rule == CORNERS or trial[MASS_UPPER] < math.inf):
                break
        if out[AXIS] < 0 or out[RULE] > CORNERS:
            out[AXIS] = _outward_axis(packed, lo[box], hi[box], out[SLOPE:])


@kernel
def evaluate_points(
    packed: Packed, work: Scratch, points: np.ndarray, order: int, results: np.ndarray
) -> None:
    """Write log f and its allowance, then for `order` 2 its gradient and Hessian."""
    d, nothing = points.shape[1], np.int64(0)
    for i in range(len(points)):
        out = results[i]
        for k in range(d):
            work.point[k] = points[i, k] if packed.active[k] else packed.centre[k]
            # Below this a variance is zero to every digit, but exp would underflow.
            work.point[k] = max(work.point[k], packed.centre[k] - 400.0)
        weigh(packed, work, nothing)
        G, Q, G_error, Q_error, _ = factorise(packed, work, nothing, 0.0)
        if order:
            differentiate(packed, work)
        out[0] = packed.constant - 0.5 * (G + Q)
        out[1] = G_error + Q_error + packed.rounding * packed.constant_size
        for k in range(d):
            value, slope, bend, _, error = expand(packed, k, points[i, k], 0.0)
            out[0] += value
            out[1] += error
            if order:
                linear = 0.5 * (work.q[k] - work.g[k])
                out[2 + k] = slope + linear
                for m in range(d):
                    out[2 + d + k * d + m] = 0.5 * work.T[k, m] - work.R[k, m]
                out[2 + d + k * d + k] += bend + linear


@kernel
def find_rank(packed: Packed, work: Scratch, dropped: int, tolerance: float) -> float:
    """Strike dependent columns from `packed.alive[dropped]`, and return Q, at `work.weight`."""
    _, Q, _, Q_error, _ = factorise(packed, work, dropped, tolerance)
    return Q if Q_error == math.inf or Q_error < 0.5 * Q else 0.0
