"""From bounds on a tilted density to bounds on the density with its couplings."""

import math
from math import inf

import numpy as np

from pymc_exactbox.bounds.kernels.axis import ends
from pymc_exactbox.bounds.kernels.boxes import (
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    SLOPE,
    SPLIT_AXIS,
    TOP,
)
from pymc_exactbox.bounds.kernels.combinations import (
    ETA,
    share_below,
    softplus_tangent,
)
from pymc_exactbox.bounds.kernels.couplings import (
    JoinedPrior,
    curvature,
    phi_at,
    plane_above,
    range_of,
    tangent_of,
)
from pymc_exactbox.runtime.jit import expm1, inner, kernel, log, log1p, sqrt

# The top and the mass of a box that lies wholly outside the support, where the density is zero.
_EMPTY = -1e30


@inner
def _mean_square(
    weights: np.ndarray,
    odds: np.ndarray,
    times: float,
    offset: float,
    lo: np.ndarray,
    hi: np.ndarray,
    slopes: np.ndarray,
) -> tuple[float, float]:
    """Bounds on the root mean square of ``(weights + times * odds) . x + offset`` under a plane."""
    low, high, least, most, size = offset, offset, 0.0, 0.0, abs(offset)
    for k in range(len(lo)):
        a = weights[k] + times * odds[k]
        if weights[k] != 0.0 or odds[k] != 0.0:
            half, middle = 0.5 * (hi[k] - lo[k]), 0.5 * (lo[k] + hi[k])
            y = abs(slopes[k]) * half
            pull = a * math.copysign(half, slopes[k])
            one, other = pull * y / (3.0 + 0.2 * y * y), pull * min(y / 3.0, 1.0)
            low += a * middle + min(one, other)
            high += a * middle + max(one, other)
            least += pull * pull / (3.0 + y * y)
            most += pull * pull / 3.0
            size += (abs(weights[k]) + abs(times * odds[k])) * (abs(middle) + half)
    nearest, furthest = max(max(low, -high), 0.0), max(-low, high)
    return sqrt(least + nearest**2) - ETA * size, sqrt(most + furthest**2) + ETA * size


@inner
def _remainder(
    prior: JoinedPrior,
    lo: np.ndarray,
    hi: np.ndarray,
    touches: np.ndarray,
    slopes: np.ndarray,
    losses: np.ndarray,
) -> tuple[float, float, float]:
    """How far the prior without its limits can lie below its plane, and
    the range of the mean of that distance.

    Every joined axis must be bounded. `losses` takes the distance of each tangent alone.
    """
    n, depth, least, most, total_bend, bend_error = len(prior.bend), 0.0, 0.0, 0.0, 0.0, 0.0
    share = intercept = excess = 0.0
    if len(touches) > n:
        share, intercept, excess, _ = softplus_tangent(prior.odds, touches[n], lo, hi)
    for j in range(n):
        low, high = range_of(prior, j, lo, hi)
        at, value, slope, size, slope_size = tangent_of(prior, j, touches[j])
        total_bend += slope * prior.bend[j]
        bend_error += ETA * slope_size * abs(prior.bend[j])
        own = 0.0
        for w in (low, high):
            there, _, there_size, _ = phi_at(prior, j, w)
            fall = value + slope * (w - at) - there
            fall += ETA * (size + there_size + slope_size * (abs(w) + abs(at)))
            own = max(own, fall) if fall < inf else inf
        losses[j] = own
        # A steepened line is above phi only within its limits.
        if at != touches[j] and (low < prior.lower[j] or high > prior.upper[j]):
            own, losses[j] = inf, own + 1.0
        depth += own
        if own < inf and at == touches[j]:
            flattest, steepest = curvature(prior, j, min(low, at), max(high, at))
            offset = prior.bend[j] * (intercept + 0.5 * excess) - at
            times, doubt = prior.bend[j] * share, 0.5 * abs(prior.bend[j]) * excess
            near, far = _mean_square(prior.weights[j], prior.odds, times, offset, lo, hi, slopes)
            least += 0.5 * flattest * max(near - doubt, 0.0) ** 2
            most += min(0.5 * steepest * (far + doubt) ** 2, own)
        else:
            most += own
    if len(touches) > n:
        (low, high), at = range_of(prior, n, lo, hi), touches[n]
        flattest, steepest = curvature(prior, n, min(low, at), max(high, at))
        near, far = _mean_square(prior.odds, prior.odds, 0.0, -at, lo, hi, slopes)
        small, large = 0.5 * flattest * max(near, 0.0) ** 2, min(0.5 * steepest * far**2, excess)
        if total_bend > 0:
            small, large = max(excess - large, 0.0), excess - small
        losses[n] = (abs(total_bend) + 2.0 * bend_error) * excess
        depth += losses[n]
        least += max(abs(total_bend) * small - 2.0 * bend_error * excess, 0.0)
        most += abs(total_bend) * large + 2.0 * bend_error * excess
    return depth, least, most


