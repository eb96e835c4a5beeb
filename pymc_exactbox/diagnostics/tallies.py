"""Count many quantities' draws between fixed cuts, and find where two counts disagree most.

Counts are kept in place of draws, so that neither a trace nor its reference is held twice.
"""

from __future__ import annotations

import numpy as np

from pymc_exactbox.runtime.jit import inner, kernel, log
from pymc_exactbox.runtime.running import compile_once

# The probabilities at which a quantity is cut. They are close in the tails, to see a clipped one.
_LOWER_LEVELS = np.array([1, 2.5, 5, 7.5, 10, 12.5, 15, 20, 25, 30, 40, 50, 70, 100]) / 1000
_LOWER_LEVELS = np.append(_LOWER_LEVELS, [0.16, 0.25, 0.32, 0.4, 0.5])
LEVELS = np.concatenate([_LOWER_LEVELS, 1 - _LOWER_LEVELS[::-1]])
HALF = len(_LOWER_LEVELS)
QUARTILES = np.searchsorted(LEVELS, [0.25, 0.75])
# A set is all up to one cut, or else all between a lower cut and its mirror image.
SETS = 3 * HALF
_MOST_GROUPS = 16
_MOST_STRETCHES = 40


class Tally:
    """Counts of each quantity's draws up to each of its `cuts`, which are (quantity, level).

    `by_group` is (group, quantity, bin), where a group is a chain, or several if there are many.
    `low` counts those up to the median in each stretch of the chains, laid end to end.
    """

    def __init__(self, cuts: np.ndarray, size: int, chains: int, draws: int) -> None:
        self.cuts = cuts
        self.group_of_chain = np.arange(chains) * min(chains, _MOST_GROUPS) // chains
        self._group = np.repeat(self.group_of_chain, draws)
        total = chains * draws
        self.stretch = np.arange(total) * min(total, _MOST_STRETCHES) // total
        self.by_group = np.zeros((self._group[-1] + 1, size, len(LEVELS) + 1), dtype=np.int32)
        self.low = np.zeros((size, self.stretch[-1] + 1), dtype=np.int32)

    def add(self, rows: slice, values: np.ndarray) -> None:
        """Count the draws at these places in the chains. NaN counts as above every cut."""
        columns = np.ascontiguousarray(values.reshape(len(values), -1).T, dtype=float)
        places = self._group[rows], self.stretch[rows]
        compile_once(_count)(columns, self.cuts, *places, self.by_group, self.low)

    @property
    def pooled(self) -> np.ndarray:
        return self.by_group.sum(axis=0, dtype=np.int32)


def worst_sets(
    counts: np.ndarray, reference: np.ndarray, n: float, m: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each quantity's greatest `surprise`, and the set that has it. One reference may serve all."""
    return compile_once(_worst_sets)(counts, reference, float(n), float(m))


def bins_of(number: int) -> slice:
    """The bins that make up one of the `SETS`."""
    lower = number - 2 * HALF
    return slice(0, number + 1) if lower < 0 else slice(lower + 1, 2 * HALF - lower)


@kernel
def _count(
    columns: np.ndarray,
    cuts: np.ndarray,
    group: np.ndarray,
    stretch: np.ndarray,
    counts: np.ndarray,
    low: np.ndarray,
) -> None:
    for j in range(columns.shape[0]):
        own = cuts[min(j, len(cuts) - 1)]
        for i in range(columns.shape[1]):
            value, place = columns[j, i], 2 * HALF
            for k in range(2 * HALF):
                place -= value <= own[k]
            counts[group[i], j, place] += 1
            low[j, stretch[i]] += place <= HALF


@inner
def _divergence(p: float, q: float) -> float:
    inside = p * log(p / q) if p > 0 else 0.0
    return inside + ((1 - p) * log((1 - p) / (1 - q)) if p < 1 else 0.0)


@kernel
def surprise(share: float, mass: float, n: float, m: float) -> float:
    """Half the likelihood ratio statistic of a set's shares of `n` draws and of `m` others.

    For independent draws of one law, each sign of it passes s with a chance below about exp(-s).
    """
    common = (n * share + m * mass) / (n + m)
    if not 0 < common < 1:
        return 0.0
    return n * _divergence(share, common) + m * _divergence(mass, common)


@kernel
def _worst_sets(
    counts: np.ndarray, reference: np.ndarray, n: float, m: float
) -> tuple[np.ndarray, np.ndarray]:
    worst, where = np.zeros(len(counts)), np.full(len(counts), HALF)
    ours, theirs = np.empty(2 * HALF + 1), np.empty(2 * HALF + 1)
    for j in range(len(counts)):
        a, b = 0.0, 0.0
        for k in range(2 * HALF + 1):
            a, b = a + counts[j, k], b + reference[min(j, len(reference) - 1), k]
            ours[k], theirs[k] = a, b
        for k in range(SETS):
            lower = k - 2 * HALF
            if lower < 0:
                share, mass = ours[k] / a, theirs[k] / b
            else:
                upper = 2 * HALF - 1 - lower
                share, mass = (ours[upper] - ours[lower]) / a, (theirs[upper] - theirs[lower]) / b
            # Pearson's statistic is never less, and needs no logarithm.
            common = (n * share + m * mass) / (n + m)
            if n * m * (share - mass) ** 2 > worst[j] * (n + m) * common * (1 - common):
                found = surprise(share, mass, n, m)
                # A tie goes to the earlier set, so that rounding cannot turn "low" into "wide".
                if found > worst[j] * (1 + 1e-9):
                    worst[j], where[j] = found, k
    return worst, where
