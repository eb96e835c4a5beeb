"""The third-order bound on one box, from one evaluation. docs/proofs.md derives it."""

import math

import numpy as np

from pymc_exactbox.bounds.kernels.curves import expand, majorant
from pymc_exactbox.bounds.kernels.layout import (
    AXIS,
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    REACH,
    RULE,
    SLOPE,
    TAYLOR,
    TOP,
    Packed,
    Scratch,
)
from pymc_exactbox.bounds.kernels.regression import evaluate
from pymc_exactbox.runtime.jit import inner

MAX_RADIUS = 0.9


@inner
def decay_integral(slope: float, width: float) -> float:
    """The integral of exp(-|slope| t) for t from 0 to `width`."""
    return -math.expm1(-abs(slope) * width) / abs(slope) if abs(slope) * width > 1e-17 else width


@inner
def _tilted_moments(slope: float, half: float) -> tuple[float, float]:
    """E h and E h^2, for h in [-half, half] with density proportional to exp(slope h)."""
    a = slope * half
    if abs(a) < 0.5:
        # Lambert's continued fraction for (coth a - 1/a) / a, which would cancel.
        ratio = 0.0
        for odd in range(19, 1, -2):
            ratio = 1.0 / (odd + a * a * ratio)
    else:
        ratio = (1.0 / math.tanh(a) - 1.0 / a) / a
    return half * a * ratio, half * half * (1.0 - 2.0 * ratio)


@inner
def _tilted_power(slope: float, width: float, power: float) -> float:
    """E exp(power (x - hi)) under the same density."""
    ratio = decay_integral(slope + power, width) / decay_integral(slope, width)
    return ratio if slope >= 0 else ratio * math.exp(-min(power, -slope) * width)


@inner
def spectral_radius(step: np.ndarray, norm: np.ndarray, d: int) -> float:
    """Bound the norm of sum(delta_k P_k), given |delta_k| <= step, |P_k| <= norm, sum(P) <= I."""
    best = math.inf
    for j in range(-1, d):
        level = step[j] if j >= 0 else 0.0
        total = level
        for k in range(d):
            total += max(step[k] - level, 0.0) * norm[k]
        best = min(best, total)
    return best


@inner
def quadratic_range(work: Scratch, k: int, m: int, radius: float) -> tuple[float, float]:
    """Entry (k, m) of the quadratic forms in delta below and above the log likelihood."""
    T, R = work.T[k, m], work.R[k, m]
    below = 0.5 * ((0.5 - radius / 3.0) * T - R / (1.0 - radius))
    above = 0.5 * ((0.5 + radius / (3.0 * (1.0 - radius))) * T - R / (1.0 + radius))
    return below, above


