"""Read a model with every term of its density, trying symmetric variables as signed scales."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Container, Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_exactbox.recognition.blocks.block import Block
from pymc_exactbox.recognition.graph.nodes import kind
from pymc_exactbox.recognition.graph.refusals import Obstacle
from pymc_exactbox.recognition.variables.priors import SYMMETRIC

_MOST_READINGS = 16


def whole_block(
    model: pm.Model,
    variables: Collection[Variable] | None = None,
    point: Mapping[str, np.ndarray] | None = None,
    skipped: Container[Variable] = (),
) -> Block:
    """Only its use tells a signed scale from a coefficient. Raises the first reading's obstacle."""
    inside = model.free_RVs if variables is None else variables
    tried: set[frozenset[Variable]] = set()

    def read(signed: frozenset[Variable]) -> Block:
        tried.add(signed)
        try:
            return Block(model, inside, point or {}, True, skipped, signed)
        except Obstacle as obstacle:
            blamed = frozenset().union(*obstacle.ways_out)
            suspects = [x for x in model.free_RVs if x in blamed and kind(x.owner.op) in SYMMETRIC]
            for rv in sorted(suspects, key=lambda rv: rv.type.ndim):
                if signed | {rv} not in tried and len(tried) < _MOST_READINGS:
                    with contextlib.suppress(Obstacle, ValueError):
                        return read(signed | {rv})
            raise

    return read(frozenset())
