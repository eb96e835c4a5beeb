"""Quantiles and CDFs, narrowed by cutting the boxes that they run through."""

import math

import numpy as np

from pymc_exactbox.bounds.target import NO_EVALUATIONS, Levels, Target
from pymc_exactbox.certificate.marginal import Marginal
from pymc_exactbox.certificate.measure import Measure

# The parts of boxes may add this share to the doubt that whole boxes leave.
_TOLERATED = 0.2
_ROUGHLY, _QUICKLY, _FINELY = 0.3, 0.02, 0.002
_SLICES, _MOST_SLICED, _FEWEST_SLICES = 16, 100_000, 8


def find_quantile(
    target: Target, measure: Measure, axis: int, q: float, most_cuts: float
) -> tuple[float, float]:
    """Bounds on the q-quantile of one axis. Whole boxes have tighter masses than parts do.

    If the cuts are limited, they also take no new evaluations.
    """
    boxes, whole = measure.boxes, measure.marginal(axis)
    if q in (0, 1):
        end = whole.hi.max() if q else whole.lo.min()
        return end, end
    start, stop, guess = whole.bracket(q)
    rows = np.flatnonzero((whole.hi > start) & (whole.lo < stop))
    near = whole.lumped(start, stop)
    may_cut = most_cuts >= 1 and math.isfinite(stop - start) and _can_cut(measure)
    accuracy = _QUICKLY if 1 <= most_cuts < math.inf else _FINELY
    start, stop = near.quantile(q, start, stop, guess, _ROUGHLY if may_cut else accuracy)
    if not may_cut:
        return start, stop

    at = start / 2 + stop / 2
    crossed = np.flatnonzero((near.lo < at) & (at < near.hi))
    (lower, upper), _ = near[crossed].parts(at)
    doubt = (upper - lower) - (near.upper - near.lower)[crossed] / 2
    order = np.argsort(-doubt, kind="stable")
    tolerated = _TOLERATED * 2 * q * (1 - q) * (near.upper - near.lower).sum()
    count = int(np.sum(np.cumsum(doubt[order[::-1]].clip(0)) > tolerated))
    chosen = np.sort(crossed[order[: int(min(count, most_cuts))]])
    if len(chosen) == 0:
        return near.quantile(q, start, stop, at, accuracy)
    level = measure.unit + math.log(max(tolerated / len(chosen), 1e-300))
    levels = Levels(level) if most_cuts == math.inf else NO_EVALUATIONS
    parts = boxes[rows[chosen]].cut_along(target, axis, at, levels)
    finer = near[np.delete(np.arange(len(near)), chosen)] + Measure(parts, measure.unit).marginal(
        axis
    )
    return finer.lumped(start, stop).quantile(q, start, stop, at, accuracy)


def sliced(target: Target, measure: Measure, axis: int) -> Marginal:
    """The marginal of the boxes, with the most doubtful cut into slices of equal total mass."""
    whole = measure.marginal(axis)
    if not _can_cut(measure):
        return whole
    doubt = whole.upper * -np.expm1(-whole.gap) - (whole.upper - whole.lower)
    order = np.argsort(doubt, kind="stable")
    tolerated = _TOLERATED * (whole.upper - whole.lower).sum()
    chosen = np.sort(order[np.cumsum(doubt[order].clip(0)) > tolerated][-_MOST_SLICED // 4 :])
    count = _SLICES if _SLICES * len(chosen) < _MOST_SLICED else _FEWEST_SLICES
    boxes = measure.boxes[chosen]
    # Halves come before quarters, so that each piece is bounded few times.
    for i in sorted(range(1, count), key=lambda i: -(i & -i)):
        at = whole.bracket(i / count)[2]
        boxes = boxes.cut_along(target, axis, at, NO_EVALUATIONS)
    rest = whole[np.delete(np.arange(len(whole)), chosen)]
    return rest + Measure(boxes, measure.unit).marginal(axis)


def _can_cut(measure: Measure) -> bool:
    """Boxes from a file of format 1 have no anchors, and keep the answers that they gave."""
    return bool(np.isfinite(measure.upper).all() and not np.isnan(measure.boxes.anchor[0]).any())
