"""G, Q and their derivatives in the entries of the covariance, at one point."""

from math import inf
from typing import NamedTuple

import numpy as np

from pymc_exactbox.runtime.jit import exp, inner, log, sqrt

# An evaluation whose relative error may exceed this gives nothing.
_WORST_ERROR = 1e-4


class Groups(NamedTuple):
    """A `PairForm`. `columns[l]` has the groups' rows, the plain rows and the priors' rows."""

    roots: np.ndarray
    is_single: np.ndarray
    columns: np.ndarray
    n_plain: int
    lengths: np.ndarray
    # The greatest length of each of the pair's columns in any group.
    longest: np.ndarray
    # No group measures its effects with less covariance than this, times the residual variance.
    least_error: np.ndarray
    line_squares: float
    # [k]: contrast k's value for effect k and at most that for the other, and the errors of both.
    contrasts: np.ndarray
    # Whether G has the determinant of the coefficients, as it does unless they are maximised over.
    restricted: bool
    eta: float


class Room(NamedTuple):
    """Room for one evaluation. The four features are in the order of the axes."""

    g: np.ndarray
    q: np.ndarray
    T: np.ndarray
    R: np.ndarray
    basis: np.ndarray  # the whitened columns, made orthonormal, and then the residual
    triangle: np.ndarray
    inverse: np.ndarray
    P: np.ndarray  # [group, feature], as the entries 00, 01 and 11
    M: np.ndarray  # basis' P basis, for each feature


class Value(NamedTuple):
    G: float
    Q: float
    G_error: float
    Q_error: float
    log_det: float  # the coefficients' part of G
    largest: float  # at least 1 and the norm of each P


def new_room(groups: Groups) -> Room:
    width, height = groups.columns.shape
    shapes = (4,), (4,), (4, 4), (4, 4), (width, height), (width, width), (width,)
    return Room(*map(np.zeros, (*shapes, (len(groups.roots), 4, 3), (4, width, width))))


@inner
def correlation(x: float) -> tuple[float, float]:
    """tanh(x / 2), and one less its square."""
    small = exp(-abs(x))
    size = (1.0 - small) / (1.0 + small)
    return size if x > 0 else -size, 4.0 * small / ((1.0 + small) * (1.0 + small))


@inner
def evaluate(groups: Groups, room: Room, s1: float, s2: float, x: float, sigma: float) -> Value:
    """At two standard deviations, the correlation's axis and the residual standard deviation."""
    G, G_size, largest = _whiten(groups, room, s1 / sigma, s2 / sigma, x, sigma)
    basis, triangle = room.basis, room.triangle
    p, height = len(basis) - 1, basis.shape[1]
    log_det = Q = 0.0
    for k in range(p + 1):
        for m in range(k):
            overlap = 0.0
            for i in range(height):
                overlap += basis[m, i] * basis[k, i]
            for i in range(height):
                basis[k, i] -= overlap * basis[m, i]
            triangle[m, k] = overlap
        Q = 0.0
        for i in range(height):
            Q += basis[k, i] * basis[k, i]
        if k < p:
            triangle[k, k] = sqrt(Q)
            log_det, G_size = log_det + log(Q), G_size + abs(log(Q))
            shrink = 1.0 / triangle[k, k]
            for i in range(height):
                basis[k, i] *= shrink

    # Each column is wrong by eta of its length, in rows whose variance may be the noise alone.
    kappa, cancelled, inverse = 0.0, groups.lengths[p] / sigma, room.inverse
    for k in range(p):
        squares = coefficient = 0.0
        for m in range(k, p):
            entry = 1.0 if m == k else 0.0
            for j in range(k, m):
                entry -= inverse[j] * triangle[j, m]
            inverse[m] = entry / triangle[m, m]
            squares += inverse[m] * inverse[m]
            coefficient += inverse[m] * triangle[m, p]
        length = groups.lengths[k] / sigma + abs(groups.columns[k, height - p + k])
        kappa += length * sqrt(squares)
        cancelled += length * abs(coefficient)
    stiffness = 1.0 + (s1 * groups.longest[0] + s2 * groups.longest[1]) / sigma
    relative = groups.eta * (stiffness + kappa)
    root = sqrt(Q + groups.line_squares / (sigma * sigma))
    moved = groups.eta * cancelled + relative * root
    G_error = groups.eta * (4.0 * stiffness * height + 8.0 * kappa + G_size)
    Q_error = moved * (2.0 * root + moved)
    if not (relative < _WORST_ERROR and G_error + Q_error < inf):
        return Value(0.0, 0.0, inf, inf, 0.0, inf)
    log_det = log_det if groups.restricted else 0.0
    return Value(G + log_det, Q, G_error, Q_error, log_det, largest)


