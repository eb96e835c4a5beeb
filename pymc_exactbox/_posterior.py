"""A user's model, read and reduced, and exact draws of its free variables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.certificate.draws import draw_log_variances, envelope
from pymc_exactbox.certificate.record import Live, Origin, Record, data_digest
from pymc_exactbox.model import KNOWN
from pymc_exactbox.recognition import Reading, read_model
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.recognition.graph.watch import density_containers
from pymc_exactbox.reduction import Reduction, draw_effects

# A proposal costs one evaluation and so does a box, so a loose envelope is the quickest.
_SLACK = 1.0
_EFFECTS_AT_ONCE = 2**21


class DrawBatch(NamedTuple):
    """Some of a run's exact draws. Every array has a row for each draw."""

    rows: slice
    log_variances: np.ndarray
    proposals: np.ndarray
    effects: list[np.ndarray]
    values: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Posterior:
    """A user's model, read, reduced and checked."""

    reading: Reading
    reduction: Reduction
    target: RowTarget

    @classmethod
    def of(cls, model: ModelLike, precise: bool = False) -> Posterior:
        reading = read_model(model)
        values = np.concatenate([np.ravel(data) for data in reading.observed.values()])
        if len(values) > 1 and np.ptp(values) == 0 and (reading.mixed.noise_scale != KNOWN).all():
            raise ValueError(
                f"The response {', '.join(reading.observed)} is constant (every value is "
                f"{values[0]:g}), so it says nothing about any variance."
            )
        return cls(reading, *reduce_posterior(reading.mixed, precise))

    @staticmethod
    def behind(record: Record) -> Posterior | None:
        """What `certify` read, unless the record is of lines, or was loaded or unpickled."""
        return record.origin.live.posterior

    def origin(self) -> Origin:
        arrays = _data(self.reading.model) | self.reading.observed
        digests = {name: data_digest(values) for name, values in arrays.items()}
        return Origin(self.reading.notes, digests, self.reading.watch, Live(self))

    @property
    def size(self) -> int:
        """The number of effects and variances."""
        return len(self.reduction.effect_scale) + len(self.target.priors)

    def draw_log_variances(
        self, draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Independent exact draws, and the proposals that each took."""
        return draw_log_variances(self.target, envelope(self.target, _SLACK), draws, rng)

    def batches(self, draws: int, rng: np.random.Generator) -> Iterator[DrawBatch]:
        """Independent exact draws of the free variables, some 16 MB at a time.

        A seed fixes them only under `one_blas_thread`.
        """
        log_variances, proposals = self.draw_log_variances(draws, rng)
        step = max(1, _EFFECTS_AT_ONCE // max(self.size, 1))
        for start in range(0, draws, step):
            rows = slice(start, min(start + step, draws))
            effects = draw_effects(self.reduction, log_variances[rows], rng)
            values = self.reading.values(log_variances[rows], effects)
            yield DrawBatch(rows, log_variances[rows], proposals[rows], effects, values)


def _data(model: pm.Model) -> dict[str, np.ndarray]:
    """The dense `pm.Data` that the density depends on. Those used only to predict may change."""
    used = [data for data in density_containers(model) if data in model.data_vars]
    values = {data.name: data.get_value(borrow=True) for data in used}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
