"""The modes of the density of the log variances, the valleys between them, and their masses."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_exactbox.bounds.climb import climb, distinct_peaks
from pymc_exactbox.bounds.partition import Choice, Partition, refine
from pymc_exactbox.bounds.target import Target
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.neighbours import BoxIndex

# By the number of variances: every box with this share of the mass is searched for modes.
SEARCHED_MASS = {1: 1e-9, 2: 1e-9, 3: 1e-6, 4: 1e-4}
_SEARCH_GAP = 1.5
_EXTRA_BOXES = 50_000
_MOST_ROUNDS = 30
# Where exactly a basin ends is not worth knowing to less mass than this.
_FINEST_BORDER = 1e-4


@dataclass(frozen=True, eq=False)
class ModeMap:
    """Modes, heaviest first, and the mode to which each box belongs.

    The mass bounds hold wherever the border runs among the boxes that line it.
    """

    peaks: np.ndarray
    mass_lower: np.ndarray
    mass_upper: np.ndarray
    boxes: Partition
    label: np.ndarray

    def assign(self, points: np.ndarray) -> np.ndarray:
        """The mode of each point. A point outside the support goes with its nearest edge."""
        if len(self.peaks) == 1:
            return np.zeros(len(points), dtype=int)
        lo, hi = self.boxes.lo.min(axis=0), self.boxes.hi.max(axis=0)
        inside = np.clip(points, np.maximum(lo, -1e300), np.minimum(hi, 1e300))
        return self.label[BoxIndex(self.boxes).locate(inside)]


def find_modes(target: Target, boxes: Partition, rtol: float) -> ModeMap:
    """Find the peaks, keep those that a valley is proved to cut off, and weigh their basins."""
    if len(target.centre) == 0:
        return _one_mode(target.centre[None], boxes)
    budget = len(boxes) + _EXTRA_BOXES
    floor = boxes.log_mass()[0] + math.log(SEARCHED_MASS[len(target.centre)])

    def too_coarse(boxes: Partition) -> Choice:
        return Choice(np.flatnonzero((boxes.mass_upper > floor) & (boxes.gap > _SEARCH_GAP)))

    if math.isfinite(floor):
        boxes, _ = refine(target, boxes, too_coarse, budget)
    summit = _summits(target, boxes, BoxIndex(boxes).touching())
    heavy = np.bincount(summit, np.exp(np.minimum(boxes.mass_upper - max(floor, -1e300), 1.0))) >= 1
    starts = np.vstack([target.centre, boxes.middle[np.flatnonzero(heavy)]])
    candidates = distinct_peaks(target, *climb(target, starts))

    peaks = candidates[:1]
    for candidate in candidates[1:]:
        boxes, is_cut_off = _prove_valley(target, boxes, candidate, peaks, budget + _EXTRA_BOXES)
        peaks = np.vstack([peaks, candidate]) if is_cut_off else peaks
    if len(peaks) == 1:
        return _one_mode(peaks, boxes)
    return _weigh_basins(target, boxes, peaks, rtol)


def _one_mode(peaks: np.ndarray, boxes: Partition) -> ModeMap:
    return ModeMap(peaks, np.ones(1), np.ones(1), boxes, np.zeros(len(boxes), dtype=int))


def _summits(target: Target, boxes: Partition, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The box at which each box ends, stepping to the neighbour that is steepest uphill."""
    middle = boxes.middle
    height = np.maximum(target.evaluate(middle)[0], -1e300)
    a, b = pairs
    source, uphill = np.where(height[a] <= height[b], (a, b), (b, a))
    rise = (height[uphill] - height[source]) / np.linalg.norm(middle[a] - middle[b], axis=1)
    order = np.argsort(rise, kind="stable")
    summit = np.arange(len(boxes))
    summit[source[order]] = uphill[order]
    for _ in range(len(boxes).bit_length()):
        summit = summit[summit]
    return summit


def _prove_valley(
    target: Target, boxes: Partition, peak: np.ndarray, higher: np.ndarray, budget: int
) -> tuple[Partition, bool]:
    """Whether every path from `peak` to a higher one must cross a box that lies wholly below it."""
    (height,), (allowance,) = target.evaluate(peak[None])
    level = height - allowance
    for _ in range(_MOST_ROUNDS):
        high = np.flatnonzero(boxes.top >= level)
        index = BoxIndex(boxes[high])
        a, b = index.touching()
        links = sparse.coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(len(high),) * 2)
        island = connected_components(links, directed=False)[1]
        own, *others = island[index.locate(np.vstack([peak, higher]))]
        if own not in others:
            return boxes, True
        rows = high[island == own]
        rows = rows[target.evaluate(boxes.middle[rows])[0] < level]
        rows = rows if len(rows) else high[(island == own) & (boxes.bottom[high] < level)]
        if len(boxes) + len(rows) > budget:
            break
        boxes = boxes.split(target, rows, boxes.steepest_axis[rows])
    return boxes, False


def _weigh_basins(target: Target, boxes: Partition, peaks: np.ndarray, rtol: float) -> ModeMap:
    known: dict[bytes, int] = {}

    def basins(points: np.ndarray) -> np.ndarray:
        new = np.array([point for point in points if point.tobytes() not in known])
        if len(new):
            ends = climb(target, new, tolerance=1e-7)[0]
            nearest = np.linalg.norm(ends[:, None] - peaks, axis=2).argmin(axis=1)
            known.update(zip(map(np.ndarray.tobytes, new), nearest, strict=True))
        return np.array([known[point.tobytes()] for point in points], dtype=int)

    budget, rtol = len(boxes) + _EXTRA_BOXES // 5, max(rtol, _FINEST_BORDER)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        middle, (a, b) = boxes.middle, BoxIndex(boxes).touching()
        summits, which = np.unique(_summits(target, boxes, (a, b)), return_inverse=True)
        label = basins(middle[summits])[which]
        # Steps between boxes only roughly follow the gradient, so climb from those on the border.
        climbed = np.zeros(len(boxes), dtype=bool)
        while True:
            crossing = label[a] != label[b]
            border = np.union1d(a[crossing], b[crossing])
            if climbed[border].all():
                break
            label[border], climbed[border] = basins(middle[border]), True
        measure = Measure(boxes)
        weight = measure.upper[border] / max(measure.lower.sum(), 1e-300)
        if weight.sum() <= 0.5 * rtol or len(boxes) > budget or not rounds_left:
            break
        # Cut across the border: along the axis on which a box meets the other basin.
        across = np.zeros(len(boxes), dtype=int)
        a, b = a[crossing], b[crossing]
        across[a] = across[b] = (
            (boxes.lo[a] == boxes.hi[b]) | (boxes.hi[a] == boxes.lo[b])
        ).argmax(1)
        rows = border[weight >= 0.25 * rtol / len(border)]
        boxes = boxes.split(target, rows, across[rows])

    a, b = BoxIndex(boxes).touching()
    a, b = np.concatenate([a, b]), np.concatenate([b, a])
    lower, upper = np.zeros((2, len(peaks)))
    for mode in range(len(peaks)):
        certain, possible = label == mode, label == mode
        certain[a[label[b] != mode]], possible[a[label[b] == mode]] = False, True
        lower[mode], upper[mode] = measure.of_boxes(certain)[0], measure.of_boxes(possible)[1]
    order = np.argsort(-(lower + upper), kind="stable")
    return ModeMap(peaks[order], lower[order], upper[order], boxes, np.argsort(order)[label])
