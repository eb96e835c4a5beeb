"""A user's model as the posterior of whichever kind has a proof."""

from __future__ import annotations

from pymc_exactbox._paired import PairedPosterior
from pymc_exactbox._posterior import Posterior
from pymc_exactbox._shaped import ShapedPosterior
from pymc_exactbox.bounds.pairs.posterior import pair_posterior
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.recognition.kinds import read_any
from pymc_exactbox.recognition.pairs import PairedReading
from pymc_exactbox.recognition.shapes import ShapedReading

AnyPosterior = Posterior | PairedPosterior | ShapedPosterior


def read_posterior(model: ModelLike, precise: bool = False) -> AnyPosterior:
    reading = read_any(model)
    if isinstance(reading, PairedReading):
        return PairedPosterior(reading, pair_posterior(reading.paired))
    if isinstance(reading, ShapedReading):
        return ShapedPosterior(reading)
    return Posterior.of_reading(reading, precise)
