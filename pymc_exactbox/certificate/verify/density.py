"""The log density of a row form and its priors, in balls, by the normal equations."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.axis import ZERO, AxisFunction
from pymc_exactbox.certificate.verify.balls import balls, product, to_array, to_matrix
from pymc_exactbox.certificate.verify.projection import Projection, Stack, stacks_of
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
        self.response, self.stacks = balls(form.response[~own]), stacks_of(form)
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
        projection = Projection(self.stacks, 1 / t[:n], np.ones_like(self.independent[0]))
        residual, leverage = self._residual(projection), projection.leverage(len(t))
        squares = residual * residual / t
        G = projection.log_determinant() + self.count @ np.log(t)
        g, q = (self.count - leverage) @ share + ZERO, squares @ share + ZERO
        T = R = np.zeros((0, 0))
        if d:
            T = product(share.T * (self.count - 2 * leverage), share) + projection.traces(share[:n])
            R = product(share.T * squares, share)
            R -= projection.explained(share[:n] * residual[:n, None])
        return Derivatives(G, ZERO + squares.sum(), g, q, T, R)

    def quadratic(self, point: Sequence[float], dropped: int) -> arb:
        """Q without the rows that reach the set `dropped`, or the columns that go with them."""
        n, v = self.n_coupled, np.array([*(arb(x).exp() for x in point), arb(1)])
        weight = (
            self._kept(dropped).astype(int) / to_array(self.variance * to_matrix(v[:, None]))[:, 0]
        )
        residual = self._residual(Projection(self.stacks, weight[:n], self.independent[dropped]))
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
        weight, lengths = balls(kept.astype(float)), np.full(len(claimed), ZERO)
        for entries, rows, columns in self.stacks:
            squares = entries * entries * weight[rows][..., None]
            lengths[columns] = np.sqrt(squares.sum(axis=1) + ZERO)
        for column, target, stacks in self._columns(np.flatnonzero(~anchored)):
            earlier = claimed & ~anchored & (np.arange(len(claimed)) < column)
            residual, fits = Projection(stacks, weight, earlier).fit(target)
            left = ZERO + (residual * residual * weight)[stacks[-1].rows].sum()
            terms = (abs(fit) * lengths[s.columns] for fit, s in zip(fits, stacks, strict=True))
            noise = lengths[column] + sum(term.sum() for term in terms)
            noise *= INDEPENDENT_ABOVE if claimed[column] else DEPENDENT_BELOW
            if not (left > noise * noise if claimed[column] else left <= noise * noise):
                return column
        return None

    def _columns(self, columns: np.ndarray) -> Iterator[tuple[int, np.ndarray, list[Stack]]]:
        """Each of these columns, its entries, and the stacks that it may share a row with."""
        for column in columns.tolist():
            stack = next(stack for stack in self.stacks if column in stack.columns)
            ((block, place),) = np.argwhere(stack.columns == column).tolist()
            target = np.full(self.n_coupled, ZERO)
            target[stack.rows[block]] = stack.entries[block, :, place]
            yield column, target, self.stacks if stack is self.stacks[-1] else [stack.single(block)]

    def _residual(self, projection: Projection) -> np.ndarray:
        n = self.n_coupled
        return np.concatenate([projection.fit(self.response[:n])[0], self.response[n:]])

    def _kept(self, dropped: int) -> np.ndarray:
        in_set = (dropped >> np.arange(self.reaches.shape[1])) % 2 == 1
        return ~self.reaches[:, in_set].any(axis=1)
