"""One side of a box, with the stored slope along it. Bounds are measured against that slope."""

from collections.abc import Sequence
from typing import NamedTuple

from flint import arb

from pymc_exactbox.certificate.verify.axis import INFINITY, ZERO

# An axis that reaches this far from the centre counts as vanishing, or as infinite.
REACH = 200.0


class Proved(NamedTuple):
    """Tops of two planes with the stored slope, above and below log f, and log mass bounds."""

    above: arb
    below: arb = -INFINITY
    mass_lower: arb = -INFINITY
    mass_upper: arb = INFINITY


def times(slope: arb, distance: arb) -> arb:
    """A level line stays level over an infinite distance."""
    return ZERO if slope == 0 else slope * distance


class Side:
    def __init__(self, lo: float, hi: float, slope: float, centre: float) -> None:
        self.lo, self.hi, self.slope, self.centre = lo, hi, arb(slope), centre
        self.near, self.far = (lo, hi) if lo >= centre else (hi, lo)
        self.peak = arb(hi if slope > 0 else lo if slope < 0 else self.near)

    def plane(self, x: arb) -> arb:
        """The stored plane along this side, with its highest value at zero."""
        return times(self.slope, x - self.peak)

    def excess(self, value: arb, slope: arb) -> tuple[arb, arb]:
        """The range of a line less the plane. The line has `value` at the near end."""
        start = value - self.plane(arb(self.near))
        drift = times(slope - self.slope, arb(self.far) - self.near)
        return start + drift.min(ZERO), start + drift.max(ZERO)

    def integral(self, extra: int = 0) -> arb:
        """Of ``exp(plane(x) + extra * (x - peak))`` along the side."""
        rate, lo, hi = self.slope + extra, self.lo - self.peak, self.hi - self.peak
        return hi - lo if rate == 0 else ((rate * hi).expm1() - (rate * lo).expm1()) / rate

    def moments(self) -> tuple[arb, arb]:
        """The means of h and h^2 under exp(plane), for h measured from the middle."""
        half = (arb(self.hi) - self.lo) / 2
        if self.slope == 0:
            return ZERO, half * half / 3
        mean = half / (self.slope * half).tanh() - 1 / self.slope
        return mean, half * half - 2 * mean / self.slope


def log_volume(sides: Sequence[Side]) -> arb:
    return sum((side.integral().log() for side in sides), ZERO)
