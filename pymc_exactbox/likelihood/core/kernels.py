"""Loops over the penalised system's matrix and its factor, in the layout of `_elimination`.

The dense columns of the design (the fixed effects and the response) are the last rows of every
column.
"""

import numpy as np

from pymc_exactbox.runtime.jit import kernel


@kernel
def locate_pairs(
    starts: np.ndarray, rows: np.ndarray, indptr: np.ndarray, indices: np.ndarray, out: np.ndarray
) -> None:
    """Where each pair of distinct entries in a row of the design falls in the layout."""
    pair = 0
    for i in range(len(indptr) - 1):
        for a in range(indptr[i], indptr[i + 1]):
            low = starts[indices[a]]
            for b in range(a + 1, indptr[i + 1]):
                high = starts[indices[a] + 1]
                while low < high:
                    middle = (low + high) >> 1
                    if rows[middle] < indices[b]:
                        low = middle + 1
                    else:
                        high = middle
                out[pair] = low
                pair += 1


@kernel
def add_products(
    starts: np.ndarray,
    pairs: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    dense: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``left' [right, dense]``, where `left` and `right` are values of the sparse design."""
    n_dense = dense.shape[1]
    pair = 0
    for i in range(len(indptr) - 1):
        for a in range(indptr[i], indptr[i + 1]):
            value = left[a]
            out[starts[indices[a]]] += value * right[a]
            for b in range(a + 1, indptr[i + 1]):
                out[pairs[pair]] += value * right[b]
                pair += 1
            base = starts[indices[a] + 1] - n_dense
            for c in range(n_dense):
                out[base + c] += value * dense[i, c]


@kernel
def multiply_rows(
    starts: np.ndarray,
    pairs: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    dense: np.ndarray,
    matrix: np.ndarray,
    out: np.ndarray,
    out_dense: np.ndarray,
) -> None:
    """Add ``[values, dense] @ matrix`` on the design's own pattern, but for the dense corner."""
    n_dense = dense.shape[1]
    pair = 0
    for i in range(len(indptr) - 1):
        for a in range(indptr[i], indptr[i + 1]):
            total = matrix[starts[indices[a]]] * values[a]
            for b in range(a + 1, indptr[i + 1]):
                total += matrix[pairs[pair]] * values[b]
                out[b] += matrix[pairs[pair]] * values[a]
                pair += 1
            base = starts[indices[a] + 1] - n_dense
            for c in range(n_dense):
                total += matrix[base + c] * dense[i, c]
                out_dense[i, c] += matrix[base + c] * values[a]
            out[a] += total


@kernel
def transform_blocks(
    starts: np.ndarray,
    rows: np.ndarray,
    widths: np.ndarray,
    offsets: np.ndarray,
    factors: np.ndarray,
    matrix: np.ndarray,
    out: np.ndarray,
    widest: int,
) -> None:
    """Set `out` to ``T' matrix T`` for a block-diagonal T.

    The block of T that holds column j is ``widths[j]`` wide, and lies by rows in `factors` from
    ``offsets[j]``.
    """
    half = np.empty((widest, widest))
    j = 0
    while j < len(widths):
        width, right = widths[j], offsets[j]
        depth = 0
        while depth < starts[j + 1] - starts[j]:
            entry = starts[j] + depth
            height, left = widths[rows[entry]], offsets[rows[entry]]
            if height == 1 and width == 1:
                out[entry] = factors[left] * matrix[entry] * factors[right]
                depth += 1
                continue
            for a in range(height):
                for d in range(width):
                    total = 0.0
                    for b in range(width):
                        lag = depth + a - b
                        at = starts[j + b] + lag if lag >= 0 else starts[j + a] - lag
                        total += matrix[at] * factors[right + b * width + d]
                    half[a, d] = total
            for c in range(height):
                for d in range(min(width, depth + c + 1)):
                    total = 0.0
                    for a in range(height):
                        total += factors[left + a * height + c] * half[a, d]
                    out[starts[j + d] + depth + c - d] = total
            depth += height
        j += width


@kernel
def add_factor_gradient(
    starts: np.ndarray,
    rows: np.ndarray,
    widths: np.ndarray,
    offsets: np.ndarray,
    factors: np.ndarray,
    matrix: np.ndarray,
    adjoint: np.ndarray,
    out: np.ndarray,
    widest: int,
) -> None:
    """Add half the gradient of ``trace(adjoint T' matrix T)`` with respect to `factors`."""
    block = np.empty((widest, widest))
    weight = np.empty((widest, widest))
    j = 0
    while j < len(widths):
        width, right = widths[j], offsets[j]
        depth = 0
        while depth < starts[j + 1] - starts[j]:
            entry = starts[j] + depth
            height, left = widths[rows[entry]], offsets[rows[entry]]
            if height == 1 and width == 1:
                product = matrix[entry] * adjoint[entry]
                out[right] += product * factors[left]
                if depth > 0:
                    out[left] += product * factors[right]
                depth += 1
                continue
            for a in range(height):
                for b in range(width):
                    lag = depth + a - b
                    at = starts[j + b] + lag if lag >= 0 else starts[j + a] - lag
                    block[a, b], weight[a, b] = matrix[at], adjoint[at]
            for a in range(height):
                for d in range(width):
                    from_left, from_right = 0.0, 0.0
                    for c in range(height):
                        from_left += factors[left + a * height + c] * weight[c, d]
                    for b in range(width):
                        out[right + b * width + d] += block[a, b] * from_left
                        from_right += block[a, b] * factors[right + b * width + d]
                    if depth > 0:
                        for c in range(height):
                            out[left + a * height + c] += from_right * weight[c, d]
            depth += height
        j += width


@kernel
def select_inverse(
    starts: np.ndarray,
    rows: np.ndarray,
    factor: np.ndarray,
    seeds: np.ndarray,
    out: np.ndarray,
    count: int,
) -> None:
    """Takahashi's recurrence for ``inv(L') diag(seeds / D) inv(L)``, on the factor's pattern.

    It fills the first `count` columns of `out`, which start at zero, from the later ones.
    """
    size = len(starts) - 1
    for j in range(count - 1, -1, -1):
        stop = starts[j + 1]
        diagonal = seeds[j] / factor[starts[j]]
        for a in range(starts[j] + 1, stop):
            column = rows[a]
            at = starts[column]
            is_full = starts[column + 1] - at == size - column
            total = out[a] - out[at] * factor[a]
            for b in range(a + 1, stop):
                if is_full:
                    at = starts[column] + rows[b] - column
                else:
                    while rows[at] != rows[b]:
                        at += 1
                total -= out[at] * factor[b]
                out[b] -= out[at] * factor[a]
            out[a] = total
            diagonal -= total * factor[a]
        out[starts[j]] = diagonal
