"""Bound boxes of a 2 x 2 covariance. See "A 2 x 2 covariance" in docs/proofs.md."""

from math import inf

import numpy as np

from pymc_exactbox.bounds.kernels.axis import expand
from pymc_exactbox.bounds.kernels.boxes import (
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    NO_BOUND,
    RULE,
    SLOPE,
    SPLIT_AXIS,
    TOP,
    Axes,
)
from pymc_exactbox.bounds.kernels.roofs import CEILING, FEATURES, NARROW, line_above
from pymc_exactbox.bounds.kernels.tilted import side_integral
from pymc_exactbox.bounds.pairs.moments import (
    Groups,
    Room,
    Value,
    correlation,
    differentiate,
    evaluate,
)
from pymc_exactbox.bounds.pairs.taylor import (
    AxisFactor,
    Features,
    multiply,
    planes,
    reset,
    third_order,
    total_change,
)
from pymc_exactbox.model.pairs import CORRELATION, NOISE
from pymc_exactbox.runtime.jit import exp, expm1, inner, kernel, log, sqrt

# An anchor is no further than this from the centre, in log variance, and no lower in the noise.
REACH, NOISE_DEPTH = 100.0, 10.0
# The ceiling stops where an effect times its column is this many residual standard deviations.
# The second is tried where the first leaves too few digits.
STIFFEST = 1e7, 1e4
# A contrast is used if its products with the design are within this many rounding units of zero.
CONTRAST_UNITS = 100.0
# An anchor is far once the ceiling's G + Q there would exceed the centre's by this.
_FAR = 30.0


@kernel
def bound_boxes(
    axes: Axes,
    groups: Groups,
    room: Room,
    features: Features,
    lo: np.ndarray,
    hi: np.ndarray,
    by_top: bool,
    peak: float,
    results: np.ndarray,
) -> None:
    """`peak` is G + Q at the centre, as a guide. The last row of `results` is for working."""
    for i in range(len(lo)):
        out, other = results[i], results[-1]
        _bound_box(axes, groups, room, features, lo[i], hi[i], by_top, peak, out, other)


@kernel
def log_densities(
    axes: Axes, groups: Groups, room: Room, points: np.ndarray, out: np.ndarray
) -> None:
    """The log density, its allowance, G + Q, u' and u''. In a wide `out`, alpha and T/2 - R."""
    for i in range(len(points)):
        at = _evaluate_at(groups, room, points[i])
        value = axes.constant - 0.5 * (at.G + at.Q)
        allowance = axes.constant_error + at.G_error + at.Q_error
        for k in range(points.shape[1]):
            u = expand(axes, k, points[i, k], 0.0, 0.0)
            value, allowance = value + u.value, allowance + u.allowance
            out[i, 3 + k], out[i, 7 + k] = u.slope, u.most_bend
        out[i, 0], out[i, 1], out[i, 2] = value, allowance, at.G + at.Q
        if out.shape[1] > 11:
            differentiate(groups, room)
            for a in range(4):
                out[i, 11 + a] = 0.5 * (room.q[a] - room.g[a])
                for b in range(4):
                    out[i, 15 + 4 * a + b] = 0.5 * room.T[a, b] - room.R[a, b]


@inner
def _evaluate_at(groups: Groups, room: Room, x: np.ndarray) -> Value:
    sigma = exp(0.5 * x[NOISE]) if len(x) > NOISE else 1.0
    return evaluate(groups, room, exp(0.5 * x[0]), exp(0.5 * x[1]), x[CORRELATION], sigma)