@inner
def _loosest_joined(
    prior: JoinedPrior,
    centre: np.ndarray,
    outer_lo: np.ndarray,
    outer_hi: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    losses: np.ndarray,
) -> int:
    """The axis whose width costs the tangents most. One with no end also costs the lower bound."""
    choice, best = 0, -1.0
    for k in range(len(lo)):
        near, far = ends(outer_lo[k], outer_hi[k], centre[k])
        cost = (
            1.0 / (1.0 + 0.1 * abs(near - centre[k]))
            if abs(far) == inf and prior.is_joined[k]
            else 0.0
        )
        for j in range(len(losses)):
            own = total = 0.0
            for m in range(len(lo)):
                a = abs(prior.odds[m])
                if j < len(prior.bend):
                    a = abs(prior.weights[j, m] + 0.5 * prior.bend[j] * prior.odds[m])
                total += a * (hi[m] - lo[m]) if a else 0.0
                own += a * (hi[m] - lo[m]) if a and m == k else 0.0
            cost += min(losses[j], 1e3) * own / total if own else 0.0
        if cost > best:
            choice, best = k, cost
    return choice


@inner
def _supported(
    prior: JoinedPrior,
    lo: np.ndarray,
    hi: np.ndarray,
    touches: np.ndarray,
    slopes: np.ndarray,
    gap: float,
    losses: np.ndarray,
) -> tuple[bool, float, float]:
    """Whether a limit crosses the box, and bounds on the share of its mass within all of them."""
    is_crossed, lower, upper = False, 1.0, 1.0
    touch = touches[-1] if len(touches) > len(prior.bend) else 0.0
    for j in range(len(prior.bend)):
        low, high = range_of(prior, j, lo, hi)
        for limit, is_lower in ((prior.lower[j], True), (prior.upper[j], False)):
            if low < limit if is_lower else limit < high:
                weights, bend = prior.weights[j], prior.bend[j]
                least, most = share_below(
                    weights, bend, prior.odds, touch, limit, lo, hi, slopes, gap
                )
                least, most = (1.0 - most, 1.0 - least) if is_lower else (least, most)
                is_crossed, lower, upper = True, lower - (1.0 - least) - ETA, min(upper, most + ETA)
                losses[j] += most - least
    return is_crossed, max(lower, 0.0), upper


@inner
def _is_empty(prior: JoinedPrior, lo: np.ndarray, hi: np.ndarray) -> bool:
    for j in range(len(prior.bend)):
        low, high = range_of(prior, j, lo, hi)
        if high < prior.lower[j] or low > prior.upper[j]:
            return True
    return False


@inner
def _unbounded_loss(lo: np.ndarray, hi: np.ndarray, centre: np.ndarray, out: np.ndarray) -> float:
    """A guess at what the box rules' own cut would gain, where they have no lower bound."""
    k = int(out[SPLIT_AXIS])
    k = k if k >= 0 else len(lo) - 1
    near, far = ends(lo[k], hi[k], centre[k])
    if abs(far) == inf and not out[SLOPE + k] * far < 0:
        return inf
    width = hi[k] - lo[k] if abs(far) < inf else 3.0 / max(abs(out[SLOPE + k]), 0.1)
    # A tail that falls steeply is soon cut off, and until then it spoils the other axes' bounds.
    fall = abs(out[SLOPE + k]) * (width if abs(far) < inf else 5.0)
    return 8.0 * width**2 / (1.0 + abs(near - centre[k])) + fall


