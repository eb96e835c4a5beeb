"""Chooses the deviance for a model, and between the proof and the search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_exactbox.likelihood.checks import separation, unidentified_variances
from pymc_exactbox.likelihood.objectives.base import Deviance, Solution
from pymc_exactbox.likelihood.objectives.gaussian import GaussianDeviance
from pymc_exactbox.likelihood.objectives.generalised import GeneralisedDeviance
from pymc_exactbox.likelihood.objectives.nonlinear import NonlinearDeviance
from pymc_exactbox.likelihood.objectives.quadrature import QuadratureDeviance
from pymc_exactbox.likelihood.proof import TOLERANCE, Proof, prove
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.runtime.threads import one_blas_thread

# Effects this many residual standard deviations wide leave the residual to rounding error.
_LARGEST_RATIO = 3e5


@dataclass(frozen=True, eq=False)
class Estimate:
    """`problems` are sentences for the user, and `is_converged` is False if there is no maximum."""

    deviance: Deviance
    solution: Solution
    proof: Proof
    is_converged: bool
    problems: list[str]

    @property
    def spec(self) -> Specification:
        return self.deviance.spec


def deviance_for(spec: Specification) -> Deviance:
    if spec.mean is not None:
        return NonlinearDeviance(spec, spec.mean)
    if spec.family is None:
        return GaussianDeviance(spec)
    return (QuadratureDeviance if spec.n_quad > 1 else GeneralisedDeviance)(spec, spec.family)


@one_blas_thread()
def estimate(spec: Specification, *, certify: bool) -> Estimate:
    deviance, problems = deviance_for(spec), unidentified_variances(spec)
    if problems:
        proof, solution = Proof(reason="a variance is not identified"), None
    elif certify:
        proof, solution = prove(deviance)
    else:
        proof, solution = Proof(reason="it was turned off with certify=False"), None
    if solution is not None and proof.is_certified:
        return Estimate(deviance, solution, proof, True, problems)

    searched, is_converged = deviance.minimise()
    if solution is None or searched.deviance < solution.deviance + TOLERANCE:
        solution = searched
    failure = _failure(deviance, solution, is_converged)
    return Estimate(deviance, solution, proof, not failure, problems + failure)


def _failure(deviance: Deviance, solution: Solution, is_converged: bool) -> list[str]:
    if separated := separation(deviance.spec, solution.coefficients):
        return [separated]
    ratios = np.abs(np.sinh(solution.point[: deviance.effects.n_parameters]))
    if deviance.spec.has_residual_variance and np.any(ratios > _LARGEST_RATIO):
        return [
            "the fit did not converge: the residual variance tends to zero, because the random "
            "effects reproduce the response. Check for rows that are repeated within groups."
        ]
    if not is_converged:
        return [
            "the fit did not converge: the search stopped where the likelihood still rises. "
            "Simplify the model, or check that the data can tell its parameters apart."
        ]
    return []
