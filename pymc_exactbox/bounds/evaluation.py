"""G, Q and their moments at a batch of points."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.layout import FIRST, OFFSET, START, STOP, Packed
from pymc_exactbox.bounds.kernels.points import fill_table
from pymc_exactbox.runtime.running import compile_once, in_threads


def evaluate_rows(
    packed: Packed, points: np.ndarray, left_out: np.ndarray, order: int
) -> np.ndarray:
    """A row of `kernels.table` for each point, without the rows that depend on its set `left_out`.

    Only order 0 can leave rows out.
    """

    def run(rows: slice) -> np.ndarray:
        some = np.array(points[rows], dtype=float, order="C")
        results = np.empty((len(some), table.width(points.shape[1], order)))
        compile_once(fill_table)(packed, some, np.array(left_out[rows], dtype=np.int64), results)
        return results

    return in_threads(run, len(points), multiplications(packed))


def multiplications(packed: Packed) -> int:
    """Roughly how many one evaluation takes."""
    columns = packed.columns
    ends = columns[:, OFFSET] + columns[:, STOP] - columns[:, START]
    overlaps = int((ends - columns[columns[:, FIRST], OFFSET]).sum())
    return 400 + 40 * len(packed.counts) + 200 * len(columns) + 4 * overlaps
