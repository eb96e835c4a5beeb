"""The likelihood on a box as a cubic, from any anchor. See "The expansion" in docs/proofs.md."""

from math import inf
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels import table
from pymc_exactbox.bounds.kernels.axis import fourth_order
from pymc_exactbox.bounds.kernels.boxes import DELTA, REACH, A, Anchor, Axes, B, Work
from pymc_exactbox.runtime.jit import exp, expm1, inner, log, sqrt

MAX_RHO = 0.9
# Up to this half-width an axis is expanded in x, and beyond it in v.
NARROW = 1.0


class Level(NamedTuple):
    """The constant of -(G + Q)/2: it is from `value - below` to `value + above`, but for rounding.

    An error in the anchor's residual moves the result by up to `growth` times what it does there.
    """

    value: float
    below: float
    above: float
    allowance: float
    growth: float


@inner
def place_middle(axes: Axes, work: Work, lo: np.ndarray, hi: np.ndarray) -> bool:
    """The point about which the box is expanded, and its own anchor. False if out of reach."""
    is_in_reach = True
    for k in range(len(lo)):
        centre, is_narrow = axes.centre[k], False
        middle, s = centre, 0.0
        if axes.active[k] and hi[k] > centre + REACH:
            middle, is_in_reach = min(max(lo[k], centre), centre + REACH), False
        elif axes.active[k] and hi[k] - lo[k] <= 2.0 * NARROW and lo[k] >= centre - REACH:
            middle, s, is_narrow = 0.5 * (lo[k] + hi[k]), 0.5 * (hi[k] - lo[k]), True
        elif axes.active[k]:
            middle = max(hi[k] + log(0.5 + 0.5 * exp(lo[k] - hi[k])), centre - REACH)
            s = max(-expm1(lo[k] - middle), expm1(hi[k] - middle))
        work.middle[k], work.s[k], work.is_narrow[k] = middle, s, is_narrow
    return is_in_reach


@inner
def expand_likelihood(
    axes: Axes, anchor: Anchor, work: Work, lo: np.ndarray, hi: np.ndarray
) -> Level:
    """Fill alpha, H, K and the widths. The allowance is infinite if the anchor is too far away."""
    d, logs, logs_size = len(lo), 0.0, 0.0
    for k in range(d):
        for m in range(d):
            work.H[k, m] = work.K[k, m] = 0.0
        work.alpha[k] = work.width[k] = work.anchor_below[k] = work.anchor_above[k] = 0.0
        term = _coordinates(axes, anchor, work, k, lo[k], hi[k])
        logs, logs_size = logs + term, logs_size + abs(term)
    G, G_remainder, rho = _expand_G(axes, anchor, work)
    # V is at least `least` times the anchor's, and at most `most` times.
    lowest, most, sum_a, sum_b, sum_delta = 1.0, 1.0, 0.0, 0.0, 0.0
    for k in range(d):
        work.kappa[k] = max(1.0 - work.t_lo[k], 0.0)
        lowest, most = min(lowest, work.t_lo[k]), max(most, work.t_hi[k])
        sum_a, sum_b = sum_a + work.size[A, k], sum_b + work.size[B, k]
        sum_delta += work.size[DELTA, k]
    least = max(lowest, 1.0 - _norm_bound(work.kappa, anchor.p) - axes.eta)
    sum_kappa = _weigh_gap(anchor, work, least)
    Q, Q_gap = _expand_Q(anchor, work)

    totals, spread = anchor.totals, most / least
    G_growth = (1.0 + sum_a) ** 2 * 2.0 * spread / (1.0 - MAX_RHO if rho > MAX_RHO else 1.0 - rho)
    growth = (1.0 + sum_b) ** 2 * (2.0 + 5.0 * (sum_delta + sum_kappa)) * spread
    allowance = G_growth * totals[table.G_ERROR] + growth * totals[table.Q_ERROR]
    allowance += axes.eta * (abs(totals[table.G]) + logs_size + G_remainder + Q_gap)
    value = -0.5 * (totals[table.G] + logs + G + totals[table.Q] + Q)
    holds = rho <= MAX_RHO and least > 0.0 and allowance < inf
    below, above = 0.5 * (G_remainder + Q_gap), 0.5 * G_remainder
    return Level(value, below, above, allowance if holds else inf, growth)


# Functions of one axis


