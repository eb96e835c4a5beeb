"""A mixed model with one more parameter, which changes the shape of its covariance, as arrays.

The *shape* is a length-scale, the coefficient of an autoregression or a CAR, a slope on a latent
predictor, or any other coefficient. See "A shape parameter" in docs/proofs.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_exactbox.model.scales import Coordinate, Scale

MAX_AXES = 4
SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)
EXPONENTS = (1.0, -1.0, 0.5, -0.5, 2.0, -2.0)
DIMENSIONS = (1, 2, 3)


@dataclass(frozen=True)
class ShapeAxis(Coordinate):
    """The axis of a shape parameter."""

    is_linear: bool = False

    @property
    def quantity(self) -> str:  # type: ignore[override]
        return "value" if self.is_log else "log of its square"

    @property
    def unit(self) -> float:
        return self.power if self.is_log else 1.0


@dataclass(frozen=True)
class ShapeScale(Scale):
    """The last axis. The shape is ``power * x`` if `is_linear`, and otherwise ``exp(x / 2)``."""

    is_linear: bool = False

    @property
    def coordinate(self) -> Coordinate:
        return ShapeAxis(self.power, self.is_log, self.is_linear)

    def shape_at(self, x: ArrayLike) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        with np.errstate(over="ignore"):
            return self.power * x if self.is_linear else np.exp(x / 2)


def has_others(scale: Scale) -> bool:
    """Whether its variable has elements that are no axes, as an autoregression's constant is."""
    return isinstance(scale, ShapeScale) and any(scale.index)


@dataclass(frozen=True, eq=False)
class Kernel:
    """The covariance of effects at `points`, under the length-scale ``|shape| ** exponent``.

    With ``a = rate * (distance / length) ** 2 + shift``, an entry is exp(-a) if `smoothness` is
    infinite, and otherwise Matern's function of ``sqrt(a)``.
    """

    points: np.ndarray
    smoothness: float
    rate: float
    shift: float
    exponent: float

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    def __len__(self) -> int:
        return len(self.points)

    def of(self, columns: np.ndarray) -> Self:
        return replace(self, points=self.points[columns])

    def is_sound(self, scale: ShapeScale) -> bool:
        is_known = self.smoothness in SMOOTHNESSES and self.exponent in EXPONENTS
        return is_known and 0 < self.rate < math.inf and 0 <= self.shift < 1


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The variances of a basis, as in an HSGP, under the length-scale ``|shape| ** exponent``.

    With ``u = frequencies * length ** 2``, they are ``length ** dimension`` times exp(-u) if
    `decay` is infinite, and otherwise times ``(1 + u) ** -decay``.
    """

    frequencies: np.ndarray
    dimension: int
    decay: float
    exponent: float

    def __len__(self) -> int:
        return len(self.frequencies)

    def of(self, columns: np.ndarray) -> Self:
        return replace(self, frequencies=self.frequencies[columns])

    def is_sound(self, scale: ShapeScale) -> bool:
        is_known = self.dimension in DIMENSIONS and self.exponent in EXPONENTS
        return is_known and self.decay > self.dimension / 2 and self.frequencies.min() >= 0


@dataclass(frozen=True, eq=False)
class CarSpectrum:
    """The variances ``1 / (1 - shape * eigenvalues)``. Both factors lie from -1 to 1."""

    eigenvalues: np.ndarray

    def __len__(self) -> int:
        return len(self.eigenvalues)

    def of(self, columns: np.ndarray) -> Self:
        return replace(self, eigenvalues=self.eigenvalues[columns])

    def is_sound(self, scale: ShapeScale) -> bool:
        ends = scale.shape_at([scale.prior.lower, scale.prior.upper])
        return bool(np.abs([*ends, *self.eigenvalues]).max() <= 1)


ShapeFamily: TypeAlias = Kernel | Spectrum | CarSpectrum


def profile(smoothness: float, a: np.ndarray) -> np.ndarray:
    """A `Kernel`'s entry."""
    if smoothness == math.inf:
        return np.exp(-a)
    z = np.sqrt(a := np.minimum(a, 1e6))
    return (1 + z * (smoothness > 1) + a * ((smoothness > 2) / 3)) * np.exp(-z)


def squared_distances(points: np.ndarray) -> np.ndarray:
    return np.sum([(x[:, None] - x) ** 2 for x in points.T], axis=0)


@dataclass(frozen=True, eq=False)
class ShapedModel:
    """``response + shape * response_slope = (design + shape * design_slope) @ effects``.

    The noise is among the effects. Each column has an owner: the axis of its variance, `KNOWN` or
    `FLAT`. If there is a `family`, both slopes are zero, and it gives the last columns their
    covariance, which their one owner multiplies. Those columns come in order of falling variance.
    The first `n_beside` columns are the other elements of the shape's own variable.
    """

    response: np.ndarray
    response_slope: np.ndarray
    design: sparse.csc_array
    design_slope: sparse.csc_array
    owners: np.ndarray
    family: ShapeFamily | None
    scales: tuple[Scale, ...]
    log_constant: float = 0.0
    n_beside: int = 0
