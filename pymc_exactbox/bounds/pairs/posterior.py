"""From a `PairedModel` to a target that is known to have a finite mass."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_exactbox.bounds.climb import climb, prior_peak
from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.partition import is_within_reach
from pymc_exactbox.bounds.posterior import prior_rate
from pymc_exactbox.model import ImproperPosteriorError, LogPrior
from pymc_exactbox.model.pairs import CORRELATION, NOISE, PairedModel
from pymc_exactbox.reduction.pairs import PairForm, reduce_pairs
from pymc_exactbox.runtime.errors import PairError

# In the units of `work`. A box takes about four evaluations' worth.
_MOST_WORK, _TRIAL_WORK = 1e6, 2e9
_TRIAL_BOXES = 12_000, 100_000
_WORST_ALLOWANCE = 1e-3


def pair_posterior(model: PairedModel) -> PairTarget:
    """Refuses unless a few seconds' boxes bound the mass to a small factor."""
    form, scales = reduce_pairs(model), model.scales
    for k, scale in enumerate(scales):
        rates = [prior_rate(scale.prior, direction) for direction in (-1, 1)]
        if (rates[1] - form.line_count / 2 if k == NOISE else max(rates)) >= 0:
            raise PairError(f"Beside a correlation, a proof needs a proper prior on {scale.name}.")
    target = centred_target(form, [scale.prior for scale in scales])
    budget = int(np.clip(_TRIAL_WORK / target.work, *_TRIAL_BOXES))
    if not is_within_reach(target, budget):
        raise PairError(
            f"The proof for {scales[CORRELATION].name} ran out of its budget of {budget:,} boxes. "
            "That happens when the correlation is nearly 1 or -1, which centring the predictor "
            "often cures, or when the effects are some 1,000 times their standard errors."
        )
    return target


def centred_target(
    form: PairForm, priors: Sequence[LogPrior], restricted: bool = True
) -> PairTarget:
    """The target, centred at the highest point that a few climbs reach."""
    require_usable(form, len(priors) > NOISE)
    noise = math.log(form.line_squares / form.line_count) if len(priors) > NOISE else 0.0
    seen = noise - np.log((form.roots**2).sum(axis=1).mean(axis=0))
    guess = np.array([*seen, 0.0, noise])[: len(priors)]
    target = PairTarget(form, tuple(priors), guess, restricted)
    if target.work > _MOST_WORK:
        raise PairError(
            f"{len(form.roots):,} groups with correlated effects and {form.n_columns} "
            "coefficients are too many for a proof."
        )
    peaks = [prior_peak(prior, x) for prior, x in zip(priors, guess, strict=True)]
    steps = np.array([[1, 1, 0, 0], [4, 4, 0, 0], [10, 10, 0, 0], [4, 1, 1, 0], [1, 4, -1, 0]])
    starts = np.vstack([guess + steps[:, : len(priors)], peaks])
    points, values = climb(target, starts, longest_step=4.0, iterations=80, tolerance=1e-3)
    centre = points[values.argmax()]
    if not target.evaluate(centre[None])[1][0] <= _WORST_ALLOWANCE:
        raise PairError(
            "Doubles are not precise enough to prove this correlation. Centre and scale the "
            "response and the predictors."
        )
    return target.centred(centre)


def require_usable(form: PairForm, has_noise: bool) -> None:
    rows = np.concatenate([form.grouped.reshape(-1, form.n_columns + 1), form.plain])
    flat = rows[:, : form.n_flat] / np.maximum(form.lengths[: form.n_flat], 1e-300)
    if (np.linalg.svd(flat, compute_uv=False) > 1e-13).sum() < form.n_flat:
        raise ImproperPosteriorError(
            "The posterior is improper: the data leave a combination of the flat coefficients "
            "undetermined, so its tails diverge. Their columns are collinear or empty. Drop one, "
            "or give them Normal priors."
        )
    if not np.linalg.norm(form.roots, axis=(0, 1)).all():
        raise PairError("One of the two correlated effects reaches no data.")
    if has_noise and not (form.line_count >= 1 and form.line_error < _WORST_ALLOWANCE):
        raise PairError(
            "Beside a correlation, a proof needs residuals that the effects cannot fit: more than "
            "two rows in enough groups, and a response that varies within them."
        )
