"""Sums and products on stretches of flat arrays."""

import numpy as np
from numba import uintp

from pymc_exactbox.runtime.jit import inner


@inner
def dot(left: np.ndarray, i: int, right: np.ndarray, j: int, length: int) -> float:
    """``left[i : i + length] @ right[j : j + length]``"""
    # Unsigned indices spare numba its test for negative ones; four sums keep the pipeline full.
    s0 = s1 = s2 = s3 = 0.0
    whole = length - length % 4
    for step in range(0, whole, 4):
        s0 += left[uintp(i + step)] * right[uintp(j + step)]
        s1 += left[uintp(i + step + 1)] * right[uintp(j + step + 1)]
        s2 += left[uintp(i + step + 2)] * right[uintp(j + step + 2)]
        s3 += left[uintp(i + step + 3)] * right[uintp(j + step + 3)]
    for step in range(whole, length):
        s0 += left[uintp(i + step)] * right[uintp(j + step)]
    return (s0 + s1) + (s2 + s3)


@inner
def subtract(values: np.ndarray, source: int, target: int, length: int, factor: float) -> None:
    """``values[target : target + length] -= factor * values[source : source + length]``"""
    for i in range(length):
        values[uintp(target + i)] -= factor * values[uintp(source + i)]


@inner
def compensated_add(total: float, lost: float, term: float) -> tuple[float, float]:
    """One step of Kahan's sum, whose error does not grow with the number of terms."""
    term -= lost
    return total + term, ((total + term) - total) - term
