"""A proved enclosure of one number."""

from __future__ import annotations

import math
import numbers
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal, localcontext
from fractions import Fraction

_FORMAT = re.compile(
    r"(?P<align>.?[<>^])?(?P<sign>[-+ ]?)(?P<width>[1-9]\d*)?(?P<comma>,?)"
    r"(?P<precision>\.\d+)?(?P<kind>[eEfFgG%]?)"
)


@dataclass(frozen=True, repr=False)
class Interval:
    """The true value lies from `lower` to `upper`. It prints rounded outwards.

    Sums and differences, with numbers or other intervals, are rounded outwards too. So is a
    format such as ``.2f``, ``.3g`` or ``.1%``, whose width is that of the whole interval.

    Parameters
    ----------
    lower, upper : float

    Examples
    --------
    >>> import pymc_exactbox as xb
    >>> interval = xb.Interval(0.12341, 0.12387)
    >>> 0.1235 in interval, tuple(interval)
    (True, (0.12341, 0.12387))
    >>> interval
    [0.12341, 0.12387]
    >>> f"{1 - interval:.1%}"
    '[87.6%, 87.7%]'
    """

    lower: float
    upper: float

    # NumPy's scalars then leave their sums with an interval to us.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", float(self.lower))
        object.__setattr__(self, "upper", float(self.upper))

    def __contains__(self, value: float) -> bool:
        return bool(self.lower <= value <= self.upper)

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def __neg__(self) -> Interval:
        return Interval(-self.upper, -self.lower)

    def __add__(self, other: Interval | float) -> Interval:
        if not isinstance(other, Interval | numbers.Real):
            return NotImplemented
        lower, upper = other if isinstance(other, Interval) else (other, other)
        return Interval(_sum(self.lower, lower, -math.inf), _sum(self.upper, upper, math.inf))

    def __radd__(self, other: float) -> Interval:
        return self + other

    def __sub__(self, other: Interval | float) -> Interval:
        return -(-self + other)

    def __rsub__(self, other: float) -> Interval:
        return -self + other

    def __format__(self, spec: str) -> str:
        parts = _FORMAT.fullmatch(spec)
        if parts is None or (parts["sign"] + parts["comma"] and not _is_numeric(parts)):
            raise ValueError(f"an Interval takes a format such as .2f, .3g or .1%, not {spec!r}")
        text = repr(self)
        if _is_numeric(parts):
            each = parts["sign"] + parts["comma"] + (parts["precision"] or ".6") + parts["kind"]
            each += "" if parts["kind"] else "g"
            lower = _format(self.lower, each, ROUND_FLOOR)
            text = f"[{lower}, {_format(self.upper, each, ROUND_CEILING)}]"
        return format(text, (parts["align"] or ">") + (parts["width"] or ""))

    def __repr__(self) -> str:
        width, size = self.upper - self.lower, max(abs(self.lower), abs(self.upper))
        digits = 3
        if 0 < width < math.inf:
            digits = min(max(2 + math.ceil(math.log10(size / width)), 3), 15)
        lower = _round(self.lower, digits, ROUND_FLOOR)
        return f"[{lower}, {_round(self.upper, digits, ROUND_CEILING)}]"

    def _repr_html_(self) -> str:
        return f"<code>{self!r}</code>"


def percent_range(lower: float, upper: float) -> str:
    """Bounds on a probability in words, such as "66.9% to 67.0%", rounded outwards."""
    low = _round(100 * lower, 3 if lower >= 0.1 else 2, ROUND_FLOOR)
    high = _round(100 * upper, 3 if upper >= 0.1 else 2, ROUND_CEILING)
    return f"{low}%" if low == high else f"{low}% to {high}%"


def _sum(end: float, other: float, outwards: float) -> float:
    """The nearest double to the true sum on the side of `outwards`."""
    if not (math.isfinite(end) and math.isfinite(other)):
        return outwards if math.isnan(end + other) else float(end + other)
    is_whole = isinstance(other, numbers.Integral)
    ratio = (int(other), 1) if is_whole else other.as_integer_ratio()
    true, largest = Fraction(end) + Fraction(*ratio), Fraction(sys.float_info.max)
    nearest = float(min(max(true, -largest), largest))
    falls_short = nearest < true if outwards > 0 else nearest > true
    return math.nextafter(nearest, outwards) if falls_short else nearest


def _is_numeric(parts: re.Match[str]) -> bool:
    return bool(parts["precision"] or parts["kind"])


def _format(value: float, spec: str, rounding: str) -> str:
    if not math.isfinite(value) or value == 0:
        return format(value + 0.0, spec)
    with localcontext(rounding=rounding):
        return format(Decimal(value), spec)


def _round(value: float, digits: int, rounding: str) -> str:
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    rounded = Context(prec=digits, rounding=rounding).plus(Decimal(value))
    return f"{rounded:f}" if -5 < rounded.adjusted() < max(digits, 6) else f"{rounded:e}"
