"""The kernels that Python calls, each over a batch of boxes or points."""

from math import inf

import numpy as np

from pymc_exactbox.bounds.kernels.axis import expand
from pymc_exactbox.bounds.kernels.derivatives import differentiate
from pymc_exactbox.bounds.kernels.layout import (
    CORNERS,
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    MILD_CORNERS,
    NO_BOUND,
    RULE,
    SLOPE,
    SPLIT_AXIS,
    THIRD_ORDER,
    TOP,
    Packed,
    new_scratch,
)
from pymc_exactbox.bounds.kernels.regression import RankRule, evaluate, regress, weigh
from pymc_exactbox.bounds.kernels.rounding import line_error, weigh_errors
from pymc_exactbox.bounds.kernels.splitting import loosest_axis, outward_axis
from pymc_exactbox.bounds.kernels.third_order import third_order_bound
from pymc_exactbox.bounds.kernels.wide import wide_bound
from pymc_exactbox.runtime.jit import kernel
from pymc_exactbox.runtime.references import by_reference, keep

# The wide rules cost two more evaluations, and cannot win while the expansion is this tight.
_TIGHT_GAP = 3.0
_WIDE_RULES = (float(CORNERS), 6.0, 14.0, 30.0, MILD_CORNERS)


@kernel
def bound_boxes(arrays: Packed, lo: np.ndarray, hi: np.ndarray, results: np.ndarray) -> None:
    """Give each box the best of its bounds. `results` has one spare row at the end."""
    scratch = new_scratch(by_reference(arrays))
    packed, work = by_reference(arrays), by_reference(scratch)
    trial = results[len(lo)]
    for box in range(len(lo)):
        out = results[box]
        out[TOP] = out[GAP] = out[MASS_UPPER] = inf
        out[MASS_LOWER], out[RULE] = -inf, NO_BOUND
        for k in range(SLOPE, len(out)):
            out[k] = 0.0
        rho = third_order_bound(packed, work, lo[box], hi[box], out)
        axis = loosest_axis(work, lo[box], hi[box], out[SLOPE:], rho) if rho < inf else -1
        if not (out[RULE] == THIRD_ORDER and out[GAP] < _TIGHT_GAP):
            for rule in _WIDE_RULES:
                bounded = wide_bound(packed, work, lo[box], hi[box], rule, trial)
                if trial[MASS_UPPER] < out[MASS_UPPER] or (
                    bounded and out[MASS_UPPER] == inf and trial[TOP] <= out[TOP]
                ):
                    for k in range(len(out)):
                        out[k] = trial[k]
                if bounded and (rule == CORNERS or trial[MASS_UPPER] < inf):
                    break
        if axis < 0 or out[RULE] > CORNERS:
            axis = outward_axis(packed.centre, lo[box], hi[box], out[SLOPE:])
        out[SPLIT_AXIS] = axis
    keep(scratch)


@kernel
def evaluate_points(arrays: Packed, points: np.ndarray, order: int, results: np.ndarray) -> None:
    """Write log f and its allowance, then for `order` 2 its gradient, its Hessian and T."""
    scratch = new_scratch(by_reference(arrays))
    packed, work = by_reference(arrays), by_reference(scratch)
    d = points.shape[1]
    for i in range(len(points)):
        out = results[i]
        for k in range(d):
            work.x[k] = points[i, k] if packed.active[k] else packed.centre[k]
            # Below this a variance is zero to every digit, but exp would underflow.
            work.x[k] = max(work.x[k], packed.centre[k] - 400.0)
        here = evaluate(packed, work, np.int64(0))
        if order:
            differentiate(packed, work)
        out[0] = packed.constant - 0.5 * (here.G + here.Q)
        out[1] = here.G_error + here.Q_error + packed.constant_error
        for k in range(d):
            u = expand(packed, k, points[i, k], 0.0, line_error(packed, k, work.x[k], here.xi))
            out[0] += u.value
            out[1] += u.allowance
            if order:
                alpha = 0.5 * (work.q[k] - work.g[k])
                out[2 + k] = u.slope + alpha
                for m in range(d):
                    out[2 + d + k * d + m] = 0.5 * work.T[k, m] - work.R[k, m]
                    out[2 + d + (d + k) * d + m] = work.T[k, m]
                out[2 + d + k * d + k] += u.least_bend + alpha
    keep(scratch)


@kernel
def regress_without(
    arrays: Packed, left_out: int, is_weighted: bool, rule: RankRule
) -> tuple[float, float, float]:
    """Q, its allowance and xi, on the rows that do not depend on a set of variances.

    If `is_weighted`, the other variances are 1.
    """
    scratch = new_scratch(by_reference(arrays))
    packed, work = by_reference(arrays), by_reference(scratch)
    for k in range(len(work.v)):
        work.v[k] = 1.0
    weigh(packed, work, left_out)
    weigh_errors(packed, work, left_out)
    if not is_weighted:
        for i in range(len(work.weight)):
            work.weight[i] = 0.0 if packed.depends_on[i] & left_out else 1.0
    result = regress(packed, work, left_out, rule)
    keep(scratch)
    return result.Q, result.Q_error, result.xi
