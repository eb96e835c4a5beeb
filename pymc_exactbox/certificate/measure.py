"""Probabilities and quantiles from boxes."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.bounds.partition import Partition

_ROUNDING = 1e-12
# Masses are scaled so that the largest is one, and anything below this underflows.
_UNDERFLOW = 1e-290
_PAIRS_AT_ONCE = 2**20
_FARTHEST = 1e12


def decay_integral(slope: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The integral of exp(-|slope| t) for t from 0 to `width`."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        fall = np.abs(slope) * width
        return np.where(fall > 1e-17, -np.expm1(-fall) / np.abs(slope), width)


def log_plane_mass(boxes: Partition) -> np.ndarray:
    """The log of the integral of each box's upper plane."""
    with np.errstate(divide="ignore"):
        return boxes.top + np.log(decay_integral(boxes.slope, boxes.hi - boxes.lo)).sum(axis=1)


def share(
    inside: tuple[np.ndarray, np.ndarray], outside: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on inside / (inside + outside), from the (lower, upper) mass of each."""
    with np.errstate(invalid="ignore"):
        lower = inside[0] / (inside[0] + outside[1] + _UNDERFLOW)
        upper = (inside[1] + _UNDERFLOW) / (inside[1] + _UNDERFLOW + outside[0])
    return np.fmax(lower * (1 - _ROUNDING), 0.0), np.fmin(upper * (1 + _ROUNDING), 1.0)


class Measure:
    """The masses of a partition's boxes, and of their parts."""

    def __init__(self, boxes: Partition) -> None:
        self.boxes = boxes
        finite = boxes.mass_upper[np.isfinite(boxes.mass_upper)]
        unit = finite.max() if len(finite) else 0.0
        pad = _ROUNDING + 2.0**-48 * abs(unit)
        plane = log_plane_mass(boxes) - unit
        with np.errstate(over="ignore", invalid="ignore"):
            self.lower = np.exp(boxes.mass_lower - unit - pad)
            self.upper = np.exp(boxes.mass_upper - unit + pad)
            self._above = np.exp(plane + pad)
            below = np.exp(plane - boxes.gap - pad - 2.0**-48 * np.abs(plane))
        self._below = np.where(np.isfinite(below), below, 0.0)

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
        fraction = np.prod([self._fraction(cut, k, lo[k], hi[k]) for k in range(len(lo))], axis=0)
        rest = 1 - fraction
        inside, outside = (
            (self.lower[rows].sum() + low.sum(), self.upper[rows].sum() + high.sum())
            for rows, (low, high) in (
                (whole, self._part(cut, fraction, rest)),
                (clear, self._part(cut, rest, fraction, slack=_ROUNDING)),
            )
        )
        lower, upper = share(inside, outside)
        return float(lower), float(upper)

    def cdf(self, axis: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
            left = self._fraction(rows, axis, -np.inf, xs[at])
            right = self._fraction(rows, axis, xs[at], np.inf)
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

    def _fraction(
        self, rows: np.ndarray, axis: int, start: np.ndarray | float, stop: np.ndarray | float
    ) -> np.ndarray:
        """The share of each plane's mass between two values on one axis."""
        lo, hi, slope = (a[rows, axis] for a in (self.boxes.lo, self.boxes.hi, self.boxes.slope))
        start, stop = np.maximum(start, lo), np.minimum(stop, hi)
        with np.errstate(invalid="ignore", over="ignore"):
            skipped = np.where(slope > 0, hi - stop, start - lo)
            return (
                np.exp(-np.abs(slope) * skipped)
                * decay_integral(slope, stop - start)
                / decay_integral(slope, hi - lo)
            )

    def _part(
        self, rows: np.ndarray, own: np.ndarray, other: np.ndarray, slack: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on a part of each box: from the planes, and from the whole less the other part.

        A box without a finite bound gives NaN, which `fmin` and `fmax` pass over.
        """
        above, below = self._above[rows], self._below[rows]
        with np.errstate(invalid="ignore"):
            lower = np.fmax(below * (own - slack), self.lower[rows] - above * (other + _ROUNDING))
            upper = np.fmin(above * (own + slack), self.upper[rows] - below * (other - _ROUNDING))
        return np.fmax(lower, 0.0), np.where(np.isnan(upper), self.upper[rows], upper)
