"""A proved enclosure of one number."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


@dataclass(frozen=True, repr=False)
class Interval:
    """The true value lies from `lower` to `upper`. It prints rounded outwards.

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
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", float(self.lower))
        object.__setattr__(self, "upper", float(self.upper))

    def __contains__(self, value: float) -> bool:
        return bool(self.lower <= value <= self.upper)

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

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


def _round(value: float, digits: int, rounding: str) -> str:
    if not math.isfinite(value) or value == 0:
        return f"{value + 0.0:g}"
    rounded = Context(prec=digits, rounding=rounding).plus(Decimal(value))
    return f"{rounded:f}" if -5 < rounded.adjusted() < max(digits, 6) else f"{rounded:e}"
