"""The deviance around a solution, and the covariance of the estimates from its curvature."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_exactbox.likelihood.core.search import LocalSearch
from pymc_exactbox.likelihood.objectives.base import Deviance, Solution
from pymc_exactbox.likelihood.objectives.gaussian import GaussianDeviance
from pymc_exactbox.runtime.threads import one_blas_thread


class Surface:
    """The deviance in all its parameters: the point, then the coefficients along `axes`.

    A step of one along an axis is one row's standard error.
    """

    def __init__(self, deviance: Deviance, solution: Solution) -> None:
        self.deviance, self.solution = deviance, solution
        self.n_point, n_fixed = len(solution.point), len(solution.coefficients)
        self.axes = solution.root * np.sqrt(deviance.total_weight)
        self.centre = np.append(solution.point, np.zeros(n_fixed))
        self.curvature = np.append(deviance.curvature(), [2.0 * deviance.total_weight] * n_fixed)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        return self.solution.coefficients + self.axes @ x[self.n_point :]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, by_point, by_coefficient = self.deviance.joint(
            x[: self.n_point], self.coefficients(x)
        )
        return value, np.concatenate([by_point, by_coefficient @ self.axes])

    @cached_property
    def inverse_hessian(self) -> np.ndarray:
        """In a linear model the coefficients are asymptotically independent of the variances."""
        deviance, size = self.deviance, self.n_point
        if not isinstance(deviance, GaussianDeviance):
            return _invert_hessian(LocalSearch(self, self.curvature), self.centre)

        def at_estimates(point: np.ndarray) -> tuple[float, np.ndarray]:
            return deviance.joint(point, self.solution.coefficients)[:2]

        objective = at_estimates if deviance.spec.survey else deviance.profiled
        of_point = _invert_hessian(
            LocalSearch(objective, self.curvature[:size]), self.solution.point
        )
        return linalg.block_diag(of_point, np.diag(1.0 / self.curvature[size:]))

    @cached_property
    def covariance(self) -> np.ndarray:
        """With survey weights, Binder's (1983) sandwich over the top-level groups."""
        if not self.deviance.spec.survey:
            return 2.0 * self.inverse_hessian
        scores = self.deviance.cluster_scores(self.solution)
        scores[:, self.n_point :] = scores[:, self.n_point :] @ self.axes
        influence = scores @ self.inverse_hessian
        return influence.T @ influence * len(scores) / (len(scores) - 1)

    def fixed_covariance(self) -> np.ndarray:
        spec, size = self.deviance.spec, self.n_point
        if spec.family is None and spec.survey is None:
            return self.solution.root @ self.solution.root.T
        covariance = self.covariance
        if spec.estimates_theta and (spread := covariance[size - 1, size - 1]) > 0:
            # Given theta, as in glmer.nb.
            covariance = covariance - np.outer(covariance[size - 1], covariance[size - 1]) / spread
        return self.axes @ covariance[size:, size:] @ self.axes.T

    def jacobian(self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Of a function of the point, with the coordinate as its last axis."""
        point = x[: self.n_point]
        if not len(point):
            return np.zeros((*np.shape(function(point)), 0))
        shifts = np.diag(1e-4 * np.clip(np.abs(point), 0.1, 1.0))
        slopes = [(function(point + h) - function(point - h)) / (2.0 * h.sum()) for h in shifts]
        return np.stack(slopes, axis=-1)


@one_blas_thread()
def _invert_hessian(search: LocalSearch, point: np.ndarray) -> np.ndarray:
    """Directions in which the deviance is flat, as on a boundary, are left out."""
    units = np.outer(search.unit, search.unit)
    eigenvalues, vectors = np.linalg.eigh(search.hessian(search.at(point), central=True) * units)
    is_curved = eigenvalues > 1e-8
    return (vectors[:, is_curved] / eigenvalues[is_curved]) @ vectors[:, is_curved].T * units
