"""Unknown variances: how the user declared each, and its prior as a density of its logarithm."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_exactbox.model.combinations import Combination


class Curve(IntEnum):
    """The functions of z from which every prior is built. Each has a proved bound."""

    EXP = 0  # exp(z)
    SOFTPLUS = 1  # log(1 + exp(z))
    SQUARE = 2  # z**2
    EXPM1_SQUARED = 3  # (exp(z) - 1)**2


class Term(NamedTuple):
    """The function ``-weight * curve(rate * x + shift)``, with a positive weight."""

    curve: Curve
    weight: float
    rate: float
    shift: float = 0.0


_CURVES: dict[Curve, Callable[[np.ndarray], np.ndarray]] = {
    Curve.EXP: np.exp,
    Curve.SOFTPLUS: lambda z: np.logaddexp(0.0, z),
    Curve.SQUARE: np.square,
    Curve.EXPM1_SQUARED: lambda z: np.expm1(z) ** 2,
}
_DERIVATIVES: dict[Curve, Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]] = {
    Curve.EXP: lambda z: (np.exp(z), np.exp(z)),
    Curve.SOFTPLUS: lambda z: (special.expit(z), special.expit(z) * special.expit(-z)),
    Curve.SQUARE: lambda z: (2 * z, 2 + 0 * z),
    Curve.EXPM1_SQUARED: lambda z: (2 * np.expm1(z) * np.exp(z), 4 * np.exp(2 * z) - 2 * np.exp(z)),
}


@dataclass(frozen=True)
class LogPrior:
    """The log density ``constant + slope * x + sum(terms)`` on ``lower <= x <= upper``."""

    constant: float = 0.0
    slope: float = 0.0
    terms: tuple[Term, ...] = ()
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        numbers = [self.constant, self.slope, *(number for term in self.terms for number in term)]
        if not np.isfinite(numbers).all() or not self.lower < self.upper:
            raise ValueError("a prior needs finite parameters and a support of positive length")
        if any(term.weight <= 0 or term.rate == 0 for term in self.terms):
            raise ValueError("each term of a prior needs a positive weight and a rate other than 0")

    def __call__(self, x: ArrayLike) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        value = self.constant + self.slope * x
        with np.errstate(over="ignore"):
            for curve, weight, rate, shift in self.terms:
                value = value - weight * _CURVES[curve](rate * x + shift)
        return np.where((x >= self.lower) & (x <= self.upper), value, -np.inf)

    def derivatives(self, x: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its value and two derivatives, as if it had no limits."""
        x = np.asarray(x, dtype=float)
        value, rise, bend = self.constant + self.slope * x, self.slope + 0 * x, 0 * x
        with np.errstate(over="ignore"):
            for curve, weight, rate, shift in self.terms:
                first, second = _DERIVATIVES[curve](rate * x + shift)
                value = value - weight * _CURVES[curve](rate * x + shift)
                rise, bend = rise - weight * rate * first, bend - weight * rate**2 * second
        return value, rise, bend

    def __add__(self, other: LogPrior) -> LogPrior:
        """The product of the two densities."""
        return LogPrior(
            self.constant + other.constant,
            self.slope + other.slope,
            self.terms + other.terms,
            max(self.lower, other.lower),
            min(self.upper, other.upper),
        )

    def substitute(self, power: float) -> LogPrior:
        """Turn this density of w into the density of x, where ``w = power * x``."""
        lower, upper = sorted((self.lower / power, self.upper / power))
        return replace(
            self,
            constant=self.constant + math.log(abs(power)),
            slope=self.slope * power,
            terms=tuple(term._replace(rate=term.rate * power) for term in self.terms),
            lower=lower,
            upper=upper,
        )


