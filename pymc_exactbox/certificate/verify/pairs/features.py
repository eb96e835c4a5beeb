"""Rule -5: the expansion in the covariance's entries, for whatever slope a box stores."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pymc_exactbox.certificate.verify.arrays import Balls, stacked
from pymc_exactbox.certificate.verify.batch import AxisBatch, Proved
from pymc_exactbox.certificate.verify.expansion import diagonal
from pymc_exactbox.certificate.verify.pairs.moments import Evaluation, tanh_half
from pymc_exactbox.certificate.verify.planes import h_moments, log_mean_exp
from pymc_exactbox.model.pairs import CORRELATION, NOISE
from pymc_exactbox.reduction.pairs import PairForm

NARROW, REACH = 4.0, 100.0


class Anchored:
    """Boxes, each with an evaluation: at the middle of a narrow axis, and else at its anchor."""

    def __init__(self, boxes: AxisBatch, form: PairForm) -> None:
        lo, hi, centre, exact = boxes.lo, boxes.hi, boxes.centre, boxes.exact
        self.is_narrow = (hi - lo <= NARROW) & (centre - REACH <= lo) & (hi <= centre + REACH)
        self.c = c = boxes.middle.where(self.is_narrow, boxes.anchor)
        self.sd = [(c[k] / 2).exp() for k in range(CORRELATION)]
        self.sigma = (c[NOISE] / 2).exp() if len(lo) > NOISE else exact(np.ones(lo.shape[1]))
        self.at = Evaluation(form, self.sd[0], self.sd[1], c[CORRELATION], self.sigma)
        self.rho, self.rest = tanh_half(c[CORRELATION])
        # At the lower and the upper end: each deviation over the anchor's, and the correlation.
        self.ratios = [
            ((exact(end) - c).where(np.isfinite(end), 0.0) / 2).exp().where(end < math.inf)
            for end in (lo, hi)
        ]
        self.ratios[0] = self.ratios[0].where(lo > -math.inf, 0.0)
        self.ends = [correlation_at(exact, end[CORRELATION])[0] for end in (lo, hi)]
        corners = np.indices((2, 2, 2)).reshape(3, -1)
        ratios = stacked(self.ratios)
        self.corners = ratios[corners[0], 0], ratios[corners[1], 1], stacked(self.ends)[corners[2]]
        self.noise = [
            x[NOISE] * x[NOISE] - 1 if len(lo) > NOISE else 0 * self.rho for x in self.ratios
        ]


def correlation_at(exact: Callable[[np.ndarray], Balls], end: np.ndarray) -> tuple[Balls, Balls]:
    return tanh_half(exact(np.where(np.isfinite(end), end, np.sign(end))), np.isfinite(end))


class _Feature:
    """value + J y + y' bends y, give or take doubt . y^2 + loose."""

    def __init__(self, zero: Balls) -> None:
        self.value, self.loose, self.J, self.doubt = zero[0] + 1, zero[0], zero, zero
        self.bends = zero[:, None] + zero

    def multiply(
        self, k: int, value: Balls, slope: Balls, bend: Balls, doubt: Balls, loose: Balls
    ) -> None:
        unit = (np.arange(self.J.shape[0]) == k)[:, None]
        curved, rows, linear = abs(bend) + doubt, abs(self.bends).sum(1), abs(self.J).sum()
        change = abs(slope) + curved
        reach = abs(self.value) + linear + (rows + self.doubt).sum()
        self.loose = self.loose * (abs(value) + change + loose) + reach * loose
        self.doubt = self.doubt * (abs(value) + change) + rows * change
        self.doubt += (abs(self.value) * doubt + linear * curved) * unit
        joint = (self.J * slope + self.value * bend * unit)[:, None] * unit / 2
        self.bends = self.bends * value + joint + joint.swap(0, 1)
        self.J, self.value = self.J * value + self.value * slope * unit, self.value * value


def _features(boxes: AxisBatch, anchored: Anchored) -> list[_Feature]:
    zero = boxes.exact(np.zeros(boxes.lo.shape))
    features, half = [_Feature(zero) for _ in boxes.lo], boxes.half.where(anchored.is_narrow, 0.0)
    for k, is_narrow in enumerate(anchored.is_narrow):
        if k == CORRELATION:
            rho, rise, s = anchored.rho, anchored.rest / 2, half[k]
            loose = (anchored.ends[1] - rho).max(rho - anchored.ends[0]).where(~is_narrow, 0.0)
            bend, doubt = -rise * rho * s * s / 2, rise * s * s * s / (6 - 1.5 * s)
            features[k].multiply(k, rho, rise * s, bend, doubt, loose)
            continue
        for a in (k, CORRELATION)[: 1 + (k < CORRELATION)]:
            low, high = (x[k] * x[k] if a == k else x[k] for x in anchored.ratios)
            s, loose = (
                half[k] * (1 if a == k else 0.5),
                (high - 1).max(1 - low).where(~is_narrow, 0.0),
            )
            features[a].multiply(k, zero[0] + 1, s, s * s / 2, s * s * s / (6 - 1.5 * s), loose)
    return features


