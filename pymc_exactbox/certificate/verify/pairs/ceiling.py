"""Rule -4: an upper plane from the least G and the least Q, for whatever slope a box stores."""

from __future__ import annotations

import math

import numpy as np

from pymc_exactbox.certificate.verify.arrays import Balls, stacked
from pymc_exactbox.certificate.verify.batch import AxisBatch, Proved
from pymc_exactbox.certificate.verify.pairs.features import REACH, Anchored, correlation_at
from pymc_exactbox.certificate.verify.pairs.moments import Evaluation, times
from pymc_exactbox.certificate.verify.wide import top_with_axes
from pymc_exactbox.model.pairs import CORRELATION, NOISE
from pymc_exactbox.reduction.pairs import PairForm

STIFFEST, NOISE_DEPTH = (1e7, 1e4), 10.0


def by_ceiling(boxes: AxisBatch, form: PairForm, stiffest: float) -> Proved:
    lo, hi, exact, centre = boxes.lo, boxes.hi, boxes.exact, boxes.centre
    low = high = np.zeros(lo.shape[1])
    is_deep, is_covered, slopes = low > 0, low == 0, np.zeros(lo.shape)
    if len(lo) > NOISE:
        floor, top = centre[NOISE] - NOISE_DEPTH, centre[NOISE] + REACH
        is_deep = lo[NOISE] < floor
        low = np.where(is_deep, np.clip(hi[NOISE], floor, top), np.minimum(lo[NOISE], top))
        high = np.where(is_deep | (hi[NOISE] > top), low, hi[NOISE])
        is_covered, slopes[NOISE] = hi[NOISE] <= high, -form.n_rows / 2 * is_deep

    cap = np.minimum(low + 2 * np.log(stiffest / form.longest)[:, None], centre[:2] + REACH)
    is_open = hi[:2] > cap
    start = np.where(is_open, np.minimum(lo[:2], cap), lo[:2])
    stop = np.where(is_open, start, np.maximum(hi[:2], cap - 3 * REACH))
    least = (exact(np.where(np.isinf(start), 0.0, start)) / 2).exp().where(start > -math.inf, 0.0)
    most, sigma, upper_sigma = ((exact(x) / 2).exp() for x in (stop, low, high))
    (r_lo, rest_lo), (r_hi, rest_hi) = (correlation_at(exact, x[CORRELATION]) for x in (lo, hi))
    widen = (1 + abs(r_lo).max(abs(r_hi))).sqrt()
    at = Evaluation(form, widen * most[0], widen * most[1], exact(0 * low), upper_sigma)

    # An open box is scaled back onto one of two faces.
    least, most, is_closed = least / sigma, most / sigma, ~is_open.any(axis=0)
    faces = []
    for k in range(2):
        face = most.where(np.arange(2)[:, None] == np.where(is_open[k], k, 1 - k), 0.0)
        ends = r_lo, r_hi, rest_lo.min(rest_hi)
        faces.append(_least_groups(form, least.where(is_closed, face), most, *ends))
    G = faces[0].min(faces[1]) + at.log_det + form.n_rows * exact(low)

    least_Q = -exact(0 * low)
    for found in (at.Q, _by_contrasts(boxes, form, at, upper_sigma)):
        least_Q = least_Q.or_lower(-found.where(is_closed & is_covered))
    least_Q = -least_Q.or_lower(-_by_anchor(boxes, form))
    height = -(G + least_Q) / 2 + ((exact(boxes.near) - low) * slopes).sum()
    height = height.where(is_covered | ~is_deep)
    return boxes.from_above(top_with_axes(boxes, height, exact(slopes)))


def _least_groups(
    form: PairForm, least: Balls, most: Balls, r_lo: Balls, r_hi: Balls, rest: Balls
) -> Balls:
    """At most the sum of log det(I + R S R'), for deviations from `least` to `most`."""
    r00, r01, r11 = (least.exact(x)[:, None] for x in form.roots.reshape(-1, 4).T[[0, 1, 3]])
    is_seen = np.asarray(form.roots[:, :, 1].any(axis=1))[:, None]
    first, second = abs(r00), (r01 * r01 + r11 * r11).sqrt().where(is_seen, 0.0)
    cosine = (r01 * np.sign(r00.mid) / second).where(is_seen, 0.0)
    gamma = (cosine * r_lo).min(cosine * r_hi).max(-1.0)
    u, v, u_hi, v_hi = first * least[0], second * least[1], first * most[0], second * most[1]

    def on_edge(u: Balls, v: Balls, v_hi: Balls) -> Balls:
        distance = (v + gamma * u).max(-v_hi - gamma * u).max(0.0)
        return distance * distance + (1 - gamma) * (1 + gamma) * u * u

    area = u * r11 * least[1]
    trace = on_edge(u, v, v_hi).min(on_edge(v, u, u_hi)).lower().max(0.0)
    return (1 + trace + area * area * rest).log().sum()


def _by_anchor(boxes: AxisBatch, form: PairForm) -> Balls:
    """At most Q, from the anchor's residual."""
    anchored = Anchored(boxes, form)
    (a, b, r), Q, q = anchored.corners, anchored.at.Q, anchored.at.moments[1]
    changes = q[0] * (a * a - 1) + q[1] * (b * b - 1) + q[2] * (r * a * b - anchored.rho)
    return Q * Q / (changes + Q + q[NOISE] * anchored.noise[1]).largest()


def _by_contrasts(boxes: AxisBatch, form: PairForm, at: Evaluation, sigma: Balls) -> Balls:
    """At most Q, from a contrast between groups. `at` is above the whole box."""
    exact, lo, hi, p = boxes.exact, boxes.lo, boxes.hi, form.n_columns
    rest = correlation_at(exact, np.clip(0.0, lo[CORRELATION], hi[CORRELATION]))[1]
    best = exact(np.zeros(lo.shape[1]))
    for k, weights in enumerate(form.contrasts):
        if not (is_used := weights != 0).any():
            continue
        r00, r01, r11 = (exact(x) for x in form.roots[is_used].reshape(-1, 4).T[[0, 1, 3]])
        c = exact(weights[is_used])
        c /= (c * c).sum().sqrt()
        z = stacked([c.join([c / r00, -c * r01 / (r00 * r11)]), c.join([0 * c, c / r11])])[
            [k, 1 - k]
        ]
        products = times(z, exact(np.concatenate(form.grouped[is_used].swapaxes(0, 1))))
        ratio = ((exact(hi[k]) - lo[1 - k]) / 2).exp()
        # Each row has z's products with the nearly orthonormal columns, and then with the residual.
        products = times(products[None], exact(at.triangle))
        strays = 1.01 * (products[..., :p] * products[..., :p]).sum(2).root_above()
        stray, errors = strays[:, 0] + ratio * strays[:, 1], (z * z).sum(1).sqrt()
        value = abs(products[:, 0, p]) - ratio * abs(products[:, 1, p]) - stray * at.overlap
        noise = sigma * (errors[0] + ratio * errors[1])
        root = value.if_nonnegative() / ((exact(hi[k]).exp() * rest + noise * noise).sqrt() + stray)
        best = best.or_lower(-root * root)
    return -best
