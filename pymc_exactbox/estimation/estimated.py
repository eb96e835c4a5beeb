"""From a model to its estimated posterior, and the tests that say whether to believe it."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_exactbox.estimation.annealing import bridged_evidence, reweighed
from pymc_exactbox.estimation.chains import ChainRun
from pymc_exactbox.estimation.importance import Report, WeightedRun
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.estimation.mode_by_mode import ModeByMode
from pymc_exactbox.estimation.outposts import Outpost, outposts_of
from pymc_exactbox.estimation.pool import Measured, Pool
from pymc_exactbox.estimation.proposal import Proposal, nearest_mode
from pymc_exactbox.estimation.search import FoundMode, explore
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.recognition.latent import LatentModel, read_latent
from pymc_exactbox.recognition.source import SourceModel
from pymc_exactbox.runtime.limits import require_output_memory
from pymc_exactbox.runtime.progress import progress
from pymc_exactbox.runtime.threads import one_blas_thread

_LARGEST_DRIFT = 5.5
_LARGEST_FAILED_SHARE = 0.02
_LARGEST_SATURATED_SHARE = 0.005
_N_CHECKED = 4


class EstimatedDraws(NamedTuple):
    """`values` has every free variable as declared, and `points` the unconstrained hyperparameters.

    Each has a row for each draw. Draws that depend on each other are neighbours, so that the usual
    diagnostics see it: cut them into chains without shuffling them.
    """

    values: dict[str, np.ndarray]
    points: np.ndarray
    n_effective: float


@contextlib.contextmanager
def _computing() -> Iterator[None]:
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


class EstimatedPosterior:
    """`doubts` has a sentence for each of its own tests that it fails."""

    def __init__(self, latent: LatentModel, rng: np.random.Generator, report: Report) -> None:
        self.latent, self.hyperparameters = latent, list(latent.hyperparameters)
        self.source = SourceModel(latent.model, latent.bambi_model)
        self.origin = self.source.origin()
        self._rng, self._evidence_rng = rng.spawn(2)
        self.integral = EffectIntegral(latent)
        report("Searching for modes", 0.0)
        self._landscape = explore(self.integral, self._rng)
        self._outposts: list[Outpost] = []
        if not self.integral.is_gaussian:
            modes = self._landscape.modes
            modes = reweighed(self.integral, modes, self._rng) if len(modes) > 1 else modes
            self._landscape = self._landscape._replace(modes=modes)
            self.integral = self.integral.settled_at(modes[0].point)
            self._outposts = outposts_of(self.integral, modes, self._rng)
        self._places = self._landscape.modes + [x.place for x in self._outposts]
        self._run = self._sampled(report)
        self._pool, self.proposal = self._run.pool(), self._run.proposal
        self.pool: Pool = self._pool._replace(points=self._unconstrained(self._pool.points))
        modes = [self._unconstrained_mode(mode) for mode in self._landscape.modes]
        self.landscape = self._landscape._replace(modes=modes)
        # An endless tail is a doubt already, and its draws run on until they overflow.
        if not self.landscape.endless_axes:
            self._run.check(_N_CHECKED)
        self.doubts = tuple(self._doubts())

    @classmethod
    def of(
        cls, model: ModelLike, random_seed: Any = None, progressbar: bool = False
    ) -> EstimatedPosterior:
        rng = np.random.default_rng(random_seed)
        with _computing(), progress(progressbar) as report:
            return cls(read_latent(model), rng, report)

    def _sampled(self, report: Report) -> WeightedRun | ChainRun:
        integral, modes = self.integral, self._places
        proposal = Proposal.around(modes)
        if integral.is_gaussian:
            target = int(np.clip(5.0 / integral.seconds, 1000, 5000))
            weighted = WeightedRun(integral, modes, self._rng)
            weighted.run(target, report)
            if weighted.n_effective >= target and weighted.has_light_tails:
                return weighted
            proposal = weighted.proposal
        is_alone = integral.is_gaussian or len(modes) == 1
        integrand = integral if is_alone else ModeByMode(integral, modes)
        chains = ChainRun(integrand, modes, proposal, self._rng)
        seconds = integral.seconds + 4 * integral.gradient_seconds
        chains.run(int(np.clip(2.0 / seconds, 800, 3000)), report)
        return chains

    def _unconstrained(self, points: np.ndarray) -> np.ndarray:
        return self.integral.chart.unconstrained(points)[0]

    def _unconstrained_mode(self, mode: FoundMode) -> FoundMode:
        near = self._unconstrained(np.vstack([mode.point, mode.point + 0.01 * mode.root.T]))
        return FoundMode(near[0], (near[1:] - near[0]).T / 0.01, mode.log_mass)

    def _doubts(self) -> Iterator[str]:
        if lost := dict.fromkeys(self.axis_names[axis] for axis in self.landscape.lost_axes):
            yield (
                f"Rounding leaves no digits at values of {', '.join(map(repr, lost))} that may be "
                "likely. Write effects as a scale times standard Normals, or narrow that prior."
            )
        if necks := dict.fromkeys(self.axis_names[axis] for axis in self.landscape.neck_axes):
            yield (
                f"Its search fell into a funnel, where the prior of {', '.join(map(repr, necks))} "
                "has almost no spread. Write that as its scale times a variable of scale one."
            )
        if endless := dict.fromkeys(self.axis_names[axis] for axis in self.landscape.endless_axes):
            yield (
                f"The posterior of {', '.join(map(repr, endless))} does not die away as far out as "
                "it can be computed. It may be improper: give it a prior with lighter tails."
            )
        if isinstance(self._run, ChainRun):
            yield from self._doubts_of_chains(self._run)
        if not self.landscape.is_complete:
            yield "The posterior has so many peaks that its search was still finding new ones."
        if self._run.failed_share > _LARGEST_FAILED_SHARE:
            yield (
                f"Rounding left no digits in the density at {self._run.failed_share:.0%} of the "
                "likely values. Centring and scaling the predictors usually cures that."
            )
        modes = self._places
        logs = np.array([x.log_mass for x in self._landscape.modes])
        masses = np.exp(np.append(logs, [x.log_mass for x in self._outposts]) - logs[0])
        found = np.bincount(nearest_mode(modes, self._pool.points), self.pool.weights, len(modes))
        masses /= masses.sum()
        least = 0.02 if self.integral.is_gaussian else min(10 / self.pool.n_effective, 0.02)
        if ((masses > least) & (found < 0.02 * masses)).any():
            yield "It found a mode or a tail that looks heavy, but could not reach it to weigh it."

    def _doubts_of_chains(self, run: ChainRun) -> Iterator[str]:
        if self.pool.n_effective < run.least_size:
            yield (
                f"Its independent repeats disagree: together they are worth only "
                f"{self.pool.n_effective:.0f} draws, where {run.least_size} are needed."
            )
        if run.drift > _LARGEST_DRIFT:
            yield "Its answer was still changing when it stopped."
        if self.hyperparameters and run.saturated_share > _LARGEST_SATURATED_SHARE:
            yield (
                "The effects can separate the outcomes, and their scale has so heavy a tail that "
                "it cannot be followed. Use a prior with lighter tails, such as a HalfNormal."
            )
        is_slow = run.effects_effective_sizes() < run.least_effects_size
        if slow := [k for k, x in self.latent.effects.items() if is_slow[x.columns - 1].any()]:
            yield (
                f"Its independent repeats disagree about {', '.join(map(repr, slow))}. If a "
                "predictor separates the outcomes, or a group has only zeros, use a narrower prior."
            )

    @property
    def reliable(self) -> bool:
        return not self.doubts

    @property
    def axis_names(self) -> list[str]:
        """The variable that each unconstrained axis belongs to."""
        sizes = [int(np.prod(shape)) for shape in self.latent.entries.values()]
        return [name for name, n in zip(self.hyperparameters, sizes, strict=True) for _ in range(n)]

    def elements(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The declared value of each element of the hyperparameters, by the names ArviZ gives."""
        found: dict[str, np.ndarray] = {}
        for name, values in self.latent.declared(points).items():
            found |= elements_of(self.latent, name, values)
        return found

    def draws(self, count: int, rng: np.random.Generator) -> EstimatedDraws:
        """Equally weighted. Asking for more than have been made makes more."""
        require_output_memory(count, self.latent.n_effects + len(self.latent.start))
        with _computing():
            points, effects, n_effective = self._run.draws(count, rng)
            points = self._unconstrained(points)
            return EstimatedDraws(self.latent.values(points, effects), points, n_effective)

    def own_draws(self, count: int) -> EstimatedDraws:
        """As `draws`, from the estimate's own seed."""
        return self.draws(count, self._rng)

    @cached_property
    def log_evidence(self) -> Measured:
        """Its error is infinite if the weights behind it are too uneven to give one."""
        if isinstance(self._run, WeightedRun):
            return self._run.log_evidence()
        with _computing():
            return bridged_evidence(self._run, self._evidence_rng)


def elements_of(latent: LatentModel, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """A column of `values` for each element of a variable, labelled by the model's coordinates."""
    model, shape = latent.model, values.shape[1:]
    dims = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
    labels = [model.coords.get(dim) or range(n) for dim, n in zip(dims, shape, strict=False)]
    names = [
        f"{name}[{', '.join(map(str, at))}]" if at else name for at in itertools.product(*labels)
    ]
    return dict(zip(names, values.reshape(len(values), -1).T, strict=True))
