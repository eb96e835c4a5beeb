"""Find the peaks. The planes say where to look, so that few climbs are needed."""

import math

import numpy as np

from pymc_exactbox.bounds.climb import climb, distinct_peaks
from pymc_exactbox.bounds.partition import Choice, Partition, refine
from pymc_exactbox.bounds.target import Levels, Target
from pymc_exactbox.certificate.modes.effort import Effort
from pymc_exactbox.certificate.neighbours import BoxIndex

# By the number of variances: every box with this share of the mass is searched.
_SEARCHED_MASS, _SEARCHED_BEYOND = {1: 1e-9, 2: 1e-9, 3: 1e-6}, 1e-4
_SEARCH_GAP = 1.5
# Across a box that holds the top of a quadratic, the plane falls by at most four gaps.
_LEVEL_GAPS = 5.0
_MOST_SUSPECTS = 1500
_STEPS = np.array([0, 1 / 32, 1 / 12, 1 / 6, 0.3, 0.5, 0.7])[:, None, None]
_FIRST_CLIMBS, _WAYPOINTS, _MOST_CLIMBS = 1, 8, 256


def find_peaks(target: Target, boxes: Partition, effort: Effort) -> tuple[Partition, np.ndarray]:
    """The boxes, cut where they were too coarse to tell, and the peaks, highest first."""
    floor = boxes.log_mass()[0] + math.log(_SEARCHED_MASS.get(len(target.centre), _SEARCHED_BEYOND))

    def too_coarse(boxes: Partition) -> Choice:
        rows = np.flatnonzero((boxes.mass_upper > floor) & (boxes.gap > _SEARCH_GAP))
        rows = rows[_may_hold_a_peak(target, boxes[rows])]
        return Choice(rows[np.argsort(-boxes.mass_upper[rows], kind="stable")], None, Levels(floor))

    if math.isfinite(floor):
        boxes, _ = refine(target, boxes, too_coarse, len(boxes) + effort.cuts)
    suspects = boxes[np.flatnonzero(boxes.mass_upper > floor)]
    suspects = suspects[_may_hold_a_peak(target, suspects)]
    suspects = suspects[np.argsort(-_heights(suspects, suspects.middle), kind="stable")]
    terrain, starts = _Terrain(boxes), suspects.middle
    ends, values = climb(target, target.centre[None])
    # Beside any other peak, some planes slope away from this one.
    faces_away = ~(np.sum(suspects.slope * (ends[0] - starts), axis=1) > 0)
    starts = starts[np.union1d(*(_thinned(np.flatnonzero(x)) for x in (faces_away, ~faces_away)))]
    starts = starts[~terrain.leads_up(starts, ends[0], _bend(target, ends[0]))]
    n_climbs, most = 0, min(effort.climbs, _MOST_CLIMBS)
    while len(starts) and n_climbs < most:
        chosen = _far_apart(starts, min(max(_FIRST_CLIMBS, n_climbs), most - n_climbs))
        tried, starts = starts[chosen], np.delete(starts, chosen, axis=0)
        for start, end, value in zip(tried, *climb(target, tried), strict=True):
            if np.abs(ends - end).max(axis=1).min() > 1e-3 and np.isfinite(value):
                starts = starts[~terrain.leads_up(starts, end, _bend(target, end))]
            elif n_climbs < _WAYPOINTS:
                # A start that led to a known peak marks a bend in the way there.
                starts = starts[~terrain.leads_up(starts, start, None)]
            ends, values = np.vstack([ends, end]), np.append(values, value)
        n_climbs += len(tried)
    return boxes, distinct_peaks(target, ends, values)


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // _MOST_SUSPECTS]


def _may_hold_a_peak(target: Target, boxes: Partition) -> np.ndarray:
    at_edge = np.where(boxes.slope > 0, boxes.hi, boxes.lo)
    at_edge = np.isfinite(at_edge) & ((at_edge == target.upper) | (at_edge == target.lower))
    with np.errstate(invalid="ignore", over="ignore"):
        return ~(np.where(at_edge, 0.0, boxes.fall).sum(axis=1) > _LEVEL_GAPS * boxes.gap)


def _heights(boxes: Partition, points: np.ndarray) -> np.ndarray:
    """A guess at the log density at a point of each box. It is -inf with no lower plane."""
    with np.errstate(invalid="ignore", over="ignore"):
        fall = np.where(boxes.slope == 0, 0.0, boxes.slope * (boxes.peak_corner - points))
        return np.fmax(boxes.top - fall.sum(axis=1) - boxes.gap / 2, -np.inf)


def _bend(target: Target, peak: np.ndarray) -> np.ndarray | None:
    """Less the Hessian, if the peak is round."""
    bend = -target.derivatives(peak[None])[2][0]
    return bend if np.isfinite(bend).all() and np.linalg.eigvalsh(bend)[0] > 0 else None


def _far_apart(points: np.ndarray, count: int) -> np.ndarray:
    """The first point, and then each time the one that is furthest from those taken."""
    chosen, distance = [0], np.full(len(points), np.inf)
    for _ in range(min(count, len(points)) - 1):
        distance = np.minimum(distance, np.abs(points - points[chosen[-1]]).sum(axis=1))
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


class _Terrain:
    def __init__(self, boxes: Partition) -> None:
        self._boxes, self._index = boxes, BoxIndex(boxes)

    def leads_up(self, starts: np.ndarray, goal: np.ndarray, bend: np.ndarray | None) -> np.ndarray:
        """Whether the planes rise all the way along the straight path from each start."""
        way = goal - starts
        points = (starts + _STEPS * way).reshape(-1, len(goal))
        boxes = self._boxes[self._index.locate(points)]
        shape = len(_STEPS), len(starts)
        heights, gaps = _heights(boxes, points).reshape(shape), boxes.gap.reshape(shape)
        with np.errstate(invalid="ignore", over="ignore"):
            rises = np.einsum("tsk,sk->ts", boxes.slope.reshape(*shape, len(goal)), way) > 0
            rises &= np.isfinite(gaps) & ~(heights + gaps / 2 < heights[0] - gaps[0] / 2)
        if bend is not None:
            # A plane has the slope of its box's middle, which may lie beyond a peak so near.
            distance = np.einsum("sk,km,sm->s", way, bend, way) * (1 - _STEPS[:, 0]) ** 2
            rises |= (distance < 4 * gaps) & (gaps <= _SEARCH_GAP)
        return rises.all(axis=0)
