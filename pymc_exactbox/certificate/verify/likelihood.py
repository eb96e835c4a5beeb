"""A model's log likelihood in balls, straight from its own arrays and with no rank decision.

With W all the designs, D the residual variances and L the effects' prior precisions (0 if flat),

    -2 log lik = (n - flat) log 2 pi + logdet D - logdet L + logdet(W' D^-1 W + L) + Q,

where Q is what eliminating W leaves of y' D^-1 y. The determinant of L skips the flat columns.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from typing import Self

import numpy as np
from flint import arb, arb_mat, ctx
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_exactbox.certificate.verify.axis import ZERO
from pymc_exactbox.certificate.verify.balls import balls, to_array, to_matrix
from pymc_exactbox.model import FLAT, MixedModel

# A matrix that is linear in the variances or in their inverses: its part for each scale.
Parts = dict[int, arb_mat]

_ENTRIES_AT_ONCE = 2**18
_DESIGNS_TRIED = 4
# An effect that is this many residual sds can show a dependence that is exact only to rounding.
_EXTREME = 1e10


class LineLikelihood:
    """``-sum(c log t + d / t) / 2``, with ``t = b exp(x[0]) + a exp(x[1])``."""

    def __init__(self, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> None:
        self._variance, self._c, self._d = np.column_stack([b, a]), c, d
        self.size, self.seconds = f"{len(c):,} lines", 1e-5 * len(c)

    def __call__(self, point: Sequence[float]) -> arb:
        t = balls(self._variance) @ np.exp(balls(point))
        return -(balls(self._c) @ np.log(t) + (balls(self._d) / t).sum()) / 2

    def marks(self, axis: int, point: Sequence[float]) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self._d) - np.log(self._c * self._variance[:, axis])

    def is_extreme(self, point: Sequence[float]) -> bool:
        return False

    def jittered(self, size: float, rng: np.random.Generator) -> Self:
        return self


class ModelLikelihood:
    """Works on the columns, group by group where they fall into groups, or else on the rows.

    `seconds` is roughly the time of one evaluation, and `size` says why in words.
    """

    def __init__(self, model: MixedModel) -> None:
        self.model, n, d = model, len(model.response), len(model.scales)
        pieces = [*(block.design for block in model.effects), model.response[:, None]]
        # The response is the last column, and like a flat one has no prior.
        self.table = sparse.hstack([sparse.csr_array(p, dtype=float) for p in pieces], "csr")
        self.table.sum_duplicates()
        sizes = [block.size for block in model.effects]
        self.scale = np.repeat([*(block.scale for block in model.effects), FLAT], [*sizes, 1])
        self.noise, self.is_flat = model.noise_scale % (d + 1), self.scale == FLAT
        self.scale = np.where(self.is_flat, FLAT, self.scale % (d + 1))
        self._log_squares = np.array([self._column_squares(k) for k in range(d + 1)])
        self._prepared: dict[int, tuple[list[tuple[Parts, Parts]], Parts, arb]] = {}

        design = np.repeat(np.arange(len(pieces)), [*sizes, 1])
        largest = np.argsort(sizes)[::-1][:_DESIGNS_TRIED].tolist()
        choices = (c for r in range(len(largest) + 1) for c in itertools.combinations(largest, r))
        plans = (self._plan(np.isin(design, chosen)) for chosen in choices)
        self.seconds, self._group = min(plans, key=lambda plan: plan[0])
        tall = n + int(self.is_flat.sum())
        by_rows = _dense_seconds(tall) + 1e-9 * tall**2 * len(design)
        self._by_rows, self.seconds = by_rows < self.seconds, min(by_rows, self.seconds)
        self.size = f"{n:,} rows and {len(design) - 1:,} effects"

    def __call__(self, point: Sequence[float]) -> arb:
        if ctx.prec not in self._prepared:
            self._prepared[ctx.prec] = self._covariance() if self._by_rows else self._normal()
        groups, shared, total = self._prepared[ctx.prec]
        x = np.append(balls(point), ZERO)
        weights = np.exp(x if self._by_rows else -x)
        rest, links, solved = _weighted(shared, weights), [], []
        for own_parts, link_parts in groups:
            own, link = _weighted(own_parts, weights), _weighted(link_parts, weights)
            total += own.det().log()
            links += link.entries()
            solved += own.solve(link).entries()
        shape = len(links) // rest.ncols(), rest.ncols()
        rest -= arb_mat(*shape, links).transpose() * arb_mat(*shape, solved)
        # On the rows, eliminating V turns the signs of the flat columns and of the response.
        determinant = abs(to_matrix(to_array(rest)[:-1, :-1]).det())
        total += determinant.log() + abs(rest.det()) / determinant
        if not self._by_rows:
            counts = np.bincount(np.r_[self.noise, self.scale[~self.is_flat]], minlength=len(x))
            total += balls(counts) @ x
        return self.from_deviance(total)

    def from_deviance(self, total: arb) -> arb:
        """From all the terms of -2 log lik but the constants."""
        contrasts = len(self.noise) - int(self.is_flat.sum()) + 1
        return self.model.log_constant - (total + contrasts * (2 * arb.pi()).log()) / 2

    def marks(self, axis: int, point: Sequence[float]) -> np.ndarray:
        """Where each column of this scale is as long as the noise, and the noise as the data."""
        rows = np.count_nonzero(self.noise == axis)
        own = self._log_squares[axis, -1] - np.log(rows or 1)
        return np.append(-self._whitened(point)[self.scale == axis], own)

    def is_extreme(self, point: Sequence[float]) -> bool:
        random = ~self.is_flat
        signal = np.append(point, 0.0)[self.scale[random]] + self._whitened(point)[random]
        return bool((signal >= 2 * np.log(_EXTREME)).any())

    def jittered(self, size: float, rng: np.random.Generator) -> Self:
        """With each entry of the designs and of the response moved by about this share of it."""
        other = copy.copy(self)
        other.table, other._prepared = self.table.copy(), {}
        other.table.data *= 1 + size * rng.standard_normal(len(other.table.data))
        return other

    def _whitened(self, point: Sequence[float]) -> np.ndarray:
        """The log of each column's squared length, in residual sds."""
        return np.logaddexp.reduce(self._log_squares - np.append(point, 0.0)[:, None])

    def _column_squares(self, noise: int) -> np.ndarray:
        """Summed in logs, since a square may overflow."""
        rows = self.noise == noise
        entries, logs = self.table[rows].tocoo(), np.full(len(self.scale), -np.inf)
        with np.errstate(divide="ignore"):
            terms = 2 * np.log(abs(entries.data))
        np.logaddexp.at(
            logs, entries.col, terms - np.log(self.model.noise_weight[rows])[entries.row]
        )
        return logs

    def _plan(self, is_local: np.ndarray) -> tuple[float, np.ndarray]:
        """The time if these columns go first, in groups that share no row; and each one's group."""
        (n, m), entries = self.table.shape, self.table.tocoo()
        kept = is_local[entries.col]
        edges = np.ones(kept.sum(), dtype=bool), (entries.col[kept], m + entries.row[kept])
        labels = connected_components(sparse.coo_array(edges, (m + n, m + n)), directed=False)[1]
        sizes = np.unique(labels[:m][is_local], return_counts=True)[1].astype(float)
        shared = m - sizes.sum()
        seconds = _dense_seconds(sizes).sum() + _dense_seconds(shared)
        seconds += sizes.sum() * shared * (2e-6 + 3e-8 * shared)
        # The products over the rows are made once, and serve some fifty evaluations.
        width = shared + sizes.max(initial=0)
        seconds += n * width * (1e-6 + 2e-8 * width) / 50 + 1e-5 * len(sizes)
        return seconds, np.where(is_local, labels[:m], -1)

    def _normal(self) -> tuple[list[tuple[Parts, Parts]], Parts, arb]:
        """[W y]' D^-1 [W y] + L: each group's own and linking blocks, and the shared corner."""
        weight, by_column = balls(self.model.noise_weight), self.table.tocsc()
        root, shared = 1 / np.sqrt(weight), np.flatnonzero(self._group < 0)
        border = self.table[:, shared]

        def gram(rows: np.ndarray, left: sparse.sparray, right: sparse.sparray) -> Parts:
            """`left` and `right` hold just these rows."""
            parts: Parts = {}
            for k in np.unique(self.noise[rows]).tolist() or [0]:
                parts[k], own = arb_mat(left.shape[1], right.shape[1]), self.noise[rows] == k
                chunks = 1 + len(rows) * max(left.shape[1], right.shape[1]) // _ENTRIES_AT_ONCE
                for some in np.array_split(np.flatnonzero(own), chunks):
                    a = _scaled(left[some], root[rows[some]])
                    b = a if right is left else _scaled(right[some], root[rows[some]])
                    parts[k] += a.transpose() * b
            return parts

        def with_priors(parts: Parts, columns: np.ndarray) -> Parts:
            for j, k in enumerate(self.scale[columns].tolist()):
                if k != FLAT:
                    if k not in parts:
                        parts[k] = arb_mat(len(columns), len(columns))
                    parts[k][j, j] += 1
            return parts

        groups, order = [], np.argsort(self._group, kind="stable")[len(shared) :]
        starts = np.unique(self._group[order], return_index=True)[1]
        for columns in np.split(order, starts)[1:]:
            local = by_column[:, columns]
            rows = np.unique(local.indices)
            local = local[rows].tocsr()
            own = with_priors(gram(rows, local, local), columns)
            groups.append((own, gram(rows, local, border[rows])))
        corner = with_priors(gram(np.arange(len(root)), border, border), shared)
        return groups, corner, np.log(weight).sum()

    def _covariance(self) -> tuple[list[tuple[Parts, Parts]], Parts, arb]:
        """The response's covariance V, bordered by the flat columns and the response."""
        n, known = len(self.noise), len(self.model.scales)
        border = self.table[:, np.flatnonzero(self.is_flat)].toarray()
        parts: Parts = {}
        for k in range(known + 1):
            design = to_matrix(self.table[:, np.flatnonzero(self.scale == k)].toarray())
            part = np.full((n + border.shape[1],) * 2, ZERO)
            part[:n, :n] = to_array(design * design.transpose())
            part[range(n), range(n)] += balls(self.model.noise_weight * (self.noise == k))
            if k == known:
                part[:n, n:], part[n:, :n] = border, border.T
            parts[k] = to_matrix(part)
        return [], parts, ZERO


def _dense_seconds(size: np.ndarray | float) -> np.ndarray:
    return np.asarray(3e-5 + size**2 * (5e-6 + 2e-7 * size))


def _scaled(rows: sparse.csr_array, factors: np.ndarray) -> arb_mat:
    matrix, row = arb_mat(*rows.shape), np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    values = factors[row] * balls(rows.data)
    for i, j, value in zip(row.tolist(), rows.indices.tolist(), values, strict=True):
        matrix[i, j] = value
    return matrix


def _weighted(parts: Parts, weights: np.ndarray) -> arb_mat:
    first, *others = (part * weights[k] for k, part in parts.items())
    return sum(others, first)
