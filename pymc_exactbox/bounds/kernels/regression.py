"""Kernels for the likelihood at one point: a weighted regression, and its derivatives.

``-2 log lik = G + Q``, where G is the log determinant and Q the quadratic form. docs/proofs.md
defines g, q, T and R, and the rounding allowances.
"""

import math

import numpy as np
from numba import uintp

from pymc_exactbox.bounds.kernels.layout import KNOWN_AXIS, MAX_SCALES, Packed, Scratch
from pymc_exactbox.runtime.jit import inner

# The first-order error estimates mean nothing once the relative error is this large.
_UNTRUSTED = 1e-3


@inner
def weigh(packed: Packed, work: Scratch, dropped: int) -> None:
    """Weight the rows at `work.point`, and give no weight to those that reach the dropped axes."""
    variance, reach, share, weight = packed.variance, packed.reach, work.share, work.weight
    v0, v1 = math.exp(work.point[0]), math.exp(work.point[1])
    v2, v3 = math.exp(work.point[2]), math.exp(work.point[3])
    for i in range(len(reach)):
        t0, t1 = variance[i, 0] * v0, variance[i, 1] * v1
        t2, t3 = variance[i, 2] * v2, variance[i, 3] * v3
        precision = 1.0 / (t0 + t1 + t2 + t3 + variance[i, KNOWN_AXIS])
        share[i, 0], share[i, 1] = t0 * precision, t1 * precision
        share[i, 2], share[i, 3] = t2 * precision, t3 * precision
        weight[i] = 0.0 if reach[i] & dropped else math.sqrt(precision)


@inner
def _dot(values: np.ndarray, left: int, right: int, length: int) -> float:
    # Unsigned indices spare numba its test for negative ones; four sums keep the pipeline full.
    s0 = s1 = s2 = s3 = 0.0
    whole = length - length % 4
    for i in range(0, whole, 4):
        s0 += values[uintp(left + i)] * values[uintp(right + i)]
        s1 += values[uintp(left + i + 1)] * values[uintp(right + i + 1)]
        s2 += values[uintp(left + i + 2)] * values[uintp(right + i + 2)]
        s3 += values[uintp(left + i + 3)] * values[uintp(right + i + 3)]
    for i in range(whole, length):
        s0 += values[uintp(left + i)] * values[uintp(right + i)]
    return (s0 + s1) + (s2 + s3)


@inner
def _subtract(values: np.ndarray, source: int, target: int, length: int, factor: float) -> None:
    for i in range(length):
        values[uintp(target + i)] -= factor * values[uintp(source + i)]


@inner
def factorise(
    packed: Packed, work: Scratch, dropped: int, rank_tolerance: float
) -> tuple[float, float, float, float, float]:
    """Modified Gram-Schmidt on the weighted design, leaving the basis and residual in `work`.

    Returns G, Q, and allowances for the rounding in G, in Q (with q and R), and in g and T.
    With a positive `rank_tolerance`, dependent columns are struck from `packed.alive[dropped]`.
    """
    start, stop, first, offset = packed.start, packed.stop, packed.first, packed.offset
    basis, inverse, weight, entries = work.basis, work.inverse, work.weight, packed.entries
    inverse_offset, alive, count = packed.inverse_offset, packed.alive, packed.counts
    last = len(start) - 1
    G = G_size = condition = squared_condition = residual = cancelled = 0.0
    for j in range(last + 1):
        length, own, width = stop[j] - start[j], inverse_offset[j], j - first[j] + 1
        for i in range(length):
            at = uintp(offset[j] + i)
            basis[at] = entries[at] * weight[uintp(start[j] + i)]
        # A column of the inverse triangle, in units of the columns' lengths, measures cancellation.
        for i in range(width - 1):
            inverse[uintp(own + i)] = 0.0
        inverse[own + width - 1] = math.sqrt(_dot(basis, offset[j], offset[j], length))
        for i in range(first[j], j):
            overlap, rows = offset[j] + start[i] - start[j], stop[i] - start[i]
            factor = _dot(basis, offset[i], overlap, rows)
            _subtract(basis, offset[i], overlap, rows, factor)
            _subtract(
                inverse, inverse_offset[i], own + first[i] - first[j], i - first[i] + 1, factor
            )
        residual = math.sqrt(_dot(basis, offset[j], offset[j], length))
        cancelled = 0.0
        for i in range(width):
            cancelled += abs(inverse[uintp(own + i)])
        if j == last:
            break
        if rank_tolerance > 0 and residual <= rank_tolerance * cancelled:
            alive[dropped, j] = False
        scale = 1.0 / residual if alive[dropped, j] else 0.0
        for i in range(length):
            basis[uintp(offset[j] + i)] *= scale
        for i in range(width):
            inverse[uintp(own + i)] *= scale
        condition += cancelled * scale
        squared_condition += (cancelled * scale) ** 2
        if j < packed.n_determinant:
            term = 2.0 * math.log(residual)
            G += term
            G_size += abs(term)

    n_rows = lost = 0.0
    for i in range(len(count)):
        term = -2.0 * count[i] * math.log(weight[i]) - lost
        lost = ((G + term) - G) - term
        G += term
        G_size += abs(term)
        n_rows += count[i]
    lines = lost = 0.0
    for i in range(stop[last], len(count)):
        term = (packed.response[i] * weight[i]) ** 2 - lost
        lost = ((lines + term) - lines) - term
        lines += term

    unit = packed.rounding
    Q = lines + residual**2
    if not unit * condition < _UNTRUSTED:
        return G, lines, math.inf, math.inf, math.inf
    residual_error = unit * (cancelled + math.sqrt(squared_condition) * residual)
    share_error = unit * (4.0 * condition + n_rows)
    Q_error = unit * Q + residual_error * (2.0 * residual + residual_error)
    return G, Q, unit * G_size + share_error, Q_error, share_error


