"""An upper bound on a wide box, from any anchor. See "Tangents" in docs/proofs.md."""

from math import copysign, inf
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.axis import ends, expand, majorant
from pymc_exactbox.bounds.kernels.boxes import (
    DELTA,
    FLOOR_DEPTH,
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    REACH,
    RULE,
    SLOPE,
    TANGENTS,
    TOP,
    A,
    Anchor,
    Axes,
    B,
    Work,
)
from pymc_exactbox.bounds.kernels.store import WAITING, WITH_MOMENTS, Store, find
from pymc_exactbox.bounds.kernels.tilted import side_integral
from pymc_exactbox.runtime.jit import exp, expm1, inner, log, log1p


class Part(NamedTuple):
    """A plane above -G/2 or -Q/2: its value at the near corner, rounding included.

    `slack` is a guess at how far a nearer anchor would lower it.
    """

    height: float
    slack: float


@inner
def least_Q(axes: Axes, store: Store, work: Work, hi: np.ndarray, left_out: int) -> float:
    """Fact 1: Q(hi), without the rows that depend on `left_out` or on an infinite variance."""
    for k in range(len(hi)):
        centre = axes.centre[k]
        left_out |= 1 << k if hi[k] > centre + REACH else 0
        is_used = axes.active[k] and not left_out & (1 << k)
        work.x[k] = max(hi[k], centre - REACH) if is_used else centre
    row = find(store, work.x, left_out)
    if row == WAITING:
        return 0.0
    least, is_trusted = store.rows[row, table.Q], store.rows[row, table.TRACE_ERROR] < inf
    least -= store.rows[row, table.Q_ERROR] if is_trusted else 0.0
    return least if 0.0 < least < inf else 0.0


@inner
def add_axes(
    axes: Axes, work: Work, lo: np.ndarray, hi: np.ndarray, height: float, out: np.ndarray
) -> None:
    """Add a plane above each u to the plane with this height at the near corner and out's slopes.

    Writes the top and the mass.
    """
    top, size, log_volume, eta = axes.constant + height, abs(height), 0.0, axes.eta
    for k in range(len(lo)):
        near, far = ends(lo[k], hi[k], axes.centre[k])
        value, slope, _ = majorant(axes, k, near, far, axes.line_error[k])
        given, half = out[SLOPE + k], 0.5 * (hi[k] - lo[k])
        if given != 0.0:
            slope += given + copysign(eta * (abs(slope) + abs(given)), far - near)
        climb = slope * (far - near) if slope * (far - near) > 0 else 0.0
        is_bounded = half < inf
        u = expand(
            axes,
            k,
            0.5 * (lo[k] + hi[k]) if is_bounded else near,
            half if is_bounded else 0.0,
            axes.line_error[k],
        )
        if is_bounded:
            # Where the plane climbs, u's tangent at the middle may be the lower.
            bend = -(0.5 * u.most_bend + abs(u.cubic) * half) * half * half
            steepness = abs(u.slope + given) * half
            middle = u.value + max(-bend, 0.0) + u.allowance + abs(given) * half * eta
            middle += given * 0.5 * (far - near) + steepness * (1.0 + eta)
            if climb > 0.0 and middle < value + climb:
                value, slope, climb = middle, u.slope + given, 0.0
                size += (abs(slope) + abs(given)) * abs(near)
            work.loss[k] += log1p(abs(bend)) + (abs(bend) if slope * (far - near) > 0 else 0.0)
        else:
            work.loss[k] += value - u.value + climb + 1.0 / (1.0 + abs(near - axes.centre[k]))
            work.loss[k] += inf if slope == 0.0 and u.least_bend < 0.0 else 0.0
        out[SLOPE + k] = slope
        top += value + climb
        size += abs(value) + climb
        log_volume += log(side_integral(slope, hi[k] - lo[k]))
    allowance = axes.constant_error + eta * (size + 1.0)
    out[GAP] = out[TOP] = out[MASS_UPPER] = inf
    out[MASS_LOWER] = -inf
    if abs(top + allowance) < inf:
        out[TOP] = top + allowance
        if log_volume > -inf:
            out[MASS_UPPER] = out[TOP] + log_volume + allowance + eta * abs(log_volume)


