"""The global maximum of a likelihood, proved by branch and bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from pymc_exactbox.bounds.climb import climb, distinct_peaks, natural_scales
from pymc_exactbox.bounds.cross_check import cross_check
from pymc_exactbox.bounds.kernels.boxes import REACH
from pymc_exactbox.bounds.kernels.routes import dense_work_in
from pymc_exactbox.bounds.partition import Choice, Partition, refine
from pymc_exactbox.bounds.posterior import (
    build_target,
    describe_tail,
    require_identified,
    tail_rates,
)
from pymc_exactbox.bounds.row_target import MAX_COUPLED, RowTarget
from pymc_exactbox.bounds.summit import bound_summit
from pymc_exactbox.bounds.target import Levels
from pymc_exactbox.model import LogPrior, MixedModel, UnsupportedModelError
from pymc_exactbox.reduction import RowForm, reduce_model

# Nanoseconds of evaluations that a proof may take, reckoned from the sizes so as to be repeatable.
_WORK_BUDGET = 2e10
_MOST_BOXES = 300_000
_HOPELESS_BOXES = 20_000
_FEWEST_EVALUATIONS = {1: 20, 2: 40, 3: 100, 4: 500, 5: 2_500, 6: 15_000}
# A climb towards zero jumps this far below the centre, in logs.
_ZERO_DEPTH = 32.0
_RIVAL_DROP = 10.0
_RIVAL_STARTS = 24

Peaks: TypeAlias = list[tuple[np.ndarray, float]]


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best variances found, their log likelihood, and a proved bound on the maximum.

    Unless `proved`, `reason` says why not; if the search never began, `loglik` is -inf.
    """

    variances: np.ndarray
    loglik: float
    upper: float
    proved: bool
    reason: str = ""
    n_boxes: int = 0
    _find_rivals: Callable[[], Peaks] = list

    @cached_property
    def rivals(self) -> Peaks:
        """The variances and log likelihood of each lower peak found. The proof needs none."""
        return self._find_rivals()


def maximise_likelihood(
    model: MixedModel, *, restricted: bool, tolerance: float = 1e-6, resolution: float = 0.0
) -> Optimum:
    """Maximise over all variances, zeros included, with the flat coefficients integrated out
    (REML, if `restricted`) or maximised over (ML). The scales' priors are ignored.

    A residual no longer than `resolution` is rounding that the response came with, and counts as 0.
    """
    d = len(model.scales)
    untried = Optimum(np.full(d, np.nan), -math.inf, math.inf, False)
    if not 1 <= d <= MAX_COUPLED:
        return replace(untried, reason=f"a proof needs 1 to {MAX_COUPLED} unknown variances")
    # With more variances the budget buys narrower designs, which are quick to reduce and judge.
    most_work = dense_work_in(1e-9 * _WORK_BUDGET / _FEWEST_EVALUATIONS[min(d, 3)])
    try:
        reduction = reduce_model(model, precise=True, restricted=restricted, most_work=most_work)
    except UnsupportedModelError:
        return replace(untried, reason="the design is too large for a proof")
    require_identified(reduction)

    form = reduction.form
    is_noise = np.abs(form.response) <= resolution
    is_noise[: form.n_coupled] = False
    form = replace(form, response=np.where(is_noise, 0.0, form.response))
    # Variances near one and no constant keep the rounding allowance below the tolerance.
    form, unit, shift = _standardised(form, restricted)
    target = build_target(form, _possible_range(form, restricted), restricted)
    if _FEWEST_EVALUATIONS[d] * target.work > _WORK_BUDGET:
        return replace(untried, reason="the design is too large for a proof")
    cross_check(reduction)
    for axes, direction, rate in tail_rates(target):
        if rate > 0:
            limit = describe_tail(model.scales, axes, direction)
            return replace(untried, reason=f"the likelihood grows without limit as {limit}")
    search = _Search(target, tolerance)
    if search.rounding > tolerance:
        return replace(
            untried, reason="rounding error is too large; centre and scale the variables"
        )
    boxes, _ = refine(search.target, search.boxes, search.choose, _MOST_BOXES)
    upper = max(float(search.tops(boxes).max()), search.height)

    (variances,), (lowest,), (highest,) = _settle(search, search.best[None])
    proved = bool(upper - lowest <= tolerance)
    reason = "" if proved else f"{len(boxes):,} boxes left a gap of {upper - lowest:.2g}"
    loglik, rivals = (lowest + highest) / 2 + shift, partial(_rivals, search, boxes, unit, shift)
    return Optimum(
        variances * unit, float(loglik), float(upper + shift), proved, reason, len(boxes), rivals
    )