@inner
def _coordinates(axes: Axes, anchor: Anchor, work: Work, k: int, lo: float, hi: float) -> float:
    """Expand a, b and delta in xi. Adds in n log(1 + pi delta), and returns it at the middle."""
    c, s, is_active = anchor.c[k], work.s[k], axes.active[k]
    h = work.middle[k] - c
    t, delta = exp(h), expm1(h)
    work.t_lo[k] = t_lo = exp(lo - c) if is_active else 1.0
    work.t_hi[k] = t_hi = exp(hi - c) if is_active else 1.0
    for f in range(3):
        pi = anchor.pi[f, k]
        scale = 1.0 / (1.0 - pi + pi * t)
        y, beta = pi * t * scale, t * scale * scale
        if work.is_narrow[k]:
            gamma, cubic, rest = 0.5 - y, 1.0 / 6.0 - y * (1.0 - y), fourth_order(s)
        else:
            low, high = -y / max(1.0 - y * s, 0.0), -y / (1.0 + y * s)
            gamma, cubic, rest = 0.5 * (low + high), 0.0, 0.5 * (high - low)
        work.value[f, k], work.beta[f, k], work.gamma[f, k] = delta * scale, beta, beta * gamma
        work.cubic[f, k], work.rest[f, k] = beta * cubic, beta * rest
        work.gamma_doubt[f, k] = beta * (abs(cubic) * s + rest)
        work.change[f, k] = (beta + (abs(beta * gamma) + work.gamma_doubt[f, k]) * s) * s
        at_lo, at_hi = (1.0 - t_lo) / (1.0 - pi + pi * t_lo), (t_hi - 1.0) / (1.0 - pi + pi * t_hi)
        work.size[f, k] = max(at_lo, at_hi, abs(delta * scale)) * (1.0 + axes.eta) + axes.eta

    pi, n = anchor.pi[A, k], axes.n[k]
    y = pi * t / (1.0 - pi + pi * t)
    if work.is_narrow[k]:
        bend = y * (1.0 - y)
        _add_curve(work, k, n, y, bend / 2.0, bend * (1.0 - 2.0 * y) / 6.0, bend * fourth_order(s))
    else:
        low = -y * y * (0.5 + y * s / (3.0 * max(1.0 - y * s, 0.0)))
        high = -y * y * (0.5 - y * s / 3.0)
        _add_curve(work, k, n, y, 0.5 * (low + high), 0.0, 0.5 * (high - low))
    return n * log(1.0 - pi + pi * t)


@inner
def _add_curve(
    work: Work, k: int, weight: float, beta: float, gamma: float, cubic: float, rest: float
) -> None:
    """Add weight (beta xi + gamma xi^2 + cubic xi^3) to G + Q, with gamma in doubt by `rest`."""
    work.alpha[k] -= 0.5 * weight * beta
    work.H[k, k] -= 0.5 * weight * gamma
    work.K[k, k] -= 0.5 * weight * cubic
    work.width[k] += 0.5 * abs(weight) * rest


@inner
def _add_linear(work: Work, weight: float, f: int, k: int) -> None:
    """Add a multiple of one function's change to G + Q."""
    beta, gamma = work.beta[f, k], work.gamma[f, k]
    _add_curve(work, k, weight, beta, gamma, work.cubic[f, k], work.rest[f, k])


@inner
def _add_product(work: Work, weight: float, f: int, k: int, e: int, m: int) -> None:
    """Add a multiple of the product of two functions' changes to G + Q."""
    for _ in range(2):
        beta, s = work.beta[e, m], work.s[m]
        work.H[k, m] -= 0.25 * weight * work.beta[f, k] * beta
        work.K[k, m] -= 0.5 * weight * work.gamma[f, k] * beta
        doubt, curved = work.gamma_doubt[f, k], work.change[e, m] - beta * s
        rest = doubt * beta * s + 0.5 * (abs(work.gamma[f, k]) + doubt) * curved
        work.width[k] += 0.5 * abs(weight) * rest
        f, k, e, m = e, m, f, k


@inner
def _norm_bound(s: np.ndarray, p: np.ndarray) -> float:
    """On sum(s_k P_k): the least of tau + sum(max(s_k - tau, 0) p_k), at tau = 0 or some s_k."""
    rho = inf
    for j in range(-1, len(s)):
        tau = total = s[j] if j >= 0 else 0.0
        for k in range(len(s)):
            total += max(s[k] - tau, 0.0) * p[k]
        rho = min(rho, total)
    return rho


# The determinant


