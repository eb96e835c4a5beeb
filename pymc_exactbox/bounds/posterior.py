"""From a reduced model to a target that is known to have a finite mass."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pymc_exactbox.bounds.climb import find_centre, natural_scales
from pymc_exactbox.bounds.kernels.layout import MAX_SCALES
from pymc_exactbox.bounds.target import Target
from pymc_exactbox.model import (
    FLAT,
    Curve,
    ImproperPosteriorError,
    LogPrior,
    MixedModel,
    Scale,
    UnsupportedModelError,
)
from pymc_exactbox.reduction import Reduction, RowForm, log_density_by_effects, reduce_model

# A tail that falls more slowly than this, per unit of log variance, counts as level.
_LEVEL = 1e-9


def reduce_posterior(model: MixedModel, precise: bool = False) -> tuple[Reduction, Target]:
    """Reduce a model of one to four variances, and check the result against the model."""
    if len(model.scales) > MAX_SCALES:
        raise UnsupportedModelError(
            f"The model has {len(model.scales)} unknown variances "
            f"({', '.join(scale.name for scale in model.scales)}), and at most {MAX_SCALES} can be "
            "certified. pm.sample(step=xb.BoxGibbs()) draws blocks of them exactly, given the rest."
        )
    reduction = reduce_model(model, precise=precise)
    require_identified(reduction)
    target = posterior_target(reduction.form, model.scales)
    _check_reduction(reduction, target)
    return reduction, target


def require_identified(reduction: Reduction) -> None:
    if names := reduction.aliased_names():
        raise ImproperPosteriorError(
            f"The posterior is improper: the data leave a combination of the flat coefficients "
            f"{', '.join(dict.fromkeys(names))} undetermined, so its tails diverge. Their columns "
            "are collinear or empty. Drop one, or give them Normal priors."
        )


def posterior_target(form: RowForm, scales: Sequence[Scale]) -> Target:
    """The log density of the log variances, centred near its top."""
    target = find_centre(build_target(form, [scale.prior for scale in scales]))
    require_proper(target, scales)
    return target


def build_target(form: RowForm, priors: Sequence[LogPrior], restricted: bool = True) -> Target:
    """A target from which any variance that the likelihood ignores has been taken out.

    Such a variance (its effects lie in the span of the flat coefficients) has its prior for a
    posterior, and would otherwise leave rounding noise in a tail that may fall very slowly.
    """
    guess = natural_scales(form)
    target = Target.build(form, priors, guess, restricted)
    if not (restricted and form.n_flat):
        return target
    idle = np.array([target.rank(axis) == 0 for axis in np.eye(len(priors), dtype=bool)])
    if not (idle & target.packed.active).any():
        return target
    return Target.build(form.without(idle, guess), priors, guess)


def require_proper(target: Target, scales: Sequence[Scale]) -> None:
    for axes, direction, rate in tail_rates(target):
        if rate > -_LEVEL:
            raise ImproperPosteriorError(_diverges(target, scales, axes, direction, rate))


def tail_rates(target: Target, tilt: float = 0.0) -> Iterator[tuple[np.ndarray, int, float]]:
    """The limiting slope of ``log f + tilt * sum(x)`` along each ray that decides its tails.

    That slope is linear on each cone of orderings of the log variances and zero, so it is enough
    to send each set of variances to infinity (direction 1) or to zero (-1) together.
    """
    d = len(target.priors)
    subsets = sorted(itertools.product([False, True], repeat=d), key=sum)[1:]
    for direction in (1, -1):
        rates = np.array([_prior_rate(p, direction) + tilt * direction for p in target.priors])
        for axes in map(np.array, subsets):
            rate = rates[axes].sum()
            if rate == -math.inf or (direction > 0 and rate < -_LEVEL):
                continue
            if direction > 0:
                yield axes, direction, rate - 0.5 * target.rank(axes)
                continue
            dimension, has_data = target.null_space(axes)
            if not has_data:
                yield axes, direction, rate + 0.5 * dimension


def _prior_rate(prior: LogPrior, direction: int) -> float:
    if math.isfinite(prior.upper if direction > 0 else prior.lower):
        return -math.inf
    rate = prior.slope * direction
    for term in prior.terms:
        if term.curve == Curve.SQUARE or term.rate * direction > 0:
            rate -= term.weight * abs(term.rate) if term.curve == Curve.SOFTPLUS else math.inf
    return rate


def describe_tail(scales: Sequence[Scale], axes: np.ndarray, direction: int) -> str:
    """Words such as "sigma goes to 0 and tau goes to infinity", on the declared scales."""

    def limit(scale: Scale) -> str:
        if scale.power * direction > 0:
            return "infinity"
        return "-infinity" if scale.is_log else "0"

    return " and ".join(
        f"{scale.name} goes to {limit(scale)}" for scale in itertools.compress(scales, axes)
    )


def _diverges(
    target: Target, scales: Sequence[Scale], axes: np.ndarray, direction: int, rate: float
) -> str:
    if direction > 0:
        cause = (
            f"the data inform that variance through only {target.rank(axes):g} degree(s) of "
            "freedom, too few for so flat a prior. Use a proper prior, such as a HalfNormal"
        )
    elif target.null_space(axes)[0] > 0:
        cause = (
            "the model fits the response exactly, so the likelihood grows without limit there. "
            "Check for a constant or duplicated response, or use a prior that vanishes at zero, "
            "such as an InverseGamma"
        )
    else:
        cause = (
            "the likelihood stays positive at zero variance, where the prior has infinite mass. "
            "Use a proper prior, such as a HalfNormal"
        )
    return (
        f"The posterior is improper: its tail diverges as {describe_tail(scales, axes, direction)}"
        f", because {cause}."
    )


def reduction_rounding(model: MixedModel, log_variances: np.ndarray) -> float:
    """A generous estimate of what rounding the response in the reduction does to log f."""
    noise = model.noise_weight * np.exp(np.append(log_variances, 0.0))[model.noise_scale]
    return 1e-15 * math.sqrt(len(noise) * np.sum(model.response**2 / noise))


def _check_reduction(reduction: Reduction, target: Target) -> None:
    """Compare the kernels with a route through the original arrays, as a guard against bugs."""
    model = reduction.model
    bend = np.nan_to_num(np.abs(target.derivatives(target.centre[None])[2][0].diagonal()))
    point = np.clip(target.centre + 1 / np.sqrt(100 + bend), target.lower, target.upper)
    (value,), (allowance,) = target.evaluate(point[None])
    expected = log_density_by_effects(reduction, point)
    tolerance = 1e-6 + 1e-10 * abs(expected) + 10 * (allowance + reduction_rounding(model, point))
    if not abs(value - expected) <= tolerance or tolerance > 0.1:
        suspects = [block.name for block in model.effects if block.scale == FLAT or block.name]
        raise UnsupportedModelError(
            f"Doubles are not precise enough for this model: two routes to its log density give "
            f"{value:.6f} and {expected:.6f}, with a rounding allowance of {tolerance:.1g}. Centre "
            f"and scale the response and the predictors of {', '.join(suspects) or 'the mean'}."
        )
