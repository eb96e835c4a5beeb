"""The log density of a row form and its priors, in flint's balls, by the normal equations."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat

from pymc_exactbox.certificate.verify import quick
from pymc_exactbox.certificate.verify.axis import ZERO, AxisFunction
from pymc_exactbox.certificate.verify.balls import balls, product, to_array, to_matrix
from pymc_exactbox.certificate.verify.projection import Projection
from pymc_exactbox.certificate.verify.rows import StackedRows
from pymc_exactbox.model import Curve, LogPrior


class Derivatives(NamedTuple):
    G: arb
    g: np.ndarray
    Q: arb
    q: np.ndarray
    T: np.ndarray
    R: np.ndarray
    S: np.ndarray


class Density:
    """``log f = constant - (G + Q) / 2 + sum(axes)``, at the precision in force when it is made.

    A matrix that this precision cannot invert raises ZeroDivisionError.
    """

    def __init__(self, rows: StackedRows, priors: Sequence[LogPrior]) -> None:
        self.rows, self.axes, form = rows, [], rows.form
        self.constant = sum((arb(prior.constant) for prior in priors), arb(form.log_constant))
        for k, prior in enumerate(priors):
            axis, squares = AxisFunction.of(prior), ZERO
            for i in np.flatnonzero(rows.is_own & (form.variance[:, k] > 0)):
                count, a, y = arb(form.count[i]), arb(form.variance[i, k]), arb(form.response[i])
                self.constant -= count * a.log() / 2
                axis.slope -= count / 2
                squares += y * y / a
            if rows.has_own_line[k]:
                axis.terms.append((Curve.EXP, squares / 2, arb(-1), ZERO))
            self.axes.append(axis)

    @cached_property
    def _variance(self) -> arb_mat:
        return to_matrix(balls(self.rows.variance))

    def value(self, point: Sequence[float]) -> arb:
        return self._with_axes(point, self._deviance(point))

    def rough_value(self, point: Sequence[float]) -> arb:
        """Through balls of doubles. Not finite where those do not serve."""
        if self.rows.form.chain is not None:
            return arb.nan()
        with np.errstate(all="ignore"):
            row = quick.moments(self.rows, np.array([point], dtype=float), True)[0]
            total = row[0] + row[1 + len(point)]
            if not np.isfinite(total.mid + total.rad):
                return arb.nan()
        return self._with_axes(point, arb(float(total.mid), float(total.rad)))

    def tangent(self, point: Sequence[float]) -> tuple[arb, np.ndarray]:
        return self.derivatives(point)[:2]

    def derivatives(self, point: Sequence[float]) -> Derivatives:
        n, d, count = self.rows.n_coupled, len(point), balls(self.rows.count)
        t, projection = self._weigh(point, 0)
        share = to_array(self._variance)[:, :d] * [arb(x).exp() for x in point] / t[:, None]
        residual = self._residual(projection, balls(self.rows.response))
        leverage, squares = projection.leverage(len(t)), residual * residual / t
        G = projection.log_determinant() + count @ np.log(t)
        g, q = (count - leverage) @ share + ZERO, squares @ share + ZERO
        T = R = S = np.zeros((0, 0))
        if d:
            T = product(share.T * (count - 2 * leverage), share) + projection.traces(share[:n])
            u = np.array([self._residual(projection, own * residual) for own in share.T])
            weighted = u / t
            R = product(weighted, u.T)
            S = np.array([product(weighted * own, u.T) for own in share.T])
        return Derivatives(G, g, ZERO + squares.sum(), q, T, R, S)

    def quadratic(self, point: Sequence[float], dropped: int) -> arb:
        """Q without the rows that reach the set `dropped`, or the columns that go with them."""
        t, projection = self._weigh(point, dropped)
        residual = self._residual(projection, balls(self.rows.response))
        return ZERO + (residual * residual / t)[self.rows.kept(dropped)].sum()

    def _with_axes(self, point: Sequence[float], deviance: arb) -> arb:
        own = (axis.value(arb(x)) for axis, x in zip(self.axes, point, strict=True))
        return sum(own, self.constant - deviance / 2)

    def _deviance(self, point: Sequence[float]) -> arb:
        """G + Q"""
        t, projection = self._weigh(point, 0)
        residual = self._residual(projection, balls(self.rows.response))
        total = projection.log_determinant() + balls(self.rows.count) @ np.log(t)
        return total + (residual * residual / t).sum()

    def _weigh(self, point: Sequence[float], dropped: int) -> tuple[np.ndarray, Projection]:
        rows, v = self.rows, np.array([*(arb(x).exp() for x in point), arb(1)])
        t = to_array(self._variance * to_matrix(v[:, None]))[:, 0]
        weight = (rows.kept(dropped).astype(int) / t)[: rows.n_coupled]
        return t, Projection(rows.stacks, weight, rows.independent[dropped])

    def _residual(self, projection: Projection, target: np.ndarray) -> np.ndarray:
        n = self.rows.n_coupled
        return np.concatenate([projection.fit(target[:n])[0], target[n:]])
