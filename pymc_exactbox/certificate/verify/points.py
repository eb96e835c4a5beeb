"""Where to hold a certificate against its model. Nothing here sees the certificate."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_exactbox.model import LogPrior

Point = tuple[float, ...]

POINTS_PER_AXIS = 60
# Past the data's own scales, out to where one sd is 1e14 times another.
_BEYOND = np.array([6.0, 14.0, 26.0, 44.0, 64.0])
_MARK_SPACING, _MOST_MARKS = 4.0, 24
# A prior's range ends where it has fallen this far, or at this distance from the data's scales.
_PRIOR_DROP, _PRIOR_REACH = 12.0, 200.0
_FIRST_STEP, _LAST_STEP, _MOST_STEPS = 4.0, 0.1, 60
_MIXTURES_PER_AXIS = 6


def choose_points(
    height: Callable[[Point], float],
    marks: Callable[[int, Sequence[float]], np.ndarray],
    priors: Sequence[LogPrior],
) -> tuple[Point, list[Point]]:
    """The highest point found of a log density, and points spread around it and far from it.

    `marks` gives the places on one axis at which the data change character, given the others.
    """
    d, rng = len(priors), np.random.default_rng(0)
    start = np.zeros(d)
    # Twice, since the marks of an effect move with the residual variance.
    for k in [*range(d)] * 2:
        start[k] = np.clip(
            np.median(_finite(marks(k, start.tolist()))), priors[k].lower, priors[k].upper
        )
    peak = _climb(height, tuple(start.tolist()), priors)
    ladders = [_ladder(_finite(marks(k, peak)), prior) for k, prior in enumerate(priors)]
    points = [_moved(peak, k, x) for k, ladder in enumerate(ladders) for x in ladder]
    for _ in range(_MIXTURES_PER_AXIS * d):
        points.append(tuple(float(rng.choice(ladder)) for ladder in ladders))
    best = max([peak, *points], key=height)
    return peak if best == peak else _climb(height, best, priors), [peak, *points]


def _finite(marks: np.ndarray) -> np.ndarray:
    return marks[np.isfinite(marks)] if np.isfinite(marks).any() else np.zeros(1)


def _moved(point: Point, axis: int, x: float) -> Point:
    return (*point[:axis], float(x), *point[axis + 1 :])


def _ladder(marks: np.ndarray, prior: LogPrior) -> np.ndarray:
    """Places just above each of the data's scales, beyond them all, and over the prior's range."""
    near = np.unique(np.ceil(marks / _MARK_SPACING) * _MARK_SPACING)
    near = near[:: -(-len(near) // _MOST_MARKS)]
    grid = np.arange(near[0] - _PRIOR_REACH, near[-1] + _PRIOR_REACH, 0.25)
    grid = np.unique(np.clip(grid, prior.lower, prior.upper))
    logs = prior(grid)
    likely = grid[logs >= logs.max() - _PRIOR_DROP]
    spread = np.linspace(likely[0], likely[-1], 4)
    places = np.r_[near[0] - _BEYOND, near, near[-1] + _BEYOND, spread, grid[logs.argmax()]]
    return np.unique(np.clip(places, prior.lower, prior.upper))


def _climb(height: Callable[[Point], float], point: Point, priors: Sequence[LogPrior]) -> Point:
    """A compass search, whose step on each axis grows while it gains and shrinks otherwise."""
    steps = [_FIRST_STEP] * len(point)
    for _ in range(_MOST_STEPS):
        for k, prior in enumerate(priors):
            if abs(steps[k]) < _LAST_STEP:
                continue
            for step in (steps[k], -steps[k]):
                trial = _moved(point, k, np.clip(point[k] + step, prior.lower, prior.upper))
                if height(trial) > height(point) + 0.01:
                    point, steps[k] = trial, 1.5 * step
                    break
            else:
                steps[k] /= 3
    return point
