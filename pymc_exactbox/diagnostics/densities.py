"""Each draw as a whole, against other draws: is the model's density there what it should be?"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_exactbox.diagnostics.checks import on_axes
from pymc_exactbox.diagnostics.estimated import (
    SEED,
    EstimatedRecord,
    Yardstick,
    draws_in_words,
    element_of,
)
from pymc_exactbox.diagnostics.formulas import ROUNDED, failed_formula, formula_gaps
from pymc_exactbox.diagnostics.judging import Contest
from pymc_exactbox.diagnostics.reference import ReferenceCounts, quantile_cuts
from pymc_exactbox.diagnostics.rows import FALSE_ALARMS, Check, Exhibit
from pymc_exactbox.diagnostics.tallies import Tally
from pymc_exactbox.diagnostics.variables import TraceVariables

# The rough time that the densities may take on each side, beyond which the draws are thinned.
_SECONDS = 1.0
_FEWEST_PER_ESS = 2
# The tails of a log density fall exponentially, so none lies this many ranges below the lowest.
_FARTHEST = 5.0
_TRIED = 4
_EXACT_DRAWS, _ENTRIES = (1000, 4000), 4_000_000


class _Sample(NamedTuple):
    """Draws of the free variables, and the model's terms, which take `seconds` at each draw."""

    values: dict[str, np.ndarray]
    n_effective: float
    terms: dict[Variable, Variable]
    seconds: float
    log_densities: Callable[[dict[str, np.ndarray]], np.ndarray]


_exact: weakref.WeakKeyDictionary[Yardstick, _Sample] = weakref.WeakKeyDictionary()


