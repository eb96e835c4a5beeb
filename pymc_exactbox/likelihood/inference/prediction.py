"""Means for given effects, and simulated responses."""

from collections.abc import Sequence

import numpy as np

from pymc_exactbox.likelihood.best_fit import BestFit
from pymc_exactbox.likelihood.design import Design


def predictor(found: BestFit, rows: Design, effects: Sequence[np.ndarray] | None) -> np.ndarray:
    """On the scale of the link. `effects` has a matrix per term, or is None to leave them out."""
    mean, coefficients = found.spec.mean, found.solution.coefficients
    pairs = [] if effects is None else zip(rows.terms, effects, strict=True)
    if mean is None:
        shifts = sum(term.contributions(values).sum(axis=1) for term, values in pairs)
        return rows.fixed @ coefficients + shifts + rows.offset
    parameters = coefficients[:, None].repeat(len(rows.index), 1)
    for term, values in pairs:
        parameters[list(term.slots)] += term.contributions(values).T
    return mean(rows.inputs, parameters) + rows.offset


def estimated_effects(found: BestFit) -> list[np.ndarray]:
    return found.deviance.effects.split(found.solution.effects)


def noise_sd(found: BestFit) -> np.ndarray:
    """Each row's residual standard deviation in a Gaussian model."""
    deviance, point, errors = found.deviance, found.solution.point, found.spec.errors
    sd = deviance.residual_sd(point) / np.sqrt(found.spec.weights)
    return sd * np.exp(errors.log_scales(point[deviance.structure_slice])) if errors else sd


def simulate(
    found: BestFit, draws: int, rng: np.random.Generator, *, new_effects: bool
) -> np.ndarray:
    """A column per draw. Binomial draws are numbers of successes."""
    spec, deviance, point = found.spec, found.deviance, found.solution.point
    layout, effects = deviance.effects, estimated_effects(found)
    factors = deviance.scale(point) * layout.factors(point)
    means = np.empty((spec.n_rows, draws))
    for draw in range(draws):
        if new_effects:
            effects = layout.split(layout.scale(factors, rng.standard_normal(layout.size)))
        means[:, draw] = predictor(found, spec.rows, effects)
    if spec.family is None:
        noise = rng.standard_normal(means.shape)
        if spec.errors:
            noise = spec.errors.decorrelate(point[deviance.structure_slice], noise, undo=True)
        return means + noise_sd(found)[:, None] * noise
    if spec.trials is None:
        return rng.poisson(spec.family.mean(means))
    return rng.binomial(np.round(spec.trials).astype(int)[:, None], spec.family.mean(means))
