"""Exact draws of the log variances, by rejection under the boxes' upper planes."""

from __future__ import annotations

import math
import warnings

import numpy as np

from pymc_exactbox.bounds.forecast import warn_if_long
from pymc_exactbox.bounds.partition import Choice, Partition, enclose_mass, refine
from pymc_exactbox.bounds.prior_target import OwnAnchorTarget
from pymc_exactbox.bounds.target import NO_EVALUATIONS, Levels, Target
from pymc_exactbox.certificate.weights import Bounds, log_plane_mass
from pymc_exactbox.runtime.errors import LooseBoundsError

_MOST_PROPOSALS = 2**18
_MAX_BOXES = 200_000
_WORST_ROUNDING = 1e-3
_WORST_SLACK = 1000.0
# The planes start with at most this much more than the true mass.
_FIRST_SLACK = 10.0
# A cut spares about this share of its box's open proposals, and costs as much as this many.
_SPARED, _CUT_COST = 0.4, 8.0
# Bounding a point from its box's anchor costs about this much `work`.
_SLIVER_WORK = 4000
_SLIVER = 1e-9
# A new anchor is worth having only if its box has more open proposals than this.
_OPEN_PER_ANCHOR = 3.0
# So many proposals of each batch are evaluated whatever the planes say, as a check on the planes.
_CHECKED = 4
# Doubles cannot hold a variance beyond this, in logs, so a draw out there is pulled back.
REPRESENTABLE = 690.0


def envelope(
    target: Target, slack: float, start: Partition | None = None, max_boxes: int = _MAX_BOXES
) -> Partition:
    """Boxes whose planes hold at most ``1 + slack`` times the true mass.

    If it begins from `start`, the result may fall short of that: ask `is_within`.
    """
    if start is not None and is_within(start, slack):
        return start
    boxes, _ = enclose_mass(target, slack, max_boxes, start=start, upper=log_plane_mass)
    if start is None:
        require_usable(boxes)
    return boxes


def is_within(boxes: Partition, slack: float) -> bool:
    excess = np.logaddexp.reduce(log_plane_mass(boxes)) - boxes.log_mass()[0]
    return bool(excess <= math.log1p(slack) + 1e-6)


def require_usable(boxes: Partition) -> None:
    if not is_within(boxes, _WORST_SLACK):
        raise LooseBoundsError(
            f"{len(boxes):,} boxes did not bound this posterior closely enough to draw from it. "
            "Its tails may be nearly improper, or its variances too far apart for doubles."
        )


