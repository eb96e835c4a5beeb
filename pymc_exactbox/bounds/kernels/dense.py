"""The route for a wide design, which takes one point at a time through BLAS and LAPACK."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pymc_exactbox.bounds.kernels import layout as sums
from pymc_exactbox.bounds.kernels.layout import (
    RANK_TOLERANCE,
    STOP,
    SUMS,
    TINY_ERROR,
    RankRule,
    Regression,
    Request,
)
from pymc_exactbox.runtime import triangles

# A class of this many rows is quicker to read as its Gram matrix, while those fit in memory.
_LARGE_CLASS, _GRAM_ENTRIES = 16, 2**23
# Products of shorter columns could underflow.
_SHORTEST = 1e-130
_PANEL = 64


class _Triangle(NamedTuple):
    """R and its inverse, the columns' lengths with the response last, and R's part of that."""

    R: np.ndarray
    inverse: np.ndarray
    length: np.ndarray
    target: np.ndarray
    reach: np.ndarray  # the length of each row of the inverse
    by_gram: bool


def with_grams(rows: Regression) -> Regression:
    design, variance = _design(rows), rows.variance[: rows.fronts[-1, STOP]]
    _, kind, sizes = np.unique(variance, axis=0, return_inverse=True, return_counts=True)
    large = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= _LARGE_CLASS)]
    large = large[: max(1, _GRAM_ENTRIES // rows.n_shared**2)]
    classes, grams = np.full(len(design), -1), np.empty((len(large), rows.n_shared**2))
    for place, members in enumerate(kind.ravel() == label for label in large):
        classes[members], some = place, design[members]
        with np.errstate(all="ignore"):
            grams[place] = (some.T @ some).ravel()
    return rows._replace(classes=classes, grams=grams)


def add_up(rows: Regression, request: Request) -> np.ndarray:
    """A row of sums and then moments for each point."""
    results = np.zeros((len(request.v), SUMS + request.n_moments))
    for i, out in enumerate(results):
        _add_up_point(rows, request, i, out)
    return results


def _design(rows: Regression) -> np.ndarray:
    return rows.entries.reshape(-1, rows.n_shared)


def _add_up_point(rows: Regression, request: Request, point: int, out: np.ndarray) -> None:
    design, m, v = _design(rows), rows.n_columns, request.v[point]
    n = len(design)
    parts = np.where(rows.variance > 0, rows.variance * v, 0.0)
    t = parts.sum(axis=1)
    weight = t**-0.5 if request.is_weighted else (t < np.inf) * 1.0
    weight[n : n + m] *= rows.counts[n : n + m]
    data, prior, lines = weight[:n], weight[n : n + m], rows.line_response * weight[n + m :]
    error = TINY_ERROR + request.noise_weight[point] @ rows.column_errors
    row_error = np.zeros(len(t))
    if len(rows.tilt):
        tilted = rows.tilt * np.abs(1 - request.noise_variance[point, rows.row_noise] * weight**2)
        row_error = rows.stretch + 2 * tilted
        if rows.tilt.any():
            leak = tilted * request.noise_weight[point, rows.row_noise]
            leaking = np.flatnonzero(leak[:n])
            moved = design[leaking]
            moved *= leak[leaking, None]
            squares = np.einsum("ij,ij->j", moved, moved)
            squares[-1] += np.sum((leak[n + m :] * rows.line_response) ** 2)
            error += np.sqrt(squares)

    triangle, kept = None, np.ones(m + 1, dtype=bool)
    if request.kept is None:
        triangle = _by_gram(rows, request, data, prior) if request.is_weighted else None
    else:
        if request.rule.most:
            _strike(design, data, prior, error, request, request.kept[point])
            if not request.is_weighted:
                out[:] = np.nan
                return
        kept[:-1] = request.kept[point]
        design, prior, error = design[:, kept], prior[kept[:-1]], error[kept]
    triangle = triangle or _by_reflections(design, data, prior)

    length, W = triangle.length, design[:, :-1]
    error += request.zeta * length
    fit = _solve(triangle.R, triangle.target)
    r = np.concatenate([data * (design @ np.append(-fit, 1.0)), -prior * fit])
    if triangle.by_gram:
        r = _project(triangle, W, data, prior, r[None])[0]
    sizes, fit = np.abs(triangle.inverse), np.append(np.abs(fit), 1.0)
    for whole, norm, by in (sums.KAPPA, sums.KAPPA_2, length), (sums.THETA, sums.THETA_2, error):
        out[whole] = by[:-1] @ triangle.reach
        out[norm] = min(out[whole], np.linalg.norm(by[:-1] @ sizes))
    out[sums.CANCELLED], out[sums.XI], out[sums.RESPONSE_ERROR] = (
        fit @ length,
        fit @ error,
        error[-1],
    )
    if triangle.by_gram:
        squared = out[sums.KAPPA] ** 2
        out[sums.KAPPA] += squared / 2
        out[sums.CANCELLED] *= 1 + request.eta * squared**2
    out[sums.RESIDUAL], out[sums.LINES] = np.linalg.norm(r), lines @ lines
    pivots = np.abs(triangle.R.diagonal()[: rows.n_determinant])
    terms = np.append(rows.counts * np.log(t), 2 * np.log(pivots))
    out[sums.G], out[sums.G_SIZE] = terms.sum(), np.abs(terms).sum()
    every_r = np.concatenate([r[:n], np.zeros(m), lines])
    every_r[n : n + m][kept[:-1]] = r[n:]
    out[sums.ROW_TRACES], out[sums.ROW_SQUARES] = rows.counts @ row_error, every_r**2 @ row_error
    if request.n_moments and len(pivots) == rows.n_determinant:
        omega = parts / t[:, None]
        g, T = _traces(rows, triangle, weight, omega)
        shares = np.ascontiguousarray(omega.T[:-1])
        u = shares * every_r
        q = u @ every_r
        for _ in range(1 + triangle.by_gram):
            u[:, : n + m] = _project(triangle, W, data, prior, u[:, : n + m])
        S = (shares[:, None] * u) @ u.T
        out[SUMS:] = np.concatenate([g[:-1], q, T[:-1, :-1], u @ u.T, S], axis=None)


def _by_gram(
    rows: Regression, request: Request, data: np.ndarray, prior: np.ndarray
) -> _Triangle | None:
    """By Cholesky's method, unless it loses too much by squaring the condition number."""
    size, is_loose = rows.n_shared, rows.classes < 0
    precision = np.zeros(len(rows.grams) + 1)
    precision[rows.classes] = data**2
    gram = (precision[:-1] @ rows.grams).reshape(size, size).T
    if is_loose.any():
        loose = _design(rows)[is_loose]
        loose *= data[is_loose, None]
        triangles.add_gram(gram, loose.T)
    np.einsum("ii->i", gram)[:-1] += prior**2
    length = np.sqrt(gram.diagonal())
    if not (length > _SHORTEST * max(1.0, data.max(initial=0))).all():
        return None
    R = triangles.cholesky(gram[:-1, :-1])
    # The pivots give a lower bound on kappa, which spares the inverse at a stiff point.
    if R is None or not request.eta * np.sum(length[:-1] / R.diagonal()) ** 2 <= request.gram_loss:
        return None
    inverse = triangles.inverse(R)
    reach = _row_lengths(inverse)
    if not request.eta * (length[:-1] @ reach) ** 2 <= request.gram_loss:
        return None
    return _Triangle(R, inverse, length, gram[:-1, -1] @ inverse, reach, True)


