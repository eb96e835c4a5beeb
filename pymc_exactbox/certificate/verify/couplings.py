"""The factors of a prior that join axes. See "Coupled priors" in docs/proofs.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.arrays import Balls
from pymc_exactbox.certificate.verify.axis import AxisFunction
from pymc_exactbox.certificate.verify.batch import Batch, Proved
from pymc_exactbox.certificate.verify.planes import h_moments
from pymc_exactbox.model import Curve, LogPrior, Term
from pymc_exactbox.model.combinations import Combination, Weights
from pymc_exactbox.model.scales import Coupling

_SOFTPLUS = LogPrior(terms=(Term(Curve.SOFTPLUS, 1.0, 1.0),))


def value_at(couplings: Sequence[Coupling], x: Sequence[float]) -> arb | None:
    """Their sum, or None unless the point is certain to lie in the support."""
    total = arb(0)
    for prior, of in couplings:
        w, u = (sum((arb(x[k]) * a for k, a in own), arb(0)) for own in (of.weights, of.odds))
        w += of.bend * u.exp().log1p()
        if not (w > prior.lower and w < prior.upper):
            return None
        total += prior.constant + AxisFunction.of(prior).value(w)
    return total


class _End(NamedTuple):
    """The least or the greatest value of something on each box. It is 0 where `is_endless`."""

    value: Balls
    is_endless: np.ndarray


def _softplus(u: Balls) -> Balls:
    high = u.exact(np.maximum(u.mid, 0.0))
    return high + ((-high).exp() + (u - high).exp()).log()


def _curve(curve: Curve, z: Balls) -> tuple[Balls, Balls, Balls]:
    """A convex curve's value and first two derivatives."""
    if curve == Curve.SQUARE:
        return z * z, 2 * z, 0 * z + 2
    if curve == Curve.EXP:
        return (z.exp(),) * 3
    if curve != Curve.SOFTPLUS:
        raise ValueError("The certificate is not proved: a coupling of its prior is not concave.")
    value = _softplus(z)
    return value, (z - value).exp(), (z - 2 * value).exp()


def _phi(prior: LogPrior, w: Balls) -> tuple[Balls, Balls]:
    value, slope = prior.slope * w + prior.constant, 0 * w + prior.slope
    for curve, weight, rate, shift in prior.terms:
        height, rise, _ = _curve(curve, rate * w + shift)
        value, slope = value - weight * height, slope - weight * rise * rate
    return value, slope


def _curvature(prior: LogPrior, low: Balls, high: Balls) -> tuple[Balls, Balls]:
    """The range of -phi'' between two points. Only a softplus's turns, at 0."""
    least = most = 0 * low
    for curve, weight, rate, shift in prior.terms:
        a, b = rate * low + shift, rate * high + shift
        one, other, turn = (_curve(curve, z)[2] for z in (a, b, a.min(b).max(0.0).min(a.max(b))))
        least += weight * one.min(other) * rate * rate
        most += weight * one.max(other).max(turn) * rate * rate
    return least, most


