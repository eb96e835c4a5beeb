"""Checking a reading against the model's own log density."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.latent.reader import LatentModel
from pymc_exactbox.recognition.latent.tape import Routine

# Of the size of the terms. PyMC 5 rounds some constants to single precision.
_TOLERANCE = 1e-6


def check_against_logp(
    latent: LatentModel,
    points: np.ndarray,
    effects: np.ndarray,
    claimed: np.ndarray,
    rounding: np.ndarray | float = 0.0,
) -> None:
    """`claimed` is the reading's log density at each row of `points` and `effects`.

    It may be off by its `rounding`.
    """
    model = latent.model
    data = {rv: latent.observed[rv.name] for rv in model.observed_RVs}
    logp = Program(model.free_RVs, list(latent.terms.values()), data)
    values = latent.values(points, effects)
    claimed = claimed - Routine(latent.tape, latent.jacobian)(points)
    allowed = np.broadcast_to(1e-4 + rounding, claimed.shape)
    for row, ours in enumerate(claimed):
        terms = logp(*(np.asarray(x[row]) for x in values.values()))
        theirs = sum(float(np.sum(term)) for term in terms)
        size = sum(float(np.sum(np.abs(term))) for term in terms)
        if not abs(ours - theirs) <= allowed[row] + _TOLERANCE * size < np.inf:
            raise UnsupportedModelError(
                "This model cannot be estimated: at a likely value of its variables its own logp "
                f"is {theirs:.8g}, but as Normal effects and a response it would be {ours:.8g}. "
                "A probability that is clipped does this, and so do data that lose all their "
                "digits to rounding."
            )
