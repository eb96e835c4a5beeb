"""A proof where there is one, and otherwise an estimate."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable
from typing import TypeVar

from pymc_exactbox._certificate import Certifiable, Certificate
from pymc_exactbox._certify import certify
from pymc_exactbox._compat import Seed
from pymc_exactbox._estimate import Estimate, posterior_of
from pymc_exactbox._posterior import Posterior
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.estimation import EstimatedPosterior
from pymc_exactbox.lines.line_form import LineForm
from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.explanation import explained, without_proof_or_estimate, without_us
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.runtime.errors import LooseBoundsError, RoundingError

Proof = TypeVar("Proof")

# Fixed, so that a verdict is repeatable, and unusual, so that no trace has the same draws.
_SEED = 0xD1B54A32D192ED03
# A certificate that stopped short with a wider gap in its log evidence says less than an estimate.
_WIDEST_GAP = 0.05


def prove_or_estimate(
    prove: Callable[[Posterior], Proof],
    model: ModelLike,
    require_proof: bool,
    random_seed: Seed = _SEED,
    progressbar: bool = False,
) -> Proof | EstimatedPosterior:
    """`prove` of the model's `Posterior`, or an estimate, which may not be reliable."""
    if require_proof:
        with explained(model, ", once require_proof is left out"):
            return prove(Posterior.of(model))
    try:
        return prove(Posterior.of(model))
    except RoundingError:
        raise
    except (UnsupportedModelError, LooseBoundsError) as error:
        refusal = error
    try:
        return EstimatedPosterior.of(model, random_seed, progressbar)
    except UnsupportedModelError as objection:
        raise without_proof_or_estimate(model, refusal, objection) from None


def certify_or_estimate(
    model: Certificate | Estimate | Certifiable, require_proof: bool
) -> Certificate | Estimate:
    """A certificate that ran out of budget gives way to an estimate, if that is reliable."""
    if isinstance(model, Estimate):
        if require_proof:
            raise UnsupportedModelError("An estimate was given, where require_proof asks for more.")
        if changed := ", ".join(posterior_of(model).origin.watch()):
            raise ValueError(
                f"The data in {changed} changed after this estimate was made. Call estimate again."
            )
    if isinstance(model, Certificate | Estimate):
        return model
    if isinstance(model, LineForm):
        return certify(model)
    with warnings.catch_warnings():
        if not require_proof:
            warnings.filterwarnings("ignore", "certify stopped at")
        found = prove_or_estimate(
            lambda posterior: posterior.enclose(progressbar=True),
            model,
            require_proof,
            progressbar=True,
        )
    if isinstance(found, EstimatedPosterior):
        return Estimate(found)
    if not require_proof and _is_too_wide(found):
        try:
            estimated = EstimatedPosterior.of(model, _SEED, progressbar=True)
        except UnsupportedModelError:
            return Certificate(found)
        if estimated.reliable:
            return Estimate(estimated)
    return Certificate(found)


def _is_too_wide(record: Record) -> bool:
    lower, upper = record.log_evidence
    return not (record.converged or upper - lower <= _WIDEST_GAP)


def announce(text: str) -> None:
    """Say it where, and if, PyMC says which sampler it chose."""
    logging.getLogger("pymc").info(text)


def require_reliable(estimated: EstimatedPosterior) -> None:
    if not estimated.reliable:
        raise UnsupportedModelError(
            "This model has no proof, and the estimate of its posterior is not reliable, so it is "
            f"not used. {' '.join(estimated.doubts)} {without_us(estimated.source.bambi_model)}"
        )
