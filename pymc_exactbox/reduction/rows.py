"""The reduced form of a model: a small regression whose row variances are linear in the scales."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pymc_exactbox.reduction.cells import places_within
from pymc_exactbox.reduction.chain import Chain
from pymc_exactbox.reduction.rounding import Rounding, rank_tolerance


@dataclass(frozen=True, eq=False)
class RowForm:
    """The likelihood of the variances v, with all coefficients and effects integrated out.

    Row i has variance ``t[i] = variance[i] @ (*v, 1)``. With W the design and T = diag(t),

        -2 log lik = count @ log(t) + logdet(W' T^-1 W) + min_b |T^-1/2 (response - W b)|^2
                     - 2 log_constant.

    W is ``[block_diag(*blocks), border]``, padded below with zeros. The rows that it reaches have
    count 1 and include one row for the prior of each column, except for the last `n_flat`
    columns. The rows below are the lines of Lavine, Bray and Hodges, with c = count and
    d = response^2. `rounding` bounds the difference from the model's own likelihood.

    With a `chain` there are no blocks or lines, and the rows before the priors are dependent: their
    part of T is the chain's covariance. Their `variance` is what is new in each of them.
    """

    variance: np.ndarray
    count: np.ndarray
    response: np.ndarray
    blocks: tuple[np.ndarray, ...]
    border: np.ndarray
    n_flat: int
    log_constant: float
    rounding: Rounding
    chain: Chain | None = None

    @property
    def n_scales(self) -> int:
        return self.variance.shape[1] - 1

    @property
    def n_coupled(self) -> int:
        """The number of rows that are not lines."""
        return len(self.border)

    @property
    def n_columns(self) -> int:
        return int(self.block_shapes[:, 1].sum()) + self.border.shape[1]

    @cached_property
    def block_shapes(self) -> np.ndarray:
        """A height and a width for each block."""
        return np.array([block.shape for block in self.blocks], dtype=np.int64).reshape(-1, 2)

    @cached_property
    def block_entries(self) -> np.ndarray:
        """Each block in turn, row by row."""
        return np.concatenate([[], *self.blocks], axis=None)

    def spans(self) -> Iterator[tuple[np.ndarray, slice, slice]]:
        """Each block, with its rows and columns in W."""
        row = column = 0
        for block in self.blocks:
            height, width = block.shape
            yield block, slice(row, row + height), slice(column, column + width)
            row, column = row + height, column + width

    def prior_rows(self) -> np.ndarray:
        """The prior row of each column that has one. They close each block, and the border."""
        stops = np.append(np.cumsum(self.block_shapes[:, 0]), self.n_coupled)
        widths = np.append(self.block_shapes[:, 1], self.border.shape[1] - self.n_flat)
        return np.arange(widths.sum()) + np.repeat(stops - np.cumsum(widths), widths)

    def block_design(self) -> sparse.csr_array:
        """The coupled rows of W without the border."""
        heights, widths = self.block_shapes.T
        lengths, firsts = np.repeat([widths, np.cumsum(widths) - widths], heights, axis=1)
        columns = np.repeat(firsts, lengths) + places_within(lengths)
        starts = np.cumsum(
            np.concatenate([[0], lengths, np.zeros(self.n_coupled - len(lengths), int)])
        )
        return sparse.csr_array(
            (self.block_entries, columns, starts), (self.n_coupled, widths.sum())
        )

    def design(self) -> np.ndarray:
        """The coupled rows of W, as one dense matrix."""
        dense = np.zeros((self.n_coupled, self.n_columns))
        if self.blocks:
            blocks = self.block_design()
            dense[:, : blocks.shape[1]] = blocks.toarray()
        dense[:, self.n_columns - self.border.shape[1] :] = self.border
        return dense

    def has_sound_chain(self) -> bool:
        """Whether the form is as the filter takes it to be, which checks no index."""
        assert self.chain is not None
        n, rounding = len(self.chain.loading), self.rounding
        return (
            self.chain.is_sound(self.variance[:n])
            and not self.blocks
            and len(self.border) == len(self.count)
            and np.array_equal(self.border[n:], np.eye(*self.border[n:].shape))
            and not self.response[n:].any()
            and not (rounding.relative or rounding.constant or len(rounding.columns))
        )

    def without(self, idle: np.ndarray, log_variances: np.ndarray) -> RowForm:
        """The form with the scales in the mask `idle`, which the likelihood ignores, taken out.

        A row that has no other variance is given that of `log_variances`.
        """

        def change(variance: np.ndarray) -> np.ndarray:
            kept = variance * np.append(~idle, True)
            bare = ~kept.any(axis=1)
            kept[bare, -1] = variance[bare, :-1] @ np.exp(log_variances)
            return kept

        return self._with_variances(change)

    def given(self, fixed: np.ndarray, log_variances: np.ndarray) -> RowForm:
        """The form in the remaining scales, with those in the mask `fixed` held at their values."""

        def change(variance: np.ndarray) -> np.ndarray:
            scaled = variance[:, :-1]
            known = variance[:, -1] + scaled[:, fixed] @ np.exp(log_variances[fixed])
            return np.column_stack([scaled[:, ~fixed], known])

        return self._with_variances(change)

    def _with_variances(self, change: Callable[[np.ndarray], np.ndarray]) -> RowForm:
        rounding = self.rounding.with_variances(change)
        chain = self.chain and self.chain._replace(
            variance=change(self.chain.variance), mismatch=change(self.chain.mismatch)
        )
        return replace(self, variance=change(self.variance), rounding=rounding, chain=chain)


def independent_columns(matrix: np.ndarray, n_rows: int) -> np.ndarray:
    """Sorted indices of a largest set of columns that are independent beyond rounding noise.

    The matrix stands for `n_rows` rows of data.
    """
    norms, tolerance = np.linalg.norm(matrix, axis=0), rank_tolerance(n_rows)
    if not norms.any():
        return np.zeros(0, dtype=int)
    triangle, order = linalg.qr(
        matrix / np.where(norms > 0, norms, 1.0), mode="r", pivoting=True, check_finite=False
    )
    return np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > tolerance)])
