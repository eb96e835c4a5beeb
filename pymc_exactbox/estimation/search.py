"""Looking for every mode of the hyperparameters, from starts spread over their priors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_exactbox.estimation.climbing import (
    LogDensity,
    Summits,
    climb_from,
    heights_at,
    is_near,
    root_of_covariance,
)
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.estimation.scans import (
    bumps_on,
    endless_axes,
    lines_through,
    neck_axes,
    scan_from,
)
from pymc_exactbox.estimation.starts import relatives_of, scattered, spread_out, transformed_axes
from pymc_exactbox.model import ImproperPosteriorError

# A mode with this much less log mass than the heaviest is let go.
NEGLIGIBLE = 20.0
_MOST_MODES = 64
_MOST_ROUNDS = 8
# A round of the search that adds less than this share of the mass is the last.
_SMALL_FIND = 1e-3


class FoundMode(NamedTuple):
    """`log_mass` is Laplace's approximation, a guide to where to look."""

    point: np.ndarray
    root: np.ndarray
    log_mass: float


class Landscape(NamedTuple):
    """The modes, heaviest first, and the axes along which the density never falls away.

    It is not complete if the search was stopped while it was still finding modes.
    """

    modes: list[FoundMode]
    reach: np.ndarray
    endless_axes: list[int]
    lost_axes: list[int]
    neck_axes: list[int]
    is_complete: bool


def explore(integral: EffectIntegral, rng: np.random.Generator) -> Landscape:
    latent, density = integral.latent, integral.log_density
    size = len(latent.start)
    if not size:
        integral.settle(latent.start)
        _require_density(density(latent.start[None]))
        return Landscape(
            [FoundMode(latent.start, np.zeros((0, 0)), 0.0)], np.zeros(0), [], [], [], True
        )
    seconds, is_log = integral.seconds + 2 * integral.gradient_seconds, transformed_axes(latent)
    count = int(np.clip(0.05 / seconds, 60, 200 + 100 * size))
    n_starts = int(np.clip(0.2 / (seconds * 15 * (2 * size + 5)), 6, 24))
    scatter, reach = scattered(integral, count, rng)
    hints = np.zeros((0, size))
    if not integral.is_gaussian or len(integral.chart.dependants):
        hints = _summits_of_stand_in(integral, scatter, reach)
        first = _settled_summit(integral, hints[0], reach, is_charting=True)
        scatter = np.concatenate([first.points, scatter])
    # Away from its sites, the guide for counts is too low, and more so with more effects.
    depth = NEGLIGIBLE + (0 if integral.is_gaussian else 0.2 * integral.n_effects)
    heights = heights_at(density, scatter)
    _require_density(heights)
    summits = climb_from(density, spread_out(scatter, heights, reach, n_starts), reach)
    _require_density(summits.heights)

    summits, is_complete = _distinct(density, summits, depth), False
    for turn in range(_MOST_ROUNDS):
        top = summits.take(slice(1))
        lines = lines_through(top.points[0], top.widths[0], is_log)
        profiles = density(lines.reshape(-1, size)).reshape(lines.shape[:-1])
        scan = scan_from(integral, top, scatter)
        bumps, levels = bumps_on(lines, profiles)
        starts = [bumps[:n_starts], scan.peaks[:n_starts]]
        others = relatives_of(summits, is_log, 8 * n_starts, rng)
        starts.append(_promising(density, others, summits)[: 2 * n_starts])
        if turn:
            scatter = scattered(integral, 2 * count, rng)[0]
            starts.append(spread_out(scatter, heights_at(density, scatter), reach, n_starts))
        before = summits
        summits = _distinct(
            density, climb_from(density, np.concatenate(starts), reach, known=before), depth
        )
        is_alone = len(summits.heights) == 1
        if _new_share(summits, before) < _SMALL_FIND and (turn or is_alone):
            is_complete = scan.is_resolved
            break
    if integral.is_gaussian:
        modes = [
            _mode_at(density, summits.take(slice(k, k + 1)), reach)
            for k in range(len(summits.points))
        ]
    else:
        bumps = bumps[levels > top.heights[0] - 2 * depth][: 1 if seconds > 3e-4 else 3]
        modes = _settled_modes(integral, summits, np.concatenate([hints[1:], bumps]), reach)
    modes.sort(key=lambda mode: -mode.log_mass)
    modes = [mode for mode in modes if mode.log_mass >= modes[0].log_mass - depth]
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    is_complete &= bool(masses[_MOST_MODES:].sum() < _SMALL_FIND * masses.sum())
    return Landscape(
        modes[:_MOST_MODES],
        reach,
        endless_axes(lines, profiles, top),
        scan.lost_axes,
        neck_axes(integral, top, reach),
        is_complete,
    )


