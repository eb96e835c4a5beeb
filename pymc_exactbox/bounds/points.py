"""Bounds on the density at points, also where the variances are too far apart to evaluate it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.target import Target
from pymc_exactbox.model import Curve, LogPrior, Term

# An allowance beyond this, and this share of the terms' size, comes from stiffness.
_PRECISE, _PRECISE_SHARE = 1e-8, 1e-10
_DISTANCES = (24.0, 18.0, 30.0, 12.0, 40.0, 6.0, 0.0, -12.0)
_SLIVER = 1e-11


def enclose_points(target: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A lower and an upper bound on log f at each point."""
    values, allowance = target.evaluate(points)
    lower = values - allowance
    upper = np.where(np.isfinite(allowance), values, 0.0) + allowance
    size = target.packed.constant_size + np.abs(np.where(np.isfinite(values), values, 0.0))
    rows = np.flatnonzero(allowance > _PRECISE + _PRECISE_SHARE * (size + target.form.count.sum()))
    if len(rows):
        below, above = _from_milder_points(target, points[rows])
        lower[rows], upper[rows] = np.fmax(lower[rows], below), np.fmin(upper[rows], above)
    return lower, upper


def _from_milder_points(target: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood's planes on boxes that reach each point from nearer the centre."""
    packed, none = target.packed, np.zeros(len(target.priors))
    bare = packed._replace(terms=packed.terms[:0], prior_slope=none, line_slope=none)
    likelihood = replace(target, packed=bare)
    lower, upper = np.full(len(points), -np.inf), np.full(len(points), np.inf)
    for distance in _DISTANCES:
        floor, ceiling = target.centre - distance, target.centre + abs(distance)
        low, high = points < floor, points > ceiling
        lo = np.where(low, -np.inf, np.minimum(points, ceiling))
        hi = np.where(low, floor, np.where(high, np.inf, points + _SLIVER * (1 + np.abs(points))))
        boxes = Partition(lo, hi, likelihood.bound(lo, hi))
        with np.errstate(invalid="ignore"):
            plane = boxes.top + (boxes.slope * (points - boxes.peak_corner)).sum(axis=1)
            lower, upper = np.fmax(lower, plane - boxes.gap), np.fmin(upper, plane)
    own = np.zeros(len(points))
    for k, slope in enumerate(packed.prior_slope + packed.line_slope):
        terms = tuple(Term(Curve(int(c)), *rest) for axis, c, *rest in packed.terms if axis == k)
        own += LogPrior(0.0, slope, terms)(points[:, k])
    return lower + own, np.where(own == -np.inf, 0.0, upper) + own
