"""Some boxes with their stored slopes, by [axis, box]. Bounds are measured against those slopes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.certificate.verify.arrays import Balls
from pymc_exactbox.certificate.verify.evaluations import AxisEvaluations, Evaluations

# An axis that reaches this far from the centre counts as vanishing, or as infinite.
REACH = 200.0
_NARROW = 2.0


class Proved(NamedTuple):
    """Tops of two planes with the stored slope, above and below log f, and log mass bounds."""

    above: Balls
    below: Balls
    mass_lower: Balls
    mass_upper: Balls


class AxisBatch:
    """Each box must have a finite end on every axis, and a plane that is highest at such ends."""

    def __init__(
        self,
        at: AxisEvaluations,
        centre: np.ndarray,
        lo: np.ndarray,
        hi: np.ndarray,
        slope: np.ndarray,
        anchor: np.ndarray,
    ) -> None:
        self.at, self.exact, self.centre = at, at.kind.exact, centre[:, None]
        self.lo, self.hi, self.slope = lo.T.copy(), hi.T.copy(), slope.T.copy()
        lo, hi, self.active = self.lo, self.hi, at.active[:, None]
        # G and Q ignore an inactive axis.
        self.anchor = np.where(self.active, anchor.T, self.centre)
        self.is_bounded = np.isfinite(lo) & np.isfinite(hi)
        self.is_upwards = (lo >= self.centre) | (hi == math.inf)
        self.near, self.far = np.where(self.is_upwards, lo, hi), np.where(self.is_upwards, hi, lo)
        self.peak = np.where(self.slope > 0, hi, np.where(self.slope < 0, lo, self.near))
        self.is_vanishing = self.active & (lo < self.centre - REACH)
        self.is_narrow = self.active & (hi - lo <= _NARROW) & ~self.is_vanishing
        self.width = (self.exact(hi) - lo).where(self.is_bounded)
        self.half = self.width / 2
        self.middle = self.half + lo
        self.u = at.axes(self.near, self.far)

    def plane(self, from_near: Balls | float) -> Balls:
        """The stored plane along each axis, with its highest value at zero."""
        return (self.exact(self.near) - self.peak + from_near) * self.slope

    @property
    def to_middle(self) -> Balls:
        return self.half.where(self.is_upwards, -self.half)

    def climb(self, slope: Balls) -> Balls:
        """The most that a line with this slope rises from the near end."""
        outwards = slope.where(self.is_upwards, -slope)
        level = self.exact(np.where((-outwards).is_nonnegative(), 0.0, math.nan))
        return (outwards.max(0.0) * self.width).where(self.is_bounded, level)

    def base(self) -> tuple[Balls, Balls]:
        """The constant and each u less the stored plane, at the middle or from the majorant.

        Also how far below that an unbounded axis can fall.
        """
        u, drift = self.u, self.u.majorant_slope - self.slope
        unbounded = u.majorant_value - self.plane(0.0) + self.climb(drift)
        heights = (u.value - self.plane(self.to_middle)).where(self.is_bounded, unbounded)
        return heights.sum() + self.at.constant, -u.majorant_gap - self.climb(-drift)

    def integral(self, rate: Balls) -> Balls:
        """Of exp(-rate * t) for t from zero to the width, for a rate of at least zero."""
        z = rate * self.width
        level = self.exact(1.0).widened(abs(z).expm1())
        share = level.where(np.abs(z.mid) < 2.0**-60, -(-z).expm1() / z)
        return (share * self.width).where(self.is_bounded, 1 / rate)

    def log_volume(self) -> Balls:
        """Of the integral of the stored plane's exponential, less its top."""
        return self.integral(self.exact(np.abs(self.slope))).log().sum()

    def from_above(self, above: Balls) -> Proved:
        nothing = self.exact(np.full(above.shape, math.nan))
        return Proved(above, nothing, nothing, above + self.log_volume())


class Batch(AxisBatch):
    """Of a row form."""

    at: Evaluations
