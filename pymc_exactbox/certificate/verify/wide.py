"""The corner and cone bounds of docs/proofs.md, for whatever slope the box stores."""

import itertools
from collections.abc import Iterator, Sequence

from flint import arb

from pymc_exactbox.certificate.verify.axis import INFINITY, ZERO
from pymc_exactbox.certificate.verify.density import Density
from pymc_exactbox.certificate.verify.side import REACH, Proved, Side, log_volume

FLOOR_DEPTH = 20.0

# Its value at the box's near corner, and its slopes.
Plane = tuple[arb, list[arb]]


def wide(density: Density, sides: Sequence[Side], rule: float, is_mild: bool = False) -> Proved:
    """Rule 1 is the corner bound, from either anchor. A higher one is a cone depth."""
    top = [min(max(side.hi, side.centre - REACH), side.centre + REACH) for side in sides]
    infinite = sum(1 << k for k, side in enumerate(sides) if side.hi > top[k])
    vanishing = [
        k
        for k, side in enumerate(sides)
        if density.active[k] and side.lo < side.centre - REACH and side.hi <= top[k]
    ]
    if rule == 1:
        planes = [_corner_plane(density, sides, vanishing, is_mild)]
    else:
        planes = list(_cone_planes(density, sides, vanishing, top, rule))
    lines = [
        axis.line_above(arb(side.near), arb(side.far))
        for axis, side in zip(density.axes, sides, strict=True)
    ]
    above = -INFINITY
    for height, slopes in planes:
        for side, slope, (value, own_slope, _) in zip(sides, slopes, lines, strict=True):
            height += side.excess(value, own_slope + slope)[1]
        above = above.max(height)
    above += density.constant - density.quadratic(top, infinite) / 2
    return Proved(above, mass_upper=above + log_volume(sides))


def _corner_plane(
    density: Density, sides: Sequence[Side], vanishing: list[int], is_mild: bool
) -> Plane:
    """A plane above -G/2."""
    active = [k for k in range(len(sides)) if density.active[k]]
    ends = [(sides[k].hi if k in vanishing else sides[k].lo) - sides[k].centre for k in active]
    anchor = [side.centre for side in sides]
    for k in active:
        floor = sides[k].centre + max(min(0.0, *ends), -REACH) - FLOOR_DEPTH
        ceiling = sides[k].centre + (min(0.0, *ends) if is_mild else REACH)
        anchor[k] = floor if k in vanishing else min(sides[k].lo, ceiling)
    G, _, g, *_ = density.derivatives(anchor)
    slopes = [ZERO if k in vanishing else -g[k] / 2 for k in range(len(sides))]
    height = -(G + (1 - sum((g[k] for k in vanishing), ZERO)).log()) / 2
    return height + sum(slopes[k] * (arb(sides[k].near) - anchor[k]) for k in active), slopes


def _cone_planes(
    density: Density, sides: Sequence[Side], vanishing: list[int], top: list[float], depth: float
) -> Iterator[Plane]:
    """For each ordering of the vanishing axes, a plane above -(G + Q - Q(top))/2 on its cone."""
    everything = 2 ** (len(sides) + 1) - 1
    for ordering in itertools.permutations(vanishing):
        anchor = [s.near if on else s.centre for s, on in zip(sides, density.active, strict=True)]
        for place, k in enumerate(ordering):
            anchor[k] -= depth * place
        G, _, g, *_ = density.derivatives(anchor)
        height, slopes = -G / 2, list(-g / 2)
        for side, slope, x in zip(sides, slopes, anchor, strict=True):
            height += slope * (arb(side.near) - x)
        for place, k in enumerate(ordering):
            others = everything - sum(1 << later for later in ordering[place:])
            growth = density.quadratic(top, others) / (2 * len(ordering))
            height += growth * (arb(sides[k].near) - top[k])
            slopes[k] += growth
        yield height, slopes
