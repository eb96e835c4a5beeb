"""The plain-array form of a Gaussian mixed model, which every other layer shares."""

from pymc_exactbox.model.mixed import FLAT, KNOWN, LOG_2PI, Effects, Matrix, MixedModel
from pymc_exactbox.model.scales import Curve, LogPrior, Scale, Term
from pymc_exactbox.runtime.errors import ImproperPosteriorError, UnsupportedModelError

__all__ = [
    "FLAT",
    "KNOWN",
    "LOG_2PI",
    "Curve",
    "Effects",
    "ImproperPosteriorError",
    "LogPrior",
    "Matrix",
    "MixedModel",
    "Scale",
    "Term",
    "UnsupportedModelError",
]
