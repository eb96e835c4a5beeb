"""The linear mixed model's deviance: ML, REML and the survey pseudo-likelihood."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_exactbox.likelihood.core.effects import RandomEffects
from pymc_exactbox.likelihood.core.search import LocalSearch
from pymc_exactbox.likelihood.core.system import Factorisation, PenalisedSystem
from pymc_exactbox.likelihood.objectives.base import Deviance, Solution
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.likelihood.structures.errors import Whitened, Whitening
from pymc_exactbox.model import LOG_2PI

_MOST_CANCELLATION, _MOST_QR_WORK = 1e7, 2e8


@dataclass
class _State:
    factor: Factorisation
    whitened: Whitened | None
    log_sd: float
    deviance: float
    seeds: np.ndarray
    coefficient_gradient: np.ndarray


def _subtract_fit(
    response: np.ndarray, offset: np.ndarray, fixed: np.ndarray, coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residual, and for each row the summed size of the numbers that were rounded.

    The largest term goes first, so that an intercept takes off a large mean exactly.
    """
    residual = response - offset
    sizes = np.abs(residual) * (offset != 0)
    for j in np.argsort(-np.abs(coefficients) * np.linalg.norm(fixed, axis=0)):
        column = np.ascontiguousarray(fixed[:, j])
        term = coefficients[j] * column
        residual = residual - term
        sizes += np.abs(residual) + np.abs(term) * (column != 1)
    return residual, sizes