@inner
def _bound_box(
    axes: Axes,
    groups: Groups,
    room: Room,
    features: Features,
    lo: np.ndarray,
    hi: np.ndarray,
    by_top: bool,
    peak: float,
    out: np.ndarray,
    other: np.ndarray,
) -> None:
    d = len(lo)
    c = out[SLOPE + d :]
    least_Q, holds, axis = 0.0, False, _open_axis(axes, lo, hi)
    _place_anchor(axes, lo, hi, c)
    if axis < 0:
        at = _evaluate_at(groups, room, c)
        axis = _widest(lo, hi)
        if at.G_error < inf:
            differentiate(groups, room)
            least_Q = _dual_Q(at, room, lo, hi, c)
            holds = _expansion(axes, groups, at, room, features, lo, hi, c, out)
            root = _contrast_root(groups, c, c, c[NOISE] if d > NOISE else 0.0)
            is_far = at.G + root * root > peak + _FAR
            axis = _best_cut(axes, groups, room, features, lo, hi, c, holds, is_far)
    out[RULE], out[SPLIT_AXIS] = FEATURES if holds else NO_BOUND, axis
    if holds and out[GAP] < 4.0:
        return
    if not holds:
        out[TOP], out[GAP], out[MASS_LOWER], out[MASS_UPPER] = inf, inf, -inf, inf
        for k in range(d):
            out[SLOPE + k] = 0.0
    for stiffest in STIFFEST:
        _ceiling(axes, groups, room, lo, hi, least_Q, stiffest, other)
        if other[TOP] < inf:
            break
    judge = TOP if by_top else MASS_UPPER
    if other[judge] < out[judge] - (1.0 if holds else 0.0) or (not holds and other[TOP] < inf):
        out[RULE], out[GAP], out[MASS_LOWER] = CEILING, inf, -inf
        out[TOP], out[MASS_UPPER] = other[TOP], other[MASS_UPPER]
        for k in range(d):
            out[SLOPE + k] = other[SLOPE + k]


@inner
def _open_axis(axes: Axes, lo: np.ndarray, hi: np.ndarray) -> int:
    """Of the axes that leave no anchor, the one that starts nearest the centre. Or else -1."""
    axis, nearest = -1, inf
    for k in range(len(lo)):
        centre = axes.centre[k]
        if k != CORRELATION and (hi[k] > centre + REACH or (k == NOISE and lo[k] < centre - REACH)):
            distance = max(lo[k] - centre, centre - hi[k], 0.0) * (2.0 if k == NOISE else 1.0)
            if distance < nearest:
                axis, nearest = k, distance
    return axis


@inner
def _widest(lo: np.ndarray, hi: np.ndarray) -> int:
    axis, widest = 0, 0.0
    for k in range(len(lo)):
        width = hi[k] - lo[k] if hi[k] - lo[k] < inf else 0.0
        if k == CORRELATION and max(lo[k], -hi[k]) < 40.0:
            width = min(hi[k] - lo[k], NARROW)
        if width > widest:
            axis, widest = k, width
    return axis


@inner
def _place_anchor(axes: Axes, lo: np.ndarray, hi: np.ndarray, c: np.ndarray) -> None:
    """The middle of a narrow axis. On any other, about half way in what the axis stands for."""
    for k in range(len(lo)):
        if _is_narrow(axes, k, lo[k], hi[k]):
            c[k] = 0.5 * (lo[k] + hi[k])
            continue
        c[k] = hi[k] - 0.7
        if k == CORRELATION:
            c[k] = lo[k] + 0.7 if lo[k] > -1.0 else c[k] if hi[k] < 1.0 else 0.0
        c[k] = min(max(c[k], axes.centre[k] - REACH), axes.centre[k] + REACH)


@inner
def _is_narrow(axes: Axes, k: int, lo: float, hi: float) -> bool:
    return hi - lo <= NARROW and axes.centre[k] - REACH <= lo and hi <= axes.centre[k] + REACH


# The expansion


