"""G, Q and their moments at a batch of points."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.bounds.kernels import routes, table
from pymc_exactbox.bounds.kernels.layout import Packed
from pymc_exactbox.runtime.lanes import LANES
from pymc_exactbox.runtime.running import in_threads
from pymc_exactbox.runtime.threads import one_blas_thread


def evaluate_rows(
    packed: Packed, points: np.ndarray, left_out: np.ndarray, order: int
) -> np.ndarray:
    """A row of `kernels.table` for each point, without the rows that depend on its set `left_out`.

    Only order 0 can leave rows out. A point's row does not depend on the other points.
    """
    v, sets = np.ones((len(points), points.shape[1] + 1)), np.asarray(left_out, dtype=np.int64)
    with np.errstate(over="ignore"):
        v[:, :-1] = np.exp(np.ascontiguousarray(points, dtype=float))
    has_gaps = np.zeros(len(v), dtype=bool)
    if sets.any():
        has_gaps = ~np.asarray(packed.independent.all(axis=1))[sets]
    if len(v) and not has_gaps.any():
        return _in_chunks(packed, v, sets, order, False)
    results = np.empty((len(v), table.width(points.shape[1], order)))
    for gaps in (False, True):
        if (some := has_gaps == gaps).any():
            results[some] = _in_chunks(packed, v[some], sets[some], order, gaps)
    return results


def seconds_per_evaluation(packed: Packed, order: int = 1) -> float:
    """Roughly, on one core, and from the sizes alone."""
    return routes.seconds(packed, min(order, 1))


def points_at_once(packed: Packed) -> int:
    """A batch of this many points takes no longer than one point does."""
    return 1 if routes.is_dense(packed.regression) and packed.chain is None else LANES


def _in_chunks(
    packed: Packed, v: np.ndarray, left_out: np.ndarray, order: int, has_gaps: bool
) -> np.ndarray:
    def run(rows: slice) -> np.ndarray:
        kept = packed.independent[left_out[rows]] if has_gaps else None
        return routes.evaluate(packed, v[rows], left_out[rows], order, kept)

    unit = points_at_once(packed)
    if len(v) <= unit and unit > 1:
        return run(slice(None))
    work = int(1e9 * seconds_per_evaluation(packed, order))
    if unit > 1:
        return in_threads(run, len(v), work, unit)
    with one_blas_thread():
        # Longer slices than the kernels' share the cost of the allowances among several points.
        return in_threads(run, len(v), work // 4, compiles=False)
