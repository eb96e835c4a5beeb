"""Prove that a valley cuts a peak off from the higher ones."""

import numpy as np

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.target import Levels, Target
from pymc_exactbox.certificate.neighbours import BoxIndex

_MOST_ROUNDS, _MOST_CUTS = 60, 50_000


def is_cut_off(target: Target, boxes: Partition, peak: np.ndarray, higher: np.ndarray) -> bool:
    """Whether every path from `peak` to a higher one must cross a box that lies wholly below it."""
    (height,), (allowance,) = target.evaluate(peak[None])
    level, cuts = height - allowance, 0
    for _ in range(_MOST_ROUNDS):
        boxes = boxes[boxes.top >= level]
        rows, is_whole = _island(boxes, peak, higher, height + allowance)
        if is_whole:
            return True
        rows = rows[boxes[rows].bottom < level]
        if len(rows) == 0 or (cuts := cuts + len(rows)) > _MOST_CUTS:
            break
        boxes = boxes.split(target, rows, boxes[rows].steepest_axis, Levels(top=level))
    return False


def _island(
    boxes: Partition, peak: np.ndarray, higher: np.ndarray, height: float
) -> tuple[np.ndarray, bool]:
    """The boxes that join up with the peak's, until one of them holds higher ground.

    Also returns whether none does.
    """
    index, is_higher = BoxIndex(boxes), boxes.attained > height + 1e-3
    is_higher[index.meeting(higher, higher)[1]] = True
    is_reached = np.zeros(len(boxes), dtype=bool)
    shore = index.meeting(peak[None], peak[None])[1]
    is_reached[shore] = True
    while len(shore) and not is_higher[shore].any():
        touched = index.meeting(boxes.lo[shore], boxes.hi[shore])[1]
        shore = np.unique(touched[~is_reached[touched]])
        is_reached[shore] = True
    return np.flatnonzero(is_reached), len(shore) == 0 and bool(is_reached.any())
