"""The penalised least squares system that every kind of fit solves.

With a design ``W = [Z, dense]`` and ``T = diag(Lambda, I)``, the system's matrix is
``T' W'W T + diag(penalty, 0)`` (Bates, Maechler, Bolker and Walker 2015). Every deviance here
depends on it only through the logarithms of its pivots, so one backward sweep over the factor
gives the gradient with respect to Lambda and to W.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_exactbox._elimination import (
    LAPACK_SIZE,
    eliminate,
    eliminate_densely,
    lay_out,
    substitute,
    trace_fill,
)
from pymc_exactbox.likelihood.core import kernels
from pymc_exactbox.likelihood.core.effects import RandomEffects
from pymc_exactbox.runtime.limits import require_memory


class PenalisedSystem:
    """The sparsity pattern of the factor, found once and reused at every evaluation.

    `design` gives the pattern of Z. Columns are eliminated in their given order until what
    remains is mostly filled in; that tail is factorised as a dense matrix.
    """

    def __init__(self, effects: RandomEffects, design: sparse.csr_array, n_dense: int) -> None:
        n_rows, self.n_effects = design.shape
        self.n_dense = n_dense
        self.size = self.n_effects + n_dense
        self.indptr = design.indptr.astype(np.int64)
        self.indices = design.indices.astype(np.int64)
        self.penalty = effects.penalty
        self.widths = np.concatenate([effects.widths, np.ones(n_dense, np.int64)])
        self.offsets = np.concatenate([effects.offsets, np.full(n_dense, effects.n_factor_entries)])
        self.widest = int(self.widths.max(initial=1))
        self.transposition = np.append(effects.transposition, effects.n_factor_entries)

        per_row = np.diff(self.indptr)
        self.is_dense = self.n_effects > LAPACK_SIZE and 3 * design.nnz > n_rows * self.n_effects
        self._find_pattern(per_row)
        if not self.is_dense:
            n_pairs = int(per_row @ (per_row - 1)) // 2
            require_memory(n_rows, n_pairs // n_rows, "The cross product of the random effects")
            self.pairs = np.empty(n_pairs, np.int64)
            kernels.locate_pairs(self.starts, self.rows, self.indptr, self.indices, self.pairs)
        self.corner = self.starts[self.n_effects]
        self.corner_triangle = np.tri(n_dense, dtype=bool).T

    def _find_pattern(self, per_row: np.ndarray) -> None:
        q, size = self.n_effects, self.size
        leading = self.indices[np.repeat(self.indptr[:-1], per_row)]
        by_column = self.as_sparse(leading).tocsc()
        column_starts, leading = by_column.indptr.astype(np.int64), by_column.data
        fill = np.zeros(q, np.int64)
        trace_fill(column_starts, leading, fill, fill, 0)

        full = size - np.arange(size)
        counts = np.concatenate([fill + 1 + self.n_dense, full[q:]])
        opens_block = np.concatenate([self._opens_block(), np.ones(self.n_dense, bool)])
        is_filled = opens_block & (2 * counts >= full)
        head = 0 if self.is_dense else int(np.argmax(np.append(is_filled, True)))
        require_memory(size - head, size - head, "Fitting these crossed random effects")
        self.starts, self.rows = lay_out(column_starts, leading, counts, head)
        self.diagonal = self.starts[:-1]
        self.n_looped = head if size - head > LAPACK_SIZE else size

    def _opens_block(self) -> np.ndarray:
        offsets = self.offsets[: self.n_effects]
        position = np.arange(self.n_effects) - np.searchsorted(offsets, offsets)
        return position % self.widths[: self.n_effects] == 0

    def as_sparse(self, values: np.ndarray) -> sparse.csr_array:
        shape = (len(self.indptr) - 1, self.n_effects)
        return sparse.csr_array((values, self.indices, self.indptr), shape=shape)

    def cross_product(
        self, values: np.ndarray, dense: np.ndarray, left: np.ndarray | None = None
    ) -> np.ndarray:
        """``W'W`` for these entries of Z. `left` replaces them in the first of the two factors."""
        left = values if left is None else left
        if self.is_dense:
            first, second = (
                np.hstack([self.as_sparse(v).toarray(), dense]) for v in (left, values)
            )
            return lapack.dtrttp(second.T @ first, uplo="L")[0]
        out = np.zeros(self.starts[-1])
        kernels.add_products(
            self.starts, self.pairs, self.indptr, self.indices, left, values, dense, out
        )
        if self.n_dense:
            out[self.corner :] = (dense.T @ dense)[self.corner_triangle]
        return out

    def transform(self, matrix: np.ndarray, factors: np.ndarray) -> np.ndarray:
        out = np.empty_like(matrix)
        kernels.transform_blocks(
            self.starts, self.rows, self.widths, self.offsets, factors, matrix, out, self.widest
        )
        return out

    def factorise(self, cross_product: np.ndarray, factors: np.ndarray) -> Factorisation:
        """Raises `LinAlgError` if the matrix is not positive definite in floating point."""
        factors = np.concatenate([factors, [1.0]])
        values = self.transform(cross_product, factors)
        values[self.diagonal[: self.n_effects]] += self.penalty
        failed = not eliminate(self.starts, self.rows, values, self.n_looped)
        if not failed and self.n_looped < self.size:
            tail = values[self.starts[self.n_looped] :]
            failed = not eliminate_densely(tail, self.size - self.n_looped)
        if failed:
            raise np.linalg.LinAlgError("the penalised system is not positive definite")
        return Factorisation(self, cross_product, factors, values)

    def factorise_columns(
        self, cross_product: np.ndarray, factors: np.ndarray, columns: np.ndarray
    ) -> Factorisation:
        """The same by a QR factorisation of W itself, for terms of width one.

        It is slower, but loses half as many digits to columns that nearly cancel.
        """
        factors = np.concatenate([factors, [1.0]])
        priors = np.eye(self.size) * np.sqrt(np.append(self.penalty, np.zeros(self.n_dense)))
        triangle = np.asarray(
            np.linalg.qr(np.vstack([columns * factors[self.offsets], priors]), "r")
        )
        roots, column = triangle.diagonal(), np.repeat(np.arange(self.size), np.diff(self.starts))
        if not roots.all():
            raise np.linalg.LinAlgError("the penalised system is singular")
        values = triangle[column, self.rows] / roots[column]
        values[self.diagonal] = roots**2
        return Factorisation(self, cross_product, factors, values, is_stiff=True)

    def unpack(self, values: np.ndarray, first: int) -> np.ndarray:
        """The lower triangle from column `first` on, where the pattern is full."""
        if first == self.size:
            return np.zeros((0, 0))
        return lapack.dtpttr(self.size - first, values[self.starts[first] :], uplo="L")[0]


