"""A proof where there is one, and otherwise an estimate."""

from __future__ import annotations

import contextlib
import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pymc_exactbox._certificate import Certifiable, Certificate
from pymc_exactbox._certify import certify
from pymc_exactbox._compat import Seed
from pymc_exactbox._estimate import Estimate, posterior_of
from pymc_exactbox._kinds import AnyPosterior, read_posterior
from pymc_exactbox.certificate.record import NO_PROOF, Record
from pymc_exactbox.estimation import EstimatedPosterior
from pymc_exactbox.lines.line_form import LineForm
from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.explanation import explained, without_proof_or_estimate, without_us
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.runtime.errors import LooseBoundsError, OtherKindError, RoundingError

Proof = TypeVar("Proof")

# Fixed, so that a verdict is repeatable, and unusual, so that no trace has the same draws.
_SEED = 0xD1B54A32D192ED03
# A certificate that stopped short with a wider gap in its log evidence says less than an estimate.
_WIDEST_GAP = 0.25
# Exact draws have a smaller budget of boxes than a certificate, and surely keep it up to here.
_FEW_BOXES = 100_000


def prove_or_estimate(
    prove: Callable[[AnyPosterior], Proof],
    model: ModelLike,
    require_proof: bool,
    random_seed: Seed = _SEED,
    progressbar: bool = False,
) -> Proof | EstimatedPosterior:
    """`prove` of the model's `Posterior`, or an estimate, which may not be reliable."""
    if require_proof:
        with explained(model, ", once require_proof is left out"):
            return prove(read_posterior(model))
    try:
        return prove(read_posterior(model))
    except RoundingError:
        raise
    except (UnsupportedModelError, LooseBoundsError) as error:
        refusal = error
    try:
        return _estimate_after(refusal, model, random_seed, progressbar)
    except UnsupportedModelError as objection:
        raise without_proof_or_estimate(model, refusal, objection) from None


def _estimate_after(
    refusal: Exception, model: ModelLike, random_seed: Seed, progressbar: bool
) -> EstimatedPosterior:
    """Its origin notes why, if the user had reason to expect a proof."""
    estimated = EstimatedPosterior.of(model, random_seed, progressbar)
    if not isinstance(refusal, OtherKindError):
        notes = (*estimated.origin.notes, f"{NO_PROOF}{refusal}")
        estimated.origin = replace(estimated.origin, notes=notes)
    return estimated


def enclose_or_estimate(
    model: ModelLike,
    require_proof: bool,
    random_seed: Seed = _SEED,
    progressbar: bool = False,
    for_draws: bool = True,
) -> Record | EstimatedPosterior:
    """A record that ran out of budget gives way to an estimate, if that is reliable."""
    with warnings.catch_warnings():
        if not require_proof:
            warnings.filterwarnings("ignore", "certify stopped at")
        found = prove_or_estimate(
            lambda posterior: posterior.enclose(progressbar=progressbar),
            model,
            require_proof,
            random_seed,
            progressbar,
        )
    if require_proof or isinstance(found, EstimatedPosterior):
        return found
    try:
        _require_close(found, for_draws)
    except LooseBoundsError as shortfall:
        with contextlib.suppress(UnsupportedModelError):
            if (estimated := _estimate_after(shortfall, model, random_seed, progressbar)).reliable:
                return estimated
    if not found.converged:
        warnings.warn(f"{_shortfall(found)} The bounds are wider, and still true.", stacklevel=3)
    return found


def _require_close(record: Record, for_draws: bool) -> None:
    lower, upper = record.log_evidence
    if not (record.converged or upper - lower <= _WIDEST_GAP):
        raise LooseBoundsError(_shortfall(record))
    if for_draws and record.n_boxes > _FEW_BOXES:
        record.draw(1, np.random.default_rng(_SEED))


def _shortfall(record: Record) -> str:
    lower, upper = record.log_evidence
    return (
        f"The proof stopped at {record.n_boxes:,} boxes, with the log evidence known only to "
        f"{upper - lower:.3g}."
    )


def certify_or_estimate(
    model: Certificate | Estimate | Certifiable, require_proof: bool, for_draws: bool = True
) -> Certificate | Estimate:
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
    found = enclose_or_estimate(model, require_proof, progressbar=True, for_draws=for_draws)
    return Estimate(found) if isinstance(found, EstimatedPosterior) else Certificate(found)


def announce(text: str, estimated: EstimatedPosterior) -> None:
    """Say it where, and if, PyMC says which sampler it chose."""
    logging.getLogger("pymc").info(f"{text} {estimated.origin.why_no_proof}".strip())


def require_reliable(estimated: EstimatedPosterior) -> None:
    if not estimated.reliable:
        raise UnsupportedModelError(
            "This model has no proof, and the estimate of its posterior is not reliable, so it is "
            f"not used. {' '.join(estimated.doubts)} {without_us(estimated.source.bambi_model)}"
        )
