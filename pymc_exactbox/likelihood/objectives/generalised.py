"""The Laplace deviance of a model of binomial responses or counts."""

import numpy as np

from pymc_exactbox.likelihood.objectives.laplace import LaplaceDeviance, Local
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.model.families import ResponseFamily


class GeneralisedDeviance(LaplaceDeviance):
    def __init__(self, spec: Specification, family: ResponseFamily) -> None:
        self.spec, self.offset = spec, spec.rows.offset[:, None]
        self.is_canonical = family.is_canonical
        self.trials = np.ones(spec.n_rows) if spec.trials is None else spec.trials
        self.prior = spec.survey.of_rows if spec.survey else spec.weights
        self.weights = self.prior * self.trials
        self.use(family)
        initial = _fit_fixed_effects(spec, family, self.weights)
        super().__init__(spec, spec.rows.fixed[:, None, :], initial, np.ones((spec.n_rows, 1)))

    def use(self, family: ResponseFamily) -> None:
        y = self.spec.response
        self.family, self.saturated = family, family.saturated(y)
        best = self.prior * family.constant(y, self.trials) + self.weights * self.saturated
        self.constant = -2.0 * float(best.sum())

    def local(self, predictors: np.ndarray) -> Local:
        at, weights = self.family.derivatives(predictors[:, 0], self.spec.response), self.weights
        root = np.sqrt(weights * at.information)
        return Local(
            misfit=2.0 * weights @ (self.saturated - at.loglik),
            score=(weights * at.score)[:, None],
            curvature=(weights * at.curvature)[:, None, None],
            root=root[:, None],
            root_slope=(0.5 * root * at.log_information_slope)[:, None, None],
        )


def _fit_fixed_effects(
    spec: Specification, family: ResponseFamily, weights: np.ndarray
) -> np.ndarray:
    """A few steps of reweighted least squares: only a start, and finite under separation."""
    y, fixed, offset = spec.response, spec.rows.fixed, spec.rows.offset
    trials = 1.0 if spec.trials is None else spec.trials
    shrunk = y + 0.1 if family.link == "log" else (trials * y + 0.5) / (trials + 1.0)
    predictor = family.predictor(shrunk)
    for _ in range(5):
        at = family.derivatives(predictor, y)
        information = np.maximum(at.information, 1e-10)
        root = np.sqrt(weights * information)
        basis, triangle = np.linalg.qr(root[:, None] * fixed)
        target = root * (predictor - offset + at.score / information)
        coefficients = np.linalg.solve(triangle, basis.T @ target)
        predictor = np.clip(fixed @ coefficients + offset, -30.0, 30.0)
    return coefficients
