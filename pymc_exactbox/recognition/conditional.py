"""Read part of a model as a mixed model that changes with the other variables."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition import frontends
from pymc_exactbox.recognition.algebra.staging import Tape
from pymc_exactbox.recognition.blocks.block import Block
from pymc_exactbox.recognition.blocks.guard import check_against_logp
from pymc_exactbox.recognition.blocks.recovery import Snapshot
from pymc_exactbox.recognition.blocks.search import largest_block
from pymc_exactbox.recognition.graph.nodes import quoted
from pymc_exactbox.recognition.graph.refusals import Obstacle
from pymc_exactbox.recognition.variables.transforms import ToPoint

Variables: TypeAlias = str | Variable | Iterable[str | Variable]


class ConditionalReading:
    """The free variables in `block` as a mixed model, for any values of those in `given`.

    The mixed model holds the terms of the logp that involve the block, and no others. `inputs`
    names the entries of a point that it depends on, and `data_rows` counts the data under each
    scale. `to_point` turns one draw of the block, by name, into entries of a point.
    """

    def __init__(self, block: Block) -> None:
        self.model = block.model
        self.block = block.variables
        self.given = block.given
        self._tape = Tape(block.snapshot)
        self.inputs = self._tape.inputs
        self.data_rows: Counter[int] = Counter()
        for part in block.observations.rows:
            for noise in part.noise if part.variable in self.model.observed_RVs else ():
                self.data_rows.update({k: int(noise.rows.sum()) for k, _ in noise.monomial})
        self.to_point = ToPoint(self.model, self.block)

    def at(self, point: Mapping[str, np.ndarray]) -> Snapshot:
        """`.mixed` and `.values` at a point in PyMC's transformed space.

        Whatever the changes since the last call did not reach is the same object as before.
        """
        return self._tape(point)


def read_conditional(
    model: frontends.ModelLike = None, vars: Variables | None = None
) -> ConditionalReading:
    """Read the largest block that is a mixed model given the rest, or exactly `vars`.

    `vars` may hold free variables, their value variables, or the names of either.
    """
    model, _ = frontends.resolve(model)
    point = model.initial_point(random_seed=0)
    try:
        if vars is None:
            block = largest_block(model, point)
        else:
            block = Block(model, _free_variables(model, vars), point)
    except Obstacle as obstacle:
        if vars is None:
            advice = "No part of this model is a mixed model given the rest; use pm.sample()."
        else:
            advice = "Leave `vars` out to take the largest block that can be drawn exactly."
        raise UnsupportedModelError(f"{obstacle.sentence} {advice}") from None
    if block.snapshot is None:
        raise UnsupportedModelError(
            f"No Gaussian variable that is observed or held fixed depends on "
            f"{quoted(block.variables)}. Leave `vars` out to take the largest block there is."
        )
    check_against_logp(block, point)
    for caution in block.latents.cautions:
        warnings.warn(caution, UserWarning, stacklevel=3)
    return ConditionalReading(block)


def _free_variables(model: pm.Model, variables: Variables) -> list[Variable]:
    known = {}
    for rv in model.free_RVs:
        value = model.rvs_to_values[rv]
        known.update(dict.fromkeys([rv, rv.name, value, value.name], rv))
    listed = [variables] if isinstance(variables, str | Variable) else list(variables)
    for variable in listed:
        if variable not in known:
            raise ValueError(f"'{variable}' is not a free variable of the model")
    if not listed:
        raise ValueError("`vars` is empty")
    return [known[variable] for variable in listed]
