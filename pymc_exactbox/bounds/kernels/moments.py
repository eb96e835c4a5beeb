"""g, q, T, R and S from the triangle, with a point in each lane. See "Derivatives"."""

import numpy as np

from pymc_exactbox.bounds.kernels import layout as sums
from pymc_exactbox.bounds.kernels.layout import (
    ENTRIES,
    FIRST,
    START,
    STOP,
    TRIANGLE,
    VARIANCES,
    WIDTH,
    Regression,
)
from pymc_exactbox.bounds.kernels.triangle import RUN, LaneWork, fitted, solve_back
from pymc_exactbox.runtime.jit import inner
from pymc_exactbox.runtime.lanes import Lanes, every, grid, root


@inner
def basis_terms(rows: Regression, work: LaneWork, order: int) -> None:
    """Measure the inverse triangle's rows. For the moments, go through the rows of U as well."""
    fronts, entries, shared, span = rows.fronts, rows.entries, rows.n_shared, work.span
    row, weight, total = grid(work.row, 0, 0), grid(work.weight, 0, 0), grid(work.sums, 0, 0)
    length, error, last = grid(work.length, 0, 0), grid(work.error, 0, 0), len(fronts) - 1
    kappa, kappa_own, kappa_shared = every(0.0), every(0.0), every(0.0)
    theta, theta_own, theta_shared = every(0.0), every(0.0), every(0.0)
    for f in range(last + 1):
        own, first, at = fronts[f, WIDTH], fronts[f, FIRST], fronts[f, ENTRIES]
        left = span - shared - (own if f < last else 0)
        for i in range(fronts[f, START], fronts[f, STOP] if order else 0):
            if _is_needed(rows, i):
                lead = span - 1
                for p in range(span - 1, left - 1, -1):
                    entry = entries[np.uintp(at + p - left)]
                    row[p], lead = entry * weight[i], p if entry != 0.0 else lead
                _solve_row(rows, work, f, lead)
                _add_row(rows, work, i, first - left, lead, every(1.0))
            at += span - left
        kappa_block, theta_block = every(0.0), every(0.0)
        for j in range(own):
            for p in range(left + j, span):
                row[p] = 1.0 if p == left + j else 0.0
            _solve_row(rows, work, f, left + j)
            inside, outside = every(0.0), every(0.0)
            for p in range(left + j, span - shared):
                inside += row[p] * row[p]
            for p in range(max(left + j, span - shared), span - 1):
                outside += row[p] * row[p]
            whole, inside, outside = root(inside + outside), root(inside), root(outside)
            kappa += length[first + j] * whole
            kappa_block += length[first + j] * inside
            kappa_shared += length[first + j] * outside
            theta += error[first + j] * whole
            theta_block += error[first + j] * inside
            theta_shared += error[first + j] * outside
            prior = fronts[last, STOP] + first + j
            if order and _is_needed(rows, prior):
                _add_row(rows, work, prior, first - left, left + j, weight[prior])
        kappa_own += kappa_block * kappa_block
        theta_own += theta_block * theta_block
        if order and own:
            _add_overlaps(rows, work, fronts[f, VARIANCES], left, left + own)
        if order and fronts[f, START] // RUN < fronts[f, STOP] // RUN:
            _bank(work, every(0.0))
    total[sums.KAPPA], total[sums.KAPPA_2] = kappa, root(kappa_own) + kappa_shared
    total[sums.THETA], total[sums.THETA_2] = theta, root(theta_own) + theta_shared
    first = len(rows.counts) - len(rows.line_response)
    for i in range(first, len(rows.counts) if order else 0):
        _add_row(rows, work, i, first, span - 1, every(0.0))
        if i % RUN == 0:
            _bank(work, every(0.0))


@inner
def _bank(work: LaneWork, kept: Lanes) -> None:
    """End a run. The sums go on from `kept` times their totals, which is 0 or 1."""
    banked, at = grid(work.banked, 0, 0), 0
    for array in (work.g, work.T, work.S, work.moments):
        for i in range(len(array)):
            banked[at + i] += grid(array, 0, 0)[i]
            grid(array, 0, 0)[i] = kept * banked[at + i]
        at += len(array)


