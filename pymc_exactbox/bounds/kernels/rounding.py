"""Allowances for one evaluation. See "Rounding" and "The reduction" in docs/proofs.md."""

from numba import uintp

from pymc_exactbox.bounds.kernels.layout import (
    OFFSET,
    START,
    STOP,
    Packed,
    Scratch,
)
from pymc_exactbox.reduction.rounding import LEAST, RESIDUAL, UNSEEN
from pymc_exactbox.runtime.jit import inner, sqrt

# The first-order estimates mean nothing once the relative error is this large.
UNTRUSTED = 1e-3


@inner
def kernel_allowances(
    eta: float,
    n: float,
    G_size: float,
    Q: float,
    residual: float,
    kappa: float,
    kappa_2: float,
    cancelled: float,
) -> tuple[float, float, float]:
    """For the rounding in G, in Q (with q and R), and in g (with T)."""
    g_error = eta * (4.0 * kappa + n)
    e = eta * (cancelled + kappa_2 * residual)
    return g_error + eta * G_size, eta * Q + e * (2.0 * residual + e), g_error


@inner
def weigh_errors(packed: Packed, work: Scratch, left_out: int) -> None:
    """Weight the reduction's errors as the rows are weighted, and find each column's.

    `orthogonalise` adds the part that is in proportion to the column's weighted length.
    """
    noises, weight, leak = packed.noises, work.weight, work.leak
    for f in range(len(work.noise_weight)):
        variance = least = 0.0
        is_left_out = False
        for k in range(len(work.v)):
            variance += noises[RESIDUAL, f, k] * work.v[k]
            least += noises[LEAST, f, k] * work.v[k]
            is_left_out |= noises[LEAST, f, k] > 0 and left_out & (1 << k) != 0
        work.noise_variance[f] = variance
        work.noise_weight[f] = 0.0 if is_left_out else 1.0 / sqrt(least)
    for j in range(len(work.column_error)):
        work.column_error[j] = 0.0
        for f in range(len(work.noise_weight)):
            work.column_error[j] += packed.column_errors[f, j] * work.noise_weight[f]

    # A tilted row leaks into the rows of least variance, as far as its effect is fitted.
    for i in range(len(packed.row_noise)):
        f = packed.row_noise[i]
        fitted = abs(1.0 - work.noise_variance[f] * weight[i] ** 2)
        leak[i] = packed.tilt[i] * fitted * work.noise_weight[f]
    if len(packed.row_noise):
        for j in range(len(work.column_error)):
            start, offset, total = packed.columns[j, START], packed.columns[j, OFFSET], 0.0
            for i in range(packed.columns[j, STOP] - start):
                total += (leak[uintp(start + i)] * packed.entries[uintp(offset + i)]) ** 2
            if j == len(work.column_error) - 1:
                for i in range(packed.columns[j, STOP], len(leak)):
                    total += (leak[i] * packed.y[i]) ** 2
            work.column_error[j] += sqrt(total)


@inner
def reduction_allowances(
    packed: Packed,
    work: Scratch,
    left_out: int,
    n: float,
    Q: float,
    residual: float,
    theta: float,
    xi: float,
) -> tuple[float, float]:
    """For what the reduction did to G (with g and T), and to Q (with q and R)."""
    whole_Q = Q
    for k in range(len(work.x)):
        whole_Q += 0.0 if left_out & (1 << k) else packed.line_squares[k] / work.v[k]
    nu = 0.0
    for f in range(len(work.noise_weight)):
        for k in range(len(work.v)):
            if not left_out & (1 << k):
                nu += packed.noises[UNSEEN, f, k] * work.v[k] * work.noise_weight[f] ** 2
    trace_error = 4.0 * theta + packed.zeta * n + nu
    square_error = packed.zeta * Q + nu * whole_Q

    n_coupled, residuals = packed.columns[-1, STOP], packed.columns[-1, OFFSET]
    for i in range(len(packed.row_noise)):
        fitted = abs(1.0 - work.noise_variance[packed.row_noise[i]] * work.weight[i] ** 2)
        error = packed.stretch[i] + 2.0 * packed.tilt[i] * fitted
        r = work.basis[residuals + i] if i < n_coupled else packed.y[i] * work.weight[i]
        trace_error += packed.counts[i] * error
        square_error += r * r * error

    turned = theta * sqrt(whole_Q)
    square_error += xi * (2.0 * sqrt(Q) + xi) + turned * (2.0 * residual + turned)
    return trace_error, square_error


@inner
def least_lines(packed: Packed, work: Scratch, lines: float) -> float:
    """A lower bound on Q from the lines' part of it, for when the regression is not trusted."""
    stretch = 0.0
    for i in range(packed.columns[-1, STOP], len(packed.row_noise)):
        stretch = max(stretch, packed.stretch[i])
    return max(sqrt(lines) - work.column_error[-1], 0.0) ** 2 * (1.0 - UNTRUSTED - stretch)
