"""Functions of several axes, such as the log of a ratio of two variances, or of their total."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

# Pairs (axis, weight), in order, with no weight of zero.
Weights = tuple[tuple[int, float], ...]


def collected(pairs: Iterable[tuple[int, float]]) -> Weights:
    sums: dict[int, float] = {}
    for axis, weight in pairs:
        sums[axis] = sums.get(axis, 0.0) + float(weight)
    return tuple(sorted(pair for pair in sums.items() if pair[1]))


def as_row(weights: Weights, d: int) -> np.ndarray:
    return np.array([dict(weights).get(axis, 0.0) for axis in range(d)])


def is_exact(odds: Weights) -> bool:
    """Whether each weight is a power of two, so that its multiples are not rounded."""
    return all(abs(math.frexp(weight)[0]) == 0.5 for _, weight in odds)


def _weighted_sum(weights: Weights, x: np.ndarray) -> np.ndarray:
    return sum((weight * x[..., axis] for axis, weight in weights), np.zeros(x.shape[:-1]))


@dataclass(frozen=True)
class Combination:
    """``weights . x + bend * log(1 + exp(odds . x))``.

    A model has at most one share, and `odds` is its log odds in each of the model's combinations
    that bend.
    """

    weights: Weights = ()
    bend: float = 0.0
    odds: Weights = ()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """At points that run along the last axis."""
        value = _weighted_sum(self.weights, x)
        if self.bend:
            value = value + self.bend * np.logaddexp(0.0, _weighted_sum(self.odds, x))
        return value

    def __add__(self, other: Combination) -> Combination:
        bend = self.bend + other.bend
        odds = (self.odds or other.odds) if bend else ()
        return Combination(collected(self.weights + other.weights), bend, odds)

    def __mul__(self, factor: float) -> Combination:
        weights = collected((axis, factor * weight) for axis, weight in self.weights)
        return Combination(weights, factor * self.bend, self.odds if factor else ())

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian, at a point in each row."""
        d = points.shape[1]
        odds, share = as_row(self.odds, d), special.expit(_weighted_sum(self.odds, points))
        gradient = as_row(self.weights, d) + self.bend * np.outer(share, odds)
        return gradient, np.multiply.outer(self.bend * share * (1 - share), np.outer(odds, odds))

    @property
    def axes(self) -> list[int]:
        return sorted({axis for axis, _ in self.weights + self.odds})

    def rate(self, ray: np.ndarray) -> float:
        """Its slope far out along a ray."""
        bent = self.bend * max(float(_weighted_sum(self.odds, ray)), 0.0)
        return float(_weighted_sum(self.weights, ray)) + bent