class Tangents:
    """A plane ``height + tilt . x`` above the couplings on each box, from where it touches them."""

    def __init__(
        self,
        couplings: Sequence[Coupling],
        kind: type[Balls],
        lo: np.ndarray,
        hi: np.ndarray,
        touches: np.ndarray,
    ) -> None:
        self._couplings, self._exact, self._lo, self._hi = couplings, kind.exact, lo.T, hi.T
        exact, (n, d) = kind.exact, lo.shape
        zero, self._odds = exact(np.zeros(n)), max(of.odds for _, of in couplings)
        self._share = self._intercept = self._excess = self._total_bend = zero
        if self._odds:
            self._touch_softplus(touches[:, -1])
        self.height, tilts, self._lines = zero, [zero] * d, []
        for (prior, of), touch in zip(couplings, touches.T, strict=False):
            at = np.clip(touch, prior.lower, prior.upper)
            value, slope = _phi(prior, exact(at))
            slope -= exact(touch) - at
            self._lines.append((at, at == touch, value, slope))
            self.height += value - slope * at
            self._total_bend += slope * of.bend
            for k, a in self._linearised(of).items():
                tilts[k] = tilts[k] + slope * a
        is_concave = (-self._total_bend).is_nonnegative()
        self._raised = zero.where(is_concave, self._total_bend.max(0.0) * self._excess)
        self.height += self._total_bend * self._intercept + self._raised
        self._tilt = kind.join([tilt[None] for tilt in tilts])

    def prove(self, boxes: Batch, rule: Callable[[Batch], Proved]) -> Proved:
        """By a rule that bounds the density with the plane's tilt in place of the couplings."""
        u, tilt, joined = boxes.u, self._tilt, [k for _, of in self._couplings for k in of.axes]
        added = {"value": tilt * boxes.middle, "majorant_value": tilt * boxes.near}
        added |= {"slope": tilt, "majorant_slope": tilt}
        # An exact slope must stay exact on the other axes.
        is_apart = ~np.isin(range(tilt.shape[0]), joined)[:, None]
        boxes.u = u._replace(
            **{k: getattr(u, k).where(is_apart, getattr(u, k) + x) for k, x in added.items()}
        )
        return self._finish(rule(boxes), boxes)

    def _touch_softplus(self, touch: np.ndarray) -> None:
        """Its tangent's slope and intercept, and the most that it exceeds the tangent."""
        is_finite = np.isfinite(touch)
        self._touch = at = self._exact(np.where(is_finite, touch, 0.0))
        value, share, _ = _curve(Curve.SOFTPLUS, at)
        self._share = share.where(is_finite, 1.0 * (touch > 0))
        self._intercept = (value - share * at).where(is_finite, 0.0)
        self._touch = at.where(is_finite)
        for (u, is_endless), level in zip(
            self._range(self._odds), (-math.inf, math.inf), strict=True
        ):
            excess = _softplus(u) - self._share * u - self._intercept
            at_infinity = self._exact(np.where(touch == level, 0.0, math.nan))
            self._excess = self._excess.max(excess.where(~is_endless, at_infinity))

    def _linearised(self, of: Combination) -> dict[int, Balls]:
        """Its weights, with the tangent in place of the softplus."""
        weights, odds = dict(of.weights), dict(of.odds)
        return {k: self._share * of.bend * odds.get(k, 0.0) + weights.get(k, 0.0) for k in of.axes}

    def _range(self, weights: Weights, odds: Weights = (), times: float = 0.0) -> list[_End]:
        """Of ``(weights + times * odds) . x``."""
        ends = []
        for direction in (-1, 1):
            total = self._exact(np.zeros(self._lo.shape[1]))
            is_endless = np.zeros(total.shape, dtype=bool)
            for k in dict(weights + odds):
                own, other = dict(weights).get(k, 0.0), dict(odds).get(k, 0.0)
                exactly = arb(own) + arb(times) * other
                if not exactly.is_zero():
                    x = (self._hi if (exactly > 0) == (direction > 0) else self._lo)[k]
                    is_endless |= np.isinf(x)
                    total += (self._exact(times) * other + own) * np.where(np.isinf(x), 0.0, x)
                    total = total.where(exactly > 0 or exactly < 0)
            ends.append(_End(total, is_endless))
        return ends

    def _range_of(self, of: Combination) -> list[_End]:
        """It is `bend` times the log of a sum of two exponentials, and rises with each exponent."""
        first = self._range(of.weights)
        if not of.bend:
            return first
        ends, second = [], self._range(of.weights, of.odds, of.bend)
        for (a, a_endless), (b, b_endless), direction in zip(first, second, (-1, 1), strict=True):
            both = a + of.bend * _softplus((b - a) / of.bend)
            if direction * of.bend > 0:
                ends.append(_End(both, a_endless | b_endless))
            else:  # An exponential that vanishes leaves the other.
                value = a.where(b_endless, b.where(a_endless, both))
                ends.append(_End(value, a_endless & b_endless))
        return ends

    def is_empty(self) -> np.ndarray:
        """Which boxes lie wholly outside the support."""
        found = np.zeros(self.height.shape, dtype=bool)
        for prior, of in self._couplings:
            low, high = self._range_of(of)
            if prior.lower > -math.inf:
                found |= ~high.is_endless & _is_positive(prior.lower - high.value)
            if prior.upper < math.inf:
                found |= ~low.is_endless & _is_positive(low.value - prior.upper)
        return found

    def _finish(self, tilted: Proved, boxes: Batch) -> Proved:
        depth, least, most = self._remainder(boxes)
        # The tilted density is within this total variation of its plane's.
        slip = depth * ((tilted.above - tilted.below) / 4).or_lower(
            self._exact(np.ones(depth.shape))
        )
        least, depth = (least - slip).max(0.0).lower(), depth.upper()
        chord = (1 + least * (-depth).expm1() / depth).upper().log()
        is_within, lower, upper = self._supported(boxes, tilted.above - tilted.below + depth)
        excess = chord.or_lower(self._exact(np.zeros(depth.shape))) + upper.log()
        return Proved(
            tilted.above + self.height,
            (tilted.below + self.height - depth).where(is_within),
            tilted.mass_lower + self.height - (most + slip).or_lower(depth) + lower.log(),
            tilted.mass_upper + self.height + excess,
        )

    def _is_within(self, prior: LogPrior, of: Combination) -> list[np.ndarray]:
        """Which boxes are certain to lie above the lower limit, and which below the upper."""
        sides = zip(self._range_of(of), (prior.lower, prior.upper), (1.0, -1.0), strict=True)
        return [
            np.ones_like(is_endless)
            if math.isinf(limit)
            else ~is_endless & (sign * (end - limit)).is_nonnegative()
            for (end, is_endless), limit, sign in sides
        ]

    def _supported(self, boxes: Batch, gap: Balls) -> tuple[np.ndarray, Balls, Balls]:
        """Which boxes lie within every limit, and bounds on the share of the mass that does."""
        lower = upper = one = self._exact(np.ones(gap.shape))
        is_inside = np.ones(gap.shape, dtype=bool)
        for prior, of in self._couplings:
            limits = (prior.lower, -1.0), (prior.upper, 1.0)
            for (limit, sign), is_within in zip(limits, self._is_within(prior, of), strict=True):
                if not is_within.all():
                    least, most = self._share_below(of, sign, limit, boxes, gap)
                    lower = lower.where(is_within, lower - (1 - least).or_lower(one))
                    upper = upper.where(is_within, most.or_lower(upper).upper())
                    is_inside &= is_within
        return is_inside, lower, upper

    def _share_below(
        self, of: Combination, sign: float, limit: float, boxes: Batch, gap: Balls
    ) -> tuple[Balls, Balls]:
        """Of the mass where ``sign * w <= sign * limit``, by the area there, on one or two axes."""
        room, sides, spread = sign * (limit - of.bend * self._intercept), [], gap
        for k, weight in self._linearised(of).items():
            room -= (sign * weight * boxes.lo[k]).min(sign * weight * boxes.hi[k])
            sides.append(abs(weight) * boxes.width[k])
            spread += boxes.width[k] * np.abs(boxes.slope[k])
        shift, ratio = sign * of.bend * self._excess, spread.exp().where(np.array(len(sides) < 3))
        least, most = (_area_below(room - x, sides) for x in (shift.max(0.0), shift.min(0.0)))
        return least / (least + (1 - least) * ratio), most / (most + (1 - most) / ratio)

    def _remainder(self, boxes: Batch) -> tuple[Balls, Balls, Balls]:
        """The most that the couplings, without limits, fall below the plane, and the mean fall."""
        mean, square, _ = h_moments(boxes)
        centres, variances = boxes.middle + mean, square - mean * mean

        def root_mean_square(weights: dict[int, Balls], offset: Balls) -> Balls:
            bias = sum((a * centres[k] for k, a in weights.items()), offset)
            total = sum((a * a * variances[k] for k, a in weights.items()), bias * bias)
            return total.sqrt()

        depth = least = most = zero = self._exact(np.zeros(self.height.shape))
        for (prior, of), (at, is_tangent, value, slope) in zip(
            self._couplings, self._lines, strict=True
        ):
            low, high = (end.value.where(~end.is_endless) for end in self._range_of(of))
            own = zero
            for w in (low, high):
                own = own.max(value + slope * (w - at) - _phi(prior, w)[0])
            # A steepened line is above phi only within its limits.
            own = own.where(is_tangent | np.logical_and(*self._is_within(prior, of)))
            flattest, steepest = _curvature(prior, low.min(at), high.max(at))
            doubt = abs(of.bend) * self._excess / 2
            offset = of.bend * (self._intercept + self._excess / 2) - at
            distance = root_mean_square(self._linearised(of), offset)
            near, far = (distance - doubt).max(0.0), distance + doubt
            depth += own
            least += -(-flattest * near * near / 2).where(is_tangent).or_lower(zero)
            most += (steepest * far * far / 2).where(is_tangent).or_lower(own)
        if self._odds:
            low, high = (end.value.where(~end.is_endless) for end in self._range(self._odds))
            flattest, steepest = _curvature(_SOFTPLUS, low.min(self._touch), high.max(self._touch))
            distance = root_mean_square({k: zero + a for k, a in self._odds}, -self._touch)
            small = -(-flattest * distance * distance / 2).or_lower(zero)
            large = (steepest * distance * distance / 2).or_lower(self._excess)
            one, other = (self._raised - self._total_bend * mean for mean in (small, large))
            depth += self._raised + (-self._total_bend).max(0.0) * self._excess
            least, most = least + one.min(other).max(0.0), most + one.max(other)
        return depth, least, most


def _area_below(t: Balls, sides: list[Balls]) -> Balls:
    """The chance that a sum of uniform variables, from 0 to each side, is below t."""
    if len(sides) == 1:
        return (t / sides[0]).max(0.0).min(1.0)
    a, b = sides[:2]
    corners = [x.max(0.0) * x.max(0.0) for x in (t, t - a, t - b, t - a - b)]
    return ((corners[0] - corners[1] - corners[2] + corners[3]) / (2 * a * b)).max(0.0).min(1.0)


def _is_positive(numbers: Balls) -> np.ndarray:
    return (numbers - 1e-300).is_nonnegative()
