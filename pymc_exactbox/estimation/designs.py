"""Affine functions of the effects at a batch of hyperparameter points, and their cross products.

`coefficients` always has a row for each point, of the slots that the model needs. `effects` has
one too, in the pattern's order, with the number one at its end.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_exactbox.estimation import kernels
from pymc_exactbox.estimation.pattern import PrecisionPattern
from pymc_exactbox.recognition.latent.values import Affine

# How many multiplications BLAS does in the time of one in a sparse loop.
_BLAS_GAIN = 25


def touched_by(form: Affine, size: int) -> sparse.csr_array:
    """Which columns each row has."""
    entries = form.matrix.tocoo()
    layout = np.ones(entries.nnz), (entries.row, form.columns[entries.col])
    return sparse.csr_array(layout, shape=(form.matrix.shape[0], size))


def links_of(left: Affine, right: Affine, size: int) -> sparse.csr_array:
    """Which columns meet in a row."""
    first = touched_by(left, size)
    second = first if right is left else touched_by(right, size)
    found = sparse.csr_array(_cross(first, second, None))
    return found + found.T


def _cross(
    left: sparse.csr_array, right: sparse.csr_array, weights: np.ndarray | None
) -> sparse.coo_array:
    weighted = right if weights is None else sparse.diags_array(weights) @ right
    n_pairs = np.diff(left.indptr).astype(float) @ np.diff(right.indptr)
    if _BLAS_GAIN * n_pairs > float(left.shape[0]) * left.shape[1] * right.shape[1]:
        return sparse.coo_array(left.toarray().T @ weighted.toarray())
    return sparse.coo_array(left.T @ weighted)


class BatchedDesign:
    def __init__(self, form: Affine, slots: np.ndarray, rank: np.ndarray) -> None:
        self.matrix, self._size = form.matrix, len(rank)
        self.slots = np.searchsorted(slots, form.slots)
        self.ranks = rank[form.columns]
        self.used, self._column_of_atom = np.unique(self.ranks, return_inverse=True)

    @cached_property
    def _operators(self) -> tuple[sparse.csr_array | np.ndarray, ...]:
        rows, atoms = self.matrix.shape
        if 8 * self.matrix.nnz > rows * atoms:
            dense = self.matrix.toarray()
            return dense, dense.T
        return self.matrix, self.matrix.T

    @cached_property
    def _gather(self) -> sparse.csr_array:
        entries = np.ones(len(self.ranks)), (self.ranks, np.arange(len(self.ranks)))
        return sparse.csr_array(entries, shape=(self._size, len(self.ranks)))

    def scales(self, coefficients: np.ndarray) -> np.ndarray:
        """What `times` and `transposed_times` need of the coefficients."""
        return self.dense(coefficients) if self.is_dense else coefficients[:, self.slots]

    @cached_property
    def is_dense(self) -> bool:
        """As for the factor of a covariance, where each entry has a coefficient of its own."""
        return len(self.ranks) > max(
            0.3 * self.matrix.shape[0] * len(self.used), 8 * len(self.used)
        )

    def times(self, scales: np.ndarray, effects: np.ndarray) -> np.ndarray:
        if self.is_dense:
            return (scales @ effects[:, self.used, None])[:, :, 0]
        return (self._operators[0] @ (scales * effects[:, self.ranks]).T).T

    def transposed_times(self, scales: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if self.is_dense:
            out = np.zeros((len(rows), self._size))
            out[:, self.used] = (np.ascontiguousarray(rows)[:, None, :] @ scales)[:, 0]
            return out
        return np.ascontiguousarray((self._gather @ (self._operators[1] @ rows.T * scales.T)).T)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, ...]:
        entries = self.matrix.tocoo()
        cells = entries.row.astype(np.int64) * len(self.used) + self._column_of_atom[entries.col]
        indices = _unsigned(cells, self.slots[entries.col], np.zeros(entries.nnz))
        return *indices, entries.data

    def dense(self, coefficients: np.ndarray) -> np.ndarray:
        """For each point, a matrix over the columns in `used`."""
        out = np.zeros((len(coefficients), self.matrix.shape[0], len(self.used)))
        kernels.add_pairs(*self._cells, coefficients, out.reshape(len(out), -1))
        return out


def _unsigned(*arrays: np.ndarray) -> list[np.ndarray]:
    """Numba need not check these for negative indices."""
    return [x.astype(np.uint32) for x in arrays]


class CrossProduct:
    """Adds the symmetric matrix of ``-2 weights @ (left * right)`` to each row of a batch."""

    def __init__(
        self,
        left: BatchedDesign,
        right: BatchedDesign,
        weights: np.ndarray,
        pattern: PrecisionPattern,
    ) -> None:
        self.left, self.right, self.weights = left, right, weights
        n_rows = len(weights)
        n_pairs = np.diff(left.matrix.indptr).astype(float) @ np.diff(right.matrix.indptr)
        n_pairs = min(n_pairs, float(len(left.ranks)) * len(right.ranks)) / (1 + (left is right))
        n_cells = len(left.used) * len(right.used)
        dense_cost = 4 * n_rows * (len(left.used) + len(right.used)) + n_cells * (
            4 + n_rows / _BLAS_GAIN
        )
        self.is_dense = dense_cost < n_pairs and left.is_dense | right.is_dense
        self.nanoseconds = dense_cost if self.is_dense else 1.5 * n_pairs
        self.entries = n_rows * (len(left.used) + len(right.used)) if self.is_dense else 0
        if self.is_dense:
            met = _cross(_occupied(left), _occupied(right), None)
            i, j = met.row.astype(np.int64), met.col.astype(np.int64)
            first, second = left.used[i], right.used[j]
            indices, sizes = [i * len(right.used) + j, np.zeros(len(i))], np.ones(len(i))
        else:
            met = _cross(left.matrix, right.matrix, weights)
            i, j, sizes = met.row, met.col, met.data
            first, second = left.ranks[i], right.ranks[j]
            indices = [left.slots[i], right.slots[j]]
        sizes = np.where(first == second, -2.0, -1.0) * sizes
        kept = i <= j if left is right else np.ones(len(i), bool)
        sizes = np.where(i < j, 2 * sizes, sizes) if left is right else sizes
        places = pattern.places(first[kept], second[kept])
        self._pairs = *_unsigned(places, *(x[kept] for x in indices)), sizes[kept]

    def add_to(self, values: np.ndarray, coefficients: np.ndarray) -> None:
        if not self.is_dense:
            kernels.add_pairs(*self._pairs, coefficients, values)
            return
        left = self.left.dense(coefficients)
        right = left if self.right is self.left else self.right.dense(coefficients)
        products = (left.swapaxes(1, 2) @ (self.weights[:, None] * right)).reshape(len(left), -1)
        places, cells, zeros, sizes = self._pairs
        padded = np.concatenate([np.ones((len(left), 1)), products], axis=1)
        kernels.add_pairs(places, cells + np.uint32(1), zeros, sizes, padded, values)

    def at(self, coefficients: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and gradient, from the rows themselves, which lose little to cancellation."""
        scales = self.left.scales(coefficients)
        left = self.left.times(scales, effects)
        if self.right is self.left:
            slope = self.left.transposed_times(scales, 2 * self.weights * left)
            return left**2 @ self.weights, slope
        others = self.right.scales(coefficients)
        right = self.right.times(others, effects)
        slope = self.left.transposed_times(scales, self.weights * right)
        slope += self.right.transposed_times(others, self.weights * left)
        return (left * right) @ self.weights, slope


def _occupied(design: BatchedDesign) -> sparse.csr_array:
    entries = design.matrix.tocoo()
    columns = np.searchsorted(design.used, design.ranks)[entries.col]
    shape = design.matrix.shape[0], len(design.used)
    return sparse.csr_array((np.ones(entries.nnz), (entries.row, columns)), shape=shape)