class GaussianDeviance(Deviance):
    """Works on an orthonormal basis of the fixed effects and on the least squares residual.

    The likelihood is the same, and cross products of those lose no digits to a large mean.
    """

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        rows, survey = spec.rows, spec.survey
        self.root_weight = np.sqrt(survey.of_rows if survey else spec.weights)
        row_scale = np.sqrt(spec.weights)[:, None]
        self.effects = RandomEffects(rows.terms, row_scale, survey.of_effects if survey else None)
        self.n_fixed = p = rows.fixed.shape[1]
        self.freedom = self.total_weight - p * spec.is_restricted

        target = self.root_weight * (spec.response - rows.offset)
        basis, self.triangle = np.linalg.qr(self.root_weight[:, None] * rows.fixed)
        rough = np.linalg.solve(self.triangle, basis.T @ target)
        residual, sizes = _subtract_fit(spec.response, rows.offset, rows.fixed, rough)
        residual *= self.root_weight
        correction = basis.T @ residual
        residual -= basis @ correction
        self.projection = self.triangle @ rough + correction
        # The length of the rounding error in the residual, which no check on it can see.
        self.response_rounding = 2.0**-53 * float(np.linalg.norm(self.root_weight * sizes))
        if spec.has_residual_variance and not residual @ residual > 1e-26 * (target @ target):
            raise ValueError(
                "the response is constant, or the fixed effects fit it exactly, so there is no "
                "variance to estimate"
            )
        self.dense = np.ascontiguousarray(np.column_stack([basis, residual]))
        self.constant = self.freedom * LOG_2PI - np.log(spec.weights).sum()
        if spec.is_restricted:
            self.constant += 2.0 * np.log(np.abs(self.triangle.diagonal())).sum()

        design = self.effects.design
        values = design.data * self.root_weight.repeat(np.diff(design.indptr))
        self.design = sparse.csr_array((values, design.indices, design.indptr), shape=design.shape)
        self.whitening = Whitening(spec.errors, self.design, self.dense) if spec.errors else None
        if self.whitening:
            self.design = self.whitening.design
        self.system = PenalisedSystem(self.effects, self.design, p + 1)
        self.seeds = np.concatenate([self.effects.penalty, [float(spec.is_restricted)] * p, [0.0]])
        self.is_constant = not (spec.errors and spec.errors.n_free)
        if self.is_constant:
            self.held = self._whiten(np.zeros(0))

    def _whiten(self, structure: np.ndarray) -> tuple[np.ndarray, Whitened | None]:
        whitened, columns = None, (self.design.data, self.dense)
        if self.whitening:
            whitened = self.whitening.apply(structure)
            columns = self.whitening.split(whitened.entries)
        product = self.system.cross_product(*columns)
        if self.spec.has_known_variance:
            # Keeps the last pivot positive when the fixed effects fit the response exactly.
            product[-1] += 1e-300
        return product, whitened

    def _state(self, point: np.ndarray, coefficients: np.ndarray | None = None) -> _State:
        """The coefficients, and the residual scale if `point` omits it, are profiled out."""
        part = self.structure_slice
        product, whitened = self.held if self.is_constant else self._whiten(point[part])
        factor = self._factorise(product, self.effects.factors(point))
        pull = np.zeros(0) if coefficients is None else self._move_to(factor, coefficients)
        squares = factor.pivots[-1]
        if not self.spec.has_residual_variance:
            log_sd = whitened.log_level if whitened else 0.0
        elif len(point) > part.stop:
            log_sd = point[-1]
        else:
            log_sd = 0.5 * math.log(squares / self.freedom)
        precision = np.exp(-2.0 * log_sd)
        seeds, q = self.seeds.copy(), self.effects.size
        seeds[-1] = squares * precision
        deviance = self.constant + 2.0 * self.freedom * log_sd + seeds[-1]
        deviance += factor.effect_log_determinants().sum()
        if self.spec.is_restricted:
            deviance += np.log(factor.pivots[q:-1]).sum()
        if whitened:
            deviance += whitened.log_determinant
        return _State(factor, whitened, log_sd, deviance, seeds, 2.0 * precision * pull)

    def _factorise(self, product: np.ndarray, factors: np.ndarray) -> Factorisation:
        """From the cross product, unless it loses too much and the columns are few enough."""
        system = self.system
        work = self.spec.n_rows * system.size * max(system.size, 20)
        if self.whitening or system.widest > 1 or work > _MOST_QR_WORK:
            return system.factorise(product, factors)
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = system.factorise(product, factors)
            if factor.cancellation() < _MOST_CANCELLATION:
                return factor
        columns = np.hstack([self.design.toarray(), self.dense])
        return system.factorise_columns(product, factors, columns)

    def _move_to(self, factor: Factorisation, coefficients: np.ndarray) -> np.ndarray:
        """Rewrite the factor's last row as if these coefficients were the solution."""
        q, corner = self.effects.size, factor.dense_corner()
        row = corner[:-1, :-1].T @ (self.triangle @ coefficients - self.projection)
        gap = row - corner[-1, :-1]
        weighted_gap = factor.pivots[q:-1] * gap
        factor.values[self.system.starts[q + 1 : -1] - 1] = row
        factor.values[-1] = factor.pivots[-1] = factor.pivots[-1] + gap @ weighted_gap
        return self.triangle.T @ (corner[:-1, :-1] @ weighted_gap)

    def _gradient(self, point: np.ndarray, state: _State) -> np.ndarray:
        factor, part = state.factor, self.structure_slice
        adjoint = factor.adjoint(state.seeds)
        gradient = np.empty(len(point))
        gradient[: part.start] = self.effects.gradient(
            point, factor.factor_gradient(adjoint, state.seeds)
        )
        gradient[part.stop :] = scale_gradient = 2.0 * (self.freedom - state.seeds[-1])
        if self.whitening and state.whitened and not self.is_constant:
            columns = self.whitening.split(state.whitened.entries)
            in_design, in_dense = factor.design_gradient(adjoint, *columns)
            gradient[part] = self.whitening.gradient(
                point[part],
                state.whitened,
                np.concatenate([in_design, in_dense.ravel(), [0.0]]),
                scale_gradient * self.spec.has_known_variance,
            )
        return gradient

    def profiled(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        state = self._state(point)
        return state.deviance, self._gradient(point, state)

    def joint(
        self, point: np.ndarray, coefficients: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        state = self._state(point, coefficients)
        return state.deviance, self._gradient(point, state), state.coefficient_gradient

    def scale(self, point: np.ndarray) -> float:
        if self.spec.has_known_variance and self.spec.errors:
            return float(np.exp(self.spec.errors.log_scales(point[self.structure_slice]).mean()))
        return super().scale(point)

    def search(self) -> LocalSearch:
        return LocalSearch(self.profiled, self.curvature()[: self.structure_slice.stop])

    def starts(self) -> list[np.ndarray]:
        shapes = self.effects.starts()
        if not self.spec.errors or self.is_constant:
            return shapes
        structures = self.spec.errors.starts()
        count = max(len(structures), min(len(shapes), 3))
        return [
            np.concatenate([shapes[i % len(shapes)], structures[i % len(structures)]])
            for i in range(count)
        ]

    def minimise(self) -> tuple[Solution, bool]:
        best, converged = self.search().minimise(self.starts(), self.effects.n_parameters)
        return self.solution(best.point), converged

    def solution(self, point: np.ndarray) -> Solution:
        state, q = self._state(point), self.effects.size
        factor = state.factor
        solved = factor.regress_last_column()
        upper = (factor.dense_corner()[:-1, :-1] * np.sqrt(factor.pivots[q:-1])).T @ self.triangle
        return Solution(
            deviance=float(state.deviance),
            point=np.append(
                point[: self.structure_slice.stop], [state.log_sd] * self.spec.has_residual_variance
            ),
            coefficients=np.linalg.solve(self.triangle, self.projection + solved[q:]),
            root=math.exp(state.log_sd) * np.linalg.inv(upper),
            effects=self.effects.scale(factor.factors[:-1], solved[:q]),
            factor=factor,
        )

    def cluster_scores(self, solution: Solution) -> np.ndarray:
        point = solution.point

        def shares(shift: np.ndarray) -> np.ndarray:
            return self._cluster_deviances(point + shift, solution.coefficients)[0]

        by_point = [(shares(h) - shares(-h)) / 2e-5 for h in np.eye(len(point)) * 1e-5]
        return np.column_stack(
            [*by_point, self._cluster_deviances(point, solution.coefficients)[1]]
        )

    def _cluster_deviances(
        self, point: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each top-level group's deviance, less a constant, and its coefficients' gradient."""
        survey, q = self.spec.survey, self.effects.size
        assert survey is not None
        state = self._state(point, coefficients)
        precision, solved = math.exp(-2.0 * state.log_sd), state.factor.regress_last_column()
        effects = self.effects.scale(state.factor.factors[:-1], solved[:q])
        residual = self.dense @ np.append(-solved[q:], 1.0) - self.design @ effects
        of_rows = precision * residual**2 + 2.0 * state.log_sd * survey.of_rows
        of_effects = precision * survey.of_effects * solved[:q] ** 2
        of_effects += state.factor.effect_log_determinants()
        deviances = np.bincount(survey.cluster_of_row, of_rows)
        deviances += np.bincount(survey.cluster_of_effect, of_effects)
        scores = np.zeros((len(deviances), self.n_fixed))
        pull = -2.0 * precision * self.root_weight * residual
        np.add.at(scores, survey.cluster_of_row, pull[:, None] * self.spec.rows.fixed)
        return deviances, scores
