"""The subdivider: boxes that tile a target's support, and the loop that splits them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import (
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    RULE,
    SLOPE,
    SPLIT_AXIS,
    TOP,
)
from pymc_exactbox.bounds.target import NO_LEVELS, Levels, Target
from pymc_exactbox.runtime.errors import RoundingError

# No prior in doubles has mass further out, in log variance, than this.
_FARTHEST_CUT = 1e9
# Splitting a box removes about this much of its gap in mass.
_GAIN_PER_SPLIT = 0.3
# Gaps are sorted into this many grades for each factor of e, and boxes that hold this share of the
# tolerance are left alone.
_GRADES, _KEPT_SHARE = 8, 0.75
# From this many boxes on, and at each doubling, ask whether rounding is most of the gap.
_FIRST_REVIEW, _REVIEWED_BOXES = 4096, 32
_TRIAL_RTOL = 3.0
# A box's gap in log mass is never much less than this many allowances.
_ALLOWANCES_IN_GAP = 16.0


@dataclass(frozen=True, eq=False)
class Partition:
    """Boxes ``lo <= x <= hi`` in log variance. Neighbours in the list are close in space.

    On each box ``plane(x) - gap <= log f(x) <= plane(x)``, for the plane with the given `slope`
    whose highest value on the box is `top`. The mass bounds are logs, and tighter than the planes'.
    """

    lo: np.ndarray
    hi: np.ndarray
    results: np.ndarray

    @classmethod
    def orthants(
        cls, target: Target, lo: np.ndarray, hi: np.ndarray, levels: Levels = NO_LEVELS
    ) -> Partition:
        """The box from `lo` to `hi`, cut through the target's centre."""
        sides = [
            [(a, c), (c, b)] if a < c < b else [(a, b)]
            for a, c, b in zip(lo, target.centre, hi, strict=True)
        ]
        pairs = list(itertools.product(*sides))
        corners = np.array(pairs, dtype=float).reshape(len(pairs), len(sides), 2)
        lo, hi = corners[:, :, 0].copy(), corners[:, :, 1].copy()
        return cls(lo, hi, target.bound(lo, hi, None, levels))

    def __len__(self) -> int:
        return len(self.lo)

    def __getitem__(self, rows: np.ndarray) -> Partition:
        return Partition(self.lo[rows], self.hi[rows], self.results[rows])

    def __add__(self, other: Partition) -> Partition:
        pairs = (self.lo, other.lo), (self.hi, other.hi), (self.results, other.results)
        return Partition(*map(np.concatenate, pairs))

    @property
    def top(self) -> np.ndarray:
        return self.results[:, TOP]

    @property
    def gap(self) -> np.ndarray:
        return self.results[:, GAP]

    @property
    def slope(self) -> np.ndarray:
        return self.results[:, SLOPE : SLOPE + self.lo.shape[1]]

    @property
    def anchor(self) -> np.ndarray:
        """The point from whose evaluation each box was bounded."""
        d = self.lo.shape[1]
        return self.results[:, SLOPE + d : SLOPE + 2 * d]

    @property
    def touches(self) -> np.ndarray:
        """Where each box's tangents touch the couplings of the prior, if it has any."""
        return self.results[:, SLOPE + 2 * self.lo.shape[1] :]

    @property
    def mass_lower(self) -> np.ndarray:
        return self.results[:, MASS_LOWER]

    @property
    def mass_upper(self) -> np.ndarray:
        return self.results[:, MASS_UPPER]

    @property
    def rule(self) -> np.ndarray:
        return self.results[:, RULE]

    @property
    def peak_corner(self) -> np.ndarray:
        """A corner at which each box's plane reaches `top`; a finite one if there is a choice."""
        at_hi = (self.slope > 0) | ((self.slope == 0) & np.isinf(self.lo))
        return np.where(at_hi, self.hi, self.lo)

    @property
    def fall(self) -> np.ndarray:
        """How far the plane falls along each axis."""
        return np.abs(self.slope) * np.where(self.slope == 0, 0.0, self.hi - self.lo)

    @property
    def bottom(self) -> np.ndarray:
        """A lower bound on log f over each box."""
        with np.errstate(invalid="ignore", over="ignore"):
            bottom = self.top - (self.gap + self.fall.sum(axis=1)) * (1 + 1e-14)
        return np.where(np.isnan(bottom), -np.inf, np.nextafter(bottom, -np.inf))

    @property
    def attained(self) -> np.ndarray:
        """A value that log f reaches, or comes as near as one likes to, in each box."""
        with np.errstate(invalid="ignore"):
            return np.where(
                np.isfinite(self.gap), np.nextafter(self.top - self.gap, -np.inf), -np.inf
            )

    @property
    def curved_axis(self) -> np.ndarray:
        """The axis to cut so that the planes come closer together."""
        return self.results[:, SPLIT_AXIS].astype(int)

    @property
    def steepest_axis(self) -> np.ndarray:
        """The axis to cut so that `top` and `bottom` come closer together."""
        fall = self.fall
        return np.where(fall.max(axis=1) > self.gap, fall.argmax(axis=1), self.curved_axis)

    def tilted(self, tilt: float) -> Partition:
        """The planes of ``log f + tilt * sum(x)``. The masses are still those of f."""
        if tilt == 0:
            return self
        results = self.results.copy()
        results[:, SLOPE : SLOPE + self.lo.shape[1]] += tilt
        tilted, old = Partition(self.lo, self.hi, results), self.peak_corner
        with np.errstate(invalid="ignore", over="ignore"):
            moved = np.where(tilted.peak_corner == old, 0.0, tilted.peak_corner - old)
            climb = np.abs(tilted.slope * np.where(tilted.slope == 0, 0.0, moved)).sum(axis=1)
            pad = 1e-14 * (
                np.abs(self.top) + np.abs(old).sum(axis=1) + np.abs(moved).sum(1) + climb
            )
            top = self.top + tilt * old.sum(axis=1) + climb + pad
        results[:, TOP] = np.where(np.isnan(top), np.inf, top)
        results[:, GAP] = np.where(np.isfinite(top), self.gap + 2 * pad, np.inf)
        return tilted

    @property
    def middle(self) -> np.ndarray:
        """A point inside each box."""
        lo = np.where(np.isinf(self.lo), self.hi - 2, self.lo)
        return 0.5 * (lo + np.where(np.isinf(self.hi), lo + 2, self.hi))

    def split(
        self,
        target: Target,
        rows: np.ndarray,
        axes: np.ndarray | None = None,
        levels: Levels = NO_LEVELS,
    ) -> Partition:
        """Cut each of these boxes in two, unless doubles cannot. By default, on its best axis."""
        axes = self.results[rows, SPLIT_AXIS].astype(int) if axes is None else axes
        order = np.argsort(rows)
        rows, axes = rows[order], axes[order]
        low, high, centre = self.lo[rows, axes], self.hi[rows, axes], target.centre[axes]
        end = np.where(np.isinf(low), high, low)
        outward = np.maximum(np.abs(end - centre), 1.0) * np.where(np.isinf(low), -1.0, 1.0)
        cuts = np.where(high - low == np.inf, end + outward, (low + high) / 2)
        possible = (low < cuts) & (cuts < high) & (np.abs(cuts) < _FARTHEST_CUT)
        return self._cut(target, rows[possible], axes[possible], cuts[possible], levels)

    def cut_along(
        self, target: Target, axis: int, at: float, levels: Levels = NO_LEVELS
    ) -> Partition:
        """Cut every box that straddles this value."""
        rows = np.flatnonzero((self.lo[:, axis] < at) & (at < self.hi[:, axis]))
        if len(rows) == 0 or abs(at) >= _FARTHEST_CUT:
            return self
        return self._cut(target, rows, np.full(len(rows), axis), np.full(len(rows), at), levels)

    def _cut(
        self, target: Target, rows: np.ndarray, axes: np.ndarray, cuts: np.ndarray, levels: Levels
    ) -> Partition:
        copies = np.ones(len(self), dtype=int)
        copies[rows] = 2
        lo, hi, results = (np.repeat(a, copies, axis=0) for a in (self.lo, self.hi, self.results))
        left = rows + np.arange(len(rows))
        hi[left, axes] = lo[left + 1, axes] = cuts
        children = np.concatenate([left, left + 1])
        anchors = np.tile(self.anchor[rows], (2, 1))
        results[children] = target.bound(lo[children], hi[children], anchors, levels)
        return Partition(lo, hi, results)

    def log_mass(self) -> tuple[float, float]:
        """Bounds on the log of the total mass."""
        return _log_sum(self.mass_lower, -1.0), _log_sum(self.mass_upper, 1.0)