def _sample_of(record: Yardstick) -> _Sample:
    if isinstance(record, EstimatedRecord):
        terms, seconds = record.posterior.latent.terms, record.posterior.integral.seconds
        return _Sample(record.values, record.n_effective, terms, seconds, record.log_densities)
    if record not in _exact:
        posterior = record.origin.live.posterior
        reading, count = posterior.reading, int(np.clip(_ENTRIES // posterior.size, *_EXACT_DRAWS))
        batches = [x.values for x in posterior.batches(count, np.random.default_rng(SEED + 1))]
        values = {name: np.concatenate([x[name] for x in batches]) for name in batches[0]}
        seconds = posterior.seconds_per_density
        _exact[record] = _Sample(values, count, reading.terms, seconds, reading.log_densities)
    return _exact[record]


class JointDensities:
    """`draws` are the trace's hyperparameters, as (chain, draw, element)."""

    def __init__(
        self, record: Yardstick, variables: TraceVariables, draws: np.ndarray, rounding: float
    ) -> None:
        self._record, self._variables, self._rounding = record, variables, rounding
        self._layout, self._lead, self._sample = (
            variables.layout,
            draws.shape[:2],
            _sample_of(record),
        )
        self._draws = draws.reshape(math.prod(self._lead), draws.shape[2])
        present = self._layout.convertible(variables.arrays)
        self._stand_ins = {x: self._stand_in(x) for x in self._layout.free if x not in present}
        self.is_whole = all(self._stand_ins.values())

    def _stand_in(self, name: str) -> str | None:
        """A Deterministic in the trace that is this variable rescaled, as Bambi keeps for one."""
        layout, free = self._layout, {k: x[:_TRIED] for k, x in self._sample.values.items()}
        for other in self._variables.arrays:
            if other not in layout.free and layout.shape(other) == layout.shape(name):
                lacking = [x for x in layout.free if x not in self._variables.arrays]
                known = free | {x: np.zeros_like(free[x]) for x in lacking}
                found = self._undone(name, other, layout.computed(free, [other])[other], known)
                if np.allclose(found, free[name], rtol=1e-7, atol=0):
                    return other
        return None

    def _undone(
        self, name: str, other: str, values: np.ndarray, free: dict[str, np.ndarray]
    ) -> np.ndarray:
        at_zero, at_one = (
            self._layout.computed(free | {name: np.full(values.shape, x)}, [other])[other]
            for x in (0.0, 1.0)
        )
        return (values - at_zero) / (at_one - at_zero)

    def _free(self) -> Iterator[tuple[slice, dict[str, np.ndarray], dict[str, np.ndarray]]]:
        """Batches: their rows, what the trace holds, and all the graph's free variables."""
        for rows, values in self._variables.batches():
            count, own = rows.stop - rows.start, self._layout.in_graph(values)
            free = {
                name: own[name] if name in own else np.zeros((count, *x.shape[1:]))
                for name, x in self._sample.values.items()
            }
            for k, scale in enumerate(self._record.scales):
                if scale.variable in free:
                    element_of(free, scale)[:] = self._draws[rows, k]
            if not isinstance(self._record, EstimatedRecord):
                reading = self._record.origin.live.posterior.reading
                points = on_axes(self._record, self._draws[rows]).reshape(count, -1)
                free |= {k: x for k, x in reading.declared(points).items() if k not in own}
            undone = {
                name: self._undone(name, other, values[other], free)
                for name, other in self._stand_ins.items()
                if other
            }
            yield rows, values, free | undone

    def check_formulas(self, reference: ReferenceCounts) -> list[Check] | None:
        if not self.is_whole:
            return None
        names = [name for name in self._variables.arrays if name not in self._layout.free]
        gaps = {name: np.zeros(self._lead) for name in names}
        for rows, values, free in self._free() if names else ():
            for name, implied in self._layout.computed(free, names).items():
                cuts = reference.cuts[name]
                gaps[name].flat[rows] = formula_gaps(values[name], implied, cuts, self._rounding)
        return [row for name in names for row in failed_formula(name, gaps[name], self._rounding)]

    def check_dependence(self, reference: ReferenceCounts, ess: int) -> list[Check] | str:
        """The rows, or the reason that there are none."""
        sample, total = self._sample, len(self._draws)
        if not self.is_whole:
            return "it needs every coefficient and effect"
        if self._rounding > ROUNDED:
            return "the trace's numbers have too few digits for it"
        most = max(_SECONDS / sample.seconds, _FEWEST_PER_ESS * ess)
        drawn = len(next(iter(sample.values.values())))
        ours, theirs = (math.ceil(count / most) for count in (total, drawn))
        expected = sample.log_densities({k: x[::theirs] for k, x in sample.values.items()})
        parts = []
        for rows, _, free in self._free():
            kept = np.flatnonzero(np.arange(rows.start, rows.stop) % ours == 0)
            try:
                if len(kept):
                    parts.append(sample.log_densities({k: x[kept] for k, x in free.items()}))
            except (ValueError, np.linalg.LinAlgError) as error:
                message = f"the trace holds values that the model rules out: {error}"
                raise ValueError(message) from None
        found = np.hstack(parts)

        # Thinning loses a little on each side.
        n = ess if ours == 1 else round(1 / (1 / ess + 1 / found.shape[1]))
        m = 1 / (1 / sample.n_effective + (theirs > 1) / expected.shape[1])
        labels = [f"the log density of {term.name}" for term in sample.terms]
        labels.append("the model's whole log density")
        noise = 1e-9 * np.abs(np.nan_to_num(np.median(expected, axis=1, keepdims=True)))
        cuts = quantile_cuts(expected.copy(), noise)
        tallies = [Tally(cuts, len(cuts), 1, side.shape[1]) for side in (found, expected)]
        for tally, side in zip(tallies, (found, expected), strict=True):
            tally.add(slice(None), side.T)
        counts, columns = (tallies[0], tallies[1].pooled, m), found[:, None].__getitem__
        source = draws_in_words(self._record)
        contest = Contest("joint", *counts, labels.__getitem__, columns, source=source)
        check = contest.pooled(n, FALSE_ALARMS["dependence"] / 2, "dependence")
        check = replace(check, finding=check.finding.partition(" Of the ")[0])
        return [check, *self._strays(found[-1], expected[-1], ours)]

    def _strays(self, found: np.ndarray, expected: np.ndarray, step: int) -> list[Check]:
        if not np.isfinite(expected).all():
            return []
        is_stray = ~(found > expected.min() - _FARTHEST * np.ptp(expected))
        if not is_stray.any():
            return []
        chain, draw = divmod(step * int(np.nan_to_num(found, nan=-np.inf).argmin()), self._lead[1])
        finding = (
            f"in at least {is_stray.sum():,} of the {len(self._draws):,} draws, the model's "
            f"density is far below any in {draws_in_words(self._record)}. The worst is chain "
            f"{chain}, draw {draw}."
        )
        row = "density far too low", float(is_stray.mean()), 0.0, 0.0, np.nan, False, finding
        exhibit = Exhibit("the model's whole log density", found[None])
        return [Check("stray", "joint", "stray draws", *row, exhibit=exhibit)]
