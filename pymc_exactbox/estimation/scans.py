"""Looking along each axis from the highest summit, for other peaks and for mass out of reach."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_exactbox.estimation.climbing import Summits, heights_at, is_near
from pymc_exactbox.estimation.integral import EffectIntegral

_FARTHEST_LOG = 45.0
_LINE_POINTS = 16
# Further below the top than this, ripples are as likely to be rounding.
_RIPPLE_DEPTH = 1000.0
_SCAN_SECONDS = 1.0
_LARGEST_UNSEEN_SHARE = 0.005


class Scan(NamedTuple):
    """`peaks` are highest first. On `lost_axes`, rounding hides values that may well be likely."""

    peaks: np.ndarray
    is_resolved: bool
    lost_axes: list[int]


def scan_from(integral: EffectIntegral, top: Summits, scatter: np.ndarray) -> Scan:
    """Across the range of the scatter.

    A period or a frequency has peaks too narrow for a climber to find. Where a scan is rugged, it
    is made finer until the number of peaks stops growing.
    """
    size, seconds = top.points.shape[1], integral.seconds + 2 * integral.gradient_seconds
    places, levels, is_resolved, lost_axes = [], [], True, []
    for axis in range(size):
        count, n_peaks = int(np.clip(0.02 / (size * seconds), 16, 200)), 0
        while True:
            line = np.tile(top.points[0], (count, 1))
            line[:, axis] = np.quantile(scatter[:, axis], np.linspace(0.01, 0.99, count))
            found = integral.log_density(line)
            heights = np.where(np.isnan(found), -np.inf, found)
            is_peak = heights[1:-1] > np.maximum(heights[:-2], heights[2:]) + 1e-4
            is_peak &= np.isfinite(heights[:-2] + heights[2:])
            rows = 1 + np.flatnonzero(is_peak & (heights[1:-1] > top.heights[0] - _RIPPLE_DEPTH))
            if len(rows) < max(4, 1.3 * n_peaks):
                break
            if count * seconds > _SCAN_SECONDS:
                is_resolved = False
                break
            count, n_peaks = 3 * count, len(rows)
        rows = rows[~is_near(line[rows], top)]
        places.append(line[rows])
        levels.append(heights[rows])
        if _hidden_share(integral, line, found, axis, top) > _LARGEST_UNSEEN_SHARE:
            lost_axes.append(axis)
    return Scan(np.concatenate(places)[np.argsort(-np.concatenate(levels))], is_resolved, lost_axes)


def _hidden_share(
    integral: EffectIntegral, line: np.ndarray, heights: np.ndarray, axis: int, top: Summits
) -> float:
    """If the likelihood stayed as it is at the last point that can be computed."""
    is_lost, share = np.isnan(heights), 0.0
    for side in (-1, 1):
        rows = np.flatnonzero(is_lost & (side * (line[:, axis] - top.points[0, axis]) > 0))[::side]
        if len(rows):
            path = np.linspace(top.points[0], line[rows[0]], 12)
            found = integral.log_density(path) - integral.log_prior(path)
            levels = heights_at(integral.log_prior, line[rows]) + found[~np.isnan(found)][-1:].sum()
            lengths = np.gradient(line[:, axis])[rows] / (2.5 * top.widths[0, axis])
            share += float(np.exp(np.minimum(levels - top.heights[0], 50)) @ lengths)
    return share


def lines_through(point: np.ndarray, widths: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    """Points ever further out along each axis: (side, axis, distance, coordinate)."""
    farthest = np.where(is_log, _FARTHEST_LOG, 1e5 * widths)
    distances = np.geomspace(np.minimum(widths, farthest / 10), farthest, _LINE_POINTS).T
    shifts = distances[:, :, None] * np.eye(len(point))[:, None]
    return point + np.stack([-shifts, shifts])


def bumps_on(lines: np.ndarray, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a profile rises again, or levels off: a mode may lie beside it."""
    heights = np.where(np.isnan(profiles), -np.inf, profiles)
    distances = np.abs(np.diff(lines, axis=2)).sum(axis=3)
    falls = -np.diff(heights, axis=2) / distances
    is_bump = np.zeros(heights.shape, bool)
    is_bump[..., 2:] = (falls[..., 1:] < 0.7 * falls[..., :-1]) & np.isfinite(falls[..., 1:])
    is_bump &= np.cumsum(is_bump, axis=2) <= 2
    is_bump[..., 1:-1] |= (falls[..., :-1] < 0) & (falls[..., 1:] >= 0)
    order = np.argsort(-heights[is_bump])
    return lines[is_bump][order], heights[is_bump][order]


def endless_axes(lines: np.ndarray, profiles: np.ndarray, top: Summits) -> list[int]:
    """The axes with a share of their mass beyond the last point that could be computed."""
    found = set()
    for side, axis in np.ndindex(profiles.shape[:2]):
        known = np.flatnonzero(~np.isnan(profiles[side, axis]))[-2:]
        heights, places = profiles[side, axis, known], lines[side, axis, known, axis]
        if len(known) < 2:
            found.add(axis)
        elif np.isfinite(heights).all():
            length = abs(places[1] - places[0]) / max(heights[0] - heights[1], 1e-3)
            if heights[1] - top.heights[0] + np.log(length / top.widths[0, axis]) > np.log(
                _LARGEST_UNSEEN_SHARE
            ):
                found.add(axis)
    return sorted(found)


def neck_axes(integral: EffectIntegral, top: Summits, reach: np.ndarray) -> list[int]:
    """Those that the prior alone pins far more tightly than usual, as in the neck of a funnel."""
    shifts = np.diag(top.widths[0])
    sides = heights_at(integral.log_prior, top.points[0] + np.stack([shifts, -shifts]))
    falls = 2 * integral.log_prior(top.points) - sides.sum(axis=0)
    is_neck = np.isfinite(falls) & (falls > 0.3) & (top.widths[0] < 0.01 * reach)
    if not is_neck.any():
        return []
    # A prior that is narrow everywhere is no funnel.
    sides = heights_at(integral.log_prior, integral.chart.start + np.stack([shifts, -shifts]))
    usual = 2 * integral.log_prior(integral.chart.start[None]) - sides.sum(axis=0)
    return list(np.flatnonzero(is_neck & (usual < 0.03 * falls)))