@inner
def taylor_bound(
    packed: Packed, work: Scratch, lo: np.ndarray, hi: np.ndarray, out: np.ndarray
) -> None:
    """Write the box's best axis to `out`, and its bounds too if the expansion is valid there."""
    d, anchor, g, q = len(lo), work.point, work.g, work.q
    step, norm, mean, square = work.axes[1], work.axes[2], work.axes[3], work.axes[4]
    score = work.axes[5]
    for k in range(d):
        anchor[k], step[k] = packed.centre[k], 0.0
        if packed.active[k]:
            if hi[k] > packed.centre[k] + REACH:
                return
            middle = hi[k] + math.log(0.5 + 0.5 * math.exp(lo[k] - hi[k]))
            anchor[k] = max(middle, packed.centre[k] - REACH)
            step[k] = max(-math.expm1(lo[k] - anchor[k]), math.expm1(hi[k] - anchor[k]))
    G, Q, G_error, Q_error, share_error = evaluate(packed, work)
    if not G_error + Q_error < math.inf:
        return
    for k in range(d):
        norm[k] = min(1.0, math.sqrt(max(work.T[k, k], 0.0) + share_error))
    true_radius = spectral_radius(step, norm, d) * (1.0 + packed.rounding)
    radius = min(true_radius, MAX_RADIUS)

    # log f = base + slope . (x - peak corner) + excess(x). The excess lies between two functions:
    # the one above has range [least, most] and a known mean; the one below has a floor and a mean.
    base = packed.constant - 0.5 * (G + Q)
    least = most = mean_above = floor = mean_below = log_volume = 0.0
    allowance = packed.rounding * (packed.constant_size + abs(G) + Q)
    total_step, decays = 0.0, True
    for k in range(d):
        width, linear = hi[k] - lo[k], 0.5 * (q[k] - g[k])
        low = math.expm1(lo[k] - anchor[k]) if packed.active[k] else 0.0
        high = math.expm1(hi[k] - anchor[k]) if packed.active[k] else 0.0
        chord = offset = centroid = 0.0
        bottom, crest = low, high
        if width < math.inf:
            half, middle = 0.5 * width, 0.5 * (lo[k] + hi[k])
            value, slope, bend_low, bend_high, error = expand(packed, k, middle, half)
            if high - low > 1e-6 * width:
                chord, crest = (high - low) / width, 0.5 * (low + high)
                offset = anchor[k] + math.log(chord) - middle
                bottom = chord - 1.0 - chord * offset
            slope += linear * chord
            centroid, spread = _tilted_moments(slope, half)
            base += value + abs(slope) * half
            least += 0.5 * min(bend_high, 0.0) * half * half
            most += 0.5 * max(bend_high, 0.0) * half * half
            floor += 0.5 * min(bend_low, 0.0) * half * half
            mean_above += 0.5 * bend_high * spread
            mean_below += 0.5 * bend_low * spread
            score[k] = 0.5 * (bend_high - bend_low) * spread + (bend_high * half * half) ** 2 / 32
            allowance += error + packed.rounding * abs(slope) * (half + abs(middle))
            allowance += packed.rounding * abs(linear) * (1.0 + abs(middle))
        else:
            near, far = (hi[k], lo[k]) if hi[k] < math.inf else (lo[k], hi[k])
            value, slope, gap = majorant(packed, k, near, far)
            is_bounded = slope * (far - near) <= 0 or slope == 0
            base += value if is_bounded else math.inf
            floor -= gap
            mean_below -= gap
            # A tangent at a prior's very peak is level, and has no finite mass until it is cut.
            is_at_peak = slope == 0 and gap == math.inf
            score[k] = min(gap, 1.0) if is_bounded and not is_at_peak else math.inf
            decays = decays and slope * (far - near) < 0
        mean[k] = square[k] = 0.0
        if packed.active[k] and decays:
            once = (1.0 + high) * _tilted_power(slope, width, 1.0)
            twice = (1.0 + high) ** 2 * _tilted_power(slope, width, 2.0)
            mean[k], square[k] = once - 1.0, twice - 2.0 * once + 1.0
        smaller, larger = min(linear * bottom, linear * crest), max(linear * bottom, linear * crest)
        least += smaller
        most += larger
        floor += smaller
        mean_above += linear * (mean[k] - chord * centroid)
        mean_below += linear * (mean[k] - chord * centroid)
        score[k] += (larger - smaller) ** 2 / 8
        log_volume += math.log(decay_integral(slope, width))
        total_step += step[k]
        out[SLOPE + k] = slope

    remainder = pull = 0.0
    for k in range(d):
        for m in range(d):
            below, above = quadratic_range(work, k, m, radius)
            extent = step[k] * step[m]
            moment = square[k] if k == m else mean[k] * mean[m]
            least += (min(above, 0.0) if k == m else -abs(above)) * extent
            most += (max(above, 0.0) if k == m else abs(above)) * extent
            floor += (min(below, 0.0) if k == m else -abs(below)) * extent
            mean_above += above * moment
            mean_below += below * moment
            if k == m:
                score[k] += (above - below) * extent / 3 + (above * extent) ** 2 / 8
                remainder += (above - below) * extent / 3
        pull += (step[k] * norm[k]) ** 2

    best = -1.0
    for k in range(d):
        # Halving an axis shrinks its own terms, and its share of the radius that multiplies all.
        gain = score[k] + 0.5 * remainder * (step[k] * norm[k]) ** 2 / (pull + 1e-300)
        if gain > best:
            best, out[AXIS] = gain, k

    allowance += (G_error + Q_error) * (2.0 + 2.0 * total_step) ** 2 / (1.0 - radius)
    allowance += packed.rounding * (most - least + (abs(log_volume) if decays else 0.0))
    least, most, mean_above = least - allowance, most + allowance, mean_above + allowance
    if true_radius > MAX_RADIUS or not abs(base + most) < math.inf:
        return
    out[RULE], out[TOP], out[GAP] = TAYLOR, base + most, most - floor + allowance
    if decays:
        # Jensen below; above, the chord of exp over the range (Edmundson and Madansky).
        fraction = min(1.0, (mean_above - least) / (most - least) + 1e-15)
        chord_mean = math.log(fraction + (1.0 - fraction) * math.exp(least - most))
        out[MASS_LOWER] = base + log_volume + mean_below - allowance
        out[MASS_UPPER] = base + log_volume + most + chord_mean + allowance
