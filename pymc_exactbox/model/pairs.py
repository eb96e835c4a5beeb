"""A mixed model whose groups each have two correlated effects, as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pymc_exactbox.model.scales import Coordinate, Scale

# The axes: two log variances, the logit of (1 + correlation) / 2, and the log residual variance.
FIRST, SECOND, CORRELATION, NOISE = range(4)


@dataclass(frozen=True)
class CorrelationAxis(Coordinate):
    """A correlation, which is tanh(x / 2)."""

    quantity = "log odds of the correlation"

    def declared(self, x: ArrayLike) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        # Near one, tanh may be wrong by more than the last digit.
        small = np.exp(-np.abs(x))
        return np.where(np.abs(x) < 2, np.tanh(x / 2), np.sign(x) * (1 - 2 * small / (1 + small)))

    def on_axis(self, value: ArrayLike) -> np.ndarray:
        value = np.clip(np.asarray(value, dtype=float), -1, 1)
        with np.errstate(divide="ignore"):
            return np.log1p(value) - np.log1p(-value)

    @property
    def range(self) -> tuple[float, float]:
        return -1.0, 1.0


@dataclass(frozen=True)
class PairScale(Scale):
    """A standard deviation or the correlation, as `axis` says.

    `packed` names the packed Cholesky factor that it is computed from, if there is one.
    """

    axis: int = FIRST
    packed: str = ""

    @property
    def coordinate(self) -> Coordinate:
        return (CorrelationAxis if self.axis == CORRELATION else Coordinate)(
            self.power, self.is_log
        )

    def from_packed(self, packed: np.ndarray) -> np.ndarray:
        second = np.hypot(packed[..., 1], packed[..., 2])
        with np.errstate(invalid="ignore"):
            return (packed[..., 0], second, packed[..., 1] / second)[self.axis]


def cholesky_entries(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the covariance at each point, in the order of a packed factor."""
    first, second = np.exp(points[..., FIRST] / 2), np.exp(points[..., SECOND] / 2)
    half = points[..., CORRELATION] / 2
    return first, second * np.tanh(half), second / np.cosh(half)


@dataclass(frozen=True, eq=False)
class PairedModel:
    """``response = design @ coefficients + sum(pair * effects[group]) + noise``, times a constant.

    Each group's two effects are Normal, with a covariance that all groups share. A row of group -1
    has none. The first `n_flat` coefficients have density 1, and the rest are N(0, 1). The noise of
    row i is N(0, ``noise_weight[i] * v)``, where v is the fourth scale, or 1 if there are three.
    """

    response: np.ndarray
    design: np.ndarray
    n_flat: int
    group: np.ndarray
    pair: np.ndarray
    noise_weight: np.ndarray
    scales: tuple[Scale, ...]
    log_constant: float = 0.0
