"""A Markov chain on a whole model with a Normal response, with the effects integrated out.

An estimate supplies the proposals, and the model's own density accepts or refuses them. So the
estimate decides how fast the chain mixes, and never what it converges to.
"""

from __future__ import annotations

import hashlib
import math
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_exactbox.estimation import EstimatedPosterior
from pymc_exactbox.estimation.importance import draw_effects
from pymc_exactbox.estimation.proposal import effective_size
from pymc_exactbox.model import ImproperPosteriorError, UnsupportedModelError
from pymc_exactbox.recognition.latent.counts import is_count
from pymc_exactbox.recognition.variables.transforms import ToPoint
from pymc_exactbox.runtime.threads import one_blas_thread
from pymc_exactbox.sampling.exact_block import Point

# Fixed, so that every step on one model has the same proposals.
_SEED = 0xA0761D6478BD642F
# The rough time that PyMC takes to record a draw, so that tries up to that cost little.
_DRAW_SECONDS = 2e-4
_MOST_EFFECTIVE_TRIES, _MOST_TRIES = 4, 256
# Rounds start short, so that a warm-up has several local moves, and then double.
_ROUND_SECONDS, _FIRST_ROUND, _LONGEST_ROUND = 0.03, 16, 256
_LOCAL_TRIES, _SHORTEST_MOVE = 8, 0.05
_PILOT = 400


class Place(NamedTuple):
    """Hyperparameters in PyMC's coordinates and in the chart's, and density over proposal."""

    row: np.ndarray
    charted: np.ndarray
    log_weight: float


class Offer(NamedTuple):
    """One of several tries, chosen by weight, with its effects and the others' total weight."""

    place: Place
    values: dict[str, np.ndarray]
    log_others: float


class Stock(NamedTuple):
    """`offers` do not depend on the chain, so they hold wherever another step has moved it."""

    place: Place | None = None
    offers: tuple[Offer, ...] = ()
    next_length: int = _FIRST_ROUND


