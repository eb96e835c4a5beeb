"""From a mixed model to a few numbers with the same likelihood, and back to its effects."""

from pymc_exactbox.reduction.effects import draw_effects, log_density_by_effects
from pymc_exactbox.reduction.reduce import Reduction, reduce_model, reduce_series
from pymc_exactbox.reduction.rounding import Rounding
from pymc_exactbox.reduction.rows import RowForm

__all__ = [
    "Reduction",
    "Rounding",
    "RowForm",
    "draw_effects",
    "log_density_by_effects",
    "reduce_model",
    "reduce_series",
]
