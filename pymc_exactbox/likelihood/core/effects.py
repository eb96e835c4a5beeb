"""Random terms, and their arrangement into one sparse design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_exactbox.likelihood.core.covariance import covariance_for

# Second peaks come from variances that few groups inform, and large fits are the costly ones.
_MANY_LEVELS = 500


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One vector of effects per level of a group.

    Row i adds ``values[i] @ effects[codes[i]]`` to the mean; a code of -1 is a new level. A term
    given as an array has one effect per column of `matrix` instead, and `root` maps those to the
    user's correlated ones. In a non-linear model, `slots` says which of the mean's parameters
    each effect shifts.
    """

    group: str
    effects: tuple[str, ...]
    levels: pd.Index
    codes: np.ndarray
    values: np.ndarray
    matrix: sparse.csr_array | None = None
    root: np.ndarray | None = None
    shape: str = "unstructured"
    held_correlation: float | None = None
    slots: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return len(self.effects)

    @property
    def size(self) -> int:
        return len(self.levels) * self.width if self.matrix is None else self.matrix.shape[1]

    @property
    def names(self) -> list[str]:
        return [f"{self.group}|{effect}" if effect else self.group for effect in self.effects]

    def design(self) -> sparse.csr_array:
        """Zeros are stored too: the factorisation works on whole blocks."""
        if self.matrix is not None:
            return self.matrix
        n, width = self.values.shape
        columns = self.codes[:, None] * width + np.arange(width)
        entries = self.values.ravel(), columns.ravel(), np.arange(n + 1) * width
        return sparse.csr_array(entries, shape=(n, self.size))

    def contributions(self, effects: np.ndarray) -> np.ndarray:
        """What each effect adds to each row, given a row of effects per level."""
        if self.matrix is not None:
            return self.matrix @ effects
        return self.values * np.vstack([effects, np.zeros(self.width)])[self.codes]

    def moments(self, row_scale: np.ndarray) -> np.ndarray:
        """Mean products of the covariates, with rows scaled by a column of `row_scale` each."""
        if self.matrix is not None:
            squares = self.matrix.power(2).sum(axis=1)
            return np.array([[np.mean(squares * row_scale[:, 0] ** 2)]])
        scaled = self.values * row_scale[:, list(self.slots) or [0]]
        return scaled.T @ scaled / len(scaled)


def elimination_order(terms: Sequence[RandomTerm]) -> tuple[RandomTerm, ...]:
    """Most levels first, which leaves nested factors without fill; arrays, being dense, last."""
    return tuple(sorted(terms, key=lambda term: (term.matrix is not None, -len(term.levels))))


class RandomEffects:
    """All the terms side by side, and the map from the search's coordinates to Lambda.

    Lambda is kept as one small factor per term, flattened. Its parameters are the hyperbolic
    sines of the coordinates: zero is an ordinary point, and large values act as logarithms.
    """

    def __init__(
        self, terms: Sequence[RandomTerm], row_scale: np.ndarray, penalty: np.ndarray | None = None
    ) -> None:
        self.terms = terms
        self.covariances = [
            covariance_for(term.shape, term.moments(row_scale), term.held_correlation)
            for term in terms
        ]
        sizes = [term.size for term in terms]
        widths = np.array([term.width for term in terms], np.int64)
        counts = [len(covariance.basis) for covariance in self.covariances]
        self.columns, self.entries = _slices(sizes), _slices(widths**2)
        self.parameters = _slices(counts)
        self.size, self.n_parameters = sum(sizes), sum(counts)
        self.n_factor_entries = int(widths @ widths)
        self.penalty = np.ones(self.size) if penalty is None else penalty
        self.widths = np.repeat(widths, sizes)
        self.offsets = np.repeat(np.cumsum(widths**2) - widths**2, sizes)

        self.basis = np.zeros((self.n_factor_entries, self.n_parameters))
        self.is_scale = np.zeros(self.n_parameters, bool)
        self.curvature = np.zeros(self.n_parameters)
        self.transposition = np.arange(self.n_factor_entries)
        for i, (term, covariance) in enumerate(zip(terms, self.covariances, strict=True)):
            entries, parameters = self.entries[i], self.parameters[i]
            self.basis[entries, parameters] = covariance.basis.reshape(counts[i], -1).T
            self.is_scale[parameters] = covariance.is_scale
            self.curvature[parameters] = 4.0 * self.penalty[self.columns[i]].sum() / term.width
            square = self.transposition[entries].reshape(term.width, term.width)
            self.transposition[entries] = square.T.ravel()
        self.design = _side_by_side([term.design() for term in terms], len(row_scale))

    def starts(self) -> list[np.ndarray]:
        """Middling, small and large variances, then mixtures if a group has few levels."""
        scales = np.flatnonzero(self.is_scale)
        patterns = [[0.8], [0.15], [2.5]]
        if len(scales) > 1 and min(len(term.levels) for term in self.terms) < _MANY_LEVELS:
            patterns += [[0.15, 2.0], [2.0, 0.15]]
        starts = np.zeros((len(patterns) if len(scales) else 1, self.n_parameters))
        for start, pattern in zip(starts, patterns, strict=False):
            start[scales] = np.resize(pattern, len(scales))
        return list(starts)

    def factors(self, point: np.ndarray) -> np.ndarray:
        return self.basis @ np.sinh(point[: self.n_parameters])

    def gradient(self, point: np.ndarray, factor_gradient: np.ndarray) -> np.ndarray:
        return np.cosh(point[: self.n_parameters]) * (factor_gradient @ self.basis)

    def blocks(self, factors: np.ndarray) -> list[np.ndarray]:
        """Each term's square factor."""
        pairs = zip(self.terms, self.entries, strict=True)
        return [factors[entries].reshape(term.width, term.width) for term, entries in pairs]

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Each term's part of a vector of effects, with a row per level."""
        pairs = zip(self.terms, self.columns, strict=True)
        return [vector[columns].reshape(-1, term.width) for term, columns in pairs]

    def scale(self, factors: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """``Lambda @ vector``."""
        if self.n_factor_entries == len(self.terms):
            return factors[self.offsets] * vector
        pairs = zip(self.split(vector), self.blocks(factors), strict=True)
        return np.concatenate([(part @ block.T).ravel() for part, block in pairs])

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The gradient of ``left @ Lambda @ right`` with respect to the factors."""
        pairs = zip(self.split(left), self.split(right), strict=True)
        return np.concatenate([np.zeros(0), *((a.T @ b).ravel() for a, b in pairs)])


def _slices(sizes: Sequence[int] | np.ndarray) -> list[slice]:
    stops = np.cumsum(sizes, dtype=int)
    return [slice(stop - size, stop) for size, stop in zip(sizes, stops, strict=True)]


def _side_by_side(designs: list[sparse.csr_array], n_rows: int) -> sparse.csr_array:
    if not designs:
        return sparse.csr_array((n_rows, 0))
    return designs[0] if len(designs) == 1 else sparse.hstack(designs, format="csr")
