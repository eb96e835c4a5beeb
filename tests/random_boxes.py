"""Boxes of every kind around a target's centre, and points in them."""

import numpy as np

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.target import NO_EVALUATIONS


def random_boxes(target, rng, size, reach=6.0, unbounded=0.25, anchor_distance=None):
    """Boxes of many widths on either side of the centre, some out to zero or infinity."""
    shape = (size, len(target.priors))
    near = rng.uniform(0, 1, shape) ** 3 * reach
    far = near + np.exp(rng.uniform(-5, 1.5, (size, 1)) + rng.normal(0, 0.7, shape))
    far[rng.random(shape) < unbounded] = np.inf
    ends = np.sort(target.centre + rng.choice([-1, 1], shape) * np.array([near, far]), axis=0)
    lo, hi = np.clip(ends, target.lower, target.upper)
    lo, hi = (corner[(lo < hi).all(axis=1)] for corner in (lo, hi))
    boxes = Partition(lo, hi, target.bound(lo, hi))
    if anchor_distance is None:
        return boxes
    anchors = boxes.middle + anchor_distance * rng.normal(size=lo.shape) * rng.random((len(lo), 1))
    return Partition(lo, hi, target.bound(lo, hi, anchors, NO_EVALUATIONS))


def points_in(boxes, rng, depth):
    """A corner or an inner point of each box, at most `depth` into an unbounded side."""
    lo = np.maximum(boxes.lo, boxes.hi - depth, where=np.isinf(boxes.lo), out=boxes.lo.copy())
    hi = np.where(np.isinf(boxes.hi), lo + depth, boxes.hi)
    return np.clip(lo + rng.uniform(-0.5, 1.5, lo.shape) * (hi - lo), lo, hi)


def assert_between_planes(boxes, points, truth, error):
    boxes, points, truth = (x[np.isfinite(boxes.top)] for x in (boxes, points, truth))
    plane = boxes.top + (boxes.slope * (points - boxes.peak_corner)).sum(axis=1)
    slack = error * (1 + np.abs(truth)) + 1e-14 * np.abs(boxes.top)
    assert (truth <= plane + slack).all()
    assert (truth >= plane - boxes.gap - slack).all()
    assert (truth >= boxes.bottom - slack).all()