def draw_from(target: Target, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """`draw_log_variances`, within boxes that are made for the purpose."""
    warn_if_long(target, 1.0, _MAX_BOXES, stacklevel=2)
    return draw_log_variances(target, quickest_envelope(target, size), size, rng)


def quickest_envelope(target: Target, size: int) -> Partition:
    """Boxes that are cut for as long as a cut spares more work than it takes, in so many draws.

    Only a proposal that falls between the two planes is open, and needs any work.
    """
    boxes = envelope(target, _FIRST_SLACK)
    if len(target.centre) == 0:
        return boxes
    one_draw = np.logaddexp.reduce(_likely_mass(boxes)) - math.log(size)

    def choose(boxes: Partition) -> Choice:
        with np.errstate(all="ignore"):
            n_open = np.exp(log_plane_mass(boxes) - one_draw) * -np.expm1(-boxes.gap)
        rows = np.flatnonzero(~(_SPARED * n_open <= _CUT_COST))
        return Choice(rows, None, Levels(one_draw + math.log(_OPEN_PER_ANCHOR)))

    finer, is_done = refine(target, boxes, choose, len(boxes) + _MAX_BOXES)
    # The parts of a box may have worse bounds than it had, until they are cut in turn.
    return finer if is_done or is_within(finer, _FIRST_SLACK) else boxes


def _likely_mass(boxes: Partition) -> np.ndarray:
    """A guess at the log of each box's mass."""
    upper = np.minimum(boxes.mass_upper, log_plane_mass(boxes))
    return np.maximum((boxes.mass_lower + upper) / 2, upper - 3.0)


def draw_log_variances(
    target: Target, boxes: Partition, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Independent draws from the target within these boxes, and the proposals that each took."""
    log_mass = log_plane_mass(boxes)
    cumulative = np.cumsum(np.exp(log_mass - log_mass.max()))
    likely = np.exp(_likely_mass(boxes) - log_mass.max()).sum() / cumulative[-1]
    draws, positions, proposed, needed = [], [], 0, size
    while needed > 0:
        batch = min(math.ceil((needed + 2 * needed**0.5) / likely), _MOST_PROPOSALS)
        rows = np.searchsorted(cumulative, cumulative[-1] * rng.random(batch), side="right")
        chosen = boxes[np.minimum(rows, len(boxes) - 1)]
        points, plane = _propose(chosen, rng)
        depth = rng.standard_exponential(batch)
        # Below the lower plane a proposal is under the density, whatever that is.
        is_under = depth > chosen.gap + 1e-12 * np.abs(plane)
        is_open = ~is_under
        is_costly = target.work * is_open.sum() > _SLIVER_WORK * (is_open.sum() + 100)
        if is_costly and not isinstance(target, OwnAnchorTarget):
            rows = np.flatnonzero(is_open)
            lower, upper = _from_anchors(target, chosen[rows], points[rows])
            level = (plane - depth)[rows]
            is_under[rows], is_open[rows] = level < lower, ~((level < lower) | (upper < level))
        asked = np.flatnonzero(is_open | (np.arange(batch) < _CHECKED))
        is_under[asked] = _is_under(target, points[asked], plane[asked], depth[asked])
        accepted = np.flatnonzero(is_under)[:needed]
        draws.append(points[accepted])
        positions.append(proposed + accepted)
        proposed, needed = proposed + batch, needed - len(accepted)
    points = np.concatenate(draws)
    if np.abs(points).max(initial=0) > REPRESENTABLE:
        warnings.warn(
            "Some drawn variances lie beyond the range of doubles, and were set to exp(-690) or "
            "exp(690). The data leave a very vague prior, such as Gamma(0.001, 0.001), in charge "
            "there; a HalfNormal would not have this tail.",
            stacklevel=3,
        )
    points = np.clip(points, -REPRESENTABLE, REPRESENTABLE)
    return points, np.diff(np.concatenate(positions), prepend=-1)


def _from_anchors(target: Target, boxes: Partition, points: np.ndarray) -> Bounds:
    """Bounds on the log density at a point of each box, as a rule with no new evaluation."""
    reach = _SLIVER * (1 + np.abs(points))
    lo, hi = np.maximum(points - reach, boxes.lo), np.minimum(points + reach, boxes.hi)
    slivers = Partition(lo, hi, target.bound(lo, hi, boxes.anchor, NO_EVALUATIONS))
    return slivers.bottom, slivers.top


def _is_under(
    target: Target, points: np.ndarray, plane: np.ndarray, depth: np.ndarray
) -> np.ndarray:
    """Whether the density at each point is above the level that lies `depth` below its plane."""
    lower, upper = target.enclose(points)
    if (lower > plane + 1e-12 * np.abs(plane)).any():
        raise RuntimeError(
            "The density exceeds its certified bound. This is a bug in pymc-exactbox; "
            "please report it, with the model."
        )
    level = plane - depth
    if ((lower < level) & (level < upper) & (upper > lower + _WORST_ROUNDING)).any():
        raise RuntimeError(
            "Part of this posterior lies where its variances are too far apart for doubles, so "
            "draws from it would not be exact. Use less vague priors, or rescale the data."
        )
    return lower + upper > 2 * level


def _propose(boxes: Partition, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A point from under each box's plane, and the plane's height there."""
    uniform, fall, rate = rng.random(boxes.lo.shape), boxes.fall, np.abs(boxes.slope)
    is_level = fall < 1e-17
    distance = -np.log1p(uniform * np.expm1(-fall)) / np.where(is_level, 1.0, rate)
    distance[is_level] = uniform[is_level] * (boxes.hi - boxes.lo)[is_level]
    points = np.where(boxes.slope > 0, boxes.hi - distance, boxes.lo + distance)
    return np.clip(points, boxes.lo, boxes.hi), boxes.top - (rate * distance).sum(axis=1)
