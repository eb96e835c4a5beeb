"""Means for given effects, their standard errors, and simulated responses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from pymc_exactbox.likelihood.best_fit import BestFit
from pymc_exactbox.likelihood.design import Design

_BATCH_ENTRIES = 2_000_000


def predictor(found: BestFit, rows: Design, effects: Sequence[np.ndarray] | None) -> np.ndarray:
    """On the scale of the link. `effects` has a matrix per term, or is None to leave them out."""
    pairs = [] if effects is None else zip(rows.terms, effects, strict=True)
    if mean := found.spec.mean:
        return mean(rows.inputs, _parameters(found, rows, effects)) + rows.offset
    shifts = sum(term.contributions(values).sum(axis=1) for term, values in pairs)
    return rows.fixed @ found.solution.coefficients + shifts + rows.offset


def _parameters(found: BestFit, rows: Design, effects: Sequence[np.ndarray] | None) -> np.ndarray:
    """Those of a non-linear mean, with a column for each row."""
    parameters = found.solution.coefficients[:, None].repeat(len(rows.index), 1)
    for term, values in [] if effects is None else zip(rows.terms, effects, strict=True):
        parameters[list(term.slots)] += term.contributions(values).T
    return parameters


def predictor_variance(
    found: BestFit, rows: Design, effects: Sequence[np.ndarray] | None, fixed_cov: np.ndarray
) -> np.ndarray:
    """Of the error in `predictor`, given the variances (Henderson 1975).

    It is that of the effects given the coefficients, plus that of the coefficients, less what
    the estimated effects make up for.
    """
    solution, slopes, variance = found.solution, rows.fixed, np.zeros(len(rows.index))
    if mean := found.spec.mean:
        at, steps = _parameters(found, rows, effects), np.diag(1e-4 * fixed_cov.diagonal() ** 0.5)
        changes = [mean(rows.inputs, at + h) - mean(rows.inputs, at - h) for h in steps[..., None]]
        slopes = np.transpose(changes) / (2.0 * steps.diagonal())
    if effects:
        layout, scale = found.deviance.effects, found.deviance.scale(solution.point)
        designs = []
        for term, block in zip(
            rows.terms, layout.blocks(layout.factors(solution.point)), strict=True
        ):
            if term.matrix is not None:
                designs.append(term.matrix * (scale * block[0, 0]))
                continue
            values = (slopes[:, term.slots] if term.slots else term.values) @ (scale * block)
            is_new = term.codes < 0
            variance += is_new * np.sum(values**2, axis=1)
            seen = replace(term, codes=np.maximum(term.codes, 0), values=values * ~is_new[:, None])
            designs.append(seen.design())
        factor, system = solution.factor, solution.factor.system
        size = layout.size + len(fixed_cov)
        # SciPy's solver takes only 32-bit indices.
        pattern = system.rows.astype(np.int32), system.starts.astype(np.int32)
        lower = sparse.csc_array((factor.values, *pattern))[:size, :size]
        design = sparse.hstack([*designs, sparse.csr_array(slopes.shape)], format="csr")
        slopes, batch = slopes.copy(), 1 + _BATCH_ENTRIES // size
        for part in (slice(first, first + batch) for first in range(0, len(slopes), batch)):
            solved = spsolve_triangular(lower, design[part].toarray().T, unit_diagonal=True)
            solved /= np.sqrt(factor.pivots[:size, None])
            variance[part] += np.sum(solved[: layout.size] ** 2, axis=0)
            slopes[part] += np.linalg.solve(solution.root.T, solved[layout.size :]).T
    return variance + np.sum(slopes @ fixed_cov * slopes, axis=1)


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
    if (family := found.family) is None:
        noise = rng.standard_normal(means.shape)
        if spec.errors:
            noise = spec.errors.decorrelate(point[deviance.structure_slice], noise, undo=True)
        return means + noise_sd(found)[:, None] * noise
    means = family.mean(means)
    if family.name == "negative_binomial":
        means *= rng.gamma(family.theta, 1.0 / family.theta, means.shape)
    if spec.trials is None:
        return rng.poisson(means)
    return rng.binomial(np.round(spec.trials).astype(int)[:, None], means)
