"""A kernel's Cholesky factor in many digits, for variances too large for doubles to resolve it."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pymc_exactbox.bounds.shapes.contrasts import ContrastBound, above, best_contrast
from pymc_exactbox.bounds.shapes.covariance import LIMIT, ShapedCovariance
from pymc_exactbox.model.shapes import Kernel

# Factors are made at multiples of this, in the log length-scale, and no further out than that.
GRID, FARTHEST = 0.125, 600.0
# Pivots are followed until they are this many bits below the first, or 2, 4 ... times as many.
LEAST_DEPTH, MOST_DEPTH, _SPARE_BITS = 192, 3072, 128
# The first pivot within this share of the largest is taken.
TIE = 1 - 1e-9
_PAD = 1e-6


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
        wanted = (log_variance - max(floor, -LIMIT)) / math.log(2) + 32
        doublings = math.ceil(math.log2(max(min(wanted, MOST_DEPTH) / LEAST_DEPTH, 1)))
        return LEAST_DEPTH << doublings

    def steps(self, low: float, high: float, logs: np.ndarray) -> list[np.ndarray]:
        """As `OnSlice.steps`, for log length-scales from `low` to `high`. `logs` set the depth."""
        k = self._covariance.owner
        if not (low > -FARTHEST and high < FARTHEST and logs[k] > -math.inf):
            return []
        node = math.ceil(high / GRID) * GRID
        loss = self._family.dimension * (node - low) + _PAD
        factor = self._factor(node, self._depth(logs[k], logs))
        pivots = np.where(np.arange(len(factor.logs)) < factor.rank, factor.logs, -math.inf)
        steps = self._log_noises[factor.order].T.copy()
        steps[k] = np.logaddexp(steps[k], pivots - loss)
        return [steps]

    def contrast(self, low: float, high: float, logs: np.ndarray) -> ContrastBound:
        """Found among the rows' combinations that the kernel leaves independent."""
        covariance, form, k = self._covariance, self._covariance.form, self._covariance.owner
        owners, (variances, is_lost) = form.owners[: form.n_plain], above(logs)
        if (
            not (low > -FARTHEST and high < FARTHEST and logs[k] < math.inf)
            or is_lost[owners].any()
        ):
            return ContrastBound.none(covariance.d)
        node = math.floor(low / GRID) * GRID
        gain = self._family.dimension * (high - node) + _PAD
        factor = self._factor(node, self._depth(logs[k], logs))
        weights, is_open = above(logs[k] + gain + factor.logs)
        plain = form.columns[0, :, : form.n_plain] * np.sqrt(variances[owners])
        rows = np.column_stack([plain, form.response[0]])[factor.order]
        inverse = linalg.solve_triangular(factor.lower, np.eye(len(rows)), lower=True)
        turned = inverse @ rows
        # The factor was rounded, and so was its inverse.
        errors = np.abs(inverse) @ (np.abs(factor.lower) @ (np.abs(inverse) @ np.abs(rows)))
        owned = [
            (turned[:, :-1][:, owners == j], errors[:, :-1][:, owners == j])
            for j in range(len(logs))
        ]
        parts = np.array([columns @ columns.T for columns, _ in owned])
        parts[k] += np.diag(weights)
        sizes = parts.diagonal(0, 1, 2) + [1e-11 * (error**2).sum(axis=1) for _, error in owned]
        response = np.array([turned[:, -1], 0 * weights])
        found = best_contrast([parts], sizes, response, errors[:, -1], ~is_open)
        return ContrastBound(found.values, found.q * 1.01)

    def _factorise(self, s: float, depth: int) -> PivotedFactor:
        # Imported here, since only priors with heavy tails ever need it.
        from flint import arb, arb_mat

        from pymc_exactbox.runtime.precision import precision

        n = self._covariance.form.n_rows
        with precision(depth + _SPARE_BITS):
            matrix, found = self._matrix(s), arb_mat(n, n)
            left, lower = list(range(n)), np.zeros((n, n))
            order: list[int] = []
            pivots: list[arb] = []
            diagonal = [matrix[i][i] for i in left]
            floor = max(diagonal) * arb(2) ** -depth
            while left and (largest := max(diagonal[i] for i in left)) > floor:
                # Ties are common, and must fall as they do in the checker.
                least = (largest * TIE).mid()
                left.remove(row := next(i for i in left if diagonal[i] >= least))
                j, weights = len(order), [(found[row, k] * x).mid() for k, x in enumerate(pivots)]
                explained = (found * arb_mat(n, 1, weights + [0] * (n - j))).entries()
                for i in left:
                    entry = matrix[row][i] - explained[i]
                    found[i, j] = ratio = (entry / diagonal[row]).mid()
                    lower[i, j], diagonal[i] = float(ratio), (diagonal[i] - ratio * entry).mid()
                order.append(row)
                pivots.append(diagonal[row])
            logs = [float(x.log()) for x in (*pivots, *[2 * n * floor] * len(left))]
        rows = np.array(order + left)
        return PivotedFactor(rows, lower[rows] + np.eye(n), np.array(logs), len(order))

    def _matrix(self, s: float) -> list[list[Any]]:
        """The kernel's part of the covariance, at the precision in force."""
        from flint import arb, arb_mat

        family, basis = self._family, self._covariance.basis
        points, nu = np.frompyfunc(arb, 1, 1)(family.points), family.smoothness
        rate, shift, third = (
            family.rate * arb(-2 * s).exp(),
            arb(family.shift),
            arb(int(nu > 2)) / 3,
        )
        first, second = np.tril_indices(len(points))
        gaps, entries = points[first] - points[second], []
        for square in (gaps * gaps).sum(axis=1):
            a = rate * square + shift
            z = a if nu == math.inf else a.sqrt()
            entries.append((-z).exp() * (1 + z + a * third) if 1 < nu < 3 else (-z).exp())
        matrix = np.empty((len(points), len(points)), dtype=object)
        matrix[first, second] = matrix[second, first] = [entry.mid() for entry in entries]
        if np.array_equal(basis, np.eye(len(basis))):
            return matrix.tolist()
        spread = arb_mat(basis.tolist())
        return (spread * arb_mat(matrix.tolist()) * spread.transpose()).mid().tolist()
