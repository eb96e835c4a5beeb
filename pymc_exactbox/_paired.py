"""A user's model with a 2 x 2 covariance, read and reduced, and exact draws of its variables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pymc_exactbox._whole import WholePosterior
from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.certificate.enclose import DEFAULT_MAX_BOXES, enclose
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.model.pinning import pinned_pair, supports
from pymc_exactbox.recognition.pairs import PairedReading
from pymc_exactbox.reduction.pair_effects import draw_pair_effects
from pymc_exactbox.reduction.pairs import reduce_pairs

_ENTRIES_AT_ONCE = 2**19
# By default the boxes stop at this much of the target's `work`: about half a minute.
_MOST_WORK, _FEWEST_BOXES, _MOST_BOXES = 1e10, 25_000, 1_000_000


@dataclass(frozen=True, eq=False)
class PairedPosterior(WholePosterior):
    reading: PairedReading
    target: PairTarget

    @property
    def size(self) -> int:
        return self.reading.n_effects + len(self.target.priors)

    @property
    def seconds_per_density(self) -> float:
        """Roughly, for the model's own log density at one draw."""
        return 1e-7 * len(self.reading.paired.response)

    def enclose(
        self,
        rtol: float | None = None,
        max_boxes: int = DEFAULT_MAX_BOXES,
        progressbar: bool = False,
    ) -> Record:
        if max_boxes == DEFAULT_MAX_BOXES:
            max_boxes = int(np.clip(_MOST_WORK / self.target.work, _FEWEST_BOXES, _MOST_BOXES))
        scales = self.reading.paired.scales
        return enclose(self.target, scales, self.origin(), rtol, max_boxes, progressbar, 4)

    def _slices(self, draws: int) -> Iterable[slice]:
        step = 1 + _ENTRIES_AT_ONCE // (self.size + self.target.groups.columns.size)
        return (slice(start, start + step) for start in range(0, draws, step))

    def values_at(
        self, points: np.ndarray, rng: np.random.Generator, signs: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        reading = self.reading
        effects = rng.standard_normal((len(points), reading.n_effects + 1))
        coefficients, pairs = draw_pair_effects(self.target.form, points, rng)
        effects[:, reading.kept] = coefficients
        effects[:, reading.pairs.columns[reading.seen]] = pairs
        return reading.values(points, effects)

    def pinned(self, weights: np.ndarray, value: float) -> PairTarget:
        """Its likelihood, with a linear function of the coefficients held at a value."""
        form = reduce_pairs(pinned_pair(self.reading.paired, weights, value))
        return replace(self.target, form=form, priors=supports(self.target.priors))

    def apart_in_effects(self) -> dict[str, np.ndarray]:
        """Two rows of values, that differ in just the groups' effects."""
        columns, effects = self.reading.pairs.columns, np.zeros((2, self.reading.n_effects + 1))
        effects[1, columns] = np.random.default_rng(0).normal(size=columns.shape)
        return self.reading.values(np.tile(self.target.centre, (2, 1)), effects)
