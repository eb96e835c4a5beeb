"""The arithmetic of bounds on masses."""

import numpy as np

from pymc_exactbox.bounds.partition import Partition

ROUNDING = 1e-12
SUM_ROUNDING = 2.0**-48
# Masses are scaled so that the largest is one, and anything below this underflows.
_UNDERFLOW = 1e-290

# A lower and an upper bound, for each of several things.
Bounds = tuple[np.ndarray, np.ndarray]


def decay_integral(slope: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The integral of exp(-|slope| t) for t from 0 to `width`."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        fall = np.abs(slope) * width
        return np.where(fall > 1e-17, -np.expm1(-fall) / np.abs(slope), width)


def log_plane_mass(boxes: Partition) -> np.ndarray:
    """The log of the integral of each box's upper plane."""
    with np.errstate(divide="ignore"):
        return boxes.top + np.log(decay_integral(boxes.slope, boxes.hi - boxes.lo)).sum(axis=1)


def share(inside: Bounds, outside: Bounds) -> Bounds:
    """Bounds on inside / (inside + outside), from the (lower, upper) mass of each."""
    with np.errstate(invalid="ignore"):
        lower = (inside[0] - _UNDERFLOW) / (inside[0] + outside[1] + _UNDERFLOW)
        upper = (inside[1] + _UNDERFLOW) / (inside[1] + _UNDERFLOW + outside[0])
    return np.fmax(lower * (1 - ROUNDING), 0.0), np.fmin(upper * (1 + ROUNDING), 1.0)


def part(whole: Bounds, own: Bounds, other: Bounds) -> Bounds:
    """Bounds on a part of each box: from the planes, and from the whole less the other part."""
    return np.maximum(own[0], whole[0] - other[1]), np.minimum(own[1], whole[1] - other[0])
