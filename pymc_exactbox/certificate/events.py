"""The probability of a rectangle, narrowed by cutting the boxes along its edges."""

import math

import numpy as np

from pymc_exactbox.bounds.target import Levels, Target
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.weights import share

# The relative error of converting between a declared value and its axis.
_CONVERSION = 2.0**-49
# Boxes that together leave this share of the tolerance in doubt are not worth cutting.
_NEGLIGIBLE = 0.01


def conversion_error(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), _CONVERSION * (1 + np.abs(x)), 0.0)


def find_probability(
    target: Target, measure: Measure, ends: np.ndarray, rtol: float
) -> tuple[float, float]:
    """Of the rectangle between two corners. Boxes are cut if the bounds are over `rtol` apart."""
    outward = conversion_error(ends) * [[-1], [1]]

    def bounds(measures: list[Measure]) -> tuple[float, float]:
        with np.errstate(over="ignore"):
            inner, outer = (
                np.sum([each.divided_by(*corners) for each in measures], axis=0)
                for corners in (ends - outward, ends + outward)
            )
        return float(share(*inner)[0]), float(share(*outer)[1])

    lower, upper = bounds([measure])
    if not upper - lower > rtol:
        return lower, upper
    # Whole boxes have tighter bounds than parts do, so make the event one of whole boxes.
    boxes, settled = measure.boxes, []
    level = boxes.log_mass()[0] + math.log(rtol / len(boxes))
    for (_, axis), end in np.ndenumerate(ends):
        if math.isfinite(end):
            is_live = ((boxes.lo < ends[1]) & (ends[0] < boxes.hi)).all(axis=1)
            is_live &= boxes.mass_upper > level + math.log(_NEGLIGIBLE)
            settled.append(Measure(boxes[~is_live], measure.unit))
            boxes = boxes[is_live].cut_along(target, axis, end, Levels(level - 1))
    finer = bounds([*settled, Measure(boxes, measure.unit)])
    return max(lower, finer[0]), min(upper, finer[1])
