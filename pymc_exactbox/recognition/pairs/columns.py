"""Which of a mixed model's effects follow a 2 x 2 covariance, and in what pairs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_exactbox.recognition.blocks.recovery import Snapshot

# Points at which the Cholesky factor is I, and then differs from it in one entry.
_SLANT = np.log1p(0.5**0.5) - np.log1p(-(0.5**0.5))
IDENTITY, _FIRST, _SECOND = np.zeros(3), np.log([4.0, 1, 1]), np.log([1, 4.0, 1])
_CROSS = np.array([0.0, np.log(2), _SLANT])
_UNCHANGED = 1e-10


class Pairs(NamedTuple):
    """Positions among all the effects, a row for each group. One that is lacking is -1."""

    columns: np.ndarray

    def factored(self, effects: np.ndarray, entries: tuple[np.ndarray, ...]) -> np.ndarray:
        """Each pair times the Cholesky factor of its draw. `effects` has a spare last column."""
        first, cross, second = (entry[:, None] for entry in entries)
        one, other = (effects[:, column] for column in self.columns.T)
        effects = effects.copy()
        effects[:, self.columns[:, 0]] = first * one
        effects[:, self.columns[:, 1]] = cross * one + second * other
        return effects


def whole_design(snapshot: Snapshot) -> sparse.csc_array:
    """With a spare last column of zeros."""
    blocks = [sparse.csc_array(block.design) for block in snapshot.mixed.effects]
    return sparse.hstack([*blocks, sparse.csc_array((len(snapshot.mixed.response), 1))], "csc")


def find_pairs(at: Callable[[np.ndarray], Snapshot]) -> Pairs:
    """A guess, from how each column changes with each entry of the Cholesky factor."""
    base, sizes = _fingerprints(at(IDENTITY))

    def change(point: np.ndarray) -> np.ndarray:
        other, more = _fingerprints(at(point))
        return np.where(np.abs(other - base) > _UNCHANGED * (sizes + more), other - base, 0).sum(0)

    first, second, cross = map(change, (_FIRST, _SECOND, _CROSS))
    # The cross entry adds each pair's second column to its first.
    ones, others = (np.flatnonzero(x)[np.argsort(x[x != 0])] for x in (cross, second))
    ones, others = ones[: len(others)], others[: len(ones)]
    alone = np.setdiff1d(np.flatnonzero(first), ones)
    return Pairs(np.column_stack([np.append(ones, alone), np.append(others, -np.ones_like(alone))]))


def _fingerprints(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """A random sum of each column's entries, in the design and in the variables, and its size."""
    rng, design = np.random.default_rng(0), whole_design(snapshot)[:, :-1]
    sums = np.zeros((2, 2, design.shape[1]))
    weights = rng.uniform(1, 2, design.shape[0])
    sums[:, 0] = weights @ design, weights @ abs(design)
    ends = np.cumsum([0, *(block.size for block in snapshot.mixed.effects)])
    for form in snapshot.forms:
        weights = rng.uniform(1, 2, form.size)
        for (source, _), matrix in form.terms.items():
            for i, (innovations, columns, _) in enumerate(snapshot.placements):
                if innovations is source:
                    own = np.array([weights @ matrix, weights @ abs(matrix)])
                    sums[:, 1, ends[i] : ends[i + 1]] += own if columns is None else own[:, columns]
    return sums[0], sums[1]
