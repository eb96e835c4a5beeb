"""Arrays of flint's balls."""

import numpy as np
from flint import arb, arb_mat

# Bits. The normal equations lose many where the variances are far apart.
PRECISIONS = (128, 512, 4096)

balls = np.frompyfunc(arb, 1, 1)


def to_matrix(array: np.ndarray) -> arb_mat:
    return arb_mat(*array.shape, array.ravel().tolist())


def to_array(matrix: arb_mat) -> np.ndarray:
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return to_array(to_matrix(left) * to_matrix(right))
