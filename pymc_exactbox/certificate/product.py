"""The record of a posterior that factorises: a record for each part, and answers from those."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, cast

import numpy as np

from pymc_exactbox.bounds.forecast import DEFAULT_RTOL
from pymc_exactbox.bounds.partition import Partition, enclose_mass
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.certificate.enclose import enclose
from pymc_exactbox.certificate.interval import Interval
from pymc_exactbox.certificate.modes import Modes
from pymc_exactbox.certificate.product_target import ProductTarget
from pymc_exactbox.certificate.record import Origin, Record, RecordPart
from pymc_exactbox.certificate.weights import ROUNDING, Bounds
from pymc_exactbox.model import Scale

_MOST_JOINT_BOXES = 20_000


class ProductRecord(Record):
    """Its own `boxes` are made only if a region or a picture asks, and may be coarse."""

    def __init__(self, parts: Sequence[RecordPart], rtol: float, origin: Origin) -> None:
        scales = [scale for part in parts for scale in part.record.scales]
        order = np.argsort(np.concatenate([part.axes for part in parts]))
        target = ProductTarget(
            [cast(RowTarget, part.record.target) for part in parts], [part.axes for part in parts]
        )
        vars(self).update(
            parts=tuple(parts),
            scales=tuple(scales[k] for k in order),
            target=target,
            rtol=rtol,
            origin=origin,
        )

    def __repr__(self) -> str:
        return f"ProductRecord({self.parts!r})"

    @cached_property
    def boxes(self) -> Partition:  # type: ignore[override]
        return enclose_mass(self.target, self.rtol, _MOST_JOINT_BOXES)[0]

    def holding(self, axes: Sequence[int]) -> RecordPart:
        parts = [part for part in self.parts if np.isin(axes, part.axes).any()]
        if len(parts) == 1:
            return parts[0]
        kept = np.sort(np.concatenate([part.axes for part in parts]))
        parts = [RecordPart(record, np.searchsorted(kept, own)) for record, own in parts]
        return RecordPart(ProductRecord(parts, self.rtol, self.origin), kept)

    @property
    def n_boxes(self) -> int:
        return sum(part.record.n_boxes for part in self.parts)

    @cached_property
    def log_evidence(self) -> Interval:
        return reduce(Interval.__add__, (part.record.log_evidence for part in self.parts))

    @cached_property
    def modes(self) -> Any:
        """Every choice of one mode in each part."""
        each = [part.record.modes for part in self.parts]
        choices = np.array(list(itertools.product(*(range(len(modes.peaks)) for modes in each))))
        peaks, (lower, upper) = (
            np.empty((len(choices), len(self.scales))),
            np.ones((2, len(choices))),
        )
        for part, modes, chosen in zip(self.parts, each, choices.T, strict=True):
            peaks[:, part.axes] = modes.peaks[chosen]
            lower, upper = _times(
                (lower, upper), (modes.mass_lower[chosen], modes.mass_upper[chosen])
            )
        order = np.argsort(-(lower + upper), kind="stable")
        return _ProductModes(peaks[order], lower[order], upper[order], self.parts, choices[order])

    def probability(self, ends: np.ndarray) -> Interval:
        bounds: Any = 1.0, 1.0
        for record, axes in self.parts:
            if not (ends[:, axes] == [[-np.inf], [np.inf]]).all():
                bounds = _times(bounds, tuple(record.probability(ends[:, axes])))
        return Interval(*bounds)

    def cdf(self, axis: int, points: np.ndarray) -> Bounds:
        record, own = self.part_with(axis)
        return record.cdf(own, points)

    def quantile(self, axis: int, q: float, most_cuts: float = math.inf) -> Interval:
        record, own = self.part_with(axis)
        return record.quantile(own, q, most_cuts)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        points = np.empty((size, len(self.scales)))
        for record, axes in self.parts:
            points[:, axes] = record.draw(size, rng)
        return points

    def draw_in_mode(self, mode: int, rng: np.random.Generator) -> np.ndarray:
        point = np.empty(len(self.scales))
        for (record, axes), own in zip(self.parts, self.modes.choices[mode], strict=True):
            point[axes] = record.draw_in_mode(own, rng)
        return point


@dataclass(frozen=True, eq=False)
class _ProductModes(Modes):
    parts: tuple[RecordPart, ...]
    choices: np.ndarray

    def assign(self, points: np.ndarray) -> np.ndarray:
        own = [record.modes.assign(points[:, axes]) for record, axes in self.parts]
        mode = np.empty(self.choices.max(axis=0) + 1, dtype=int)
        mode[tuple(self.choices.T)] = np.arange(len(self.choices))
        return mode[tuple(own)]


def _times(one: Any, other: Any) -> Bounds:
    """Of two probabilities, rounded outwards unless one of them is certain."""
    lower, upper = np.multiply(one[0], other[0]), np.multiply(one[1], other[1])
    is_exact = (one[0] == 1) | (other[0] == 1)
    return (
        np.where(is_exact, lower, np.nextafter(lower * (1 - ROUNDING), 0)),
        np.where(is_exact, upper, np.minimum(np.nextafter(upper * (1 + ROUNDING), 1), 1.0)),
    )


def enclose_parts(
    parts: Sequence[tuple[RowTarget, np.ndarray]],
    scales: Sequence[Scale],
    origin: Origin,
    rtol: float | None,
    max_boxes: int,
    progressbar: bool,
) -> Record:
    """From each part's target and axes. The parts share the tolerance as their defaults would."""
    if len(parts) == 1:
        return enclose(parts[0][0], scales, origin, rtol, max_boxes, progressbar, stacklevel=5)
    defaults = [DEFAULT_RTOL[len(axes)] for _, axes in parts]
    rtol = max(defaults) if rtol is None else float(rtol)
    records: dict[int, Record] = {}
    notes = dict.fromkeys(origin.notes)
    for i in np.argsort(defaults, kind="stable"):
        (target, axes), share = parts[i], 0.999 * defaults[i] / sum(defaults)
        own, most = math.expm1(share * math.log1p(rtol)), max_boxes // (len(parts) - len(records))
        records[i] = enclose(
            target,
            [scales[k] for k in axes],
            Origin(),
            own,
            max(most, 1),
            progressbar,
            stacklevel=5,
        )
        max_boxes -= records[i].n_boxes
        notes |= dict.fromkeys(records[i].origin.notes)
    pieces = [RecordPart(records[i], axes) for i, (_, axes) in enumerate(parts)]
    return ProductRecord(pieces, rtol, replace(origin, notes=tuple(notes)))
