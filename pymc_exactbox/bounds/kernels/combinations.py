"""A `Combination` w on a box: its range, and the share of the mass on one side of a limit."""

from math import inf

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import (
    GAP,
    SLOPE,
)
from pymc_exactbox.runtime.jit import exp, inner, kernel, log1p

# The unit of every allowance for combinations and couplings.
ETA = 2.0**-42
# A box across which the log density may change by more says nothing of its parts' shares.
_WIDEST_SPREAD = 4.0


@inner
def softplus(u: float) -> float:
    return max(u, 0.0) + log1p(exp(-abs(u)))


@inner
def linear_range(
    weights: np.ndarray, odds: np.ndarray, times: float, lo: np.ndarray, hi: np.ndarray
) -> tuple[float, float]:
    """Of ``(weights + times * odds) . x``, rounded outwards."""
    low = high = 0.0
    for k in range(len(lo)):
        a = weights[k] + times * odds[k]
        size = abs(weights[k]) + abs(times * odds[k])
        if a != 0.0:  # The product is exact, so a sum of zero is too.
            least, most = (lo[k], hi[k]) if a > 0 else (hi[k], lo[k])
            low += a * least - ETA * size * abs(least)
            high += a * most + ETA * size * abs(most)
    return low, high


@inner
def _log_add(a: float, b: float, direction: float) -> float:
    top = max(a, b)
    if abs(top) == inf:
        return top
    return top + log1p(exp(min(a, b) - top)) + direction * ETA * (1.0 + abs(top))


@inner
def combination_range(
    weights: np.ndarray, bend: float, odds: np.ndarray, lo: np.ndarray, hi: np.ndarray
) -> tuple[float, float]:
    """Of w, which is `bend` times the log of a sum of two exponentials."""
    low, high = linear_range(weights, odds, 0.0, lo, hi)
    if bend == 0.0:
        return low, high
    other_low, other_high = linear_range(weights, odds, bend, lo, hi)
    n = abs(bend)
    if bend > 0:
        return n * _log_add(low / n, other_low / n, -1.0), n * _log_add(
            high / n, other_high / n, 1.0
        )
    return -n * _log_add(-low / n, -other_low / n, 1.0), -n * _log_add(
        -high / n, -other_high / n, -1.0
    )


@inner
def _softplus_excess(u: float, touch: float) -> float:
    """How far softplus(u) is above its tangent at `touch`. Either may be infinite."""
    if abs(touch) == inf:
        return softplus(u if touch < 0 else -u)
    if abs(u) == inf:
        return inf
    share = 1.0 / (1.0 + exp(-touch))
    return max(softplus(u) - softplus(touch) - share * (u - touch), 0.0)


@inner
def softplus_tangent(
    odds: np.ndarray, touch: float, lo: np.ndarray, hi: np.ndarray
) -> tuple[float, float, float, float]:
    """The slope and intercept of softplus's tangent, its largest excess, and their size."""
    low, high = linear_range(odds, odds, 0.0, lo, hi)
    share, intercept, size = 1.0 / (1.0 + exp(-touch)), 0.0, 1.0
    if abs(touch) < inf:
        intercept, size = softplus(touch) - share * touch, 1.0 + abs(touch)
    for u in (low, high):
        size += abs(u) if abs(u) < inf else 0.0
    excess = max(_softplus_excess(low, touch), _softplus_excess(high, touch))
    return share, intercept, excess + ETA * size, size


@inner
def _area_below(t: float, long: float, short: float) -> float:
    """The chance that a sum of two uniform variables, from 0 to these, is below t."""
    rest = long + short - t
    if t <= 0 or rest <= 0:
        return 0.0 if t <= 0 else 1.0
    if t < short:
        return 0.5 * (t / long) * (t / short)
    return 1.0 - 0.5 * (rest / long) * (rest / short) if rest < short else (t - 0.5 * short) / long


@inner
def share_below(
    weights: np.ndarray,
    bend: float,
    odds: np.ndarray,
    touch: float,
    limit: float,
    lo: np.ndarray,
    hi: np.ndarray,
    slopes: np.ndarray,
    gap: float,
) -> tuple[float, float]:
    """Bounds on the share of the mass where w <= limit, for a density within `gap` of a plane."""
    low, high = combination_range(weights, bend, odds, lo, hi)
    if high <= limit or limit <= low:
        return (1.0, 1.0) if high <= limit else (0.0, 0.0)
    share, intercept, excess, size = softplus_tangent(odds, touch, lo, hi)
    room, size = limit - bend * intercept, abs(limit) + abs(bend) * size
    count, long, short, spread = 0, 0.0, 0.0, gap
    for k in range(len(lo)):
        if weights[k] != 0.0 or (bend != 0.0 and odds[k] != 0.0):
            a, width = weights[k] + bend * share * odds[k], hi[k] - lo[k]
            room -= min(a * lo[k], a * hi[k])
            size += (abs(weights[k]) + abs(bend * odds[k])) * (abs(lo[k]) + abs(hi[k]))
            long, short = max(long, abs(a) * width), min(long, abs(a) * width)
            count, spread = count + 1, spread + abs(slopes[k]) * width
    if count > 2 or not spread + size + excess < inf or not spread < _WIDEST_SPREAD:
        return 0.0, 1.0
    least = _area_below(room - max(bend * excess, 0.0) - ETA * size, long, short)
    most = _area_below(room - min(bend * excess, 0.0) + ETA * size, long, short)
    ratio = exp(spread)
    least, most = least / (least + (1.0 - least) * ratio), most / (most + (1.0 - most) / ratio)
    return max(least - ETA, 0.0), min(most + ETA, 1.0)


@kernel
def combination_ranges(
    weights: np.ndarray, bend: float, odds: np.ndarray, lo: np.ndarray, hi: np.ndarray
) -> np.ndarray:
    """The least and the greatest value on each box, as two rows."""
    ranges = np.empty((2, len(lo)))
    for i in range(len(lo)):
        ranges[0, i], ranges[1, i] = combination_range(weights, bend, odds, lo[i], hi[i])
    return ranges


@kernel
def shares_below(
    weights: np.ndarray,
    bend: float,
    odds: np.ndarray,
    limit: float,
    lo: np.ndarray,
    hi: np.ndarray,
    results: np.ndarray,
) -> np.ndarray:
    """`share_below` for each box, as two rows."""
    shares = np.empty((2, len(lo)))
    for i in range(len(lo)):
        low, high = linear_range(odds, odds, 0.0, lo[i], hi[i])
        touch, slopes = 0.5 * (low + high), results[i, SLOPE:]
        shares[0, i], shares[1, i] = share_below(
            weights, bend, odds, touch, limit, lo[i], hi[i], slopes, results[i, GAP]
        )
    return shares
