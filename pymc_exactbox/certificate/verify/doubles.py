"""Balls whose midpoints and radii are doubles.

They need only that +, -, *, / and sqrt round to nearest, and that a matrix product adds its terms
in some order. No result of the system's exp or log is trusted.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.arrays import Balls
from pymc_exactbox.runtime.precision import precision

_UNIT = 2.0**-53
# Covers the rounding of up to a dozen operations on radii.
_UP = 1 + 2.0**-49
# Covers underflow. It is far more than that needs, since subnormal numbers are slow.
_TINY = 2.0**-500
# exp is tabulated at multiples of 1 / _GRID between these. Below, it is under _TINY.
_GRID, _LOWEST, _HIGHEST = 8, -350, 700
_LOG_2 = 0.6931471805599453


class DoubleBalls(Balls):
    @classmethod
    def exact(cls, numbers: Any) -> Self:
        mid = np.asarray(numbers, dtype=float)
        return cls(mid, np.broadcast_to(0.0, mid.shape))

    @classmethod
    def from_arb(cls, numbers: Any) -> Self:
        def convert(x: arb) -> tuple[float, float]:
            if not (x.is_finite() and math.isfinite(mid := float(x))):
                return math.nan, math.nan
            return mid, 0.0 if x == mid else float(abs(x - mid).upper()) * _UP + _TINY

        parts = np.frompyfunc(convert, 1, 2)(np.asarray(numbers, dtype=object))
        return cls(*(np.asarray(part, dtype=float) for part in parts))

    @property
    def mid(self) -> np.ndarray:
        return self.parts[0]

    @property
    def rad(self) -> np.ndarray:
        return self.parts[1]

    def __add__(self, other: Any) -> Self:
        # A sum cannot underflow, so one that cancels exactly stays exact.
        is_ball = isinstance(other, DoubleBalls)
        mid = self.mid + (other.mid if is_ball else other)
        rad = np.abs(mid)
        rad *= _UNIT
        rad += self.rad
        if is_ball:
            rad += other.rad
        rad *= _UP
        return type(self)(mid, rad)

    def __mul__(self, other: Any) -> Self:
        is_ball = isinstance(other, DoubleBalls)
        factor = other.mid if is_ball else np.asarray(other, dtype=float)
        mid = self.mid * factor
        rad = np.abs(mid)
        rad *= _UNIT
        rad += self.rad * np.abs(factor)
        if is_ball:
            rad += (np.abs(self.mid) + self.rad) * other.rad
        rad *= _UP
        rad += _TINY
        return type(self)(mid, rad)

    def __truediv__(self, other: Any) -> Self:
        other = self.of(other)
        mid, least = self.mid / other.mid, np.abs(other.mid) - other.rad
        size = np.abs(mid) + _TINY
        rad = self.rad / least + size * (other.rad / least + _UNIT)
        return type(self)(mid, np.where(least > 0, rad * _UP + _TINY, math.nan))

    def __neg__(self) -> Self:
        return type(self)(-self.mid, self.rad)

    def __abs__(self) -> Self:
        return type(self)(np.abs(self.mid), self.rad)

    def max(self, other: Any) -> Self:
        other = self.of(other)
        lead, doubt = self.mid - other.mid, (self.rad + other.rad) * _UP
        rad = np.where(-lead > doubt, other.rad, np.maximum(self.rad, other.rad))
        return type(self)(np.maximum(self.mid, other.mid), np.where(lead > doubt, self.rad, rad))

    def sum(self, axis: int = 0) -> Self:
        terms = np.moveaxis(self.mid, axis, 0)
        mid, share = _in_runs(lambda run: terms[run].sum(axis=0), len(terms))
        rad = np.abs(terms).sum(axis=0) * share + self.rad.sum(axis=axis)
        return type(self)(mid, rad * _up(len(terms)) + _TINY)

    def exp(self) -> Self:
        power, _, rest = self._reduced()
        return (power + power * rest).where(~self._is_low(), self.exact(0.0) * 1.0)

    def expm1(self) -> Self:
        power, excess, rest = self._reduced()
        return (excess + power * rest).where(~self._is_low(), self.exact(-1.0) * 1.0)

    def _is_low(self) -> np.ndarray:
        return self.mid + self.rad < _LOWEST + 1

    def _reduced(self) -> tuple[Self, Self, Self]:
        """exp and expm1 at the nearest point of the grid, and expm1 of the way from there."""
        is_known = (self.mid > _LOWEST) & (self.mid < _HIGHEST) & (self.rad < 0.01)
        mid = np.where(is_known, self.mid, 0.0)
        steps = np.rint(mid * _GRID)
        way, series = mid - steps / _GRID, np.zeros(())
        for j in range(11, 1, -1):
            series = (1 + series) * way / j
        # `way` is exact and at most 1/16, so the series errs by under a fifth of a unit, and the
        # two operations below by 1.1 between them. The slope is under 1.08.
        rad = np.where(is_known, np.abs(way) * (2 * _UNIT) + self.rad * 1.08 + _TINY, math.nan)
        table = type(self)(*_exponentials().parts)[:, steps.astype(int) - _LOWEST * _GRID]
        return table[0], table[1], type(self)(way + way * series, rad)

    def log(self) -> Self:
        # With x = 2^k (1 + z) exp(guess), log(1 + z) is from z / (1 + z) to z.
        fraction, power = np.frexp(self.mid)
        guess = np.log(fraction)
        scaled = type(self)(fraction, np.ldexp(self.rad, -power) + _TINY)
        z = scaled / self.exact(guess).exp() - 1.0
        rest = z.widened(z * z / (1.0 + z).if_nonnegative())
        return rest + guess + type(self)(np.array(_LOG_2), np.array(_UNIT / 2)) * power

    def sqrt(self) -> Self:
        mid = np.sqrt(self.mid)
        rad = np.where(self.rad == 0, 0.0, self.rad / (mid + np.sqrt(self.mid - self.rad)) + _TINY)
        return type(self)(mid, (rad + mid * _UNIT) * _UP)

    def upper(self) -> Self:
        top = np.where(self.rad == 0, self.mid, np.nextafter(self.mid + self.rad, math.inf))
        return self.exact(np.where(np.isfinite(self.mid + self.rad), top, math.nan))

    def widened(self, error: Self) -> Self:
        rad = (self.rad + np.abs(error.mid) + error.rad) * _UP
        return type(self)(np.broadcast_to(self.mid, rad.shape), rad)

    def is_nonnegative(self) -> np.ndarray:
        return (self.mid >= self.rad) & (self.mid < math.inf)


def product(left: DoubleBalls | np.ndarray, right: DoubleBalls | np.ndarray) -> DoubleBalls:
    """Of two stacks of matrices."""
    a, b = (x.mid if isinstance(x, DoubleBalls) else x for x in (left, right))
    n, size = a.shape[-1], np.abs(b)
    mid, share = _in_runs(lambda run: a[..., run] @ b[..., run, :], n)
    if not isinstance(right, DoubleBalls):
        own = np.abs(a) * share + (
            left.rad + _TINY**2 if isinstance(left, DoubleBalls) else _TINY**2
        )
        rad = own @ size
    else:
        rad = np.abs(a) @ (size * share + (right.rad + _TINY**2))
        if isinstance(left, DoubleBalls):
            rad += left.rad @ (size + right.rad)
    rad *= _up(n)
    rad += _TINY
    return DoubleBalls(mid, rad)


def lengths(columns: DoubleBalls | np.ndarray) -> DoubleBalls:
    """At least the Euclidean length of each column, in a stack of matrices."""
    size = np.abs(columns.mid) + columns.rad if isinstance(columns, DoubleBalls) else columns
    squares = np.einsum("...ij,...ij->...j", size, size)
    return DoubleBalls.exact(np.sqrt(squares * _up(size.shape[-2]) + _TINY**2)).upper()


def _in_runs(add: Callable[[slice], np.ndarray], n: int) -> tuple[np.ndarray, float]:
    """A sum of n terms or products, and the share of their sizes by which it may be wrong.

    It is taken in runs, so that each term is rounded some sqrt(n) times and not n.
    """
    length = max(32, 2 * math.isqrt(n))
    total = add(slice(length))
    for start in range(length, n, length):
        total += add(slice(start, start + length))
    return total, (min(n, length) + n // length) * _UNIT


def _up(n: int) -> float:
    """Covers the rounding of a sum of n radii, and the second order of `_in_runs`'s share."""
    return 1 + 4 * (n + 8) * _UNIT


@functools.cache
def _exponentials() -> DoubleBalls:
    """exp and expm1 on the grid."""
    with precision(128):
        steps = range(_LOWEST * _GRID, _HIGHEST * _GRID + 1)
        powers = np.array([(arb(step) / _GRID).exp() for step in steps])
        return DoubleBalls.from_arb([powers, powers - 1])