def _rivals(search: _Search, boxes: Partition, unit: float, shift: float) -> Peaks:
    variances, lowest, highest = _settle(search, search.lower_peaks(boxes))
    return list(zip(variances * unit, ((lowest + highest) / 2 + shift).tolist(), strict=True))


def _settle(search: _Search, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variances, each exactly zero if it is as well off there, and bounds on their heights."""
    target, deepest = search.target, search.target.centre - REACH
    points = np.maximum(peaks, deepest)
    lowest, highest = target.enclose(points)
    for k in np.flatnonzero(np.isinf(target.lower)):
        zeroed = np.where(np.arange(len(deepest)) == k, deepest, points)
        low, high = target.enclose(zeroed)
        as_high = (high >= lowest - 1e-3 * search.tolerance) & (high - low < search.tolerance)
        points[as_high], lowest[as_high], highest[as_high] = (
            a[as_high] for a in (zeroed, low, high)
        )
    return np.where(points <= deepest, 0.0, np.exp(points)), lowest, highest


def _standardised(form: RowForm, restricted: bool) -> tuple[RowForm, float, float]:
    """The form in a power-of-four unit of variance, that unit, and the log likelihood it lost."""
    unit = 1.0
    if not form.variance[:, -1].any() and form.response.any():
        unit = 4.0 ** round(natural_scales(form).max() / math.log(4))
    response, rounding = form.response / unit**0.5, form.rounding.with_response_over(unit**0.5)
    scaled = replace(form, response=response, log_constant=0.0, rounding=rounding)
    return scaled, unit, form.log_constant - 0.5 * _dimension(form, restricted) * math.log(unit)


def _dimension(form: RowForm, restricted: bool) -> float:
    return form.count.sum() - form.n_columns + (0 if restricted else form.n_flat)


def _possible_range(form: RowForm, restricted: bool) -> list[LogPrior]:
    """With no known variance, Q equals the dimension at any maximum, and no line can exceed Q."""
    floors = np.full(form.n_scales, -np.inf)
    if not form.variance[:, -1].any():
        for i in range(form.n_coupled, len(form.count)):
            (axes,) = np.nonzero(form.variance[i])
            if len(axes) == 1 and form.response[i]:
                least = form.response[i] ** 2 / form.variance[i, axes[0]]
                least = math.log(least / _dimension(form, restricted)) - 0.01
                floors[axes[0]] = max(floors[axes[0]], least)
    return [LogPrior(lower=floor) for floor in floors]


class _Search:
    """The best point so far, and the rule that names the boxes which might hold a better one."""

    def __init__(self, target: RowTarget, tolerance: float) -> None:
        self.tolerance = tolerance
        self.zero = target.centre - _ZERO_DEPTH
        self.is_homogeneous = not target.form.variance[:, -1].any()
        (self.best,), (self.height,) = self._climb(target, target.centre[None])
        self.target = target.centred(np.maximum(self.best, target.centre - 6))
        levels = Levels(top=self.height)
        self.boxes = Partition.orthants(self.target, target.lower, target.upper, levels)
        self.summit = bound_summit(self.target, self.best)
        self.rounding = 2 * float(target.evaluate(self.target.centre[None])[1][0])

    def _climb(self, target: RowTarget, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Climb, then drop each variance that is better off near zero."""
        points, heights = climb(target, starts, longest_step=2.0, iterations=40, tolerance=1e-2)
        for k in np.flatnonzero(np.isinf(target.lower)):
            zeroed = points.copy()
            zeroed[:, k] = np.minimum(points[:, k], self.zero[k])
            values, allowance = target.evaluate(zeroed)
            better = values >= heights - np.minimum(allowance, 0.01 * self.tolerance)
            points[better], heights[better] = zeroed[better], values[better]
        return climb(target, points, longest_step=2.0, iterations=60, tolerance=1e-13)

    def tops(self, boxes: Partition) -> np.ndarray:
        """Upper bounds, after ruling out boxes in which all variances are too small to be best."""
        top = boxes.top.copy()
        if self.summit is not None:
            lo, hi, bound = self.summit
            near = ((lo <= boxes.lo) & (boxes.hi <= hi)).all(axis=1)
            top[near] = np.minimum(top[near], bound)
        rows = np.flatnonzero(np.isinf(top) & np.isfinite(boxes.hi).all(axis=1))
        if self.is_homogeneous and len(rows):
            # Scaling every variance up gains (Q - dimension) / 2, and Q is least at the far corner.
            values, allowance = self.target.evaluate(boxes.hi[rows])
            gain = self.target.derivatives(boxes.hi[rows])[1].sum(axis=1)
            top[rows[np.isfinite(values) & (gain > 1e-3 + 8 * allowance)]] = -np.inf
        return top

    def choose(self, boxes: Partition) -> Choice:
        attained = boxes.attained
        if attained.max() > self.height + 0.1 * self.tolerance:
            corner = np.maximum(boxes.peak_corner[attained.argmax()], self.zero)
            (point,), (height,) = self._climb(self.target, corner[None])
            if height > self.height:
                self.best, self.height = point, height
                self.summit = bound_summit(self.target, point)
        tops = self.tops(boxes)
        # A box that is down to its rounding allowance has nothing more to give.
        is_open = (tops > self.height + 0.5 * self.tolerance) & (boxes.gap > 8 * self.rounding)
        rows = np.flatnonzero(is_open | (tops > self.height + self.tolerance + 8 * self.rounding))
        is_spent = self.target.bounder.n_evaluations * self.target.work > 2 * _WORK_BUDGET
        if is_spent or (len(boxes) > _HOPELESS_BOXES and tops.max() == math.inf):
            rows = rows[:0]
        return Choice(rows, boxes.curved_axis[rows], Levels(top=self.height))

    def lower_peaks(self, boxes: Partition) -> np.ndarray:
        """The other peaks that climbs from the coarser high boxes reach."""
        high = boxes[np.flatnonzero(boxes.top > self.height - _RIVAL_DROP)]
        starts = high.middle[_spread(high.middle, self.best, self.target.centre)]
        points, heights = self._climb(self.target, starts)
        # In logs every zero variance looks level, so check that the likelihood falls away from it.
        nudged = np.where(points <= self.zero, self.zero + _ZERO_DEPTH / 2, points)
        gradient = self.target.derivatives(nudged)[1]
        is_peak = np.where(points <= self.zero, gradient <= 0, np.abs(gradient) < 1e-3).all(axis=1)
        # A point as high as the best lies on a level ridge with it.
        is_peak &= (heights > self.height - _RIVAL_DROP) & (np.abs(heights - self.height) > 1e-9)
        points, heights = (
            np.vstack([self.best, points[is_peak]]),
            np.r_[self.height + self.tolerance, heights[is_peak]],
        )
        return distinct_peaks(self.target, points, heights)[1:]


def _spread(points: np.ndarray, taken: np.ndarray, centre: np.ndarray) -> list[int]:
    """A few of the points, each as far as possible from those before. Small variances are alike."""
    points, taken = np.logaddexp(points, centre - 4), np.logaddexp(taken, centre - 4)
    distance = np.abs(points - taken).sum(axis=1)
    chosen: list[int] = []
    while len(chosen) < _RIVAL_STARTS and distance.max(initial=0) > 0.3:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.abs(points - points[chosen[-1]]).sum(axis=1))
    return chosen