def _eigenvalue_range(form: PairForm, anchored: Anchored) -> tuple[Balls, Balls]:
    """How far the covariance can fall and rise. Each is padded as the kernels pad it."""
    (s1, s2), (a, b, r), (less, more) = anchored.sd, anchored.corners, anchored.noise
    n00, n01, n11 = (anchored.sigma * anchored.sigma * x for x in form.least_error.flat[[0, 1, 3]])
    unit1, unit2 = (s1 * s1 + n00).sqrt(), (s2 * s2 + n11).sqrt()
    s1, s2, rho = s1 / unit1, s2 / unit2, anchored.rho
    n00, n01, n11 = n00 / (unit1 * unit1), n01 / (unit1 * unit2), n11 / (unit2 * unit2)
    B = rho * s1 * s2 + n01
    det = ((1 - B) * (1 + B)).if_nonnegative()

    def largest(d00: Balls, d01: Balls, d11: Balls, noise: Balls) -> Balls:
        e00, e01 = d00 * s1 * s1 + noise * n00, d01 * s1 * s2 + noise * n01
        off, last = e01 - B * e00, (d11 * s2 * s2 + noise * n11 - 2 * B * e01 + B * B * e00) / det
        gap = (e00 - last) / 2
        return ((e00 + last) / 2 + (gap * gap + off * off / det).root_above()).largest().max(noise)

    # The coefficients' priors never change, even if a file puts the anchor outside its box.
    rise = largest(a * a - 1, r * a * b - rho, b * b - 1, more).max(0.0)
    fall = largest(2 - 2 * a, rho - r * (a + b - 1), 2 - 2 * b, -less).max(0.0)
    size = np.max([1 + more.mid, *(a * a).mid, *(b * b).mid], axis=0)
    pad = np.abs(8 * form.unit * (size + fall.mid + rise.mid) / det.mid)
    fall, rise = (
        x.exact(np.maximum(x.mid + pad, x.upper().mid)).max(x).upper() for x in (fall, rise)
    )
    return fall.where((0.99 - fall).is_nonnegative()), rise


def _log_share(mu: Balls, direction: int) -> Balls:
    """A bound on (mu - log(1 + mu)) / mu^2."""
    series = 0.5 - mu / 3 + direction * (0.3 * mu * mu + 1e-15)
    direct = (mu - (1 + mu).log()) / (mu * mu) * (1 + direction * 1e-11)
    return series.where(np.abs(mu.mid) < 1e-3, direct)


def by_features(boxes: AxisBatch, form: PairForm) -> Proved:
    anchored, d, u = Anchored(boxes, form), len(boxes.lo), boxes.u
    g, q, T, R = anchored.at.moments
    alpha, T, R = (q - g)[:d] / 2, T[:d, :d], R[:d, :d]
    features, (fall, rise) = _features(boxes, anchored), _eigenvalue_range(form, anchored)
    J, bends, doubt, loose = (
        stacked([getattr(x, name) for x in features]) for name in ("J", "bends", "doubt", "loose")
    )
    rows, bounded = abs(bends).sum(2), boxes.is_bounded
    beyond, half = loose + (rows + doubt).sum(1), boxes.half.where(bounded, 1.0)
    means, squares, cubes = (x.where(bounded, 0.0) / half for x in h_moments(boxes))
    squares, cubes = squares / half, cubes / (half * half)
    # What the stored slope leaves of the linear terms.
    tilt = (
        abs((u.slope - boxes.slope) * half + (alpha[:, None] * J).sum()).where(bounded, 0.0).sum()
    )
    cubic = (u.cubic * half * half * half).where(bounded, 0.0)
    skew, apart = (cubic * cubes).sum(), ~np.eye(d, dtype=bool)[..., None]
    spread, fourth = squares - means * means, (6 * squares - 1).max(0.0) / 5

    def side(sign: int, A: Balls, bend: Balls) -> tuple[Balls, Balls, Balls, Balls]:
        """The least, the most, the mean and the variance."""
        AJ = (A[:, :, None] * J).sum(1)
        reach = abs(AJ).sum(1) + (abs(A) * beyond).sum(1) / 2
        weight = abs(alpha) + reach
        constant = (weight * loose).sum() + tilt
        H = (J[:, :, None] * AJ[:, None] / 2 + sign * alpha[:, None, None] * bends).sum()
        own = diagonal(H) + (sign * bend * half * half / 2).where(bounded, 0.0)
        own += (weight[:, None] * doubt + reach[:, None] * rows).sum()
        H = H.where(apart, 0.0)
        cross, pull = abs(H).sum(1) + abs(cubic), (H * means).sum(1)
        single = abs(own) * (fourth - squares * squares).root_above()
        single += 2 * abs(pull) * spread.root_above() + abs(cubic) * fourth.root_above()
        return (
            constant + (own - cross).min(0.0).sum(),
            constant + (own + cross).max(0.0).sum(),
            constant + (own * squares + pull * means).sum() + sign * skew,
            (single * single + 2 * spread * (H * H * spread).sum(1)).sum(),
        )

    upper = side(1, _log_share(-fall, 1) * T - R / (1 + rise), u.most_bend)
    _, most, mean, _ = side(-1, R / (1 - fall) - _log_share(rise, -1) * T, u.least_bend)
    base, floor = boxes.base()
    high, volume = base - (anchored.at.G + anchored.at.Q) / 2, boxes.log_volume()
    low = high + floor.where(~bounded, 0.0).sum()
    return Proved(
        high + upper[1], low - most, low + volume - mean, high + volume + log_mean_exp(*upper)
    )
