"""Arrays of balls, so that a rule is written once and serves many boxes at any precision.

A plain number or array beside a ball is exact. A ball that is not finite proves nothing, and
neither does any that is computed from it.
"""

from __future__ import annotations

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.balls import balls


class Balls(ABC):
    __array_ufunc__ = None

    def __init__(self, *parts: np.ndarray) -> None:
        self.parts = parts

    @classmethod
    @abstractmethod
    def exact(cls, numbers: Any) -> Self: ...

    @classmethod
    @abstractmethod
    def from_arb(cls, numbers: Any) -> Self: ...

    @property
    @abstractmethod
    def mid(self) -> np.ndarray:
        """Doubles, from which to make choices."""

    @abstractmethod
    def __add__(self, other: Any) -> Self: ...

    @abstractmethod
    def __mul__(self, other: Any) -> Self: ...

    @abstractmethod
    def __truediv__(self, other: Any) -> Self: ...

    @abstractmethod
    def __neg__(self) -> Self: ...

    @abstractmethod
    def __abs__(self) -> Self: ...

    @abstractmethod
    def max(self, other: Any) -> Self: ...

    @abstractmethod
    def sum(self, axis: int = 0) -> Self: ...

    @abstractmethod
    def exp(self) -> Self: ...

    @abstractmethod
    def expm1(self) -> Self: ...

    @abstractmethod
    def log(self) -> Self: ...

    @abstractmethod
    def sqrt(self) -> Self: ...

    @abstractmethod
    def upper(self) -> Self:
        """Exact numbers that are at least these."""

    @abstractmethod
    def widened(self, error: Self) -> Self: ...

    @abstractmethod
    def is_nonnegative(self) -> np.ndarray:
        """Where that is certain."""

    @classmethod
    def of(cls, numbers: Any) -> Self:
        return numbers if isinstance(numbers, cls) else cls.exact(numbers)

    @classmethod
    def join(cls, pieces: Sequence[Self], axis: int = 0) -> Self:
        parts = zip(*(piece.parts for piece in pieces), strict=True)
        return cls(*(np.concatenate(part, axis) for part in parts))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape

    def moved(self, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        """After a function that only rearranges entries."""
        return type(self)(*map(move, self.parts))

    def __getitem__(self, index: Any) -> Self:
        return self.moved(lambda part: part[index])

    def reshape(self, *shape: int) -> Self:
        return self.moved(lambda part: part.reshape(shape))

    def swap(self, first: int = -2, second: int = -1) -> Self:
        return self.moved(lambda part: part.swapaxes(first, second))

    def where(self, is_kept: np.ndarray | bool, other: Any = math.nan) -> Self:
        pairs = zip(self.parts, self.of(other).parts, strict=True)
        return type(self)(*(np.where(is_kept, ours, theirs) for ours, theirs in pairs))

    def __radd__(self, other: Any) -> Self:
        return self + other

    def __rmul__(self, other: Any) -> Self:
        return self * other

    def __sub__(self, other: Any) -> Self:
        return self + -self.of(other)

    def __rsub__(self, other: Any) -> Self:
        return -self + other

    def __rtruediv__(self, other: Any) -> Self:
        return self.of(other) / self

    def min(self, other: Any) -> Self:
        return -(-self).max(-self.of(other))

    def lower(self) -> Self:
        return -(-self).upper()

    def largest(self) -> Self:
        """Of zero and the entries along the first axis."""
        most = self.exact(np.zeros(self.shape[1:]))
        for k in range(self.shape[0]):
            most = most.max(self[k])
        return most

    def root_above(self) -> Self:
        """At least the square root, of something that cannot be negative."""
        return self.upper().max(0.0).upper().sqrt()

    def if_nonnegative(self) -> Self:
        return self.where(self.is_nonnegative())

    def or_lower(self, other: Self) -> Self:
        """The better of two upper bounds, of which one may have failed."""
        ours, theirs = self.upper().mid, other.upper().mid
        return other.where((theirs < ours) | np.isnan(ours), self)


Kind = TypeVar("Kind", bound=Balls)


def stacked(pieces: Sequence[Kind], axis: int = 0) -> Kind:
    return pieces[0].join([x.moved(lambda part: np.expand_dims(part, axis)) for x in pieces], axis)


def total(terms: Iterable[Kind]) -> Kind:
    return functools.reduce(operator.add, terms)


def _each(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


class ArbBalls(Balls):
    """flint's balls, at the precision in force."""

    @classmethod
    def exact(cls, numbers: Any) -> Self:
        return cls.from_arb(balls(np.asarray(numbers, dtype=float)))

    @classmethod
    def from_arb(cls, numbers: Any) -> Self:
        return cls(_each(lambda x: x if x.is_finite() else arb.nan(), np.asarray(numbers, object)))

    @property
    def mid(self) -> np.ndarray:
        return _each(lambda x: float(x) if x.is_finite() else math.nan, *self.parts).astype(float)

    def _apply(self, function: Callable[..., arb], *others: Any) -> Self:
        return type(self)(_each(function, *self.parts, *(self.of(x).parts[0] for x in others)))

    def __add__(self, other: Any) -> Self:
        return self._apply(arb.__add__, other)

    def __mul__(self, other: Any) -> Self:
        return self._apply(arb.__mul__, other)

    def __truediv__(self, other: Any) -> Self:
        return self._apply(arb.__truediv__, other)

    def __neg__(self) -> Self:
        return self._apply(arb.__neg__)

    def __abs__(self) -> Self:
        return self._apply(arb.__abs__)

    def max(self, other: Any) -> Self:
        return self._apply(arb.max, other)

    def sum(self, axis: int = 0) -> Self:
        return type(self)(np.asarray(self.parts[0].sum(axis, initial=arb(0)), dtype=object))

    def exp(self) -> Self:
        return self._apply(arb.exp)

    def expm1(self) -> Self:
        return self._apply(arb.expm1)

    def log(self) -> Self:
        return self._apply(arb.log)

    def sqrt(self) -> Self:
        return self._apply(arb.sqrt)

    def upper(self) -> Self:
        return self._apply(lambda x: x.upper() if x.is_finite() else arb.nan())

    def widened(self, error: Self) -> Self:
        return self + error * self.from_arb(arb(0, 1))

    def is_nonnegative(self) -> np.ndarray:
        return _each(lambda x: x.is_finite() and x >= 0, *self.parts).astype(bool)
