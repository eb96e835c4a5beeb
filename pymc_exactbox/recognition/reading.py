"""Read a whole model as a mixed model."""

from __future__ import annotations

import warnings

import numpy as np
from pymc.backends.arviz import find_observations

from pymc_exactbox.model import MixedModel, UnsupportedModelError
from pymc_exactbox.recognition import frontends
from pymc_exactbox.recognition.blocks.block import Block
from pymc_exactbox.recognition.blocks.guard import ModelLogp, check_against_logp
from pymc_exactbox.recognition.blocks.recovery import Snapshot
from pymc_exactbox.recognition.blocks.search import NO_OBSERVATIONS
from pymc_exactbox.recognition.blocks.whole import whole_block
from pymc_exactbox.recognition.graph.nodes import quoted
from pymc_exactbox.recognition.graph.refusals import Obstacle
from pymc_exactbox.recognition.source import SourceModel
from pymc_exactbox.runtime.errors import OtherKindError


class Reading(SourceModel):
    """A PyMC model as a `MixedModel` with the same integral, and the way back.

    Attributes
    ----------
    mixed : MixedModel
    notes : tuple of str
        What a reader of the results should know about the model's density.
    factors : frozenset
        The random variables and Potentials that the model had when it was read.
    values : callable
        From log variances and effects to every free variable: see `Snapshot.values`.
    """

    def __init__(
        self, block: Block, bambi_model: frontends.BambiModel | None, logp: ModelLogp
    ) -> None:
        super().__init__(block.model, bambi_model)
        self.logp = logp
        self.factors = frozenset([*block.model.basic_RVs, *block.model.potentials])
        self.mixed: MixedModel = block.snapshot.mixed
        reasons = "; ".join(dict.fromkeys(block.notes))
        doubt = [f"Bayes factors from this evidence mean nothing: {reasons}."] if reasons else []
        self.notes = (*doubt, *block.latents.cautions)
        self.snapshot: Snapshot = block.snapshot
        self.values = block.snapshot.values


def read_model(model: frontends.ModelLike = None) -> Reading:
    """Read a PyMC model, a Bambi model, or the model of the enclosing `with` block.

    Raises
    ------
    UnsupportedModelError
        If it is not a Gaussian linear mixed model.
    ValueError
        If its data or parameters are not valid.
    """
    model, bambi_model = frontends.resolve(model)
    try:
        block = whole_block(model)
    except Obstacle as obstacle:
        raise OtherKindError(obstacle.sentence) from None
    if block.snapshot is None:
        if any(np.size(data) == 0 for data in find_observations(model).values()):
            raise ValueError(f"the data are empty: {quoted(model.observed_RVs)} has no rows")
        raise UnsupportedModelError(Obstacle(NO_OBSERVATIONS).sentence)
    logp = check_against_logp(block, {})
    for caution in block.latents.cautions:
        warnings.warn(caution, UserWarning, stacklevel=3)
    return Reading(block, bambi_model, logp)
