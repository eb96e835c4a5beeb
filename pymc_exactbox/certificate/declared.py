"""Probabilities and quantiles of the values that a model declares, whatever its axes are."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pymc_exactbox.certificate.averages import MOST_CUTS, Condition, joint_probability, quantile_of
from pymc_exactbox.certificate.events import conversion_error
from pymc_exactbox.certificate.interval import Interval
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.slanted import Slanted
from pymc_exactbox.model import Scale
from pymc_exactbox.model.combinations import Combination

# By the axis whose place each value takes, the limits between which it must lie.
Event = Mapping[int, tuple[float, float]]


def is_slanted(scale: Scale) -> bool:
    return scale.parameter is not None and not scale.is_signed


def probability(record: Record, event: Event) -> Interval:
    if not (record.scales or event):
        return Interval(1, 1)
    cases = list(unsigned_events(record.scales, event))
    return mean_of([_unsigned_probability(record, case) for case in cases])


def mean_of(cases: Sequence[Interval]) -> Interval:
    """Their number is a power of two."""
    if len(cases) == 1:
        return cases[0]
    lower, upper = (end / len(cases) for end in sum(cases[1:], cases[0]))
    return Interval(lower * (lower > 1e-290), min(max(upper, 1e-290), 1.0))


def unsigned_events(scales: Sequence[Scale], event: Event) -> Iterator[Event]:
    """The event in absolute values, for each of the equally likely choices of signs."""
    options = [
        [(low, high), (-high, -low)][: 1 + scales[k].is_signed] for k, (low, high) in event.items()
    ]
    return (dict(zip(event, choice, strict=True)) for choice in itertools.product(*options))


def conditions(scales: Sequence[Scale], event: Event) -> list[Condition]:
    found = []
    for k, limits in event.items():
        parameter = scales[k].parameter
        if parameter is not None and is_slanted(scales[k]):
            of, ends = parameter.of, parameter.link.unbounded(limits)
        else:
            of, ends = Combination(((k, 1.0),)), np.sort(scales[k].coordinate.on_axis(limits))
        outward = conversion_error(ends) * [-1, 1]
        found.append(Condition(Slanted(of), ends - outward, ends + outward))
    return found


def _unsigned_probability(record: Record, event: Event) -> Interval:
    if any(is_slanted(record.scales[k]) for k in event):
        return Interval(*joint_probability(record, conditions(record.scales, event)))
    ends = np.tile([[-np.inf], [np.inf]], len(record.scales))
    for k, limits in event.items():
        ends[:, k] = np.sort(record.scales[k].coordinate.on_axis(limits))
    return record.probability(ends)


def quantile(record: Record, axis: int, q: float, most_cuts: float = math.inf) -> Interval:
    """Of the value whose place the axis takes. Up to `most_cuts` boxes are cut, to narrow it."""
    parameter = record.scales[axis].parameter
    if parameter is None:
        return record.quantile(axis, q, most_cuts)
    if record.scales[axis].is_signed:
        share = min(abs(2 * q - 1), np.nextafter(1, 0)) if 0 < q < 1 else 1
        lower, upper = record.quantile(axis, share, most_cuts) if share else (0.0, 0.0)
        return Interval(lower, upper) if q >= 0.5 else Interval(-upper, -lower)
    # The ends of the support are bounded on one side by the quantiles next to them.
    inner, cuts = q if 0 < q < 1 else abs(q - 1e-3), min(8 * most_cuts, MOST_CUTS)
    ends = np.array(quantile_of(record, Slanted(parameter.of), inner, cuts))
    ends = np.where([q == 0, q == 1], [-np.inf, np.inf], ends)
    values = parameter.link.declared(ends + conversion_error(ends) * [-1, 1])
    values += 2.0**-50 * np.where(np.isfinite(values), np.abs(values), 0.0) * [-1, 1]
    return Interval(*np.clip(np.nextafter(values, [-np.inf, np.inf]), *parameter.link.range))
