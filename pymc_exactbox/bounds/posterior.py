"""From a reduced model to a target that is known to have a finite mass."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_exactbox.bounds.climb import find_centre, natural_scales
from pymc_exactbox.bounds.coupled_target import with_couplings
from pymc_exactbox.bounds.cross_check import cross_check, require_meaningful_digits
from pymc_exactbox.bounds.partition import imprecision
from pymc_exactbox.bounds.row_target import MAX_COUPLED, RowTarget
from pymc_exactbox.model import (
    Curve,
    ImproperPosteriorError,
    LogPrior,
    MixedModel,
    Scale,
    UnsupportedModelError,
)
from pymc_exactbox.model.scales import Coupling, couplings_of
from pymc_exactbox.reduction import Reduction, RowForm, reduce_model, reduce_series

# A tail that falls more slowly than this, per unit of log variance, counts as level.
_LEVEL = 1e-9
_WORST_ALLOWANCE = 0.01


def reduce_posterior(model: MixedModel, precise: bool = False) -> tuple[Reduction, RowTarget]:
    """Reduce a model of up to `MAX_COUPLED` variances, and check the result against it."""
    if len(model.scales) > MAX_COUPLED:
        raise UnsupportedModelError(
            f"The model has {len(model.scales)} unknown variances "
            f"({', '.join(scale.name for scale in model.scales)}), and at most {MAX_COUPLED} can "
            "be certified together."
        )
    apart = replace(model, scales=tuple(replace(scale, couplings=()) for scale in model.scales))
    reduction = reduce_series(apart) or reduce_model(apart, precise=precise)
    require_identified(reduction)
    target = posterior_target(reduction.form, model.scales)
    cross_check(reduction, target.uncoupled)
    require_meaningful_digits(reduction, target.centre)
    return reduction, target


def require_identified(reduction: Reduction) -> None:
    if names := reduction.aliased_names():
        raise ImproperPosteriorError(
            f"The posterior is improper: the data leave a combination of the flat coefficients "
            f"{', '.join(dict.fromkeys(names))} undetermined, so its tails diverge. Their columns "
            "are collinear or empty. Drop one, or give them Normal priors."
        )


def posterior_target(form: RowForm, scales: Sequence[Scale]) -> RowTarget:
    """The log density of the log variances, centred near its top."""
    target = find_centre(with_couplings(build_target(form, [s.prior for s in scales]), scales))
    require_proper(target, scales)
    (allowance,) = target.evaluate(target.centre[None])[1]
    if not allowance <= _WORST_ALLOWANCE:
        raise imprecision(allowance)
    return target


def build_target(form: RowForm, priors: Sequence[LogPrior], restricted: bool = True) -> RowTarget:
    """A target from which any variance that the likelihood ignores has been taken out.

    Such a variance (its effects lie in the span of the flat coefficients) has its prior for a
    posterior, and would otherwise leave rounding noise in a tail that may fall very slowly.
    """
    guess = natural_scales(form)
    target = RowTarget.build(form, priors, guess, restricted)
    if not (restricted and form.n_flat and priors):
        return target
    idle = np.array([target.rank(axis) == 0 for axis in np.eye(len(priors), dtype=bool)])
    if not (idle & target.active).any():
        return target
    return RowTarget.build(form.without(idle, guess), priors, guess)


def require_proper(target: RowTarget, scales: Sequence[Scale]) -> None:
    for axes, direction, rate in tail_rates(target, couplings=couplings_of(scales)):
        if rate > -_LEVEL:
            raise ImproperPosteriorError(_diverges(target, scales, axes, direction, rate))


def tail_rates(
    target: RowTarget, tilt: float = 0.0, couplings: Sequence[Coupling] = ()
) -> Iterator[tuple[np.ndarray, int, float]]:
    """The limiting slope of ``log f + tilt * sum(x)`` along each ray that decides its tails.

    That slope is linear on each cone of orderings of the log variances and zero, so it is enough
    to send each set of variances to infinity (direction 1) or to zero (-1) together. With
    `couplings` there are other cones too, so these rays can miss a tail that diverges.
    """
    d = len(target.priors)
    subsets = sorted(itertools.product([False, True], repeat=d), key=sum)[1:]
    for direction in (1, -1):
        rates = np.array([prior_rate(p, direction) + tilt * direction for p in target.priors])
        for axes in map(np.array, subsets):
            rate = rates[axes].sum()
            for prior, of in couplings:
                if speed := of.rate(direction * axes):
                    rate += abs(speed) * prior_rate(prior, 1 if speed > 0 else -1)
            if rate == -math.inf or (direction > 0 and rate < -_LEVEL):
                continue
            if direction > 0:
                yield axes, direction, rate - 0.5 * target.rank(axes)
                continue
            dimension, has_data = target.null_space(axes)
            if not has_data:
                yield axes, direction, rate + 0.5 * dimension


def prior_rate(prior: LogPrior, direction: int) -> float:
    """The limiting slope of a prior, as its axis goes to ``direction * inf``."""
    if math.isfinite(prior.upper if direction > 0 else prior.lower):
        return -math.inf
    rate = prior.slope * direction
    for term in prior.terms:
        if term.curve == Curve.SQUARE or term.rate * direction > 0:
            rate -= term.weight * abs(term.rate) if term.curve == Curve.SOFTPLUS else math.inf
    return rate


def describe_tail(scales: Sequence[Scale], axes: np.ndarray, direction: int) -> str:
    """Words such as "sigma goes to 0 and tau goes to infinity", on the declared scales."""
    chosen = itertools.compress(scales, axes)
    return " and ".join(f"{s.name} goes to {s.coordinate.end(direction)}" for s in chosen)


def _diverges(
    target: RowTarget, scales: Sequence[Scale], axes: np.ndarray, direction: int, rate: float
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
