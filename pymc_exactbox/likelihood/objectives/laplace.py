"""PIRLS and the Laplace approximation, for any response that is non-linear in its predictors.

A generalised model has one predictor per row, a non-linear one has one per parameter of its
mean. As in lme4, the determinant uses the expected (Gauss-Newton) curvature.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_exactbox.likelihood.core.effects import RandomEffects
from pymc_exactbox.likelihood.core.search import LocalSearch
from pymc_exactbox.likelihood.core.system import Factorisation, PenalisedSystem
from pymc_exactbox.likelihood.objectives.base import Deviance, Solution
from pymc_exactbox.likelihood.objectives.surface import Surface
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.model import LOG_2PI


class Local(NamedTuple):
    """The rows near some predictors: arrays are (rows, predictors) or (rows, predictors, same).

    `score` and `curvature` are derivatives of minus half the `misfit`. A row's expected
    curvature is the outer product of its `root`, whose derivative is `root_slope`.
    """

    misfit: float
    score: np.ndarray
    curvature: np.ndarray
    root: np.ndarray
    root_slope: np.ndarray


class Mode(NamedTuple):
    """The spherical effects' conditional mode, and the factor of the Hessian there."""

    spherical: np.ndarray
    predictors: np.ndarray
    local: Local
    penalised_misfit: float
    hessian: Factorisation


