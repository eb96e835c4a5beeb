"""The distribution along one axis: bounds on its CDF and its quantiles."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_exactbox.certificate.weights import SUM_ROUNDING, Bounds, decay_integral, part, share

_PAIRS_AT_ONCE = 2**20
_FARTHEST = 1e12
_MOST_ROUNDS = 40
# Up to this many pairs of a box and a point take no longer than one does.
_FREE_PAIRS = 1500
_SECTIONS = 16


@dataclass(frozen=True, eq=False)
class Marginal:
    """Boxes as seen along one axis. All masses have one unit.

    `lower` and `upper` bound a box's mass. Its upper plane has the log density `height`, within
    `pad`, at its higher end.
    """

    lo: np.ndarray
    hi: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    slope: np.ndarray
    height: np.ndarray
    pad: np.ndarray
    gap: np.ndarray

    def __len__(self) -> int:
        return len(self.lo)

    def __getitem__(self, rows: np.ndarray) -> Marginal:
        return Marginal(*(column[rows] for column in self._columns))

    def __add__(self, other: Marginal) -> Marginal:
        return Marginal(*map(np.append, self._columns, other._columns))

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.lo, self.hi, self.lower, self.upper, self.slope, self.height, self.pad, self.gap

    def cdf(self, points: np.ndarray) -> Bounds:
        """Bounds on P(x <= point), for points in any order."""
        xs, position = np.unique(points, return_inverse=True)
        first, last = self._straddled(xs)
        below, above = self._whole_boxes(first, last, len(xs))
        cut = np.flatnonzero(last > first)
        cuts = (last - first)[cut]
        for group in np.array_split(np.arange(len(cut)), 1 + cuts.sum() // _PAIRS_AT_ONCE):
            rows = np.repeat(cut[group], cuts[group])
            starts = np.cumsum(cuts[group]) - cuts[group]
            at = first[rows] + np.arange(len(rows)) - np.repeat(starts, cuts[group])
            for totals, parts in zip((below, above), self[rows].parts(xs[at]), strict=True):
                for total, masses in zip(totals, parts, strict=True):
                    total += np.bincount(at, masses, len(xs))
        lower, upper = self._share(below, above)
        return lower[position], upper[position]

    def parts(self, points: np.ndarray | float) -> tuple[Bounds, Bounds]:
        """The mass of each box below a point inside it, and above."""
        with np.errstate(all="ignore"):
            widths, rate = (points - self.lo, self.hi - points), np.abs(self.slope)
            falls = (
                rate * np.where(self.slope > 0, widths[1], 0.0),
                rate * np.where(self.slope < 0, widths[0], 0.0),
            )
            planes = []
            for width, fall in zip(widths, falls, strict=True):
                side = np.log(decay_integral(rate, width))
                plane = self.height + side - fall
                pad = self.pad + SUM_ROUNDING * (np.abs(side) + fall)
                lower = np.exp(plane - pad - self.gap * (1 + SUM_ROUNDING))
                # A plane with an infinite term says nothing.
                known = np.isfinite(plane + pad)
                planes.append(
                    (np.where(known, lower, 0.0), np.where(known, np.exp(plane + pad), np.inf))
                )
        whole = self.lower, self.upper
        return part(whole, planes[0], planes[1]), part(whole, planes[1], planes[0])

    def bracket(self, q: float) -> tuple[float, float, float]:
        """Bounds on the q-quantile from whole boxes alone, and a guess between them."""
        edges, lower, upper, likely = self._at_edges
        below, above = edges[upper < q], edges[lower >= q]
        start = below[-1] if len(below) else self.lo.min()
        stop = above[0] if len(above) else self.hi.max()
        return start, stop, float(np.clip(np.interp(q, likely, edges), start, stop))

    def lumped(self, start: float, stop: float) -> Marginal:
        """The boxes that reach into the range, in order, and then all those on each side as one."""
        sides = np.array([self.hi <= start, (self.lo >= stop) & (self.hi > start)])
        drift = 2.0**-52 * len(self)
        with np.errstate(over="ignore"):
            lower = np.array([self.lower[side].sum() for side in sides]) * (1 - drift)
            upper = np.array([self.upper[side].sum() for side in sides]) * (1 + drift)
        ends, unknown = np.array([[-np.inf, stop], [start, np.inf]]), np.full(2, np.inf)
        lumps = Marginal(ends[0], ends[1], lower, upper, np.zeros(2), unknown, unknown, unknown)
        return self[np.flatnonzero(~sides.any(axis=0))] + lumps

    def quantile(
        self, q: float, start: float, stop: float, guess: float, accuracy: float
    ) -> tuple[float, float]:
        """Narrow these bounds on the q-quantile, to where the CDF's own bounds reach q.

        It stops within the share `accuracy` of their distance.
        """
        ends = np.clip([start, stop], -_FARTHEST, _FARTHEST)
        n_sections = min(_FREE_PAIRS // len(self), _SECTIONS)
        step = 0.02 * (ends[1] - ends[0])
        xs, (lower, upper) = np.zeros(0), np.zeros((2, 0))
        fresh = np.append(_sections(ends[0], ends[1], n_sections), [guess - step, guess + step])
        fresh = np.append(fresh, ends[~np.isfinite([start, stop])])
        for turn in range(_MOST_ROUNDS):
            fresh = np.clip(fresh, *ends)
            xs, (lower, upper) = np.append(xs, fresh), np.hstack([(lower, upper), self.cdf(fresh)])
            start = max(start, xs[upper < q].max(initial=-np.inf))
            stop = min(stop, xs[lower >= q].min(initial=np.inf))
            # Each bound lies between the last point that proves it and the first that does not.
            gaps = np.clip(
                [
                    (start, xs[(upper >= q) & (xs > start)].min(initial=stop)),
                    (xs[(lower < q) & (xs < stop)].max(initial=start), stop),
                ],
                *ends,
            )
            enough = accuracy * (gaps[1, 0] - gaps[0, 1])
            nearest = max(enough, 0.02 * (gaps[1, 1] - gaps[0, 0]) / (1 + 3 * n_sections))
            enough = max(enough, 1e-13 * np.abs(gaps).max())
            found = [
                _next_points(xs, heights, q, gap[0], gap[1], n_sections + turn // 3, nearest)
                for heights, gap in zip((upper, lower), gaps, strict=True)
                if gap[1] - gap[0] > enough
            ]
            if not found:
                break
            fresh = np.concatenate(found)
        return start, stop

    @cached_property
    def _at_edges(self) -> tuple[np.ndarray, ...]:
        """The boxes' edges, and the CDF there: bounds from whole boxes, and a guess."""
        edges = np.unique(np.clip(np.unique([self.lo, self.hi]), -_FARTHEST, _FARTHEST))
        first, last = self._straddled(edges)
        below, above = self._whole_boxes(first, last, len(edges))
        # A box that an edge cuts may lie on either side of it.
        with np.errstate(over="ignore"):
            below[1] = np.cumsum(np.bincount(first, self.upper, len(edges) + 1))[:-1]
            above[1] = np.cumsum(np.bincount(last, self.upper, len(edges) + 1)[::-1])[::-1][1:]
        lower, upper = self._share(below, above)
        likely = below[0] + np.cumsum(np.bincount(first, self.lower, len(edges) + 1))[:-1]
        return edges, lower, upper, likely / max(2 * self.lower.sum(), 1e-300)

    def _straddled(self, xs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Box i is above xs[:first[i]], is cut by xs[first[i]:last[i]], and is below the rest."""
        first = np.searchsorted(xs, self.lo, side="right")
        return first, np.maximum(np.searchsorted(xs, self.hi, side="left"), first)

    def _whole_boxes(
        self, first: np.ndarray, last: np.ndarray, size: int
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        masses = self.lower, self.upper
        below = [np.cumsum(np.bincount(last, mass, size + 1))[:-1] for mass in masses]
        above = [np.cumsum(np.bincount(first, mass, size + 1)[::-1])[::-1][1:] for mass in masses]
        return below, above

    def _share(self, below: list[np.ndarray], above: list[np.ndarray]) -> Bounds:
        # Sums in sequence lose up to one rounding per box.
        drift = 2.0**-52 * len(self)
        lower, upper = share((below[0], below[1]), (above[0], above[1]))
        return lower * (1 - drift), np.minimum(upper * (1 + drift), 1.0)


def _sections(start: float, stop: float, count: int) -> np.ndarray:
    """Evenly spaced, or in the logs of their distances from zero if the range is vast."""
    if stop - start > 1000:
        return np.sinh(np.linspace(math.asinh(start), math.asinh(stop), count + 2)[1:-1])
    return start + (stop - start) * np.arange(1, count + 1) / (count + 1)


def _next_points(
    xs: np.ndarray,
    heights: np.ndarray,
    q: float,
    start: float,
    stop: float,
    count: int,
    enough: float,
) -> np.ndarray:
    """Even sections of a range, and a pair about where the secant of the heights reaches q."""
    a, b = np.argsort(np.abs(xs - np.clip(xs, start, stop)) + 1e-9 * np.abs(heights - q))[:2]
    with np.errstate(all="ignore"):
        root = xs[a] + (q - heights[a]) * (xs[b] - xs[a]) / (heights[b] - heights[a])
    root = root if start < root < stop else (start + stop) / 2
    return np.append(_sections(start, stop, count), root + 0.45 * enough * np.array([-1, 1]))
