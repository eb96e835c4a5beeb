"""Hands a model to the branch and bound, and checks its answer against the core's."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_exactbox.bounds.kernels.layout import MAX_SCALES
from pymc_exactbox.bounds.optimum import Optimum, maximise_likelihood
from pymc_exactbox.likelihood.objectives.base import Deviance, Solution
from pymc_exactbox.likelihood.objectives.gaussian import GaussianDeviance
from pymc_exactbox.likelihood.parameters import RESIDUAL, variances
from pymc_exactbox.model import (
    FLAT,
    KNOWN,
    LOG_2PI,
    Effects,
    ImproperPosteriorError,
    MixedModel,
    Scale,
)

TOLERANCE = 1e-6
# The core works relative to the residual variance, so a zero one is given a small share instead:
# the least that the core can evaluate to check the proof, and the least it can differentiate.
_CHECKED_RESIDUAL = 1e-9
_SMOOTH_RESIDUAL = 1e-7


@dataclass(frozen=True)
class Proof:
    """`upper` bounds the log likelihood."""

    reason: str = ""
    is_certified: bool = False
    upper: float = math.inf
    optimum: Optimum | None = None
    has_zero_residual: bool = False

    def rivals(self, deviance: Deviance) -> list[dict[str, float]]:
        """The variances and "loglik" of each lower peak."""
        if self.optimum is None or not isinstance(deviance, GaussianDeviance):
            return []
        return [_named(deviance, peak) | {"loglik": top} for peak, top in self.optimum.rivals]


def prove(deviance: Deviance) -> tuple[Proof, Solution | None]:
    """The proof, and the best point that it reached, if it began."""
    if not isinstance(deviance, GaussianDeviance):
        return Proof("the model is not linear and Gaussian"), None
    if reason := _obstacle(deviance):
        return Proof(reason), None
    try:
        optimum = maximise_likelihood(
            _mixed_model(deviance),
            restricted=deviance.spec.is_restricted,
            tolerance=TOLERANCE,
            resolution=4 * deviance.response_rounding,
        )
    except ImproperPosteriorError:
        return Proof("the fixed effects are too nearly collinear; centre the predictors"), None
    if not math.isfinite(optimum.loglik):
        return Proof(optimum.reason), None

    try:
        solution = deviance.solution(_point(deviance, optimum.variances))
    except np.linalg.LinAlgError:
        return Proof("the residual variance is too small beside the others"), None
    # The two routes share only the design. The core's rounding grows with what it cancels.
    cancellation = solution.factor.cross_product[-1] / solution.factor.pivots[-1]
    allowance = TOLERANCE + 1e-13 * deviance.total_weight * cancellation
    agrees = abs(optimum.loglik + 0.5 * solution.deviance) <= min(allowance, 0.01)
    # Both routes share the rounding of the response, which counts in residual standard deviations.
    residual = optimum.variances[-1] or optimum.variances.max()
    noise_sd = math.sqrt(residual) if deviance.spec.has_residual_variance else 1.0
    if not agrees or deviance.response_rounding > TOLERANCE * noise_sd:
        return Proof("rounding error is too large; centre and scale the variables"), None
    proof = Proof(
        reason=optimum.reason,
        is_certified=optimum.proved,
        upper=optimum.upper,
        optimum=optimum,
        has_zero_residual=optimum.proved and _has_zero_residual(deviance, optimum.variances),
    )
    if proof.has_zero_residual:
        solution = deviance.solution(_point(deviance, optimum.variances, _SMOOTH_RESIDUAL))
    return proof, replace(solution, deviance=-2.0 * optimum.loglik)


def _obstacle(deviance: GaussianDeviance) -> str:
    count = deviance.effects.n_parameters + deviance.spec.has_residual_variance
    if deviance.spec.survey:
        return "the model has survey weights"
    if not all(covariance.is_independent for covariance in deviance.effects.covariances):
        return "correlations between effects are estimated"
    if not deviance.is_constant:
        return "the residual structure is estimated; hold=fit.structure proves the rest"
    if count > MAX_SCALES:
        return f"the model has {count} variances, and a proof covers {MAX_SCALES}"
    return "" if count else "the model has no variance to estimate"


def _mixed_model(deviance: GaussianDeviance) -> MixedModel:
    """The weighted and whitened model, with a variance for each parameter of Lambda."""
    spec, layout, design, dense = deviance.spec, deviance.effects, deviance.design, deviance.dense
    constant, whitened = deviance.constant - deviance.freedom * LOG_2PI, deviance.held[1]
    if deviance.whitening and whitened:
        values, dense = deviance.whitening.split(whitened.entries)
        design, constant = deviance.system.as_sparse(values), constant + whitened.log_determinant

    designs, names = [], []
    for term, covariance, columns in zip(
        layout.terms, layout.covariances, layout.columns, strict=True
    ):
        part = design if len(layout.terms) == 1 else design[:, columns]
        for basis in covariance.basis:
            names.append(f"the variance of {term.names[basis.any(axis=1).argmax()]}")
            if term.width == 1:
                designs.append(part * basis[0, 0])
            else:
                root = basis[:, basis.any(axis=0)]
                designs.append(part @ sparse.kron(sparse.eye_array(len(term.levels)), root, "csr"))
    effects = [Effects(dense[:, :-1], FLAT)] * bool(deviance.n_fixed)
    effects += [Effects(matrix, k) for k, matrix in enumerate(designs)]
    is_known = spec.has_known_variance
    return MixedModel(
        response=dense[:, -1],
        effects=tuple(effects),
        noise_weight=np.full(spec.n_rows, deviance.scale(np.zeros(0)) ** 2 if is_known else 1.0),
        noise_scale=np.full(spec.n_rows, KNOWN if is_known else len(designs)),
        scales=tuple(map(Scale, names if is_known else [*names, "the residual variance"])),
        log_constant=-0.5 * constant,
    )


def _has_zero_residual(deviance: GaussianDeviance, peak: np.ndarray) -> bool:
    return deviance.spec.has_residual_variance and bool(peak[-1] == 0)


def _point(
    deviance: GaussianDeviance, peak: np.ndarray, share: float = _CHECKED_RESIDUAL
) -> np.ndarray:
    if not deviance.spec.has_residual_variance:
        return np.arcsinh(np.sqrt(peak) / deviance.scale(np.zeros(0)))
    residual = peak[-1] or share * peak.max()
    return np.append(np.arcsinh(np.sqrt(peak[:-1] / residual)), 0.5 * np.log(residual))


def _named(deviance: GaussianDeviance, peak: np.ndarray) -> dict[str, float]:
    named = variances(deviance, _point(deviance, peak))
    return named | {RESIDUAL: 0.0} if _has_zero_residual(deviance, peak) else named
