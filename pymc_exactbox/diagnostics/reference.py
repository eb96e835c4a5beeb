"""Exact draws, or an estimate's, to set a trace against, kept as counts."""

from __future__ import annotations

import math
import warnings
import weakref
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from pymc_exactbox.certificate.record import data_digest
from pymc_exactbox.diagnostics.estimated import SEED, EstimatedRecord, Yardstick, element_of
from pymc_exactbox.diagnostics.pairs import paired_elements, signs
from pymc_exactbox.diagnostics.tallies import HALF, LEVELS, Tally
from pymc_exactbox.model.parameters import shown

if TYPE_CHECKING:
    from pymc_exactbox.diagnostics.variables import TraceVariables

_DRAWS_PER_ESS = 10
_FEWEST_DRAWS, _MOST_DRAWS = 2000, 100_000
_MOST_ENTRIES = 200_000_000
_PILOT_DRAWS = 100, 2000
_PILOT_ENTRIES = 10_000_000
_JITTERED_DRAWS = 20
_last: weakref.WeakKeyDictionary[Yardstick, tuple[Hashable, ReferenceCounts]] = (
    weakref.WeakKeyDictionary()
)


class ReferenceCounts:
    """For each scale and variable: `cuts` from some draws, and `counts` of draws worth `m`.

    `products` is `m` times the mean outer product of those draws' `signs`.
    """

    def __init__(
        self, record: Yardstick, variables: TraceVariables | None, ess: int, rounding: float
    ) -> None:
        shapes = {name: x.shape[2:] for name, x in (variables.arrays if variables else {}).items()}
        sizes = dict.fromkeys(record.names, 1) | {k: math.prod(s) for k, s in shapes.items()}
        width, rng = sum(sizes.values()), np.random.default_rng(SEED)
        count = max(min(_DRAWS_PER_ESS * ess, _MOST_DRAWS, _MOST_ENTRIES // width), _FEWEST_DRAWS)
        n_pilot = int(np.clip(_PILOT_ENTRIES // width, *_PILOT_DRAWS))
        self.m: float = count
        if isinstance(record, EstimatedRecord):
            count, self.m = record.count, record.n_effective

        pilot = {name: np.empty((size, n_pilot)) for name, size in sizes.items()}
        noise: dict[str, np.ndarray] = {}
        for rows, free, values in _batches(record, variables, n_pilot, rng):
            if variables and not noise:
                noise = _rounding_noise(variables, free, rounding, rng)
            for name, drawn in values.items():
                pilot[name][:, rows] = drawn.reshape(len(drawn), -1).T
        self.cuts = {name: quantile_cuts(pilot.pop(name), noise.get(name, 0.0)) for name in sizes}

        tallies = {name: Tally(self.cuts[name], size, 1, count) for name, size in sizes.items()}
        paired = paired_elements(sizes)
        self.products = np.zeros((2 * sum(map(len, paired.values())),) * 2)
        paired_cuts = np.vstack([self.cuts[name][chosen] for name, chosen in paired.items()])
        self.is_finite = dict.fromkeys(sizes, True)
        for rows, _, values in _batches(record, variables, count, rng):
            parts = [
                values[k].reshape(len(values[k]), -1)[:, chosen] for k, chosen in paired.items()
            ]
            both = signs(np.hstack(parts), paired_cuts)
            self.products += both.T @ both
            for name, drawn in values.items():
                tallies[name].add(rows, drawn)
                self.is_finite[name] &= bool(np.isfinite(drawn).all())
        self.products *= self.m / count
        self.counts = {name: tally.by_group[0] for name, tally in tallies.items()}


def reference_for(
    record: Yardstick, variables: TraceVariables | None, ess: int, rounding: float
) -> ReferenceCounts:
    """A certificate keeps its latest reference, since traces of one model come in runs."""
    key: list[Hashable] = [ess, rounding]
    if variables:
        layout = variables.layout
        data = [x.get_value(borrow=True) for x in layout.reading.model.data_vars]
        key += [*variables.arrays, layout.is_shifted]
        key += [(x.shape, data_digest(x)) for x in data if isinstance(x, np.ndarray)]
    if record not in _last or _last[record][0] != tuple(key):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some drawn variances lie beyond")
            _last[record] = tuple(key), ReferenceCounts(record, variables, ess, rounding)
    return _last[record][1]


def _batches(
    record: Yardstick, variables: TraceVariables | None, size: int, rng: np.random.Generator
) -> Iterator[tuple[slice, dict[str, np.ndarray], dict[str, np.ndarray]]]:
    """Batches: their rows, the free variables, and what is compared."""

    def declared(points: np.ndarray) -> dict[str, np.ndarray]:
        return {
            scale.name: scale.declared(points[:, k]) for k, scale in enumerate(shown(record.scales))
        }

    if isinstance(record, EstimatedRecord):
        chosen = np.arange(size) * record.count // size
        for start in range(0, size, step := variables.draws_at_once() if variables else size):
            rows = slice(start, min(start + step, size))
            free = {name: x[chosen[rows]] for name, x in record.values.items()}
            values = variables.layout.computed(free, variables.arrays) if variables else {}
            yield (
                rows,
                free,
                {s.name: element_of(free, s) for s in record.scales} | values,
            )
        return
    if variables is None:
        points = record.draw(size, rng)
        yield slice(0, size), {}, declared(points)
        return
    for batch in record.origin.live.posterior.batches(size, rng):
        # Deterministics may be far larger than the free variables.
        for start in range(0, len(batch.log_variances), step := variables.draws_at_once()):
            points = batch.log_variances[start : start + step]
            free = {name: x[start : start + step] for name, x in batch.values.items()}
            rows = slice(batch.rows.start + start, batch.rows.start + start + len(points))
            values = variables.layout.computed(free, variables.arrays)
            yield rows, free, declared(points) | values


def _rounding_noise(
    variables: TraceVariables,
    free: dict[str, np.ndarray],
    rounding: float,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """How far rounding moves each element. The sum of a ZeroSumNormal is nothing else."""
    free = {name: x[:_JITTERED_DRAWS] for name, x in free.items()}
    moved = {name: x * (1 + rounding * rng.standard_normal(x.shape)) for name, x in free.items()}
    before, after = (variables.layout.computed(x, variables.arrays) for x in (free, moved))
    changes = {name: abs(after[name] - x) + rounding * abs(x) for name, x in before.items()}
    return {
        name: 5 * np.nan_to_num(np.median(change, axis=0), posinf=0.0).reshape(-1, 1)
        for name, change in changes.items()
    }


def quantile_cuts(pilot: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
    """Quantiles of each row, moved outwards so that a constant has cuts on both sides."""
    pilot[np.isnan(pilot)] = np.inf
    pilot.sort(axis=1)
    cuts = np.nan_to_num(np.ascontiguousarray(pilot[:, (LEVELS * pilot.shape[1]).astype(int)]))
    cuts[:, :HALF] = np.nextafter(cuts[:, :HALF] - noise, -np.inf)
    cuts[:, HALF:] += noise
    return cuts
