"""Rule 0 of docs/proofs.md, which files of format 1 use, for whatever slope a box stores."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.certificate.verify.batch import REACH, Batch, Proved
from pymc_exactbox.certificate.verify.expansion import diagonal, norm_bound
from pymc_exactbox.certificate.verify.planes import (
    Residue,
    chord_and_range,
    h_moments,
    linear_term,
    log_mean_exp,
    mean_power,
    square_term,
)


def by_third_order(boxes: Batch, widening: float) -> Proved:
    """Any radius from the least up to one is valid. This takes the least, plus `widening`."""
    lo, hi, active, half, u = boxes.lo, boxes.hi, boxes.active, boxes.half, boxes.u
    c = np.maximum(hi + np.log(0.5 + 0.5 * np.exp(lo - hi)), boxes.centre - REACH)
    at = boxes.at.moments(np.where(active, c, boxes.centre))
    low = (boxes.exact(lo) - c).expm1().where(lo > -np.inf, -1.0).where(active, 0.0)
    high = (boxes.exact(hi) - c).expm1().where(active, 0.0)
    s, alpha, zero = abs(low).max(abs(high)), (at.q - at.g) / 2, boxes.exact(np.zeros(lo.shape))
    once, twice = (mean_power(boxes, high, power) for power in (1, 2))
    mean, square = (once - 1).where(active, 0.0), (twice - 2 * once + 1).where(active, 0.0)

    radius = (norm_bound(s, diagonal(at.T).root_above().min(1.0)) + widening).upper()
    room = (1 - radius).if_nonnegative()
    A = ((radius / (3 * room) + 0.5) * at.T - at.R / (1 + radius)) / 2
    B = ((0.5 - radius / 3) * at.T - at.R / room) / 2
    terms = square_term(diagonal(B), diagonal(A), s * s, square, zero)
    apart = ~np.eye(len(lo), dtype=bool)[..., None]
    A, B = A.where(apart, 0.0), B.where(apart, 0.0)
    reach_A, reach_B = ((abs(matrix) * s).sum(1) * s for matrix in (A, B))
    mean_A, mean_B = ((matrix * mean).sum(1) * mean for matrix in (A, B))
    terms = terms.plus(Residue(-reach_A, reach_A, mean_A, -reach_B, mean_B))

    mean_h, mean_h2, _ = h_moments(boxes)
    chord, lowest, highest = chord_and_range(boxes, boxes.exact(c), low, high)
    bounded = square_term(u.least_second / 2, u.most_second / 2, half * half, mean_h2, zero)
    bounded = bounded.plus(linear_term(u.slope - boxes.slope + alpha * chord, -half, half, mean_h))
    base, unbounded = boxes.base()
    terms = terms.plus(
        bounded.where(boxes.is_bounded, Residue(zero, zero, zero, unbounded, unbounded))
    )
    mean_left = mean - (chord * mean_h).where(boxes.is_bounded, 0.0)
    terms = terms.plus(linear_term(alpha, lowest, highest, mean_left))

    least, most, mean_above, floor, mean_below = (part.sum() for part in terms)
    base -= (at.G + at.Q) / 2
    mass = base + boxes.log_volume()
    excess = log_mean_exp(least, most, mean_above, boxes.exact(np.nan))
    return Proved(base + most, base + floor, mass + mean_below, mass + excess)
