"""`BoxGibbs`: a PyMC step that draws a whole mixed model, given the other variables."""

from __future__ import annotations

import hashlib
import itertools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_state_from_generator, random_generator_from_state

from pymc_exactbox._compat import ChainHooks, Seed
from pymc_exactbox.bounds.cross_check import cross_check, require_meaningful_digits
from pymc_exactbox.bounds.posterior import require_identified
from pymc_exactbox.model import ImproperPosteriorError, MixedModel
from pymc_exactbox.recognition import read_conditional
from pymc_exactbox.recognition.conditional import Variables
from pymc_exactbox.recognition.frontends import ModelLike, resolve
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.watch import density_containers
from pymc_exactbox.reduction import Reduction, draw_effects, reduce_model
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


@dataclass(kw_only=True)
class BoxGibbsState(StepMethodState):
    """`fingerprint` identifies the mixed model that `memory` was made from."""

    memory: Memory
    fingerprint: bytes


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

    Raises
    ------
    UnsupportedModelError
        If `vars`, or by default every block, is not a mixed model given the rest.
    ImproperPosteriorError
        If the block's conditional has infinite mass around the initial point.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> with pm.Model() as model:
    ...     theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
    ...     y = pm.Normal("y", theta, 0.5, observed=[0.1, 1.2, -0.7, 0.4])
    ...     trace = pm.sample(100, tune=0, chains=1, step=xb.BoxGibbs(), progressbar=False)
    >>> trace.posterior["theta"].shape
    (1, 100, 4)
    """

    name = "box_gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "n_boxes": (np.int64, []),
        "n_proposals": (np.int64, []),
    }

    def __new__(
        cls, vars: Variables | None = None, *, model: ModelLike = None, **kwargs: object
    ) -> BoxGibbs:
        # PyMC needs a list here, and the block is not known until the model has been read.
        return super().__new__(cls, [None], model=resolve(model)[0])

    def __init__(
        self, vars: Variables | None = None, *, model: ModelLike = None, rng: Seed = None
    ) -> None:
        self.model = resolve(model)[0]
        self.rng = get_random_generator(rng)
        self._read(vars)
        self.vars = [self.model.rvs_to_values[rv] for rv in self._reading.block]
        self.var_names = [value.name for value in self.vars]

    def _read(self, vars: Variables | None) -> None:
        """Do the work that every chain shares, and raise now what would stop them all."""
        self._reading = read_conditional(self.model, vars)
        point = self.model.initial_point(random_seed=0)
        scales = [self.model[s.variable][s.index] for s in self._reading.at(point).mixed.scales]
        self._scale_values = Program(
            self.model.value_vars, self.model.replace_rvs_by_values(scales)
        )
        try:
            self._blocks, self._first = self._plan(point)
        except ImproperPosteriorError as error:
            self._blocks, self._first = just_beside(self._plan, point, self._reading, error)
        # `set_data` swaps the stored array. Noticing that is far cheaper than a digest.
        self._data = [(x, x.get_value(borrow=True)) for x in density_containers(self.model)]
        # Nothing ever tunes, but draws that depend on the last point need a warm-up.
        self.default_tune_steps = 0 if self._is_independent(self._blocks) else None
        self.begin_chain(self.rng)

    def _plan(self, point: Point) -> tuple[list[np.ndarray], tuple[Reduction, Memory]]:
        """Which variances to draw together, and what a chain starts with."""
        mixed = self._reading.at(point).mixed
        reduction = reduce_model(mixed)
        require_identified(reduction)
        cross_check(reduction)
        log_variances = self._log_variances(mixed, point)
        blocks = choose_blocks(reduction.form, mixed.scales, log_variances)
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

    def _follow_data(self) -> None:
        if any(container.get_value(borrow=True) is not value for container, value in self._data):
            self._read(self._reading.block)

    def begin_chain(self, rng: Seed) -> None:
        """Forget the last chain, so that a seed gives the same draws in any process.

        Parameters
        ----------
        rng : int or Generator
            The source of the next chain's draws. A Generator is used, not copied.
        """
        self.rng = get_random_generator(rng, copy=False)
        self._reduction, self._memory = self._first

    @property
    def sampling_state(self) -> BoxGibbsState:
        """All that decides the next draws. It pickles, and any step on this model can take it.

        Returns
        -------
        StepMethodState
            Assign it to `sampling_state` to repeat the draws. After `pm.set_data`, only its
            random generator is restored.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_exactbox as xb
        >>> with pm.Model() as model:
        ...     theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
        ...     y = pm.Normal("y", theta, 0.5, observed=[0.1, 1.2, -0.7, 0.4])
        >>> step, point = xb.BoxGibbs(model=model), model.initial_point()
        >>> state = step.sampling_state
        >>> first = step.step(point)[0]["mu"]
        >>> step.sampling_state = state
        >>> bool(step.step(point)[0]["mu"] == first)
        True
        """
        return BoxGibbsState(
            var_names=list(self.var_names),
            rng=get_state_from_generator(self.rng),
            memory=self._memory,
            fingerprint=self._fingerprint(self._memory.given),
        )

    @sampling_state.setter
    def sampling_state(self, state: BoxGibbsState) -> None:
        if state.var_names != self.var_names:
            raise ValueError(f"the state is of a step on {state.var_names}, not {self.var_names}")
        self._follow_data()
        self.begin_chain(random_generator_from_state(state.rng))
        # Draws and bounds that were made for other data would be wrong here.
        ours, theirs = (
            {name: x.shape for name, x in memory.given.items()}
            for memory in (self._memory, state.memory)
        )
        if ours == theirs and self._fingerprint(state.memory.given) == state.fingerprint:
            self._memory = state.memory

    def _fingerprint(self, given: Point) -> bytes:
        mixed, rng = self._reading.at(given).mixed, np.random.default_rng(0)
        layout = mixed.scales, [block.scale for block in mixed.effects], self._blocks
        digest = hashlib.sha256(repr(layout).encode())
        images = [block.design @ rng.normal(size=block.size) for block in mixed.effects]
        for array in (mixed.response, mixed.noise_weight, mixed.noise_scale, *images):
            digest.update(array.tobytes())
        return digest.digest()

    def step(self, point: Point) -> tuple[Point, list[dict[str, int]]]:
        """Draw the block, given the other variables.

        Parameters
        ----------
        point : dict
            An array for each value variable, in PyMC's transformed space.

        Returns
        -------
        point : dict
            A new point. It equals the old one if the conditional is improper there alone, as
            when centred effects all sit at their mean.
        stats : list of one dict
            `n_boxes` and `n_proposals`, the work that the draw took.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_exactbox as xb
        >>> with pm.Model() as model:
        ...     theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
        ...     y = pm.Normal("y", theta, 0.5, observed=[0.1, 1.2, -0.7, 0.4])
        >>> point, stats = xb.BoxGibbs(model=model, rng=0).step(model.initial_point())
        >>> sorted(point)
        ['mu', 'tau_log__', 'theta']
        """
        self._follow_data()
        snapshot = self._reading.at(point)
        try:
            log_variances, effects, proposals = self._draw(snapshot.mixed, point)
        except ImproperPosteriorError as error:
            # Such points have probability zero, so to stay keeps the posterior invariant.
            just_beside(self._plan, point, self._reading, error)
            return dict(point), [{"n_boxes": 0, "n_proposals": 0}]
        values = snapshot.values(log_variances[None], [block[None] for block in effects])
        drawn = self._reading.to_point({name: value[0] for name, value in values.items()})
        n_boxes = sum(len(envelope.boxes) for envelope in self._memory.envelopes)
        return {**point, **drawn}, [{"n_boxes": n_boxes, "n_proposals": proposals}]

    def _draw(self, mixed: MixedModel, point: Point) -> Draw:
        """The memory is replaced only once there is a draw, so a refusal leaves it as it was."""
        memory = self._memory
        changed = not all(np.array_equal(point[name], x) for name, x in memory.given.items())
        self._reduction = reduce_model(mixed, self._reduction)
        if changed:
            require_identified(self._reduction)
            memory = Memory(self._given(point), memory.envelopes)
        if len(self._blocks) > 1:
            memory = self._sweep(memory, point, changed)
        elif not memory.ahead:
            memory = self._draw_ahead(memory, changed)
        self._memory = replace(memory, ahead=memory.ahead[1:])
        return memory.ahead[0]

    def _draw_ahead(self, memory: Memory, changed: bool) -> Memory:
        """While the model stays the same its draws are independent, so take ever more at once."""
        reduction, envelopes, size = self._reduction, memory.envelopes, memory.batch
        log_variances, proposals = np.zeros((size, 0)), np.zeros(size, dtype=int)
        if envelopes:
            if changed:
                envelopes = (envelopes[0].moved(reduction.full_form, reduction.model.scales),)
            log_variances, proposals = envelopes[0].draw(size, self.rng)
        effects = draw_effects(reduction, log_variances, self.rng)
        ahead = [
            (log_variances[i], [e[i] for e in effects], int(proposals[i])) for i in range(size)
        ]
        room = max(1, _AHEAD_ENTRIES // (1 + len(reduction.effect_scale)))
        return Memory(memory.given, envelopes, tuple(ahead), min(2 * size, _MOST_AHEAD, room))

    def _sweep(self, memory: Memory, point: Point, changed: bool) -> Memory:
        mixed, envelopes = self._reduction.model, list(memory.envelopes)
        log_variances, proposals = self._log_variances(mixed, point), 0
        form = self._reduction.full_form if changed else self._reduction.form
        for i, block in enumerate(self._blocks):
            scales = list(itertools.compress(mixed.scales, block))
            envelopes[i] = envelopes[i].moved(form.given(~block, log_variances), scales)
            (log_variances[block],), (count,) = envelopes[i].draw(1, self.rng)
            proposals += int(count)
        effects = [e[0] for e in draw_effects(self._reduction, log_variances[None], self.rng)]
        return Memory(memory.given, tuple(envelopes), ((log_variances, effects, proposals),))

    def _log_variances(self, mixed: MixedModel, point: Point) -> np.ndarray:
        values = self._scale_values(*(point[value.name] for value in self.model.value_vars))
        return np.array([s.log_variance(x) for s, x in zip(mixed.scales, values, strict=True)])
