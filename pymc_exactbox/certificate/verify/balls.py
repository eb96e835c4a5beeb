"""Arrays of balls, and the precision at which they are made."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np
from flint import arb, arb_mat, ctx

# Bits. The normal equations lose many where the variances are far apart.
PRECISIONS = (128, 512, 4096)
# flint has one precision for the whole process.
_precision_lock = threading.RLock()

balls = np.frompyfunc(arb, 1, 1)


@contextlib.contextmanager
def precision(bits: int) -> Iterator[None]:
    """An attempt at this precision, which a matrix that it cannot invert ends."""
    with _precision_lock, contextlib.suppress(ZeroDivisionError):
        before = ctx.prec
        try:
            ctx.prec = bits
            yield
        finally:
            ctx.prec = before


def to_matrix(array: np.ndarray) -> arb_mat:
    return arb_mat(*array.shape, array.ravel().tolist())


def to_array(matrix: arb_mat) -> np.ndarray:
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return to_array(to_matrix(left) * to_matrix(right))
