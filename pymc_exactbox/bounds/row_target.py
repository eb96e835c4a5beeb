"""The log density of a row form's log variances, computed by the kernels."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pymc_exactbox.bounds.bounder import Bounder
from pymc_exactbox.bounds.evaluation import evaluate_rows, seconds_per_evaluation
from pymc_exactbox.bounds.kernels import batch, table
from pymc_exactbox.bounds.kernels.boxes import Axes
from pymc_exactbox.bounds.kernels.layout import Packed
from pymc_exactbox.bounds.kernels.packing import as_set, pack, regress_without
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.prior_target import SLIVER, PriorSupport
from pymc_exactbox.bounds.target import NO_LEVELS, Levels
from pymc_exactbox.model import LogPrior
from pymc_exactbox.reduction import RowForm
from pymc_exactbox.runtime.running import compile_once

# The kernels take any number of axes, but each multiplies the boxes by about six. A posterior may
# have the larger number only if it is a product of independent parts.
MAX_COUPLED, MAX_SCALES = 6, 8

# An allowance beyond this, and this share of the terms' size, comes from stiffness.
_PRECISE, _PRECISE_SHARE = 1e-8, 1e-10
_MILDER_DISTANCES = (24.0, 18.0, 30.0, 12.0, 40.0, 6.0, 0.0, -12.0)


class Curvature(NamedTuple):
    """The log density at a point, and its derivatives, with every line counted in T."""

    value: float
    allowance: float
    gradient: np.ndarray
    hessian: np.ndarray
    T: np.ndarray
    eta: float


@dataclass(frozen=True, eq=False)
class RowTarget(PriorSupport):
    """A row form times a prior for each axis. It is a `Target`."""

    form: RowForm
    priors: tuple[LogPrior, ...]
    packed: Packed

    @classmethod
    def build(
        cls,
        form: RowForm,
        priors: Sequence[LogPrior],
        centre: np.ndarray,
        restricted: bool = True,
        rank_decisions: np.ndarray | None = None,
    ) -> RowTarget:
        """Unless `restricted`, the flat coefficients are maximised over, not integrated out.

        `rank_decisions` repeats those of an earlier build.
        """
        return cls(form, tuple(priors), pack(form, priors, centre, restricted, rank_decisions))

    def __getstate__(self) -> dict[str, Any]:
        return {"form": self.form, "priors": self.priors, "packed": self.packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Dask hands back read-only arrays, for which numba would compile the kernels again.
        self.__dict__.update(state, packed=copy.deepcopy(state["packed"]))

    @property
    def uncoupled(self) -> RowTarget:
        """Without the factors of the prior that join axes."""
        return self

    def centred(self, centre: np.ndarray) -> RowTarget:
        return replace(self, packed=self.packed._replace(centre=np.array(centre, dtype=float)))

    @property
    def centre(self) -> np.ndarray:
        return self.packed.centre

    @property
    def active(self) -> np.ndarray:
        """Whether each axis enters a row that is not a line of its own."""
        return self.packed.active

    @property
    def rank_decisions(self) -> np.ndarray:
        """Row s marks the columns that stay independent without the rows that depend on set s.

        Bit k of s is scale k, and the bit after the scales is the known variance.
        """
        return self.packed.independent

    @cached_property
    def work(self) -> int:
        """Roughly the nanoseconds that one evaluation takes, from the sizes alone."""
        return int(1e9 * seconds_per_evaluation(self.packed))

    def low_mass_guess(self) -> float:
        """The log mass if the density were as narrow as this many rows could make it."""
        narrowest = -0.5 * math.log(1.0 + np.abs(self.form.count).sum())
        return float(self.evaluate(self.centre[None])[0][0]) + len(self.priors) * narrowest

    @cached_property
    def bounder(self) -> Bounder:
        packed = self.packed
        shared = {name: getattr(packed, name) for name in Axes._fields if name != "n"}
        rows = packed.regression
        axes = Axes(n=rows.counts @ (rows.variance[:, :-1] > 0), **shared)
        return Bounder(axes, partial(evaluate_rows, packed))

    def bound(
        self,
        lo: np.ndarray,
        hi: np.ndarray,
        anchors: np.ndarray | None = None,
        levels: Levels = NO_LEVELS,
    ) -> np.ndarray:
        return self.bounder(
            lo, hi, anchors, batch.Thrift(float(levels.log_mass), float(levels.top), 1.0)
        )

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = self._at(points, 0)
        return results[:, 0], results[:, 1]

    def enclose(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, allowance = self.evaluate(points)
        lower = values - allowance
        upper = np.where(np.isfinite(allowance), values, 0.0) + allowance
        size = np.abs(np.where(np.isfinite(values), values, 0.0)) + self.form.count.sum()
        size += self.packed.constant_error / self.packed.eta
        rows = np.flatnonzero(allowance > _PRECISE + _PRECISE_SHARE * size)
        if len(rows):
            below, above = self._from_milder_points(points[rows])
            lower[rows], upper[rows] = np.fmax(lower[rows], below), np.fmin(upper[rows], above)
        return lower, upper

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, _, gradients, hessians, _ = self._second_order(points)
        return values, gradients, hessians

    def curvature(self, point: np.ndarray) -> Curvature:
        value, allowance, gradient, hessian, T = (x[0] for x in self._second_order(point[None]))
        T = T - 2 * np.diag(self.packed.line_slope)
        return Curvature(value, allowance, gradient, hessian, T, self.packed.eta)

    def null_space(self, axes: np.ndarray) -> tuple[float, bool]:
        """Of the contrasts whose variance comes from these axes alone: how many there are, and
        whether the data have any part in them."""
        others, n = int(as_set(np.append(~axes, True))), self.form.n_coupled
        dimension, kept = self._contrasts_without(others)
        if self.form.response[n:][kept[n:]].any():
            return dimension, True
        Q, Q_error, _ = regress_without(self.packed, others)
        return dimension, bool(dimension > 0 and Q > 0 and not 0.5 * Q <= Q_error < math.inf)

    def rank(self, axes: np.ndarray) -> float:
        """The number of contrasts that these axes add variance to."""
        return self._contrasts_without(0)[0] - self._contrasts_without(int(as_set(axes)))[0]

    def _contrasts_without(self, left_out: int) -> tuple[float, np.ndarray]:
        """Their number, and the rows that remain."""
        kept = as_set(self.form.variance > 0) & left_out == 0
        independent = self.packed.independent[left_out, : self.packed.regression.n_determinant]
        return self.form.count[kept].sum() - np.count_nonzero(independent), kept

    def _second_order(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        results, d = self._at(points, 2), len(self.priors)
        matrices = results[:, 2 + d :].reshape(len(points), 2, d, d)
        return results[:, 0], results[:, 1], results[:, 2 : 2 + d], matrices[:, 0], matrices[:, 1]

    def _at(self, points: np.ndarray, order: int) -> np.ndarray:
        d, points = len(self.priors), np.array(points, dtype=float, order="C")
        # Below this a variance is zero to every digit, but exp would underflow.
        anchors = np.where(self.active, np.maximum(points, self.centre - 400.0), self.centre)
        rows = evaluate_rows(self.packed, anchors, np.zeros(len(points), dtype=np.int64), order)
        results = np.empty((len(points), 2 + (d + 2 * d * d if order else 0)))
        # Any other layout would be compiled again.
        anchors, rows = np.ascontiguousarray(anchors), np.ascontiguousarray(rows)
        compile_once(batch.log_densities)(self.bounder.axes, points, anchors, rows, results)
        results[~(np.isfinite(results[:, 0]) & np.isfinite(results[:, 1])), :2] = -np.inf, np.inf
        return results

    def _from_milder_points(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The planes of the rows' part, on boxes that reach each point from nearer the centre."""
        packed, none = self.packed, np.zeros(len(self.priors))
        bare = packed._replace(terms=packed.terms[:0], prior_slope=none, line_slope=none)
        rows_only = replace(self, packed=bare)
        lower, upper = np.full(len(points), -np.inf), np.full(len(points), np.inf)
        for distance in _MILDER_DISTANCES:
            floor, ceiling = self.centre - distance, self.centre + abs(distance)
            low, high = points < floor, points > ceiling
            lo = np.where(low, -np.inf, np.minimum(points, ceiling))
            hi = np.where(high, np.inf, points + SLIVER * (1 + np.abs(points)))
            hi = np.where(low, floor, hi)
            boxes = Partition(lo, hi, rows_only.bound(lo, hi))
            with np.errstate(invalid="ignore"):
                plane = boxes.top + (boxes.slope * (points - boxes.peak_corner)).sum(axis=1)
                lower, upper = np.fmax(lower, plane - boxes.gap), np.fmin(upper, plane)
            lower = np.fmax(lower, rows_only._least_below(np.maximum(points, floor), low))
        u = points @ packed.line_slope
        u += sum(p(x) - p.constant for p, x in zip(self.priors, points.T, strict=True))
        with np.errstate(over="ignore", divide="ignore"):
            lines = 0.5 * np.exp(np.log(packed.line_squares) - points)
        lines = np.minimum(lines, 1e200)
        least, most = lines @ np.maximum(1 - packed.line_error, 0), lines @ (1 + packed.line_error)
        return lower + u - most, np.where(u == -np.inf, 0.0, upper) + u - least

    def _least_below(self, points: np.ndarray, lowered: np.ndarray) -> np.ndarray:
        """A lower bound on the rows' part, however far the `lowered` variances fall from these."""
        d, (values, allowance) = len(self.priors), self.evaluate(points)
        anchors = np.where(self.active, points, self.centre)
        rows = evaluate_rows(self.packed, anchors, np.zeros(len(points), dtype=np.int64), 2)
        g, q = (rows[:, start : start + d] for start in table.offsets(d)[:2])
        with np.errstate(invalid="ignore"):
            gamma = np.where(lowered, g + rows[:, [table.TRACE_ERROR]], 0.0).sum(axis=1)
            rise = np.where(lowered, q + rows[:, [table.Q_ERROR]], 0.0).sum(axis=1)
            return np.where(gamma < 0.25, values - allowance - rise, -np.inf)
