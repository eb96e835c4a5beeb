"""The proof for one correlated pair of effects, such as (x | g). The search supplies the peak."""

import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.pairs.optimum import bound_likelihood
from pymc_exactbox.likelihood.objectives.base import Solution
from pymc_exactbox.likelihood.objectives.gaussian import GaussianDeviance
from pymc_exactbox.model import Scale
from pymc_exactbox.model.pairs import NOISE, PairedModel, cholesky_entries
from pymc_exactbox.reduction.accurate import accurate_product
from pymc_exactbox.runtime.errors import PairError

_MOST_PEAKS = 4


class PairProof(NamedTuple):
    """`reason` is empty if `upper` is within the tolerance of the solution's log likelihood."""

    solution: Solution
    upper: float
    reason: str


def has_one_pair(deviance: GaussianDeviance) -> bool:
    kinds = [(term.width, term.shape) for term in deviance.effects.terms]
    return kinds == [(2, "unstructured")] and not deviance.whitening


def prove_pair(deviance: GaussianDeviance, solution: Solution, tolerance: float) -> PairProof:
    """Raises `PairError` if no proof can begin."""
    spec, (term,) = deviance.spec, deviance.effects.terms
    # Taking a fit from the response changes no likelihood, and leaves far less to cancel.
    fixed, weights = np.asarray(spec.rows.fixed), np.append(-solution.coefficients, [1.0, -1.0])
    columns = np.column_stack([fixed, spec.response, spec.rows.offset + np.zeros(len(fixed))])
    response = accurate_product(columns, weights[:, None])[:, 0]
    for _ in range(_MOST_PEAKS):
        (covariance,) = deviance.covariances(solution.point)
        shear = _shear(term.values, covariance)
        model = PairedModel(
            response,
            fixed,
            deviance.n_fixed,
            term.codes,
            term.values - np.outer(term.values[:, 0], [0.0, shear]),
            1.0 / spec.weights,
            tuple(map(Scale, "1234"[: NOISE + spec.has_residual_variance])),
        )
        change = np.array([[1.0, shear], [0.0, 1.0]])
        noise = 2 * solution.point[deviance.effects.n_parameters :]
        point = np.append(_on_axes(change @ covariance @ change.T), noise)
        found = bound_likelihood(model, point, restricted=spec.is_restricted, tolerance=tolerance)
        # The two routes share only the design.
        if not abs(found.lowest + solution.deviance / 2) <= tolerance / 10:
            raise PairError("rounding error is too large; centre and scale the variables")
        if found.better is None:
            break
        start = _in_core(deviance, found.better, np.linalg.inv(change))
        best, _ = deviance.search().minimise([start], deviance.effects.n_parameters)
        solution = min(solution, deviance.solution(best.point), key=lambda x: x.deviance)
    gap = found.upper - min(found.lowest, -solution.deviance / 2)
    reason = "" if gap <= tolerance else f"{found.n_boxes:,} boxes left a gap of {gap:.2g}"
    return PairProof(solution, found.upper, reason)


def _shear(values: np.ndarray, covariance: np.ndarray) -> float:
    """Where to measure the slope from, so that the effects are nearly uncorrelated.

    Taking a multiple of a column of ones from another rounds only the difference.
    """
    if not np.isin(values[:, 0], (0, 1)).all():
        return 0.0
    middle, reach = values[:, 1].mean(), 3 * values[:, 1].std()
    pivot = -covariance[0, 1] / covariance[1, 1] if covariance[1, 1] > 0 else middle
    return float(np.clip(pivot, middle - reach, middle + reach))


def _on_axes(covariance: np.ndarray) -> np.ndarray:
    variances = np.maximum(covariance.diagonal(), 0.0)
    spread = math.sqrt(variances[0]) * math.sqrt(variances[1])
    rho = np.clip(covariance[0, 1] / spread, -1, 1) if spread else 0.0
    with np.errstate(divide="ignore"):
        return np.append(np.log(variances), np.log1p(rho) - np.log1p(-rho))


def _in_core(deviance: GaussianDeviance, point: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The search's coordinates, which leave out the residual variance."""
    first, cross, second = cholesky_entries(point)
    root = change @ np.array([[first, 0.0], [cross, second]]) / math.exp(point[NOISE:].sum() / 2)
    root = np.linalg.solve(deviance.effects.covariances[0].basis[:2, :, 0].T, root)
    lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return np.arcsinh(lower[np.tril_indices(2)])
