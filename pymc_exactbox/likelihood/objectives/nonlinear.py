"""The Laplace deviance of a Gaussian response whose mean is a function of named parameters."""

import numpy as np
from scipy import optimize

from pymc_exactbox.likelihood.formula.matrices import non_collinear_columns
from pymc_exactbox.likelihood.formula.mean import MeanFunction
from pymc_exactbox.likelihood.messages import listed
from pymc_exactbox.likelihood.objectives.laplace import LaplaceDeviance, Local
from pymc_exactbox.likelihood.specification import Specification


class NonlinearDeviance(LaplaceDeviance):
    """The mean is a black box, so its derivatives are central differences."""

    def __init__(self, spec: Specification, mean: MeanFunction) -> None:
        self.spec, self.mean = spec, mean
        self.root_weight = np.sqrt(spec.weights)
        self.target = self.root_weight * (spec.response - spec.rows.offset)
        self.constant = -float(np.log(spec.weights).sum())
        initial, jacobian = self._fit_without_effects()
        # A step that moves the mean by a small share of the response's spread, in any units.
        self.steps = 1e-4 * self.target.std() / np.sqrt(np.mean(jacobian**2, axis=0))
        fixed = np.tile(np.eye(len(initial)), (spec.n_rows, 1, 1))
        super().__init__(spec, fixed, initial, jacobian)

    def _curve(self, parameters: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.root_weight * self.mean(self.spec.rows.inputs, parameters)

    def _fit_without_effects(self) -> tuple[np.ndarray, np.ndarray]:
        def residuals(coefficients: np.ndarray) -> np.ndarray:
            return self._curve(coefficients[:, None].repeat(self.spec.n_rows, 1)) - self.target

        names, start = list(self.mean.start), np.array(list(self.mean.start.values()))
        if not np.isfinite(residuals(start)).all():
            raise ValueError(f"the mean is infinite or undefined at start={dict(self.mean.start)}")
        found = optimize.least_squares(residuals, start, x_scale="jac", ftol=1e-6)
        identified = non_collinear_columns(found.jac)
        if len(identified) < len(names):
            lost = [name for i, name in enumerate(names) if i not in identified]
            raise ValueError(
                f"the fit failed to converge: the mean does not depend on {listed(lost)}, or "
                "only as it does on other parameters. Check the function, or try another start."
            )
        if not 2.0 * found.cost > 1e-20 * (self.target @ self.target):
            raise ValueError("the mean fits the response exactly: there is no variance to estimate")
        return found.x, found.jac

    def local(self, predictors: np.ndarray) -> Local:
        here, steps = predictors.T, self.steps
        shifts = np.diag(steps)[:, :, None]
        centre = self._curve(here.copy())
        ahead = np.array([self._curve(here + shift) for shift in shifts]) - centre
        behind = np.array([self._curve(here - shift) for shift in shifts]) - centre
        bends = ahead + behind
        second = np.zeros((len(centre), len(steps), len(steps)))
        for a in range(len(steps)):
            second[:, a, a] = bends[a]
            for b in range(a):
                # Only pairs with a random effect in them reach the deviance or its gradient.
                if a in self.used_slots or b in self.used_slots:
                    both = shifts[a] + shifts[b]
                    bend = self._curve(here + both) + self._curve(here - both) - 2.0 * centre
                    second[:, a, b] = second[:, b, a] = 0.5 * (bend - bends[a] - bends[b])
        second /= np.outer(steps, steps)
        first = (ahead - behind).T / (2.0 * steps)
        residual = self.target - centre
        return Local(
            misfit=residual @ residual,
            score=residual[:, None] * first,
            curvature=first[:, :, None] * first[:, None, :] - residual[:, None, None] * second,
            root=first,
            root_slope=second,
        )
