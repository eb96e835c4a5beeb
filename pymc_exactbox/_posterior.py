"""A user's model, read and reduced, and exact draws of its free variables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.bounds.row_target import MAX_SCALES, RowTarget
from pymc_exactbox.certificate.draws import draw_from
from pymc_exactbox.certificate.enclose import DEFAULT_MAX_BOXES
from pymc_exactbox.certificate.product import enclose_parts
from pymc_exactbox.certificate.product_target import ProductTarget
from pymc_exactbox.certificate.record import Origin, Record
from pymc_exactbox.model import KNOWN, MixedModel
from pymc_exactbox.model.parameters import draw_signs, shown
from pymc_exactbox.model.parts import ModelPart, split_model
from pymc_exactbox.model.scales import couplings_of
from pymc_exactbox.recognition import Reading, read_model
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.reduction import Reduction, draw_effects
from pymc_exactbox.reduction.effects import sampler_for

_EFFECTS_AT_ONCE = 2**21


class DrawBatch(NamedTuple):
    """Some of a run's exact draws. Every array has a row for each draw."""

    rows: slice
    log_variances: np.ndarray
    proposals: np.ndarray
    # Of the response, the log variances x and the effects drawn, less a linear function of x.
    log_density: np.ndarray
    values: dict[str, np.ndarray]
    signs: np.ndarray


class ReducedPart(NamedTuple):
    source: ModelPart
    reduction: Reduction
    target: RowTarget


def reduce_parts(model: MixedModel, precise: bool = False) -> tuple[ReducedPart, ...]:
    parts = split_model(model) if len(model.scales) <= MAX_SCALES else [ModelPart.whole(model)]
    return tuple(ReducedPart(part, *reduce_posterior(part.model, precise)) for part in parts)