@inner
def _whiten(
    groups: Groups, room: Room, a: float, b: float, x: float, sigma: float
) -> tuple[float, float, float]:
    """For standard deviations a and b in units of sigma. Returns G so far, its size, and a norm."""
    roots, columns, basis, P = groups.roots, groups.columns, room.basis, room.P
    rho, rest = correlation(x)
    apart, G, count, largest = sqrt(rest), 0.0, groups.n_plain, 1.0
    for j in range(len(roots)):
        z00, z01, z11 = a * roots[j, 0, 0], b * roots[j, 0, 1], b * roots[j, 1, 1]
        # The covariance is I + U U'. Its determinant is a sum of squares, and so cannot cancel.
        u00, u01, u10, u11 = z00 + rho * z01, apart * z01, rho * z11, apart * z11
        first, area = 1.0 + u00 * u00 + u01 * u01, z00 * u11
        det = first + z11 * z11 + area * area
        f00, f11 = 1.0 / sqrt(first), 0.0 if groups.is_single[j] else sqrt(first / det)
        f10 = -f11 * (u00 * u10 + u01 * u11) / first
        G, count = G + log(det), count + (1 if groups.is_single[j] else 2)
        for k in range(len(columns)):
            top, bottom = columns[k, 2 * j] / sigma, columns[k, 2 * j + 1] / sigma
            basis[k, 2 * j], basis[k, 2 * j + 1] = f00 * top, f10 * top + f11 * bottom
        v0, v1, w0, w1 = f00 * z00, f10 * z00, f00 * z01, f10 * z01 + f11 * z11
        P[j, 0, 0], P[j, 0, 1], P[j, 0, 2] = v0 * v0, v0 * v1, v1 * v1
        P[j, 1, 0], P[j, 1, 1], P[j, 1, 2] = w0 * w0, w0 * w1, w1 * w1
        P[j, 2, 0], P[j, 2, 1], P[j, 2, 2] = 2.0 * v0 * w0, v0 * w1 + v1 * w0, 2.0 * v1 * w1
        P[j, 3, 0], P[j, 3, 1], P[j, 3, 2] = f00 * f00, f00 * f10, f10 * f10 + f11 * f11
        largest = max(largest, v0 * v0 + v1 * v1 + w0 * w0 + w1 * w1)
    for k in range(len(columns)):
        for i in range(2 * len(roots), columns.shape[1]):
            is_plain = i < 2 * len(roots) + groups.n_plain
            basis[k, i] = columns[k, i] / sigma if is_plain else columns[k, i]
    noise = 2.0 * count * log(sigma)
    return G + noise, G + abs(noise), largest


@inner
def differentiate(groups: Groups, room: Room) -> None:
    """Fill in g, q, T and R, for the point last evaluated."""
    g, q, T, R, basis, P, M = room.g, room.q, room.T, room.R, room.basis, room.P, room.M
    p, kept = len(basis) - 1, 1.0 if groups.restricted else 0.0
    for a in range(4):
        g[a] = 0.0
        for b in range(4):
            T[a, b] = R[a, b] = 0.0
        for k in range(p + 1):
            for m in range(p + 1):
                M[a, k, m] = 0.0
    for j in range(len(P)):
        # I less twice the group's block of the projection.
        h00, h01, h11 = 1.0, 0.0, 1.0
        for k in range(p + 1):
            top, bottom = basis[k, 2 * j], basis[k, 2 * j + 1]
            if k < p:
                h00 -= 2.0 * kept * top * top
                h01 -= 2.0 * kept * top * bottom
                h11 -= 2.0 * kept * bottom * bottom
            for m in range(k + 1):
                e00, e11 = top * basis[m, 2 * j], bottom * basis[m, 2 * j + 1]
                e01 = top * basis[m, 2 * j + 1] + bottom * basis[m, 2 * j]
                for a in range(4):
                    M[a, k, m] += P[j, a, 0] * e00 + P[j, a, 1] * e01 + P[j, a, 2] * e11
        r0, r1 = basis[p, 2 * j], basis[p, 2 * j + 1]
        for a in range(4):
            p00, p01, p11 = P[j, a, 0], P[j, a, 1], P[j, a, 2]
            g[a] += p00 + p11
            t00, t11 = h00 * p00 + h01 * p01, h01 * p01 + h11 * p11
            t01 = h00 * p01 + h01 * (p00 + p11) + h11 * p01
            v0, v1 = p00 * r0 + p01 * r1, p01 * r0 + p11 * r1
            e00, e01, e11 = v0 * r0, v0 * r1 + v1 * r0, v1 * r1
            for b in range(a + 1):
                T[a, b] += P[j, b, 0] * t00 + P[j, b, 1] * t01 + P[j, b, 2] * t11
                R[a, b] += P[j, b, 0] * e00 + P[j, b, 1] * e01 + P[j, b, 2] * e11
    for i in range(2 * len(P), 2 * len(P) + groups.n_plain):
        g[3], T[3, 3], R[3, 3] = g[3] + 1.0, T[3, 3] + 1.0, R[3, 3] + basis[p, i] * basis[p, i]
        for k in range(p + 1):
            T[3, 3] -= 2.0 * kept * basis[k, i] * basis[k, i] if k < p else 0.0
            for m in range(k + 1):
                M[3, k, m] += basis[k, i] * basis[m, i]
    for a in range(4):
        q[a] = M[a, p, p]
        for k in range(p):
            g[a] -= kept * M[a, k, k]
        for b in range(a + 1):
            for k in range(p):
                R[a, b] -= M[a, p, k] * M[b, p, k]
                for m in range(k + 1):
                    T[a, b] += kept * (1.0 if m == k else 2.0) * M[a, k, m] * M[b, k, m]
            T[b, a], R[b, a] = T[a, b], R[a, b]
