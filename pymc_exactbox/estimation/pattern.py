"""The sparse precision of the effects: its ordering, its layout, and batches of its factors.

The number one is a last column, so one symmetric matrix holds a whole quadratic. After the effects
are eliminated, its last entry is the quadratic's least value.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from pymc_exactbox._elimination import LAPACK_SIZE, eliminate_densely, lay_out, trace_fill
from pymc_exactbox.estimation import kernels
from pymc_exactbox.runtime.limits import require_memory

# A pivot this far below its diagonal entry has no more than three digits left.
_LOST = 1e-13
# Added to the last entry so that LAPACK goes on to the end, whatever its sign.
_HUGE = 1e300


class PrecisionPattern:
    """`links` is the symmetric pattern among the effects. `rank` gives each column's place."""

    def __init__(self, links: sparse.csr_array) -> None:
        n_effects = links.shape[0]
        self.size = size = n_effects + 1
        order = _fill_reducing_order(links)
        self.rank = np.concatenate([[n_effects], np.argsort(order)])
        lower = sparse.tril(links[order][:, order], format="csr")
        traced = lower.indptr.astype(np.int64), lower.indices.astype(np.int64)
        fill = np.zeros(n_effects, np.int64)
        trace_fill(*traced, fill, fill, 0)
        counts = np.append(fill + 2, 1)

        # Rough nanoseconds, if the columns before each were looped over and the rest were dense.
        remaining = (size - np.arange(size)).astype(float)
        looped = np.concatenate([[0.0], np.cumsum(0.45 * counts[:-1] ** 2.0 + 8 * counts[:-1])])
        dense = np.where(
            remaining > LAPACK_SIZE, 8000 + 3 * remaining**2 + remaining**3 / 120, 1e30
        )
        dense[-1] = 0.0
        self.head = int(np.argmin(looped + dense))
        self.nanoseconds = float((looped + dense)[self.head])
        require_memory(size - self.head, 16 * (size - self.head), "Integrating these effects out")
        self.starts, self.rows = lay_out(*traced, counts, self.head)
        self._keys = np.repeat(np.arange(size), np.diff(self.starts)) * size + self.rows

    def places(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries for these pairs of ranks lie."""
        keys = np.minimum(first, second) * self.size + np.maximum(first, second)
        return np.searchsorted(self._keys, keys)

    def factorise(self, values: np.ndarray) -> np.ndarray:
        """In place. Returns the pivots of the effects, which are NaN where rounding spoils one."""
        diagonal = self.starts[:-2]
        before = values[:, diagonal]
        kernels.eliminate_each(self.starts, self.rows, values, self.head)
        if order := self.size - self.head - 1:
            corners = values[:, -1].copy()
            values[:, -1] = _HUGE
            for row in values:
                if np.isnan(row[0]) or not eliminate_densely(row[diagonal[self.head] :], order + 1):
                    row[0] = np.nan
            last = values[:, self.starts[self.head + 1 : -1] - 1]
            values[:, -1] = corners - (last**2 * values[:, diagonal[self.head :]]).sum(axis=1)
        pivots = values[:, diagonal]
        return np.where(pivots > _LOST * np.abs(before), pivots, np.nan)

    def backward(self, factors: np.ndarray, vectors: np.ndarray) -> None:
        kernels.back_substitute(self.starts, self.rows, self.head, factors, vectors)

    def forward(self, factors: np.ndarray, vectors: np.ndarray) -> None:
        kernels.forward_substitute(self.starts, self.rows, self.head, factors, vectors)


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
