"""From tallies to rows: the pooled chains, each chain, and how they mix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from pymc_exactbox.diagnostics.rows import Check, Exhibit, Kind, percent
from pymc_exactbox.diagnostics.tallies import HALF, SETS, Tally, bins_of, surprise, worst_sets


@dataclass(frozen=True, eq=False)
class Contest:
    """A variable's tally, and the (element, bin) counts of a reference between the same cuts.

    The reference is worth `m` independent draws, and `source` is its name. `label` names an
    element, and `column` gives its draws as (chain, draw).
    """

    name: str
    tally: Tally
    reference: np.ndarray
    m: float
    label: Callable[[int], str]
    column: Callable[[int], np.ndarray]
    plot_scale: str = "linear"
    source: str = "exact draws"

    def pooled(self, ess: int, alpha: float, kind: Kind = "values", show: bool = True) -> Check:
        """The worst element's row. Unless `show`, only a failure comes with an exhibit."""
        return self._worst(self.tally.pooled, ess, alpha, kind, kind, show)

    def failed_chains(self, ess: int, alpha: float) -> list[Check]:
        """Each chain is held to its share of `ess`."""
        groups, checks = self.tally.group_of_chain, []
        for group, counts in enumerate(self.tally.by_group if groups[-1] else []):
            first, last = np.flatnonzero(groups == group)[[0, -1]]
            title = f"chain {first}" if first == last else f"chains {first} to {last}"
            n = ess * (last - first + 1) / len(groups)
            check = self._worst(counts, n, alpha / (groups[-1] + 1), "chain", title, False)
            if not check.passed:
                checks.append(replace(check, finding=f"in {title}, {check.finding}"))
        return checks

    def stickiness(self) -> np.ndarray:
        """For each element, how much more its stretches differ than independent draws' would."""
        lengths = np.bincount(self.tally.stretch)
        common = self.tally.low.sum(axis=1, keepdims=True) / lengths.sum()
        squares = 4 * (self.tally.low / lengths - common) ** 2 @ lengths
        return squares / max(len(lengths) - 1, 1)

    def failed_mixing(self, ess: int, alpha: float, least: tuple[float, int] | None) -> list[Check]:
        """The test of batch means, unless `least` gives an ESS that is too low, and its element."""
        lengths, ratios = np.bincount(self.tally.stretch), self.stickiness()
        freedom, total = max(len(lengths) - 1, 1), int(lengths.sum())
        limit = special.chdtri(freedom, alpha / len(ratios)) / freedom * max(total / ess, 1)
        if not least and ratios.max() <= limit:
            return []
        worth, j = least or (total / ratios.max(), int(ratios.argmax()))
        shares, common = self.tally.low[j] / lengths, self.tally.low[j].sum() / total
        finding = (
            f"the chains mix too slowly in {self.label(j)}: its {total:,} draws are worth about "
            f"{worth:,.0f} independent ones, where {ess:,} are asked for."
        )
        where = f"{self.label(j)} < {self._cuts(j)[HALF]:.4g} in the worst stretch"
        share = float(shares[np.abs(shares - common).argmax()])
        numbers = share, common, common, np.nan
        check = Check("mixing", self.name, "mixing", where, *numbers, False, finding, 1 / worth)
        return [replace(check, exhibit=self._exhibit(j))]

    def _cuts(self, j: int) -> np.ndarray:
        return self.tally.cuts[min(j, len(self.tally.cuts) - 1)]

    def _masses(self, j: int) -> np.ndarray:
        counts = self.reference[min(j, len(self.reference) - 1)]
        return counts / counts.sum()

    def _exhibit(self, j: int) -> Exhibit:
        cdf = np.cumsum(self._masses(j))[:-1]
        cuts = self._cuts(j).copy()
        return Exhibit(self.label(j), self.column(j), cuts, cdf, self.plot_scale, self.source)

    def _worst(
        self, counts: np.ndarray, n: float, alpha: float, kind: Kind, title: str, show: bool
    ) -> Check:
        surprises, sets = worst_sets(counts, self.reference, n, self.m)
        limit, j = math.log(2 * SETS * len(counts) / alpha), int(surprises.argmax())
        bins, cuts, label = bins_of(sets[j]), self._cuts(j), self.label(j)
        share = float(counts[j, bins].sum() / counts[j].sum())
        mass = min(float(self._masses(j)[bins].sum()), 1.0)
        if bins.start:
            fault = "too narrow" if share > mass else "too wide"
            ends = _distinct(cuts[bins.start - 1], cuts[bins.stop - 1])
            places = [f"{word} {ends[0]} to {ends[1]}" for word in ("within", "outside")]
        else:
            fault = "too low" if share > mass else "too high"
            edge = _distinct(cuts[bins.stop - 1], cuts[0 if bins.stop > HALF else -1])[0]
            places = [f"below {edge}", f"above {edge}"]
        place = places[mass > 0.5]
        if mass > 0.5:
            share, mass = 1 - share, 1 - mass
        finding = (
            f"{label} is {fault}: {percent(share)} of its draws are {place}, against "
            f"{percent(mass)} of {self.source}."
        )
        failures = int((surprises > limit).sum())
        if len(counts) > 1:
            finding += f" Of the {len(counts):,} elements of {self.name}, {failures:,} failed."
        numbers = share, mass, mass, _allowed(share, mass, n, self.m, limit)
        where, severity = f"{label} {place}", float(surprises[j])
        check = Check(kind, self.name, title, where, *numbers, not failures, finding, severity)
        return replace(check, exhibit=self._exhibit(j)) if show or failures else check


def _distinct(a: float, b: float) -> tuple[str, str]:
    """Two numbers, with enough digits to show how far apart they are."""
    apart = abs(a - b) / max(abs(a), abs(b)) if a != b and np.isfinite([a, b]).all() else 1.0
    digits = 3 + max(0, -math.ceil(math.log10(apart)))
    return f"{a:.{digits}g}", f"{b:.{digits}g}"


def _allowed(share: float, mass: float, n: float, m: float, limit: float) -> float:
    """How far from `mass`, towards `share`, a share may lie."""
    end = float(share > mass)

    def excess(other: float) -> float:
        return surprise(other, mass, float(n), float(m)) - limit

    return abs((optimize.brentq(excess, mass, end, xtol=1e-6) if excess(end) > 0 else end) - mass)
