"""The density of some rows given the others and the variances, with the effects integrated out.

With the rows divided by their noise, let P be their precision and e = P y. Rows g, given the rest,
have the precision P_gg and the misfit P_gg^-1 e_g. Here P = I - U U' - F F'. U comes from the
*local* effects, which fall into small clusters that share no row, and F from the few others.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_exactbox.model import FLAT, KNOWN, LOG_2PI, MixedModel
from pymc_exactbox.recognition.algebra.matrices import dense
from pymc_exactbox.runtime.limits import require_memory

_WIDEST_CLUSTER = 24
_WIDEST_FOLD = 100
_BATCH_ENTRIES = 2**19
# P_gg comes from a subtraction, and a pivot below this has lost too many digits.
_LEAST_PIVOT = 1e-9


class FoldStack(NamedTuple):
    """Folds of one shape. `slot` numbers each row's cluster among those of its fold."""

    folds: np.ndarray
    rows: np.ndarray
    slot: np.ndarray


class HeldOut:
    """`fold` gives each row's fold, from 0, or -1 for a row that is never left out."""

    def __init__(self, model: MixedModel, fold: np.ndarray) -> None:
        self.model, self.n_folds, n = model, int(fold.max()) + 1, len(fold)
        local, local_scale, shared = sparse.csr_array((n, 0)), np.zeros(0, dtype=int), []
        for block in sorted(model.effects, key=lambda block: -block.size):
            if block.scale != FLAT and (block.design != 0).sum() <= _WIDEST_CLUSTER * n:
                wider = sparse.hstack([local, sparse.csr_array(block.design)], format="csr")
                widths = np.bincount(_clusters(wider)[1])
                # A column that ties all the rows together is cheaper among the shared ones.
                if np.count_nonzero(widths) > 1 and widths.max() <= _WIDEST_CLUSTER:
                    local, local_scale = wider, np.r_[local_scale, [block.scale] * block.size]
                    continue
            shared.append(block)
        self._lay_out(local, local_scale)
        self.shared_scale = np.array([b.scale for b in shared for _ in range(b.size)], dtype=int)
        require_memory(n, len(self.shared_scale), "Cross-validation")
        designs = [dense(block.design) for block in shared]
        self.shared = np.column_stack([*designs, model.response])
        self.stacks = list(self._stacks(fold))

    @property
    def work(self) -> int:
        """Roughly the number of multiplications at one point."""
        width = self.local.shape[1] + self.shared.shape[1]
        return len(self.local) * (width + 16) ** 2

    def log_density(self, log_variances: np.ndarray) -> np.ndarray:
        """For each point and fold. It is NaN where the fold is too large, or rounding too great."""
        result = np.full((len(log_variances), self.n_folds), np.nan)
        width = self.local.shape[1] + self.shared.shape[1]
        step = max(1, _BATCH_ENTRIES // (len(self.local) * width))
        with np.errstate(all="ignore"):
            for start in range(0, len(result), step):
                batch = slice(start, start + step)
                weight, U, F, e = self._precision(log_variances[batch])
                for stack in self.stacks:
                    result[batch, stack.folds] = _fold_density(stack, weight, U, F, e)
        return result

    def _lay_out(self, local: sparse.csr_array, scale: np.ndarray) -> None:
        """Give each row just the columns of its cluster, padded to one width."""
        self.cluster, of_column = _clusters(local)
        place, entries = _rank_within(of_column), local.tocoo()
        n, width = len(self.cluster), int(place.max(initial=-1)) + 1
        count = max(self.cluster.max(), of_column.max(initial=0)) + 1
        self.local = np.zeros((n, width))
        np.add.at(self.local, (entries.row, place[entries.col]), entries.data)
        self.local_scale = np.full((count, width), KNOWN)
        self.local_scale[of_column, place] = scale
        self.members = sparse.csr_array((np.ones(n), (self.cluster, np.arange(n))), (count, n))

    def _stacks(self, fold: np.ndarray) -> Iterator[FoldStack]:
        rows = np.flatnonzero(fold >= 0)
        rows = rows[np.argsort(fold[rows], kind="stable")]
        count = len(self.local_scale)
        pairs, pair = np.unique(fold[rows] * count + self.cluster[rows], return_inverse=True)
        slot = _rank_within(pairs // count)[pair]
        sizes, slots = np.bincount(fold[rows]), np.bincount(pairs // count)
        starts = np.cumsum(sizes) - sizes
        for size, n_slots in np.unique(np.column_stack([sizes, slots]), axis=0):
            if min(size, n_slots * self.local.shape[1]) <= _WIDEST_FOLD:
                folds = np.flatnonzero((sizes == size) & (slots == n_slots))
                at = starts[folds, None] + np.arange(size)
                yield FoldStack(folds, rows[at], slot[at])

    def _precision(self, log_variances: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows' weights, U, F and e, each with a leading axis for the points."""
        # So that FLAT and KNOWN index a standard deviation of one.
        sd = np.exp(0.5 * np.pad(log_variances, ((0, 0), (0, 2))))
        weight = 1 / (np.sqrt(self.model.noise_weight) * sd[:, self.model.noise_scale])
        local = weight[..., None] * self.local * sd[:, self.local_scale][:, self.cluster]
        shared = weight[..., None] * self.shared * sd[:, None, np.r_[self.shared_scale, KNOWN]]

        identity = np.eye(local.shape[-1])
        gram = identity + self._by_cluster(local[..., :, None] * local[..., None, :])
        inverse_root = _whiten(gram, np.broadcast_to(identity, gram.shape))[0]
        U = np.einsum("snjk,snk->snj", inverse_root[:, self.cluster], local)
        along = self._by_cluster(U[..., :, None] * shared[..., None, :])
        left = shared - np.einsum("snk,snkp->snp", U, along[:, self.cluster])
        fitted = np.einsum("scjk,scjp->sckp", inverse_root, along)

        # A QR factorisation, since predictors in raw units would spoil the normal equations.
        p = len(self.shared_scale)
        priors = np.eye(p, p + 1) * (self.shared_scale != FLAT)[:, None]
        parts = [left, fitted.reshape(len(sd), -1, p + 1), np.tile(priors, (len(sd), 1, 1))]
        R = np.asarray(np.linalg.qr(np.concatenate(parts, axis=1), mode="r"))
        F = left[..., :p] @ np.linalg.inv(R[:, :p, :p])
        return weight, U, F, left[..., p] - (F @ R[:, :p, p:])[..., 0]

    def _by_cluster(self, terms: np.ndarray) -> np.ndarray:
        """Sum over each cluster's rows, which run along the second axis."""
        by_row = np.moveaxis(terms, 1, 0)
        sums = self.members @ by_row.reshape(len(by_row), -1)
        return np.moveaxis(sums.reshape(len(sums), *by_row.shape[1:]), 0, 1)


def _fold_density(
    stack: FoldStack, weight: np.ndarray, U: np.ndarray, F: np.ndarray, e: np.ndarray
) -> np.ndarray:
    """P_gg is I - J J', which has the determinant of I - J' J. The smaller is factorised."""
    rows, e = stack.rows, e[:, stack.rows]
    in_slot = stack.slot[..., None] == np.arange(stack.slot.max() + 1)
    spread = (in_slot[..., None] * U[:, rows][..., None, :]).reshape(*e.shape, -1)
    J = np.concatenate([spread, F[:, rows]], axis=-1)
    size, width = J.shape[-2:]
    if size <= width:
        misfit, pivots = _whiten(np.eye(size) - J @ J.swapaxes(-1, -2), e[..., None])
        squares = np.sum(misfit**2, axis=(-2, -1))
    else:
        across = J.swapaxes(-1, -2)
        misfit, pivots = _whiten(np.eye(width) - across @ J, across @ e[..., None])
        squares = np.sum(misfit**2, axis=(-2, -1)) + np.sum(e**2, axis=-1)
    log_determinant = np.log(np.where(pivots > _LEAST_PIVOT, pivots, np.nan)).sum(axis=-1)
    return np.log(weight[:, rows]).sum(axis=-1) + (log_determinant - squares - size * LOG_2PI) / 2


def _whiten(matrices: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``C^-1 targets`` for each Cholesky factor C, and the pivots. A failure spoils no other."""
    size = matrices.shape[-1]
    joined, pivots = np.concatenate([matrices, targets], axis=-1), np.empty(matrices.shape[:-1])
    for j in range(size):
        row = joined[..., j, j:]
        if j:
            row -= np.einsum("...k,...km->...m", joined[..., :j, j], joined[..., :j, j:])
        pivots[..., j] = row[..., 0]
        row /= np.sqrt(pivots[..., j, None])
    return joined[..., size:], pivots


def _clusters(design: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A label for each row and each column, the same for any two that an entry links."""
    (n, m), entries = design.shape, design.tocoo()
    links = sparse.coo_array((np.ones(entries.nnz), (entries.row, n + entries.col)), (n + m,) * 2)
    labels = connected_components(links, directed=False)[1]
    return labels[:n], labels[n:]


def _rank_within(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    order, rank = np.argsort(labels, kind="stable"), np.empty(len(labels), dtype=int)
    rank[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return rank
