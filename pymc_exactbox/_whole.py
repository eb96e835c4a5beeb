"""What the posteriors with a correlation and with a shape parameter share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from pymc_exactbox._posterior import DrawBatch
from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.certificate.draws import draw_from
from pymc_exactbox.certificate.record import Origin
from pymc_exactbox.recognition.pairs import PairedReading
from pymc_exactbox.recognition.shapes import ShapedReading


class WholePosterior(ABC):
    """It answers as a `Posterior` does, but is never in parts."""

    reading: PairedReading | ShapedReading
    target: PairTarget | ShapeTarget

    def origin(self) -> Origin:
        return self.reading.origin(self.reading.notes, self)

    def batches(self, draws: int, rng: np.random.Generator) -> Iterator[DrawBatch]:
        """Independent exact draws of the free variables. They have no `log_density`."""
        points, proposals = draw_from(self.target, draws, rng)
        for some in self._slices(draws):
            rows, x = slice(some.start, min(some.stop, draws)), points[some]
            values, unknown = self.values_at(x, rng), np.full(len(x), np.nan)
            yield DrawBatch(rows, x, proposals[rows], unknown, values, np.ones(x.shape))

    def example(self) -> dict[str, np.ndarray]:
        """One row of values of the right shapes."""
        return self.values_at(self.target.centre[None], np.random.default_rng(0))

    @abstractmethod
    def values_at(
        self, points: np.ndarray, rng: np.random.Generator, signs: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """An exact draw of the free variables, given each point. No scale has a sign."""

    @abstractmethod
    def _slices(self, draws: int) -> Iterable[slice]:
        """The draws whose effects are made at once. The last may run past the end."""
