"""The modes of the density of the log variances, the valleys between them, and their masses."""

from dataclasses import dataclass

import numpy as np

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.target import Target
from pymc_exactbox.certificate.modes.basins import weigh_basins
from pymc_exactbox.certificate.modes.effort import Effort
from pymc_exactbox.certificate.modes.search import find_peaks
from pymc_exactbox.certificate.modes.valleys import is_cut_off
from pymc_exactbox.certificate.neighbours import BoxIndex


@dataclass(frozen=True, eq=False)
class Modes:
    """Peaks, heaviest first, and bounds on the mass of the points that `assign` gives to each."""

    peaks: np.ndarray
    mass_lower: np.ndarray
    mass_upper: np.ndarray

    def assign(self, points: np.ndarray) -> np.ndarray:
        """The mode of each point. A point outside the support goes with its nearest edge."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class ModeMap(Modes):
    """Each box belongs to a mode. The bounds hold wherever a border runs in those that line it."""

    boxes: Partition
    label: np.ndarray

    def assign(self, points: np.ndarray) -> np.ndarray:
        if len(self.peaks) == 1:
            return np.zeros(len(points), dtype=int)
        lo, hi = self.boxes.lo.min(axis=0), self.boxes.hi.max(axis=0)
        inside = np.clip(points, np.maximum(lo, -1e300), np.minimum(hi, 1e300))
        return self.label[BoxIndex(self.boxes).locate(inside)]


def find_modes(target: Target, boxes: Partition, rtol: float) -> ModeMap:
    """Find the peaks, keep those that a valley is proved to cut off, and weigh their basins."""
    peaks, effort = target.centre[None], Effort.beside(target, boxes)
    if len(target.centre):
        boxes, candidates = find_peaks(target, boxes, effort)
        peaks = candidates[:1]
        for candidate in candidates[1:]:
            if is_cut_off(target, boxes, candidate, peaks):
                peaks = np.vstack([peaks, candidate])
    if len(peaks) == 1:
        return ModeMap(peaks, np.ones(1), np.ones(1), boxes, np.zeros(len(boxes), dtype=int))
    boxes, label, (lower, upper) = weigh_basins(target, boxes, peaks, rtol, effort)
    order = np.argsort(-(lower + upper), kind="stable")
    return ModeMap(peaks[order], lower[order], upper[order], boxes, np.argsort(order)[label])