def _new_share(summits: Summits, before: Summits) -> float:
    """Roughly, of the mass, under summits that are apart from all the earlier ones."""
    logs = summits.heights + np.log(summits.widths).sum(axis=1)
    masses = np.exp(logs - logs.max())
    return float(masses[~is_near(summits.points, before)].sum() / masses.sum())


def _promising(density: LogDensity, points: np.ndarray, summits: Summits) -> np.ndarray:
    """Those that are new and high, highest first."""
    points = points[~is_near(points, summits)]
    heights = heights_at(density, points)
    order = np.argsort(-heights)
    return points[order[heights[order] > summits.heights[0] - NEGLIGIBLE]]


def _require_density(heights: np.ndarray) -> None:
    if not np.isfinite(heights).any():
        raise ImproperPosteriorError(
            "The posterior has no finite density at any value that was tried. Either effects with "
            "flat priors are not determined by the data, or the data or a prior's parameters are "
            "not valid numbers. `model.debug()` finds the second."
        )


def _summits_of_stand_in(
    integral: EffectIntegral, scatter: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    heights = heights_at(integral.log_stand_in, scatter)
    _require_density(heights)
    starts = scatter[[0, *np.argsort(-heights)[:2]]]
    summits = climb_from(integral.log_stand_in, starts, reach, 0.05)
    return _distinct(integral.log_stand_in, summits, np.inf).points


def _settled_summit(
    integral: EffectIntegral,
    point: np.ndarray,
    reach: np.ndarray,
    known: Sequence[Summits] = (),
    is_charting: bool = False,
) -> Summits:
    """Climb, and fit the sites to the summit, by turns. Empty if it leads to a `known` one."""
    for _ in range(10):
        integral.settle(point)
        if is_charting and len(integral.chart.dependants):
            integral.learn_chart(point)
            point[integral.chart.dependants] = 0.0
        summit = climb_from(integral.log_density, point[None], reach, 0.05)
        if any(is_near(summit.points, other, 2.5).any() for other in known):
            return summit.take(slice(0))
        if not len(summit.points) or is_near(point[None], summit, 0.7)[0]:
            break
        point = summit.points[0].copy()
    return summit


def are_joined(density: LogDensity, summits: Summits, lower: int, higher: list[int]) -> bool:
    """Whether a straight path leads from one summit to a higher one without a dip."""
    shares = np.array([0.03, 0.1, 0.25, 0.45, 0.7])[:, None]
    start = summits.points[lower]
    paths = start + shares * (summits.points[higher] - start)[:, None]
    return bool((heights_at(density, paths).min(axis=1) > summits.heights[lower] - 0.02).any())


def _distinct(density: LogDensity, summits: Summits, depth: float) -> Summits:
    kept = [0]
    for row in range(1, len(summits.heights)):
        is_low = summits.heights[row] < summits.heights[0] - 2 * depth
        if not (is_low or len(kept) > 2 * _MOST_MODES or are_joined(density, summits, row, kept)):
            kept.append(row)
    return summits.take(np.array(kept))


def _mode_at(density: LogDensity, summit: Summits, reach: np.ndarray) -> FoundMode:
    point, height, widths = (x[0] for x in summit)
    root = root_of_covariance(density, point, widths, reach)
    return FoundMode(point, root, float(height + np.linalg.slogdet(root)[1]))


def _settled_modes(
    integral: EffectIntegral, summits: Summits, hints: np.ndarray, reach: np.ndarray
) -> list[FoundMode]:
    """For counts, each with sites of its own. A hint may be a mode that other sites hide."""
    known: list[Summits] = []
    modes = []
    for k, start in enumerate([*summits.points[: _MOST_MODES + 1], *hints]):
        if k:
            integral.unsettle()
        summit = _settled_summit(integral, start, reach, known)
        if len(summit.points):
            known.append(summit)
            modes.append(_mode_at(integral.log_density, summit, reach))
    _require_density(np.array([mode.log_mass for mode in modes]))
    return modes