@inner
def tangent_bound(
    axes: Axes,
    store: Store,
    anchor: Anchor,
    work: Work,
    lo: np.ndarray,
    hi: np.ndarray,
    uses_corner: bool,
    out: np.ndarray,
) -> float:
    """Write the bounds to `out`. Returns a guess at what a nearer anchor would gain.

    That is infinite if G has no bound. If an axis has no upper end, Q is taken at the upper corner
    if `uses_corner`, and else as zero.
    """
    out[RULE], is_endless = TANGENTS, False
    for k in range(len(lo)):
        out[SLOPE + k] = work.loss[k] = 0.0
        is_endless |= axes.active[k] and hi[k] > axes.centre[k] + REACH
    G = _below_G(axes, store, anchor, work, lo, hi, out[SLOPE:])
    if is_endless:
        least = least_Q(axes, store, work, hi, np.int64(0)) if uses_corner else 0.0
        Q = Part(-0.5 * least, _blame_corner(axes, anchor, work, lo, hi, least))
    else:
        Q = _below_Q(axes, anchor, work, lo, hi, out[SLOPE:])
    height = G.height + Q.height + axes.eta * (abs(G.height) + abs(Q.height))
    add_axes(axes, work, lo, hi, height, out)
    return G.slack + Q.slack if abs(height) < inf else inf


@inner
def _below_G(
    axes: Axes,
    store: Store,
    anchor: Anchor,
    work: Work,
    lo: np.ndarray,
    hi: np.ndarray,
    slopes: np.ndarray,
) -> Part:
    """Facts 2 and 3, from the anchor with each floored axis moved to its floor."""
    d, c, centre, deepest, floored = len(lo), work.x, axes.centre, 0.0, 0
    for k in range(d):
        deepest = min(deepest, anchor.c[k] - centre[k])
        if axes.active[k] and lo[k] < centre[k] - REACH and axes.line_squares[k] == 0.0:
            floored |= 1 << k
    for k in range(d):
        c[k] = centre[k] + deepest - FLOOR_DEPTH if floored & (1 << k) else anchor.c[k]
    row = find(store, c, WITH_MOMENTS) if floored else anchor.row[0]
    if row == WAITING:
        return Part(inf, inf)
    at_c, (g, _, T, _, _) = store.rows[row], table.offsets(d)
    error, gamma = at_c[table.TRACE_ERROR], 0.0
    for k in range(d):
        gamma += at_c[g + k] + error if floored & (1 << k) else 0.0
    if not gamma < 0.5:
        return Part(inf, inf)

    # G(x) >= G(c) + log(1 - gamma) + sum(g_k h_k + gamma min(h_k, 0)), over the other axes
    height, slack = -0.5 * (at_c[table.G] - at_c[table.G_ERROR] + log1p(-gamma)), 4.0 * error
    for k in range(d):
        near, far = ends(lo[k], hi[k], centre[k])
        if floored & (1 << k):
            t, pi = exp(min(hi[k] - anchor.c[k], REACH)), anchor.pi[A, k]
            work.loss[k] += 0.5 * anchor.g[k] * t / (1.0 - pi + pi * t + 1e-9)
        elif axes.active[k]:
            h, g_k, doubt = near - c[k], at_c[g + k], error + gamma
            if lo[k] >= c[k]:
                g_k, doubt = max(g_k - error, 0.0), 0.0
            slopes[k] = 0.5 * (copysign(doubt, far - near) - g_k)
            height += 0.5 * ((doubt + axes.eta * abs(g_k)) * abs(h) - g_k * h)
            bend, half = max(g_k - at_c[T + k * d + k], 0.0), min(0.5 * (hi[k] - lo[k]), 1.0)
            h, pi = work.middle[k] - c[k], anchor.pi[A, k]
            slack += 0.5 * axes.n[k] * (log(1.0 + 1e-9 - pi + pi * exp(h)) - pi * h)
            work.loss[k] += 0.25 * bend * half * half if far > -inf else 0.0
    return Part(height, slack)


