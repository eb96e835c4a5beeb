"""G, Q and their derivatives for a pair form, in balls. The first axis runs over the points."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.arrays import Balls, stacked
from pymc_exactbox.certificate.verify.axis import AxisFunction
from pymc_exactbox.certificate.verify.doubles import DoubleBalls, product
from pymc_exactbox.certificate.verify.evaluations import AxisEvaluations
from pymc_exactbox.model import Curve, LogPrior
from pymc_exactbox.model.pairs import NOISE
from pymc_exactbox.reduction.pairs import PairForm


def axis_evaluations(
    form: PairForm, priors: Sequence[LogPrior], kind: type[Balls]
) -> AxisEvaluations:
    """The priors and the line, at the precision in force."""
    constant = sum((arb(prior.constant) for prior in priors), arb(form.log_constant))
    axes, half = [AxisFunction.of(prior) for prior in priors], arb(form.line_squares) / 2
    if len(priors) > NOISE:
        axes[NOISE].slope -= arb(form.line_count) / 2
        axes[NOISE].terms.append((Curve.EXP, half, arb(-1), arb(0)))
    else:
        constant -= half
    return AxisEvaluations(axes, np.ones(len(priors), dtype=bool), constant, kind)


def times(left: Balls, right: Balls) -> Balls:
    """Of two stacks of matrices."""
    if isinstance(left, DoubleBalls) and isinstance(right, DoubleBalls):
        return product(left, right)
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def tanh_half(x: Balls, is_finite: np.ndarray | bool = True) -> tuple[Balls, Balls]:
    """tanh(x / 2), and one less its square. Where x stands for an infinity, it gives the sign."""
    sign = np.where(x.mid > 0, 1.0, -1.0)
    small = (-sign * x).exp().where(np.asarray(is_finite), 0.0)
    return sign * (1 - small) / (1 + small), 4 * small / ((1 + small) * (1 + small))


class Evaluation:
    """At standard deviations `first`, `second` and `sigma`, and the correlation's axis x."""

    def __init__(self, form: PairForm, first: Balls, second: Balls, x: Balls, sigma: Balls) -> None:
        self._form, self._exact, p = form, sigma.exact, form.n_columns
        size, exact = len(sigma.mid), sigma.exact
        rho, rest = (part[:, None] for part in tanh_half(x))
        a, b = (first / sigma)[:, None], (second / sigma)[:, None]
        z00, z01, z11 = a * form.roots[:, 0, 0], b * form.roots[:, 0, 1], b * form.roots[:, 1, 1]
        # The rows' covariance over the noise, and the inverse of its Cholesky factor.
        along, across = z00 + rho * z01, rest * z11
        c00, c10 = 1 + along * along + rest * z01 * z01, along * rho * z11 + across * z01
        det = c00 + z11 * z11 + z00 * z00 * z11 * across
        f00, f11 = 1 / c00.sqrt(), (c00 / det).sqrt().where(~form.is_single, 0.0)
        f10 = -f11 * c10 / c00
        self._whitened = f00, f10, f11, z00, z01, z11

        top, bottom = (form.grouped[:, i] for i in range(2))
        over, zero = (1 / sigma)[:, None], exact(np.zeros((size, 1, 1)))
        f00, f10, f11 = ((f * over)[..., None] for f in (f00, f10, f11))
        priors = zero + np.eye(p, p + 1)[form.n_flat :]
        W = zero.join(
            [f00 * top, f10 * top + f11 * bottom, over[..., None] * form.plain, priors], 1
        )
        # Any such triangle will do. This one makes the columns nearly orthonormal.
        self.triangle = triangle = _preconditioner(W.mid)
        self._Y = Y = times(W, exact(triangle))
        gram = times(Y.swap(), Y)
        defect = gram[:, :p, :p] - np.eye(p)
        self.defect = (defect * defect).sum(2).sum(1).root_above()
        self.defect = self.defect.where((0.01 - self.defect).is_nonnegative())
        self.overlap = 1.01 * (gram[:, :p, p] * gram[:, :p, p]).sum(1).root_above()

        diagonal = exact(np.abs(triangle.diagonal(0, 1, 2)[:, :p]))
        self.log_det = (-2 * diagonal.log().sum(1)).widened(1.02 * np.sqrt(p) * self.defect)
        self.G = det.log().sum(1) + 2 * form.n_rows * sigma.log() + self.log_det
        self.Q = gram[:, p, p].widened(self.overlap * self.overlap)

    @cached_property
    def moments(self) -> tuple[Balls, Balls, Balls, Balls]:
        """g, q, T and R, with the points last."""
        form, (f00, f10, f11, z00, z01, z11) = self._form, self._whitened
        (size, J), p, m = f00.shape, form.n_columns, len(form.plain)
        # The true basis and residual differ from these, in each row, by a share of its length.
        U = self._Y[:, : 2 * J + m, :p]
        length = 1.01 * (U * U).sum(2).root_above()
        doubts = stacked([*[self.defect] * p, self.overlap], 1)
        Y = self._Y[:, : 2 * J + m].widened(length[..., None] * doubts[:, None])
        v0, v1, w0, w1 = f00 * z00, f10 * z00, f00 * z01, f10 * z01 + f11 * z11
        p00 = stacked([v0 * v0, w0 * w0, 2 * v0 * w0, f00 * f00], 1)
        p01 = stacked([v0 * v1, w0 * w1, v0 * w1 + v1 * w0, f00 * f10], 1)
        p11 = stacked([v1 * v1, w1 * w1, 2 * v1 * w1, f10 * f10 + f11 * f11], 1)
        is_noise, columns = np.arange(4) == NOISE, Y.swap()[:, None]
        top, bottom, plain = columns[..., :J], columns[..., J : 2 * J], columns[..., 2 * J :]
        a, b, c = (x[:, :, None] for x in (p00, p01, p11))
        PY = Y.join(
            [a * top + b * bottom, b * top + c * bottom, plain * is_noise[:, None, None]], 3
        )
        M = times(PY.reshape(size, 4 * (p + 1), -1), Y).reshape(size, 4, p + 1, p + 1)

        def squares(x: Balls) -> Balls:
            flat = x.reshape(size, 4, int(np.prod(x.shape[2:])))
            return times(flat, flat.swap())

        g = (p00 + p11).sum(2) + m * is_noise - M[:, :, range(p), range(p)].sum(2)
        T = squares(Y.join([p00, p01, p01, p11], 2)) + m * np.outer(is_noise, is_noise)
        T += squares(M[:, :, :p, :p]) - 2 * squares(PY[:, :, :p])
        R = squares(PY[:, :, p]) - squares(M[:, :, p, :p])
        last = [x.moved(lambda part: np.moveaxis(part, 0, -1)) for x in (g, M[:, :, p, p], T, R)]
        return last[0], last[1], last[2], last[3]


def _preconditioner(W: np.ndarray) -> np.ndarray:
    """An upper triangle whose last diagonal entry is 1."""
    p = W.shape[2] - 1
    triangle = np.tile(np.eye(p + 1), (len(W), 1, 1))
    finite = np.nan_to_num(W, posinf=0.0, neginf=0.0)
    triangle[:, :p] = np.asarray(np.linalg.qr(finite, mode="r"))[:, :p]
    inverse = np.tile(np.eye(p + 1), (len(W), 1, 1))
    for k in reversed(range(p)):
        known = np.einsum("nj,njm->nm", triangle[:, k, k + 1 :], inverse[:, k + 1 :])
        inverse[:, k] = (inverse[:, k] - known) / triangle[:, k, k, None]
    return np.triu(inverse)
