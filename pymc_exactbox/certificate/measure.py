"""Probabilities and quantiles from boxes.

A file's bounds may be true but very loose, with planes that are as steep and as high as doubles
allow. So a part of a box is weighed in logs, padded by the size of every term that went into it.
"""

import numpy as np

from pymc_exactbox.bounds.partition import Partition

_ROUNDING = 1e-12
_SUM_ROUNDING = 2.0**-48
# Masses are scaled so that the largest is one, and anything below this underflows.
_UNDERFLOW = 1e-290
_PAIRS_AT_ONCE = 2**20
_FARTHEST = 1e12


# A lower and an upper bound, for each of several things.
Bounds = tuple[np.ndarray, np.ndarray]
# For some axes, the values between which a part of a box lies.
Limits = dict[int, tuple[np.ndarray | float, np.ndarray | float]]


def decay_integral(slope: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The integral of exp(-|slope| t) for t from 0 to `width`."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        fall = np.abs(slope) * width
        return np.where(fall > 1e-17, -np.expm1(-fall) / np.abs(slope), width)


def log_plane_mass(boxes: Partition) -> np.ndarray:
    """The log of the integral of each box's upper plane."""
    with np.errstate(divide="ignore"):
        return boxes.top + np.log(decay_integral(boxes.slope, boxes.hi - boxes.lo)).sum(axis=1)


def share(inside: Bounds, outside: Bounds) -> Bounds:
    """Bounds on inside / (inside + outside), from the (lower, upper) mass of each."""
    with np.errstate(invalid="ignore"):
        lower = (inside[0] - _UNDERFLOW) / (inside[0] + outside[1] + _UNDERFLOW)
        upper = (inside[1] + _UNDERFLOW) / (inside[1] + _UNDERFLOW + outside[0])
    return np.fmax(lower * (1 - _ROUNDING), 0.0), np.fmin(upper * (1 + _ROUNDING), 1.0)


class Measure:
    """The masses of a partition's boxes, and of their parts."""

    def __init__(self, boxes: Partition) -> None:
        self.boxes = boxes
        logs = np.concatenate([boxes.mass_lower, boxes.mass_upper])
        unit = logs[np.isfinite(logs)].max() if np.isfinite(logs).any() else 0.0
        pad = _ROUNDING + _SUM_ROUNDING * abs(unit)
        with np.errstate(all="ignore"):
            self.lower = np.exp(boxes.mass_lower - unit - pad)
            self.upper = np.exp(boxes.mass_upper - unit + pad)
            self._sides = np.log(decay_integral(boxes.slope, boxes.hi - boxes.lo))
            self._plane = boxes.top - unit + self._sides.sum(axis=1)
            self._pad = pad + _SUM_ROUNDING * (abs(boxes.top) + abs(self._sides).sum(axis=1))

    def of_boxes(self, chosen: np.ndarray) -> tuple[float, float]:
        """Bounds on the probability of the boxes in a mask."""
        masses = [(self.lower[rows].sum(), self.upper[rows].sum()) for rows in (chosen, ~chosen)]
        lower, upper = share(*masses)
        return float(lower), float(upper)

    def of_rectangle(self, lo: np.ndarray, hi: np.ndarray) -> tuple[float, float]:
        """Bounds on the probability of ``lo <= x <= hi``."""
        boxes = self.boxes
        whole = ((lo <= boxes.lo) & (boxes.hi <= hi)).all(axis=1)
        clear = ((hi <= boxes.lo) | (boxes.hi <= lo) | (hi <= lo)).any(axis=1)
        cut = np.flatnonzero(~whole & ~clear)
        limits: Limits = dict(enumerate(zip(lo, hi, strict=True)))
        own = self._between(cut, limits)
        # The rest of a box is a sum of slabs. The whole less the rectangle could cancel.
        slabs = [
            self._between(cut, {j: limits[j] for j in range(k)} | {k: side})
            for k in limits
            for side in ((-np.inf, lo[k]), (hi[k], np.inf))
        ]
        with np.errstate(over="ignore"):
            least, most = np.sum(slabs, axis=0)
            inside, outside = (
                (self.lower[rows].sum() + low.sum(), self.upper[rows].sum() + high.sum())
                for rows, (low, high) in (
                    (whole, self._part(cut, own, (least, most))),
                    (clear, self._part(cut, (least, most), own)),
                )
            )
        lower, upper = share(inside, outside)
        return float(lower), float(upper)

    def cdf(self, axis: int, points: np.ndarray) -> Bounds:
        """Bounds on P(x <= point) on one axis, for points in any order."""
        xs, position = np.unique(points, return_inverse=True)
        size = len(xs) + 1
        # Box i lies above xs[:first[i]], is cut by xs[first[i]:last[i]], and lies below the rest.
        first = np.searchsorted(xs, self.boxes.lo[:, axis], side="right")
        last = np.maximum(np.searchsorted(xs, self.boxes.hi[:, axis], side="left"), first)
        masses = (self.lower, self.upper)
        below = [np.cumsum(np.bincount(last, mass, size))[:-1] for mass in masses]
        above = [np.cumsum(np.bincount(first, mass, size)[::-1])[::-1][1:] for mass in masses]
        cuts = last - first
        for group in np.array_split(np.arange(len(cuts)), 1 + cuts.sum() // _PAIRS_AT_ONCE):
            rows = np.repeat(group, cuts[group])
            starts = np.cumsum(cuts[group]) - cuts[group]
            at = first[rows] + np.arange(len(rows)) - np.repeat(starts, cuts[group])
            left = self._between(rows, {axis: (-np.inf, xs[at])})
            right = self._between(rows, {axis: (xs[at], np.inf)})
            for totals, own, other in ((below, left, right), (above, right, left)):
                for total, part in zip(totals, self._part(rows, own, other), strict=True):
                    total += np.bincount(at, part, len(xs))
        # Sums in sequence lose up to one rounding per box.
        drift = 2.0**-52 * len(cuts)
        lower, upper = share((below[0], below[1]), (above[0], above[1]))
        return (lower * (1 - drift))[position], np.minimum(upper * (1 + drift), 1.0)[position]

    def quantile(self, axis: int, q: float) -> tuple[float, float]:
        """Bounds on the q-quantile of one axis, by repeated sectioning."""
        support = self.boxes.lo[:, axis].min(), self.boxes.hi[:, axis].max()
        if q in (0, 1):
            return support[int(q)], support[int(q)]
        edges = np.unique([self.boxes.lo[:, axis], self.boxes.hi[:, axis]])
        edges = np.unique(np.clip(edges, -_FARTHEST, _FARTHEST))
        grids, bounds = [edges, edges], list(support)
        for _ in range(12):
            lower, upper = self.cdf(axis, np.concatenate(grids))
            surely_below = np.flatnonzero(upper[: len(grids[0])] < q)
            surely_above = np.flatnonzero(lower[len(grids[0]) :] >= q)
            if len(surely_below):
                at = surely_below[-1]
                bounds[0] = grids[0][at]
                grids[0] = np.linspace(bounds[0], grids[0][min(at + 1, len(grids[0]) - 1)], 17)
            if len(surely_above):
                at = surely_above[0]
                bounds[1] = grids[1][at]
                grids[1] = np.linspace(grids[1][max(at - 1, 0)], bounds[1], 17)
            if max(np.ptp(grid) for grid in grids) < 1e-3 * (bounds[1] - bounds[0]) < np.inf:
                break
        return bounds[0], bounds[1]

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
                pad += _SUM_ROUNDING * (np.abs(side) + fall)
                empty |= stop <= start
            lower, upper = np.exp(plane - gap - pad - _SUM_ROUNDING * gap), np.exp(plane + pad)
        # A plane with an infinite term says nothing.
        known = np.isfinite(plane) & np.isfinite(pad) & ~empty
        return np.where(known, lower, 0.0), np.where(known, upper, np.where(empty, 0.0, np.inf))

    def _part(self, rows: np.ndarray, own: Bounds, other: Bounds) -> Bounds:
        """Bounds on a part of each box: from the planes, and from the whole less the other part."""
        lower = np.maximum(own[0], self.lower[rows] - other[1])
        return lower, np.minimum(own[1], self.upper[rows] - other[0])
