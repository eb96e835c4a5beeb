"""Adaptive Gauss-Hermite quadrature over one scalar effect, with or without survey weights."""

import numpy as np
from scipy import sparse, special

from pymc_exactbox.likelihood.objectives.base import Solution
from pymc_exactbox.likelihood.objectives.generalised import GeneralisedDeviance
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.model import LOG_2PI
from pymc_exactbox.model.families import ResponseFamily


class QuadratureDeviance(GeneralisedDeviance):
    """Each group's integral is raised to its weight; its rows carry their conditional weights."""

    def __init__(self, spec: Specification, family: ResponseFamily) -> None:
        super().__init__(spec, family)
        (term,) = spec.rows.terms
        self.codes, self.covariate = term.codes, term.values[:, 0]
        self.conditional = self.weights / self.effects.penalty[self.codes]
        rows = np.arange(spec.n_rows)
        self.group_sum = sparse.csr_array((np.ones(spec.n_rows), (self.codes, rows)))
        self.nodes, weights = special.roots_hermitenorm(spec.n_quad)
        self.log_node_weights = np.log(weights) + 0.5 * (self.nodes**2 - LOG_2PI)

    def _by_group(self, point: np.ndarray, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The deviance, and each group's gradient in the point and the coefficients."""
        codes, total, weight = self.codes, self.group_sum, self.conditional
        factors, y = self.effects.factors(point), self.spec.response
        mode = self.mode(factors, coefficients)
        centre, eta, slope = mode.spherical, mode.predictors[:, 0], factors[0] * self.covariate
        at = self.family.derivatives(eta, y)
        information = weight * at.information
        width = (1.0 + total @ (information * slope**2)) ** -0.5

        steps = width[:, None] * self.nodes
        effects = centre[:, None] + steps
        around = self.family.derivatives(eta[:, None] + slope[:, None] * steps[codes], y[:, None])
        logs = total @ (weight[:, None] * (around.loglik - self.saturated[:, None]))
        logs += self.log_node_weights - 0.5 * effects**2
        top = logs.max(axis=1)
        shares = np.exp(logs - top[:, None])
        sums = shares.sum(axis=1)
        shares /= sums[:, None]
        deviance = self.constant - 2.0 * self.effects.penalty @ (top + np.log(sums * width))

        # First with the nodes held still; then through their width and their centre.
        scores = np.where(shares[codes] > 0, weight[:, None] * around.score, 0.0) * shares[codes]
        by_eta, by_slope = scores.sum(axis=1), (scores * effects[codes]).sum(axis=1)
        by_node = total @ (slope[:, None] * scores) - shares * effects
        by_precision = (-0.5 * width**2 * (1.0 + width * (by_node @ self.nodes)))[codes]
        tilt = by_precision * information * at.log_information_slope * slope**2
        curvature = weight * at.curvature
        by_centre = by_node.sum(axis=1) + total @ (tilt * slope)
        drift = (by_centre / (1.0 + total @ (curvature * slope**2)))[codes]
        at_mode = tilt - drift * curvature * slope
        by_eta += at_mode
        by_slope += at_mode * centre[codes] + drift * weight * at.score
        by_slope += 2.0 * by_precision * information * slope

        by_point = by_slope * self.covariate * self.effects.gradient(point, np.ones(1))
        gradients = total @ np.column_stack([by_point, by_eta[:, None] * self.spec.rows.fixed])
        return deviance, -2.0 * self.effects.penalty[:, None] * gradients

    def joint(
        self, point: np.ndarray, coefficients: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        deviance, gradients = self._by_group(point, coefficients)
        gradient = gradients.sum(axis=0)
        return deviance, gradient[:1], gradient[1:]

    def cluster_scores(self, solution: Solution) -> np.ndarray:
        return self._by_group(solution.point, solution.coefficients)[1]
