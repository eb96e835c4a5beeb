"""The log density of a row form and its priors, in balls, by the normal equations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.axis import ZERO, AxisFunction
from pymc_exactbox.certificate.verify.balls import balls, product, to_array, to_matrix
from pymc_exactbox.model import Curve, LogPrior
from pymc_exactbox.reduction import RowForm

# Part of what format 1 means, so they do not follow the reduction's own setting. Between them
# either claim stands, since keeping a column that can be inverted is always sound.
DEPENDENT_BELOW, INDEPENDENT_ABOVE = 1e-12, 2e-15


class Derivatives(NamedTuple):
    G: arb
    Q: arb
    g: np.ndarray
    q: np.ndarray
    T: np.ndarray
    R: np.ndarray


class Density:
    """``log f = constant - (G + Q) / 2 + sum(axes)``, at the precision in force when it is made.

    A matrix that this precision cannot invert raises ZeroDivisionError.
    """

    def __init__(self, form: RowForm, priors: Sequence[LogPrior], independent: np.ndarray) -> None:
        reaches, self.n_coupled = form.variance > 0, form.n_coupled
        own = (reaches.sum(axis=1) == 1) & ~reaches[:, -1]
        own[: self.n_coupled] = False
        # A count below one would break sqrt(T_kk) >= |P_k| and det(I - P) >= 1 - tr P.
        if not (
            (form.variance >= 0).all()
            and (form.count[: self.n_coupled] == 1).all()
            and (form.count[~own] >= 1).all()
        ):
            raise ValueError(
                "The certificate is not proved: a row has a negative variance, or a count that "
                "the proofs do not cover."
            )
        self.constant = sum((arb(prior.constant) for prior in priors), arb(form.log_constant))
        self.axes = []
        for k, prior in enumerate(priors):
            axis = AxisFunction.of(prior)
            for i in np.flatnonzero(own & reaches[:, k]):
                count, a, y = arb(form.count[i]), arb(form.variance[i, k]), arb(form.response[i])
                self.constant -= count * a.log() / 2
                axis.slope -= count / 2
                if form.response[i]:
                    axis.terms.append((Curve.EXP, y * y / a / 2, arb(-1), ZERO))
            self.axes.append(axis)
        self.reaches, self.independent = reaches[~own], independent
        self.active = self.reaches[:, :-1].any(axis=0).tolist()
        self.variance, self.count = to_matrix(balls(form.variance[~own])), balls(form.count[~own])
        self.response, self.design = balls(form.response[~own]), balls(form.design())
        self.prior_rows, self.n_flat = form.prior_rows(), form.n_flat

    def value(self, point: Sequence[float]) -> arb:
        G, Q, *_ = self.derivatives(point)
        own = (axis.value(arb(x)) for axis, x in zip(self.axes, point, strict=True))
        return sum(own, self.constant - (G + Q) / 2)

    def derivatives(self, point: Sequence[float]) -> Derivatives:
        n, d = self.n_coupled, len(point)
        v = np.array([*(arb(x).exp() for x in point), arb(1)])
        t = to_array(self.variance * to_matrix(v[:, None]))[:, 0]
        share = to_array(self.variance)[:, :d] * v[:d] / t[:, None]
        weighted = self.design / t[:n, None]
        normal = to_matrix(weighted.T) * to_matrix(self.design)
        inverse = to_array(normal.inv())
        solver = product(inverse, weighted.T)
        residual, leverage = self.response.copy(), np.full(len(t), ZERO)
        residual[:n] -= self.design @ (solver @ residual[:n])
        leverage[:n] += (self.design * solver.T).sum(axis=1)
        squares = residual * residual / t

        T = product(share.T * (self.count - 2 * leverage), share)
        parts = [product(solver * share[:n, k], self.design) for k in range(d)]
        for k, m in zip(*np.tril_indices(d), strict=True):
            T[k, m] = T[m, k] = T[k, m] + (parts[k] * parts[m].T).sum()
        pulls = product(weighted.T, share[:n] * residual[:n, None])
        R = product(share.T * squares, share) - product(pulls.T, product(inverse, pulls))
        G = normal.det().log() + self.count @ np.log(t)
        g, q = (self.count - leverage) @ share + ZERO, squares @ share + ZERO
        return Derivatives(G, ZERO + squares.sum(), g, q, T, R)

    def quadratic(self, point: Sequence[float], dropped: int) -> arb:
        """Q without the rows that reach the set `dropped`, or the columns that go with them."""
        n, v = self.n_coupled, np.array([*(arb(x).exp() for x in point), arb(1)])
        weight = (
            self._kept(dropped).astype(int) / to_array(self.variance * to_matrix(v[:, None]))[:, 0]
        )
        design, residual = self.design[:, self.independent[dropped]], self.response.copy()
        weighted = design.T * weight[:n]
        inverse = to_array((to_matrix(weighted) * to_matrix(design)).inv())
        residual[:n] -= design @ (inverse @ (weighted @ residual[:n]))
        return ZERO + (residual * residual * weight).sum()

    def wrong_rank(self, dropped: int) -> int | None:
        """A column whose rank decision, without the rows that reach `dropped`, is not confirmed.

        A column that keeps its prior row is independent. Any other is judged by what the earlier
        independent ones leave of it, beside the lengths that cancelled.
        """
        kept, claimed = self._kept(dropped)[: self.n_coupled], self.independent[dropped]
        anchored = np.append(kept[self.prior_rows], np.zeros(self.n_flat, dtype=bool))
        if not claimed[anchored].all():
            return int((anchored & ~claimed).argmax())
        free = np.flatnonzero(~anchored)
        design = self.design[np.ix_(kept, free)]
        gram = product(design.T, design)
        lengths = np.sqrt(gram.diagonal())
        for j, column in enumerate(free):
            earlier = np.flatnonzero(claimed[free[:j]])
            overlap = gram[earlier, j]
            fit = to_array(
                to_matrix(gram[np.ix_(earlier, earlier)]).solve(to_matrix(overlap[:, None]))
            )
            left = gram[j, j] - overlap @ fit[:, 0]
            tolerance = INDEPENDENT_ABOVE if claimed[column] else DEPENDENT_BELOW
            noise = (lengths[j] + abs(fit[:, 0]) @ lengths[earlier]) * tolerance
            if not (left > noise * noise if claimed[column] else left <= noise * noise):
                return int(column)
        return None

    def _kept(self, dropped: int) -> np.ndarray:
        in_set = (dropped >> np.arange(self.reaches.shape[1])) % 2 == 1
        return ~self.reaches[:, in_set].any(axis=1)