def _reflect(design: np.ndarray, data: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The triangle of the weighted columns. The prior rows are a triangle already."""
    size, used = design.shape[1], data != 0
    triangle = np.zeros((size, size), order="F")
    triangle[range(len(prior)), range(len(prior))] = prior
    if size == 0 or not used.any():
        return triangle
    weighted = np.multiply(design if used.all() else design[used], data[used, None], order="F")
    return lapack.dtpqrt(0, min(size, 32), triangle, weighted, overwrite_a=1, overwrite_b=1)[0]


def _by_reflections(design: np.ndarray, data: np.ndarray, prior: np.ndarray) -> _Triangle:
    whole = _reflect(design, data, prior)
    R, m = np.asfortranarray(whole[:-1, :-1]), len(prior)
    # Substitution row by row is backward stable, which LAPACK's own inverse need not be.
    inverse = np.zeros((m, m), order="F")
    for start in range(0, m, step := max(_PANEL, -(-m // 4))):
        units = np.eye(min(step, m - start), m - start, order="F")
        inverse[start : start + step, start:] = blas.dtrsm(1.0, R[start:, start:], units, side=1)
    return _Triangle(
        R, inverse, _row_lengths(whole.T), whole[:-1, -1], _row_lengths(inverse), False
    )


def _row_lengths(matrix: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def _solve(R: np.ndarray, target: np.ndarray) -> np.ndarray:
    return blas.dtrsv(R, target) if len(R) else target


def _project(
    triangle: _Triangle, W: np.ndarray, data: np.ndarray, prior: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """``(I - UU')`` times each row of `vectors`. For so few, packing W for BLAS would not pay."""
    n, R, C = len(W), triangle.R, triangle.inverse
    pulls = ((data * vectors[:, :n])[:, None] @ W)[:, 0] + prior * vectors[:, n:]
    if triangle.by_gram:
        fits = np.array([blas.dtrmv(C, blas.dtrmv(C, pull, trans=1)) for pull in pulls])
    else:
        fits = np.array([blas.dtrsv(R, blas.dtrsv(R, pull, trans=1)) for pull in pulls])
    return vectors - np.hstack([data * (W @ fits[..., None])[..., 0], prior * fits])


def _traces(
    rows: Regression, triangle: _Triangle, weight: np.ndarray, omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """g and T. A row that has only the implied variance is never read."""
    design, size = _design(rows), rows.n_determinant
    n, others = len(design), np.delete(np.arange(omega.shape[1]), rows.implied)
    shares = omega[:, others] * (rows.counts != 0)[:, None]
    needed = np.flatnonzero(shares[:n].any(axis=1))
    # U's rows lie along the columns.
    U, C = np.asfortranarray(design[needed, :size].T), triangle.inverse[:size, :size]
    U *= weight[needed]
    if U.size and triangle.by_gram:
        triangles.transpose_times(C, U)
    elif U.size:
        U = blas.dtrsm(1.0, triangle.R[:size, :size], U, trans_a=1, overwrite_b=1)
    leverage, priors = np.zeros(len(omega)), slice(n, n + size)
    reach = triangle.reach if size == rows.n_columns else _row_lengths(C)
    leverage[needed] = np.einsum("ji,ji->i", U, U)
    leverage[priors] = (reach * weight[priors]) ** 2
    overlaps = {
        k: _overlap(U, root[needed], C, root[priors] * weight[priors])
        for k, root in enumerate(np.sqrt(shares.T))
        if size and (root[needed].any() or root[priors].any())
    }
    inner = (shares.T * (rows.counts * (1 - 2 * leverage))) @ shares
    for (k, first), (j, second) in itertools.combinations_with_replacement(overlaps.items(), 2):
        both = 2 * np.vdot(first.T, second.T) - first.diagonal() @ second.diagonal()
        inner[k, j] = inner[j, k] = inner[k, j] + both
    g, T = np.zeros(omega.shape[1]), np.zeros((omega.shape[1],) * 2)
    g[others], T[np.ix_(others, others)] = (rows.counts * (1 - leverage)) @ shares, inner
    g[rows.implied] = rows.counts.sum() - size - g.sum()
    T[rows.implied, others] = T[others, rows.implied] = g[others] - inner.sum(axis=1)
    T[rows.implied, rows.implied] = g[rows.implied] - T[rows.implied].sum()
    return g, T


def _overlap(U: np.ndarray, data: np.ndarray, C: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The upper triangle of the Gram matrix of U's columns and C's rows, each so weighted."""
    if is_triangular := 3 * np.count_nonzero(prior) > len(C):
        # LAPACK has L'L for a third of the work, and C is such an L with its order reversed.
        turned = np.multiply(C[::-1, ::-1], prior[::-1, None], order="F")
        triangles.square_lower(turned)
        overlap = np.array(turned[::-1, ::-1], order="F")
    else:
        overlap = np.zeros(C.shape, order="F")
    for vectors, weight in [(U, data), (C.T, prior)][: 2 - is_triangular]:
        if len(own := np.flatnonzero(weight)):
            chosen = vectors if len(own) == len(weight) else vectors[:, own]
            triangles.add_gram(overlap, np.multiply(chosen, weight[own], order="F"))
    return overlap


def _strike(
    design: np.ndarray,
    data: np.ndarray,
    prior: np.ndarray,
    error: np.ndarray,
    request: Request,
    kept: np.ndarray,
) -> None:
    """Strike from `kept`, in order, each column that is dependent on those that stay before it."""
    columns = np.flatnonzero(kept)
    R = _reflect(design[:, columns], data, prior[columns])
    length = np.sqrt(np.einsum("ij,ij->j", R, R))
    error, settled = error[columns] + request.zeta * length, 0
    while settled < len(columns):
        stop = min(settled + _PANEL, len(columns))
        found = _first_dependent(R[:stop, :stop], settled, length, error, request.rule)
        settled = stop if found is None else found
        if found is not None:
            # Later columns that are plainly in the same span go with it.
            left = np.linalg.norm(R[found:], axis=0)
            stays = (np.arange(len(columns)) < found) | (left > RANK_TOLERANCE * length)
            stays[found] = False
            kept[columns[~stays]] = False
            R, columns, length, error = R[:, stays], columns[stays], length[stays], error[stays]
            if found < len(columns):
                R[found:, found:] = np.triu(lapack.dgeqrf(R[found:, found:], 64 * len(R))[0])
            R = R[: len(columns)]


def _first_dependent(
    R: np.ndarray, start: int, length: np.ndarray, error: np.ndarray, rule: RankRule
) -> int | None:
    """What comes after it is not read, so its pivot may be zero."""
    pivots = np.abs(R.diagonal()[start:])
    # The unit triangle's inverse has the coefficients of what is left of each column.
    unit = R / np.where(R.diagonal() == 0, 1.0, R.diagonal())[:, None]
    units = np.eye(len(R), len(pivots), -start, order="F")
    sizes = np.abs(blas.dtrsm(1.0, unit, units, diag=1))
    cancelled, moved = length[: len(R)] @ sizes, error[: len(R)] @ sizes
    noise = np.minimum(RANK_TOLERANCE * cancelled + rule.errors * moved, rule.most * cancelled)
    dependent = np.flatnonzero(~(pivots > noise))
    return start + int(dependent[0]) if len(dependent) else None
