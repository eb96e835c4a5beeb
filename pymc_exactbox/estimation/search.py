"""Looking for every mode of the hyperparameters, from starts spread over their priors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_exactbox.estimation.climbing import (
    LogDensity,
    Summits,
    climb_from,
    heights_at,
    root_of_covariance,
)
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.model import ImproperPosteriorError
from pymc_exactbox.recognition.latent import LatentModel

# A mode with this much less log mass than the heaviest is let go.
_NEGLIGIBLE = 20.0
_MOST_MODES = 12
_FARTHEST_LOG = 45.0


class FoundMode(NamedTuple):
    """`log_mass` is Laplace's approximation, a guide to where to look."""

    point: np.ndarray
    root: np.ndarray
    log_mass: float


class Landscape(NamedTuple):
    """The modes, heaviest first, and the axes along which the density never falls away."""

    modes: list[FoundMode]
    reach: np.ndarray
    endless_axes: list[int]


def transformed_axes(latent: LatentModel) -> np.ndarray:
    """Which of the unconstrained hyperparameters are logarithms or the like."""
    flags = [name not in latent.hyperparameters for name in latent.entries]
    return np.repeat(flags, [int(np.prod(shape)) for shape in latent.entries.values()]).astype(bool)


def explore(integral: EffectIntegral, rng: np.random.Generator) -> Landscape:
    latent, density = integral.latent, integral.log_density
    size = len(latent.start)
    if not size:
        integral.settle(latent.start)
        _require_density(density(latent.start[None]))
        return Landscape([FoundMode(latent.start, np.zeros((0, 0)), 0.0)], np.zeros(0), [])
    seconds = integral.seconds + integral.gradient_seconds
    count = int(np.clip(0.05 / seconds, 60, 200 + 100 * size))
    scatter, reach = _scatter(integral, count, rng)
    if not integral.is_gaussian or len(integral.chart.dependants):
        scatter = np.concatenate([_first_summit(integral, scatter, reach)[None], scatter])
    heights = heights_at(density, scatter)
    _require_density(heights)
    n_starts = int(np.clip(0.2 / (seconds * 15 * (2 * size + 5)), 6, 24))
    summits = climb_from(density, _starts(scatter, heights, reach, n_starts), reach)
    _require_density(summits.heights)

    top = summits.take(slice(1))
    lines = _lines_through(top.points[0], top.widths[0], transformed_axes(latent))
    profiles = density(lines.reshape(-1, size)).reshape(lines.shape[:-1])
    if len(bumps := _bumps(lines, profiles)[:n_starts]):
        summits = climb_from(density, np.concatenate([summits.points, bumps]), reach)
    modes = _modes(integral, _distinct(density, summits), reach)
    return Landscape(modes, reach, _endless(lines, profiles, top))


def _require_density(heights: np.ndarray) -> None:
    if not np.isfinite(heights).any():
        raise ImproperPosteriorError(
            "The posterior has no finite density at any value that was tried. Either effects with "
            "flat priors are not determined by the data, or the data or a prior's parameters are "
            "not valid numbers. `model.debug()` finds the second."
        )


