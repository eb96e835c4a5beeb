"""The part u of the log density that belongs to one axis: its prior and its own lines."""

from __future__ import annotations

import math
from dataclasses import dataclass

from flint import arb

from pymc_exactbox.model import Curve, LogPrior

ZERO, INFINITY = arb(0), arb(float("inf"))


def _curve(curve: Curve, z: arb) -> tuple[arb, arb, arb]:
    """A curve's value and first two derivatives."""
    if curve == Curve.SQUARE:
        return z * z, 2 * z, arb(2)
    power = z.exp()
    if curve == Curve.EXP:
        return power, power, power
    if curve == Curve.SOFTPLUS:
        return power.log1p(), power / (1 + power), power / (1 + power) / (1 + power)
    excess = z.expm1()
    return excess * excess, 2 * excess * power, 2 * power * (2 * power - 1)


@dataclass
class AxisFunction:
    """``slope * x - sum(weight * curve(rate * x + shift))``, with no negative weight."""

    slope: arb
    terms: list[tuple[Curve, arb, arb, arb]]

    @classmethod
    def of(cls, prior: LogPrior) -> AxisFunction:
        """A prior, less its constant."""
        terms = [(t.curve, arb(t.weight), arb(t.rate), arb(t.shift)) for t in prior.terms]
        return cls(arb(prior.slope), terms)

    def value(self, x: arb) -> arb:
        terms = (w * _curve(curve, rate * x + shift)[0] for curve, w, rate, shift in self.terms)
        return self.slope * x - sum(terms, ZERO)

    def bounds(self, near: float, far: float) -> list[arb]:
        """What `expand` and `line_above` give between these ends."""
        taylor = self.expand(near, far) if math.isfinite(far) else [arb.nan()] * 7
        return [*taylor, *self.line_above(arb(near), arb(far))]

    def expand(self, near: float, far: float) -> list[arb]:
        """u and u' at the middle, the range of the bend, the cubic, and the range of u''."""
        middle, half = (arb(near) + far) / 2, abs(arb(far) - near) / 2
        total = [self.slope * middle, self.slope, *[ZERO] * 5]
        for curve, weight, rate, shift in self.terms:
            z, step = rate * middle + shift, abs(rate) * half
            height, rise, bend = _curve(curve, z)
            # The only place where the second derivative can turn.
            turn = ZERO if curve == Curve.SOFTPLUS else -arb(4).log()
            places = z - step, z + step, turn.max(z - step).min(z + step)
            a, b, c = (_curve(curve, place)[2] for place in places)
            most, least, third = highest, lowest, _ = a.max(b).max(c), a.min(b).min(c), ZERO
            is_short = abs(float(rate)) * (0.5 * abs(far - near)) <= 1
            if curve in (Curve.EXP, Curve.SOFTPLUS) and is_short:
                doubt = 10 * step * step / (120 - 24 * step)
                most, least = bend * (1 + doubt), bend * (1 - doubt)
                third = bend if curve == Curve.EXP else bend * (1 - 2 * rise)
            bends = (rate * rate * x for x in (most, least, rate * third / 6, highest, lowest))
            parts = zip(total, (height, rate * rise, *bends), strict=True)
            total = [so_far - weight * part for so_far, part in parts]
        return total

    def line_above(self, near: arb, far: arb) -> tuple[arb, arb, arb]:
        """A line above u from `near` to `far`: its value at `near`, slope, and greatest excess."""
        value, slope, excess = self.slope * near, self.slope, ZERO
        for curve, weight, rate, shift in self.terms:
            z, z_far = rate * near + shift, rate * far + shift
            # A tangent will do wherever the curve is convex: (exp z - 1)^2 is, above -log 2.
            (height, rise, _), below = _curve(curve, z), INFINITY
            if curve == Curve.EXPM1_SQUARED and not (z >= -0.5 and z_far >= -0.5):
                least = _curve(curve, z.max(z_far).min(ZERO))[0]
                height, rise, below = least, ZERO, height.max(_curve(curve, z_far)[0]) - least
            elif curve != Curve.SQUARE and z_far == -INFINITY:
                height, rise, below = ZERO, ZERO, height
            elif curve == Curve.SOFTPLUS and z_far == INFINITY:
                height, rise, below = z, arb(1), _curve(curve, -z)[0]
            value -= weight * height
            slope -= weight * rate * rise
            excess += weight * below
        return value, slope, excess
