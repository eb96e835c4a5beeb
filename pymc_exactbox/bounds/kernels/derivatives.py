"""g, q, T and R from a regression. See "Derivatives" in docs/proofs.md."""

import numpy as np
from numba import uintp

from pymc_exactbox.bounds.kernels.layout import FIRST, OFFSET, START, STOP, Packed, Scratch
from pymc_exactbox.bounds.kernels.vectors import dot
from pymc_exactbox.runtime.jit import inlined, inner


@inlined
def differentiate(packed: Packed, work: Scratch) -> None:
    """Fill g, q, T and R, from the orthonormal basis U and the residual r that `evaluate` left."""
    _basis_terms(packed, work)
    _row_terms(packed, work)


@inner
def _basis_terms(packed: Packed, work: Scratch) -> None:
    """T_km = tr(U' Omega_k U U' Omega_m U), R_km = -r' Omega_k U U' Omega_m r, and leverages."""
    columns, basis, scaled, overlap = packed.columns, work.basis, work.scaled, work.overlap
    omega, leverage, last, d = work.omega, work.leverage, len(columns) - 1, len(work.x)
    for i in range(len(leverage)):
        leverage[i] = 0.0
    for k in range(d):
        for m in range(d):
            work.T[k, m] = work.R[k, m] = 0.0
    for j in range(last + 1):
        if packed.n_determinant <= j < last:
            continue
        start, offset = columns[j, START], columns[j, OFFSET]
        height = columns[j, STOP] - start
        for k in range(d):
            for i in range(height):
                entry = basis[uintp(offset + i)]
                scaled[uintp(k * height + i)] = omega[k, uintp(start + i)] * entry
        for i in range(columns[j, FIRST], min(j + 1, last)):
            skipped, rows = columns[i, START] - start, columns[i, STOP] - columns[i, START]
            total = work.R if j == last else work.T
            times = -1.0 if j == last else 1.0 if i == j else 2.0
            for k in range(d):
                overlap[k] = dot(basis, columns[i, OFFSET], scaled, k * height + skipped, rows)
                for m in range(k + 1):
                    total[k, m] += times * overlap[k] * overlap[m]
        if j < last:
            for i in range(height):
                leverage[uintp(start + i)] += basis[uintp(offset + i)] ** 2


@inner
def _row_terms(packed: Packed, work: Scratch) -> None:
    """Add the sums over rows."""
    omega, leverage, counts = work.omega, work.leverage, packed.counts
    n_coupled, residuals = packed.columns[-1, STOP], packed.columns[-1, OFFSET]
    for k in range(len(work.x)):
        for m in range(k + 1):
            g = q = T = R = 0.0
            for i in range(len(counts)):
                is_line = i >= n_coupled
                r = packed.y[i] * work.weight[i] if is_line else work.basis[uintp(residuals + i)]
                g += counts[i] * omega[k, i] * (1.0 - leverage[i])
                q += r * r * omega[k, i]
                T += counts[i] * omega[k, i] * omega[m, i] * (1.0 - 2.0 * leverage[i])
                R += r * r * omega[k, i] * omega[m, i]
            work.g[k], work.q[k] = g, q
            work.T[k, m] = work.T[m, k] = work.T[k, m] + T
            work.R[k, m] = work.R[m, k] = work.R[k, m] + R


@inner
def third_moments(packed: Packed, work: Scratch, S: np.ndarray) -> None:
    """S_jkm = u_k' Omega_j u_m, where u_k = (I - UU') Omega_k r."""
    columns, basis, u, omega = packed.columns, work.basis, work.scaled, work.omega
    n, d, n_coupled = len(work.weight), len(work.x), packed.columns[-1, STOP]
    for k in range(d):
        for i in range(n):
            r = packed.y[i] * work.weight[i] if i >= n_coupled else basis[columns[-1, OFFSET] + i]
            u[k * n + i] = omega[k, i] * r
        for j in range(len(columns) - 1):
            offset, first = columns[j, OFFSET], k * n + columns[j, START]
            height = columns[j, STOP] - columns[j, START]
            factor = dot(basis, offset, u, first, height)
            for i in range(height):
                u[uintp(first + i)] -= factor * basis[uintp(offset + i)]
    for j in range(d):
        for k in range(d):
            for m in range(k + 1):
                total = 0.0
                for i in range(n):
                    total += u[uintp(k * n + i)] * omega[j, i] * u[uintp(m * n + i)]
                S[(j * d + k) * d + m] = S[(j * d + m) * d + k] = total
