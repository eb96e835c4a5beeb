"""Prove that no 2 x 2 covariance has a higher likelihood than one that a search found."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.climb import climb
from pymc_exactbox.bounds.pairs.posterior import require_usable
from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.partition import Choice, Partition, refine
from pymc_exactbox.bounds.target import Levels
from pymc_exactbox.model import LOG_2PI, LogPrior
from pymc_exactbox.model.pairs import CORRELATION, NOISE, PairedModel
from pymc_exactbox.reduction.pairs import reduce_pairs
from pymc_exactbox.runtime.errors import PairError

# In the units of `work`: some ten seconds.
_WORK_BUDGET, _FEWEST_BOXES, _MOST_BOXES = 4e9, 30_000, 150_000
# A variance of zero, or a correlation of one, is evaluated this far along its axis.
_DEPTH = 60.0


class PairOptimum(NamedTuple):
    """`upper` bounds the log likelihood. It is at least `lowest` at the point that was given.

    `better` is a clearly higher point, if the boxes met one.
    """

    lowest: float
    upper: float
    n_boxes: int
    better: np.ndarray | None


def bound_likelihood(
    model: PairedModel, point: np.ndarray, *, restricted: bool, tolerance: float
) -> PairOptimum:
    """Over every covariance, singular ones included. The priors are ignored. Raises `PairError`."""
    form = reduce_pairs(model)
    require_usable(form, len(point) > NOISE)
    # A small constant keeps the rounding allowance below the tolerance.
    shift = form.log_constant - (not restricted) * form.n_flat * LOG_2PI / 2
    form = replace(form, log_constant=0.0, constant_size=0.0)
    seen = np.append(point[NOISE:].sum() - 2 * np.log(form.longest), 0.0)
    point, centre = point.copy(), point.copy()
    point[:NOISE] = np.clip(point[:NOISE], seen - _DEPTH, seen + _DEPTH)
    centre[:CORRELATION] = np.maximum(point, np.append(seen, point[NOISE:]) - 2)[:CORRELATION]
    centre[CORRELATION] = np.clip(point[CORRELATION], -3, 3)
    target = PairTarget(form, (LogPrior(),) * len(point), centre, restricted)
    budget = min(int(_WORK_BUDGET / target.work), _MOST_BOXES)
    if budget < _FEWEST_BOXES:
        raise PairError("the design is too large for a proof")
    (value,), (allowance,) = target.evaluate(point[None])
    if not allowance < tolerance / 10:
        raise PairError("rounding error is too large; centre and scale the variables")
    level = value - allowance + 0.9 * tolerance

    def choose(boxes: Partition) -> Choice:
        rows = np.flatnonzero((boxes.top > level) & (boxes.attained.max() <= level))
        return Choice(rows, None, Levels(top=level))

    boxes = Partition.orthants(target, target.lower, target.upper, Levels(top=level))
    boxes, better = refine(target, boxes, choose, budget)[0], None
    if boxes.attained.max() > level:
        corner = np.clip(
            boxes.peak_corner[boxes.attained.argmax()], centre - _DEPTH, centre + _DEPTH
        )
        better = climb(target, corner[None], longest_step=2.0, tolerance=1e-13)[0][0]
    upper = math.nextafter(float(boxes.top.max()) + shift, math.inf)
    return PairOptimum(float(value - allowance + shift), upper, len(boxes), better)
