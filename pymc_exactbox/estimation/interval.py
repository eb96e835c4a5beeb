"""An estimated number with its error."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

from pymc_exactbox.certificate.interval import Interval

N_ERRORS = 4.0


@dataclass(frozen=True, repr=False)
class EstimatedInterval(Interval):
    """Four standard errors each way. It prints as `value` and one standard `error`."""

    value: float

    @classmethod
    def around(cls, value: float, error: float) -> EstimatedInterval:
        return cls(value - N_ERRORS * error, value + N_ERRORS * error, value)

    @property
    def error(self) -> float:
        return max(self.upper - self.value, self.value - self.lower) / N_ERRORS

    def __float__(self) -> float:
        return float(self.value)

    def __neg__(self) -> EstimatedInterval:
        return EstimatedInterval(-self.upper, -self.lower, -self.value)

    def __add__(self, other: Interval | float) -> EstimatedInterval:
        if not isinstance(other, Interval | numbers.Real):
            return NotImplemented
        lower, upper = other if isinstance(other, Interval) else (other, other)
        middle = getattr(other, "value", lower / 2 + upper / 2)
        return EstimatedInterval(self.lower + lower, self.upper + upper, self.value + middle)

    # Python tries a subclass's own reflected methods first, so no estimate turns into a bound.
    def __radd__(self, other: Interval | float) -> EstimatedInterval:
        return self + other

    def __rsub__(self, other: Interval | float) -> EstimatedInterval:
        return -self + other

    def __format__(self, spec: str) -> str:
        if not spec or not (spec[-1] in "eEfFgG%" or "." in spec):
            return format(repr(self), spec)
        return f"{self.value:{spec}} ± {self.error:{spec}}"

    def __repr__(self) -> str:
        if not 0 < self.error < math.inf:
            return f"{self.value:.6g} ± {self.error:g}"
        last = math.floor(math.log10(self.error)) - 1
        if -9 <= last <= 3:
            places = max(-last, 0)
            return f"{self.value:.{places}f} ± {self.error:.{places}f}"
        first = math.floor(math.log10(abs(self.value) or self.error))
        return f"{self.value:.{min(max(first - last, 1), 15)}e} ± {self.error:.1e}"
