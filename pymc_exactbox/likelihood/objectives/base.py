"""What every kind of deviance offers to the search and to inference."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymc_exactbox.likelihood.core.effects import RandomEffects
from pymc_exactbox.likelihood.core.system import Factorisation
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.model.families import ResponseFamily


@dataclass(frozen=True, eq=False)
class Solution:
    """The model at one point. Given the variances, the coefficients' covariance is root root'."""

    deviance: float
    point: np.ndarray
    coefficients: np.ndarray
    root: np.ndarray
    effects: np.ndarray
    factor: Factorisation


class Deviance(ABC):
    """Minus twice the log likelihood.

    A point lists the coordinates of the effects' covariances, then those of the error structure,
    then the log of the residual scale, or the coordinate of theta, if either is unknown.
    """

    effects: RandomEffects

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.total_weight = float(spec.survey.of_rows.sum()) if spec.survey else float(spec.n_rows)

    @abstractmethod
    def joint(
        self, point: np.ndarray, coefficients: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The deviance, and its gradients with respect to both arguments."""

    @abstractmethod
    def minimise(self) -> tuple[Solution, bool]:
        """The best of several local searches, and whether it converged."""

    def cluster_scores(self, solution: Solution) -> np.ndarray:
        """Each top-level group's share of `joint`'s two gradients, side by side."""
        raise ValueError("this kind of model has no cluster-robust covariance")

    @property
    def structure_slice(self) -> slice:
        first = self.effects.n_parameters
        return slice(first, first + (self.spec.errors.n_free if self.spec.errors else 0))

    def curvature(self) -> np.ndarray:
        """A guess at the diagonal of the Hessian in the point."""
        part = self.structure_slice
        rest = [2.0] * (part.stop - part.start) + [4.0] * self.spec.has_residual_variance
        rest += [2.0] * self.spec.estimates_theta
        return np.concatenate([self.effects.curvature, np.multiply(rest, self.total_weight)])

    def scale(self, point: np.ndarray) -> float:
        """The standard deviation to which Lambda is relative."""
        return float(np.exp(point[-1])) if self.spec.has_residual_variance else 1.0

    def family_at(self, point: np.ndarray) -> ResponseFamily | None:
        return self.spec.family

    def residual_sd(self, point: np.ndarray) -> float:
        """Where every weight and variance function is one."""
        errors = self.spec.errors
        if not self.spec.has_residual_variance:
            return 1.0
        if errors is None:
            return self.scale(point)
        return self.scale(point) / float(
            np.exp(errors.log_scales(point[self.structure_slice]).mean())
        )

    def covariances(self, point: np.ndarray) -> list[np.ndarray]:
        """Each term's covariance matrix."""
        blocks = self.effects.blocks(self.scale(point) * self.effects.factors(point))
        return [block @ block.T for block in blocks]
