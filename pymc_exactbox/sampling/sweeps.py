"""Exact conditional draws of the variances, for a model that may change between steps."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.posterior import posterior_target
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.certificate.draws import draw_log_variances, envelope, is_within
from pymc_exactbox.model import Scale
from pymc_exactbox.reduction import RowForm

# The envelope may hold this much more than the true mass. Boxes that are bounded again at every
# step cost more than proposals do, and boxes that serve many draws cost less.
_CHANGING_SLACK = 6.0
_LASTING_SLACK = 1.0
# Boxes for more variances than this cost more than a sweep over pairs does.
_MOST_TOGETHER = 4


@dataclass(frozen=True, eq=False)
class Envelope:
    """A target and the boxes to draw it from. Earlier boxes affect the time, never the law."""

    target: RowTarget
    boxes: Partition
    fresh_size: int

    @classmethod
    def fresh(cls, form: RowForm, scales: Sequence[Scale], lasting: bool) -> Envelope:
        target = posterior_target(form, scales)
        boxes = envelope(target, _LASTING_SLACK if lasting else _CHANGING_SLACK)
        return cls(target, boxes, len(boxes))

    def moved(self, form: RowForm, scales: Sequence[Scale]) -> Envelope:
        """The envelope of a nearby density, from the same boxes while they still suit it."""
        target = RowTarget.build(form, [scale.prior for scale in scales], self.target.centre)
        old = self.target
        if (target.lower == old.lower).all() and (target.upper == old.upper).all():
            lo, hi = self.boxes.lo, self.boxes.hi
            boxes = Partition(lo, hi, target.bound(lo, hi))
            most = 3 * self.fresh_size + 100
            if len(boxes) < most:
                boxes = envelope(target, _CHANGING_SLACK, boxes, most)
                if is_within(boxes, _CHANGING_SLACK):
                    return Envelope(target, boxes, self.fresh_size)
        return Envelope.fresh(form, scales, lasting=False)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return draw_log_variances(self.target, self.boxes, size, rng)


def choose_blocks(
    form: RowForm, scales: Sequence[Scale], point: np.ndarray, in_pairs: bool
) -> list[np.ndarray]:
    """Masks of the variances to draw together: all of up to four, or else the tightest pairs."""
    d = len(scales)
    if d <= _MOST_TOGETHER:
        return [np.ones(d, dtype=bool)] if d else []
    single = np.eye(d, dtype=bool)
    if not in_pairs:
        return list(single)
    point = point.copy()
    for k in [*range(d), *range(d)]:
        point[k] = posterior_target(form.given(~single[k], point), [scales[k]]).centre[0]

    def coupling(pair: tuple[int, ...]) -> float:
        mask = np.isin(range(d), pair)
        target = RowTarget.build(
            form.given(~mask, point), [scales[k].prior for k in pair], point[mask]
        )
        hessian = target.derivatives(point[mask][None])[2][0]
        return np.nan_to_num(hessian[0, 1] ** 2 / (abs(hessian[0, 0] * hessian[1, 1]) + 1e-12))

    blocks, free = [], np.ones(d, dtype=bool)
    for pair in sorted(itertools.combinations(range(d), 2), key=coupling, reverse=True):
        if free[list(pair)].all():
            free[list(pair)] = False
            blocks.append(np.isin(range(d), pair))
    return blocks + list(single[free])
