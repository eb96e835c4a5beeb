"""The part u of the log density that belongs to one axis: its prior and its own lines."""

from __future__ import annotations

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
        return self.expand(x, ZERO)[0]

    def expand(self, middle: arb, half: arb) -> tuple[arb, arb, arb, arb]:
        """u and u' at `middle`, and the least and the greatest u'' within `half` of it."""
        value, slope, least, most = self.slope * middle, self.slope, ZERO, ZERO
        for curve, weight, rate, shift in self.terms:
            z, step = rate * middle + shift, abs(rate) * half
            height, rise, _ = _curve(curve, z)
            # The only place where the second derivative can turn.
            turn = ZERO if curve == Curve.SOFTPLUS else -arb(4).log()
            places = z - step, z + step, turn.max(z - step).min(z + step)
            a, b, c = (_curve(curve, place)[2] for place in places)
            value -= weight * height
            slope -= weight * rate * rise
            least -= weight * rate * rate * a.max(b).max(c)
            most -= weight * rate * rate * a.min(b).min(c)
        return value, slope, least, most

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
