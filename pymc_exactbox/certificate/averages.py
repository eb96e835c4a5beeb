"""Probabilities and quantiles of a quantity that is no axis, as averages over the boxes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import MASS_UPPER
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.target import Levels
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.weights import ROUNDING, Bounds

MOST_CUTS = 100_000
_FARTHEST = 1e12


class Measurable(Protocol):
    """Its `table` has a column for each box. The last row is the axis on which to cut that box."""

    def table(self, boxes: Partition, log_floor: float) -> np.ndarray:
        """A box with less mass than `log_floor` need not be bounded."""

    def cdf(self, boxes: Partition, table: np.ndarray, t: float) -> Bounds:
        """On each box, of P(quantity <= t | box), for a finite t."""

    def guess(self, measure: Measure, table: np.ndarray, q: float) -> float:
        """At its q-quantile."""


class Condition(NamedTuple):
    """A quantity lies in a range that holds the `inner` one, and is within the `outer`."""

    quantity: Measurable
    inner: np.ndarray
    outer: np.ndarray


class _Survey(NamedTuple):
    measure: Measure
    tables: list[np.ndarray]


# For each box, bounds on an event's probability there, and an axis to cut.
_Verdict = tuple[np.ndarray, np.ndarray, np.ndarray]


def joint_probability(
    record: Record, conditions: Sequence[Condition], most_cuts: float = MOST_CUTS
) -> tuple[float, float]:
    def judge(survey: _Survey) -> _Verdict:
        boxes, each = survey.measure.boxes, []
        for (quantity, inner, outer), table in zip(conditions, survey.tables, strict=True):
            found = {t: _cdf(quantity, boxes, table, t) for t in {*inner, *outer}}
            (_, b), (c, _), (a, _), (_, d) = (found[t] for t in (*inner, *outer))
            each.append([np.maximum(c - b, 0.0), d - a, table[-1]])
        lower, upper, axes = np.swapaxes(each, 0, 1)
        # Fréchet's bounds
        least = lower[0] - np.sum(1 - lower[1:] * (1 - ROUNDING), axis=0)
        axis = np.take_along_axis(axes, (upper - lower).argmax(axis=0)[None], 0)[0]
        return least.clip(0) * (1 - ROUNDING), (upper.min(axis=0) * (1 + ROUNDING)).clip(0, 1), axis

    survey = _refined(record, [x.quantity for x in conditions], judge, record.rtol, most_cuts)
    return _average(survey.measure, *judge(survey)[:2])


def quantile_of(
    record: Record, quantity: Measurable, q: float, most_cuts: float = MOST_CUTS
) -> tuple[float, float]:
    """For q strictly between 0 and 1."""

    def judge(survey: _Survey) -> _Verdict:
        measure, (table,) = survey
        return *quantity.cdf(measure.boxes, table, quantity.guess(measure, table, q)), table[-1]

    rtol = record.rtol * min(1.0, 8 * q * (1 - q))
    measure, (table,) = _refined(record, [quantity], judge, rtol, most_cuts)
    guess, boxes = quantity.guess(measure, table, q), measure.boxes
    return (
        _nearest(lambda t: _most(measure, quantity.cdf(boxes, table, t)[1]) < q, guess, -1.0),
        _nearest(lambda t: -_most(measure, -quantity.cdf(boxes, table, t)[0]) >= q, guess, 1.0),
    )


def _cdf(quantity: Measurable, boxes: Partition, table: np.ndarray, t: float) -> Bounds:
    certain = np.full(len(boxes), float(t > 0))
    return (certain, certain) if math.isinf(t) else quantity.cdf(boxes, table, t)


def _refined(
    record: Record,
    quantities: Sequence[Measurable],
    judge: Callable[[_Survey], _Verdict],
    rtol: float,
    most_cuts: float,
) -> _Survey:
    """Cut boxes until the event is known to `rtol`, unless the record itself has not converged."""
    measure = record.measure

    def level(rtol: float) -> float:
        return measure.unit + math.log(
            max(rtol * measure.lower.sum(), 1e-300) / len(measure.boxes) / 3
        )

    survey = _Survey(measure, [x.table(measure.boxes, level(record.rtol) - 2) for x in quantities])
    while record.converged and record.scales and most_cuts >= 1:
        (measure, tables), (lower, upper, axes) = survey, judge(survey)
        least, most = _average(measure, lower, upper)
        if not most - least > rtol:
            break
        doubt = measure.upper * (upper - lower)
        from_mass = (measure.upper - measure.lower) * np.abs(lower + upper - least - most) / 2
        axes = np.where(from_mass > doubt, measure.boxes.curved_axis, axes).astype(int)
        doubt += from_mass
        rows = np.flatnonzero(doubt > 0.3 * doubt.mean())
        rows = rows[np.argsort(-doubt[rows], kind="stable")]
        # Cutting a box removes about a third of its doubt.
        spare = 3 * (most - least - 0.9 * rtol) / (most - least) * doubt.sum()
        rows = rows[: int(min(1 + np.searchsorted(np.cumsum(doubt[rows]), spare), most_cuts))]
        parts = _halves(record, measure.boxes[rows], axes[rows], Levels(level(rtol)))
        if len(parts) == len(rows):
            break
        kept, most_cuts = np.delete(np.arange(len(doubt)), rows), most_cuts - max(len(rows), 100)
        pairs = zip(tables, quantities, strict=True)
        tables = [np.hstack([old[:, kept], x.table(parts, level(rtol) - 3)]) for old, x in pairs]
        survey = _Survey(Measure(measure.boxes[kept] + parts, measure.unit), tables)
    return survey


def _halves(record: Record, boxes: Partition, axes: np.ndarray, levels: Levels) -> Partition:
    """Far out, a half's own upper bound can be infinite where the whole's was not."""
    parts = boxes.split(record.target, np.arange(len(boxes)), axes, levels)
    wholes = boxes.mass_upper
    ceiling = np.repeat(wholes, 2) if len(parts) == 2 * len(boxes) else wholes.max()
    parts.results[:, MASS_UPPER] = np.minimum(parts.mass_upper, ceiling)
    return parts


def _average(measure: Measure, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    return max(-_most(measure, -lower), 0.0), min(_most(measure, upper), 1.0)


def _most(measure: Measure, values: np.ndarray) -> float:
    """At least the average of values from -1 to 1, whatever the masses within their bounds."""
    total, level = measure.lower.sum(), 0.0
    if not (total > 0 and np.isfinite(measure.upper.sum())):
        return float(values.max())
    for _ in range(3):
        masses = np.where(values > level, measure.upper, measure.lower)
        level = float((masses * values).sum() / masses.sum())
    # What the worst masses leave above any level bounds the average's distance from it.
    terms = np.where(values > level, measure.upper, measure.lower) * (values - level)
    excess = max(terms.sum(), 0.0) + ROUNDING * np.abs(terms).sum() + 1e-290
    return level + excess / total * (1 + ROUNDING) + ROUNDING * abs(level)


def _nearest(holds: Callable[[float], bool], guess: float, direction: float) -> float:
    """A value where something holds that does far out in this direction, and near where it ends."""
    step = 1e-3
    while not holds(good := guess + direction * step):
        if (step := 4 * step) > _FARTHEST:
            return direction * math.inf
    bad = guess - direction * step
    while holds(bad) and abs(bad) < _FARTHEST:
        good, bad = bad, bad - 4 * direction * abs(good - bad)
    for _ in range(9):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return good