def _log_sum(logs: np.ndarray, direction: float) -> float:
    largest = float(logs.max(initial=-math.inf))
    if not math.isfinite(largest):
        return largest
    total = largest + math.log(np.exp(logs - largest).sum())
    return total + direction * 2.0**-46 * (1.0 + abs(total))


class Choice(NamedTuple):
    """Boxes to split, most urgent first, on these axes or their best ones."""

    rows: np.ndarray
    axes: np.ndarray | None = None
    levels: Levels = NO_LEVELS


def refine(
    target: Target,
    boxes: Partition,
    choose: Callable[[Partition], Choice],
    max_boxes: int,
) -> tuple[Partition, bool]:
    """Split the boxes (and axes) that `choose` names, most urgent first, until it names none.

    Also returns whether it came to that, rather than to `max_boxes` or the precision of doubles.
    """
    while True:
        rows, axes, levels = choose(boxes)
        if len(rows) == 0:
            return boxes, True
        room = max(max_boxes - len(boxes), 0)
        finer = boxes.split(target, rows[:room], None if axes is None else axes[:room], levels)
        if len(finer) == len(boxes):
            return boxes, False
        boxes = finer


def widest_in_mass(
    boxes: Partition,
    rtol: float,
    log_guess: float = -math.inf,
    among: np.ndarray | None = None,
    upper: np.ndarray | None = None,
) -> Choice:
    """The boxes to split next, so that upper mass / lower mass comes to at most 1 + `rtol`.

    `log_guess` is a low estimate of the log mass. It spares boxes that will never matter, while
    the lower bound is still poor. `upper` replaces the boxes' own upper masses.
    """
    rows = np.arange(len(boxes)) if among is None else np.flatnonzero(among)
    lower, upper = boxes.mass_lower[rows], (boxes.mass_upper if upper is None else upper)[rows]
    log_lower, log_upper = _log_sum(lower, -1.0), _log_sum(upper, 1.0)
    if len(rows) == 0 or log_upper - log_lower <= math.log1p(rtol):
        return Choice(rows[:0])
    unit = max(log_lower, min(log_guess, log_upper - 1.0)) + math.log(rtol)
    with np.errstate(invalid="ignore"):
        log_gap = np.fmin(_log_difference(upper, lower) - unit, 1e300)
    # The tightest boxes may stay as they are, as long as their gaps together are within bounds.
    grade = np.clip((log_gap + 30.0) * _GRADES, 0, 31 * _GRADES).astype(int)
    gaps = np.exp(np.minimum(log_gap, 3.0))
    cut = np.searchsorted(np.cumsum(np.bincount(grade, gaps)), _KEPT_SHARE)
    candidates = np.flatnonzero(grade >= min(cut, grade.max()))
    candidates = candidates[np.argsort(-log_gap[candidates], kind="stable")]
    most = max(32, len(rows) // 2)
    if log_upper - log_lower < 3.0:
        excess = math.expm1(log_upper - log_lower) / rtol - 0.98
        most = min(
            most, 1 + int(np.searchsorted(_GAIN_PER_SPLIT * gaps[candidates].cumsum(), excess))
        )
    return Choice(rows[candidates[:most]], None, Levels(unit - math.log(3 * len(rows))))


def _log_difference(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return upper + np.log(-np.expm1(lower - upper))


def enclose_mass(
    target: Target,
    rtol: float,
    max_boxes: int,
    report: Callable[[Partition], None] | None = None,
    start: Partition | None = None,
    upper: Callable[[Partition], np.ndarray] | None = None,
) -> tuple[Partition, bool]:
    """Refine until the bounds on the total mass are within `rtol` of each other.

    `upper` replaces the boxes' own upper masses. Stops early where rounding allows no better, and
    refuses if the mass is then not known to a factor of e.
    """
    log_guess, review, is_stuck = target.low_mass_guess(), _FIRST_REVIEW, False

    def choose(boxes: Partition) -> Choice:
        nonlocal review, is_stuck
        if report is not None:
            report(boxes)
        rows, _, levels = widest_in_mass(
            boxes, rtol, log_guess, upper=upper(boxes) if upper else None
        )
        if len(rows) and len(boxes) >= review:
            review, is_stuck = 2 * len(boxes), _is_down_to_rounding(target, boxes)
        return Choice(rows[: 0 if is_stuck else None], None, levels)

    boxes = Partition.orthants(target, target.lower, target.upper) if start is None else start
    boxes, converged = refine(target, boxes, choose, max_boxes)
    lowest, highest = boxes.log_mass()
    # Couplings can drive boxes out of range by themselves, so their model is not to blame.
    if is_stuck and not (highest - lowest < 1 or hasattr(target, "couplings")):
        raise imprecision(highest - lowest)
    return boxes, converged and not is_stuck


def is_within_reach(target: Target, max_boxes: int) -> bool:
    """Whether so many boxes bound the mass to a small factor."""
    try:
        return enclose_mass(target, _TRIAL_RTOL, max_boxes)[1]
    except RoundingError:
        return False


def _is_down_to_rounding(target: Target, boxes: Partition) -> bool:
    """Whether most of the gap in mass is in boxes that splitting cannot improve."""
    log_gap = np.clip(_log_difference(boxes.mass_upper, boxes.mass_lower), -1e300, 1e300)
    total = np.cumsum(np.exp(log_gap - log_gap.max()))
    some = boxes[
        np.searchsorted(total, total[-1] * (np.arange(_REVIEWED_BOXES) + 0.5) / _REVIEWED_BOXES)
    ]
    nearest = np.clip(target.centre, some.lo, some.hi)
    allowance = np.minimum(target.evaluate(some.middle)[1], target.evaluate(nearest)[1])
    # Where doubles give no value at all, a cut may still bring the upper bound down.
    if len(rows := np.flatnonzero(allowance == math.inf)):
        allowance[rows[target.enclose(some.middle[rows])[1] < some.top[rows] - 1]] = 0.0
    return bool(np.mean(_ALLOWANCES_IN_GAP * allowance >= some.mass_upper - some.mass_lower) > 0.75)


def imprecision(error: float) -> RoundingError:
    amount = f"by {error:.1g}" if error < 1e3 else "by any amount"
    return RoundingError(
        "Doubles are not precise enough for this model: where its posterior may lie, rounding "
        f"could move the log density {amount}. That happens when predictors are nearly collinear, "
        "or when the response or an effect is some 1e10 times the noise. Centre and scale the "
        "response and the predictors, or use less vague priors."
    )
