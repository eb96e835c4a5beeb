"""`loo`: leave out a row or a whole group, with the effects integrated out."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import softmax

from pymc_exactbox._compat import Seed
from pymc_exactbox._posterior import Posterior, ReducedPart, joint_target, reduce_parts
from pymc_exactbox.bounds.forecast import DEFAULT_RTOL
from pymc_exactbox.bounds.partition import enclose_mass
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.certificate.enclose import DEFAULT_MAX_BOXES
from pymc_exactbox.comparing.arviz_result import good_k, pareto_k, put_refits, smoothed_loo
from pymc_exactbox.comparing.folds import Folds, Groups, make_folds
from pymc_exactbox.comparing.held_out import HeldOut
from pymc_exactbox.model import ImproperPosteriorError, MixedModel, UnsupportedModelError
from pymc_exactbox.recognition import Reading
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.recognition.kinds import read_any
from pymc_exactbox.runtime.errors import OtherKindError
from pymc_exactbox.runtime.limits import require_memory
from pymc_exactbox.runtime.threads import one_blas_thread
from pymc_exactbox.sampling.arguments import generator

# A large model gets fewer draws. One fold moves its variances little, so it needs fewer.
_MOST_DRAWS, _FEWEST_DRAWS, _WORK, _ENTRIES = 4000, 400, 10**10, 2**23
# A fold is refitted if importance sampling leaves its log density a standard error over this.
_WORST_ERROR = 0.02
# Dropping this share of the draws moves a result by far less than that.
_NEGLIGIBLE_SHARE = 0.0025
_MOST_REFITS, _MOST_FORCED_REFITS = 50, 1000
_WITHOUT_LOO = (
    "Use arviz.loo on a trace with its log likelihood, such as that of "
    'xb.sample(model=model, idata_kwargs={"log_likelihood": True}).'
)


def loo(model: ModelLike = None, *, groups: Groups = None, random_seed: Seed = None) -> Any:
    """Cross-validate by leaving out each row, or each group, with the effects integrated out.

    Only the variances are importance-sampled, from exact draws, so the weights are far steadier
    than those of `az.loo`. Where they are still unsteady, the model is refitted without the row or
    group. The result is an estimate, with a small Monte Carlo error.

    Parameters
    ----------
    model : PyMC model or Bambi model, optional
        By default, the model of the ``with`` block.
    groups : array or dict, optional
        A label for each observed value. Values with the same label are left out together. With
        several observed variables, ``{name: labels or None}`` leaves out only those named.
    random_seed : int or Generator, optional
        The same seed gives the same result.

    Returns
    -------
    ELPDData
        As from ``az.loo(..., pointwise=True)``, so `az.compare` takes it. A refitted row or group
        has a Pareto k of 0.

    Raises
    ------
    UnsupportedModelError
        As `certify` does, or if the observed values cannot be left out one by one.
    ImproperPosteriorError
        If the posterior has infinite mass, with all the data or without some row or group.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> group, y = [0, 0, 1, 1, 2, 2], [0.1, 0.5, 1.9, 1.2, -0.7, 0.1]
    >>> with pm.Model() as model:
    ...     theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=3)
    ...     _ = pm.Normal("y", theta[group], 0.5, observed=y)
    >>> int(xb.loo(model, groups=group, random_seed=0).n_data_points)
    3
    """
    rng = generator(random_seed)
    with one_blas_thread():
        try:
            reading = read_any(model)
        except OtherKindError as refusal:
            raise UnsupportedModelError(f"{refusal} {_WITHOUT_LOO}") from None
        if not isinstance(reading, Reading):
            raise UnsupportedModelError(
                "loo cannot leave rows out of a model with correlated effects, or with a "
                f"length-scale or its like. {_WITHOUT_LOO}"
            )
        posterior = Posterior.of_reading(reading)
        folds = make_folds(posterior.reading, groups)
        held_out = HeldOut(posterior.reading.mixed, folds.of_row)
        affordable = min(_WORK // held_out.work, _ENTRIES // held_out.n_folds)
        draws = int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
        require_memory(draws, held_out.n_folds, "Leaving out so many rows or groups")
        points = posterior.draw_variances(draws, rng)[0]
        log_density = held_out.log_density(points)
        usable = _usable_draws(log_density)
        points, log_density, draws = points[usable], log_density[usable], int(usable.sum())

        refits = {}
        for fold in _lost_folds(log_density):
            refits[fold] = rest = _without(posterior.reading.mixed, folds, fold)
            log_density[:, fold] = posterior.target.evaluate(points)[0]
            log_density[:, fold] -= joint_target(rest).evaluate(points)[0]
        error = np.sqrt(np.abs(np.sum(softmax(-log_density, axis=0) ** 2, axis=0) - 1 / draws))
        log_jacobian = folds.log_jacobian.to_numpy().ravel()
        log_density += log_jacobian
        result = smoothed_loo(log_density, folds.log_jacobian)

        is_heavy = ~(pareto_k(result) <= good_k(result))
        worst = np.lexsort((-error, ~is_heavy))[:_MOST_REFITS]
        doubtful = worst[(is_heavy | (error > _WORST_ERROR))[worst]].tolist()
        refits |= {
            fold: _without(posterior.reading.mixed, folds, fold)
            for fold in doubtful
            if fold not in refits
        }
        if refits:
            whole = _log_evidence(posterior.parts)
            values = {i: whole - _log_evidence(x) + log_jacobian[i] for i, x in refits.items()}
            put_refits(result, values)
    if left := np.count_nonzero(pareto_k(result) > good_k(result)):
        warnings.warn(
            f"After {len(refits)} refits, {left} rows or groups still have a Pareto k over "
            f"{good_k(result):.2f}, so their values may be wrong. See the result's pareto_k.",
            stacklevel=2,
        )
    return result


def _usable_draws(log_density: np.ndarray) -> np.ndarray:
    """All but a very few at which rounding spoils a fold, as where the noise is nearly zero."""
    is_spoilt = ~np.isfinite(log_density)
    is_rare = is_spoilt.mean(axis=0) <= _NEGLIGIBLE_SHARE
    dropped = (is_spoilt & is_rare).any(axis=1)
    return ~dropped if dropped.mean() <= _NEGLIGIBLE_SHARE else np.ones_like(dropped)


def _lost_folds(log_density: np.ndarray) -> list[int]:
    """Those that only a refit can give."""
    lost = np.flatnonzero(~np.isfinite(log_density).all(axis=0)).tolist()
    if len(lost) > _MOST_FORCED_REFITS:
        raise UnsupportedModelError(
            f"loo would have to refit the model {len(lost):,} times, and the limit is "
            f"{_MOST_FORCED_REFITS:,}: the groups are large, or the model fits single rows almost "
            "exactly. Leave out fewer, larger groups."
        )
    return lost


def _without(model: MixedModel, folds: Folds, fold: int) -> tuple[ReducedPart, ...]:
    kept = np.flatnonzero(folds.of_row != fold)
    designs = (
        sparse.csr_array(block.design) if sparse.issparse(block.design) else block.design
        for block in model.effects
    )
    rest = replace(
        model,
        response=model.response[kept],
        effects=tuple(
            replace(block, design=design[kept])
            for block, design in zip(model.effects, designs, strict=True)
        ),
        noise_weight=model.noise_weight[kept],
        noise_scale=model.noise_scale[kept],
    )
    try:
        return reduce_parts(rest)
    except ImproperPosteriorError as error:
        raise ImproperPosteriorError(
            f"The other data cannot predict {folds.name(fold)}. Without it: {error}"
        ) from None


def _log_evidence(parts: tuple[ReducedPart, ...]) -> float:
    return sum(_log_mass(part.target) for part in parts)


def _log_mass(target: RowTarget) -> float:
    d = len(target.priors)
    boxes, _ = enclose_mass(target, DEFAULT_RTOL[d], DEFAULT_MAX_BOXES if d else 1)
    lower, upper = boxes.log_mass()
    if not upper - lower < 2 * DEFAULT_RTOL[d]:
        raise UnsupportedModelError(
            f"loo has to refit this model, and knows a refit's log evidence only to "
            f"{upper - lower:.2g}. Centre and scale the response and the predictors."
        )
    return (lower + upper) / 2
