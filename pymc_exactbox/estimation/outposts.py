"""Places in the heavy tails of a model with counts that need sites of their own.

A mode's sites hold each predictor near its value there. Far out, as for a Cauchy coefficient that
separates the outcomes, they make a wall that the posterior does not have, and no chain passes it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.estimation.annealing import annealed_height
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.estimation.proposal import student_fall
from pymc_exactbox.estimation.search import FoundMode

# In standard deviations from the mode.
_DISTANCES = 3.5 * 2.2 ** np.arange(9)
_HEAVY_TAIL, _LEAST_SHARE = math.log(0.01), math.log(0.0005)
_WORTHWHILE_GAIN = 1.0
_MOST_OUTPOSTS = 12


class Outpost(NamedTuple):
    """Its `place` is made to look heavy enough for `nearest_mode` to give it its surroundings."""

    place: FoundMode
    log_mass: float


def outposts_of(
    integral: EffectIntegral, modes: list[FoundMode], rng: np.random.Generator
) -> list[Outpost]:
    """Along each axis from the heaviest mode, which `integral` has the sites of."""
    centre, root, log_mass = modes[0]
    if not len(centre):
        return []
    found, top = [], annealed_height(integral, centre, rng)
    for axis, width in enumerate((np.linalg.inv(root) ** 2).sum(axis=0) ** -0.5):
        for side in (-1, 1):
            nearest, last, least = integral, integral, _HEAVY_TAIL
            for distance in _DISTANCES:
                point, stretched = centre.copy(), root.copy()
                point[axis] += side * distance * width
                stretched[axis] *= 0.4 * distance
                last = last.settled_at(point, is_near=True)
                gain = last.log_density(point[None]) - nearest.log_density(point[None])
                share = annealed_height(last, point, rng) - top + math.log(0.4 * distance)
                if not share > least or any(_covers(mode, point) for mode in modes[1:]):
                    break
                if gain[0] > _WORTHWHILE_GAIN:
                    enough = student_fall(distance**2, len(point)) + math.log(0.4 * distance) + 1
                    place = FoundMode(point, stretched, log_mass + max(share, enough))
                    found.append(Outpost(place, log_mass + share))
                    nearest, least = last, _LEAST_SHARE
    return sorted(found, key=lambda outpost: -outpost.log_mass)[:_MOST_OUTPOSTS]


def _covers(mode: FoundMode, point: np.ndarray) -> bool:
    return bool(np.linalg.norm(np.linalg.solve(mode.root, point - mode.point)) < 2.5)
