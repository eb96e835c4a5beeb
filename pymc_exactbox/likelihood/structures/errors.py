"""The residual covariance as a whole, and the whitening that returns a model to the core."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_exactbox.likelihood.structures.correlation import Correlation
from pymc_exactbox.likelihood.structures.parameters import Structure
from pymc_exactbox.likelihood.structures.variance import VarianceFunction


class Errors:
    """Relative covariance ``S C S``: C is the correlation, S the product of variance functions."""

    def __init__(
        self,
        n_rows: int,
        variances: list[VarianceFunction],
        correlation: Correlation | None,
        held: Mapping[str, float],
    ) -> None:
        self.n_rows, self.variances, self.correlation = n_rows, variances, correlation
        self.structures: list[Structure] = [*variances, *([correlation] if correlation else [])]
        self.slices, self.n_free = [], 0
        for structure in self.structures:
            structure.hold(held)
            self.slices.append(slice(self.n_free, self.n_free + len(structure.free)))
            self.n_free += len(structure.free)
        self.names = [p.name for structure in self.structures for p in structure.parameters]
        self.free_parameters = [s.parameters[i] for s in self.structures for i in s.free]
        self._check_held()

    def _check_held(self) -> None:
        start, correlation = self.starts()[0], self.correlation
        with np.errstate(all="ignore"):
            if not np.isfinite(self.log_scales(start)).all():
                raise ValueError("the values in hold= make a residual variance zero or infinite")
        if correlation is not None and not len(correlation.free):
            try:
                self.whiteners(start)
            except np.linalg.LinAlgError:
                raise ValueError(
                    f"with the values in hold=, {correlation.description} is not positive definite"
                ) from None

    def starts(self) -> list[np.ndarray]:
        each = [structure.starts() for structure in self.structures]
        count = max(map(len, each)) if self.n_free else 1
        return [np.concatenate([starts[i % len(starts)] for starts in each]) for i in range(count)]

    def values(self, point: np.ndarray) -> np.ndarray:
        pairs = zip(self.structures, self.slices, strict=True)
        return np.concatenate([structure.values(point[part]) for structure, part in pairs])

    def log_scales(self, point: np.ndarray) -> np.ndarray:
        total = np.zeros(self.n_rows)
        for function, part in zip(self.variances, self.slices, strict=False):
            total += function.table(function.values(point[part]))[function.index]
        return total

    def whiteners(self, point: np.ndarray) -> tuple[list[np.ndarray], float]:
        if self.correlation is None:
            return [], 0.0
        values = self.correlation.values(point[self.slices[-1]])
        return self.correlation.blocks.whiteners(self.correlation.table(values))

    def decorrelate(self, point: np.ndarray, columns: np.ndarray, *, undo: bool) -> np.ndarray:
        if self.correlation is None:
            return columns
        stacks = self.whiteners(point)[0]
        stacks = [np.linalg.inv(stack) for stack in stacks] if undo else stacks
        return self.correlation.blocks.multiply(stacks, columns)


@dataclass
class Whitened:
    """The design after whitening. `entries` is Z's values, the dense columns, and a zero."""

    entries: np.ndarray
    log_determinant: float
    log_level: float
    scaled: np.ndarray
    stacks: list[np.ndarray]


class Whitening:
    """Multiplies the design by the inverse root of the residual covariance, and back-propagates.

    The variance functions are divided by their geometric mean, `log_level`, so that their
    parameters do not trade off against the other variances in the search.
    """

    def __init__(self, errors: Errors, design: sparse.csr_array, dense: np.ndarray) -> None:
        self.errors = errors
        n_rows, n_dense = dense.shape
        if errors.correlation is not None:
            design = _spread_within_groups(design, errors.correlation.blocks.codes)
        self.design = design
        self.entries = np.concatenate([design.data, dense.ravel(), [0.0]])
        per_row, rows = np.diff(design.indptr), np.arange(n_rows)
        self.row_of_entry = np.concatenate([rows.repeat(per_row), rows.repeat(n_dense), [0]])
        self.slots = []
        for group_rows in errors.correlation.blocks.rows if errors.correlation else []:
            row = group_rows[:, :, None]
            places = np.arange(per_row[group_rows[:, 0]].max())
            in_design = np.where(places < per_row[row], design.indptr[row] + places, -1)
            in_dense = design.nnz + row * n_dense + np.arange(n_dense)
            self.slots.append(np.where(row < 0, -1, np.concatenate([in_design, in_dense], axis=2)))

    def split(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.design.data)
        return entries[:count], entries[count:-1].reshape(self.errors.n_rows, -1)

    def apply(self, point: np.ndarray) -> Whitened:
        scaled, level = self.entries, 0.0
        if self.errors.variances:
            log_scales = self.errors.log_scales(point)
            level = log_scales.mean()
            scaled = scaled * np.exp(level - log_scales)[self.row_of_entry]
        stacks, log_determinant = self.errors.whiteners(point)
        entries = scaled.copy()
        for slots, stack in zip(self.slots, stacks, strict=True):
            entries[slots] = stack @ scaled[slots]
        return Whitened(entries, log_determinant, level, scaled, stacks)

    def gradient(
        self, point: np.ndarray, whitened: Whitened, adjoint: np.ndarray, level_gradient: float
    ) -> np.ndarray:
        """Of the log determinant plus a function of the entries whose gradient is `adjoint`."""
        errors, correlation = self.errors, self.errors.correlation
        gradient = np.empty(len(point))
        if correlation is not None:
            table_gradient = np.zeros(len(correlation.blocks.keys) + 2)
            stacks = zip(self.slots, whitened.stacks, correlation.blocks.places, strict=True)
            for slots, stack, places in stacks:
                transposed = stack.transpose(0, 2, 1)
                adjoint[slots] = pulled = transposed @ adjoint[slots]
                weighted = transposed @ whitened.entries[slots]
                each = transposed @ stack - 0.5 * pulled @ weighted.transpose(0, 2, 1)
                each = each if len(places) == len(each) else each.sum(axis=0)
                table_gradient += np.bincount(places.ravel(), each.ravel(), len(table_gradient))
            part = errors.slices[-1]
            gradient[part] = correlation.gradient(point[part], table_gradient[:-2])
        if errors.variances:
            by_row = -np.bincount(self.row_of_entry, adjoint * whitened.scaled, errors.n_rows)
            by_row += level_gradient / errors.n_rows - by_row.mean()
            for function, part in zip(errors.variances, errors.slices, strict=False):
                gradient[part] = function.gradient(point[part], np.bincount(function.index, by_row))
        return gradient


def _spread_within_groups(design: sparse.csr_array, codes: np.ndarray) -> sparse.csr_array:
    """Whitening mixes a group's rows, so each needs room for the columns of all the others."""
    n_rows, n_columns = design.shape
    if not n_columns:
        return design
    rows = np.arange(n_rows).repeat(np.diff(design.indptr))
    cells, cell_of_entry = np.unique(codes[rows] * n_columns + design.indices, return_inverse=True)
    counts = np.bincount(cells // n_columns, minlength=codes.max() + 1)
    indptr = np.concatenate([[0], np.cumsum(counts[codes])])
    shift = indptr[:-1] - (np.cumsum(counts) - counts)[codes]
    indices = cells[np.arange(indptr[-1]) - shift.repeat(counts[codes])] % n_columns
    values = np.zeros(indptr[-1])
    values[shift[rows] + cell_of_entry] = design.data
    return sparse.csr_array((values, indices, indptr), shape=design.shape)
