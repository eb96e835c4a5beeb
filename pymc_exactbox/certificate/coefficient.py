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
from pymc_exactbox.bounds.target import FOR_PLANES, Target
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.weights import ROUNDING, SUM_ROUNDING, Bounds

# Of the log densities one step below, at and one step above the middle: the precision A, and the
# precision times the mean, B.
_A, _B = np.array([-1.0, 2.0, -1.0]), np.array([-0.5, 0.0, 0.5])
_GUESSED_FROM = 2000


class _Extent(NamedTuple):
    """The range of a function on each box, and the range of its mean under the posterior there."""

    least: np.ndarray
    most: np.ndarray
    mean_least: np.ndarray
    mean_most: np.ndarray


class OwnPrior(NamedTuple):
    """A Normal prior with mean `zero` and precision ``E = weight * exp(-x)``, on one axis."""

    axis: int
    weight: float
    zero: float


class Coefficient:
    """A `Measurable`, whose table has the `_Extent` of A, of B and of E.

    `pinned` are the likelihood with the coefficient at -1, 0 and 1, with the posterior's centre.
    They leave out the `own` prior, which is far the steepest part where its variance is small.
    """

    def __init__(self, pinned: Sequence[Target], own: OwnPrior | None = None) -> None:
        self.pinned, self._own, self._zero = pinned, own, own.zero if own else 0.0
        self._tables: weakref.WeakKeyDictionary[Partition, np.ndarray] = weakref.WeakKeyDictionary()

    def table(self, boxes: Partition, log_floor: float) -> np.ndarray:
        """Every question starts from the record's own boxes, so their table is kept."""
        if boxes not in self._tables:
            self._tables[boxes] = self._table(boxes, boxes.mass_upper > log_floor)
        return self._tables[boxes]

    def cdf(self, boxes: Partition, table: np.ndarray, t: float) -> Bounds:
        with np.errstate(all="ignore"):
            lower, upper = _normal_cdf(
                t, self._zero, *(_Extent(*table[i : i + 4]) for i in (0, 4, 8))
            )
        return np.fmax(lower * (1 - ROUNDING), 0.0), np.fmin(upper * (1 + ROUNDING) + 1e-300, 1.0)

    def guess(self, measure: Measure, table: np.ndarray, q: float) -> float:
        """From a mixture with one Normal for each of the heavier boxes."""
        rows = np.flatnonzero((table[0] + table[8] > 0) & (table[9] < np.inf) & (measure.lower > 0))
        if len(rows) == 0:
            return 0.0
        masses, shares = np.cumsum(measure.lower[rows]), np.arange(0.5, _GUESSED_FROM)
        some = table[:, rows[np.searchsorted(masses, masses[-1] * shares / _GUESSED_FROM)]]
        A, B, E = (some[i : i + 2].mean(axis=0) for i in (2, 6, 10))
        means, sds = (B + E * self._zero) / (A + E), (A + E) ** -0.5
        each = means + sds * special.ndtri(q)
        low, high = each.min(), each.max()
        for _ in range(20):
            middle = (low + high) / 2
            is_below = special.ndtr((middle - means) / sds).mean() < q
            low, high = (middle, high) if is_below else (low, middle)
        return float(low)

    def _table(self, boxes: Partition, is_wanted: np.ndarray) -> np.ndarray:
        table = np.full((13, len(boxes)), np.nan)
        table[-1], some = boxes.curved_axis, boxes[is_wanted]
        planes = []
        for target in self.pinned:
            anchors = np.where(getattr(target, "active", True), some.anchor, target.centre)
            results = target.bound(some.lo, some.hi, anchors, FOR_PLANES)
            planes.append(Partition(some.lo, some.hi, results))
        gaps = np.array([plane.gap for plane in planes])
        axes = np.choose(gaps.argmax(axis=0), [plane.curved_axis for plane in planes])
        with np.errstate(all="ignore"):
            A, B, E = _span(some, planes, _A), _span(some, planes, _B), np.zeros((4, len(some)))
            if self._own:
                E, k = np.array(_own_precision(some, self._own)), self._own.axis
                # Roughly what each costs z
                width, share = np.minimum(some.hi - some.lo, 8)[:, k], 1 / (1 + A.most / E[1])
                is_own = share * width**2 / 16 > 2 * gaps.max(axis=0) / np.sqrt(A.most + E[0])
                axes = np.where(is_own, k, axes)
        table[:, is_wanted] = *A, *B, *E, axes
        return table


def _own_precision(boxes: Partition, own: OwnPrior) -> _Extent:
    """It is convex, so its mean lies between its value at the mean and its chord."""
    lo, hi = boxes.lo[:, own.axis], boxes.hi[:, own.axis]
    down, up = _mean_offset(boxes, 1.0 * (np.arange(boxes.lo.shape[1]) == own.axis))
    least, most = own.weight * np.exp(-hi), own.weight * np.exp(-lo)
    is_bounded, middle = np.isfinite(hi - lo), (lo + hi) / 2
    chord = most - (most - least) * (0.5 + down / (hi - lo))
    pad = ROUNDING * (
        1 + np.where(is_bounded, np.abs(middle) + (hi - lo), np.fmin(abs(lo), abs(hi)))
    )
    low = np.where(is_bounded, own.weight * np.exp(-middle - up), least)
    high = np.where(is_bounded, chord, most) + pad * most + 1e-300
    return _Extent(least * (1 - pad), most * (1 + pad) + 1e-300, low * (1 - pad), high)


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
    swing, (down, up) = (np.abs(slope) * half).sum(axis=1), _mean_offset(boxes, slope)
    return _Extent(low - swing, high + swing, low + down, high + up)


def _mean_offset(boxes: Partition, slope: np.ndarray) -> Bounds:
    """Of ``slope . (x - middle)``, over the bounded axes.

    It is taken under each box's own plane, from which the posterior differs little.
    """
    half = np.where(np.isfinite(boxes.hi - boxes.lo), (boxes.hi - boxes.lo) / 2, 0.0)
    swing = (np.abs(slope) * half).sum(axis=1)
    y, pull = np.abs(boxes.slope) * half, slope * np.copysign(half, boxes.slope)
    one, other = pull * y / (3 + y * y / 5), pull * np.minimum(y / 3, 1)
    slip = 2 * swing * np.minimum(boxes.gap / 4, 1)
    down = np.fmax(np.minimum(one, other).sum(axis=1) - slip, -swing)
    return down, np.fmin(np.maximum(one, other).sum(axis=1) + slip, swing)


def _product(a: Bounds, b: Bounds) -> Bounds:
    """Of a range and a positive one."""
    return np.minimum(a[0] * b[0], a[0] * b[1]), np.maximum(a[1] * b[0], a[1] * b[1])


def _normal_cdf(t: float, zero: float, A: _Extent, B: _Extent, E: _Extent) -> Bounds:
    """The mean on each box of Phi(C W), for C = t A - B + (t - zero) E and W = (A + E)^-1/2."""
    pad = abs(t) * np.maximum(-A.least, A.most) + np.maximum(-B.least, B.most)
    pad = ROUNDING * (pad + (abs(t) + abs(zero)) * E.most)

    def C(a: Bounds, b: Bounds, e: Bounds) -> Bounds:
        return (
            t * a[int(t < 0)] - b[1] + (t - zero) * e[int(t < zero)] - pad,
            t * a[int(t >= 0)] - b[0] + (t - zero) * e[int(t >= zero)] + pad,
        )

    whole, mean = C(A[:2], B[:2], E[:2]), C(A[2:], B[2:], E[2:])
    A = _Extent(*np.add(A, E))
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
