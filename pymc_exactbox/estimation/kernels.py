"""Loops over a batch of matrices in the layout of `_elimination`, a row for each."""

import numpy as np

from pymc_exactbox._elimination import eliminate
from pymc_exactbox.runtime.jit import kernel


@kernel
def add_pairs(
    places: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    sizes: np.ndarray,
    coefficients: np.ndarray,
    out: np.ndarray,
) -> None:
    for point in range(len(out)):
        row, known = out[point], coefficients[point]
        for k in range(len(places)):
            row[places[k]] += sizes[k] * known[first[k]] * known[second[k]]


@kernel
def eliminate_each(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, count: int) -> None:
    """Where one fails, its first pivot becomes NaN."""
    for point in range(len(values)):
        if not eliminate(starts, rows, values[point], count):
            values[point, 0] = np.nan


@kernel
def back_substitute(
    starts: np.ndarray, rows: np.ndarray, head: int, factors: np.ndarray, vectors: np.ndarray
) -> None:
    """Solve with L' in place. The columns from `head` on are full."""
    size = vectors.shape[1]
    for point in range(len(vectors)):
        factor, vector = factors[point], vectors[point]
        for j in range(size - 2, head - 1, -1):
            vector[j] -= _dot(factor[starts[j] + 1 : starts[j + 1]], vector[j + 1 :])
        for j in range(min(head, size) - 1, -1, -1):
            total = 0.0
            for a in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
                total += factor[a] * vector[np.uint64(rows[a])]
            vector[j] -= total


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """In four running sums, which the processor overlaps."""
    s0 = s1 = s2 = s3 = 0.0
    whole = len(a) // 4
    for k in range(whole):
        s0 += a[4 * k] * b[4 * k]
        s1 += a[4 * k + 1] * b[4 * k + 1]
        s2 += a[4 * k + 2] * b[4 * k + 2]
        s3 += a[4 * k + 3] * b[4 * k + 3]
    for k in range(4 * whole, len(a)):
        s0 += a[k] * b[k]
    return s0 + s1 + s2 + s3


@kernel
def forward_substitute(
    starts: np.ndarray, rows: np.ndarray, head: int, factors: np.ndarray, vectors: np.ndarray
) -> None:
    """Solve with L in place."""
    size = vectors.shape[1]
    for point in range(len(vectors)):
        factor, vector = factors[point], vectors[point]
        for j in range(min(head, size)):
            value = vector[j]
            for a in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
                vector[np.uint64(rows[a])] -= factor[a] * value
        for j in range(head, size - 1):
            value, column, below = vector[j], factor[starts[j] + 1 : starts[j + 1]], vector[j + 1 :]
            for k in range(len(column)):
                below[k] -= column[k] * value
