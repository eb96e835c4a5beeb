"""The weighted regression's triangle, with a point in each lane. See "The reduced form"."""

from math import inf, log
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels import layout as sums
from pymc_exactbox.bounds.kernels.layout import (
    CHUNK,
    ENTRIES,
    FIRST,
    RANK_TOLERANCE,
    START,
    STOP,
    TINY_ERROR,
    TINY_SQUARE,
    TRIANGLE,
    WIDTH,
    RankRule,
    Regression,
)
from pymc_exactbox.runtime.jit import inner
from pymc_exactbox.runtime.lanes import (
    Grid,
    Lanes,
    anywhere,
    every,
    exponent,
    grid,
    if_at_most,
    logarithm,
    magnitude,
    mantissa,
    root,
)

_LOG_2 = log(2.0)
# Like terms all round the same way, so a long sum is taken in runs of this many rows.
RUN = 256


class LaneWork(NamedTuple):
    """One thread's memory, with lanes along each array's last axis.

    A front's columns end at `span` in `rows`, `row` and `overlaps`, so the border stays in place.
    """

    span: int
    zeta: float
    is_weighted: bool
    has_gaps: bool  # whether `kept` is in use
    # The point. A variance that is left out is infinite.
    v: np.ndarray
    noise_weight: np.ndarray
    noise_variance: np.ndarray
    kept: np.ndarray  # 0 for a dependent column, and otherwise 1
    # The results.
    sums: np.ndarray
    moments: np.ndarray
    weight: np.ndarray  # 1 / sqrt(t_i)
    rows: np.ndarray  # those that wait to be folded
    triangles: np.ndarray
    # For each column.
    length: np.ndarray
    error: np.ndarray
    scale: np.ndarray  # the inverse of its pivot, or 0 if it is dependent
    residual: np.ndarray  # its coefficient in r
    pulls: np.ndarray  # [j, k]: U' Omega_k r, and then its coefficient in the fit to Omega_k r
    # For the moments.
    row: np.ndarray
    u: np.ndarray
    overlaps: np.ndarray  # [k * span + p, l]: U' Omega_k U
    g: np.ndarray
    T: np.ndarray
    S: np.ndarray
    banked: np.ndarray  # what the earlier runs gave to g, T, S and `moments`


@inner
def weigh(rows: Regression, work: LaneWork) -> None:
    """Find the weights, the sum of their logs, and the lines' part of Q."""
    v, weight, total = grid(work.v, 0, 0), grid(work.weight, 0, 0), grid(work.sums, 0, 0)
    variance, starts, axes, counts = rows.variance, rows.starts, rows.axes, rows.counts
    product, twos, logs, size = every(1.0), every(0.0), every(0.0), every(0.0)
    earlier = every(0.0)
    for i in range(len(counts)):
        if i % RUN == 0:
            earlier, logs = earlier + logs, every(0.0)
        t = every(0.0)
        for entry in range(starts[i], starts[i + 1]):
            t += variance[i, axes[entry]] * v[axes[entry]]
        w = 1.0 / root(t) if work.is_weighted else if_at_most(inf, t, 0.0, 1.0)
        weight[i] = w
        # One log serves a whole product. A row that is left out makes it NaN.
        if counts[i] == 1.0:
            product *= w
            twos += exponent(product) + 0.0 * t
            product = mantissa(product)
        elif counts[i] != 0.0:
            term = counts[i] * logarithm(w)
            logs += term
            size += magnitude(term)
    term = logarithm(product) + _LOG_2 * twos
    total[sums.G] = -2.0 * (earlier + logs + term)
    total[sums.G_SIZE] = 2.0 * (size + magnitude(term))
    earlier, squares, first = every(0.0), every(0.0), len(counts) - len(rows.line_response)
    for i in range(first, len(counts)):
        if i % RUN == 0:
            earlier, squares = earlier + squares, every(0.0)
        r = rows.line_response[i - first] * weight[i]
        squares += r * r
    total[sums.LINES] = earlier + squares


@inner
def weigh_errors(rows: Regression, work: LaneWork) -> None:
    """Start each column's error, with what the reduction dropped and what tilted rows leak."""
    error, noise_weight = grid(work.error, 0, 0), grid(work.noise_weight, 0, 0)
    fronts, m, n_rows = rows.fronts, rows.n_columns, len(rows.tilt)
    for j in range(m + 1):
        error[j] = 0.0
    for f in range(len(fronts) if n_rows else 0):
        own, at = fronts[f, WIDTH], fronts[f, ENTRIES]
        width = own + rows.n_shared
        for i in range(fronts[f, START], fronts[f, STOP]):
            if rows.tilt[i] > 0:
                leak = rows.tilt[i] * fitted(rows, work, i) * noise_weight[rows.row_noise[i]]
                for p in range(width):
                    moved = leak * rows.entries[at + p]
                    error[fronts[f, FIRST] + p if p < own else m + 1 - width + p] += moved * moved
            at += width
    first = len(rows.counts) - len(rows.line_response)
    for i in range(first, n_rows):
        leak = rows.tilt[i] * fitted(rows, work, i) * noise_weight[rows.row_noise[i]]
        moved = leak * rows.line_response[i - first]
        error[m] += moved * moved
    for j in range(m + 1):
        total = (root(error[j]) if n_rows else error[j]) + TINY_ERROR
        for f in range(len(rows.column_errors)):
            total += rows.column_errors[f, j] * noise_weight[f]
        error[j] = total


