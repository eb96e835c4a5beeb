"""Give each box to the peak that the gradient leads to, and bound the mass of each peak's boxes."""

import itertools

import numpy as np

from pymc_exactbox.bounds.climb import climb, find_pass
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.target import Levels, Target
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.modes.effort import Effort
from pymc_exactbox.certificate.neighbours import BoxIndex
from pymc_exactbox.certificate.weights import Bounds

_MOST_ROUNDS = 40
# Where exactly a basin ends is not worth knowing to less mass than this.
_FINEST_BORDER = 1e-4
_LEVEL_PASS = 1e-4


def weigh_basins(
    target: Target, boxes: Partition, peaks: np.ndarray, rtol: float, effort: Effort
) -> tuple[Partition, np.ndarray, Bounds]:
    """The boxes, cut along the borders, the peak of each, and bounds on each peak's mass."""
    basins, rtol = _Basins(target, peaks, effort.climbs), max(rtol, _FINEST_BORDER)
    most, label = len(boxes) + effort.cuts, basins.by_passes(boxes.middle)
    log_total = boxes.log_mass()[0]
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        a, b = BoxIndex(boxes).borders(label)
        border = np.union1d(a, b)
        border = border[np.argsort(-boxes.mass_upper[border], kind="stable")]
        with np.errstate(invalid="ignore"):
            weight = np.exp(np.fmin(boxes.mass_upper[border] - log_total, 0.0))
        if not rounds_left:
            break
        is_fine = weight.sum() <= 0.8 * rtol or len(boxes) >= most
        if is_fine or rounds_left == _MOST_ROUNDS - 1:
            heavy = border[np.cumsum(weight[::-1])[::-1] > 0.05 * rtol]
            before = label[heavy]
            label[heavy] = basins.by_climbing(boxes[heavy].middle, before, 2 if is_fine else 4)
            if (label[heavy] != before).any():
                continue
            if is_fine:
                break
        # Cut across the border: along the axis on which a box meets the other basin.
        across = np.zeros(len(boxes), dtype=int)
        meets = (boxes.lo[a] == boxes.hi[b]) | (boxes.hi[a] == boxes.lo[b])
        across[a] = across[b] = meets.argmax(axis=1)
        rows = border[weight >= 0.25 * rtol / len(border)][: most - len(boxes)]
        # The masses of the parts need only be as good as the whole's.
        levels = Levels(log_total + np.log(rtol / len(boxes)))
        finer = boxes.split(target, rows, across[rows], levels)
        boxes, label = finer, basins.inherit(boxes, label, finer, rows)

    measure, (a, b) = Measure(boxes), (np.concatenate([a, b]), np.concatenate([b, a]))
    lower, upper = np.zeros((2, len(peaks)))
    for mode in range(len(peaks)):
        certain, possible = label == mode, label == mode
        certain[a[label[b] != mode]], possible[a[label[b] == mode]] = False, True
        lower[mode], upper[mode] = measure.of_boxes(certain)[0], measure.of_boxes(possible)[1]
    return boxes, label, (lower, upper)


class _Basins:
    """A border is first taken to be the plane across a pass. Climbs then correct it."""

    def __init__(self, target: Target, peaks: np.ndarray, climbs: int) -> None:
        self._target, self._peaks, self._climbs = target, peaks, climbs
        self._known: dict[bytes, int] = {}
        d = peaks.shape[1]
        self._normal = np.zeros((len(peaks), len(peaks), d))
        self._offset = np.zeros((len(peaks), len(peaks)))
        for i, j in itertools.combinations(range(len(peaks)), 2):
            point, normal = find_pass(target, peaks[i], peaks[j])
            self._normal[i, j], self._offset[i, j] = normal, normal @ point
        if d == 1 and len(peaks) == 2:
            # No climb crosses the bottom of a valley on a line.
            _, ((slope,),), (((bend,),),) = target.derivatives(point[None])
            self._climbs = 0 if abs(slope) < _LEVEL_PASS * bend else climbs

    def by_passes(self, points: np.ndarray) -> np.ndarray:
        label = np.zeros(len(points), dtype=int)
        for j in range(1, len(self._peaks)):
            is_beyond = (
                np.einsum("nk,nk->n", points, self._normal[label, j]) > self._offset[label, j]
            )
            label[is_beyond] = j
        return label

    def by_climbing(self, points: np.ndarray, label: np.ndarray, share: int) -> np.ndarray:
        """`label`, with the first points corrected. It takes one `share`-th of the climbs left."""
        keys = [point.tobytes() for point in points]
        new = [i for i, key in enumerate(keys) if key not in self._known][: self._climbs // share]
        if new:
            ends = climb(self._target, points[new], tolerance=1e-2)[0]
            # A climb slows down near a peak or a pass, and at either the planes are right.
            nearest = self.by_passes(ends)
            self._known.update(zip((keys[i] for i in new), nearest.tolist(), strict=True))
            self._climbs -= len(new)
        return np.array(list(map(self._known.get, keys, label.tolist())), dtype=int)

    def inherit(
        self, boxes: Partition, label: np.ndarray, finer: Partition, rows: np.ndarray
    ) -> np.ndarray:
        """The labels after a split. The parts of a box that a climb corrected keep its label."""
        copies = np.ones(len(boxes), dtype=int)
        copies[rows] = 2
        if copies.sum() != len(finer):  # Some box was too thin to cut.
            return label[BoxIndex(boxes).locate(finer.middle)]
        is_guessed = np.zeros(len(boxes), dtype=bool)
        is_guessed[rows] = self.by_passes(boxes[rows].middle) == label[rows]
        label, parts = np.repeat(label, copies), np.repeat(is_guessed, copies)
        label[parts] = self.by_passes(finer[parts].middle)
        return label
