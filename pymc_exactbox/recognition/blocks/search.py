"""Find the largest block of free variables that is a mixed model given the rest."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pymc as pm

from pymc_exactbox.recognition.blocks.block import Block
from pymc_exactbox.recognition.graph.refusals import Obstacle


def largest_block(model: pm.Model, point: Mapping[str, np.ndarray]) -> Block:
    """A block to which no other variable can be added.

    Each obstacle is removed by fixing as few numbers as it allows. Raises the first obstacle if
    nothing is left that a Gaussian observation informs.
    """
    sizes = {rv: np.size(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs}
    inside = set(model.free_RVs)
    obstacles = []
    while True:
        try:
            block = Block(model, inside, point)
            break
        except Obstacle as obstacle:
            ways_out = [variables for variables in obstacle.ways_out if variables & inside]
            if not ways_out:
                raise
            obstacles.append(obstacle)
            inside -= min(ways_out, key=lambda variables: sum(sizes[rv] for rv in variables))

    # A later removal can make an earlier one needless.
    grown = True
    while grown:
        grown = False
        for rv in sorted(block.given, key=lambda rv: -sizes[rv]):
            try:
                block, grown = Block(model, [*block.variables, rv], point), True
            except Obstacle:
                continue
    if block.snapshot is None:
        raise obstacles[0] if obstacles else Obstacle(NO_OBSERVATIONS)
    return block


NO_OBSERVATIONS = "the data are empty: no Gaussian variable is observed"