@inner
def _is_needed(rows: Regression, i: int) -> bool:
    is_single = rows.starts[i + 1] == rows.starts[i] + 1
    return rows.counts[i] != 0.0 and not (is_single and rows.axes[rows.starts[i]] == rows.implied)


@inner
def _solve_row(rows: Regression, work: LaneWork, f: int, lead: int) -> None:
    """From a row of the weighted design and response, which starts at `lead`, to one of U and r."""
    fronts, span, edge = rows.fronts, work.span, work.span - rows.n_shared
    row, scale = grid(work.row, 0, 0), grid(work.scale, 0, 0)
    for p in range(lead, span - 1):
        front, left = (f, edge - fronts[f, WIDTH]) if p < edge else (len(fronts) - 1, edge)
        start = fronts[np.uintp(front), TRIANGLE] + (p - left) * (span - left)
        triangle = grid(work.triangles, start, 0)
        value = row[p] * scale[fronts[np.uintp(front), FIRST] + p - left]
        row[p] = value
        for later in range(p + 1, span):
            row[later] -= value * triangle[later - left]


@inner
def _add_row(rows: Regression, work: LaneWork, i: int, shift: int, lead: int, times: Lanes) -> None:
    """Add what row i gives to g, T and U' Omega_k [U r]. Its row of those is `times` `work.row`."""
    span, n_variances, edge = work.span, len(work.v), work.span - rows.n_shared
    row, v, g = grid(work.row, 0, 0), grid(work.v, 0, 0), grid(work.g, 0, 0)
    T, pulls = grid(work.T, 0, n_variances), grid(work.pulls, 0, n_variances)
    overlaps, w = grid(work.overlaps, 0, span), grid(work.weight, 0, 0)[i]
    stop, leverage = span - 1 - rows.n_columns + rows.n_determinant, every(0.0)
    for p in range(lead, span):
        row[p] *= times
        if p < stop:
            leverage += row[p] * row[p]
    for entry in range(rows.starts[i], rows.starts[i + 1]):
        k = rows.axes[entry]
        if k == rows.implied:
            continue
        omega = rows.variance[i, k] * v[k] * w * w
        g[k] += rows.counts[i] * omega * (1.0 - leverage)
        for other in range(rows.starts[i], entry + 1):
            m = rows.axes[other]
            both = omega * (rows.variance[i, m] * v[m] * w * w)
            T[k, m] += rows.counts[i] * both * (1.0 - 2.0 * leverage)
        for p in range(lead, span - 1):
            scaled = omega * row[p]
            column = shift + p if p < edge else rows.n_columns + 1 - span + p
            pulls[column, k] += scaled * row[span - 1]
            for later in range(p, stop):
                overlaps[k * span + p, later] += scaled * row[later]


@inner
def _add_overlaps(rows: Regression, work: LaneWork, present: int, left: int, right: int) -> None:
    """Add tr(U' Omega_k U U' Omega_m U) over these rows of each, and clear them."""
    span, n_variances = work.span, len(work.v)
    overlaps, T = grid(work.overlaps, 0, span), grid(work.T, 0, n_variances)
    stop = span - 1 - rows.n_columns + rows.n_determinant
    present &= ~(1 << rows.implied)
    for k in range(n_variances - 1, -1, -1):
        if not present >> k & 1:
            continue
        for m in range(k + 1):
            if present >> m & 1:
                diagonal, beside = every(0.0), every(0.0)
                for p in range(left, min(right, stop)):
                    diagonal += overlaps[k * span + p, p] * overlaps[m * span + p, p]
                    for later in range(p + 1, stop):
                        beside += overlaps[k * span + p, later] * overlaps[m * span + p, later]
                T[k, m] += diagonal + 2.0 * beside
        for p in range(left, right):
            for later in range(p, stop):
                overlaps[k * span + p, later] = 0.0