@inner
def _push_tails(
    prior: JoinedPrior, centre: np.ndarray, lo: np.ndarray, hi: np.ndarray, out: np.ndarray
) -> None:
    """If only joined tails rise, any joined tail may be to blame. Cut the one cut least so far."""
    choice, least = int(out[SPLIT_AXIS]), inf
    for k in range(len(lo)):
        near, far = ends(lo[k], hi[k], centre[k])
        if abs(far) == inf and not prior.is_joined[k] and not out[SLOPE + k] * far < 0:
            return
        if abs(far) == inf and prior.is_joined[k] and abs(near - centre[k]) < least:
            choice, least = k, abs(near - centre[k])
    out[SPLIT_AXIS] = choice


@kernel
def weigh_boxes(
    prior: JoinedPrior,
    centre: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    touches: np.ndarray,
    planes: np.ndarray,
    results: np.ndarray,
) -> None:
    """Turn the bounds on the tilted density into bounds on the density itself."""
    d = lo.shape[1]
    losses, scratch = np.zeros(touches.shape[1]), np.zeros((3, d))
    tilt, inner_lo, inner_hi = scratch[0], scratch[1], scratch[2]
    for i in range(len(lo)):
        out, height = results[i], planes[i, -1]
        slopes = out[SLOPE : SLOPE + d]
        if _is_empty(prior, lo[i], hi[i]):
            out[TOP], out[GAP], out[MASS_LOWER], out[MASS_UPPER] = _EMPTY, inf, -inf, _EMPTY
            for k in range(d):
                slopes[k] = -1.0 if hi[i, k] == inf else 1.0
            continue
        # The choice of a cut looks at the part of an unbounded axis that holds its mass.
        is_bounded = True
        for k in range(d):
            reach = 3.0 / max(abs(slopes[k]), 0.1) if abs(slopes[k]) < inf else 30.0
            inner_lo[k] = lo[i, k] if lo[i, k] > -inf else hi[i, k] - reach
            inner_hi[k] = hi[i, k] if hi[i, k] < inf else lo[i, k] + reach
            is_bounded &= hi[i, k] - lo[i, k] < inf or not prior.is_joined[k]
        depth, least, most = _remainder(prior, inner_lo, inner_hi, touches[i], slopes, losses)
        own_loss = min(out[GAP], out[MASS_UPPER] - out[MASS_LOWER])
        pad = 2.0 * plane_above(prior, centre, lo[i], hi[i], touches[i], tilt)[1]
        pad += ETA * (abs(height) + abs(out[TOP]))
        shortfall, excess, is_crossed = inf, 0.0, False
        if is_bounded and depth < inf and height < inf:
            slip = depth * min(0.25 * out[GAP], 1.0)
            shortfall = min(most + slip, depth) if most < inf else depth
            least = min(least - slip, depth) if least > slip and depth < 30.0 else 0.0
            excess = log1p(least * expm1(-depth) / depth) if least > 0 else 0.0
            gap = out[GAP] + depth + 3.0 * pad
            is_crossed, lower, upper = _supported(
                prior, lo[i], hi[i], touches[i], slopes, gap, losses
            )
            shortfall, excess = shortfall - log(lower), excess + log(upper)
            loss = shortfall + excess if lower > 0 else upper + depth
        else:
            depth, loss = inf, min(losses.sum(), 1e3) + 1.0
            own_loss = min(own_loss, _unbounded_loss(lo[i], hi[i], centre, out))
        if min(loss, 1e3) > own_loss:
            out[SPLIT_AXIS] = _loosest_joined(
                prior, centre, lo[i], hi[i], inner_lo, inner_hi, losses
            )
        if out[MASS_UPPER] == inf:
            _push_tails(prior, centre, lo[i], hi[i], out)
        if not abs(height + pad + out[TOP]) < inf:
            out[TOP], out[GAP], out[MASS_LOWER], out[MASS_UPPER] = inf, inf, -inf, inf
            continue
        out[TOP] += height + pad
        out[GAP] += inf if is_crossed else depth + 3.0 * pad
        out[MASS_LOWER] += height - shortfall - 2.0 * pad - ETA * (abs(out[MASS_LOWER]) + shortfall)
        out[MASS_UPPER] += height + excess + 2.0 * pad + ETA * abs(out[MASS_UPPER])