@inner
def _below_Q(
    axes: Axes, anchor: Anchor, work: Work, lo: np.ndarray, hi: np.ndarray, slopes: np.ndarray
) -> Part:
    """Q >= 2 z'r - z'(I + E) z, for the z that suits the box's middle. It is linear in each v."""
    d, b, delta, W = len(lo), work.value[B], work.value[DELTA], anchor.W
    sum_b = sum_delta = 0.0
    for k in range(d):
        at = work.middle[k] if work.is_narrow[k] else max(hi[k], axes.centre[k] - REACH)
        h, pi = at - anchor.c[k] if axes.active[k] else 0.0, anchor.pi[B, k]
        delta[k], work.t_lo[k] = expm1(h), exp(h)
        b[k] = delta[k] / (1.0 - pi + pi * work.t_lo[k])
        sum_b += abs(b[k])

    height, slack = -0.5 * anchor.totals[table.Q], 0.0
    for j in range(d):
        if not axes.active[j]:
            continue
        pull = own = 0.0
        for k in range(d):
            pull += anchor.Y[j, k] * b[k]
            for m in range(d):
                own += W[j, k, m] * b[k] * b[m]
        # D_j = z' P_j z, and z'z - 2 z'r = b' R b - Q(c)
        pi, t = anchor.pi[B, j], work.t_lo[j]
        rest = 1.0 - pi * b[j]
        D = max(anchor.q[j] * rest * rest - 2.0 * rest * pull + own, 0.0)
        height += 0.5 * b[j] * (pull + pi * anchor.q[j] * b[j])
        # delta_j is convex, so below its chord.
        delta_lo, delta_hi = expm1(lo[j] - anchor.c[j]), expm1(hi[j] - anchor.c[j])
        is_level = lo[j] == -inf or delta_hi - delta_lo < 1e-9 * (1.0 + abs(delta_hi))
        slopes[j] += 0.0 if is_level else 0.5 * D * (delta_hi - delta_lo) / (hi[j] - lo[j])
        height += 0.5 * D * (delta_hi if is_level or lo[j] < axes.centre[j] else delta_lo)
        sum_delta += max(-delta_lo, delta_hi)
        slack += 0.5 * abs(own) * delta[j] ** 2 / max(t, 1.0 - anchor.p[j])
        half, rate = 0.5 * (hi[j] - lo[j]), anchor.q[j] * rest * rest * t
        if work.is_narrow[j]:
            work.loss[j] += 0.5 * rate * half * half
        else:
            low = 1.0 - pi + pi * (1.0 + delta_lo)
            work.loss[j] += 0.5 * min(anchor.q[j] * rest * t / (low + 1e-9), anchor.totals[table.Q])
    allowance = anchor.totals[table.Q_ERROR] * (1.0 + sum_b) ** 2 * (2.0 + 10.0 * sum_delta)
    return Part(height + allowance, slack + 4.0 * allowance)


@inner
def _blame_corner(
    axes: Axes, anchor: Anchor, work: Work, lo: np.ndarray, hi: np.ndarray, least: float
) -> float:
    """Guess how much of Q's fall to the upper corner each axis causes. Returns a slack."""
    rest, n_endless, slack = anchor.totals[table.Q] - least, 0, 0.0
    for k in range(len(lo)):
        if not axes.active[k]:
            continue
        pi, q = anchor.pi[B, k], anchor.q[k]
        t_lo, t_hi = exp(min(lo[k] - anchor.c[k], REACH)), exp(min(hi[k] - anchor.c[k], REACH))
        b_lo = (t_lo - 1.0) / (1.0 + 1e-9 - pi + pi * t_lo)
        b_hi = (t_hi - 1.0) / (1.0 + 1e-9 - pi + pi * t_hi)
        slack += 0.05 * q * (work.middle[k] - anchor.c[k]) ** 2
        if hi[k] > axes.centre[k] + REACH:
            n_endless, rest = n_endless + 1, rest - q * b_lo
        else:
            rest -= q * b_hi
            work.loss[k] += 0.5 * min(q * (b_hi - b_lo), anchor.totals[table.Q])
    for k in range(len(lo)):
        if axes.active[k] and hi[k] > axes.centre[k] + REACH:
            blame = max(rest / n_endless, anchor.q[k] * exp(anchor.c[k] - lo[k]))
            # No cut of a side that lies wholly out of reach brings Q back.
            work.loss[k] += 0.5 * blame if lo[k] < axes.centre[k] + REACH or hi[k] == inf else 0.0
    return slack