@inner
def fitted(rows: Regression, work: LaneWork, i: int) -> Lanes:
    """The share of row i's variance that is not noise."""
    w = grid(work.weight, 0, 0)[i]
    return magnitude(1.0 - grid(work.noise_variance, 0, 0)[rows.row_noise[i]] * w * w)


@inner
def triangulate(rows: Regression, work: LaneWork, rule: RankRule) -> None:
    """Householder reflections, which fold each front's rows into its triangle, then the border's.

    They strike from `work.kept` the columns that are dependent by `rule`.
    """
    fronts, entries, shared, span = rows.fronts, rows.entries, rows.n_shared, work.span
    waiting, weight = grid(work.rows, 0, span), grid(work.weight, 0, 0)
    length, total, m = grid(work.length, 0, 0), grid(work.sums, 0, 0), rows.n_columns
    last, filled, zero = len(fronts) - 1, np.int64(0), np.int64(0)
    border = _start_triangle(rows, work, last, shared, shared)
    for f in range(last):
        own, at, top = fronts[f, WIDTH], fronts[f, ENTRIES], filled
        width = own + shared
        for i in range(fronts[f, START], fronts[f, STOP]):
            w = weight[i]
            for p in range(width):
                waiting[filled, span - width + p] = entries[np.uintp(at + p)] * w
            at += width
            filled += 1
        if own:
            triangle = _start_triangle(rows, work, f, own, width)
            _fold(triangle, zero, own, width, grid(work.rows, span - width, span), top, filled)
            filled = _settle(rows, work, f, filled, rule)
        if filled >= CHUNK or f == last - 1:
            _fold(border, zero, shared, shared, grid(work.rows, span - shared, span), zero, filled)
            filled = zero
    _settle(rows, work, last, zero, rule)

    length[m] = root(length[m])
    total[sums.RESPONSE_ERROR] = grid(work.error, 0, 0)[m] + work.zeta * length[m]
    grid(work.error, 0, 0)[m] = total[sums.RESPONSE_ERROR]
    total[sums.RESIDUAL] = border[shared - 1, shared - 1]
    _combine(rows, work, last, shared - 1)
    scale, product, twos = grid(work.scale, 0, 0), every(1.0), every(0.0)
    for j in range(rows.n_determinant):
        product *= scale[j]
        twos += exponent(product)
        product = mantissa(product)
    term = -2.0 * (logarithm(product) + _LOG_2 * twos)
    total[sums.G] += term
    total[sums.G_SIZE] += magnitude(term)


@inner
def _start_triangle(rows: Regression, work: LaneWork, f: int, height: int, width: int) -> Grid:
    """The prior rows are a triangle already."""
    triangle, first = grid(work.triangles, rows.fronts[f, TRIANGLE], width), rows.fronts[f, FIRST]
    for j in range(height):
        prior = rows.fronts[-1, STOP] + first + j
        for p in range(j, width):
            triangle[j, p] = 0.0
        if first + j < rows.n_columns and rows.counts[prior] != 0.0:
            triangle[j, j] = grid(work.weight, 0, 0)[prior]
        grid(work.length, 0, 0)[first + j] = 0.0
    return triangle


@inner
def _fold(
    triangle: Grid, first: int, stop: int, width: int, waiting: Grid, top: int, bottom: int
) -> None:
    """Clear the columns first:stop of the waiting rows top:bottom."""
    for j in range(first, stop):
        squares = every(0.0)
        for i in range(top, bottom):
            squares += waiting[i, j] * waiting[i, j]
        if not anywhere(squares):
            continue
        # A lane with nothing to fold must come out as if the others had been skipped too.
        is_folded = if_at_most(squares, TINY_SQUARE, 0.0, 1.0)
        pivot = triangle[j, j]
        norm = root(pivot * pivot + squares)
        triangle[j, j] = if_at_most(is_folded, 0.0, pivot, norm)
        cosine = if_at_most(is_folded, 0.0, 1.0, pivot / norm)
        inverse = if_at_most(is_folded, 0.0, 0.0, 1.0 / norm)
        reach = 1.0 / (1.0 + cosine)
        for i in range(top, bottom):
            waiting[i, j] *= inverse
        for p in range(j + 1, width):
            old = triangle[j, p]
            new = cosine * old
            for i in range(top, bottom):
                new += waiting[i, j] * waiting[i, p]
            triangle[j, p] = new
            step = (old + new) * reach
            for i in range(top, bottom):
                waiting[i, p] -= step * waiting[i, j]


