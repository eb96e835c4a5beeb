"""A kernel made nearly diagonal by an exact triangular matrix, in flint's balls."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat

from pymc_exactbox.certificate.verify.arrays import stacked
from pymc_exactbox.certificate.verify.balls import balls, to_array, to_matrix
from pymc_exactbox.certificate.verify.doubles import DoubleBalls, product
from pymc_exactbox.certificate.verify.shapes.contrasts import Dual, dual, raised
from pymc_exactbox.certificate.verify.shapes.rows import LIMIT, ShapeRows, exact
from pymc_exactbox.model.shapes import Kernel
from pymc_exactbox.runtime.precision import precision

_GRID, _FARTHEST, _DEPTHS, _TIE = 0.125, 600.0, (192, 384, 768, 1536, 3072), 1 - 1e-9


class _Turned(NamedTuple):
    """After T, the rows in `order` have a kernel from exp(least) to exp(most), on a diagonal.

    The lower bound is for the leading rows together, and is zero in the rest. `columns` is T times
    the plain columns and the response.
    """

    order: list[int]
    least: np.ndarray
    most: np.ndarray
    columns: DoubleBalls
    growth: np.ndarray


class PivotProofs:
    def __init__(self, rows: ShapeRows, family: Kernel) -> None:
        self._rows, self._family = rows, family
        private = [x[0][:, np.count_nonzero(x[0], axis=0) == 1] for x in rows.owned]
        logs = stacked([(exact(x) * x).sum(1) for x in private]).lower().log().lower().mid
        self._noises = np.where(np.isnan(logs), -math.inf, logs)
        self._turned = functools.lru_cache(64)(self._turn)

    def _depth(self, logs: np.ndarray) -> int:
        floor = np.logaddexp.reduce(self._noises + logs[:, None]).min()
        bits = (logs[self._rows.owner] - max(floor, -LIMIT)) / math.log(2) + 32
        return next((depth for depth in _DEPTHS if depth >= bits), _DEPTHS[-1])

    def steps(self, low: float, high: float, logs: np.ndarray) -> list[np.ndarray]:
        k = self._rows.owner
        if not (low > -_FARTHEST and high < _FARTHEST and logs[k] > -math.inf):
            return []
        node = math.ceil(high / _GRID) * _GRID
        turned = self._turned(node, self._depth(logs))
        own = (turned.least - (exact(node) - low) * self._family.dimension).lower().mid
        steps = self._noises[:, turned.order]
        both = np.array([steps[k], np.where(np.isnan(own), -math.inf, own)])
        top = both.max(axis=0)
        total = (exact(both) - top).exp().where(both > -math.inf, 0.0).sum().log() + top
        steps[k] = np.fmax(top, total.lower().mid)
        return [steps]

    def duals(self, low: float, high: float, logs: np.ndarray) -> list[Dual]:
        rows, k, (variances, is_lost) = self._rows, self._rows.owner, raised(logs)
        if (
            not (low > -_FARTHEST and high < _FARTHEST and logs[k] < math.inf)
            or is_lost[rows.owners].any()
        ):
            return []
        node = math.floor(low / _GRID) * _GRID
        turned = self._turned(node, self._depth(logs))
        gain = (exact(high) - node) * self._family.dimension + logs[k] + 1e-6
        weights, is_open = raised((gain + turned.most).upper().mid)
        owned = [np.append(rows.owners == j, False) for j in range(rows.d)]
        columns = [turned.columns.where(is_own, 0.0) for is_own in owned]
        parts = stacked([product(x, x.swap()) for x in columns]) * variances[:, None, None]
        parts = rows.with_family(parts, exact(np.diag(weights)))
        errors = (
            np.array([(turned.growth[:, x] ** 2).sum(axis=1) for x in owned]) * variances[:, None]
        )
        sizes, response = parts.mid.diagonal(0, 1, 2) + 1e-11 * errors, turned.columns[:, -1]
        response = stacked([response, exact(0 * weights)])
        found = dual([parts], sizes, response, turned.growth[:, -1], ~is_open)
        return [Dual(found.values, found.q * 1.01)]

    def _kernel(self, s: float) -> arb_mat:
        family, points = self._family, balls(self._family.points)
        gaps = points[:, None] - points
        a = (gaps * gaps).sum(axis=2) * (arb(-2 * s).exp() * family.rate) + arb(family.shift)

        def entry(a: arb) -> arb:
            if family.smoothness == math.inf:
                return (-a).exp()
            factor = (arb(1), 1 + a.sqrt(), 1 + a.sqrt() + a / 3)[int(family.smoothness)]
            return factor * (-a.sqrt()).exp()

        basis = to_matrix(self._rows.basis)
        return basis * to_matrix(np.frompyfunc(entry, 1, 1)(a)) * basis.transpose()

    def _turn(self, s: float, depth: int) -> _Turned:
        form, n = self._rows.form, self._rows.form.n_rows
        with precision(depth + 256):
            M = self._kernel(s)
            rest, lower = M.mid(), np.zeros((n, n), dtype=object)
            left, order = list(range(n)), []
            floor = max(rest[i, i] for i in left) * arb(2) ** -depth
            while left and (largest := max(rest[i, i] for i in left)) > floor:
                order.append(row := next(i for i in left if rest[i, i] >= (largest * _TIE).mid()))
                left.remove(row)
                column = arb_mat(n, 1, [rest[i, row] for i in range(n)])
                ratios = (column / rest[row, row]).mid()
                lower[left, len(order) - 1] = [ratios[i, 0] for i in left]
                rest = (rest - ratios * column.transpose()).mid()
            rank, order = len(order), order + left
            lower = lower[order] + np.eye(n, dtype=int)
            inverse = to_matrix(lower).solve(to_matrix(np.eye(n)), algorithm="approx").mid()
            T = to_matrix(np.tril(to_array(inverse), -1) + np.eye(n, dtype=int))
            turned = to_array(T * to_matrix(to_array(M)[order][:, order]) * T.transpose())
            sizes = abs(turned)
            least = 2 * turned.diagonal()[:rank] - sizes[:rank, :rank].sum(axis=1)
            # The kernels leave more for the last rows, which moves their contrast.
            most = [
                x if i < rank else x.max(2 * n * floor) for i, x in enumerate(sizes.sum(axis=1))
            ]
            rows = np.column_stack([form.columns[0, :, : form.n_plain], form.response[0]])[order]
            columns = DoubleBalls.from_arb(to_array(T * to_matrix(rows)))
            logs = [DoubleBalls.from_arb([x.log() for x in side]) for side in (least, most)]
            T, lower = (np.abs(x.astype(float)) for x in (to_array(T), lower))
        least = np.append(logs[0].lower().mid, [math.nan] * len(left))
        return _Turned(order, least, logs[1].upper().mid, columns, T @ (lower @ (T @ np.abs(rows))))
