"""A matrix product that keeps every digit of what is left after cancellation."""

import numpy as np

from pymc_exactbox.runtime.jit import inner, kernel
from pymc_exactbox.runtime.running import compile_once

# The product costs far more for each multiplication than BLAS would.
MOST_COLUMNS, _MOST_WORK, _MOST_ENTRIES = 500, 4e9, 1e8


def is_affordable(rows: int, columns: int) -> bool:
    """Whether to multiply a matrix of this shape by a square one."""
    is_small = rows * columns <= _MOST_ENTRIES and rows * columns**2 <= _MOST_WORK
    return columns <= MOST_COLUMNS and is_small


def accurate_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ right``, as if computed in twice the precision and then rounded."""
    product = np.zeros((len(left), right.shape[1]))
    arrays = (np.array(x, dtype=float, order="C") for x in (left, right))
    compile_once(_accumulate)(*arrays, product, np.zeros(right.shape[1]))
    return product


@inner
def _halves(x: float) -> tuple[float, float]:
    """Veltkamp's split, into two numbers whose products are exact."""
    big = 134217729.0 * x
    high = big - (big - x)
    return high, x - high


@kernel
def _accumulate(left: np.ndarray, right: np.ndarray, sums: np.ndarray, lost: np.ndarray) -> None:
    """The dot product of Ogita, Rump and Oishi (2005), which adds up each step's exact error."""
    for i in range(len(left)):
        for k in range(len(right)):
            a = left[i, k]
            a_high, a_low = _halves(a)
            for j in range(len(lost) if a != 0.0 else 0):
                b_high, b_low = _halves(right[k, j])
                term, before = a * right[k, j], sums[i, j]
                error = (a_high * b_high - term) + a_high * b_low + a_low * b_high + a_low * b_low
                after = sums[i, j] = before + term
                added = after - before
                lost[j] += error + ((before - (after - added)) + (term - added))
        for j in range(len(lost)):
            sums[i, j] += lost[j]
            lost[j] = 0.0
