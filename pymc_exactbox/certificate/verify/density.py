"""The log density of a row form and its priors, in balls, by the normal equations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat

from pymc_exactbox.certificate.verify.axis import ZERO, AxisFunction
from pymc_exactbox.model import Curve, LogPrior
from pymc_exactbox.reduction import RowForm

# Part of what format 1 means, so it does not follow the reduction's own setting.
RANK_TOLERANCE = 1e-12

balls = np.frompyfunc(arb, 1, 1)


class Derivatives(NamedTuple):
    G: arb
    Q: arb
    g: np.ndarray
    q: np.ndarray
    T: np.ndarray
    R: np.ndarray


def _matrix(array: np.ndarray) -> arb_mat:
    return arb_mat(*array.shape, array.ravel().tolist())


def _array(matrix: arb_mat) -> np.ndarray:
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _array(_matrix(left) * _matrix(right))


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
            terms = [(t.curve, arb(t.weight), arb(t.rate), arb(t.shift)) for t in prior.terms]
            axis = AxisFunction(arb(prior.slope), terms)
            for i in np.flatnonzero(own & reaches[:, k]):
                count, a, y = arb(form.count[i]), arb(form.variance[i, k]), arb(form.response[i])
                self.constant -= count * a.log() / 2
                axis.slope -= count / 2
                if form.response[i]:
                    axis.terms.append((Curve.EXP, y * y / a / 2, arb(-1), ZERO))
            self.axes.append(axis)
        self.reaches, self.independent = reaches[~own], independent
        self.active = self.reaches[:, :-1].any(axis=0).tolist()
        self.variance, self.count = _matrix(balls(form.variance[~own])), balls(form.count[~own])
        self.response, self.design = balls(form.response[~own]), balls(form.design())
        self.prior_rows, self.n_flat = form.prior_rows(), form.n_flat

    def derivatives(self, point: Sequence[float]) -> Derivatives:
        n, d = self.n_coupled, len(point)
        v = np.array([*(arb(x).exp() for x in point), arb(1)])
        t = _array(self.variance * _matrix(v[:, None]))[:, 0]
        share = _array(self.variance)[:, :d] * v[:d] / t[:, None]
        weighted = self.design / t[:n, None]
        normal = _matrix(weighted.T) * _matrix(self.design)
        inverse = _array(normal.inv())
        solver = _product(inverse, weighted.T)
        residual, leverage = self.response.copy(), np.full(len(t), ZERO)
        residual[:n] -= self.design @ (solver @ residual[:n])
        leverage[:n] += (self.design * solver.T).sum(axis=1)
        squares = residual * residual / t

        T = _product(share.T * (self.count - 2 * leverage), share)
        parts = [_product(solver * share[:n, k], self.design) for k in range(d)]
        for k, m in zip(*np.tril_indices(d), strict=True):
            T[k, m] = T[m, k] = T[k, m] + (parts[k] * parts[m].T).sum()
        pulls = _product(weighted.T, share[:n] * residual[:n, None])
        R = _product(share.T * squares, share) - _product(pulls.T, _product(inverse, pulls))
        G = normal.det().log() + self.count @ np.log(t)
        g, q = (self.count - leverage) @ share + ZERO, squares @ share + ZERO
        return Derivatives(G, ZERO + squares.sum(), g, q, T, R)

    def quadratic(self, point: Sequence[float], dropped: int) -> arb:
        """Q without the rows that reach the set `dropped`, or the columns that go with them."""
        n, v = self.n_coupled, np.array([*(arb(x).exp() for x in point), arb(1)])
        weight = self._kept(dropped).astype(int) / _array(self.variance * _matrix(v[:, None]))[:, 0]
        design, residual = self.design[:, self.independent[dropped]], self.response.copy()
        weighted = design.T * weight[:n]
        inverse = _array((_matrix(weighted) * _matrix(design)).inv())
        residual[:n] -= design @ (inverse @ (weighted @ residual[:n]))
        return ZERO + (residual * residual * weight).sum()

    def wrong_rank(self, dropped: int) -> int | None:
        """A column whose rank decision, without the rows that reach `dropped`, is not confirmed.

        A column that keeps its prior row is independent. Any other is dependent if the earlier
        independent ones leave of it at most RANK_TOLERANCE times the lengths that cancelled.
        """
        kept, claimed = self._kept(dropped)[: self.n_coupled], self.independent[dropped]
        anchored = np.append(kept[self.prior_rows], np.zeros(self.n_flat, dtype=bool))
        if not claimed[anchored].all():
            return int((anchored & ~claimed).argmax())
        free = np.flatnonzero(~anchored)
        design = self.design[np.ix_(kept, free)]
        gram = _product(design.T, design)
        lengths = np.sqrt(gram.diagonal())
        for j, column in enumerate(free):
            earlier = np.flatnonzero(claimed[free[:j]])
            overlap = gram[earlier, j]
            fit = _array(_matrix(gram[np.ix_(earlier, earlier)]).solve(_matrix(overlap[:, None])))
            left = gram[j, j] - overlap @ fit[:, 0]
            noise = (lengths[j] + abs(fit[:, 0]) @ lengths[earlier]) * RANK_TOLERANCE
            if not (left > noise * noise if claimed[column] else left <= noise * noise):
                return int(column)
        return None

    def _kept(self, dropped: int) -> np.ndarray:
        in_set = (dropped >> np.arange(self.reaches.shape[1])) % 2 == 1
        return ~self.reaches[:, in_set].any(axis=1)
