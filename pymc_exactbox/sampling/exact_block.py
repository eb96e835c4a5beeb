"""Exact draws of the part of a model that is a mixed model, given the other variables."""

from __future__ import annotations

import hashlib
import itertools
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from pymc_exactbox.bounds.cross_check import cross_check, require_meaningful_digits
from pymc_exactbox.bounds.posterior import require_identified
from pymc_exactbox.model import ImproperPosteriorError, MixedModel
from pymc_exactbox.recognition import read_conditional
from pymc_exactbox.recognition.conditional import Variables
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.reduction import Reduction, draw_effects, reduce_model, reduce_series
from pymc_exactbox.sampling.degeneracy import just_beside
from pymc_exactbox.sampling.sweeps import Envelope, choose_blocks

Point = dict[str, np.ndarray]
Draw = tuple[np.ndarray, list[np.ndarray], int]

_MOST_AHEAD = 256
_AHEAD_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Memory:
    """What earlier steps leave to the next. It holds for the values in `given`."""

    given: Point
    envelopes: tuple[Envelope, ...]
    ahead: tuple[Draw, ...] = ()
    batch: int = 1


def _reduced(mixed: MixedModel, previous: Reduction | None = None) -> Reduction:
    """Long series go to a chain, which has no decomposition to keep."""
    if previous is not None and (previous.series is None or previous.model is mixed):
        return reduce_model(mixed, previous)
    return reduce_series(mixed) or reduce_model(mixed)


