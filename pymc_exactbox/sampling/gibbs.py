"""`BoxGibbs`: a PyMC step that draws a whole mixed model, given the other variables."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator

from pymc_exactbox._compat import ChainHooks
from pymc_exactbox.bounds.posterior import require_identified
from pymc_exactbox.model import MixedModel
from pymc_exactbox.recognition import frontends, read_conditional
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.watch import density_containers
from pymc_exactbox.reduction import draw_effects, reduce_model
from pymc_exactbox.sampling.sweeps import Envelope, choose_blocks

Point = dict[str, np.ndarray]
Draw = tuple[np.ndarray, list[np.ndarray], int]

_MOST_AHEAD = 256
_AHEAD_ENTRIES = 2**20


class BoxGibbs(ChainHooks, BlockedStep):
    """Draw the variances, coefficients and effects of a mixed model as one exact block.

    The variances are drawn with the effects integrated out, so the step crosses between modes
    freely. Five or more variances are drawn in pairs, each given the rest.

    Parameters
    ----------
    vars : list of free variables, optional
        By default, the largest block that is a Gaussian mixed model given the other variables.
        PyMC assigns those their usual samplers.
    model : PyMC model or Bambi model, optional
        By default, the model of the ``with`` block.
    rng : int or Generator, optional
        For calls of `step` by hand. `pm.sample` replaces it for each chain.
    """

    name = "box_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "n_boxes": (np.int64, []),
        "n_proposals": (np.int64, []),
    }
    _state_class = StepMethodState

    def __new__(cls, vars: Any = None, *, model: Any = None, **kwargs: Any) -> BoxGibbs:
        # PyMC needs a list here, and the block is not known until the model has been read.
        return super().__new__(cls, [None], model=frontends.resolve(model)[0])

    def __init__(self, vars: Any = None, *, model: Any = None, rng: Any = None) -> None:
        self.model = frontends.resolve(model)[0]
        self.rng = get_random_generator(rng)
        self._read(vars)
        self.vars = [self.model.rvs_to_values[rv] for rv in self._reading.block]
        self.var_names = [value.name for value in self.vars]

    def _read(self, vars: Any) -> None:
        """Do the work that every chain shares, and raise now what would stop them all."""
        self._reading = read_conditional(self.model, vars)
        point = self.model.initial_point(random_seed=0)
        mixed = self._reading.at(point).mixed
        scales = [self.model[scale.variable][scale.index] for scale in mixed.scales]
        self._scale_values = Program(
            self.model.value_vars, self.model.replace_rvs_by_values(scales)
        )
        # `set_data` swaps the stored array. Noticing that is far cheaper than a digest.
        self._data = [(x, x.container.storage[0]) for x in density_containers(self.model)]

        reduction = reduce_model(mixed)
        require_identified(reduction)
        log_variances = self._log_variances(mixed, point)
        self._blocks = choose_blocks(reduction.form, mixed.scales, log_variances)
        lasting = len(self._blocks) == 1 and not self._reading.given
        envelopes = [
            Envelope.fresh(
                reduction.form.given(~block, log_variances),
                list(itertools.compress(mixed.scales, block)),
                lasting,
            )
            for block in self._blocks
        ]
        self._first = reduction, envelopes
        self.begin_chain(self.rng)

    def begin_chain(self, rng: Any) -> None:
        """Forget the last chain, so that a seed gives the same draws in any process."""
        self.rng = get_random_generator(rng, copy=False)
        self._reduction, envelopes = self._first
        self._envelopes = list(envelopes)
        self._ahead: Iterator[Draw] = iter(())
        self._batch = 1

    def step(self, point: Point) -> tuple[Point, list[dict[str, int]]]:
        if any(container.container.storage[0] is not value for container, value in self._data):
            self._read(self._reading.block)
        snapshot = self._reading.at(point)
        log_variances, effects, proposals = self._draw(snapshot.mixed, point)
        values = snapshot.values(log_variances[None], [block[None] for block in effects])
        drawn = self._reading.to_point({name: value[0] for name, value in values.items()})
        n_boxes = sum(len(envelope.boxes) for envelope in self._envelopes)
        return {**point, **drawn}, [{"n_boxes": n_boxes, "n_proposals": proposals}]

    def _draw(self, mixed: MixedModel, point: Point) -> Draw:
        changed = mixed is not self._reduction.model
        if changed:
            self._reduction = reduce_model(mixed, self._reduction)
            require_identified(self._reduction)
            self._ahead, self._batch = iter(()), 1
        if len(self._blocks) > 1:
            return self._sweep(mixed, point, changed)
        if changed and self._blocks:
            self._envelopes[0] = self._envelopes[0].moved(self._reduction.full_form, mixed.scales)
        if (draw := next(self._ahead, None)) is None:
            self._ahead = self._draw_ahead()
            draw = next(self._ahead)
        return draw

    def _draw_ahead(self) -> Iterator[Draw]:
        """While the model stays the same its draws are independent, so take ever more at once."""
        size, log_variances, proposals = self._batch, np.zeros((self._batch, 0)), [0] * self._batch
        if self._envelopes:
            log_variances, counts = self._envelopes[0].draw(size, self.rng)
            proposals = counts.tolist()
        effects = draw_effects(self._reduction, log_variances, self.rng)
        room = max(1, _AHEAD_ENTRIES // (1 + len(self._reduction.effect_scale)))
        self._batch = min(2 * size, _MOST_AHEAD, room)
        return iter(
            [(log_variances[i], [e[i] for e in effects], proposals[i]) for i in range(size)]
        )

    def _sweep(self, mixed: MixedModel, point: Point, changed: bool) -> Draw:
        log_variances, proposals = self._log_variances(mixed, point), 0
        form = self._reduction.full_form if changed else self._reduction.form
        for i, block in enumerate(self._blocks):
            scales = list(itertools.compress(mixed.scales, block))
            self._envelopes[i] = self._envelopes[i].moved(form.given(~block, log_variances), scales)
            (log_variances[block],), (count,) = self._envelopes[i].draw(1, self.rng)
            proposals += int(count)
        effects = draw_effects(self._reduction, log_variances[None], self.rng)
        return log_variances, [block[0] for block in effects], proposals

    def _log_variances(self, mixed: MixedModel, point: Point) -> np.ndarray:
        values = self._scale_values(*(point[value.name] for value in self.model.value_vars))
        return np.array([s.log_variance(x) for s, x in zip(mixed.scales, values, strict=True)])
