"""A chain's square-root Kalman filter, with a point in each lane. See "Chains" in docs/proofs.md.

Plane rotations take the sources to one *innovation* for each row, and to parts that no row sees.
The last axis of every array here holds the lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.reduction.chain import ROW, Chain
from pymc_exactbox.runtime.jit import inner, kernel
from pymc_exactbox.runtime.lanes import (
    LANES,
    Grid,
    Lanes,
    aligned,
    every,
    grid,
    if_at_most,
    magnitude,
    root,
)
from pymc_exactbox.runtime.running import compile_once

# Squares below this are not accurate, so such a part is dropped, and counts as an error.
_TINY_SQUARE, _TINY_SIZE = 1e-305, 1e-135
# What is kept of each source, for each entry of the state.
_GAIN, _SIZE, _REACH, _FIELDS = range(4)


class Regressed(NamedTuple):
    """A regression on whitened rows and prior rows. The response is the last column."""

    basis: np.ndarray  # [column, row]: U, and then the residual
    inverse: np.ndarray  # [l, j]: the coefficient of column l in that of the basis
    length: np.ndarray
    error: np.ndarray  # how far whitening can have moved each column
    pivot: np.ndarray


class Filter:
    """At the variances `v`, of which the last is 1, and on the rows where `is_in`."""

    def __init__(self, chain: Chain, v: np.ndarray, is_in: np.ndarray) -> None:
        (n, p), self._chain, self._d = chain.loading.shape, chain, len(v) - 1
        self.axis = np.flatnonzero(chain.variance) % len(v)
        self.sd = np.sqrt(v).take(self.axis, axis=0)
        self.sd *= np.sqrt(chain.variance[chain.variance != 0])[:, None]
        self._is_in = np.ascontiguousarray(is_in, dtype=float)
        # Each source's cosines and sines are read often, and so are kept apart from the rest.
        self._turns, steps = _new(len(chain.state), 2 * p), _new(len(chain.state), _FIELDS * p)
        # Each innovation's standard deviation, and the length of its row's unit vector, whitened.
        self.spread, self._own, kappa = _new(n), _new(n), _new(1)
        arrays = chain.state, chain.decay, chain.is_sum, chain.loading, self._is_in, steps
        self._arrays = *arrays, self.spread, self._own
        compile_once(_factorise)(*self._arrays, self.sd, self._turns, _new(p + 1, p + 1), kappa)
        self._unit = 2.0**-52 * (4 + 3 * p)
        mismatch = np.sqrt(np.einsum("ik,kl->il", chain.mismatch, v)) * self._is_in
        # The trace norm of the whitened error in the rows' loadings on the sources.
        self.theta = self._unit * (kappa[0] + p * len(chain.state))
        self.theta += np.einsum("il,il->l", mismatch, self._own)

    def regress(self, columns: np.ndarray, prior: np.ndarray, kept: np.ndarray) -> Regressed:
        """By modified Gram-Schmidt, on the columns that are `kept`, with prior rows so weighted."""
        (n, size), m = columns.shape, len(prior)
        basis, error = _new(size, n + m), _new(size)
        compile_once(_whiten)(*self._arrays, columns, basis, _new(len(self._chain.is_sum)), error)
        basis[:, n:] = 0.0
        basis[range(m), range(n, n + m)] = prior
        length, pivot = np.sqrt(np.einsum("jil,jil->jl", basis, basis)), np.ones((m, LANES))
        inverse = np.repeat(np.eye(size)[:, :, None], LANES, axis=2)
        for j in range(m):
            pivot[j] = np.sqrt(np.einsum("il,il->l", basis[j], basis[j]))
            scale = np.where(kept[j], 1 / pivot[j], 0.0)
            basis[j] *= scale
            inverse[:, j] *= scale
            for later in range(j + 1, size):
                share = np.einsum("il,il->l", basis[j], basis[later])
                basis[later] -= share * basis[j]
                inverse[:, later] -= share * inverse[:, j]
        return Regressed(basis, inverse, length, self._unit * error, pivot)

    def to_sources(self, vectors: np.ndarray) -> np.ndarray:
        """The shortest sources that give each vector's leading rows as innovations."""
        chain, sources = self._chain, _new(len(vectors), len(self._chain.state))
        carried = _new(len(vectors), len(chain.is_sum))
        arguments = np.ascontiguousarray(vectors), len(chain.loading), carried, sources
        compile_once(_backward)(chain.state, self._turns, *arguments)
        return sources

    def to_innovations(self, sources: np.ndarray, only: np.ndarray, out: np.ndarray) -> None:
        """Fill each vector's leading rows, from the sources in the mask `only`."""
        carried = _new(len(sources), len(self._chain.is_sum))
        compile_once(_forward)(self._chain.state, self._turns, sources, only, carried, out)

    def traces(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each Omega_k, which is variance k's share of the innovations, and their products."""
        d, p = self._d, len(self._chain.is_sum)
        matrices, sums = _new(d + d * (d + 1) // 2, (p + 1) ** 2), _new(d + 1, d)
        matrices[:] = sums[:] = 0.0
        compile_once(_traces)(self._chain.state, self._turns, self.axis, p, matrices, sums)
        return sums[d], sums[:d]


def _new(*shape: int) -> np.ndarray:
    return aligned(math.prod(shape)).reshape(*shape, LANES)


@inner
def _order(a: int, p: int) -> tuple[int, int, int]:
    """The columns of the state's triangle that a source is rotated with, as a range."""
    return (p - 1, -1, -1) if a == ROW else (a, p, 1)


@inner
def _rotation(x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    squares = x * x + y * y
    inverse = 1.0 / root(squares)
    cosine = if_at_most(squares, _TINY_SQUARE, 1.0, x * inverse)
    return cosine, if_at_most(squares, _TINY_SQUARE, 0.0, y * inverse)


@kernel
def _factorise(
    state: np.ndarray,
    decay: np.ndarray,
    is_sum: np.ndarray,
    loading: np.ndarray,
    is_in: np.ndarray,
    memory: np.ndarray,
    spreads: np.ndarray,
    owns: np.ndarray,
    sds: np.ndarray,
    rotations: np.ndarray,
    square: np.ndarray,
    total: np.ndarray,
) -> None:
    """Row b of `L` loads entry b of the state on what is carried, and row p the observed row.

    Its column p is the newest source.
    """
    p, i, turns = len(is_sum), 0, grid(rotations, 0, 2 * len(is_sum))
    L, steps, sd = grid(square, 0, p + 1), grid(memory, 0, _FIELDS * p), grid(sds, 0, 0)
    present, spread, own = grid(is_in, 0, 0), grid(spreads, 0, 0), grid(owns, 0, 0)
    for b in range((p + 1) ** 2):
        grid(square, 0, 0)[b] = 0.0
    for j in range(len(state)):
        a = state[j]
        for b in range(p + 1):
            L[b, p] = L[p, b] = 0.0
        if a == ROW:
            L[p, p] = if_at_most(present[i], 0.0, 1.0, sd[j])
            for b in range(p):
                for c in range(b + 1):
                    L[p, c] += loading[i, b] * present[i] * L[b, c]
        else:
            for c in range(a + 1):
                L[a, c] *= decay[j]
            L[a, p] = sd[j]
            for c in range(p + 1 if a + 1 < p and is_sum[a + 1] else 0):
                L[a + 1, c] += L[a, c]
        for b in range(p):
            size = magnitude(L[b, p]) + _TINY_SIZE
            for c in range(b + 1):
                size += magnitude(L[b, c])
            steps[j, _SIZE * p + b] = size
        start, stop, step = _order(a, p)
        for c in range(start, stop, step):
            x, y = (L[p, p], 0.0 - L[p, c]) if a == ROW else (L[c, c], L[c, p])
            cosine, sine = _rotation(x, y)
            turns[j, 2 * c], turns[j, 2 * c + 1] = cosine, sine
            for b in range(c, p + 1):
                L[b, c], L[b, p] = (
                    cosine * L[b, c] + sine * L[b, p],
                    cosine * L[b, p] - sine * L[b, c],
                )
        if a == ROW:
            spread[i] = L[p, p]
            for b in range(p):
                steps[j, _GAIN * p + b] = L[b, p]
            i += 1

    # Backwards, N[b, c] is the product of what two entries of the state add to later innovations.
    N, kappa = L, every(0.0)
    for b in range((p + 1) ** 2):
        grid(square, 0, 0)[b] = 0.0
    for j in range(len(state) - 1, -1, -1):
        a = state[j]
        for b in range(p):
            steps[j, _REACH * p + b] = root(magnitude(N[b, b]))
            kappa += steps[j, _SIZE * p + b] * steps[j, _REACH * p + b]
        if a == ROW:
            i -= 1
            inverse, precision = present[i] / spread[i], every(1.0)
            size = spread[i] + _TINY_SIZE
            for b in range(p):
                N[p, b] = 0.0
                for c in range(p):
                    N[p, b] += N[b, c] * steps[j, _GAIN * p + c]
                precision += N[p, b] * steps[j, _GAIN * p + b]
                size += abs(loading[i, b]) * steps[j, _SIZE * p + b]
            own[i] = root(magnitude(precision)) * inverse
            kappa += size * own[i]
            for b in range(p):
                for c in range(p):
                    x, y = loading[i, b] * inverse, loading[i, c] * inverse
                    N[b, c] += precision * x * y - x * N[p, c] - y * N[p, b]
        else:
            is_summed = a + 1 < p and is_sum[a + 1]
            for b in range(p):
                N[a, b] = decay[j] * (N[a, b] + N[a + 1, b] if is_summed else N[a, b])
            for b in range(p):
                N[b, a] = decay[j] * (N[b, a] + N[b, a + 1] if is_summed else N[b, a])
    grid(total, 0, 0)[0] = kappa


@kernel
def _whiten(
    state: np.ndarray,
    decay: np.ndarray,
    is_sum: np.ndarray,
    loading: np.ndarray,
    is_in: np.ndarray,
    memory: np.ndarray,
    spreads: np.ndarray,
    owns: np.ndarray,
    columns: np.ndarray,
    whitened: np.ndarray,
    means: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Each column's innovations, and the whitened sizes of all that was rounded on the way."""
    p, mean, out = len(is_sum), grid(means, 0, 0), grid(whitened, 0, whitened.shape[1])
    steps, present = grid(memory, 0, _FIELDS * p), grid(is_in, 0, 0)
    for column in range(columns.shape[1]):
        i, error = 0, every(0.0)
        for b in range(p):
            mean[b] = 0.0
        for j in range(len(state)):
            a = state[j]
            if a != ROW:
                mean[a] *= decay[j]
                error += magnitude(mean[a]) * steps[j, _REACH * p + a]
                if a + 1 < p and is_sum[a + 1]:
                    mean[a + 1] += mean[a]
                    size = magnitude(mean[a + 1]) + magnitude(mean[a])
                    error += size * steps[j, _REACH * p + a + 1]
                continue
            value, size = every(columns[i, column]), every(abs(columns[i, column]))
            for b in range(p):
                value -= loading[i, b] * mean[b]
                size += magnitude(loading[i, b] * mean[b])
            value *= present[i] / grid(spreads, 0, 0)[i]
            out[column, i] = value
            error += size * grid(owns, 0, 0)[i]
            for b in range(p):
                step = steps[j, _GAIN * p + b] * value
                mean[b] += step
                error += (magnitude(mean[b]) + magnitude(step)) * steps[j, _REACH * p + b]
            i += 1
        grid(errors, 0, 0)[column] = error


@kernel
def _forward(
    state: np.ndarray,
    memory: np.ndarray,
    sources: np.ndarray,
    only: np.ndarray,
    room: np.ndarray,
    innovations: np.ndarray,
) -> None:
    p, i = room.shape[1], 0
    turns, carried = grid(memory, 0, 2 * p), grid(room, 0, p)
    given, out = grid(sources, 0, len(state)), grid(innovations, 0, innovations.shape[1])
    for b in range(len(room) * p):
        grid(room, 0, 0)[b] = 0.0
    for j in range(len(state)):
        start, stop, step = _order(state[j], p)
        for k in range(len(room)):
            x = given[k, j] if only[j] else every(0.0)
            for c in range(start, stop, step):
                cosine, sine = turns[j, 2 * c], turns[j, 2 * c + 1]
                carried[k, c], x = (
                    cosine * carried[k, c] + sine * x,
                    cosine * x - sine * carried[k, c],
                )
            if state[j] == ROW:
                out[k, i] = x
        i += state[j] == ROW


@kernel
def _backward(
    state: np.ndarray,
    memory: np.ndarray,
    innovations: np.ndarray,
    n: int,
    room: np.ndarray,
    sources: np.ndarray,
) -> None:
    p, i = room.shape[1], n
    turns, carried = grid(memory, 0, 2 * p), grid(room, 0, p)
    given, out = grid(innovations, 0, innovations.shape[1]), grid(sources, 0, len(state))
    for b in range(len(room) * p):
        grid(room, 0, 0)[b] = 0.0
    for j in range(len(state) - 1, -1, -1):
        start, stop, step = _order(state[j], p)
        i -= state[j] == ROW
        for k in range(len(room)):
            x = given[k, i] if state[j] == ROW else every(0.0)
            for c in range(stop - step, start - step, -step):
                cosine, sine = turns[j, 2 * c], turns[j, 2 * c + 1]
                carried[k, c], x = (
                    cosine * carried[k, c] - sine * x,
                    cosine * x + sine * carried[k, c],
                )
            out[k, j] = x


@kernel
def _traces(
    state: np.ndarray,
    memory: np.ndarray,
    axis: np.ndarray,
    p: int,
    room: np.ndarray,
    results: np.ndarray,
) -> None:
    """Matrix k is the selection of variance k's sources, among what is carried and the newest.

    The matrix of a pair has the products of their entries between those and earlier innovations.
    """
    d, size = results.shape[1], p + 1
    turns, total = grid(memory, 0, 2 * p), grid(results, 0, d)
    for j in range(len(state)):
        start, stop, step = _order(state[j], p)
        for k in range(len(room)):
            matrix = grid(room, k * size * size, size)
            for b in range(p):
                matrix[p, b] = 0.0
            matrix[p, p] = 1.0 if k == axis[j] and k < d else 0.0
            for c in range(start, stop, step):
                _rotate(matrix, c, p, turns[j, 2 * c], turns[j, 2 * c + 1])
        for k in range(d if state[j] == ROW else 0):
            first = grid(room, k * size * size, size)
            total[d, k] += first[p, p]
            for m in range(k + 1):
                second = grid(room, m * size * size, size)
                pair = grid(room, (d + k * (k + 1) // 2 + m) * size * size, size)
                total[k, m] += first[p, p] * second[p, p] + pair[p, p]
                total[m, k] = total[k, m]
                for b in range(p):
                    for c in range(b + 1):
                        pair[b, c] += first[p, b] * second[p, c] + first[p, c] * second[p, b]


@inner
def _rotate(matrix: Grid, c: int, p: int, cosine: Lanes, sine: Lanes) -> None:
    """Rows and columns c and p, of a symmetric matrix that is held as its lower triangle."""
    for b in range(p):
        if b != c:
            x, y = matrix[max(b, c), min(b, c)], matrix[p, b]
            matrix[max(b, c), min(b, c)], matrix[p, b] = (
                cosine * x + sine * y,
                cosine * y - sine * x,
            )
    old, between, new = matrix[c, c], matrix[p, c], matrix[p, p]
    x, y = cosine * old + sine * between, cosine * between + sine * new
    matrix[c, c], matrix[p, c] = cosine * x + sine * y, cosine * y - sine * x
    matrix[p, p] = cosine * (cosine * new - sine * between) - sine * (cosine * between - sine * old)
