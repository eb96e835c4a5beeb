"""Probabilities from boxes.

A file's bounds may be true but very loose, with planes that are as steep and as high as doubles
allow. So a part of a box is weighed in logs, padded by the size of every term that went into it.
"""

import numpy as np

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.certificate.marginal import Marginal
from pymc_exactbox.certificate.weights import (
    ROUNDING,
    SUM_ROUNDING,
    Bounds,
    decay_integral,
    part,
    share,
)

# For some axes, the values between which a part of a box lies.
Limits = dict[int, tuple[np.ndarray | float, np.ndarray | float]]


class Measure:
    """The masses of a partition's boxes, and of their parts, in units of exp(`unit`)."""

    def __init__(self, boxes: Partition, unit: float | None = None) -> None:
        if unit is None:
            logs = np.concatenate([boxes.mass_lower, boxes.mass_upper])
            unit = logs[np.isfinite(logs)].max() if np.isfinite(logs).any() else 0.0
        self.boxes, self.unit = boxes, unit
        self._marginals: dict[int, Marginal] = {}
        pad = ROUNDING + SUM_ROUNDING * abs(unit)
        with np.errstate(all="ignore"):
            self.lower = np.exp(boxes.mass_lower - unit - pad)
            self.upper = np.exp(boxes.mass_upper - unit + pad)
            self._sides = np.log(decay_integral(boxes.slope, boxes.hi - boxes.lo))
            self._plane = boxes.top - unit + self._sides.sum(axis=1)
            self._pad = pad + SUM_ROUNDING * (abs(boxes.top) + abs(self._sides).sum(axis=1))

    def of_boxes(self, chosen: np.ndarray) -> tuple[float, float]:
        """Bounds on the probability of the boxes in a mask."""
        masses = [(self.lower[rows].sum(), self.upper[rows].sum()) for rows in (chosen, ~chosen)]
        lower, upper = share(*masses)
        return float(lower), float(upper)

    def of_rectangle(self, lo: np.ndarray, hi: np.ndarray) -> tuple[float, float]:
        """Bounds on the probability of ``lo <= x <= hi``."""
        lower, upper = share(*self.divided_by(lo, hi))
        return float(lower), float(upper)

    def divided_by(self, lo: np.ndarray, hi: np.ndarray) -> tuple[Bounds, Bounds]:
        """Bounds on the mass inside that rectangle, and outside."""
        boxes = self.boxes
        whole = ((lo <= boxes.lo) & (boxes.hi <= hi)).all(axis=1)
        clear = ((hi <= boxes.lo) | (boxes.hi <= lo) | (hi <= lo)).any(axis=1)
        cut = np.flatnonzero(~whole & ~clear)
        # An axis on which every value counts cuts no box.
        axes = np.flatnonzero((lo > -np.inf) | (hi < np.inf)).tolist() or [0]
        limits: Limits = {k: (lo[k], hi[k]) for k in axes}
        own, masses = self._between(cut, limits), (self.lower[cut], self.upper[cut])
        # The rest of a box is a sum of slabs. The whole less the rectangle could cancel.
        slabs = [
            self._between(cut, {j: limits[j] for j in axes if j < k} | {k: side})
            for k in limits
            for side in ((-np.inf, lo[k]), (hi[k], np.inf))
        ]
        with np.errstate(over="ignore"):
            least, most = np.sum(slabs, axis=0)
            inside, outside = (
                (self.lower[rows].sum() + low.sum(), self.upper[rows].sum() + high.sum())
                for rows, (low, high) in (
                    (whole, part(masses, own, (least, most))),
                    (clear, part(masses, (least, most), own)),
                )
            )
        return inside, outside

    def marginal(self, axis: int) -> Marginal:
        if axis not in self._marginals:
            boxes = self.boxes
            lo, hi, slope = (a[:, axis].copy() for a in (boxes.lo, boxes.hi, boxes.slope))
            with np.errstate(invalid="ignore"):
                height = self._plane - self._sides[:, axis]
            self._marginals[axis] = Marginal(
                lo, hi, self.lower, self.upper, slope, height, self._pad, boxes.gap.copy()
            )
        return self._marginals[axis]

    def cdf(self, axis: int, points: np.ndarray) -> Bounds:
        """Bounds on P(x <= point) on one axis, for points in any order."""
        return self.marginal(axis).cdf(points)

    def _between(self, rows: np.ndarray, limits: Limits) -> Bounds:
        """The mass under the lower and the upper plane, on a part of each of these boxes."""
        boxes, empty = self.boxes, np.zeros(len(rows), dtype=bool)
        plane, pad, gap = self._plane[rows], self._pad[rows], boxes.gap[rows]
        with np.errstate(all="ignore"):
            for axis, (start, stop) in limits.items():
                lo, hi, slope = (a[rows, axis] for a in (boxes.lo, boxes.hi, boxes.slope))
                start, stop = np.maximum(start, lo), np.minimum(stop, hi)
                fall = np.abs(slope) * np.where(slope > 0, hi - stop, start - lo)
                side = np.log(decay_integral(slope, stop - start))
                plane += side - self._sides[rows, axis] - fall
                pad += SUM_ROUNDING * (np.abs(side) + fall)
                empty |= stop <= start
            lower, upper = np.exp(plane - gap - pad - SUM_ROUNDING * gap), np.exp(plane + pad)
        # A plane with an infinite term says nothing.
        known = np.isfinite(plane) & np.isfinite(pad) & ~empty
        return np.where(known, lower, 0.0), np.where(known, upper, np.where(empty, 0.0, np.inf))