def _scatter(
    integral: EffectIntegral, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points from the priors, made wider by turns, and the length of a long step on each axis."""
    prior, is_log = integral.log_prior, transformed_axes(integral.latent)
    size, centre = len(is_log), integral.chart.start
    spaced = np.linspace(-1, 1, 161)
    offsets = np.where(is_log[:, None], 2 * np.sinh(3 * spaced), 1e-5 * np.sinh(28 * spaced))
    profiles = heights_at(prior, centre + offsets[:, :, None] * np.eye(size)[:, None])
    points, reach = np.tile(centre, (count, 1)), np.ones(size)
    for axis, (grid, profile) in enumerate(zip(offsets, profiles, strict=True)):
        if not np.isfinite(profile).any():
            continue
        # A flat prior has no scale of its own, so the orders of magnitude are tried alike.
        is_flat = max(profile[0], profile[-1]) > profile.max() - 2
        cells = np.ones(len(grid)) if is_flat else np.gradient(grid)
        for rows, power in ((slice(0, None, 2), 1.0), (slice(1, None, 2), 0.2)):
            mass = np.cumsum(
                cells if is_flat else cells * np.exp(power * (profile - profile.max()))
            )
            shares = rng.random(len(points[rows])) * mass[-1]
            points[rows, axis] += np.interp(shares, mass, grid + np.gradient(grid) / 2)
        spread = np.subtract(*np.quantile(points[::2, axis], [0.84, 0.16]))
        reach[axis] = 2.0 if is_log[axis] else 1e6 if is_flat else spread
    # Vague priors put all of those far from any data, so some stay near the centre or near one.
    near = rng.normal(size=(count // 4, size)) * np.where(is_log, 2.0, np.minimum(reach, 1.0))
    points[-len(near) :] = near + np.where(is_log & (rng.random((len(near), 1)) < 0.5), 0, centre)
    return np.concatenate([centre[None], points]), reach


def _starts(scatter: np.ndarray, heights: np.ndarray, reach: np.ndarray, count: int) -> np.ndarray:
    """The highest few, and then those that are furthest from any higher point."""
    order = np.argsort(-heights)[: min(int(np.isfinite(heights).sum()), 400)]
    scaled = scatter[order[: max(len(order) * 2 // 3, 1)]] / reach
    squares = (scaled**2).sum(axis=1)
    gaps = squares[:, None] + squares - 2 * scaled @ scaled.T
    gaps[np.triu_indices(len(gaps))] = np.inf
    isolation = gaps.min(axis=1)
    isolation[: count // 4] = np.inf
    return scatter[order[np.argsort(-isolation, kind="stable")[:count]]]


def _first_summit(integral: EffectIntegral, scatter: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Climb, and fit the sites and the chart to the summit, by turns."""
    heights = heights_at(integral.log_stand_in, scatter)
    _require_density(heights)
    starts = scatter[[0, *np.argsort(-heights)[:2]]]
    point = climb_from(integral.log_stand_in, starts, reach, 0.05).points[0]
    for _ in range(5):
        integral.settle(point)
        if len(integral.chart.dependants):
            integral.learn_chart(point)
            point[integral.chart.dependants] = 0.0
        summit = climb_from(integral.log_density, point[None], reach, 0.05)
        if not len(summit.points):
            break
        has_moved = (np.abs(summit.points[0] - point) > summit.widths[0]).any()
        point = summit.points[0]
        if not has_moved:
            break
    return point


def _lines_through(point: np.ndarray, widths: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    """Points ever further out along each axis: (side, axis, distance, coordinate)."""
    farthest = np.where(is_log, _FARTHEST_LOG, 1e5 * widths)
    distances = np.geomspace(np.minimum(widths, farthest / 10), farthest, 16).T
    shifts = distances[:, :, None] * np.eye(len(point))[:, None]
    return point + np.stack([-shifts, shifts])


def _bumps(lines: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Where a profile rises again, or levels off: a mode may lie beside it."""
    heights = np.where(np.isnan(profiles), -np.inf, profiles)
    distances = np.abs(np.diff(lines, axis=2)).sum(axis=3)
    falls = -np.diff(heights, axis=2) / distances
    is_bump = np.zeros(heights.shape, bool)
    is_bump[..., 2:] = (falls[..., 1:] < 0.7 * falls[..., :-1]) & np.isfinite(falls[..., 1:])
    is_bump &= np.cumsum(is_bump, axis=2) <= 2
    is_bump[..., 1:-1] |= (falls[..., :-1] < 0) & (falls[..., 1:] >= 0)
    return lines[is_bump][np.argsort(-heights[is_bump])]


def _endless(lines: np.ndarray, profiles: np.ndarray, top: Summits) -> list[int]:
    """The axes with a share of their mass beyond the last point that could be computed."""
    found = set()
    for side, axis in np.ndindex(profiles.shape[:2]):
        known = np.flatnonzero(~np.isnan(profiles[side, axis]))[-2:]
        heights, places = profiles[side, axis, known], lines[side, axis, known, axis]
        if len(known) < 2:
            found.add(axis)
        elif np.isfinite(heights).all():
            length = abs(places[1] - places[0]) / max(heights[0] - heights[1], 1e-3)
            if heights[1] - top.heights[0] + np.log(length / top.widths[0, axis]) > np.log(0.005):
                found.add(axis)
    return sorted(found)


def are_joined(density: LogDensity, summits: Summits, lower: int, higher: list[int]) -> bool:
    """Whether a straight path leads from one summit to a higher one without a dip."""
    shares = np.array([0.03, 0.1, 0.25, 0.45, 0.7])[:, None]
    start = summits.points[lower]
    paths = start + shares * (summits.points[higher] - start)[:, None]
    return bool((heights_at(density, paths).min(axis=1) > summits.heights[lower] - 0.02).any())


def _distinct(density: LogDensity, summits: Summits) -> Summits:
    kept = [0]
    for row in range(1, len(summits.heights)):
        is_low = summits.heights[row] < summits.heights[0] - 2 * _NEGLIGIBLE
        if not (is_low or len(kept) > 2 * _MOST_MODES or are_joined(density, summits, row, kept)):
            kept.append(row)
    return summits.take(np.array(kept))


def _modes(integral: EffectIntegral, summits: Summits, reach: np.ndarray) -> list[FoundMode]:
    modes = []
    for point, height, widths in zip(*summits, strict=True):
        if not integral.is_gaussian:
            integral.settle(point)
            height = heights_at(integral.log_density, point[None])[0]
        root = root_of_covariance(integral.log_density, point, widths, reach)
        modes.append(FoundMode(point, root, float(height + np.linalg.slogdet(root)[1])))
    modes.sort(key=lambda mode: -mode.log_mass)
    if not integral.is_gaussian and len(modes) > 1:
        integral.settle(modes[0].point)
    return [x for x in modes if x.log_mass >= modes[0].log_mass - _NEGLIGIBLE][:_MOST_MODES]
