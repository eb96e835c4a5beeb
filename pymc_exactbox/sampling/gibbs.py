"""`BoxGibbs`: a PyMC step that moves the hyperparameters with the effects integrated out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_state_from_generator, random_generator_from_state

from pymc_exactbox._compat import ChainHooks, Seed
from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.conditional import Variables
from pymc_exactbox.recognition.frontends import ModelLike, resolve
from pymc_exactbox.recognition.graph.watch import density_containers
from pymc_exactbox.runtime.errors import LooseBoundsError, RoundingError
from pymc_exactbox.sampling.collapsed import CollapsedChain
from pymc_exactbox.sampling.exact_block import ExactBlock, Point


@dataclass(kw_only=True)
class BoxGibbsState(StepMethodState):
    """`fingerprint` identifies the model and data that `memory` was made from."""

    memory: Any
    fingerprint: bytes | None


def _best_kernel(model: pm.Model) -> ExactBlock | CollapsedChain:
    """The block is made in any case, since it alone can prove a posterior improper."""
    try:
        block = ExactBlock(model, None, in_pairs=False)
    except RoundingError:
        raise
    except (UnsupportedModelError, LooseBoundsError):
        if chain := CollapsedChain.if_reliable(model):
            return chain
        raise
    if block.is_independent:
        return block
    return CollapsedChain.if_reliable(model) or ExactBlock(model, block.variables)


class BoxGibbs(ChainHooks, BlockedStep):
    """Draw the hyperparameters with the effects integrated out, and then the effects.

    A mixed model of up to four variances gets independent exact draws. Any other model with a
    Normal response that `estimate` answers reliably is moved as a whole, by Metropolis steps whose
    proposals come from the estimate. Otherwise the largest block that is a mixed model is drawn
    exactly, given the other variables, to which PyMC assigns their usual samplers.

    Parameters
    ----------
    vars : list of free variables, optional
        A block to draw exactly, given the rest. Five or more variances are drawn in pairs.
    model : PyMC model or Bambi model, optional
        By default, the model of the ``with`` block.
    rng : int or Generator, optional
        For calls of `step` by hand. `pm.sample` replaces it for each chain.

    Raises
    ------
    UnsupportedModelError
        If `vars` is not a mixed model given the rest, or by default no part can be drawn.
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
        self._use(_best_kernel(self.model) if vars is None else ExactBlock(self.model, vars))
        self.vars = [self.model.rvs_to_values[rv] for rv in self._kernel.variables]
        self.var_names = [value.name for value in self.vars]

    def _use(self, kernel: ExactBlock | CollapsedChain) -> None:
        self._kernel, self.default_tune_steps = kernel, kernel.warm_up
        # `set_data` swaps the stored array. Noticing that is far cheaper than a digest.
        self._data = [(x, x.get_value(borrow=True)) for x in density_containers(self.model)]

    def _follow_data(self) -> None:
        if all(container.get_value(borrow=True) is value for container, value in self._data):
            return
        if isinstance(self._kernel, ExactBlock):
            self._use(ExactBlock(self.model, self._kernel.variables))
        else:
            self._use(CollapsedChain.refitted(self.model))

    def begin_chain(self, rng: Seed) -> None:
        """Forget the last chain, so that a seed gives the same draws in any process.

        Parameters
        ----------
        rng : int or Generator
            The source of the next chain's draws. A Generator is used, not copied.
        """
        self.rng = get_random_generator(rng, copy=False)
        self._kernel.restart()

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
            memory=self._kernel.memory,
            fingerprint=self._kernel.fingerprint(self._kernel.memory),
        )

    @sampling_state.setter
    def sampling_state(self, state: BoxGibbsState) -> None:
        if state.var_names != self.var_names:
            raise ValueError(f"the state is of a step on {state.var_names}, not {self.var_names}")
        self._follow_data()
        self.begin_chain(random_generator_from_state(state.rng))
        # Draws and bounds that were made for other data would be wrong here.
        if self._kernel.fingerprint(state.memory) == state.fingerprint:
            self._kernel.memory = state.memory

    def step(self, point: Point) -> tuple[Point, list[dict[str, int]]]:
        """Move the step's variables, given the others.

        Parameters
        ----------
        point : dict
            An array for each value variable, in PyMC's transformed space.

        Returns
        -------
        point : dict
            A new point. It equals the old one if a Metropolis step is refused, or if the
            conditional is improper there alone, as when centred effects all sit at their mean.
        stats : list of one dict
            `n_boxes` and `n_proposals`, the work that the draw took. A Metropolis step has no box.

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
        moved, n_boxes, n_proposals = self._kernel.step(point, self.rng)
        return {**point, **moved}, [{"n_boxes": n_boxes, "n_proposals": n_proposals}]
