"""The log density of some variances and a shape parameter."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import TOP, Axes
from pymc_exactbox.bounds.prior_target import OwnAnchorTarget
from pymc_exactbox.bounds.shapes.bounder import ShapeBounder
from pymc_exactbox.bounds.shapes.ceiling import BLURRED
from pymc_exactbox.bounds.shapes.covariance import ETA, LIMIT, ShapedCovariance, factored
from pymc_exactbox.bounds.shapes.expansion import blur_at, expand_at
from pymc_exactbox.bounds.target import FOR_PLANES, NO_EVALUATIONS, NO_LEVELS, Levels
from pymc_exactbox.model import Curve, LogPrior, Term
from pymc_exactbox.model.shapes import ShapeScale
from pymc_exactbox.reduction.shapes import ShapeForm
from pymc_exactbox.runtime.threads import one_blas_thread

_STEP = 2.0**-20


@dataclass(frozen=True, eq=False)
class ShapeTarget(OwnAnchorTarget):
    """A shape form times a prior for each axis. It is a `Target`, and `scale` is its last axis."""

    form: ShapeForm
    priors: tuple[LogPrior, ...]
    scale: ShapeScale
    centre: np.ndarray

    @property
    def work(self) -> int:
        """Roughly the nanoseconds that one evaluation takes."""
        n = self.form.n_rows
        return 40_000 + n * n * (8 + n // 16)

    def low_mass_guess(self) -> float:
        """The log mass if the density were as narrow as this many rows could make it."""
        narrowest = -0.5 * math.log(1.0 + self.form.n_rows + self.form.line_count.sum())
        bend = abs(self.derivatives(self.centre[None])[2][0, -1, -1])
        own = min(narrowest, -0.5 * math.log(bend)) if 0 < bend < math.inf else narrowest
        return (
            float(self.evaluate(self.centre[None])[0][0]) + len(self.priors[1:]) * narrowest + own
        )

    def rank(self, axis: int) -> int:
        """The number of contrasts that an axis's variance adds to."""
        form = self.form
        if axis == len(self.priors) - 1:
            return 0
        columns = form.columns[:, :, form.owners == axis].sum(axis=0)
        return int(np.linalg.matrix_rank(columns) if columns.size else 0) + int(
            form.line_count[axis]
        )

    @cached_property
    def covariance(self) -> ShapedCovariance:
        return ShapedCovariance(self.form, self.scale)

    @cached_property
    def _bounder(self) -> ShapeBounder:
        return ShapeBounder(self.covariance, self.axes, self._own)

    @cached_property
    def _own(self) -> list[LogPrior]:
        """Each axis's prior, times its own line."""
        form, found = self.form, list(self.priors)
        for k in np.flatnonzero(form.line_count[:-1]):
            terms = (
                (Term(Curve.EXP, form.line_squares[k] / 2, -1.0),) if form.line_squares[k] else ()
            )
            found[k] += LogPrior(0.0, -form.line_count[k] / 2, terms)
        return found

    @cached_property
    def axes(self) -> Axes:
        form, is_variance = self.form, np.arange(len(self.priors)) < len(self.priors) - 1
        terms = [(k, *term, 0.0) for k, prior in enumerate(self.priors) for term in prior.terms]
        squares = form.line_squares * is_variance
        terms += [(k, Curve.EXP, x / 2, -1.0, 0.0, 1.0) for k, x in enumerate(squares) if x]
        constants = [form.log_constant, -form.line_squares[-1] / 2]
        constants += [prior.constant for prior in self.priors]
        return Axes(
            terms=np.array(terms, dtype=float).reshape(-1, 6),
            prior_slope=np.array([float(prior.slope) for prior in self.priors]),
            line_slope=-0.5 * form.line_count * is_variance,
            line_squares=squares,
            line_error=2 * BLURRED * (squares > 0),
            constant=math.fsum(constants),
            constant_error=ETA * (math.fsum(map(abs, constants)) + 100 * form.n_rows),
            active=np.ones(len(self.priors), dtype=bool),
            n=np.zeros(len(self.priors)),
            centre=np.array(self.centre, dtype=float),
            eta=ETA,
            zeta=ETA,
        )

    def bound(
        self,
        lo: np.ndarray,
        hi: np.ndarray,
        anchors: np.ndarray | None = None,
        levels: Levels = NO_LEVELS,
    ) -> np.ndarray:
        lo, hi = (np.array(corner, dtype=float, order="C") for corner in (lo, hi))
        with one_blas_thread(), np.errstate(all="ignore"):
            if levels == FOR_PLANES:
                return self._bounder.two_planes(lo, hi)
            return self._bounder(lo, hi, NO_LEVELS if levels == NO_EVALUATIONS else levels)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        form, covariance = self.form, self.covariance
        found = np.full((len(points), 4), np.nan)
        with one_blas_thread(), np.errstate(all="ignore"):
            logs, s = self._log_variances(points), covariance.own_variable(points[:, -1])
            is_inside = ((self.lower <= points) & (points <= self.upper)).all(axis=1)
            for i in np.flatnonzero(
                is_inside & (np.abs(logs) < LIMIT).all(axis=1) & np.isfinite(s)
            ):
                V, sizes = covariance.at(np.exp(logs[i]), s[i])
                if (at := factored(V, sizes)) is not None:
                    W, size = at.whitener, np.array([1, abs(s[i])]) @ np.abs(form.response)
                    u, error = W @ (form.response[0] + s[i] * form.response[1]), np.abs(W) @ size
                    rough = at.kappa + (np.abs(u @ W) @ np.sqrt(sizes)) ** 2 + 2 * np.abs(u) @ error
                    found[i] = at.G, u @ u, rough, sizes.sum() + size @ size
            G, Q, rough, size = found.T
            own = [
                prior.derivatives(x)[0] - prior.constant
                for prior, x in zip(self._own, points.T, strict=True)
            ]
            values = self.axes.constant - (G + Q) / 2 + np.sum(own, axis=0)
            squares = form.n_rows + form.line_count.sum() + Q + np.exp(-logs) @ form.line_squares
            allowance = ETA * (2 * rough + np.abs(G) + squares + 100 * np.abs(own).sum(axis=0))
            allowance += self.axes.constant_error + blur_at(covariance, logs, size) * squares
        is_known = np.isfinite(values + allowance)
        return np.where(is_known, values, -np.inf), np.where(
            is_known, allowance, np.where(is_inside, np.inf, 0.0)
        )

    @staticmethod
    def _log_variances(points: np.ndarray) -> np.ndarray:
        return np.column_stack([points[:, :-1], np.zeros(len(points))])

    def _tops(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        with one_blas_thread(), np.errstate(all="ignore"):
            return self._bounder.precise_ceilings(lo, hi)[:, TOP]

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, (count, d) = self.evaluate(points)[0], points.shape
        gradients, hessians = np.full((count, d), np.nan), np.full((count, d, d), np.nan)
        rows = np.flatnonzero(np.isfinite(values))
        with one_blas_thread(), np.errstate(all="ignore"):
            if found := expand_at(self.covariance, points[rows] - _STEP, points[rows] + _STEP):
                rows = rows[found.rows]
                own = np.array(
                    [p.derivatives(x) for p, x in zip(self._own, points[rows].T, strict=True)]
                )
                gradients[rows] = found.linear / _STEP + own[:, 1].T
                hessians[rows] = 2 * found.square / _STEP**2 + own[:, 2].T[:, None] * np.eye(d)
        return values, gradients, hessians
