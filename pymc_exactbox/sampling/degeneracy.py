"""Tell an improper posterior from a conditional that is improper at one point only.

Centred effects that all sit at their mean, as they do at PyMC's initial point, leave their variance
with infinite mass at zero. The posterior gives such points no probability.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pymc_exactbox.bounds.posterior import posterior_target
from pymc_exactbox.model import ImproperPosteriorError, LogPrior
from pymc_exactbox.recognition import ConditionalReading
from pymc_exactbox.reduction import reduce_model

Result = TypeVar("Result")

# Far above rounding, and too short to leave a region in which every conditional is improper.
_NUDGE = 1e-3
_FAR_TAIL = np.array([-2e4, -1e4])


def just_beside(
    attempt: Callable[[dict[str, np.ndarray]], Result],
    point: dict[str, np.ndarray],
    reading: ConditionalReading,
    refusal: ImproperPosteriorError,
) -> Result:
    """`attempt` close to a point where it raised `refusal`, unless the fault is the model's."""
    # A discrete value has a probability of its own, so it stays.
    continuous = [name for name in reading.inputs if np.asarray(point[name]).dtype.kind == "f"]
    if not continuous:
        raise refusal
    _require_finite_mass_around(reading, point, sum(np.size(point[name]) for name in continuous))
    rng = np.random.default_rng(0)
    moves = {name: _NUDGE * rng.normal(size=np.shape(point[name])) for name in sorted(continuous)}
    for sign in (1, -1):
        moved = {k: np.asarray(point[k] + sign * x * (1 + abs(point[k]))) for k, x in moves.items()}
        try:
            reading.at(point | moved)
        except ValueError:
            continue  # that left the support of a variable with no transform
        return attempt(point | moved)
    raise refusal


def _require_finite_mass_around(
    reading: ConditionalReading, point: dict[str, np.ndarray], dimension: int
) -> None:
    """Refuse the poles that stay when the given variables, `dimension` numbers, are integrated."""
    mixed = reading.at(point).mixed
    reduction, d = reduce_model(mixed), len(mixed.scales)
    for k, scale in enumerate(mixed.scales):
        if reading.data_rows[k] > dimension and not reduction.aliased_names():
            # This raises if the data themselves are fitted exactly.
            posterior_target(reduction.form.given(np.arange(d) != k, np.zeros(d)), [scale])
        if not reading.data_rows[k] and _has_infinite_mass_at_zero(scale.prior):
            raise ImproperPosteriorError(
                f"The posterior is improper: its tail diverges as the variance that {scale.name} "
                "sets goes to 0, because the likelihood stays positive there, where the prior has "
                "infinite mass. Use a proper prior, such as a HalfNormal."
            ) from None


def _has_infinite_mass_at_zero(prior: LogPrior) -> bool:
    farther, far = prior(_FAR_TAIL)
    return bool(far > -np.inf and farther >= far)
