"""Chooses the deviance for a model, and between the proof and the search."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_exactbox.likelihood import parameters
from pymc_exactbox.likelihood.checks import separation, unidentified_variances
from pymc_exactbox.likelihood.objectives.base import Deviance, Solution
from pymc_exactbox.likelihood.objectives.dispersed import DispersedDeviance, DispersedQuadrature
from pymc_exactbox.likelihood.objectives.gaussian import GaussianDeviance
from pymc_exactbox.likelihood.objectives.generalised import GeneralisedDeviance
from pymc_exactbox.likelihood.objectives.nonlinear import NonlinearDeviance
from pymc_exactbox.likelihood.objectives.quadrature import QuadratureDeviance
from pymc_exactbox.likelihood.proof import TOLERANCE, Proof, prove
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.model.families import ResponseFamily
from pymc_exactbox.runtime.threads import one_blas_thread

# Effects this many residual standard deviations wide leave the residual to rounding error.
_LARGEST_RATIO = 3e5


@dataclass(frozen=True, eq=False)
class BestFit:
    """`problems` are sentences for the user, and `is_converged` is False if there is no maximum."""

    deviance: Deviance
    solution: Solution
    proof: Proof
    is_converged: bool
    problems: list[str]

    @property
    def spec(self) -> Specification:
        return self.deviance.spec

    @property
    def loglik(self) -> float:
        return -0.5 * self.solution.deviance

    @property
    def family(self) -> ResponseFamily | None:
        return self.deviance.family_at(self.solution.point)

    @property
    def is_poisson_limit(self) -> bool:
        return self.spec.estimates_theta and self.solution.point[-1] == 0

    @property
    def n_parameters(self) -> int:
        return len(self.solution.point) + len(self.solution.coefficients)

    @property
    def is_boundary(self) -> bool:
        effects = self.deviance.effects
        scales = self.solution.point[: effects.n_parameters][effects.is_scale]
        return self.proof.has_zero_residual or self.is_poisson_limit or not scales.all()

    def criteria(self) -> tuple[float, float]:
        """AIC and BIC."""
        deviance, count = self.solution.deviance, self.n_parameters
        return deviance + 2.0 * count, deviance + math.log(self.spec.n_rows) * count

    def variances(self) -> dict[str, float]:
        named = parameters.variances(self.deviance, self.solution.point)
        return named | {parameters.RESIDUAL: 0.0} if self.proof.has_zero_residual else named

    @cached_property
    def by_ml(self) -> BestFit:
        if not self.spec.is_restricted:
            return self
        spec = replace(self.spec, is_restricted=False)
        return find_best_fit(spec, certify=self.proof.is_certified)


def deviance_for(spec: Specification) -> Deviance:
    if spec.mean is not None:
        return NonlinearDeviance(spec, spec.mean)
    if spec.family is None:
        return GaussianDeviance(spec)
    if spec.estimates_theta:
        return (DispersedQuadrature if spec.n_quad > 1 else DispersedDeviance)(spec, spec.family)
    return (QuadratureDeviance if spec.n_quad > 1 else GeneralisedDeviance)(spec, spec.family)


@one_blas_thread()
def find_best_fit(spec: Specification, *, certify: bool) -> BestFit:
    deviance, problems = deviance_for(spec), unidentified_variances(spec)
    if problems:
        proof, solution = Proof(reason="a variance is not identified"), None
    elif certify:
        proof, solution = prove(deviance)
    else:
        proof, solution = Proof(reason="it was turned off with certify=False"), None
    if solution is not None and proof.is_certified:
        return BestFit(deviance, solution, proof, True, problems)

    searched, is_converged = deviance.minimise()
    if solution is None or searched.deviance < solution.deviance + TOLERANCE:
        solution = searched
    failure = _failure(deviance, solution, is_converged)
    return BestFit(deviance, solution, proof, not failure, problems + failure)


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