def joint_target(parts: Sequence[ReducedPart]) -> RowTarget | ProductTarget:
    targets, axes = [part.target for part in parts], [part.source.axes for part in parts]
    return targets[0] if len(parts) == 1 else ProductTarget(targets, axes)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A user's model, read, and reduced and checked in each of its independent parts."""

    reading: Reading
    parts: tuple[ReducedPart, ...]

    @classmethod
    def of(cls, model: ModelLike, precise: bool = False) -> Posterior:
        return cls.of_reading(read_model(model), precise)

    @classmethod
    def of_reading(cls, reading: Reading, precise: bool = False) -> Posterior:
        values = np.concatenate([np.ravel(data) for data in reading.observed.values()])
        if len(values) > 1 and np.ptp(values) == 0 and (reading.mixed.noise_scale != KNOWN).all():
            raise ValueError(
                f"The response {', '.join(reading.observed)} is constant (every value is "
                f"{values[0]:g}), so it says nothing about any variance."
            )
        return cls(reading, reduce_parts(reading.mixed, precise))

    @cached_property
    def target(self) -> RowTarget | ProductTarget:
        return joint_target(self.parts)

    @staticmethod
    def behind(record: Record) -> Posterior | None:
        """What `certify` read, unless the record is of lines, or was loaded or unpickled."""
        return record.origin.live.posterior

    def origin(self) -> Origin:
        return self.reading.origin(self.reading.notes, self)

    @property
    def size(self) -> int:
        """The number of effects and variances."""
        mixed = self.reading.mixed
        return sum(block.size for block in mixed.effects) + len(mixed.scales)

    def enclose(
        self,
        rtol: float | None = None,
        max_boxes: int = DEFAULT_MAX_BOXES,
        progressbar: bool = False,
    ) -> Record:
        scales, parts = self.reading.mixed.scales, [(x.target, x.source.axes) for x in self.parts]
        return enclose_parts(parts, scales, self.origin(), rtol, max_boxes, progressbar)

    def draw_variances(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Exact draws of the log variances, and the proposals that each took."""
        points, proposals = np.empty((draws, len(self.reading.mixed.scales))), np.zeros(draws, int)
        for source, _, target in self.parts:
            points[:, source.axes], taken = draw_from(target, draws, rng)
            proposals += taken
        return points, proposals

    def draw_effects(self, x: np.ndarray, rng: np.random.Generator | None) -> list[np.ndarray]:
        """One draw for each row of log variances: the conditional means if there is no `rng`."""
        drawn = [draw_effects(part.reduction, x[:, part.source.axes], rng) for part in self.parts]
        return self._joined(drawn, len(x))

    def batches(self, draws: int, rng: np.random.Generator) -> Iterator[DrawBatch]:
        """Independent exact draws of the free variables, some 16 MB at a time.

        A seed fixes them only under `one_blas_thread`.
        """
        log_variances, proposals = self.draw_variances(draws, rng)
        scales, hidden, samplers = self.reading.mixed.scales, self._hidden_blocks(), []
        for source, reduction, _ in self.parts:
            unwanted = [i for i, (block, _) in enumerate(source.sources) if block in hidden]
            samplers.append(sampler_for(reduction, log_variances[:, source.axes], unwanted))
        step = max(1, _EFFECTS_AT_ONCE // sum(sampler.entries for sampler in samplers))
        for start in range(0, draws, step):
            rows = slice(start, min(start + step, draws))
            x, drawn = log_variances[rows], []
            density = np.zeros(len(x))
            with np.errstate(all="ignore"):
                density += sum(s.prior(x[:, k]) for k, s in enumerate(scales))
                density += sum(coupling(x) for coupling in couplings_of(scales))
            for part, sampler in zip(self.parts, samplers, strict=True):
                blocks, squares = sampler.draw(x[:, part.source.axes], rng)
                density += sampler.log_density(x[:, part.source.axes], squares)
                drawn.append(blocks)
            signs = draw_signs(scales, len(x), rng)
            values = self.reading.values(x, self._joined(drawn, len(x)), signs)
            yield DrawBatch(rows, x, proposals[rows], density, values, signs)

    def values_at(
        self, points: np.ndarray, rng: np.random.Generator, signs: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """An exact draw of the free variables, given each point."""
        return self.reading.values(points, self.draw_effects(points, rng), signs)

    def example(self) -> dict[str, np.ndarray]:
        """One row of values of the right shapes."""
        effects = [np.ones((1, block.size)) for block in self.reading.mixed.effects]
        return self.reading.values(self.target.centre[None], effects)

    def apart_in_effects(self) -> dict[str, np.ndarray]:
        """Two rows of values, that differ in just the effects with an unknown variance."""
        mixed, rng = self.reading.mixed, np.random.default_rng(0)
        own = set(range(len(shown(mixed.scales)))) - set(np.unique(mixed.noise_scale).tolist())
        effects = [np.outer([0, x.scale in own], rng.normal(size=x.size)) for x in mixed.effects]
        return self.reading.values(np.tile(self.target.centre, (2, 1)), effects)

    def _joined(self, drawn: Sequence[list[np.ndarray]], count: int) -> list[np.ndarray]:
        """The whole model's blocks of effects, from each part's."""
        sizes, effects = [block.size for block in self.reading.mixed.effects], {}
        for part, blocks in zip(self.parts, drawn, strict=True):
            for (i, columns), block in zip(part.source.sources, blocks, strict=True):
                if block.shape[1] == sizes[i]:
                    effects[i] = block
                else:
                    effects.setdefault(i, np.empty((count, sizes[i])))[:, columns] = block
        return [effects.get(i, np.empty((count, 0))) for i in range(len(sizes))]

    def _hidden_blocks(self) -> list[int]:
        """Effects that stand for a part of a covariance, and enter no free variable."""
        snapshot = self.reading.snapshot
        used = {id(source) for form in snapshot.forms for source, _ in form.terms}
        return [i for i, x in enumerate(snapshot.placements) if id(x.innovations) not in used]
