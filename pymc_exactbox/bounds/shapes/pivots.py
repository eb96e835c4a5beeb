"""A kernel's Cholesky factor in many digits, for variances too large for doubles to resolve it."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_exactbox.bounds.shapes.covariance import ShapedCovariance
from pymc_exactbox.model.shapes import Kernel

# Factors are made at multiples of this, in the log length-scale, and no further out than that.
GRID, FARTHEST = 0.125, 600.0
# Pivots are followed until they are this many bits below the first, or 2, 4 ... times as many.
LEAST_DEPTH, MOST_DEPTH = 256, 4096
_LARGEST_LOG = 150.0


class PivotedFactor(NamedTuple):
    """With its rows in `order`, the matrix is at most ``lower @ diag(exp(logs)) @ lower.T``.

    It is at least that with all but the first `rank` of those left out.
    """

    order: np.ndarray
    lower: np.ndarray
    logs: np.ndarray
    rank: int


class KernelPivots:
    def __init__(self, covariance: ShapedCovariance) -> None:
        form = covariance.form
        assert isinstance(form.family, Kernel)
        self._covariance, self._family = covariance, form.family
        plain = form.columns[0, :, : form.n_plain]
        is_private = np.count_nonzero(plain, axis=0) == 1
        owners = np.eye(covariance.d)[form.owners[: form.n_plain]]
        with np.errstate(divide="ignore"):
            self._log_noises = np.log((plain * is_private) ** 2 @ owners)
        self._factor = functools.lru_cache(covariance.cached(1))(self._factorise)

    def _depth(self, log_variance: float, logs: np.ndarray) -> int:
        floor = np.logaddexp.reduce(self._log_noises + logs, axis=1).min()
        wanted = (log_variance - max(floor, -_LARGEST_LOG)) / math.log(2) + 32
        doublings = math.ceil(math.log2(max(min(wanted, MOST_DEPTH) / LEAST_DEPTH, 1)))
        return LEAST_DEPTH << doublings

    def least_G(self, low: float, high: float, logs: np.ndarray) -> float:
        """For log length-scales from `low` to `high`, and log variances above `logs`."""
        log_variance = logs[self._covariance.owner]
        if not (low > -FARTHEST and high < FARTHEST and log_variance > -math.inf):
            return -math.inf
        node = math.ceil(high / GRID) * GRID
        log_variance -= self._family.dimension * (node - low)
        factor = self._factor(node, self._depth(log_variance, logs))
        pivots = np.where(np.arange(len(factor.logs)) < factor.rank, factor.logs, -math.inf)
        noises = np.logaddexp.reduce(self._log_noises + logs, axis=1)[factor.order]
        return float(np.logaddexp(noises, log_variance + pivots).sum()) - 1e-6 * len(pivots)

    def upper_parts(
        self, low: float, high: float, logs: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray] | None:
        """The arguments of `least_Q`, for rows that the kernel leaves independent."""
        covariance, form = self._covariance, self._covariance.form
        log_variance = logs[covariance.owner]
        if not (low > -FARTHEST and high < FARTHEST and log_variance < math.inf):
            return None
        node = math.floor(low / GRID) * GRID
        log_variance += self._family.dimension * (high - node)
        factor = self._factor(node, self._depth(log_variance, logs))
        plain, own = form.columns[0, :, : form.n_plain], log_variance + factor.logs + 1e-6
        column_logs = np.maximum(logs[form.owners[: form.n_plain]], -_LARGEST_LOG)
        if (column_logs > _LARGEST_LOG).any():
            return None
        rows = np.column_stack([plain * np.exp(column_logs / 2), form.response[0]])[factor.order]
        inverse = linalg.solve_triangular(factor.lower, np.eye(len(rows)), lower=True)
        turned, weights = inverse @ rows, np.exp(np.clip(own, -_LARGEST_LOG, _LARGEST_LOG))
        # The factor was rounded, and so was its inverse.
        errors = np.abs(inverse) @ (np.abs(factor.lower) @ (np.abs(inverse) @ np.abs(rows)))
        if not errors.max() < 1e8 * np.abs(rows).max():
            return None
        V = 1.001 * (turned[:, :-1] @ turned[:, :-1].T + np.diag(weights))
        sizes = V.diagonal() + 1e-13 * (errors[:, :-1] ** 2).sum(axis=1)
        is_kept = (own <= _LARGEST_LOG) & (errors[:, -1] < 1e8 * np.abs(turned[:, -1]))
        return [V], sizes, np.array([turned[:, -1], 0 * own]), is_kept

    def _factorise(self, s: float, depth: int) -> PivotedFactor:
        # Imported here, since only priors with heavy tails ever need it.
        from flint import arb, arb_mat

        from pymc_exactbox.runtime.precision import precision

        family, basis, n = self._family, self._covariance.basis, self._covariance.form.n_rows
        with precision(depth + 128):
            points = [list(map(arb, point)) for point in family.points.tolist()]
            rate, m = arb(family.rate) * arb(-2 * s).exp(), len(points)
            entries = [[arb(0)] * m for _ in range(m)]
            for i, point in enumerate(points):
                for j, other in enumerate(points[: i + 1]):
                    a = rate * sum((x - y) * (x - y) for x, y in zip(point, other, strict=True))
                    a = z = a + family.shift
                    factor = 1
                    if family.smoothness < math.inf:
                        z = a.sqrt()
                        factor = 1 + z * (family.smoothness > 1) + a * (family.smoothness > 2) / 3
                    entries[i][j] = entries[j][i] = (factor * (-z).exp()).mid()
            rest = arb_mat(entries)
            if not np.array_equal(basis, np.eye(n)):
                spread = arb_mat(basis.tolist())
                rest = spread * rest * spread.transpose()
            left, order, logs, lower = list(range(n)), [], [], np.zeros((n, n))
            floor = max(rest[i, i].mid() for i in left) * arb(2) ** -depth
            while left:
                diagonal = [rest[i, i].mid() for i in left]
                scale = max(diagonal)
                if not scale > floor:
                    break
                # Ties are common, and must fall as they do in the checker.
                row = left.pop(int(np.argmax([round(float(x / scale), 9) for x in diagonal])))
                pivot, column = rest[row, row].mid(), [rest[i, row].mid() for i in range(n)]
                ratios = [(x / pivot).mid() for x in column]
                lower[left, len(order)] = [float(ratios[i]) for i in left]
                rest -= arb_mat(n, 1, ratios) * arb_mat(1, n, column)
                order.append(row)
                logs.append(float(pivot.log()))
            beyond = float((2 * n * floor).log()) if floor > 0 else -math.inf
        rows = np.array(order + left)
        return PivotedFactor(
            rows, lower[rows] + np.eye(n), np.array(logs + [beyond] * len(left)), len(order)
        )