@dataclass(frozen=True)
class Coordinate:
    """How a declared value lies along its axis x, which is the log of a variance.

    The declared value is ``exp(power * x)``: power is 1/2 for a standard deviation, 1 for a
    variance and -1 for a precision. If `is_log`, the declared value is ``power * x`` itself.
    Code that only uses an axis reads neither field, so another kind of axis needs only the rest.
    """

    power: float
    is_log: bool

    quantity = "log variance"

    def declared(self, x: ArrayLike) -> np.ndarray:
        scaled = self.power * np.asarray(x, dtype=float)
        with np.errstate(over="ignore"):
            return scaled if self.is_log else np.exp(scaled)

    def on_axis(self, value: ArrayLike) -> np.ndarray:
        """The inverse of `declared`. A value beyond `range` counts as that end."""
        value = np.clip(np.asarray(value, dtype=float), *self.range)
        with np.errstate(divide="ignore"):
            return (value if self.is_log else np.log(value)) / self.power

    @property
    def direction(self) -> int:
        """1 if the declared value rises along the axis, and -1 if it falls."""
        return 1 if self.power > 0 else -1

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest declared value."""
        return -math.inf if self.is_log else 0.0, math.inf

    @property
    def unit(self) -> float:
        """How far `quantity` moves for a step of one along the axis."""
        return 1.0

    @property
    def plot_scale(self) -> str:
        """The Matplotlib scale on which declared values are spaced as x is."""
        return "linear" if self.is_log else "log"

    def end(self, direction: int) -> str:
        """In words, where the declared value goes as x goes to ``direction * inf``."""
        return f"{self.range[direction == self.direction]:g}".replace("inf", "infinity")


class Coupling(NamedTuple):
    """A factor of the prior that joins axes: ``prior(of(x))``, where `prior` is concave."""

    prior: LogPrior
    of: Combination

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.prior(self.of(points))


class Link(StrEnum):
    """How a parameter follows from a combination w of the axes."""

    POSITIVE = "positive"  # exp(w)
    LOG = "log"  # w itself
    SHARE = "share"  # 1 / (1 + exp(-w))
    SIGNED = "signed"  # no combination, but its own axis's value times a fair sign

    def declared(self, w: ArrayLike) -> np.ndarray:
        w = np.asarray(w, dtype=float)
        with np.errstate(over="ignore"):
            return w if self == Link.LOG else special.expit(w) if self == Link.SHARE else np.exp(w)

    def unbounded(self, value: ArrayLike) -> np.ndarray:
        """The inverse of `declared`. A value beyond `range` counts as that end."""
        value = np.clip(np.asarray(value, dtype=float), *self.range)
        with np.errstate(divide="ignore"):
            if self == Link.SHARE:
                return np.log(value) - np.log1p(-value)
            return value if self == Link.LOG else np.log(value)

    @property
    def range(self) -> tuple[float, float]:
        least = 0.0 if self in (Link.POSITIVE, Link.SHARE) else -math.inf
        return least, 1.0 if self == Link.SHARE else math.inf


@dataclass(frozen=True)
class Derived:
    """A declared value that is not itself an axis, such as a total or a share of two variances."""

    name: str
    variable: str
    index: tuple[int, ...]
    link: Link
    of: Combination = field(default_factory=Combination)


@dataclass(frozen=True)
class Scale:
    """One unknown variance v, with ``x = log v``.

    `power` and `is_log` make its `Coordinate`. `prior` is the log density of x, Jacobian included.
    An element of an array of scales has the array's name in `variable` and its position in `index`.

    A model has an axis for each declared value. Where the two differ, `parameter` is that value,
    and `name` a formula. `couplings` are the parts of its prior that involve other axes. A hidden
    variance is declared nowhere: it makes a Student-t or Laplace coefficient Gaussian.
    """

    name: str
    prior: LogPrior = field(default_factory=LogPrior)
    power: float = 1.0
    is_log: bool = False
    variable: str = ""
    index: tuple[int, ...] = ()
    parameter: Derived | None = None
    couplings: tuple[Coupling, ...] = ()
    is_hidden: bool = False

    def __post_init__(self) -> None:
        if not self.variable:
            object.__setattr__(self, "variable", self.name)

    @property
    def source(self) -> Scale | Derived:
        """What a trace holds for it."""
        return self.parameter or self

    @property
    def is_signed(self) -> bool:
        return self.parameter is not None and self.parameter.link == Link.SIGNED

    @property
    def is_plain(self) -> bool:
        return not (self.parameter or self.couplings or self.is_hidden)

    @property
    def coordinate(self) -> Coordinate:
        return Coordinate(self.power, self.is_log)

    def declared(self, x: ArrayLike) -> np.ndarray:
        return self.coordinate.declared(x)

    def log_variance(self, value: ArrayLike) -> np.ndarray:
        return self.coordinate.on_axis(value)


def couplings_of(scales: Iterable[Scale]) -> tuple[Coupling, ...]:
    return tuple(coupling for scale in scales for coupling in scale.couplings)
