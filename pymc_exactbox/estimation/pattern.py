"""The sparse precision of the effects: its ordering, its layout, and batches of its factors.

The number one is a last column, so one symmetric matrix holds a whole quadratic. After the effects
are eliminated, its last entry is the quadratic's least value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pymc_exactbox._elimination import LAPACK_SIZE, eliminate_densely, lay_out, trace_fill
from pymc_exactbox.estimation import kernels
from pymc_exactbox.runtime.lanes import LANES, aligned
from pymc_exactbox.runtime.limits import require_memory

# Beyond this condition, rounding moves the log determinant by 0.01 or so.
_WORST_CONDITION = 1e14
# Added to the last entry so that LAPACK goes on to the end, whatever its sign.
_HUGE = 1e300
_LARGE_TAIL = 200
_LARGEST_BLOCK = 6


class Pivots(NamedTuple):
    """`values` are NaN where rounding spoils the factor.

    Rounding moves each entry by a unit or so in the last place of its diagonal entries. In those
    units, the quadratic's least value moves by `cancelled`, and the log determinant by `condition`.
    No single pivot shows this: the losses of nested effects multiply.
    """

    values: np.ndarray
    cancelled: np.ndarray
    condition: np.ndarray


class PrecisionPattern:
    """`links` is the symmetric pattern among the effects. `rank` gives each column's place."""

    def __init__(self, links: sparse.csr_array) -> None:
        n_effects = links.shape[0]
        self.size = size = n_effects + 1
        plans = [_plan(links, _fill_reducing_order(links))]
        if size - plans[0].head > _LARGE_TAIL:
            plans += [_plan(links, _small_blocks_first(links, step)) for step in (1, -1)]
        self.nanoseconds, self.head, order, traced, counts = min(plans, key=lambda x: x.nanoseconds)
        self.rank = np.concatenate([[n_effects], np.argsort(order)])
        require_memory(size - self.head, 16 * (size - self.head), "Integrating these effects out")
        self.starts, self.rows = lay_out(*traced, counts, self.head)
        # Moving an entry into its lane and back costs as much as several updates.
        self._is_worth_lanes = (counts[: self.head] ** 2).sum() > 12 * len(self.rows)
        self._keys = np.repeat(np.arange(size), np.diff(self.starts)) * size + self.rows
        rng = np.random.default_rng(0)
        self._probe = rng.choice([-1.0, 1.0], n_effects) * rng.uniform(0.7, 1.3, n_effects)

    def places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries for these pairs of ranks lie."""
        keys = np.minimum(first, second) * self.size + np.maximum(first, second)
        return np.searchsorted(self._keys, keys)

    def factorise(self, values: np.ndarray) -> Pivots:
        """In place."""
        diagonal = self.starts[:-2]
        before = values.take(self.starts[:-1], axis=1)
        if self._is_worth_lanes and len(values) > LANES // 4:
            memory = aligned(len(self.rows))
            kernels.eliminate_together(self.starts, self.rows, values, self.head, memory)
        else:
            kernels.eliminate_each(self.starts, self.rows, values, self.head)
        if order := self.size - self.head - 1:
            corners = values[:, -1].copy()
            values[:, -1] = _HUGE
            for row in values:
                if np.isnan(row[0]) or not eliminate_densely(row[diagonal[self.head] :], order + 1):
                    row[0] = np.nan
            last = values[:, self.starts[self.head + 1 : -1] - 1]
            values[:, -1] = corners - (last**2 * values[:, diagonal[self.head :]]).sum(axis=1)
        cancelled, condition = kernels.diagonal_squares(
            self.starts, self.rows, self.head, values, before, self._probe
        )
        pivots = values[:, diagonal]
        pivots[~(condition < _WORST_CONDITION)] = np.nan
        return Pivots(pivots, cancelled, condition)

    def shift(self, factors: np.ndarray, rows: np.ndarray, vectors: np.ndarray) -> None:
        """Make `backward` add these to the vectors of those rows."""
        factors[rows[:, None], self.starts[1:-1] - 1] -= vectors

    def backward(self, factors: np.ndarray, vectors: np.ndarray) -> None:
        kernels.back_substitute(self.starts, self.rows, self.head, factors, vectors)

    def transposed_times(self, factors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The inverse of `backward`."""
        terms = factors * vectors[:, self.rows]
        terms[:, self.starts[:-1]] = vectors
        return np.add.reduceat(terms, self.starts[:-1], axis=1)

    def forward(self, factors: np.ndarray, vectors: np.ndarray) -> None:
        kernels.forward_substitute(self.starts, self.rows, self.head, factors, vectors)


class _Plan(NamedTuple):
    """The columns before `head` are looped over, and the rest go to LAPACK."""

    nanoseconds: float
    head: int
    order: np.ndarray
    traced: tuple[np.ndarray, np.ndarray]
    counts: np.ndarray


def _plan(links: sparse.csr_array, order: np.ndarray) -> _Plan:
    lower = sparse.tril(links[order][:, order], format="csr")
    traced = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
    fill = np.zeros(len(order), np.int64)
    trace_fill(*traced, fill, fill, 0)
    counts = np.append(fill + 2, 1)
    remaining = np.arange(len(counts), 0, -1, dtype=float)
    looped = np.concatenate([[0.0], np.cumsum(0.35 * counts[:-1] ** 2.0 + 8 * counts[:-1])])
    dense = np.where(remaining > LAPACK_SIZE, 8000 + 3 * remaining**2 + remaining**3 / 120, 1e30)
    dense[-1] = 0.0
    head = int(np.argmin(looped + dense))
    return _Plan(float((looped + dense)[head]), head, order, traced, counts)


def _small_blocks_first(links: sparse.csr_array, step: int) -> np.ndarray:
    """One whole factor of a crossed design, where minimum degree takes from both and fills in."""
    size = links.shape[0]
    block_of = np.full(size, -1)
    members: dict[int, list[int]] = {}
    is_full = np.diff(links.indptr) > size / 4
    for column in np.flatnonzero(~is_full)[::step]:
        met = np.unique(block_of[links.indices[links.indptr[column] : links.indptr[column + 1]]])
        joined = [column, *(x for block in met[met >= 0] for x in members[block])]
        if len(joined) <= _LARGEST_BLOCK:
            block_of[joined], members[column] = column, joined
    return np.argsort(block_of < 0, kind="stable")


def _fill_reducing_order(links: sparse.csr_array) -> np.ndarray:
    """Minimum degree, by SuperLU. Nearly full columns would slow it, and go last in any case."""
    degrees = np.diff(links.indptr)
    is_full = degrees > max(0.5 * len(degrees), 16)
    rest = np.flatnonzero(~is_full)
    if len(rest) > 1:
        inner = (links[rest][:, rest] != 0).astype(float)
        dominant = sparse.csc_array(inner + sparse.diags_array(degrees[rest] + 1.0))
        options = {"SymmetricMode": True}
        factor = linalg.spilu(
            dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options
        )
        rest = rest[np.argsort(factor.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_full)])
