"""A quantile, narrowed by cutting the boxes that it runs through."""

import math

import numpy as np

from pymc_exactbox.bounds.target import NO_EVALUATIONS, Levels, Target
from pymc_exactbox.certificate.measure import Measure

# The parts of boxes may add this share to the doubt that whole boxes leave.
_TOLERATED = 0.2
_ROUGHLY, _QUICKLY, _FINELY = 0.3, 0.02, 0.002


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
    may_cut = most_cuts >= 1 and np.isfinite([start, stop]).all() and np.isfinite(whole.upper).all()
    # Boxes from a file of format 1 have no anchors, and keep the answers that they gave.
    may_cut = may_cut and not np.isnan(boxes.anchor[0]).any()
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
