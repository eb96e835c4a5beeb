"""Weighted points from independent repeats, and the standard errors of what they say."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

N_REPEATS = 64


class Measured(NamedTuple):
    value: float
    error: float


class Pool(NamedTuple):
    """`weights` sum to one. `repeats` numbers the independent run that each point came from."""

    points: np.ndarray
    weights: np.ndarray
    repeats: np.ndarray
    n_effective: float

    @classmethod
    def of_sequence(cls, points: np.ndarray, n_effective: float) -> Pool:
        """Of equally weighted draws, in which only neighbours depend on each other."""
        count = len(points)
        repeats = np.arange(count) * N_REPEATS // count
        return cls(points, np.full(count, 1 / count), repeats, n_effective)

    def mean(self, values: np.ndarray) -> Measured:
        mean = self.weights @ values
        shifts = np.bincount(self.repeats, self.weights * (values - mean))
        return Measured(float(mean), float(np.sqrt(shifts @ shifts / (1 - 1 / len(shifts)))))

    def share(self, is_inside: np.ndarray) -> Measured:
        """A rare event shows too little of its spread, so the error is never below a count's."""
        share, error = self.mean(is_inside.astype(float))
        share, few = min(max(share, 0.0), 1.0), 1.0 / self.n_effective
        return Measured(
            share, float(np.hypot(max(error, 0.8 * np.sqrt(share * (1 - share) * few)), 2 * few))
        )

    def quantile(self, values: np.ndarray, q: float, n_errors: float) -> tuple[float, float, float]:
        """The quantile, between those at shares that are `n_errors` standard errors away."""
        order = np.argsort(values)
        ordered, below = values[order], np.cumsum(self.weights[order]) - self.weights[order] / 2
        middle = float(np.interp(q, below, ordered))
        margin = n_errors * self.share(values <= middle).error
        lower, upper = np.interp([q - margin, q + margin], below, ordered, -np.inf, np.inf)
        return float(lower), middle, float(upper)


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the largest weights' tail, by Zhang and Stephens's (2009) estimator."""
    count = int(min(0.2 * len(log_weights), 3 * np.sqrt(len(log_weights))))
    largest = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    excess = largest[1:] - largest[0]
    quartile = excess[count // 4]
    if quartile <= 1e-12:
        return -np.inf if largest[0] > 1e-3 else np.inf
    n_grid = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    fits = count * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(fits - fits.max())
    return float(np.log1p(-(weights @ rates / weights.sum()) * excess).mean())