class CollapsedChain:
    """Rounds of multiple-try Metropolis jumps, each begun by a local move."""

    warm_up = 100

    def __init__(self, estimated: EstimatedPosterior) -> None:
        self._integral, self._proposal = estimated.integral, estimated.proposal.widened()
        self._latent, model = estimated.latent, estimated.latent.model
        self.variables = list(model.free_RVs)
        self._to_point = ToPoint(model, [model[name] for name in self._latent.effects])
        self._dtypes = {value.name: value.dtype for value in model.value_vars}
        with one_blas_thread(), np.errstate(all="ignore"):
            logs = self._log_weights(self._proposal.draw(_PILOT, np.random.default_rng(_SEED)))
        worth, seconds = effective_size(np.exp(logs - logs.max())) / _PILOT, self._integral.seconds
        wanted = np.clip(worth * _DRAW_SECONDS / seconds, 1, _MOST_EFFECTIVE_TRIES)
        self._tries = min(math.ceil(wanted / worth), _MOST_TRIES)
        self._length = int(np.clip(_ROUND_SECONDS / (self._tries * seconds), 8, _LONGEST_ROUND))
        self.restart()

    @classmethod
    def if_reliable(cls, model: pm.Model) -> CollapsedChain | None:
        if any(map(is_count, model.observed_RVs)):
            return None
        try:
            estimated = EstimatedPosterior.of(model, _SEED)
        except (UnsupportedModelError, ImproperPosteriorError):
            return None
        return cls(estimated) if estimated.reliable else None

    @classmethod
    def refitted(cls, model: pm.Model) -> CollapsedChain:
        """For new data. The step has claimed every variable, so it must go on moving them."""
        estimated = EstimatedPosterior.of(model, _SEED)
        if not estimated.reliable:
            warnings.warn(
                "With these data, BoxGibbs takes its proposals from an estimate that is not "
                f"reliable. {' '.join(estimated.doubts)} Make a new step.",
                stacklevel=4,
            )
        return cls(estimated)

    def restart(self) -> None:
        self.memory = Stock()

    def fingerprint(self, memory: object) -> bytes | None:
        return self._digest if isinstance(memory, Stock) else None

    @cached_property
    def _digest(self) -> bytes:
        with one_blas_thread(), np.errstate(all="ignore"):
            offers = self._offers(4, np.random.default_rng(_SEED))
        arrays = [np.array(x) for o in offers for x in (*o.place, *o.values.values())]
        return hashlib.sha256(b"".join(x.tobytes() for x in arrays)).digest()

    def step(self, point: Point, rng: np.random.Generator) -> tuple[Point, int, int]:
        """The new entries of the point, and the numbers of boxes and of proposals."""
        (place, offers, length), values = self.memory, None
        row = np.concatenate([np.zeros(0), *(np.ravel(point[k]) for k in self._latent.entries)])
        if place is None or not offers or not np.array_equal(row, place.row):
            with one_blas_thread(), np.errstate(all="ignore"):
                place = self._place_of(row)
                if not offers and place.log_weight > -np.inf:
                    place, values, _ = self._nearby(place, rng)
                if not offers:
                    offers = self._offers(min(length, self._length), rng)
                    length = 2 * len(offers)
        offer = offers[0]
        there, here = np.logaddexp(offer.log_others, [offer.place.log_weight, place.log_weight])
        if there > here - rng.standard_exponential():
            place, values = offer.place, offer.values
        self.memory = Stock(place, offers[1:], length)
        return {} if values is None else self._entries(place.row, values), 0, self._tries

    def _log_weights(self, points: np.ndarray) -> np.ndarray:
        logs = self._integral.log_density(points) - self._proposal.log_density(points)
        return np.where(np.isfinite(logs), logs, -np.inf)

    def _place_of(self, row: np.ndarray) -> Place:
        if (last := self.memory.place) is not None and np.array_equal(row, last.row):
            return last
        charted = self._integral.chart.charted(row[None])
        return Place(row, charted[0], float(self._log_weights(charted)[0]))

    def _offers(self, count: int, rng: np.random.Generator) -> tuple[Offer, ...]:
        points = self._proposal.draw(count * self._tries, rng)
        logs = self._log_weights(points).reshape(count, self._tries)
        return self._chosen(points.reshape(*logs.shape, points.shape[1]), logs, rng)

    def _nearby(self, place: Place, rng: np.random.Generator) -> Offer:
        """For where the proposal is thin, and jumps are refused.

        A move is reversible for the proposal. So, given a centre one move away, the place and
        further moves from that centre are exchangeable, and one may be chosen by weight.
        """
        sizes = np.full(_LOCAL_TRIES, _SHORTEST_MOVE ** rng.random())
        centre = self._proposal.move(place.charted[None], sizes[:1], rng)
        points = self._proposal.move(centre.repeat(_LOCAL_TRIES, axis=0), sizes, rng)
        logs = np.append(self._log_weights(points), place.log_weight)
        return self._chosen(np.vstack([points, place.charted])[None], logs[None], rng)[0]

    def _chosen(
        self, points: np.ndarray, logs: np.ndarray, rng: np.random.Generator
    ) -> tuple[Offer, ...]:
        """An offer from each row of tries."""
        is_chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)[:, None]
        is_chosen = is_chosen == np.arange(logs.shape[1])
        others = np.logaddexp.reduce(np.where(is_chosen, -np.inf, logs), axis=1)
        points, logs = points[is_chosen], logs[is_chosen]
        rows = self._integral.chart.unconstrained(points)[0]
        values = self._latent.values(rows, draw_effects(self._integral, points, rng))
        return tuple(
            Offer(
                Place(*place), {name: values[name][i] for name in self._latent.effects}, others[i]
            )
            for i, place in enumerate(zip(rows, points, logs, strict=True))
        )

    def _entries(self, row: np.ndarray, effects: dict[str, np.ndarray]) -> Point:
        entries, start = self._to_point(effects), 0
        for name, shape in self._latent.entries.items():
            entries[name] = row[start : (start := start + math.prod(shape))].reshape(shape)
        return {name: np.array(x, self._dtypes[name]) for name, x in entries.items()}