@inner
def _expand_G(axes: Axes, anchor: Anchor, work: Work) -> tuple[float, float, float]:
    """(g - n pi) . a - a' X a / 2 at the middle, the constant part of its remainder, and rho."""
    d, X, a, size = len(work.s), anchor.X, work.value[A], work.size[A]
    error, value, squares, largest = 4.0 * anchor.totals[table.TRACE_ERROR], 0.0, 0.0, 0.0
    for k in range(d):
        linear, pull, work.kappa[k] = anchor.g[k] - axes.n[k] * anchor.pi[A, k], 0.0, 0.0
        for m in range(d):
            pull += X[k, m] * a[m]
            work.kappa[k] += (abs(X[k, m]) + error) * size[m]
            _add_product(work, -0.5 * X[k, m], A, k, A, m)
        _add_linear(work, linear - pull, A, k)
        value += (linear - 0.5 * pull) * a[k]
        squares += work.kappa[k] * size[k]
        largest = max(largest, size[k] * anchor.pi[A, k])
    rho = min(sqrt(squares), max(_norm_bound(size, anchor.p), largest)) * (1.0 + axes.eta)

    # The remainder is at most factor * sum(lambda_k a_k^2).
    usable, remainder = min(rho, MAX_RHO), 0.0
    factor = usable / 3.0 + usable * usable / (4.0 * (1.0 - usable))
    for k in range(d):
        if axes.active[k]:
            weight, change = factor * work.kappa[k] / size[k], work.change[A, k]
            remainder += weight * abs(a[k]) * (abs(a[k]) + 2.0 * change)
            work.anchor_above[k] = work.anchor_below[k] = 0.5 * weight * (change / work.s[k]) ** 2
    return value, remainder, rho if squares < inf else inf


# The quadratic form


@inner
def _weigh_gap(anchor: Anchor, work: Work, least: float) -> float:
    """kappa_j, such that Q is at most sum(kappa_j W_j) above its lower bound. Returns their sum."""
    by_axis = together = total = 0.0
    for j in range(len(work.s)):
        size = 0.0
        for k in range(len(work.s)):
            size += abs(anchor.W[j, k, k]) * work.size[B, k] ** 2
        t_lo, t_hi = work.t_lo[j], work.t_hi[j]
        work.kappa[j] = max((1.0 - t_lo) ** 2 / t_lo, (t_hi - 1.0) ** 2 / t_hi)
        by_axis += (size + 1e-300) * work.kappa[j]
        together += (size + 1e-300) * work.size[DELTA, j] ** 2 / least
    for j in range(len(work.s)):
        if not by_axis < together:
            work.kappa[j] = work.size[DELTA, j] ** 2 / least
        total += work.kappa[j]
    return total


@inner
def _expand_Q(anchor: Anchor, work: Work) -> tuple[float, float]:
    """-q . b + b' Y b - sum(delta_j W_j) at the middle, and the constant part of the gap above."""
    d, W, b, delta, change = len(work.s), anchor.W, work.value[B], work.value[DELTA], work.change
    value = gap = 0.0
    for k in range(d):
        pull = 0.0
        for m in range(d):
            entry = anchor.Y[k, m]
            for j in range(d):
                entry -= delta[j] * W[j, k, m]
            pull += entry * b[m]
            _add_product(work, entry, B, k, B, m)
        _add_linear(work, 2.0 * pull - anchor.q[k], B, k)
        value += (pull - anchor.q[k]) * b[k]
    for j in range(d):
        at_middle = reach = 0.0
        for k in range(d):
            pull = square = rest = 0.0
            for m in range(d):
                pull += W[j, k, m] * b[m]
                size = abs(W[j, k, m]) * change[B, k] * change[B, m]
                square, rest = square + size, rest + size * change[DELTA, j]
                # The product of three changes joins K if two are on one axis.
                if k == m or j == k or j == m:  # noqa: SIM109
                    term = W[j, k, m] * work.beta[DELTA, j] * work.beta[B, k] * work.beta[B, m]
                    twice = k if k == m else j
                    work.K[twice, j + k + m - 2 * twice] += 0.5 * term
                    rest -= abs(term) * work.s[j] * work.s[k] * work.s[m]
            at_middle += pull * b[k]
            reach += 2.0 * abs(pull) * change[B, k]
            _add_product(work, -2.0 * pull, DELTA, j, B, k)
            if work.s[k] > 0.0:
                work.width[k] += 0.5 * rest / work.s[k] ** 2
                work.anchor_below[k] += 0.5 * work.kappa[j] * square / work.s[k] ** 2
        _add_linear(work, -at_middle, DELTA, j)
        gap += work.kappa[j] * (abs(at_middle) + reach)
    return value, gap
