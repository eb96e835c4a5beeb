"""The factor L D L' of a sparse symmetric matrix, for fits and for estimates.

Both share one layout. Column j holds the lower triangle's entries ``starts[j]:starts[j + 1]``,
in the order of their `rows`, so the diagonal comes first. The factor keeps D on that diagonal.
"""

import numpy as np
from scipy.linalg import lapack

from pymc_exactbox.runtime.jit import kernel

# Below this size a call to LAPACK costs more than it saves.
LAPACK_SIZE = 48


def lay_out(
    column_starts: np.ndarray, leading: np.ndarray, counts: np.ndarray, head: int
) -> tuple[np.ndarray, np.ndarray]:
    """`starts` and `rows`, for columns of these `counts` that are full from `head` on.

    The first two arguments are those of `trace_fill`. Rows that they leave out are in every column.
    """
    size, n_traced = len(counts), len(column_starts) - 1
    counts = np.where(np.arange(size) < head, counts, size - np.arange(size))
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    rows = np.arange(starts[-1]) - np.repeat(starts[1:] - size, counts)
    rows[starts[:-1]] = np.arange(size)
    trace_fill(column_starts, leading, starts[:n_traced] + 1, rows, head)
    return starts, rows


def eliminate_densely(tail: np.ndarray, order: int) -> bool:
    """As `eliminate`, for the last `order` columns, which are full."""
    lower, failed = lapack.dpotrf(lapack.dtpttr(order, tail, uplo="L")[0], 1, 0, 1)
    tail[:] = lapack.dtrttp(lower, uplo="L")[0]
    _take_out_roots(tail, order)
    return not failed


@kernel
def _take_out_roots(tail: np.ndarray, order: int) -> None:
    start = 0
    for count in range(order, 0, -1):
        below = tail[start + 1 : start + count]
        below *= 1.0 / tail[start]
        tail[start] **= 2
        start += count


@kernel
def trace_fill(
    column_starts: np.ndarray, leading: np.ndarray, cursor: np.ndarray, rows: np.ndarray, head: int
) -> None:
    """Advance ``cursor[j]`` once per entry of the factor's column j, and record it if j < head.

    `leading` is, for each entry of the design by columns, the first column in its row. The
    rest of that row lies on the path from there up the elimination tree.
    """
    size = len(cursor)
    parent = np.empty(size, np.int64)
    seen = np.empty(size, np.int64)
    for i in range(size):
        parent[i] = -1
        seen[i] = i
        for entry in range(column_starts[i], column_starts[i + 1]):
            j = leading[entry]
            while seen[j] != i:
                seen[j] = i
                if parent[j] < 0:
                    parent[j] = i
                if j < head:
                    rows[cursor[j]] = i
                cursor[j] += 1
                j = parent[j]


@kernel
def eliminate(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, count: int) -> bool:
    """Factorise the first `count` columns in place. False if a pivot is not positive."""
    size = len(starts) - 1
    for j in range(count):
        pivot, stop = values[starts[j]], starts[j + 1]
        if not 0.0 < pivot < np.inf:
            return False
        for a in range(starts[j] + 1, stop):
            ratio, column = values[a] / pivot, rows[a]
            at = starts[column]
            if starts[column + 1] - at == size - column:
                for b in range(a, stop):
                    values[at + rows[b] - column] -= ratio * values[b]
            else:
                for b in range(a, stop):
                    while rows[at] != rows[b]:
                        at += 1
                    values[at] -= ratio * values[b]
            values[a] = ratio
    return True


@kernel
def substitute(
    starts: np.ndarray, rows: np.ndarray, factor: np.ndarray, vector: np.ndarray, forward: bool
) -> None:
    """Solve with L' in place, after solving with L and D if `forward`."""
    if forward:
        for j in range(len(vector)):
            for a in range(starts[j] + 1, starts[j + 1]):
                vector[rows[a]] -= factor[a] * vector[j]
            vector[j] /= factor[starts[j]]
    for j in range(len(vector) - 1, -1, -1):
        for a in range(starts[j] + 1, starts[j + 1]):
            vector[j] -= factor[a] * vector[rows[a]]
