"""Hold each stored bound against what ball arithmetic proves."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.balls import precision
from pymc_exactbox.certificate.verify.density import Density
from pymc_exactbox.certificate.verify.side import Side
from pymc_exactbox.certificate.verify.third_order import third_order
from pymc_exactbox.certificate.verify.wide import wide
from pymc_exactbox.model import LogPrior
from pymc_exactbox.reduction import RowForm

if TYPE_CHECKING:
    from pymc_exactbox.bounds.partition import Partition

# Bits. The normal equations lose many where the variances are far apart.
_PRECISIONS = (128, 512, 4096)
# Each attempt is a whole proof. A larger radius can lower the third-order bound a little, since
# it takes absolute values, and the radius that the kernels used was padded by an unknown amount.
_WIDENINGS = (0.0, 1e-9, 1e-6, 1e-3)


def check_boxes(
    form: RowForm,
    priors: Sequence[LogPrior],
    centre: Sequence[float],
    independent: np.ndarray,
    boxes: Partition,
) -> None:
    """Raise a ValueError at the first rank decision or bound that cannot be proved."""
    density = functools.cache(lambda bits: Density(form, priors, independent))
    if not independent[0].all():
        raise ValueError("The certificate is not proved: it leaves a column out of the design.")
    for dropped in range(1, len(independent)):
        _check_ranks(density, dropped)
    for i in range(len(boxes)):
        lo, hi, slope = boxes.lo[i].tolist(), boxes.hi[i].tolist(), boxes.slope[i].tolist()
        sides = [Side(*numbers) for numbers in zip(lo, hi, slope, centre, strict=True)]
        names = "top", "gap", "mass_lower", "mass_upper"
        stored = {name: float(getattr(boxes, name)[i]) for name in names}
        if unproved := _unproved(density, sides, float(boxes.rule[i]), stored):
            bounds = " and ".join(f"{name} = {stored[name]!r}" for name in unproved)
            raise ValueError(
                f"The certificate is not proved: ball arithmetic does not confirm {bounds} for box "
                f"{i}, from {lo} to {hi} in log variance, with slope {slope}."
            )


def _check_ranks(density: Callable[[int], Density], dropped: int) -> None:
    column = None
    for bits in _PRECISIONS:
        with precision(bits):
            if (column := density(bits).wrong_rank(dropped)) is None:
                return
    raise ValueError(
        f"The certificate is not proved: ball arithmetic does not confirm the rank decision for "
        f"column {column}, without the rows of the set of variances {dropped}."
    )


def _unproved(
    density: Callable[[int], Density], sides: list[Side], rule: float, stored: dict[str, float]
) -> list[str]:
    """The stored bounds that say something, and that no attempt proves."""
    empty = {"top": math.inf, "gap": math.inf, "mass_lower": -math.inf, "mass_upper": math.inf}
    left = [name for name in stored if stored[name] != empty[name]]
    # The rules measure from a finite end, and put the plane's top at a finite corner.
    if not (rule >= 0 and all(math.isfinite(s.near) and s.peak.is_finite() for s in sides)):
        return left
    for attempt in range({0: len(_WIDENINGS), 1: 2}.get(int(rule), 1)):
        for bits in _PRECISIONS:
            if not left:
                return left
            with precision(bits):
                if rule == 0:
                    proved = third_order(density(bits), sides, _WIDENINGS[attempt])
                else:
                    proved = wide(density(bits), sides, rule, is_mild=attempt > 0)
                holds = {
                    "top": proved.above <= stored["top"],
                    "gap": arb(stored["top"]) - stored["gap"] <= proved.below,
                    "mass_lower": proved.mass_lower >= stored["mass_lower"],
                    "mass_upper": proved.mass_upper <= stored["mass_upper"],
                }
                left = [name for name in left if not holds[name]]
    return left
