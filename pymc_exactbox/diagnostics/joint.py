"""Each draw as a whole: do its effects suit each other, its variances and its Deterministics?"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_exactbox._posterior import Posterior
from pymc_exactbox.diagnostics.estimated import SEED
from pymc_exactbox.diagnostics.formulas import failed_formula, formula_gaps
from pymc_exactbox.diagnostics.judging import Contest
from pymc_exactbox.diagnostics.limits import stray_ranks, worst_stray
from pymc_exactbox.diagnostics.reference import ReferenceCounts
from pymc_exactbox.diagnostics.rows import FALSE_ALARMS, Check, Exhibit
from pymc_exactbox.diagnostics.tallies import HALF, LEVELS, Tally
from pymc_exactbox.diagnostics.variables import TraceVariables
from pymc_exactbox.model.parameters import shown
from pymc_exactbox.recognition.inversion import find_inversion
from pymc_exactbox.reduction.whitening import Whitener

# The standard normal law, as the counts of so many draws that they have no error to speak of.
_MANY = 10**8
_NORMAL_CUTS = special.ndtri(LEVELS)[None]
_NORMAL_COUNTS = (_MANY * np.diff(LEVELS, prepend=0, append=1)).round().astype(np.int32)[None]
# Beyond this log variance, squares overflow.
_EXTREME = 300.0
_FARTHEST_SCORE = 38.0
# Exact draws at each draw's variances, from which to estimate an element's spread there.
_REPLICATES = 8


class Joint:
    """`points` are the trace's log variances, as (chain, draw, scale), and `signs` their signs.

    Hidden variances may be missing from `points`, if the trace does not give all the effects.
    """

    def __init__(
        self,
        posterior: Posterior,
        variables: TraceVariables,
        points: np.ndarray,
        signs: np.ndarray,
        rounding: float,
    ) -> None:
        self._posterior, self._variables, self._rounding = posterior, variables, rounding
        self._layout, self._lead = variables.layout, points.shape[:2]
        self._points, self._signs = (
            x.reshape(math.prod(self._lead), x.shape[2]) for x in (points, signs)
        )
        missing = len(posterior.reading.mixed.scales) - points.shape[2]
        self._points = np.pad(self._points, [(0, 0), (0, missing)])
        self._is_extreme = (np.abs(self._points) > _EXTREME).any(axis=1)
        self._points = np.where(self._is_extreme[:, None], 0.0, self._points)
        self._blocks = posterior.reading.mixed.effects
        names = self._layout.convertible(variables.arrays)
        self._inversion = find_inversion(posterior.reading, names) if self._blocks else None
        self.is_whole = set(self._layout.free) <= set(variables.arrays)

    def check_formulas(self, reference: ReferenceCounts) -> list[Check] | None:
        """A failed row for each variable that its draw's free variables contradict, if known."""
        if not (self._inversion or self.is_whole):
            return None
        arrays, snapshot = self._variables.arrays, self._posterior.reading.snapshot
        constrained = self._inversion.constrained if self._inversion else ()
        names = [name for name in arrays if name not in self._layout.free or name in constrained]
        gaps = {name: np.zeros(len(self._points)) for name in names}
        for rows, values in self._variables.batches() if names else ():
            points, own = self._points[rows], self._layout.in_graph(values)
            if self._inversion:
                free = self._inversion.snapshot.values(
                    points, self._effects(rows, values)[0], self._signs[rows]
                )
            else:
                zeros = [np.zeros((1, b.size)) for b in self._blocks]
                free = snapshot.values(points, zeros, self._signs[rows])
            # A free variable is compared with its projection, and Deterministics use it as it is.
            implied = self._layout.computed(free, set(names) & set(self._layout.free))
            free |= {name: own[name] for name in self._layout.free if name in own}
            implied |= self._layout.computed(free, set(names) - set(implied))
            for name in names:
                cuts = reference.cuts[name]
                gaps[name][rows] = formula_gaps(values[name], implied[name], cuts, self._rounding)
        kept = {name: (gap * ~self._is_extreme).reshape(self._lead) for name, gap in gaps.items()}
        return [row for name in names for row in failed_formula(name, kept[name], self._rounding)]

    def check_dependence(self, reference: ReferenceCounts, ess: int) -> list[Check] | str:
        """The rows, or the reason that there are none."""
        if self._inversion is None:
            if self.is_whole:
                return "a covariance is a sum, whose parts no trace holds"
            return "it needs every coefficient and effect"
        total, size = len(self._points), sum(block.size for block in self._blocks)
        tallies = [Tally(_NORMAL_CUTS, block.size, *self._lead) for block in self._blocks]
        squares, blurred = np.empty(total), 0
        largest = np.empty((total, len(tallies)))
        culprits = np.empty(largest.shape, dtype=int)
        for rows, residuals, distance, n_blurred in self._whitened():
            squares[rows], blurred = distance, blurred + n_blurred
            for b, (tally, part) in enumerate(zip(tallies, residuals, strict=True)):
                tally.add(rows, part)
                part = np.abs(part)
                largest[rows, b], culprits[rows, b] = part.max(axis=1), part.argmax(axis=1)
        if blurred > total / 2:
            return "the trace's numbers have too few digits for it"

        beyond, within = special.chdtrc(size, squares), special.chdtr(size, squares)
        misfit = np.where(beyond < 0.5, -special.ndtri(beyond), special.ndtri(within))
        misfit = misfit.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
        alpha = FALSE_ALARMS["dependence"] / 3
        checks = [self._stray(beyond, largest, culprits, ess)]
        checks += self._whole_draws(misfit, reference, ess, alpha)
        rows_of: dict[str, list[Check]] = {}
        for b, (block, tally) in enumerate(zip(self._blocks, tallies, strict=True)):
            label, column = functools.partial(self._label, b), functools.partial(self._column, b)
            contest = Contest(block.name, tally, _NORMAL_COUNTS, _MANY, label, column)
            check = contest.pooled(ess, alpha / len(tallies), "dependence", show=False)
            rows_of.setdefault(block.name, []).append(check)
        return checks + [max(own, key=_badness) for own in rows_of.values()]

    def _whole_draws(
        self, misfit: np.ndarray, reference: ReferenceCounts, ess: int, alpha: float
    ) -> list[Check]:
        """The misfit is standard normal whatever the variances, so also with a sign from each."""
        scales = shown(self._posterior.reading.mixed.scales)
        medians = [s.coordinate.on_axis(reference.cuts[s.name][0, HALF]) for s in scales]
        signs = np.where(self._points[:, : len(scales)] > medians, 1.0, -1.0)
        labels = ["misfit", *(f"misfit, signed by which half {s.name} is in," for s in scales)]
        quantities, found = np.column_stack([misfit, misfit[:, None] * signs]).T, []
        for label, quantity in zip(labels, quantities, strict=True):
            tally, draws = Tally(_NORMAL_CUTS, 1, *self._lead), quantity.reshape(self._lead)
            tally.add(slice(None), quantity)
            names, columns = [f"the effects' joint {label}"], [draws]
            contest = Contest(
                "joint", tally, _NORMAL_COUNTS, _MANY, names.__getitem__, columns.__getitem__
            )
            found.append((contest.pooled(ess, alpha / len(labels), "dependence"), contest))
        (plain, contest), worst = found[0], max((check for check, _ in found), key=_badness)
        if worst.passed:
            return [plain, *contest.failed_chains(ess, FALSE_ALARMS["chains"] / 2)]
        return [worst if plain.passed else plain]

    def _stray(
        self, beyond: np.ndarray, largest: np.ndarray, culprits: np.ndarray, ess: int
    ) -> Check:
        """Draws that are far out in all effects together, or in any one."""
        size = sum(block.size for block in self._blocks)
        masses = np.minimum(2 * np.minimum(beyond, 2 * size * special.ndtr(-largest.max(1))), 1.0)
        worst = int(masses.argmin())
        b = int(largest[worst].argmax())
        j = int(culprits[worst, b])
        check = self._stray_row(masses, self._element(b, j), largest[worst, b], ess)
        if check.passed:
            return check
        exhibit = Exhibit(self._label(b, j), self._column(b, j), _NORMAL_CUTS[0], LEVELS)
        return replace(check, exhibit=exhibit)

    def check_strays_apart(self, reference: ReferenceCounts, ess: int) -> list[Check]:
        """Far-out draws of single elements, for a trace that does not give all the effects.

        Given the variances each is Gaussian, so its distance in estimated spreads is Student's t.
        """
        posterior, layout, arrays = self._posterior, self._layout, self._variables.arrays
        fixed = {scale.source.variable for scale in posterior.reading.mixed.scales}
        names = [x for x in arrays if x in layout.free and x not in fixed]
        rng = np.random.default_rng(SEED + 1)
        if not names:
            return []

        def as_traced(rows: slice, effects: list[np.ndarray]) -> np.ndarray:
            free = posterior.reading.values(self._points[rows], effects, self._signs[rows])
            return flattened(layout.computed(free, names))

        def flattened(values: dict[str, np.ndarray]) -> np.ndarray:
            return np.hstack([values[name].reshape(len(values[name]), -1) for name in names])

        largest, culprits = np.empty(len(self._points)), np.empty(len(self._points), dtype=int)
        for rows, values in self._variables.batches(posterior.size):
            at = self._points[rows]
            mean, squares = as_traced(rows, posterior.draw_effects(at, None)), 0.0
            for _ in range(_REPLICATES):
                squares += (as_traced(rows, posterior.draw_effects(at, rng)) - mean) ** 2
            spread = np.sqrt(squares / _REPLICATES) + self._rounding * np.abs(mean)
            scores = np.nan_to_num(np.abs(flattened(values) - mean) / spread)
            largest[rows], culprits[rows] = scores.max(axis=1), scores.argmax(axis=1)
        largest[self._is_extreme] = 0.0
        starts = np.cumsum([0, *(len(reference.cuts[name]) for name in names)])
        masses = np.minimum(2 * starts[-1] * special.stdtr(_REPLICATES, -largest), 1.0)
        worst = int(masses.argmin())
        k = int(np.searchsorted(starts, culprits[worst], side="right")) - 1
        name, j = names[k], int(culprits[worst] - starts[k])
        label = layout.element(name, arrays[name].shape[2:], j)
        exhibit = Exhibit(label, self._variables.column(name, j), reference.cuts[name][j], LEVELS)
        return [replace(self._stray_row(masses, label, largest[worst], ess), exhibit=exhibit)]

    def _stray_row(self, masses: np.ndarray, culprit: str, distance: float, ess: int) -> Check:
        """`masses` bound the chance of a draw as far out as each. The rest describe the worst."""
        total, (chain, draw) = len(masses), np.divmod(masses.argmin(), self._lead[1])
        ranks = stray_ranks(total)
        masses = np.sort(masses)[ranks - 1]
        at, passed = worst_stray(ranks / total, masses, ess, FALSE_ALARMS["stray"] / 2)
        finding = (
            f"in at least {ranks[at]:,} of the {total:,} draws, a value is far from anything that "
            f"the rest of the draw allows. The worst is chain {chain}, draw {draw}, where "
            f"{culprit} is about {distance:.3g} standard deviations out."
        )
        numbers = ranks[at] / total, 0.0, float(masses[at]), np.nan, passed
        return Check("stray", "joint", "stray draws", "effects far out", *numbers, finding)

    def _effects(
        self, rows: slice, values: dict[str, np.ndarray]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        assert self._inversion is not None
        return self._inversion.effects(
            self._points[rows], self._layout.in_graph(values), self._signs[rows]
        )

    def _whitened(self) -> Iterator[tuple[slice, list[np.ndarray], np.ndarray, int]]:
        """Residuals and squared distances. Draws that rounding has spoilt get fresh ones."""
        whitener, rng = Whitener(self._posterior.reading.mixed), np.random.default_rng(SEED + 1)
        size = sum(block.size for block in self._blocks)
        for rows, values in self._variables.batches(len(self._posterior.reading.mixed.response)):
            effects, errors = self._effects(rows, values)
            means = self._posterior.draw_effects(self._points[rows], None)
            residuals, precisions, squares = whitener(self._points[rows], effects, means)
            squares = np.nan_to_num(squares, nan=np.inf, posinf=np.inf)
            pairs = zip(errors, precisions, strict=True)
            noise = self._rounding**2 * sum(np.einsum("sj,sj->s", *pair) for pair in pairs)
            is_explained = squares < 10 * size + 100 * (1 + noise)
            blurred = ((noise > 0.02 * math.sqrt(size)) & is_explained) | self._is_extreme[rows]
            squares[blurred] = rng.chisquare(size, blurred.sum())
            for part in residuals:
                part[np.isnan(part)] = np.inf
                part[blurred] = rng.standard_normal((blurred.sum(), part.shape[1]))
            yield rows, residuals, squares, int(blurred.sum())

    def _element(self, b: int, j: int) -> str:
        name = self._blocks[b].name
        shape = self._layout.shape(name) if name in self._layout.free else ()
        is_elementwise = math.prod(shape) == self._blocks[b].size
        return self._layout.element(name, shape, j) if is_elementwise else f"a part of {name}"

    def _label(self, b: int, j: int) -> str:
        return f"the z-score of {self._element(b, j)} given the rest"

    def _column(self, b: int, j: int) -> np.ndarray:
        parts = [residuals[b][:, j].copy() for _, residuals, _, _ in self._whitened()]
        return np.concatenate(parts).reshape(self._lead)


def _badness(check: Check) -> tuple[bool, float]:
    return not check.passed, check.severity
