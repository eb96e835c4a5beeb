"""The upper bounds of "Wide and unbounded boxes" in docs/proofs.md, for any stored slope."""

from __future__ import annotations

import itertools
import math

import numpy as np

from pymc_exactbox.certificate.verify.arrays import Balls
from pymc_exactbox.certificate.verify.batch import REACH, AxisBatch, Batch, Proved
from pymc_exactbox.certificate.verify.expansion import Choices, share_of_Q

FLOOR_DEPTH = 20.0

# Its value at each box's near corner, and its slopes.
Plane = tuple[Balls, Balls]


def by_tangents(boxes: Batch, choices: Choices, uses_corner: bool) -> Proved:
    """Rule -3. The boxes must agree in whether any axis is floored, and any counts as infinite."""
    floored = boxes.is_vanishing & ~boxes.at.rows.has_own_line[:, None]
    deepest = (boxes.anchor - boxes.centre).min(axis=0, initial=0.0)
    c = np.where(floored, boxes.centre + deepest - FLOOR_DEPTH, boxes.anchor)
    is_endless = (boxes.active & (boxes.hi > boxes.centre + REACH)).any()
    at_c = boxes.at.tangent(c) if floored.any() else boxes.at.moments(c)[:2]
    height, slopes = _above_G(boxes, c, floored, *at_c)
    if is_endless:
        least = _corner_Q(boxes) if uses_corner else 0.0
        return boxes.from_above(top_with_axes(boxes, height - least / 2, slopes))
    more, steeper = _above_Q(boxes, choices)
    return boxes.from_above(top_with_axes(boxes, height + more, slopes + steeper))


def by_corners(boxes: Batch, is_mild: bool) -> Proved:
    """Rule 1, from either anchor."""
    centre, vanishing = boxes.centre, boxes.is_vanishing
    ends = np.where(boxes.active, np.where(vanishing, boxes.hi, boxes.lo) - centre, 0.0)
    deepest = ends.min(axis=0, initial=0.0)
    c = np.minimum(boxes.lo, centre + (deepest if is_mild else REACH))
    c = np.where(vanishing, centre + np.maximum(deepest, -REACH) - FLOOR_DEPTH, c)
    c = np.where(boxes.active, c, centre)
    height, slopes = _above_G(boxes, c, vanishing, *boxes.at.tangent(c))
    return boxes.from_above(top_with_axes(boxes, height - _corner_Q(boxes) / 2, slopes))


def by_cones(boxes: Batch, depth: float) -> Proved:
    """A rule above 1. The boxes must have the same vanishing axes."""
    (d, size), corner = boxes.lo.shape, _upper_corner(boxes)
    axes = np.flatnonzero(boxes.is_vanishing[:, 0]).tolist()
    least, above = _corner_Q(boxes), None
    for ordering in itertools.permutations(axes):
        c, growth = (
            np.where(boxes.active, boxes.near, boxes.centre),
            boxes.exact(np.zeros((d, size))),
        )
        for place, k in enumerate(ordering):
            c[k] -= depth * place
            others = 2 ** (d + 1) - 1 - sum(1 << later for later in ordering[place:])
            D = boxes.at.least_Q(corner, np.full(size, others))
            growth = (D / (2 * len(axes))).where(np.arange(d)[:, None] == k, growth)
        height, slopes = _above_G(boxes, c, np.zeros((d, 1), bool), *boxes.at.tangent(c))
        height += (growth * (boxes.exact(boxes.near) - corner)).sum() - least / 2
        top = top_with_axes(boxes, height, (slopes + growth).where(boxes.active, 0.0))
        above = top if above is None else above.max(top)
    assert above is not None
    return boxes.from_above(above.where(np.asarray((boxes.hi[axes] <= corner[axes]).all(axis=0))))


def _above_G(boxes: Batch, c: np.ndarray, floored: np.ndarray, G: Balls, g: Balls) -> Plane:
    """A plane above -G/2."""
    gamma, is_free = g.where(floored, 0.0).sum(), boxes.active & ~floored
    h, is_above = boxes.exact(boxes.near) - c, boxes.lo >= c
    # min(h, 0) falls by no more than h does.
    slopes = g + gamma.where(~is_above & ~boxes.is_upwards, 0.0)
    rise = (g * h + gamma * h.min(0.0)).where(is_free, 0.0).sum()
    return -(G + (1 - gamma).log() + rise) / 2, (-slopes / 2).where(is_free, 0.0)


def _above_Q(boxes: Batch, choices: Choices) -> Plane:
    """A plane above -Q/2, from z = r - Br."""
    lo, hi, c, at = boxes.lo, boxes.hi, boxes.anchor, boxes.at.moments(boxes.anchor)
    point = np.where(boxes.is_narrow, 0.5 * (lo + hi), np.maximum(hi, boxes.centre - REACH))
    h, pi = np.where(boxes.active, point - c, 0.0), share_of_Q(at, choices)
    b = np.expm1(h) / (1 - pi + pi * np.exp(h))
    pull = (at.R * b).sum(1)
    D = at.q - 2 * pull + ((at.S * b).sum(2) * b).sum(1)
    # Each delta is convex, so below its chord, and below its value at the upper end.
    low, high = (boxes.exact(lo) - c).expm1(), (boxes.exact(hi) - c).expm1()
    is_chord = boxes.is_bounded & (high.mid - low.mid >= 1e-9 * (1 + np.abs(high.mid)))
    rise = (D * low.where(is_chord & boxes.is_upwards, high)).where(boxes.active, 0.0)
    slopes = (D * (high - low) / boxes.width / 2).where(is_chord & boxes.active, 0.0)
    return ((pull * b + rise).sum() - at.Q) / 2, slopes


def _upper_corner(boxes: Batch) -> np.ndarray:
    is_used = boxes.active & (boxes.hi <= boxes.centre + REACH)
    return np.where(is_used, np.maximum(boxes.hi, boxes.centre - REACH), boxes.centre)


def _corner_Q(boxes: Batch) -> Balls:
    """Fact 1."""
    infinite = (1 << np.arange(len(boxes.hi))) @ (boxes.hi > boxes.centre + REACH)
    return boxes.at.least_Q(_upper_corner(boxes), infinite)


def top_with_axes(boxes: AxisBatch, height: Balls, slopes: Balls) -> Balls:
    """The most by which this plane and the u together exceed the stored one."""
    u, half = boxes.u, boxes.half
    by_majorant = u.majorant_value + boxes.climb(u.majorant_slope - boxes.slope + slopes)
    bend = (u.most_bend / 2 + abs(u.cubic) * half).max(0.0)
    by_middle = u.value + (slopes - boxes.slope) * boxes.to_middle
    by_middle += (abs(u.slope - boxes.slope + slopes) + bend * half) * half
    rise = by_majorant.or_lower(by_middle.where(boxes.is_bounded, math.nan)) - boxes.plane(0.0)
    return boxes.at.constant + height + rise.sum()
