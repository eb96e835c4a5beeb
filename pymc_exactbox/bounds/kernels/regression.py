"""G and Q at one point, by a weighted regression. See "The reduced form" in docs/proofs.md."""

from math import inf
from typing import NamedTuple

from numba import uintp

from pymc_exactbox.bounds.kernels.arrangement import RankRule
from pymc_exactbox.bounds.kernels.layout import FIRST, INVERSE, OFFSET, START, STOP, Packed, Scratch
from pymc_exactbox.bounds.kernels.rounding import (
    UNTRUSTED,
    kernel_allowances,
    least_lines,
    reduction_allowances,
    weigh_errors,
)
from pymc_exactbox.bounds.kernels.vectors import compensated_add, dot, subtract
from pymc_exactbox.runtime.jit import exp, inlined, inner, log, sqrt

# A remainder of this share of the lengths that cancelled is the kernels' own rounding.
_RANK_TOLERANCE = 3e-14


class Evaluation(NamedTuple):
    """G and Q, and how far each can be from its value for the model's own arrays."""

    G: float
    Q: float
    G_error: float
    Q_error: float  # also of q and R
    g_error: float  # also of T
    xi: float  # how far the reduction can have moved the weighted residual


class Orthogonalised(NamedTuple):
    log_determinant: float
    log_determinant_size: float
    residual: float
    kappa: float
    kappa_2: float
    cancelled: float
    theta: float
    xi: float


@inner
def weigh(packed: Packed, work: Scratch, left_out: int) -> None:
    """Weight the rows at `work.v`. Those that depend on the set `left_out` get no weight."""
    a, v, weight, omega, d = packed.a, work.v, work.weight, work.omega, len(work.x)
    for i in range(len(weight)):
        weight[i] = a[d, i]
    for k in range(d):
        for i in range(len(weight)):
            omega[k, i] = a[k, i] * v[k]
            weight[i] += omega[k, i]
    for i in range(len(weight)):
        weight[i] = 1.0 / weight[i]
    for k in range(d):
        for i in range(len(weight)):
            omega[k, i] *= weight[i]
    depends_on = packed.depends_on
    for i in range(len(weight)):
        weight[i] = 0.0 if depends_on[i] & left_out else sqrt(weight[i])


@inner
def orthogonalise(packed: Packed, work: Scratch, left_out: int, rule: RankRule) -> Orthogonalised:
    """Modified Gram-Schmidt on the weighted columns, leaving the basis and residual in `work`.

    It strikes from `packed.independent` the columns that are dependent by `rule`.
    """
    columns, basis, inverse, last = packed.columns, work.basis, work.inverse, len(work.length) - 1
    entries, weight, length, error = packed.entries, work.weight, work.length, work.column_error
    log_determinant = size = kappa = squared_kappa = theta = residual = cancelled = moved = 0.0
    for j in range(last + 1):
        start, first, offset = columns[j, START], columns[j, FIRST], columns[j, OFFSET]
        height, own, width = columns[j, STOP] - start, columns[j, INVERSE], j - first + 1
        for i in range(height):
            at = uintp(offset + i)
            basis[at] = entries[at] * weight[uintp(start + i)]
        length[j] = sqrt(dot(basis, offset, basis, offset, height))
        error[j] += packed.zeta * length[j]
        for i in range(width):
            inverse[uintp(own + i)] = 1.0 if i == width - 1 else 0.0
        for i in range(first, j):
            shared, rows = offset + columns[i, START] - start, columns[i, STOP] - columns[i, START]
            factor = dot(basis, columns[i, OFFSET], basis, shared, rows)
            subtract(basis, columns[i, OFFSET], shared, rows, factor)
            earliest = columns[i, FIRST]
            subtract(inverse, columns[i, INVERSE], own + earliest - first, i - earliest + 1, factor)
        residual = sqrt(dot(basis, offset, basis, offset, height))

        # The residual is a combination of the columns, so their lengths and errors add up in it.
        cancelled = moved = 0.0
        for i in range(width):
            cancelled += abs(inverse[uintp(own + i)]) * length[uintp(first + i)]
            moved += abs(inverse[uintp(own + i)]) * error[uintp(first + i)]
        if j == last:
            break
        noise = min(_RANK_TOLERANCE * cancelled + rule.errors * moved, rule.most * cancelled)
        if rule.most > 0 and residual <= noise:
            packed.independent[left_out, j] = False
        scale = 1.0 / residual if packed.independent[left_out, j] else 0.0
        for i in range(height):
            basis[uintp(offset + i)] *= scale
        for i in range(width):
            inverse[uintp(own + i)] *= scale
        kappa += cancelled * scale
        squared_kappa += (cancelled * scale) ** 2
        theta += moved * scale
        if j < packed.n_determinant:
            log_determinant += 2.0 * log(residual)
            size += abs(2.0 * log(residual))
    return Orthogonalised(
        log_determinant, size, residual, kappa, sqrt(squared_kappa), cancelled, theta, moved
    )


@inner
def regress(packed: Packed, work: Scratch, left_out: int, rule: RankRule) -> Evaluation:
    """G and Q for the weights in `work`. If it is not trusted, Q is only a lower bound."""
    fit, counts, weight = (
        orthogonalise(packed, work, left_out, rule),
        packed.counts,
        work.weight,
    )
    # G = sum(n_i log t_i) + the log determinant of the weighted design's cross product
    G, G_size, n, lost = fit.log_determinant, fit.log_determinant_size, 0.0, 0.0
    for i in range(len(counts)):
        term = -2.0 * counts[i] * log(weight[i])
        G, lost = compensated_add(G, lost, term)
        G_size += abs(term)
        n += counts[i]
    # Q = the regression's squared residual, and y_i^2 / t_i for each line
    lines = lost = 0.0
    for i in range(packed.columns[-1, STOP], len(counts)):
        lines, lost = compensated_add(lines, lost, (packed.y[i] * weight[i]) ** 2)
    Q = lines + fit.residual**2

    G_error, Q_error, g_error = kernel_allowances(
        packed.eta, n, G_size, Q, fit.residual, fit.kappa, fit.kappa_2, fit.cancelled
    )
    trace_error, square_error = reduction_allowances(
        packed, work, left_out, n, Q, fit.residual, fit.theta, fit.xi
    )
    if not (packed.eta * fit.kappa + fit.theta < UNTRUSTED and trace_error < inf):
        return Evaluation(G, least_lines(packed, work, lines), inf, inf, inf, fit.xi)
    return Evaluation(
        G, Q, G_error + trace_error, Q_error + square_error, g_error + trace_error, fit.xi
    )


@inlined
def evaluate(packed: Packed, work: Scratch, left_out: int) -> Evaluation:
    """`regress` at `work.x`, without the rows that depend on the set `left_out`."""
    for k in range(len(work.x)):
        work.v[k] = exp(work.x[k])
    work.v[-1] = 1.0
    weigh(packed, work, left_out)
    weigh_errors(packed, work, left_out)
    return regress(packed, work, left_out, RankRule(0.0, 0.0))
