"""The log density of some variances and a shape parameter."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import GAP, MASS_UPPER, RULE, SLOPE, SPLIT_AXIS, TOP, Axes
from pymc_exactbox.bounds.kernels.features import FEATURES
from pymc_exactbox.bounds.shapes import kernels
from pymc_exactbox.bounds.shapes.ceiling import BLURRED, Ceiling
from pymc_exactbox.bounds.shapes.covariance import ETA, ShapedCovariance, factored
from pymc_exactbox.bounds.shapes.expansion import LIMIT, anchors_of, blur_at, by_features, moments
from pymc_exactbox.bounds.target import NO_EVALUATIONS, NO_LEVELS, Levels
from pymc_exactbox.model import Curve, LogPrior, Term
from pymc_exactbox.model.shapes import ShapeScale
from pymc_exactbox.reduction.shapes import ShapeForm
from pymc_exactbox.runtime.running import compile_once
from pymc_exactbox.runtime.threads import one_blas_thread

import os
SAT=float(os.environ.get("SAT",300)); EXT=float(os.environ.get("EXT",0.1))
_SLIVER = 1e-11
# A file's anchors lie within this distance of the centre.
_REACH = 200.0
# With a wider gap than this, the ceiling may be the better bound.
_WIDE_GAP = 4.0
_MOST_REMEMBERED = 200_000


@dataclass(frozen=True, eq=False)
class ShapeTarget:
    """A shape form times a prior for each axis. It is a `Target`, and `scale` is its last axis."""

    form: ShapeForm
    priors: tuple[LogPrior, ...]
    scale: ShapeScale
    centre: np.ndarray

    shares_anchors = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def centred(self, centre: np.ndarray) -> ShapeTarget:
        return replace(self, centre=np.array(centre, dtype=float))

    @property
    def lower(self) -> np.ndarray:
        return np.array([prior.lower for prior in self.priors])

    @property
    def upper(self) -> np.ndarray:
        return np.array([prior.upper for prior in self.priors])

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
    def _ceiling(self) -> Ceiling:
        return Ceiling(self.covariance)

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
        """Every box has an anchor of its own. The cheaper rules go first."""
        lo, hi = (np.array(corner, dtype=float, order="C") for corner in (lo, hi))
        levels = NO_LEVELS if levels == NO_EVALUATIONS else levels
        judge = TOP if levels.top > -math.inf else MASS_UPPER

        def matters(results: np.ndarray) -> np.ndarray:
            return (results[:, MASS_UPPER] >= levels.log_mass) & (results[:, TOP] >= levels.top)

        def improve(rows: np.ndarray, rule: Callable[..., np.ndarray], margin: float = 0.0) -> None:
            found = self._remembered(rule, lo[rows], hi[rows])
            is_better = found[:, judge] < results[rows, judge] + margin
            is_better |= (found[:, RULE] == FEATURES) & (found[:, GAP] < _WIDE_GAP)
            results[rows[is_better]] = found[is_better]

        with one_blas_thread(), np.errstate(all="ignore"):
            results = self._remembered(self._plain_ceilings, lo, hi)
            improve(np.flatnonzero(matters(results)), self._expansions, 1.0)
            rows = np.flatnonzero(matters(results) & (results[:, RULE] != FEATURES))
            is_stiff = [self._ceiling.needs_digits(lo[i], hi[i]) for i in rows]
            improve(rows[is_stiff], self._precise_ceilings)
            rows = rows[matters(results[rows])]
            results[rows, SPLIT_AXIS] = self._remembered(self._best_cuts, lo[rows], hi[rows])[:, 0]
            anchors = np.clip(anchors_of(lo, hi), self.centre - _REACH, self.centre + _REACH)
        results[:, -len(self.priors) :] = anchors
        return results

    @cached_property
    def _memory(self) -> dict[tuple[str, bytes], np.ndarray]:
        return {}

    def _remembered(
        self, rule: Callable[..., np.ndarray], lo: np.ndarray, hi: np.ndarray
    ) -> np.ndarray:
        """The trial, the certificate and its draws all begin with the same boxes."""
        memory, keys = self._memory, [(rule.__name__, x.tobytes()) for x in np.hstack([lo, hi])]
        found = [memory.get(key) for key in keys]
        if new := [i for i, row in enumerate(found) if row is None]:
            for i, row in zip(new, rule(lo[new], hi[new]), strict=True):
                found[i] = row
                if len(memory) < _MOST_REMEMBERED:
                    memory[keys[i]] = row
        return np.array(found) if found else np.zeros((0, SLOPE + 2 * len(self.priors)))

    def _expansions(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return by_features(self.covariance, self.axes, lo, hi)

    def _plain_ceilings(
        self, lo: np.ndarray, hi: np.ndarray, is_precise: bool = False
    ) -> np.ndarray:
        results = np.zeros((len(lo), SLOPE + 2 * lo.shape[1]))
        heights, tilts = np.zeros(len(lo)), np.zeros(lo.shape)
        for i in np.lexsort([hi[:, -1], lo[:, -1]]):
            heights[i], tilts[i] = self._ceiling(lo[i], hi[i], is_precise)
        compile_once(kernels.raise_ceilings)(self.axes, lo, hi, heights, tilts, results)
        results[:, SPLIT_AXIS] = self._extents(lo, hi).argmax(axis=1)
        return results

    def _precise_ceilings(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return self._plain_ceilings(lo, hi, is_precise=True)

    def _extents(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Each axis's width, against its distance from the centre."""
        distance = np.maximum(np.maximum(lo - self.centre, self.centre - hi), 0.0)
        return np.where(hi - lo < math.inf, (hi - lo) / (1 + distance), 2 + 1 / (1 + distance))

    def _best_cuts(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """A guess: the axis whose width costs the ceiling most."""
        end = np.where(np.isinf(lo), hi, lo)
        outward = np.maximum(np.abs(end - self.centre), 1.0) * np.where(np.isinf(lo), -1.0, 1.0)
        cuts = np.where(hi - lo == math.inf, end + outward, (lo + hi) / 2)
        slacks = np.zeros(lo.shape)
        for i in np.lexsort([hi[:, -1], lo[:, -1]]):
            slacks[i] = self._ceiling.slacks(lo[i], hi[i], cuts[i])
        return (np.log1p(np.clip(slacks, 0, SAT)) + EXT * self._extents(lo, hi)).argmax(axis=1)[:, None]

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

    def enclose(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, allowance = self.evaluate(points)
        lower, upper = values - allowance, np.where(allowance < np.inf, values, 0.0) + allowance
        if len(rows := np.flatnonzero(allowance == np.inf)):
            lo = points[rows]
            with one_blas_thread(), np.errstate(all="ignore"):
                upper[rows] = self._precise_ceilings(lo, lo + _SLIVER * (1 + np.abs(lo)))[:, TOP]
        return lower, upper

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (count, d), covariance = points.shape, self.covariance
        values = self.evaluate(points)[0]
        gradients, hessians = np.full((count, d), np.nan), np.full((count, d, d), np.nan)
        with one_blas_thread(), np.errstate(all="ignore"):
            logs, s = self._log_variances(points), covariance.own_variable(points[:, -1])
            steps = covariance.steps(points[:, -1], np.full(count, _SLIVER))
            for i in np.flatnonzero(np.isfinite(values)):
                at = covariance.expansion(s[i], 0.0)
                if at is None or (found := moments(at, np.exp(logs[i]), covariance.owner)) is None:
                    continue
                rise, bend = steps[i, 1] / _SLIVER, 2 * steps[i, 2] / _SLIVER**2
                alpha, owned = (found.q - found.g) / 2, np.eye(d)[at.owners]
                owned[:, -1] = 0.0
                is_order = [at.orders == j for j in range(3)]
                J = owned * is_order[0][:, None]
                J[:, -1] = rise * is_order[1]
                H = J.T @ (found.T / 2 - found.R) @ J + np.diag((alpha * is_order[0]) @ owned)
                cross = rise * (alpha * is_order[1]) @ owned
                H[-1] += cross
                H[:, -1] += cross
                H[-1, -1] += alpha @ (bend * is_order[1] + 2 * rise**2 * is_order[2])
                own = np.array(
                    [p.derivatives(x) for p, x in zip(self._own, points[i], strict=True)]
                )
                gradients[i], hessians[i] = alpha @ J + own[:, 1], H + np.diag(own[:, 2])
        return values, gradients, hessians
