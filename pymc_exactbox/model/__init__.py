"""The plain-array form of a Gaussian mixed model, which every other layer shares."""

from pymc_exactbox.model.errors import ImproperPosteriorError, UnsupportedModelError
from pymc_exactbox.model.limits import require_memory
from pymc_exactbox.model.mixed import FLAT, KNOWN, LOG_2PI, Effects, Matrix, MixedModel
from pymc_exactbox.model.scales import Curve, LogPrior, Scale, Term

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
    "require_memory",
]
