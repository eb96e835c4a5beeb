"""Loops over a batch of points. Matrices are in the layout of `_elimination`, a row for each."""

import math

import numpy as np

from pymc_exactbox._elimination import eliminate
from pymc_exactbox.runtime.jit import inner, kernel
from pymc_exactbox.runtime.lanes import LANES, grid

_LOG_2 = math.log(2.0)
# Adding this leaves the nearest whole number in the last bits.
_ROUNDER = 1.5 * 2.0**52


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
def eliminate_together(
    starts: np.ndarray, rows: np.ndarray, values: np.ndarray, count: int, memory: np.ndarray
) -> None:
    """As `eliminate_each`, with a point in each lane. A failure is left to show in its pivot."""
    entry = grid(memory, 0, 0)
    for first in range(0, len(values), LANES):
        for k in range(len(memory)):
            for lane in range(LANES):
                memory[k, lane] = values[min(first + lane, len(values) - 1), k]
        for j in range(count):
            inverse, stop = 1.0 / entry[starts[j]], starts[j + 1]
            for a in range(starts[j] + 1, stop):
                ratio, at = entry[a] * inverse, starts[rows[a]]
                is_full = starts[rows[a] + 1] - at == len(starts) - 1 - rows[a]
                for b in range(a, stop):
                    if is_full:
                        at = starts[rows[a]] + rows[b] - rows[a]
                    else:
                        while rows[at] != rows[b]:
                            at += 1
                    entry[at] = entry[at] - ratio * entry[b]
                entry[a] = ratio
        for k in range(len(memory)):
            for lane in range(min(LANES, len(values) - first)):
                values[first + lane, k] = memory[k, lane]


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
def diagonal_squares(
    starts: np.ndarray,
    rows: np.ndarray,
    head: int,
    factors: np.ndarray,
    diagonals: np.ndarray,
    probe: np.ndarray,
) -> np.ndarray:
    """``diagonal @ x**2``, for the solution `x`, and for its change by `probe` standard units."""
    size = diagonals.shape[1]
    sums, mean, change = np.zeros((2, len(factors))), np.ones(size), np.zeros(size)
    for point in range(len(factors)):
        factor, diagonal = factors[point], diagonals[point]
        first, second = abs(diagonal[size - 1]), 0.0
        for j in range(size - 2, -1, -1):
            x, step = 0.0, probe[j] / np.sqrt(factor[starts[j]])
            if j >= head:
                column = factor[starts[j] + 1 : starts[j + 1]]
                x, step = -_dot(column, mean[j + 1 :]), step - _dot(column, change[j + 1 :])
            else:
                for a in range(np.uint64(starts[j] + 1), np.uint64(starts[j + 1])):
                    x -= factor[a] * mean[np.uint64(rows[a])]
                    step -= factor[a] * change[np.uint64(rows[a])]
            mean[j], change[j] = x, step
            first += abs(diagonal[j]) * x * x
            second += abs(diagonal[j]) * step * step
        sums[0, point], sums[1, point] = first, second
    return sums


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


@kernel
def canonical_remainder(
    eta: np.ndarray, is_logit: bool, linear: np.ndarray, weights: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """Sum ``linear * eta - weights * f(eta) + curvature * eta**2 / 2`` down each column.

    `f` is ``log(1 + exp(eta))`` or ``exp(eta)``. Each `eta` is replaced by the slope there.
    """
    totals, lesser = np.zeros(eta.shape[1]), np.empty(eta.shape[1])
    for i in range(len(eta)):
        row, tilt, weight, bend = eta[i], linear[i], weights[i], curvature[i]
        if is_logit:
            for k in range(len(row)):
                lesser[k] = _exp(-abs(row[k]))
            for k in range(len(row)):
                x, odds = row[k], lesser[k]
                f = max(x, 0.0) + _log1p(odds)
                totals[k] += (tilt + 0.5 * bend * x) * x - weight * f
                row[k] = tilt + bend * x - weight * (1.0 if x > 0 else odds) / (1.0 + odds)
        else:
            for k in range(len(row)):
                x = row[k]
                f = weight * _exp(x)
                totals[k] += (tilt + 0.5 * bend * x) * x - f
                row[k] = tilt + bend * x - f
    return totals


# The library's functions take one number at a time. These series let the loops above take four.
@inner
def _exp(x: float) -> float:
    x = min(max(x, -700.0), 700.0)
    rounded = np.float64(x * (1 / _LOG_2) + _ROUNDER)
    r = x - (rounded - _ROUNDER) * _LOG_2
    r2 = r * r
    low = (1 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    total = low + (r2 * r2) * (middle + (r2 * r2) * high)
    return total * np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)


@inner
def _log1p(x: float) -> float:
    """From 0 to 1, as twice an inverse hyperbolic tangent."""
    s = x / (2.0 + x)
    t = s * s
    t2 = t * t
    low = (2 + t * (2 / 3)) + t2 * (2 / 5 + t * (2 / 7))
    middle = (2 / 9 + t * (2 / 11)) + t2 * (2 / 13 + t * (2 / 15))
    high = (2 / 17 + t * (2 / 19)) + t2 * (2 / 21 + t * (2 / 23))
    return s * (low + (t2 * t2) * (middle + (t2 * t2) * high))
