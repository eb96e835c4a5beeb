"""Hands a model to the branch and bound, and checks its answer against the core's."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_exactbox.bounds.optimum import Optimum, maximise_likelihood
from pymc_exactbox.bounds.row_target import MAX_COUPLED
from pymc_exactbox.likelihood.objectives.base import Deviance, Solution
from pymc_exactbox.likelihood.objectives.gaussian import GaussianDeviance
from pymc_exactbox.likelihood.pair_proof import has_one_pair, prove_pair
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
from pymc_exactbox.runtime.errors import PairError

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
    if has_one_pair(deviance):
        return _prove_pair(deviance)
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
    # The estimates rest on the rounded response, which counts in residual standard deviations.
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


def _prove_pair(deviance: GaussianDeviance) -> tuple[Proof, Solution | None]:
    solution, is_converged = deviance.minimise()
    if not is_converged:
        return Proof("the search found no peak to prove"), None
    try:
        if deviance.response_rounding > TOLERANCE * deviance.scale(solution.point):
            raise PairError("rounding error is too large; centre and scale the variables")
        solution, upper, reason = prove_pair(deviance, solution, TOLERANCE)
    except ImproperPosteriorError:
        return Proof("the fixed effects are too nearly collinear; centre the predictors"), None
    except PairError as error:
        return Proof(str(error)[0].lower() + str(error)[1:].rstrip(".")), None
    return Proof(reason, not reason, upper), solution


def _obstacle(deviance: GaussianDeviance) -> str:
    count = deviance.effects.n_parameters + deviance.spec.has_residual_variance
    if deviance.spec.survey:
        return "the model has survey weights"
    is_independent = all(covariance.is_independent for covariance in deviance.effects.covariances)
    if not (is_independent or has_one_pair(deviance)):
        return "correlations between effects are estimated, and a proof covers one pair alone"
    if not deviance.is_constant:
        return "the residual structure is estimated; hold=fit.structure proves the rest"
    if count > MAX_COUPLED:
        return f"the model has {count} variances, and a proof covers {MAX_COUPLED}"
    return "" if count else "the model has no variance to estimate"


def _mixed_model(deviance: GaussianDeviance) -> MixedModel:
    """The user's own arrays, or their whitened form, with a variance for each of Lambda's."""
    spec, layout, whitened = deviance.spec, deviance.effects, deviance.held[1]
    design, fixed, response = layout.design, spec.rows.fixed, spec.response - spec.rows.offset
    noise_weight, constant = 1.0 / spec.weights, 0.0
    if deviance.whitening and whitened:
        values, dense = deviance.whitening.split(whitened.entries)
        design, fixed, response = deviance.system.as_sparse(values), dense[:, :-1], dense[:, -1]
        constant = deviance.constant - deviance.freedom * LOG_2PI + whitened.log_determinant
        level = deviance.scale(np.zeros(0)) if spec.has_known_variance else 1.0
        noise_weight = np.full(spec.n_rows, level**2)

    effects = [Effects(fixed, FLAT)] * bool(deviance.n_fixed)
    names: list[str] = []
    for term, covariance, columns in zip(
        layout.terms, layout.covariances, layout.columns, strict=True
    ):
        part = design if len(layout.terms) == 1 else design[:, columns]
        for basis in covariance.basis:
            root = basis[:, basis.any(axis=0)] / np.abs(basis).max() * _power_of_two(basis)
            if term.width == 1:
                scaled = part * root.item()
            else:
                scaled = part @ sparse.kron(sparse.eye_array(len(term.levels)), root, "csr")
            effects.append(Effects(scaled, len(names)))
            names.append(f"the variance of {term.names[basis.any(axis=1).argmax()]}")
    is_known = spec.has_known_variance
    return MixedModel(
        response=response,
        effects=tuple(effects),
        noise_weight=noise_weight,
        noise_scale=np.full(spec.n_rows, KNOWN if is_known else len(names)),
        scales=tuple(map(Scale, names if is_known else [*names, "the residual variance"])),
        log_constant=-0.5 * constant,
    )


def _power_of_two(basis: np.ndarray) -> float:
    """A unit near the basis's own, by which a design can be multiplied without rounding."""
    return 2.0 ** round(math.log2(np.abs(basis).max()))


def _has_zero_residual(deviance: GaussianDeviance, peak: np.ndarray) -> bool:
    return deviance.spec.has_residual_variance and bool(peak[-1] == 0)


def _point(
    deviance: GaussianDeviance, peak: np.ndarray, share: float = _CHECKED_RESIDUAL
) -> np.ndarray:
    bases = [basis for covariance in deviance.effects.covariances for basis in covariance.basis]
    peak = peak.copy()
    peak[: len(bases)] *= [(_power_of_two(basis) / np.abs(basis).max()) ** 2 for basis in bases]
    if not deviance.spec.has_residual_variance:
        return np.arcsinh(np.sqrt(peak) / deviance.scale(np.zeros(0)))
    residual = peak[-1] or share * peak.max()
    return np.append(np.arcsinh(np.sqrt(peak[:-1] / residual)), 0.5 * np.log(residual))


def _named(deviance: GaussianDeviance, peak: np.ndarray) -> dict[str, float]:
    named = variances(deviance, _point(deviance, peak))
    return named | {RESIDUAL: 0.0} if _has_zero_residual(deviance, peak) else named
