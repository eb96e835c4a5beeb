"""Hold a reduction against the arrays that it came from. These checks only ever refuse."""

from __future__ import annotations

import math

import numpy as np

from pymc_exactbox.bounds.climb import prior_peak
from pymc_exactbox.bounds.row_target import MAX_SCALES, RowTarget
from pymc_exactbox.model import Matrix, MixedModel
from pymc_exactbox.reduction import Reduction, log_density_by_effects
from pymc_exactbox.runtime.arrays import row_chunks
from pymc_exactbox.runtime.errors import RoundingError

# Points closer than this, in log variance, would show the same faults.
_ALIKE = 10.0


def cross_check(reduction: Reduction, target: RowTarget | None = None) -> None:
    """Refuse a model unless the kernels agree with a route through its original arrays.

    `target` is the reduction's own, if there is one. It has no say in where the points are.
    """
    model = reduction.model
    lengths = [_column_lengths(block.design, model.noise_weight) for block in model.effects]
    for point in _probe_points(model, lengths):
        value, allowance = _by_kernels(reduction, target, point)
        with np.errstate(all="ignore"):
            expected, effects = log_density_by_effects(reduction, point)
            allowance += _rounding_by_effects(model, lengths, point, effects, expected)
        if abs(value - expected) > 1e-6 + 1e-10 * abs(expected) + 10 * allowance:
            raise RoundingError(
                f"Two routes to this model's log density give {value:.6f} and {expected:.6f}, "
                "which rounding does not explain, so neither is used. Please report this as a "
                "bug. Centring and scaling the response and the predictors may avoid it."
            )


def require_meaningful_digits(reduction: Reduction, peak: np.ndarray) -> None:
    """Refuse a peak at which effects are so large that they fit the rounding of their columns."""
    model, log_sds = reduction.model, 0.5 * np.append(peak, 0.0)
    for scale, change in reduction.conditioned.changes.items():
        if not change.last_digits:
            continue
        if math.log(10 * change.last_digits) + log_sds[scale] > log_sds[model.noise_scale].min():
            names = ", ".join(dict.fromkeys(model.effects[i].name or "Z" for i in change.blocks))
            raise RoundingError(
                f"The columns of {names} repeat one another, or a flat coefficient's, but for "
                "their last digits, and the posterior lies where the effects are large enough to "
                "fit those digits. Drop the redundant column, or centre and scale the predictors."
            )


def _probe_points(model: MixedModel, lengths: list[np.ndarray]) -> list[np.ndarray]:
    """Where each variance's shortest column matters, where its longest does, and at its prior."""
    squares = np.mean((model.response - model.response.mean()) ** 2 / model.noise_weight)
    spread = math.log(squares) if squares > 0 else 0.0
    shortest, longest = np.full((2, len(model.scales)), spread)
    for k in range(len(model.scales)):
        own = [
            x[x > 0] for x, block in zip(lengths, model.effects, strict=True) if block.scale == k
        ]
        if sum(map(len, own)):
            logs = 2 * np.log([min(x.min(initial=np.inf) for x in own), np.concatenate(own).max()])
            shortest[k], longest[k] = spread - logs
    priors = [scale.prior for scale in model.scales]
    peaks = np.array([prior_peak(prior, x) for prior, x in zip(priors, shortest, strict=True)])
    points: list[np.ndarray] = []
    for point in (shortest, longest, peaks):
        point = np.clip(point, [prior.lower for prior in priors], [p.upper for p in priors])
        if all(np.abs(point - other).max(initial=0) > _ALIKE for other in points):
            points.append(point)
    return points


def _column_lengths(design: Matrix, noise_weight: np.ndarray) -> np.ndarray:
    if isinstance(design, np.ndarray):
        parts = ((design[rows], noise_weight[rows]) for rows in row_chunks(len(design)))
        return np.sqrt(sum(1 / weight @ part**2 for part, weight in parts))
    return np.sqrt(1 / noise_weight @ design.power(2))


def _by_kernels(
    reduction: Reduction, target: RowTarget | None, point: np.ndarray
) -> tuple[float, float]:
    priors, held = [scale.prior for scale in reduction.model.scales], 0.0
    if target is None:
        fixed = np.arange(len(point)) >= MAX_SCALES
        form = reduction.form.given(fixed, point)
        held = sum(float(priors[k](point[k])) for k in np.flatnonzero(fixed))
        point = point[~fixed]
        # A point needs no rank decisions.
        undecided = np.ones((1, form.n_columns), dtype=bool)
        target = RowTarget.build(form, priors[:MAX_SCALES], point, rank_decisions=undecided)
    (value,), (allowance,) = target.centred(point).evaluate(point[None])
    return value + held, allowance


def _rounding_by_effects(
    model: MixedModel,
    lengths: list[np.ndarray],
    point: np.ndarray,
    effects: list[np.ndarray],
    log_density: float,
) -> float:
    """The other route subtracts the fitted values from the response in doubles."""
    size = np.linalg.norm(model.response / np.sqrt(model.noise_weight))
    size += sum(np.linalg.norm(x * b) for x, b in zip(lengths, effects, strict=True))
    least = np.append(point, 0.0)[np.arange(model.noise_scale.min(), model.noise_scale.max() + 1)]
    error = 1e-15 * size * np.exp(-0.5 * least.min())
    return error * (math.sqrt(len(model.response) + 2 * abs(log_density)) + error)
