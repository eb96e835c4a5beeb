"""A block-diagonal correlation matrix, as stacks of blocks that are padded to one size."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pymc_exactbox.runtime.jit import kernel
from pymc_exactbox.runtime.limits import require_memory

_LAPACK_SIZE = 48
_STACK_RATIO = 1.3


def rank_within(codes: np.ndarray) -> np.ndarray:
    """How many earlier rows share each row's code."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    ranks = np.empty(len(codes), np.int64)
    ranks[order] = np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


def stacked_rows(codes: np.ndarray, order_by: np.ndarray) -> Iterator[np.ndarray]:
    """For groups of similar size, a matrix with each group's rows in order, padded with -1."""
    order, sizes = np.lexsort((order_by, codes)), np.bincount(codes)
    require_memory(len(codes), int(sizes @ sizes) // len(codes), "Correlation within groups")
    firsts = np.cumsum(sizes) - sizes
    classes = np.floor(np.log(sizes.max() / sizes) / np.log(_STACK_RATIO))
    for size_class in np.unique(classes):
        members = np.flatnonzero(classes == size_class)
        places = np.arange(sizes[members].max())
        is_real = places < sizes[members, None]
        yield np.where(is_real, order[np.where(is_real, firsts[members, None] + places, 0)], -1)


def distances(positions: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Between all the rows of each group in a stack."""
    gaps = (axis[:, :, None] - axis[:, None, :] for axis in positions.T[:, rows])
    return np.sqrt(sum(gap**2 for gap in gaps))


def distinct_pairs(rows: np.ndarray) -> np.ndarray:
    is_real = rows >= 0
    return is_real[:, :, None] & is_real[:, None, :] & ~np.eye(rows.shape[1], dtype=bool)


class GroupBlocks:
    """Gives each pair of rows in a group a place in a table of the distinct `keys`.

    A pair's key is its distance or, if `ranks` are given, its cell in a square matrix of ranks.
    Two more places follow the table's end, for the constants 0 and 1.
    """

    def __init__(
        self, codes: np.ndarray, positions: np.ndarray, ranks: np.ndarray | None = None
    ) -> None:
        self.codes, self.positions = codes, positions
        self.rows = list(stacked_rows(codes, positions[:, 0]))
        self.largest = max(rows.shape[1] for rows in self.rows)
        masks = [distinct_pairs(rows) for rows in self.rows]
        keys = [self._pair_keys(rows, ranks)[m] for rows, m in zip(self.rows, masks, strict=True)]
        self.keys = np.unique(np.concatenate(keys))
        self.places = []
        for mask, pair_keys in zip(masks, keys, strict=True):
            places = np.full(mask.shape, len(self.keys)) + np.eye(mask.shape[1], dtype=int)
            places[mask] = np.searchsorted(self.keys, pair_keys)
            # Groups that are measured alike share one factorisation.
            self.places.append(places[:1] if (places == places[0]).all() else places)

    def _pair_keys(self, rows: np.ndarray, ranks: np.ndarray | None) -> np.ndarray:
        if ranks is None:
            return distances(self.positions, rows)
        first, second = ranks[rows][:, :, None], ranks[rows][:, None, :]
        return np.minimum(first, second) * (ranks.max() + 1) + np.maximum(first, second)

    @cached_property
    def spacing(self) -> float:
        """The typical distance to a row's nearest neighbour."""
        table = np.concatenate([np.where(self.keys > 0, self.keys, np.inf), [np.inf, np.inf]])
        nearest = np.concatenate([table[places].min(axis=2).ravel() for places in self.places])
        return float(np.median(nearest[nearest < np.inf]))

    def whiteners(self, table: np.ndarray) -> tuple[list[np.ndarray], float]:
        """Each stack's inverse Cholesky factors, and the whole matrix's log determinant."""
        table = np.concatenate([table, [0.0, 1.0]])
        stacks, log_determinant = [], 0.0
        for rows, places in zip(self.rows, self.places, strict=True):
            stack = table[places]
            invert = _invert_small if rows.shape[1] <= _LAPACK_SIZE else _invert_large
            log_determinant += invert(stack) * (len(rows) // len(places))
            stacks.append(stack)
        if not np.isfinite(log_determinant):
            raise np.linalg.LinAlgError("the residual correlation is not positive definite")
        return stacks, log_determinant

    def multiply(self, stacks: list[np.ndarray], columns: np.ndarray) -> np.ndarray:
        """The block-diagonal matrix in `stacks` times a matrix with a row per observation."""
        padded = np.vstack([columns, np.zeros(columns.shape[1])])
        out = np.empty_like(padded)
        for rows, stack in zip(self.rows, stacks, strict=True):
            out[rows] = stack @ padded[rows]
        return out[:-1]


def _invert_large(stack: np.ndarray) -> float:
    log_determinant = 0.0
    for block in stack:
        lower, failed = lapack.dpotrf(block, lower=1)
        if failed:
            return np.nan
        log_determinant += 2.0 * np.log(lower.diagonal()).sum()
        block[:] = lapack.dtrtri(lower, lower=1)[0]
    return log_determinant


@kernel
def _invert_small(stack: np.ndarray) -> float:
    """Replace each block by its inverse Cholesky factor, a row at a time; sum log determinants."""
    size = stack.shape[1]
    row = np.empty(size)
    log_determinant = 0.0
    for g in range(len(stack)):
        for i in range(size):
            pivot = stack[g, i, i]
            for j in range(i):
                total = 0.0
                for k in range(j + 1):
                    total += stack[g, j, k] * stack[g, i, k]
                row[j] = total
                pivot -= total * total
            if not pivot > 1e-14:
                return np.nan
            log_determinant += np.log(pivot)
            scale = 1.0 / np.sqrt(pivot)
            for k in range(size):
                stack[g, i, k] = 0.0
            for j in range(i):
                weight = row[j] * scale
                for k in range(j + 1):
                    stack[g, i, k] -= weight * stack[g, j, k]
            stack[g, i, i] = scale
    return log_determinant