@inner
def differentiate(packed: Packed, work: Scratch) -> None:
    """Fill g, q, T and R from the factorisation that `work` holds."""
    start, stop, first, offset = packed.start, packed.stop, packed.first, packed.offset
    basis, share, leverage, count = work.basis, work.share, work.leverage, packed.counts
    g, q, T, R, sums = work.g, work.q, work.T, work.R, work.axes[0]
    last, d = len(start) - 1, len(packed.centre)
    for i in range(len(count)):
        leverage[i] = 0.0
    for k in range(MAX_SCALES):
        g[k] = q[k] = 0.0
        for m in range(MAX_SCALES):
            T[k, m] = R[k, m] = 0.0

    for j in range(last + 1):
        if packed.n_determinant <= j < last:
            continue
        for i in range(first[j], min(j + 1, last)):
            s0 = s1 = s2 = s3 = 0.0
            overlap = offset[j] + start[i] - start[j]
            for step in range(stop[i] - start[i]):
                row = uintp(start[i] + step)
                product = basis[uintp(offset[i] + step)] * basis[uintp(overlap + step)]
                s0 += product * share[row, 0]
                s1 += product * share[row, 1]
                s2 += product * share[row, 2]
                s3 += product * share[row, 3]
            sums[0], sums[1], sums[2], sums[3] = s0, s1, s2, s3
            for k in range(d):
                for m in range(k + 1):
                    if j == last:
                        R[k, m] -= sums[k] * sums[m]
                    else:
                        T[k, m] += (1.0 if i == j else 2.0) * sums[k] * sums[m]
        if j < last:
            for step in range(stop[j] - start[j]):
                leverage[uintp(start[j] + step)] += basis[uintp(offset[j] + step)] ** 2

    n_coupled, residuals, response, weight = stop[last], offset[last], packed.response, work.weight
    for k in range(d):
        for m in range(k + 1):
            g_sum = q_sum = T_sum = R_sum = 0.0
            for i in range(len(count)):
                error = basis[uintp(residuals + i)] if i < n_coupled else response[i] * weight[i]
                counted, squared = share[i, k] * count[i], share[i, k] * error * error
                g_sum += counted * (1.0 - leverage[i])
                q_sum += squared
                T_sum += counted * share[i, m] * (1.0 - 2.0 * leverage[i])
                R_sum += squared * share[i, m]
            g[k], q[k] = g_sum, q_sum
            T[k, m] = T[m, k] = T[k, m] + T_sum
            R[k, m] = R[m, k] = R[k, m] + R_sum


@inner
def evaluate(packed: Packed, work: Scratch) -> tuple[float, float, float, float, float]:
    """`factorise` and `differentiate` at `work.point`."""
    nothing = np.int64(0)
    weigh(packed, work, nothing)
    values = factorise(packed, work, nothing, 0.0)
    differentiate(packed, work)
    return values


@inner
def least_quadratic(packed: Packed, work: Scratch, dropped: int) -> float:
    """A lower bound on Q at `work.point`, with the rows that reach the dropped axes left out."""
    weigh(packed, work, dropped)
    _, Q, _, Q_error, _ = factorise(packed, work, dropped, 0.0)
    # An untrusted factorisation returns the lines alone, which need none.
    bound = Q - Q_error if Q_error < math.inf else Q * (1.0 - packed.rounding)
    return bound if 0.0 < bound < math.inf else 0.0
