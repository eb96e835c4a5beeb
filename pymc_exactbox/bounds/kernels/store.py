"""The evaluations made so far. A rule that needs another one asks for it here, and waits."""

from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.boxes import DELTA, A, Anchor, Axes, B
from pymc_exactbox.runtime.jit import inner, sqrt

# In place of a set of variances to leave out: none, and give the moments too.
WITH_MOMENTS = -1
WAITING = -1
# The entries of `Store.counts`: the keys in use, those that are evaluated, and lookups that failed.
USED, READY, MISSES = range(3)


class Store(NamedTuple):
    """A hash table from a point, followed by a set to leave out, to a row of `kernels.table`."""

    keys: np.ndarray
    rows: np.ndarray
    first: np.ndarray  # for each hash, 1 + its first key, or 0
    following: np.ndarray  # for each key, 1 + the next with that hash, or 0
    counts: np.ndarray


@inner
def find(store: Store, x: np.ndarray, left_out: int) -> int:
    """The row for this point, or WAITING after noting the request if there is room."""
    keys, counts, d = store.keys, store.counts, len(x)
    mixed = 0.37 * left_out
    for k in range(d):
        mixed = 3.14159 * mixed + x[k]
    slot = int(abs(mixed) * 7654321.0 % len(store.first))
    row = store.first[slot] - 1
    while row >= 0:
        is_equal = keys[row, d] == left_out
        for k in range(d):
            is_equal &= keys[row, k] == x[k]
        if is_equal and row < counts[READY]:
            return row
        if is_equal:
            break
        row = store.following[row] - 1
    if row < 0 and counts[USED] < len(keys):
        row = counts[USED]
        for k in range(d):
            keys[row, k] = x[k]
        keys[row, d], store.following[row] = left_out, store.first[slot]
        store.first[slot] = counts[USED] = row + 1
    counts[MISSES] += 1
    return WAITING


@inner
def load(axes: Axes, store: Store, row: int, anchor: Anchor) -> None:
    """Choose the pi, and form X, Y and W. See "Moments about a typical share" in docs/proofs.md."""
    if anchor.row[0] == row:
        return
    anchor.row[0], values, d = row, store.rows[row], len(anchor.c)
    g, q, T, R, S = table.offsets(d)
    for i in range(table.MOMENTS):
        anchor.totals[i] = values[i]
    for k in range(d):
        anchor.c[k], anchor.g[k], anchor.q[k] = store.keys[row, k], values[g + k], values[q + k]
        own_T, own_R = values[T + k * d + k], values[R + k * d + k]
        anchor.p[k] = min(1.0, sqrt(max(own_T, 0.0) + values[table.TRACE_ERROR]))
        anchor.pi[A, k] = _share(anchor.g[k], axes.n[k])
        anchor.pi[B, k] = _share(own_R, anchor.q[k] + values[table.Q_ERROR])
        anchor.pi[DELTA, k] = 0.0
    for j in range(d):
        for k in range(d):
            anchor.X[j, k], anchor.Y[j, k] = values[T + j * d + k], values[R + j * d + k]
            for m in range(d):
                anchor.W[j, k, m] = values[S + (j * d + k) * d + m]
        pi = anchor.pi[B, j]
        for k in range(d):
            anchor.W[j, j, k] -= pi * anchor.Y[j, k]
            anchor.W[j, k, j] -= pi * anchor.Y[j, k]
        anchor.W[j, j, j] += pi * pi * anchor.q[j]
        anchor.Y[j, j] -= pi * anchor.q[j]
        anchor.X[j, j] += anchor.pi[A, j] * (anchor.pi[A, j] * axes.n[j] - 2.0 * anchor.g[j])


@inner
def _share(part: float, whole: float) -> float:
    return min(part / whole, 1.0) if part > 0.0 and whole > 0.0 else 0.0
