"""Follow the gradient to a local maximum. This guides the search, and proves nothing."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.bounds.evaluation import points_at_once
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.bounds.target import Target
from pymc_exactbox.model import LogPrior
from pymc_exactbox.reduction import RowForm

_SHALLOWEST_VALLEY = 1e-3
_WIDE_SPREAD = 25.0
_PASS_STEPS = 15
# Beyond this, only the highest start climbs. The boxes find any peak that it misses.
_COSTLY_WORK = 100_000


def climb(
    target: Target,
    points: np.ndarray,
    longest_step: float = 0.5,
    iterations: int = 200,
    tolerance: float = 1e-11,
) -> tuple[np.ndarray, np.ndarray]:
    """Where each point ends, and the log density there.

    Each step is an implicit Euler step of the gradient flow: a Newton step across a steep ridge,
    and at most `longest_step` along it, so that a point stays in its own basin.
    """
    lower, upper = target.lower, target.upper
    points = np.clip(points, lower, upper)
    values, gradients, hessians = target.derivatives(points)
    radius = np.full(len(points), longest_step)
    moving = np.flatnonzero(np.isfinite(values) & np.isfinite(hessians).all(axis=(1, 2)))
    for _ in range(iterations):
        if len(moving) == 0:
            break
        here, gradient = points[moving], gradients[moving]
        free = ~(((here <= lower) & (gradient < 0)) | ((here >= upper) & (gradient > 0)))
        bends, directions = np.linalg.eigh(-hessians[moving] * (free[:, None] & free[:, :, None]))
        along = np.einsum("nki,nk->ni", directions, gradient * free)
        damping = np.maximum(bends, 0.0) + np.abs(along) / radius[moving, None] + 1e-300
        there = np.clip(here + np.einsum("nki,ni->nk", directions, along / damping), lower, upper)
        new_values, new_gradients, new_hessians = target.derivatives(there)
        better = (new_values >= values[moving]) & np.isfinite(new_hessians).all(axis=(1, 2))
        moved = moving[better]
        points[moved], values[moved] = there[better], new_values[better]
        gradients[moved], hessians[moved] = new_gradients[better], new_hessians[better]
        radius[moving] = np.minimum(radius[moving] * np.where(better, 2.0, 0.25), longest_step)
        moving = moving[np.sum(along**2 / damping, axis=1) > tolerance]
    return points, values


def natural_scales(form: RowForm) -> np.ndarray:
    """Log variances at which each axis alone would explain a typical part of the data."""
    scales = np.zeros(form.n_scales)
    is_data = np.ones(len(form.count), dtype=bool)
    is_data[form.prior_rows()] = False
    response, weights = form.response.copy(), form.variance[:, :-1] * is_data[:, None]
    n, width = form.n_coupled, form.border.shape[1]
    if width and is_data[:n].sum() > width:
        design = form.border * is_data[:n, None]
        design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        response[:n] -= design @ np.linalg.lstsq(design, response[:n], rcond=1e-10)[0]
    prior_variance = form.variance[form.prior_rows(), :-1]
    exposure = form.count @ weights + _squared_lengths(form)[: len(prior_variance)] @ prior_variance
    total = np.sum(response**2) or np.sum(form.response**2)
    if total > 0 and form.n_scales:
        scales[:] = np.log(total / form.n_scales / np.where(exposure > 0, exposure, len(response)))
    return scales


def find_centre(target: RowTarget) -> RowTarget:
    """The target, centred at the highest point that a few climbs reach."""
    d, guess = len(target.priors), target.centre
    if d == 0:
        return target
    prior_peaks = np.array(
        [prior_peak(prior, x) for prior, x in zip(target.priors, guess, strict=True)]
    )
    starts = np.vstack([guess, prior_peaks, np.where(np.eye(d, dtype=bool), prior_peaks, guess)])
    # Columns of very different lengths can each give a peak, and `guess` suits only the longest.
    spread = _spread_of_lengths(target.form)
    if spread.max() > _WIDE_SPREAD:
        steps = np.vstack([np.diag(spread)[spread > _WIDE_SPREAD], spread])
        starts = np.vstack([starts, *(guess + share * steps for share in (0.25, 0.5, 0.75, 1))])
    elif target.work > _COSTLY_WORK and points_at_once(target.packed) == 1:
        starts = starts[[target.evaluate(starts)[0].argmax()]]
    points, values = climb(target, starts, longest_step=4.0, iterations=80, tolerance=1e-3)
    return target.centred(points[values.argmax()])


def _spread_of_lengths(form: RowForm) -> np.ndarray:
    """For each axis, the log of the ratio of its longest direction's square to its shortest's."""
    reach, prior_rows = form.variance[:, :-1].copy(), form.prior_rows()
    reach[prior_rows] *= _squared_lengths(form)[: len(prior_rows), None]
    least = reach.min(axis=0, where=reach > 0, initial=np.inf)
    return np.log(np.maximum(reach.max(axis=0, initial=0) / least, 1.0))


def _squared_lengths(form: RowForm) -> np.ndarray:
    """Of each column, without its prior row."""
    is_data = np.ones(form.n_coupled)
    is_data[form.prior_rows()] = 0.0
    blocks = [is_data[rows] @ block**2 for block, rows, _ in form.spans()]
    return np.concatenate([*blocks, is_data @ form.border**2])


def prior_peak(prior: LogPrior, guess: float) -> float:
    """Roughly where the prior is highest, or `guess` if it has no peak near there."""
    if not prior.terms:
        return guess
    grid = np.clip(guess + np.linspace(-200, 200, 201), prior.lower, prior.upper)
    best = int(prior(grid).argmax())
    return guess if best in (0, len(grid) - 1) else grid[best]


def distinct_peaks(target: Target, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Highest first, leaving out each point that a level straight path joins to a higher one."""
    order = np.argsort(-values, kind="stable")
    peaks, rest = [], order[np.isfinite(values[order]) | (order == order[0])]
    steps = np.linspace(0, 1, 34)[1:-1, None, None]
    while len(rest):
        peak, rest = points[rest[0]], rest[1:]
        peaks.append(peak)
        rest = rest[np.abs(points[rest] - peak).max(axis=1) > 1e-3]
        paths = peak + steps * (points[rest] - peak)
        heights = target.evaluate(paths.reshape(-1, len(peak)))[0].reshape(len(steps), len(rest))
        rest = rest[heights.min(axis=0) < values[rest] - _SHALLOWEST_VALLEY]
    return np.array(peaks)


def find_pass(target: Target, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The saddle between two peaks, and the direction in which it rises towards `other`.

    If Newton's method finds none, the lowest point of the straight path, and that path's direction.
    """
    path = one + np.linspace(0, 1, 14)[1:-1, None] * (other - one)
    point = lowest = path[target.evaluate(path)[0].argmin()]
    normal = along_path = (other - one) / np.linalg.norm(other - one)
    for _ in range(_PASS_STEPS):
        _, (gradient,), (hessian,) = target.derivatives(point[None])
        if not np.isfinite(hessian).all():
            break
        bends, directions = np.linalg.eigh(hessian)
        rising = len(bends) - 1 if bends[-1] > 0 else np.abs(along_path @ directions).argmax()
        normal = directions[:, rising] * np.sign(along_path @ directions[:, rising])
        along = gradient @ directions
        steps = along / (np.abs(bends) + np.abs(along) + 1e-300)
        steps[rising] *= -1
        point = np.clip(point + directions @ steps, target.lower, target.upper)
        if np.abs(steps).max() < 1e-2:
            if bends[-1] > 0 and (one - point) @ normal < 0 < (other - point) @ normal:
                return point, normal
            break
    return lowest, along_path
