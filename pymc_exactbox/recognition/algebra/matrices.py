"""Matrix arithmetic that keeps indexed effects sparse, and small or full matrices dense."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pymc_exactbox.model import Matrix
from pymc_exactbox.runtime.arrays import SMALL_ENTRIES
from pymc_exactbox.runtime.limits import require_memory

_FULL_SHARE = 0.25
_PURPOSE = "Reading the model"
# What rounding may leave of terms that cancel, relative to the sum of their sizes.
_RESIDUE = 1e-13


def dense(matrix: Any) -> np.ndarray:
    if not sparse.issparse(matrix):
        return matrix
    require_memory(matrix.shape[0], matrix.shape[1], _PURPOSE)
    return matrix.toarray()


def _suits_sparse(matrix: Matrix) -> bool:
    """Whether a matrix is mostly zeros, or has no more entries than an indicator matrix."""
    rows, columns = matrix.shape
    count = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    return count < _FULL_SHARE * rows * columns or (columns > 1 and count <= rows)


def tidy(matrix: Matrix) -> Matrix:
    """The natural storage for a matrix, with no explicit zeros."""
    if sparse.issparse(matrix) and not np.all(matrix.data):
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()
    return sparse.csr_array(matrix) if _suits_sparse(matrix) else dense(matrix)


def _for_result(matrix: Matrix, entries: int) -> Matrix:
    """The storage from which to compute a result with this many entries."""
    if matrix.shape[1] == 1:
        return dense(matrix)
    if entries > SMALL_ENTRIES:
        return sparse.csr_array(matrix) if _suits_sparse(matrix) else dense(matrix)
    return matrix


def weighted_rows(weights: np.ndarray, columns: np.ndarray, width: int) -> Matrix:
    """The matrix whose row i holds ``weights[i]`` in the distinct ``columns[i]``."""
    rows, each = columns.shape
    if rows * width <= SMALL_ENTRIES:
        matrix = np.zeros((rows, width))
        matrix[np.arange(rows)[:, None], columns] = weights
        return matrix
    starts = np.arange(rows + 1) * each
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(rows, width))


def identity(size: int) -> Matrix:
    return weighted_rows(np.ones((size, 1)), np.arange(size)[:, None], size)


def gather(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """The given rows, where -1 stands for a row of zeros."""
    matrix = _for_result(matrix, len(rows) * matrix.shape[1])
    absent = rows < 0
    if not isinstance(matrix, np.ndarray):
        matrix = matrix.tocsr()
        lengths = np.diff(matrix.indptr)
        if (lengths == 1).all() and not absent.any():
            # Indexed effects. SciPy's general route is several times slower.
            require_memory(len(rows), 2, _PURPOSE)
            starts = np.arange(len(rows) + 1, dtype=sparse.get_index_dtype(maxval=len(rows)))
            entries = (matrix.data.take(rows), matrix.indices.take(rows), starts)
            return sparse.csr_array(entries, shape=(len(rows), matrix.shape[1]))
        require_memory(lengths[rows[~absent]].sum(), 2, _PURPOSE)
        if absent.any():
            matrix = sparse.vstack([matrix, sparse.csr_array((1, matrix.shape[1]))], format="csr")
        return matrix[rows]
    require_memory(len(rows), matrix.shape[1], _PURPOSE)
    result = matrix.take(rows, axis=0)
    result[absent] = 0.0
    return result


def scale_rows(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """Multiply by a column of factors, or by a single one."""
    if factors.size == 1:
        return matrix if factors.item() == 1 else matrix * factors.item()
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    entries = matrix.data * np.repeat(factors.ravel(), np.diff(matrix.indptr))
    return sparse.csr_array((entries, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)


def product(left: Any, right: Any) -> Matrix:
    rows, columns = left.shape[0], right.shape[1]
    if sparse.issparse(left) and not _suits_sparse(left):
        left = dense(left)
    if sparse.issparse(left) or right.shape[0] * columns > SMALL_ENTRIES:
        right = _for_result(right, rows * columns)
    if sparse.issparse(left) and sparse.issparse(right):
        entries = np.diff(right.indptr)[left.indices].sum()
        require_memory(min(entries, rows * columns), 2, _PURPOSE)
    else:
        require_memory(rows, columns, _PURPOSE)
    return left @ right


def design_sum(first: Matrix, second: Matrix) -> Matrix:
    """A sum in which a column that cancels is exactly zero."""
    return _without_residue(first + second, abs(first) + abs(second))


def design_product(left: Matrix, design: Matrix) -> Matrix:
    """A product in which a column that cancels is exactly zero."""
    result = product(left, design)
    if np.max((design != 0).sum(axis=0), initial=0) < 2:
        return result
    return _without_residue(result, product(abs(left), abs(design)))


def _without_residue(design: Any, sizes: Matrix) -> Matrix:
    """A vague prior would blow a column of rounding errors up into an effect that fits the data."""
    kept = np.ravel((abs(design) > _RESIDUE * sizes).sum(axis=0)) > 0
    if kept.all():
        return design
    return sparse.csr_array(design.multiply(kept)) if sparse.issparse(design) else design * kept


def kron(left: Matrix, right: Matrix) -> Matrix:
    if left.shape == (1, 1):
        return scale_rows(right, dense(left))
    if right.shape == (1, 1):
        return scale_rows(left, dense(right))
    rows, columns = left.shape[0] * right.shape[0], left.shape[1] * right.shape[1]
    if rows * columns <= SMALL_ENTRIES:
        return (dense(left)[:, None, :, None] * dense(right)[:, None]).reshape(rows, columns)
    left, right = sparse.csr_array(left), sparse.csr_array(right)
    require_memory(left.nnz, 3 * right.nnz, _PURPOSE)
    return sparse.csr_array(sparse.kron(left, right, format="csr"))


def block_diagonal(blocks: np.ndarray, count: int) -> Matrix:
    """`count` blocks down the diagonal: the given ones, or copies of a single one."""
    if len(blocks) == 1:
        return kron(identity(count), blocks[0])
    _, rows, width = blocks.shape
    columns = np.arange(count * width).reshape(count, width).repeat(rows, axis=0)
    return weighted_rows(blocks.reshape(-1, width), columns, count * width)


def stack(*parts: Matrix) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    rows = sum(part.shape[0] for part in parts)
    if rows * parts[0].shape[1] <= SMALL_ENTRIES or not any(map(sparse.issparse, parts)):
        return np.vstack([dense(part) for part in parts])
    return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")


def is_finite(matrix: Matrix) -> bool:
    return bool(np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all())