class LaplaceDeviance(Deviance):
    """`fixed` is (rows, predictors, coefficients). `initial` is a fit without random effects."""

    constant = 0.0
    offset: np.ndarray | float = 0.0
    is_canonical = False

    def __init__(
        self, spec: Specification, fixed: np.ndarray, initial: np.ndarray, row_scale: np.ndarray
    ) -> None:
        super().__init__(spec)
        self.fixed, self.initial = fixed, initial
        n_rows, self.n_predictors = row_scale.shape
        self.flat_fixed = fixed.reshape(row_scale.size, -1)
        penalty = spec.survey.of_effects if spec.survey else None
        self.effects = RandomEffects(spec.rows.terms, row_scale, penalty)
        design = self.effects.design
        self.system = PenalisedSystem(self.effects, design, 0)
        self.no_columns = np.zeros((n_rows, 0))

        slots = [np.resize(np.array(term.slots or 0), term.size) for term in spec.rows.terms]
        self.slot_of_entry = np.concatenate([np.zeros(0, int), *slots])[design.indices]
        rows = np.arange(n_rows).repeat(np.diff(design.indptr))
        self.cell_of_entry = rows * self.n_predictors + self.slot_of_entry
        self.used_slots = np.unique(self.slot_of_entry)
        entries = design.data, (self.cell_of_entry, design.indices)
        self.spread = sparse.csr_array(entries, shape=(row_scale.size, self.effects.size))
        self.gather = self.spread.T.tocsr()
        self.last_mode = np.zeros(self.effects.size)

    @abstractmethod
    def local(self, predictors: np.ndarray) -> Local: ...

    def _predictors(self, factors: np.ndarray, spherical: np.ndarray) -> np.ndarray:
        shifts = self.spread @ self.effects.scale(factors, spherical)
        return shifts.reshape(-1, self.n_predictors)

    def _expected_design(self, local: Local) -> np.ndarray:
        return self.effects.design.data * local.root.ravel()[self.cell_of_entry]

    def _expected(self, local: Local, factors: np.ndarray) -> Factorisation:
        product = self.system.cross_product(self._expected_design(local), self.no_columns)
        return self.system.factorise(product, factors)

    def _observed(self, local: Local, factors: np.ndarray) -> Factorisation:
        data, product = self.effects.design.data, np.zeros(len(self.system.rows))
        for slot in self.used_slots:
            right = data * local.curvature[:, :, slot].ravel()[self.cell_of_entry]
            left = data * (self.slot_of_entry == slot)
            product += self.system.cross_product(right, self.no_columns, left)
        try:
            return self.system.factorise(product, factors)
        except np.linalg.LinAlgError:
            return self._expected(local, factors)

    def mode(self, factors: np.ndarray, coefficients: np.ndarray) -> Mode:
        """Newton's method with step halving, from the last mode found."""
        base = (self.flat_fixed @ coefficients).reshape(-1, self.n_predictors) + self.offset
        penalty, transposed = self.effects.penalty, factors[self.effects.transposition]

        def at(spherical: np.ndarray) -> tuple[np.ndarray, np.ndarray, Local, float]:
            predictors = base + self._predictors(factors, spherical)
            local = self.local(predictors)
            return spherical, predictors, local, local.misfit + penalty @ spherical**2

        here = at(self.last_mode)
        if not np.isfinite(here[3]):
            here = at(np.zeros(self.effects.size))
        was_close = False
        for _ in range(100):
            spherical, _, local, value = here
            hessian = self._observed(local, factors)
            pull = self.effects.scale(transposed, self.gather @ local.score.ravel())
            pull -= penalty * spherical
            step = hessian.solve(pull)
            # The determinant's error is of first order in the mode's, so go one step past close.
            promised = step @ pull / (1.0 + abs(value))
            if was_close or promised <= 1e-24:
                self.last_mode = spherical
                return Mode(*here, hessian)
            was_close = promised <= 1e-15
            for halvings in range(30):
                here = at(spherical + step * 0.5**halvings)
                if here[3] <= value + 1e-12 * abs(value):
                    break
            else:
                break
        raise np.linalg.LinAlgError("the conditional modes of the random effects were not found")

    def joint(
        self, point: np.ndarray, coefficients: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        effects, factors = self.effects, self.effects.factors(point)
        spherical, _, local, misfit, hessian = self.mode(factors, coefficients)
        factor = hessian if self.is_canonical else self._expected(local, factors)
        precision = self.scale(point) ** -2.0
        deviance = self.constant + precision * misfit + factor.effect_log_determinants().sum()
        gradient = np.empty(len(point))
        if self.spec.has_residual_variance:
            deviance += self.total_weight * (LOG_2PI + 2.0 * point[-1])
            gradient[-1] = 2.0 * (self.total_weight - precision * misfit)

        # The determinant moves with the predictors, and those with the mode: one more solve.
        adjoint = factor.adjoint(effects.penalty)
        by_entry = factor.design_gradient(adjoint, self._expected_design(local), self.no_columns)[0]
        by_root = np.bincount(self.cell_of_entry, by_entry * effects.design.data, local.root.size)
        tilt = np.einsum("ic,icr->ir", by_root.reshape(local.root.shape), local.root_slope)
        drift = hessian.solve(
            effects.scale(factors[effects.transposition], self.gather @ tilt.ravel())
        )
        by_predictor = tilt - 2.0 * precision * local.score
        by_predictor -= np.einsum("icr,ir->ic", local.curvature, self._predictors(factors, drift))
        by_factor = factor.factor_gradient(adjoint)
        by_factor += effects.outer(self.gather @ by_predictor.ravel(), spherical)
        by_factor += effects.outer(self.gather @ local.score.ravel(), drift)
        gradient[: effects.n_parameters] = effects.gradient(point, by_factor)
        return deviance, gradient, by_predictor.ravel() @ self.flat_fixed

    def solution(self, point: np.ndarray, coefficients: np.ndarray) -> Solution:
        factors = self.effects.factors(point)
        mode = self.mode(factors, coefficients)
        weighted = np.einsum("ic,icp->ip", mode.local.root, self.fixed)
        basis, triangle = np.linalg.qr(weighted)
        system = PenalisedSystem(self.effects, self.effects.design, len(coefficients))
        product = system.cross_product(self._expected_design(mode.local), basis.copy(order="C"))
        factor = system.factorise(product, factors)
        upper = (factor.dense_corner() * np.sqrt(factor.pivots[self.effects.size :])).T @ triangle
        return Solution(
            deviance=float(self.joint(point, coefficients)[0]),
            point=point,
            coefficients=coefficients,
            root=self.scale(point) * np.linalg.inv(upper),
            effects=self.effects.scale(factors, mode.spherical),
            factor=factor,
        )

    def _start(self, shape: np.ndarray) -> np.ndarray:
        if not self.spec.has_residual_variance:
            return shape
        misfit = self.mode(self.effects.factors(shape), self.initial).penalised_misfit
        return np.append(shape, 0.5 * np.log(misfit / self.total_weight))

    def minimise(self) -> tuple[Solution, bool]:
        try:
            with np.errstate(all="ignore"):
                starts = [self._start(shape) for shape in self.effects.starts()[:3]]
                surface = Surface(self, self.solution(starts[0], self.initial))
        except np.linalg.LinAlgError as error:
            raise ValueError(f"the fit failed to converge at its start: {error}") from None
        best, converged = LocalSearch(surface, surface.curvature).minimise(
            [np.pad(start, (0, len(self.initial))) for start in starts], self.effects.n_parameters
        )
        point = best.point[: surface.n_point]
        return self.solution(point, surface.coefficients(best.point)), converged
