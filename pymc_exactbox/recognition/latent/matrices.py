"""Products, factors and solves of matrices that depend on the hyperparameters."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_exactbox.recognition.latent.tape import ZERO
from pymc_exactbox.recognition.latent.values import (
    Affine,
    Algebra,
    Slotted,
    has_effects,
    is_constant,
    positions,
    shape_of,
)
from pymc_exactbox.runtime.limits import require_memory

# Up to this order, arithmetic across the points is quicker than a call to LAPACK for each.
_UNROLLED = 10


def matmul(algebra: Algebra, a: Any, b: Any) -> Any:
    """As `numpy.matmul`. A constant may be a SciPy matrix."""
    first, second = shape_of(a), shape_of(b)
    left = positions(first if len(first) > 1 else (1, *first)) if not is_constant(a) else None
    right = positions(second if len(second) > 1 else (*second, 1)) if not is_constant(b) else None
    batch = np.broadcast_shapes(first[:-2], second[:-2])
    shape = batch + first[-2:-1] + (second[-1:] if len(second) > 1 else ())
    if right is None:
        assert left is not None
        matrix = b.reshape(-1, 1) if len(second) == 1 else b
        turned = matrix.T if sparse.issparse(matrix) else np.swapaxes(matrix, -1, -2)
        rows = _constant_product(turned, np.swapaxes(left, -1, -2), batch)
        order = positions((*batch, matrix.shape[-1], left.shape[-2])).swapaxes(-1, -2)
        return algebra.linear(rows[order.ravel()], a, shape)
    if left is None:
        matrix = a.reshape(1, -1) if len(first) == 1 else a
        return algebra.linear(_constant_product(matrix, right, batch), b, shape)
    if not (has_effects(a) or has_effects(b)):
        reads = [algebra.slots(a).ravel()[left], algebra.slots(b).ravel()[right]]
        slots = algebra.tape.record(_matmul_by_point, reads, shape)
        is_zero = ((reads[0] != ZERO).astype(float) @ (reads[1] != ZERO)).reshape(shape) == 0
        return Slotted(np.where(is_zero, ZERO, slots))
    require_memory(math.prod(shape), 8 * left.shape[-1], "A product of matrices in this model")
    terms = algebra.multiply(
        algebra.take(a, left[..., :, None, :]),
        algebra.take(b, np.swapaxes(right, -1, -2)[..., None, :, :]),
    )
    if not hasattr(terms, "shape"):
        return terms
    return algebra.take(algebra.total(terms, [-1]), positions(shape))


def _constant_product(matrix: Any, right: np.ndarray, batch: tuple[int, ...]) -> sparse.csr_array:
    """The map from a tensor's elements, whose positions are `right`, to ``matrix @ tensor``."""
    size, (n_rows, n_inner), n_columns = right.size, matrix.shape[-2:], right.shape[-1]
    right = np.broadcast_to(right, (*batch, n_inner, n_columns)).reshape(-1, n_inner, n_columns)
    if batch:
        matrix = np.broadcast_to(matrix, (*batch, n_rows, n_inner)).reshape(-1, n_inner)
    entries = sparse.coo_array(matrix)
    rows = entries.row.astype(np.int64)[:, None] * n_columns + np.arange(n_columns)
    columns = right[entries.row // n_rows, entries.col]
    layout = np.repeat(entries.data.astype(float), n_columns), (rows.ravel(), columns.ravel())
    return sparse.csr_array(layout, shape=(len(right) * n_rows * n_columns, size))


def _matmul_by_point(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.shape[-2] <= _UNROLLED:
        return np.einsum("...ikp,...kjp->...ijp", a, b)
    n_axes = max(a.ndim, b.ndim)
    a, b = (_points_first(x.reshape((1,) * (n_axes - x.ndim) + x.shape)) for x in (a, b))
    return np.moveaxis(a @ b, 0, -1)


def _points_first(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(x, -1, 0))


def cholesky(algebra: Algebra, matrix: Any, lower: bool) -> Slotted:
    """Its entries are NaN where the matrix is not positive definite."""
    slots = algebra.slots(matrix)
    slots = slots if lower else np.swapaxes(slots, -1, -2)
    root = algebra.tape.record(_cholesky_by_point, [slots], slots.shape)
    root = np.where(_envelope(slots), root, ZERO)
    return Slotted(root if lower else np.swapaxes(root, -1, -2))


def _envelope(slots: np.ndarray) -> np.ndarray:
    """A factor is zero before the first entry of each row of the lower triangle."""
    return np.tril(np.cumsum(slots != ZERO, axis=-1) > 0)


def _cholesky_by_point(matrix: np.ndarray) -> np.ndarray:
    order = matrix.shape[-2]
    if order <= _UNROLLED:
        root = np.zeros_like(matrix)
        for j in range(order):
            known = np.einsum("...ikp,...kp->...ip", root[..., j:, :j, :], root[..., j, :j, :])
            column = matrix[..., j:, j, :] - known
            root[..., j:, j, :] = column / np.sqrt(column[..., :1, :])
        return root
    stack = np.moveaxis(matrix, -1, 0).copy()
    for one in stack.reshape(-1, order, order):
        if not np.isfinite(one.diagonal()).all() or lapack.dpotrf(one.T, 0, 0, 1)[1]:
            one[:] = np.nan
    return np.moveaxis(stack, 0, -1)


def solve_triangle(algebra: Algebra, matrix: Any, right: Any, lower: bool) -> Any:
    """The inverse of a triangular matrix, times a matrix."""
    order = shape_of(matrix)[-1]
    if is_constant(matrix):
        triangle = np.tril if lower else np.triu
        return matmul(algebra, triangle(np.linalg.inv(triangle(matrix))), right)
    slots = algebra.slots(matrix)
    if not has_effects(right):
        return Slotted(_solved(algebra, slots, algebra.slots(right), lower))
    if isinstance(right, Affine) and slots.size == order**2 and right.shape[-1] == 1:
        columns, which = np.unique(right.columns, return_inverse=True)
        if order > _UNROLLED and len(columns) * right.matrix.shape[0] < order**2 / 2:
            # A few coefficients in the mean: solve for each of their columns.
            entries = right.matrix.tocoo()
            cells = entries.row.astype(np.int64) * len(columns) + which[entries.col]
            spread = (*right.shape[:-1], len(columns))
            design = Affine.of(cells, right.slots[entries.col], 0, entries.data, spread)
            solved = _solved(algebra, slots, algebra.slots(design), lower)
            rows = np.arange(solved.size) // len(columns)
            each = np.resize(columns, solved.size)
            return Affine.of(
                rows, solved.ravel(), each, np.ones(len(rows)), (*solved.shape[:-1], 1)
            )
    inverse = _solved(algebra, slots, algebra.slots(np.eye(order)), lower)
    is_diagonal = not np.any(slots * (1 - np.eye(order, dtype=int)) != ZERO)
    pattern = np.eye(order) if is_diagonal else np.tri(order) if lower else np.tri(order).T
    return matmul(algebra, Slotted(np.where(pattern > 0, inverse, ZERO)), right)


def _solved(algebra: Algebra, matrix: np.ndarray, right: np.ndarray, lower: bool) -> np.ndarray:
    if not lower:
        return _solved(algebra, matrix[..., ::-1, ::-1], right[..., ::-1, :], True)[..., ::-1, :]
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    right, order = np.broadcast_to(right, batch + right.shape[-2:]), matrix.shape[-1]
    if matrix.size > order**2:
        matrix = np.broadcast_to(matrix, (*batch, order, order))
        return algebra.tape.record(_substituted_by_point, [matrix, right], right.shape)
    wide = np.moveaxis(right, -2, 0)
    reads = [matrix.reshape(order, order), wide.reshape(order, -1)]
    return np.moveaxis(algebra.tape.record(_substituted_by_point, reads, wide.shape), 0, -2)


def _substituted_by_point(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    order = matrix.shape[-2]
    if order <= _UNROLLED:
        out = np.empty_like(right)
        for i in range(order):
            known = np.einsum("...kp,...kjp->...jp", matrix[..., i, :i, :], out[..., :i, :, :])
            out[..., i, :, :] = (right[..., i, :, :] - known) / matrix[..., i, i, None, :]
        return out
    out = np.moveaxis(right, -1, 0).copy()
    triangles = _points_first(matrix).reshape(-1, order, order)
    for triangle, columns in zip(triangles, out.reshape(len(triangles), order, -1), strict=True):
        solved, failed = lapack.dtrtrs(triangle.T, columns, lower=0, trans=1)
        columns[:] = np.nan if failed else solved
    return np.moveaxis(out, 0, -1)


def inverse(algebra: Algebra, matrix: Any) -> Any:
    if is_constant(matrix):
        return np.linalg.inv(matrix)
    slots = algebra.slots(matrix)
    return Slotted(algebra.tape.record(_inverse_by_point, [slots], slots.shape))


def _inverse_by_point(matrix: np.ndarray) -> np.ndarray:
    stack = np.moveaxis(matrix, -1, 0).copy()
    determinants = np.linalg.slogdet(stack)[1]
    is_singular = ~np.isfinite(determinants)
    stack[is_singular] = np.eye(stack.shape[-1])
    stack = np.linalg.inv(stack)
    stack[is_singular] = np.nan
    return np.moveaxis(stack, 0, -1)
