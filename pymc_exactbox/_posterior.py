"""A user's model, read and reduced, and exact draws of its free variables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.certificate.draws import draw_from
from pymc_exactbox.certificate.enclose import DEFAULT_MAX_BOXES, enclose
from pymc_exactbox.certificate.record import Origin, Record
from pymc_exactbox.model import KNOWN
from pymc_exactbox.recognition import Reading, read_model
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.reduction import Reduction
from pymc_exactbox.reduction.effects import EffectsSampler

_EFFECTS_AT_ONCE = 2**21


class DrawBatch(NamedTuple):
    """Some of a run's exact draws. Every array has a row for each draw."""

    rows: slice
    log_variances: np.ndarray
    proposals: np.ndarray
    # Of the response, the log variances x and the effects drawn, less a linear function of x.
    log_density: np.ndarray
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
        return self.reading.origin(self.reading.notes, self)

    @property
    def size(self) -> int:
        """The number of effects and variances."""
        return len(self.reduction.effect_scale) + len(self.target.priors)

    def enclose(
        self,
        rtol: float | None = None,
        max_boxes: int = DEFAULT_MAX_BOXES,
        progressbar: bool = False,
    ) -> Record:
        scales = self.reading.mixed.scales
        return enclose(self.target, scales, self.origin(), rtol, max_boxes, progressbar)

    def draw_variances(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Exact draws of the log variances, and the proposals that each took."""
        return draw_from(self.target, draws, rng)

    def batches(self, draws: int, rng: np.random.Generator) -> Iterator[DrawBatch]:
        """Independent exact draws of the free variables, some 16 MB at a time.

        A seed fixes them only under `one_blas_thread`.
        """
        log_variances, proposals = self.draw_variances(draws, rng)
        sampler = EffectsSampler(self.reduction, log_variances, self._hidden_blocks())
        step = max(1, _EFFECTS_AT_ONCE // sampler.entries)
        for start in range(0, draws, step):
            rows = slice(start, min(start + step, draws))
            x = log_variances[rows]
            effects, squares = sampler.draw(x, rng)
            density = sampler.log_density(x, squares)
            with np.errstate(all="ignore"):
                density += sum(p(x[:, k]) for k, p in enumerate(self.target.priors))
            yield DrawBatch(rows, x, proposals[rows], density, self.reading.values(x, effects))

    def _hidden_blocks(self) -> list[int]:
        """Effects that stand for a part of a covariance, and enter no free variable."""
        snapshot = self.reading.snapshot
        used = {id(source) for form in snapshot.forms for source, _ in form.terms}
        return [i for i, x in enumerate(snapshot.placements) if id(x.innovations) not in used]
