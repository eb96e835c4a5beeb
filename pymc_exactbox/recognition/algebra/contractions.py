"""Sums and matrix products of forms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from pymc_exactbox.model import Matrix
from pymc_exactbox.recognition.algebra import forms, matrices
from pymc_exactbox.recognition.algebra.forms import Form, Shape
from pymc_exactbox.recognition.algebra.staging import defer_linear
from pymc_exactbox.recognition.graph.refusals import Unreadable
from pymc_exactbox.runtime.limits import require_memory


def total(form: Form, axes: Sequence[int] | None = None) -> Form:
    """The sum over `axes`, or over all."""
    summed = list(range(len(form.shape)) if axes is None else axes)
    positions = np.moveaxis(form.positions(), summed, range(-len(summed), 0))
    shape = positions.shape[: positions.ndim - len(summed)]
    if form.size == 0:
        return Form(shape)
    columns = positions.reshape(math.prod(shape), -1)
    return form.apply(matrices.weighted_rows(np.ones(columns.shape), columns, form.size), shape)


def along_axis(matrix: Matrix, form: Form, axis: int) -> Form:
    """Apply a plain matrix to one axis."""
    axis %= len(form.shape)
    before, after = form.shape[:axis], form.shape[axis + 1 :]
    whole = matrices.kron(matrices.identity(math.prod(before)), matrix)
    whole = matrices.kron(whole, matrices.identity(math.prod(after)))
    return form.apply(whole, (*before, matrix.shape[0], *after))


def running_total(form: Form, axis: int) -> Form:
    length = form.shape[axis]
    require_memory(form.size, length, "A running sum")
    return along_axis(np.tri(length), form, axis)


def sparse_product(matrix: Matrix, form: Form, matrix_first: bool) -> Form:
    matrix = sparse.csr_array(matrix if matrix_first else matrix.T).astype(float)
    return along_axis(matrix, form, 0 if matrix_first else -1)


def matmul(left: Form, right: Form) -> Form:
    """As `numpy.matmul`."""
    left_shape = left.shape if len(left.shape) > 1 else (1, *left.shape)
    right_shape = right.shape if len(right.shape) > 1 else (*right.shape, 1)
    if left_shape[-1] != right_shape[-2]:
        raise ValueError(f"shapes {left.shape} and {right.shape} do not match in a matrix product")
    batch = np.broadcast_shapes(left_shape[:-2], right_shape[:-2])
    shape = batch + left.shape[-2:-1] + (right.shape[-1:] if len(right.shape) > 1 else ())
    left, right = left.reshape(left_shape), right.reshape(right_shape)

    parts = [Form(shape)]
    if left.is_polynomial and right.is_polynomial:
        for first in left.terms:
            for second in right.terms:
                values = defer_linear(np.matmul, left.array(first), right.array(second))
                monomial = forms.monomial_product(first[1], second[1])
                parts.append(forms.constant(values, monomial).reshape(shape))
    elif left.is_polynomial or right.is_polynomial:
        known, random = (left, right) if left.is_polynomial else (right, left)
        as_map = partial(_product_map, shape=random.shape, known_first=left.is_polynomial)
        for key in known.terms:
            image = random.apply(defer_linear(as_map, known.array(key)), shape)
            parts.append(forms.multiply(image, forms.constant(1.0, key[1])))
    else:
        raise Unreadable("a product of two terms that are both random")
    return forms.add(*parts)


def _product_map(known: np.ndarray, shape: Shape, known_first: bool) -> Matrix:
    """The matrix that takes a flattened tensor to its flattened product with `known`."""
    size = math.prod(shape)
    inner = shape[-2] if known_first else shape[-1]
    if size == inner:
        return (known if known_first else known.swapaxes(-1, -2)).reshape(-1, inner)
    positions = np.arange(size).reshape(shape)
    left, right = (known, positions) if known_first else (positions, known)
    pair = np.broadcast_arrays(left[..., :, None, :], right.swapaxes(-1, -2)[..., None, :, :])
    weights, columns = pair if known_first else pair[::-1]
    require_memory(weights.size, 2, "A matrix product")
    return matrices.weighted_rows(weights.reshape(-1, inner), columns.reshape(-1, inner), size)
