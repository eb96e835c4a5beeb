"""The kernel that evaluates a batch of points."""

import numpy as np

from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.derivatives import differentiate, third_moments
from pymc_exactbox.bounds.kernels.layout import Packed, new_scratch
from pymc_exactbox.bounds.kernels.regression import RankRule, evaluate, regress, weigh
from pymc_exactbox.bounds.kernels.rounding import weigh_errors
from pymc_exactbox.runtime.jit import kernel
from pymc_exactbox.runtime.references import by_reference, keep


@kernel
def fill_table(
    arrays: Packed, points: np.ndarray, left_out: np.ndarray, results: np.ndarray
) -> None:
    """The moments too, if `results` has room for them."""
    scratch = new_scratch(by_reference(arrays))
    packed, work = by_reference(arrays), by_reference(scratch)
    d = points.shape[1]
    g, q, T, R, S = table.offsets(d)
    for i in range(len(points)):
        out = results[i]
        for k in range(d):
            work.x[k] = points[i, k]
        here = evaluate(packed, work, left_out[i])
        out[table.G], out[table.G_ERROR] = here.G, here.G_error
        out[table.Q], out[table.Q_ERROR] = here.Q, here.Q_error
        out[table.TRACE_ERROR], out[table.XI] = here.g_error, here.xi
        if len(out) > table.MOMENTS:
            differentiate(packed, work)
            third_moments(packed, work, out[S:])
            for k in range(d):
                out[g + k], out[q + k] = work.g[k], work.q[k]
                for m in range(d):
                    out[T + k * d + m], out[R + k * d + m] = work.T[k, m], work.R[k, m]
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
