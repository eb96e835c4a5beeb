"""Comparing models: by their evidence, and by how well they predict what is left out."""

from pymc_exactbox.comparing.cross_validation import loo
from pymc_exactbox.comparing.evidence import compare_models

__all__ = ["compare_models", "loo"]