@inner
def residual_terms(rows: Regression, work: LaneWork, order: int) -> None:
    """Go through the rows of r, and for the moments those of each u_k."""
    fronts, entries, m, last = rows.fronts, rows.entries, rows.n_columns, len(rows.fronts) - 1
    n_variances = len(work.v)
    d = n_variances - 1 if order else 0
    pulls, residual = grid(work.pulls, 0, n_variances), grid(work.residual, 0, 0)
    u, weight = grid(work.u, 0, 0), grid(work.weight, 0, 0)
    # The shares of a row's variance sum to one, and U' r = 0.
    for j in range(m if order else 0):
        total = every(0.0)
        for k in range(n_variances):
            total -= pulls[j, k]
        pulls[j, rows.implied] = total
    for f in range(last, -1, -1):
        own, first, at = fronts[f, WIDTH], fronts[f, FIRST], fronts[f, ENTRIES]
        width = own + rows.n_shared
        solve_back(rows, work, f, own, pulls, d)
        for i in range(fronts[f, START], fronts[f, STOP]):
            r = every(0.0)
            for p in range(width):
                column = first + p if p < own else m + 1 - width + p
                r += entries[np.uintp(at + p)] * residual[column]
            for k in range(d):
                total = every(0.0)
                for p in range(width - 1):
                    column = first + p if p < own else m + 1 - width + p
                    total -= entries[np.uintp(at + p)] * pulls[column, k]
                u[k] = total * weight[i]
            _add_residual(rows, work, i, d, r * weight[i])
            at += width
        if order and fronts[f, START] // RUN < fronts[f, STOP] // RUN:
            _bank(work, every(0.0))
    first = fronts[last, STOP]
    for i in range(first, len(rows.counts)):
        if order and i % RUN == 0:
            _bank(work, every(0.0))
        is_prior = i < first + m
        if is_prior and rows.counts[i] == 0.0:
            continue
        for k in range(d):
            u[k] = (0.0 - pulls[i - first, k]) * weight[i] if is_prior else every(0.0)
        r = residual[i - first] if is_prior else every(rows.line_response[i - first - m])
        _add_residual(rows, work, i, d, r * weight[i])


@inner
def _add_residual(rows: Regression, work: LaneWork, i: int, d: int, r: Lanes) -> None:
    """Add what row i gives to q, S and the allowances. `work.u` lacks its part Omega_k r."""
    v, u, w = grid(work.v, 0, 0), grid(work.u, 0, 0), grid(work.weight, 0, 0)[i]
    if len(rows.tilt):
        error = rows.stretch[i] + 2.0 * rows.tilt[i] * fitted(rows, work, i)
        grid(work.sums, 0, 0)[sums.ROW_TRACES] += rows.counts[i] * error
        grid(work.sums, 0, 0)[sums.ROW_SQUARES] += r * r * error
    if d == 0:
        return
    S, q = grid(work.S, 0, d), grid(work.moments, d, 0)
    for entry in range(rows.starts[i], rows.starts[i + 1]):
        j = rows.axes[entry]
        if j < d:
            part = rows.variance[i, j] * v[j] * w * w * r
            u[j] += part
            q[j] += part * r
    for entry in range(rows.starts[i], rows.starts[i + 1]):
        j = rows.axes[entry]
        omega = rows.variance[i, j] * v[j] * w * w
        for k in range(d):
            scaled = omega * u[k]
            for m in range(k + 1):
                S[j * d + k, m] += scaled * u[m]


@inner
def finish_moments(rows: Regression, work: LaneWork, n: float) -> None:
    """Supply the implied variance's traces and R, since the P_k sum to a projection of rank n."""
    _bank(work, every(1.0))
    n_variances, implied = len(work.v), rows.implied
    d = n_variances - 1
    g, T, S = grid(work.g, 0, 0), grid(work.T, 0, n_variances), grid(work.S, 0, d)
    out = grid(work.moments, 0, d)
    g[implied] = n
    for k in range(n_variances):
        if k != implied:
            g[implied] -= g[k]
    both = g[implied]
    for k in range(n_variances):
        if k != implied:
            rest = g[k]
            for m in range(n_variances):
                if m != implied:
                    rest -= T[max(k, m), min(k, m)]
            T[max(k, implied), min(k, implied)] = rest
            both -= rest
    T[implied, implied] = both
    for k in range(d):
        out[0, k] = g[k]
        for m in range(d):
            high, low = max(k, m), min(k, m)
            out[2 + k, m], total = T[high, low], S[d * d + high, low]
            for j in range(d):
                out[2 + (2 + j) * d + k, m] = S[j * d + high, low]
                total += S[j * d + high, low]
            out[2 + d + k, m] = total