@inner
def _settle(rows: Regression, work: LaneWork, f: int, filled: int, rule: RankRule) -> int:
    """Measure a front's own columns, and hand on the row of each that is dependent."""
    own, first, m, span = rows.fronts[f, WIDTH], rows.fronts[f, FIRST], rows.n_columns, work.span
    is_border = f == len(rows.fronts) - 1
    width = rows.n_shared if is_border else own + rows.n_shared
    triangle, total = grid(work.triangles, rows.fronts[f, TRIANGLE], width), grid(work.sums, 0, 0)
    length, error, kept = grid(work.length, 0, 0), grid(work.error, 0, 0), grid(work.kept, 0, 0)
    waiting, scale = grid(work.rows, span - width, span), grid(work.scale, 0, 0)
    for j in range(own):
        for p in range(j, width):
            length[first + p if p < own else m + 1 - width + p] += triangle[j, p] * triangle[j, p]
        length[first + j] = root(length[first + j])
        error[first + j] += work.zeta * length[first + j]
    if is_border:
        length[m] += triangle[own, own] * triangle[own, own]
    for j in range(own):
        scale[first + j] = 1.0 / triangle[j, j]
        if not work.has_gaps:
            continue
        if rule.most > 0:
            _combine(rows, work, f, j)
            noise = RANK_TOLERANCE * total[sums.CANCELLED] + rule.errors * total[sums.XI]
            most = rule.most * total[sums.CANCELLED]
            noise = if_at_most(noise, most, noise, most)
            kept[first + j] *= if_at_most(triangle[j, j], noise, 0.0, 1.0)
        gone = 1.0 - kept[first + j]
        if anywhere(gone):
            scale[first + j] = if_at_most(gone, 0.0, scale[first + j], 0.0)
            for p in range(j + 1, width):
                waiting[filled, p] = gone * triangle[j, p]
            _fold(triangle, j + 1, width if is_border else own, width, waiting, filled, filled + 1)
        # Whatever the other lanes hold, the same rows are folded together.
        if not is_border:
            for p in range(own, own if anywhere(gone) else width):
                waiting[filled, p] = 0.0
            filled += 1
    return filled


@inner
def _combine(rows: Regression, work: LaneWork, f: int, j: int) -> None:
    """Write what is left of a front's column j as a combination of the columns up to it.

    Their lengths and errors add up in it.
    """
    fronts, total = rows.fronts, grid(work.sums, 0, 0)
    length, error = grid(work.length, 0, 0), grid(work.error, 0, 0)
    first, coefficient = fronts[f, FIRST], grid(work.residual, 0, 0)
    for p in range(fronts[f, WIDTH]):
        coefficient[first + p] = 0.0
    for p in range(fronts[-1, FIRST], rows.n_columns + 1):
        coefficient[p] = 0.0
    coefficient[first + j] = 1.0
    solve_back(rows, work, f, j, grid(work.residual, 0, 1), np.int64(1))
    if f == len(fronts) - 1:
        for p in range(first):
            coefficient[p] = 0.0
        for block in range(f if first else 0):
            own = fronts[block, WIDTH]
            solve_back(rows, work, block, own, grid(work.residual, 0, 1), np.int64(1))
    cancelled, moved = every(0.0), every(0.0)
    for p in range(0 if f == len(fronts) - 1 else first, first + j + 1):
        cancelled += magnitude(coefficient[p]) * length[p]
        moved += magnitude(coefficient[p]) * error[p]
    total[sums.CANCELLED], total[sums.XI] = cancelled, moved


@inner
def solve_back(
    rows: Regression, work: LaneWork, f: int, stop: int, values: Grid, count: int
) -> None:
    """Back substitution for a front's first columns, given the later ones, in `count` vectors."""
    own, first, scale = rows.fronts[f, WIDTH], rows.fronts[f, FIRST], grid(work.scale, 0, 0)
    width = rows.n_shared if f == len(rows.fronts) - 1 else own + rows.n_shared
    triangle, shift = grid(work.triangles, rows.fronts[f, TRIANGLE], width), rows.n_columns + 1
    for j in range(stop - 1, -1, -1):
        for k in range(count):
            value = values[first + j, k]
            for p in range(j + 1, width):
                value -= triangle[j, p] * values[first + p if p < own else shift - width + p, k]
            values[first + j, k] = value * scale[first + j]
