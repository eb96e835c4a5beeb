"""The variance parameters on the scales on which they are reported."""

import math
from itertools import combinations

import numpy as np

from pymc_exactbox.likelihood.objectives.base import Deviance

RESIDUAL = "Residual"


def variances(deviance: Deviance, point: np.ndarray) -> dict[str, float]:
    found: dict[str, float] = {}
    for term, matrix in zip(deviance.effects.terms, deviance.covariances(point), strict=True):
        found |= zip(term.names, matrix.diagonal().tolist(), strict=True)
    if deviance.spec.has_residual_variance:
        found[RESIDUAL] = deviance.residual_sd(point) ** 2
    return found


def covariances(deviance: Deviance, point: np.ndarray, *, scaled: bool) -> dict[str, float]:
    """Those that the model does not fix at zero. `scaled` makes them correlations."""
    found = {}
    for term, matrix in zip(deviance.effects.terms, deviance.covariances(point), strict=True):
        if term.shape in ("unstructured", "compound_symmetric"):
            for i, j in combinations(range(term.width), 2):
                value = float(matrix[i, j])
                if scaled:
                    spread = math.sqrt(matrix[i, i] * matrix[j, j])
                    value = min(max(value / spread, -1.0), 1.0) if spread else math.nan
                found[f"{term.names[i]},{term.effects[j]}"] = value
    return found


def structure(deviance: Deviance, point: np.ndarray) -> dict[str, float]:
    errors, family = deviance.spec.errors, deviance.family_at(point)
    if family and family.name == "negative_binomial":
        is_poisson = deviance.spec.estimates_theta and point[-1] == 0
        return {"theta": math.inf if is_poisson else float(family.theta)}
    if errors is None:
        return {}
    values = errors.values(point[deviance.structure_slice])
    return dict(zip(errors.names, values.tolist(), strict=True))


def interval_scale(deviance: Deviance, point: np.ndarray) -> dict[str, float]:
    """Standard deviations, correlations and free structure parameters."""
    found = {f"sd({name})": math.sqrt(v) for name, v in variances(deviance, point).items()}
    held = tuple(t.names[0] for t in deviance.effects.terms if t.held_correlation is not None)
    groups = tuple(f"{name.rpartition('|')[0]}|" for name in held)
    for name, value in covariances(deviance, point, scaled=True).items():
        if not name.startswith(groups):
            found[f"cor({name})"] = value
    values = structure(deviance, point)
    return found | {name: values[name] for name in free_structure(deviance)}


def free_structure(deviance: Deviance) -> list[str]:
    errors = deviance.spec.errors
    return (
        [p.name for p in errors.free_parameters]
        if errors
        else ["theta"] * deviance.spec.estimates_theta
    )


def limits(deviance: Deviance, name: str) -> tuple[float, float]:
    """The range of a name of `interval_scale`."""
    for parameter in deviance.spec.errors.free_parameters if deviance.spec.errors else []:
        if parameter.name == name:
            return parameter.lower, parameter.upper
    return (0.0, math.inf) if name.startswith("sd(") or name == "theta" else (-1.0, 1.0)
