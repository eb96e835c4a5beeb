"""Planes and mass from the expansion, for whatever slope a box stores. See docs/proofs.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_exactbox.certificate.verify.arrays import Balls
from pymc_exactbox.certificate.verify.batch import AxisBatch, Batch, Proved
from pymc_exactbox.certificate.verify.expansion import Choices, Coordinates, Cubic, diagonal


class Residue(NamedTuple):
    """What is known of the two functions between which a part of log f - plane lies."""

    upper_least: Balls
    upper_most: Balls
    upper_mean: Balls
    lower_least: Balls
    lower_mean: Balls

    def plus(self, other: Residue) -> Residue:
        return Residue._make(a + b for a, b in zip(self, other, strict=True))

    def where(self, is_kept: np.ndarray, other: Residue) -> Residue:
        return Residue._make(a.where(is_kept, b) for a, b in zip(self, other, strict=True))


def by_expansion(boxes: Batch, choices: Choices) -> Proved:
    """Rule -2."""
    xi, u, half = Coordinates(boxes), boxes.u, boxes.half
    cubic, s, is_wide = Cubic(boxes, xi, choices), xi.s, xi.is_wide
    zero, apart = boxes.exact(np.zeros(s.shape)), ~np.eye(s.shape[0], dtype=bool)[..., None]
    alpha, own_H, own_K = -cubic.alpha / 2, -diagonal(cubic.H) / 2, -diagonal(cubic.K) / 2
    H, K = (-cubic.H / 2).where(apart, 0.0), (-cubic.K / 2).where(apart, 0.0)
    below, above = own_H - cubic.over_k / 2, own_H + cubic.under_k / 2
    cross = ((abs(H) + abs(K) * s[:, None]) * s).sum(1) * s

    mean_h, mean_h2, mean_h3 = h_moments(boxes)
    once, twice = (mean_power(boxes, xi.xi_hi, power) for power in (1, 2))
    mean = (once - 1).where(is_wide, mean_h).where(xi.active, 0.0)
    square = (twice - 2 * once + 1).where(is_wide, mean_h2).where(xi.active, 0.0)
    # What the stored slope leaves of the linear terms.
    chord, lowest, highest = chord_and_range(boxes, xi.middle, xi.xi_lo, xi.xi_hi)
    tilt = u.slope - boxes.slope + (alpha * chord).where(is_wide, alpha)
    tilted = linear_term(tilt, -half, half, mean_h)

    # A narrow axis, or a bounded one that is inactive: xi is h, so u's terms join the others.
    bend, third = above + u.most_bend / 2, own_K + u.cubic
    reach, skew = abs(third) * half * half * half, third * mean_h3
    joint = square_term(below + u.least_bend / 2, bend, half * half, mean_h2, cross + reach)
    joint = joint.plus(Residue(zero, zero, skew, zero, skew)).plus(tilted)
    w = mean_h2 / (half * half)
    fourth = (6 * w - 1) / 5
    joint_sd = abs(bend) * half * half * (fourth - w * w).root_above()
    joint_sd += reach * fourth.root_above() + abs(tilt) * half

    # Any other axis
    doubt = abs(u.cubic) * half
    bounded = square_term(
        u.least_bend / 2 - doubt, u.most_bend / 2 + doubt, half * half, mean_h2, zero
    )
    base, floor = boxes.base()
    other = bounded.plus(tilted).where(boxes.is_bounded, Residue(zero, zero, zero, floor, floor))
    mean_left = mean - (chord * mean_h).where(boxes.is_bounded, 0.0)
    other = other.plus(linear_term(alpha, lowest, highest, mean_left))
    below, above = below - abs(own_K) * s, above + abs(own_K) * s
    own = other.plus(square_term(below, above, s * s, square, zero))
    other_sd = ((own.upper_most - own.upper_mean) * (own.upper_mean - own.upper_least)).root_above()
    other = other.plus(square_term(below, above, s * s, square, cross))

    is_joint = boxes.is_bounded & ~is_wide
    total = Residue._make(part.sum() for part in joint.where(is_joint, other))
    cross_mean, variance = _cross_terms(H, K, s, mean, square, joint_sd.where(is_joint, other_sd))
    base -= cubic.value / 2
    high, low, volume = base + cubic.under / 2, base - cubic.over / 2, boxes.log_volume()
    excess = log_mean_exp(
        total.upper_least, total.upper_most, total.upper_mean + cross_mean, variance
    )
    return Proved(
        high + total.upper_most,
        low + total.lower_least,
        low + volume + total.lower_mean + cross_mean,  # Jensen's inequality
        high + volume + excess,
    )


def square_term(below: Balls, above: Balls, most: Balls, mean: Balls, cross: Balls) -> Residue:
    """Between below * z and above * z, with room for cross * z / most, for z from 0 to `most`."""
    least, highest = (above * most - cross).min(0.0), (above * most + cross).max(0.0)
    return Residue(least, highest, above * mean, (below * most - cross).min(0.0), below * mean)


def linear_term(factor: Balls, lowest: Balls, highest: Balls, mean: Balls) -> Residue:
    a, b = factor * lowest, factor * highest
    return Residue(a.min(b), a.max(b), factor * mean, a.min(b), factor * mean)


def chord_and_range(
    boxes: Batch, c: Balls, xi_lo: Balls, xi_hi: Balls
) -> tuple[Balls, Balls, Balls]:
    """A slope, and the range of ``xi - slope * h`` for ``xi = expm1(x - c)``, which is convex."""
    slope = (xi_hi.mid - xi_lo.mid) / (boxes.hi - boxes.lo)
    is_used = boxes.is_bounded & (slope > 1e-6)
    chord, half = boxes.exact(np.where(is_used, slope, 0.0)), boxes.half
    lowest = chord - 1 - chord * (c - boxes.middle + chord.log())
    highest = (xi_lo + chord * half).max(xi_hi - chord * half)
    return chord, lowest.where(is_used, xi_lo), highest.where(is_used, xi_hi)


def h_moments(boxes: AxisBatch) -> tuple[Balls, Balls, Balls]:
    """The means of h, h^2 and h^3 under the plane, through (coth a - 1/a) / a."""
    half = boxes.half
    a = half * boxes.slope
    square, is_small = a * a, np.abs(a.mid) < 2
    # Lambert's continued fraction. Wherever it is cut, what is left lies between 0 and 1.
    ratio = tail = boxes.exact(0.5).widened(boxes.exact(0.5))
    for odd in range(31, 1, -2):
        tail, ratio = ratio, 1 / (odd + square * ratio)
    ratio = ratio.where(is_small, (-2 / (-2 * abs(a)).expm1() - 1 - 1 / abs(a)) / abs(a))
    tail = tail.where(is_small, (1 / ratio - 3) / square)
    mean = half * a * ratio
    return mean, half * half * (1 - 2 * ratio), half * half * mean * (1 - 2 * tail)


def mean_power(boxes: Batch, xi_hi: Balls, power: int) -> Balls:
    """The mean of (1 + xi)^power on a wide axis."""
    slope, scale = boxes.exact(boxes.slope), 1 + xi_hi
    ratio = boxes.integral(abs(slope + power)) / boxes.integral(abs(slope))
    fall = (boxes.width * np.maximum(boxes.slope, -power)).exp().where(boxes.slope < 0, 1.0)
    return ratio * fall * (scale if power == 1 else scale * scale)


def _cross_terms(
    H: Balls, K: Balls, s: Balls, mean: Balls, square: Balls, own_sd: Balls
) -> tuple[Balls, Balls]:
    """Their mean, and at least the whole upper function's variance."""
    spread, pull = square - mean * mean, (H * mean).sum(1)
    single = own_sd + 2 * abs(pull) * spread.root_above()
    variance = (single * single + 2 * spread * (H * H * spread).sum(1)).sum()
    root = square.root_above()
    sd = variance.root_above() + ((abs(K) * root).sum(1) * s * root).sum()
    return (pull * mean + (K * mean).sum(1) * square).sum(), sd * sd


def log_mean_exp(least: Balls, most: Balls, mean: Balls, variance: Balls) -> Balls:
    """exp lies under its chord, and up to b under the parabola that touches at a and meets at b."""
    b, a = most.upper(), least.lower()
    width = (b - a).if_nonnegative()
    chord = (-width).exp() - (mean - a) / width * (-width).expm1()
    a = mean.exact(mean.mid - variance.mid / (b.mid - mean.mid))
    width, rise = (b - a).if_nonnegative(), mean - a
    low, weight = (-width).exp(), (rise * rise + variance) / (width * width)
    parabola = low * (1 + rise) - ((-width).expm1() + low * width) * weight
    return b + chord.or_lower(parabola).or_lower(b.exact(1.0)).upper().log()
