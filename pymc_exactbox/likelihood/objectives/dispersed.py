"""The deviance of a negative binomial model whose theta is estimated."""

from dataclasses import replace

import numpy as np

from pymc_exactbox.likelihood.objectives.base import Solution
from pymc_exactbox.likelihood.objectives.generalised import GeneralisedDeviance
from pymc_exactbox.likelihood.objectives.quadrature import QuadratureDeviance
from pymc_exactbox.model.families import ResponseFamily

_LARGEST_THETA = 1e30


class DispersedDeviance(GeneralisedDeviance):
    """The last coordinate is ``asinh(theta**-0.5)``: zero, the Poisson, is an ordinary point."""

    def family_at(self, point: np.ndarray) -> ResponseFamily:
        return replace(self.family, theta=1.0 / max(np.sinh(point[-1]) ** 2, 1.0 / _LARGEST_THETA))

    def _given_theta(
        self, point: np.ndarray, coefficients: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        self.use(self.family_at(point))
        return super().joint(point[:-1], coefficients)

    def joint(
        self, point: np.ndarray, coefficients: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        step = np.zeros(len(point))
        step[-1] = 1e-4 * min(max(abs(point[-1]), 0.01), 1.0)
        ahead, behind = (self._given_theta(point + h, coefficients)[0] for h in (step, -step))
        deviance, by_point, by_coefficient = self._given_theta(point, coefficients)
        return deviance, np.append(by_point, 0.5 * (ahead - behind) / step[-1]), by_coefficient

    def solution(self, point: np.ndarray, coefficients: np.ndarray) -> Solution:
        self.use(self.family_at(point))
        return super().solution(point, coefficients)

    def _start(self, shape: np.ndarray) -> np.ndarray:
        return np.append(shape, 0.7)

    def minimise(self) -> tuple[Solution, bool]:
        best, converged = super().minimise()
        if abs(best.point[-1]) < 0.01:
            poisson = self.solution(np.append(best.point[:-1], 0.0), best.coefficients)
            best = poisson if poisson.deviance <= best.deviance + 1e-8 else best
        return best, converged


class DispersedQuadrature(DispersedDeviance, QuadratureDeviance):
    """The same with adaptive quadrature."""
