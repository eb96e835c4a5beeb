"""Proved probabilities of a coefficient. See "A coefficient" in docs/proofs.md.

Given the variances it is Normal, so the log density with it held at three values fixes its law.
Values are in steps from the middle one of those.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.bounds.target import Levels
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.weights import ROUNDING, SUM_ROUNDING, Bounds

# Of the log densities one step below, at and one step above the middle: the precision A, and the
# precision times the mean, B.
_A, _B = np.array([-1.0, 2.0, -1.0]), np.array([-0.5, 0.0, 0.5])
# Asks for cuts that bring the planes together, and spares no box for being low.
_FOR_PLANES = Levels(top=-1e300)
_GUESSED_FROM = 2000


class _Extent(NamedTuple):
    """The range of a function on each box, and the range of its mean under the posterior there."""

    least: np.ndarray
    most: np.ndarray
    mean_least: np.ndarray
    mean_most: np.ndarray


class Coefficient:
    """A `Measurable`, whose table has the `_Extent` of A and that of B.

    `pinned` are the likelihood with the coefficient at -1, 0 and 1, with the posterior's centre.
    """

    def __init__(self, pinned: Sequence[RowTarget]) -> None:
        self.pinned = pinned
        self._tables: weakref.WeakKeyDictionary[Partition, np.ndarray] = weakref.WeakKeyDictionary()

    def table(self, boxes: Partition, log_floor: float) -> np.ndarray:
        """Every question starts from the record's own boxes, so their table is kept."""
        if boxes not in self._tables:
            self._tables[boxes] = self._table(boxes, boxes.mass_upper > log_floor)
        return self._tables[boxes]

    def cdf(self, boxes: Partition, table: np.ndarray, t: float) -> Bounds:
        with np.errstate(all="ignore"):
            lower, upper = _normal_cdf(t, _Extent(*table[:4]), _Extent(*table[4:8]))
        return np.fmax(lower * (1 - ROUNDING), 0.0), np.fmin(upper * (1 + ROUNDING) + 1e-300, 1.0)

    def guess(self, measure: Measure, table: np.ndarray, q: float) -> float:
        """From a mixture with one Normal for each of the heavier boxes."""
        rows = np.flatnonzero((table[0] > 0) & (measure.lower > 0))
        if len(rows) == 0:
            return 0.0
        masses, shares = np.cumsum(measure.lower[rows]), np.arange(0.5, _GUESSED_FROM)
        some = table[:, rows[np.searchsorted(masses, masses[-1] * shares / _GUESSED_FROM)]]
        A, B = some[2:4].mean(axis=0), some[6:8].mean(axis=0)
        means, sds = B / A, A**-0.5
        each = means + sds * special.ndtri(q)
        low, high = each.min(), each.max()
        for _ in range(20):
            middle = (low + high) / 2
            is_below = special.ndtr((middle - means) / sds).mean() < q
            low, high = (middle, high) if is_below else (low, middle)
        return float(low)

    def _table(self, boxes: Partition, is_wanted: np.ndarray) -> np.ndarray:
        table = np.full((9, len(boxes)), np.nan)
        table[-1], some = boxes.curved_axis, boxes[is_wanted]
        planes = []
        for target in self.pinned:
            anchors = np.where(target.active, some.anchor, target.centre)
            results = target.bound(some.lo, some.hi, anchors, _FOR_PLANES)
            planes.append(Partition(some.lo, some.hi, results))
        loosest = np.argmax([plane.gap for plane in planes], axis=0)
        with np.errstate(all="ignore"):
            spans = [*_span(some, planes, _A), *_span(some, planes, _B)]
        table[:, is_wanted] = *spans, np.choose(loosest, [plane.curved_axis for plane in planes])
        return table


def _span(boxes: Partition, planes: Sequence[Partition], weights: np.ndarray) -> _Extent:
    """Of a sum of the log densities. It is NaN where their planes do not bound it."""
    is_bounded = np.isfinite(boxes.hi - boxes.lo)
    middle = np.where(is_bounded, boxes.middle, np.where(np.isinf(boxes.lo), boxes.hi, boxes.lo))
    half = np.where(is_bounded, (boxes.hi - boxes.lo) / 2, 0.0)
    low, high, size = np.zeros((3, len(boxes)))
    slope = np.zeros(half.shape)
    for weight, plane in zip(weights, planes, strict=True):
        rises = np.where(plane.slope == 0, 0.0, plane.slope * (middle - plane.peak_corner))
        value = weight * (plane.top + rises.sum(axis=1))
        is_level = (is_bounded | (plane.slope == 0)).all(axis=1) & np.isfinite(plane.gap)
        low += np.where(is_level, value - max(weight, 0) * plane.gap, np.nan)
        high += np.where(is_level, value - min(weight, 0) * plane.gap, np.nan)
        reach = np.abs(plane.slope) * (np.abs(middle) + half)
        size += np.abs(plane.top) + plane.gap + 2 * reach.sum(axis=1)
        slope += weight * plane.slope
    low, high = low - SUM_ROUNDING * size, high + SUM_ROUNDING * size
    swing = (np.abs(slope) * half).sum(axis=1)
    # The mean of each axis under the box's own plane, from which the posterior differs little.
    y, pull = np.abs(boxes.slope) * half, slope * np.copysign(half, boxes.slope)
    one, other = pull * y / (3 + y * y / 5), pull * np.minimum(y / 3, 1)
    slip = 2 * swing * np.minimum(boxes.gap / 4, 1)
    down = np.fmax(np.minimum(one, other).sum(axis=1) - slip, -swing)
    up = np.fmin(np.maximum(one, other).sum(axis=1) + slip, swing)
    return _Extent(low - swing, high + swing, low + down, high + up)


def _product(a: Bounds, b: Bounds) -> Bounds:
    """Of a range and a positive one."""
    return np.minimum(a[0] * b[0], a[0] * b[1]), np.maximum(a[1] * b[0], a[1] * b[1])


def _normal_cdf(t: float, A: _Extent, B: _Extent) -> Bounds:
    """The mean on each box of Phi(z), for z = C W, C = t A - B and W = A^-1/2."""
    pad = ROUNDING * (abs(t) * A.most + np.maximum(-B.least, B.most))

    def C(a: Bounds, b: Bounds) -> Bounds:
        return t * a[int(t < 0)] - b[1] - pad, t * a[int(t >= 0)] - b[0] + pad

    whole, mean = C(A[:2], B[:2]), C(A[2:], B[2:])
    W = A.most**-0.5, np.where(A.least > 0, A.least, np.nan) ** -0.5
    # W is convex, so its mean lies between its value at the mean and its chord.
    chord = W[1] - (W[1] - W[0]) * np.fmax((A.mean_least - A.least) / (A.most - A.least), 0.0)
    z, mean_z = _product(whole, W), _product(mean, (A.mean_most**-0.5, chord))
    covariance = (whole[1] - whole[0]) * (W[1] - W[0]) / 4
    # |Phi''| is |z| phi(z), which is highest at 1.
    turn = np.clip(1.0, np.maximum(np.maximum(z[0], -z[1]), 0), np.maximum(-z[0], z[1]))
    bend = turn * np.exp(-turn * turn / 2) / math.sqrt(2 * math.pi) * (z[1] - z[0]) ** 2 / 8
    return (
        np.fmax(special.ndtr(z[0]), special.ndtr(mean_z[0] - covariance) - bend),
        np.fmin(special.ndtr(z[1]), special.ndtr(mean_z[1] + covariance) + bend),
    )