class ExactBlock:
    """Making one does the work that every chain shares, and raises what would stop them all.

    Many variances are drawn `in_pairs`, which take long to choose, or else one by one.
    """

    def __init__(self, model: pm.Model, vars: Variables | None, in_pairs: bool = True) -> None:
        self._in_pairs = in_pairs
        self._model, self._reading = model, read_conditional(model, vars)
        self.variables = self._reading.block
        point = self._model.initial_point(random_seed=0)
        scales = [self._model[s.variable][s.index] for s in self._reading.at(point).mixed.scales]
        self._scale_values = Program(
            self._model.value_vars, self._model.replace_rvs_by_values(scales)
        )
        try:
            self._blocks, self._first = self._plan(point)
        except ImproperPosteriorError as error:
            self._blocks, self._first = just_beside(self._plan, point, self._reading, error)
        self.is_independent = self._is_independent(self._blocks)
        # Nothing ever tunes, but draws that depend on the last point need a warm-up.
        self.warm_up = 0 if self.is_independent else None
        self.restart()

    def restart(self) -> None:
        self._reduction, self.memory = self._first

    def fingerprint(self, memory: object) -> bytes | None:
        """Of the mixed model at a memory's values. None for one of another kind of model."""
        if not isinstance(memory, Memory):
            return None
        ours, theirs = ({k: x.shape for k, x in m.given.items()} for m in (self.memory, memory))
        if ours != theirs:
            return None
        mixed, rng = self._reading.at(memory.given).mixed, np.random.default_rng(0)
        layout = mixed.scales, [block.scale for block in mixed.effects], self._blocks
        digest = hashlib.sha256(repr(layout).encode())
        images = [block.design @ rng.normal(size=block.size) for block in mixed.effects]
        for array in (mixed.response, mixed.noise_weight, mixed.noise_scale, *images):
            digest.update(array.tobytes())
        return digest.digest()

    def _plan(self, point: Point) -> tuple[list[np.ndarray], tuple[Reduction, Memory]]:
        """Which variances to draw together, and what a chain starts with."""
        mixed = self._reading.at(point).mixed
        reduction = _reduced(mixed)
        require_identified(reduction)
        cross_check(reduction)
        log_variances = self._log_variances(mixed, point)
        blocks = choose_blocks(reduction.form, mixed.scales, log_variances, self._in_pairs)
        envelopes = tuple(
            Envelope.fresh(
                reduction.form.given(~block, log_variances),
                list(itertools.compress(mixed.scales, block)),
                lasting=self._is_independent(blocks),
            )
            for block in blocks
        )
        for block, envelope in zip(blocks, envelopes, strict=True):
            log_variances[block] = envelope.target.centre
        require_meaningful_digits(reduction, log_variances)
        return blocks, (reduction, Memory(self._given(point), envelopes))

    def _is_independent(self, blocks: list[np.ndarray]) -> bool:
        return len(blocks) <= 1 and not self._reading.inputs

    def _given(self, point: Point) -> Point:
        return {name: np.array(point[name]) for name in self._reading.inputs}

    def step(self, point: Point, rng: np.random.Generator) -> tuple[Point, int, int]:
        """The new entries of the point, and the numbers of boxes and of proposals."""
        snapshot = self._reading.at(point)
        try:
            log_variances, effects, proposals = self._draw(snapshot.mixed, point, rng)
        except ImproperPosteriorError as error:
            # Such points have probability zero, so to stay keeps the posterior invariant.
            just_beside(self._plan, point, self._reading, error)
            return {}, 0, 0
        values = snapshot.values(log_variances[None], [block[None] for block in effects])
        drawn = self._reading.to_point({name: value[0] for name, value in values.items()})
        n_boxes = sum(len(envelope.boxes) for envelope in self.memory.envelopes)
        return drawn, n_boxes, proposals

    def _draw(self, mixed: MixedModel, point: Point, rng: np.random.Generator) -> Draw:
        """The memory is replaced only once there is a draw, so a refusal leaves it as it was."""
        memory = self.memory
        changed = not all(np.array_equal(point[name], x) for name, x in memory.given.items())
        self._reduction = _reduced(mixed, self._reduction)
        if changed:
            require_identified(self._reduction)
            memory = Memory(self._given(point), memory.envelopes)
        if len(self._blocks) > 1:
            memory = self._sweep(memory, point, changed, rng)
        elif not memory.ahead:
            memory = self._draw_ahead(memory, changed, rng)
        self.memory = replace(memory, ahead=memory.ahead[1:])
        return memory.ahead[0]

    def _draw_ahead(self, memory: Memory, changed: bool, rng: np.random.Generator) -> Memory:
        """While the model stays the same its draws are independent, so take ever more at once."""
        reduction, envelopes, size = self._reduction, memory.envelopes, memory.batch
        log_variances, proposals = np.zeros((size, 0)), np.zeros(size, dtype=int)
        if envelopes:
            if changed:
                envelopes = (envelopes[0].moved(reduction.full_form, reduction.model.scales),)
            log_variances, proposals = envelopes[0].draw(size, rng)
        effects = draw_effects(reduction, log_variances, rng)
        ahead = [
            (log_variances[i], [e[i] for e in effects], int(proposals[i])) for i in range(size)
        ]
        room = max(1, _AHEAD_ENTRIES // (1 + len(reduction.effect_scale)))
        return Memory(memory.given, envelopes, tuple(ahead), min(2 * size, _MOST_AHEAD, room))

    def _sweep(
        self, memory: Memory, point: Point, changed: bool, rng: np.random.Generator
    ) -> Memory:
        mixed, envelopes = self._reduction.model, list(memory.envelopes)
        log_variances, proposals = self._log_variances(mixed, point), 0
        form = self._reduction.full_form if changed else self._reduction.form
        for i, block in enumerate(self._blocks):
            scales = list(itertools.compress(mixed.scales, block))
            envelopes[i] = envelopes[i].moved(form.given(~block, log_variances), scales)
            (log_variances[block],), (count,) = envelopes[i].draw(1, rng)
            proposals += int(count)
        effects = [e[0] for e in draw_effects(self._reduction, log_variances[None], rng)]
        return Memory(memory.given, tuple(envelopes), ((log_variances, effects, proposals),))

    def _log_variances(self, mixed: MixedModel, point: Point) -> np.ndarray:
        values = self._scale_values(*(point[value.name] for value in self._model.value_vars))
        return np.array([s.log_variance(x) for s, x in zip(mixed.scales, values, strict=True)])
