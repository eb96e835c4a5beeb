"""An estimate's draws, made to answer the questions that an audit puts to a certificate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_exactbox.certificate.record import Record
from pymc_exactbox.model import Scale
from pymc_exactbox.model.scales import Coordinate

if TYPE_CHECKING:
    from pymc_exactbox.estimation import EstimatedPosterior

# Fixed, so that an audit is repeatable, and unusual, so that no trace has the same draws.
SEED = 0x9E3779B97F4A7C15
_DRAWS_PER_ESS = 10
_FEWEST_DRAWS, _MOST_DRAWS = 2000, 100_000
_MOST_ENTRIES = 50_000_000
_FEWEST_IN_A_MODE = 8
_FAR = 20.0


@dataclass(frozen=True)
class Logarithmic(Coordinate):
    quantity = "logarithm"


@dataclass(frozen=True)
class Standardised(Coordinate):
    """The declared value is ``centre + power * x``."""

    centre: float
    quantity = "z-score"

    def declared(self, x: ArrayLike) -> np.ndarray:
        return self.centre + super().declared(x)

    def on_axis(self, value: ArrayLike) -> np.ndarray:
        return super().on_axis(np.subtract(value, self.centre))


@dataclass(frozen=True)
class Hyperparameter(Scale):
    """One number that is not a Normal effect. An audit treats it as it does a variance."""

    axis: Coordinate = Logarithmic(1.0, False)

    @property
    def coordinate(self) -> Coordinate:
        return self.axis


class EstimatedModes:
    """Heaviest first. A point belongs to the mode under whose Student t it is most likely.

    The estimate's draws and a trace's are sorted by the same rule, so a rough one does no harm.
    """

    def __init__(
        self, points: np.ndarray, homes: np.ndarray, peaks: np.ndarray, error: float
    ) -> None:
        from pymc_exactbox.estimation.search import FoundMode

        counts = np.bincount(homes)
        order = [k for k in np.argsort(-counts) if counts[k] >= _FEWEST_IN_A_MODE]
        self.peaks, self._shapes = peaks[order], []
        for own in (points[homes == k] for k in order):
            gaps = own - own.mean(axis=0)
            covariance = gaps.T @ gaps / len(own)
            covariance += np.diag(covariance.diagonal() * points.shape[1] / len(own) + 1e-12)
            root = np.linalg.cholesky(covariance)
            self._shapes.append(FoundMode(own.mean(axis=0), root, math.log(len(own))))
        masses = np.bincount(self.assign(points), minlength=len(order)) / len(points)
        self.mass_lower, self.mass_upper = np.clip([masses - error, masses + error], 0, 1)

    def assign(self, points: np.ndarray) -> np.ndarray:
        from pymc_exactbox.estimation import nearest_mode

        return nearest_mode(self._shapes, points)


class EstimatedRecord:
    """`values` are `count` draws of the free variables, worth `n_effective` independent ones.

    Its bounds on a probability are one such draw wide each way, for what the draws never reached.
    The rest of their error is for the caller to allow, by `shared_accuracy`.
    """

    def __init__(self, posterior: EstimatedPosterior, ess: int) -> None:
        self.posterior, self.source, self.origin = posterior, posterior.source, posterior.origin
        width = posterior.latent.n_effects + len(posterior.latent.start)
        most = min(_DRAWS_PER_ESS * ess, _MOST_DRAWS, _MOST_ENTRIES // width)
        self.count = max(most, _FEWEST_DRAWS)
        self._drawn = posterior.draws(self.count, np.random.default_rng(SEED))
        self.values, self.n_effective = self._drawn.values, self._drawn.n_effective
        self.scales: tuple[Scale, ...] = tuple(self._hyperparameters())
        self.names = [scale.name for scale in self.scales]
        self._points = self._on_axes(self.values, self.count)
        self._ordered = np.sort(self._points, axis=0)
        self._terms = [graph.sum() for graph in posterior.latent.terms.values()]
        self._programs: dict = {}

    def _hyperparameters(self) -> Iterator[Hyperparameter]:
        """Those that any trace holds as they are. The rest are checked as the effects are."""
        from pymc_exactbox.estimation.estimated import elements_of
        from pymc_exactbox.recognition.frontends import intercept_shifts

        latent, bambi_model = self.posterior.latent, self.source.bambi_model
        shifted = [name for name, *_ in intercept_shifts(bambi_model)] if bambi_model else []
        # An element may be the exponential of its axis in any transform, as on a factor's diagonal.
        with np.errstate(all="ignore"):
            ends = latent.declared(np.outer([-_FAR, _FAR], np.ones(len(latent.start))))
        for variable in latent.hyperparameters:
            is_positive = np.isclose(ends[variable].T, np.exp([-_FAR, _FAR]), atol=0).all(axis=-1)
            draws = self.values[variable]
            if variable in shifted or (bambi_model and variable.endswith("_offset")):
                continue
            spreads = np.ptp(np.quantile(draws, [0.16, 0.84], axis=0), axis=0) / 2
            if draws.ndim > 2 or not (spreads > 1e-12 * np.abs(np.median(draws, axis=0))).all():
                continue
            elements = elements_of(latent, variable, draws).items()
            for index, (name, x) in zip(np.ndindex(draws.shape[1:]), elements, strict=True):
                axis: Coordinate = Logarithmic(1.0, False)
                if not is_positive[index]:
                    axis = Standardised(float(spreads[index]), True, float(np.median(x)))
                yield Hyperparameter(name, variable=variable, index=index, axis=axis)

    def _on_axes(self, values: dict[str, np.ndarray], count: int) -> np.ndarray:
        columns = [s.coordinate.on_axis(element_of(values, s)) for s in self.scales]
        points = np.reshape(columns, (len(columns), count)).T
        return np.nan_to_num(points, posinf=1e3, neginf=-1e3)

    def log_densities(self, free: dict[str, np.ndarray]) -> np.ndarray:
        """The model's own, as (term, draw), with their total last."""
        from pymc_exactbox.recognition.deterministics import for_each_draw

        model = self.source.model
        draws = [free[rv.name] for rv in model.free_RVs]
        terms = for_each_draw(model, self._terms, draws, self._programs)
        return np.array([*terms, np.sum(terms, axis=0)], dtype=float)

    def shared_accuracy(self, ess: int) -> int:
        """So many independent draws stray from the truth as `ess` of them do from this estimate."""
        return max(round(1 / (1 / ess + 1 / self.n_effective)), 1)

    def cdf(self, axis: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ordered, unseen = self._ordered[:, axis], 1 / self.n_effective
        lower = np.searchsorted(ordered, points, "left") / self.count - unseen
        upper = np.searchsorted(ordered, points, "right") / self.count + unseen
        return lower.clip(0, 1), upper.clip(0, 1)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """All that there are, whatever is asked for."""
        return self._points

    @cached_property
    def modes(self) -> EstimatedModes:
        from pymc_exactbox.estimation import nearest_mode

        found = self.posterior.landscape.modes
        declared = self.posterior.latent.declared(np.array([mode.point for mode in found]))
        homes = nearest_mode(found, self._drawn.points)
        peaks = self._on_axes(declared, len(found))
        return EstimatedModes(self._points, homes, peaks, 1 / self.n_effective)

    def mode_place(self, mode: int) -> str:
        """By the few hyperparameters in which the modes differ most."""
        peaks = self.modes.peaks
        apart = np.argsort(-np.ptp(peaks, axis=0) / self._points.std(axis=0))
        places = [(self.scales[k], peaks[mode, k]) for k in sorted(apart[:4])]
        return ", ".join(f"{scale.name} = {scale.declared(x):.4g}" for scale, x in places)


# What a trace is set against.
Yardstick: TypeAlias = Record | EstimatedRecord


def element_of(values: dict[str, np.ndarray], scale: Scale) -> np.ndarray:
    """A view of its draws, among those of the free variables."""
    return np.moveaxis(values[scale.variable], 0, -1)[scale.index]


def draws_in_words(record: Yardstick) -> str:
    return "the estimate's draws" if isinstance(record, EstimatedRecord) else "exact draws"