@inner
def _expansion(
    axes: Axes,
    groups: Groups,
    at: Value,
    room: Room,
    features: Features,
    lo: np.ndarray,
    hi: np.ndarray,
    c: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Returns whether it holds."""
    d, widths = len(lo), 0.0
    reset(features)
    for k in range(d):
        is_narrow = _is_narrow(axes, k, lo[k], hi[k])
        if k == CORRELATION:
            multiply(features, k, k, _correlation_factor(lo[k], hi[k], c[k], is_narrow))
        else:
            multiply(features, k, k, _power_factor(lo[k], hi[k], c[k], is_narrow, 1.0))
            widths += max(hi[k] - c[k], c[k] - lo[k] if k == NOISE else 0.0, 0.0)
        if k < CORRELATION:
            multiply(features, CORRELATION, k, _power_factor(lo[k], hi[k], c[k], is_narrow, 0.5))
    change = total_change(features)
    fall, rise = _eigenvalue_range(groups, lo, hi, c)
    holds = fall < 0.95 and rise < 1e3
    if holds:
        growth = exp(widths) * (1.0 + 2.0 * at.largest * change) ** 2 / (1.0 - fall) ** 2
        allowance = growth * (at.G_error + at.Q_error)
        value = -0.5 * (at.G + at.Q)
        holds = planes(axes, room, features, lo, hi, value, allowance, fall, rise, out)
    return holds


@inner
def _power_factor(lo: float, hi: float, c: float, is_narrow: bool, power: float) -> AxisFactor:
    """Of exp(power * (x - c))."""
    if is_narrow:
        s = 0.5 * power * (hi - lo)
        return AxisFactor(1.0, s, 0.5 * s * s, third_order(s), 0.0)
    return AxisFactor(1.0, 0.0, 0.0, 0.0, max(expm1(power * (hi - c)), -expm1(power * (lo - c))))


@inner
def _correlation_factor(lo: float, hi: float, c: float, is_narrow: bool) -> AxisFactor:
    rho, rest = correlation(c)
    if is_narrow:
        s, slope = 0.5 * (hi - lo), 0.5 * rest
        return AxisFactor(rho, slope * s, -0.5 * slope * rho * s * s, slope * third_order(s), 0.0)
    # Near a correlation of one these differences are all rounding.
    loose = max(correlation(hi)[0] - rho, rho - correlation(lo)[0]) + 1e-15
    return AxisFactor(rho, 0.0, 0.0, 0.0, loose)


@inner
def _corner(lo: np.ndarray, hi: np.ndarray, c: np.ndarray, i: int) -> tuple[float, float, float]:
    """Each standard deviation, as a multiple of the anchor's, and the correlation."""
    a = exp(0.5 * ((hi[0] if i & 1 else lo[0]) - c[0]))
    b = exp(0.5 * ((hi[1] if i & 2 else lo[1]) - c[1]))
    return a, b, correlation(hi[CORRELATION] if i & 4 else lo[CORRELATION])[0]


@inner
def _eigenvalue_range(
    groups: Groups, lo: np.ndarray, hi: np.ndarray, c: np.ndarray
) -> tuple[float, float]:
    """How far the covariance can fall and rise, as a share of the anchor's."""
    noise, less, more = 1.0, 0.0, 0.0
    if len(lo) > NOISE:
        noise, less, more = exp(c[NOISE]), expm1(lo[NOISE] - c[NOISE]), expm1(hi[NOISE] - c[NOISE])
    s1, s2, rho = exp(0.5 * c[0]), exp(0.5 * c[1]), correlation(c[CORRELATION])[0]
    N = groups.least_error
    # In units that give B = S + noise N a diagonal of ones.
    unit1, unit2 = sqrt(s1 * s1 + noise * N[0, 0]), sqrt(s2 * s2 + noise * N[1, 1])
    s1, s2, n01 = s1 / unit1, s2 / unit2, noise * N[0, 1] / (unit1 * unit2)
    n00, n11 = noise * N[0, 0] / (unit1 * unit1), noise * N[1, 1] / (unit2 * unit2)
    B = rho * s1 * s2 + n01
    det = (1.0 - B) * (1.0 + B)
    fall, rise, size = -less, more, 1.0 + more
    for i in range(8):
        a, b, r = _corner(lo, hi, c, i)
        e00, e11 = (a * a - 1.0) * s1 * s1 + more * n00, (b * b - 1.0) * s2 * s2 + more * n11
        rise = max(rise, _largest(e00, (r * a * b - rho) * s1 * s2 + more * n01, e11, B, det))
        e00, e11 = 2.0 * (1.0 - a) * s1 * s1 - less * n00, 2.0 * (1.0 - b) * s2 * s2 - less * n11
        e01 = (rho - r * (a + b - 1.0)) * s1 * s2 - less * n01
        fall, size = max(fall, _largest(e00, e01, e11, B, det)), max(size, a * a, b * b)
    if not det > 1e-10:
        return inf, inf
    pad = 8.0 * groups.eta * (size + fall + rise) / det
    return fall + pad, rise + pad


@inner
def _largest(e00: float, e01: float, e11: float, B: float, det: float) -> float:
    """The largest eigenvalue of a matrix, against the one with a diagonal of ones and B off it."""
    off, last = e01 - B * e00, (e11 - 2.0 * B * e01 + B * B * e00) / det
    return 0.5 * (e00 + last) + sqrt(0.25 * (e00 - last) ** 2 + off * off / det)


@inner
def _best_cut(
    axes: Axes,
    groups: Groups,
    room: Room,
    features: Features,
    lo: np.ndarray,
    hi: np.ndarray,
    c: np.ndarray,
    holds: bool,
    is_far: bool,
) -> int:
    """A guess. If `is_far`, the ceiling will do, and a thin ridge need not be followed."""
    axis, best = 0, -inf
    for k in range(len(lo)):
        step = loose = 0.0
        if _is_narrow(axes, k, lo[k], hi[k]):
            for a in range(len(lo)):
                for b in range(len(lo)):
                    step += features.J[a, k] * room.T[a, b] * features.J[b, k]
        else:
            for a in range(len(lo)):
                share = 0.0
                if a == k == CORRELATION:
                    share = _correlation_factor(lo[k], hi[k], c[k], False).loose
                elif a == k or (a == CORRELATION and k < CORRELATION):
                    share = _power_factor(lo[k], hi[k], c[k], False, 1.0 if a == k else 0.5).loose
                    if a != k:
                        share *= max(abs(correlation(lo[a])[0]), abs(correlation(hi[a])[0]))
                step += share * share * room.T[a, a]
                loose += share * (features.weight[0, a] + features.weight[1, a])
        if is_far:
            step = min(step, 0.25 * len(groups.roots) * (hi[k] - lo[k]) ** 2)
        score = features.loss[k] + loose if holds else step
        if score > best:
            axis, best = k, score
    return axis


# The ceiling


@inner
def _dual_Q(at: Value, room: Room, lo: np.ndarray, hi: np.ndarray, c: np.ndarray) -> float:
    """At most Q on the box, from the anchor's residual."""
    q, rho, most, size = room.q, correlation(c[CORRELATION])[0], -inf, 0.0
    for i in range(8):
        a, b, r = _corner(lo, hi, c, i)
        most = max(most, q[0] * (a * a - 1.0) + q[1] * (b * b - 1.0) + q[2] * (r * a * b - rho))
        size = max(size, 3.0 + (a + b) ** 2)
    growth = 1.0
    if len(lo) > NOISE:
        most += q[NOISE] * expm1(hi[NOISE] - c[NOISE])
        size, growth = size + exp(hi[NOISE] - c[NOISE]), exp(c[NOISE] - lo[NOISE])
    error = 4.0 * at.largest * size * at.Q_error
    least = max(at.Q - at.Q_error, 0.0) ** 2 / (at.Q + most + error) - growth * error
    return least if 0.0 < least < inf else 0.0


@inner
def _contrast_root(groups: Groups, lo: np.ndarray, hi: np.ndarray, level: float) -> float:
    """At most the root of Q on the box, for a log noise up to `level`, were the contrasts exact."""
    low, high = lo[CORRELATION], hi[CORRELATION]
    rest, best = correlation(min(max(0.0, low), high))[1], 0.0
    for k in range(2):
        contrast, ratio = groups.contrasts[k], exp(0.5 * (hi[k] - lo[1 - k]))
        noise = exp(0.5 * level) * (contrast[2] + ratio * contrast[3])
        root = (contrast[0] - ratio * contrast[1]) / sqrt(exp(hi[k]) * rest + noise * noise)
        best = root if best < root < inf else best
    return best


@inner
def _ceiling(
    axes: Axes,
    groups: Groups,
    room: Room,
    lo: np.ndarray,
    hi: np.ndarray,
    least_Q: float,
    stiffest: float,
    out: np.ndarray,
) -> None:
    """An upper plane on any box, from the least G and the least Q."""
    # G is taken between these two levels of the noise, and falls by `count` for each unit below.
    low = high = count = 0.0
    is_covered = True
    if len(lo) > NOISE:
        floor, top = axes.centre[NOISE] - NOISE_DEPTH, axes.centre[NOISE] + REACH
        if lo[NOISE] < floor:
            low = high = min(max(hi[NOISE], floor), top)
            count = axes.n[NOISE]
        else:
            low = min(lo[NOISE], top)
            high = hi[NOISE] if hi[NOISE] <= top else low
        is_covered = hi[NOISE] <= high
        if count > 0 and not is_covered:
            out[TOP] = out[MASS_UPPER] = inf
            return
    a_lo, a_hi, a_is_open = _span(axes, 0, lo[0], hi[0], low, stiffest / groups.longest[0])
    b_lo, b_hi, b_is_open = _span(axes, 1, lo[1], hi[1], low, stiffest / groups.longest[1])
    ends = correlation(lo[CORRELATION]), correlation(hi[CORRELATION])
    widen = sqrt(1.0 + max(abs(ends[0][0]), abs(ends[1][0]))) * (1.0 + groups.eta)
    at = evaluate(groups, room, widen * a_hi, widen * b_hi, 0.0, exp(0.5 * high))
    sigma = exp(0.5 * low)
    a_lo, a_hi, b_lo, b_hi = a_lo / sigma, a_hi / sigma, b_lo / sigma, b_hi / sigma
    if a_is_open or b_is_open:
        G = _least_groups(groups, a_hi, a_hi, 0.0, b_hi, ends) if a_is_open else inf
        G = min(G, _least_groups(groups, 0.0, a_hi, b_hi, b_hi, ends) if b_is_open else inf)
    else:
        G = _least_groups(groups, a_lo, a_hi, b_lo, b_hi, ends)
        if is_covered:
            root = 0.98 * _contrast_root(groups, lo, hi, high) - CONTRAST_UNITS * sqrt(at.Q_error)
            least_Q = max(least_Q, at.Q - at.Q_error, root * root if root > 0 else 0.0)
    rows = axes.n[NOISE] * low if len(lo) > NOISE else 0.0
    allowance = 2.0 * exp(0.5 * (high - low)) * at.G_error + axes.constant_error
    size = G + abs(rows) + abs(at.log_det) + least_Q
    top, log_volume = axes.constant - 0.5 * (G + rows + at.log_det + least_Q), 0.0
    for k in range(len(lo)):
        tilt = -0.5 * count if k == NOISE else 0.0
        height, slope = line_above(axes, k, lo[k], hi[k], tilt, high)
        out[SLOPE + k] = slope
        top, size = top + height, size + abs(height)
        log_volume += log(side_integral(slope, hi[k] - lo[k]))
    top += allowance + axes.eta * size
    out[TOP] = top if abs(top) < inf else inf
    mass = out[TOP] + log_volume + axes.eta * abs(log_volume)
    out[MASS_UPPER] = mass if abs(mass) < inf else inf


@inner
def _span(
    axes: Axes, k: int, lo: float, hi: float, noise: float, ratio: float
) -> tuple[float, float, bool]:
    """The range of a standard deviation, and whether the box goes on beyond it."""
    cap = min(noise + 2.0 * log(ratio), axes.centre[k] + REACH)
    if hi > cap:
        return exp(0.5 * min(lo, cap)), exp(0.5 * min(lo, cap)), True
    return exp(0.5 * lo), exp(0.5 * max(hi, cap - 3.0 * REACH)), False


@inner
def _least_groups(
    groups: Groups,
    a_lo: float,
    a_hi: float,
    b_lo: float,
    b_hi: float,
    ends: tuple[tuple[float, float], tuple[float, float]],
) -> float:
    """At most the sum of log det(I + R S R'), for these standard deviations and correlations."""
    roots, total, rest = groups.roots, 0.0, min(ends[0][1], ends[1][1])
    for j in range(len(roots)):
        first, second = abs(roots[j, 0, 0]), sqrt(roots[j, 0, 1] ** 2 + roots[j, 1, 1] ** 2)
        cosine = roots[j, 0, 0] * roots[j, 0, 1] / (first * second) if first * second > 0 else 0.0
        gamma = max(min(cosine * ends[0][0], cosine * ends[1][0]) - groups.eta, -1.0)
        u, v = first * a_lo, second * b_lo
        other_v, other_u = (
            min(max(-gamma * u, v), second * b_hi),
            min(max(-gamma * v, u), first * a_hi),
        )
        trace = min(
            (u - other_v) ** 2 + 2.0 * (1.0 + gamma) * u * other_v,
            (v - other_u) ** 2 + 2.0 * (1.0 + gamma) * v * other_u,
        )
        total += log(1.0 + trace + (u * roots[j, 1, 1] * b_lo) ** 2 * rest)
    return total