@dataclass(eq=False)
class Factorisation:
    """The system's L D L' at one value of Lambda."""

    system: PenalisedSystem
    cross_product: np.ndarray
    factors: np.ndarray
    values: np.ndarray
    is_stiff: bool = False

    @cached_property
    def pivots(self) -> np.ndarray:
        return self.values[self.system.diagonal]

    def cancellation(self) -> float:
        """The most by which a pivot, the response's aside, is below its diagonal entry."""
        s = self.system
        diagonal = self.cross_product[s.diagonal] * self.factors[s.offsets] ** 2
        return float(np.max(diagonal[:-1] / self.pivots[:-1], initial=1.0))

    def effect_log_determinants(self) -> np.ndarray:
        """Each effect's share of the deviance's log determinant."""
        penalty = self.system.penalty
        return penalty * np.log(self.pivots[: len(penalty)] / penalty)

    def dense_corner(self) -> np.ndarray:
        """The unit lower triangle of L among the dense columns."""
        corner = self.system.unpack(self.values, self.system.n_effects)
        np.fill_diagonal(corner, 1.0)
        return corner

    def solve(self, vector: np.ndarray) -> np.ndarray:
        vector = vector.copy()
        substitute(self.system.starts, self.system.rows, self.values, vector, True)
        return vector

    def regress_last_column(self) -> np.ndarray:
        """The penalised least squares coefficients of the last column on all the others."""
        vector = np.zeros(self.system.size)
        vector[-1] = -1.0
        substitute(self.system.starts, self.system.rows, self.values, vector, False)
        return vector[:-1]

    def adjoint(self, seeds: np.ndarray) -> np.ndarray:
        """The gradient of ``seeds @ log(pivots)`` with respect to the system's matrix."""
        system, first = self.system, self.system.n_looped
        out = np.zeros(len(self.values))
        if first < system.size:
            inverse = lapack.dtrtri(system.unpack(self.values, first), lower=1, unitdiag=1)[0]
            np.fill_diagonal(inverse, 1.0)
            inverse *= np.sqrt(seeds[first:] / self.pivots[first:])[:, None]
            product = lapack.dlauum(inverse, lower=1, overwrite_c=1)[0]
            out[system.starts[first] :] = lapack.dtrttp(product, uplo="L")[0]
        kernels.select_inverse(system.starts, system.rows, self.values, seeds, out, first)
        return out

    def factor_gradient(self, adjoint: np.ndarray, seeds: np.ndarray | None = None) -> np.ndarray:
        """Carry an adjoint back to the entries of Lambda. A stiff system needs its `seeds`."""
        s = self.system
        if self.is_stiff and seeds is not None and self.factors.all():
            # The adjoint times the matrix has the seeds on its diagonal, so W'W is not needed.
            q = s.n_effects
            shares = seeds[:q] - s.penalty * adjoint[s.diagonal[:q]]
            return 2.0 * np.bincount(s.offsets[:q], shares) / self.factors[:-1]
        out = np.zeros(len(self.factors))
        layout = s.starts, s.rows, s.widths, s.offsets
        kernels.add_factor_gradient(
            *layout, self.factors, self.cross_product, adjoint, out, s.widest
        )
        return 2.0 * out[:-1]

    def design_gradient(
        self, adjoint: np.ndarray, values: np.ndarray, dense: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Carry an adjoint back to the entries of Z and to the dense columns."""
        s = self.system
        matrix = 2.0 * s.transform(adjoint, self.factors[s.transposition])
        lower = s.unpack(matrix, 0 if s.is_dense else s.n_effects)
        symmetric = lower + lower.T
        np.fill_diagonal(symmetric, lower.diagonal())
        if s.is_dense:
            product = np.hstack([s.as_sparse(values).toarray(), dense]) @ symmetric
            rows = np.repeat(np.arange(len(dense)), np.diff(s.indptr))
            return product[rows, s.indices], product[:, s.n_effects :]
        out, out_dense = np.zeros(len(values)), dense @ symmetric
        kernels.multiply_rows(
            s.starts, s.pairs, s.indptr, s.indices, values, dense, matrix, out, out_dense
        )
        return out, out_dense

    def effect_variances(self) -> np.ndarray:
        """Variances of the effects given the data and the coefficients, for a unit residual."""
        s = self.system
        inverse = self.adjoint(np.concatenate([s.penalty, np.zeros(s.n_dense)]))
        return s.transform(inverse, self.factors[s.transposition])[s.diagonal[: s.n_effects]]

    def combination_variances(self, columns: slice, weights: np.ndarray) -> np.ndarray:
        """The same for each row of ``weights @ effects[columns]``, in a term of width one."""
        s = self.system
        # An infinite pivot pins a coefficient at zero, which leaves the effects' own block.
        pinned = replace(self, values=self.values.copy())
        pinned.values[s.diagonal[s.n_effects :]] = np.inf
        vectors = np.zeros((len(weights), s.size))
        vectors[:, columns] = weights * self.factors[s.offsets[columns]]
        return np.array([vector @ pinned.solve(vector) for vector in vectors])
