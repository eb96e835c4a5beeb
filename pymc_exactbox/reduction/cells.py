"""Rotate many small matrices at once, until few of their rows reach the leading columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

# A cell that takes this many multiplications is worth a call of LAPACK to itself.
_LARGE_CELL = 4000


class Rotated(NamedTuple):
    """The rows, each cell's rank, and the squares of the leading columns that were set to zero."""

    matrix: np.ndarray
    rank: np.ndarray
    lost: np.ndarray


def runs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal labels starts, and its length."""
    starts = np.flatnonzero(np.diff(labels, prepend=labels[:1] - 1))
    return starts, np.diff(starts, append=len(labels))


def places_within(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ... along each of these runs."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def upper(matrix: np.ndarray) -> np.ndarray:
    """No more rows than columns, with the same cross-products. It may overwrite `matrix`."""
    size = matrix.shape[1]
    if len(matrix) <= size:
        return matrix
    if size < 24:
        return np.triu(lapack.dgeqrf(matrix, lwork=64 * size, overwrite_a=True)[0][:size])
    return np.triu(lapack.dgeqrt(min(size, 64), matrix, overwrite_a=True)[0][:size])


def reveal_ranks(matrix: np.ndarray, heights: np.ndarray, negligible: np.ndarray) -> Rotated:
    """Rotate each cell, a run of rows, so that the leading columns vanish below its rank.

    What is left of leading column j in cell c counts as zero up to ``negligible[c, j]``.
    """
    width, starts = negligible.shape[1], np.cumsum(heights) - heights
    squares = np.add.reduceat(matrix[:, :width] ** 2, starts)
    is_noise = squares <= negligible**2
    if is_noise.any():
        matrix[:, :width] *= np.repeat(~is_noise, heights, axis=0)
    scale = 1 / np.where(negligible > 0, negligible, 1.0)
    rank = (~is_noise.all(axis=1)).astype(int)
    steps = np.minimum(heights, width)
    is_open = (heights > 1) & (rank > 0)
    is_small = is_open & (heights * steps * matrix.shape[1] < _LARGE_CELL)
    if is_small.sum() > 2 * steps.max(initial=0, where=is_small):
        rows = slice(None) if is_small.all() else np.repeat(is_small, heights)
        matrix[rows], rank[is_small] = _together(matrix[rows], heights[is_small], scale[is_small])
        is_open &= ~is_small
    for cell in np.flatnonzero(is_open):
        own = slice(starts[cell], starts[cell] + heights[cell])
        matrix[own], rank[cell] = _alone(matrix[own], scale[cell])
    return Rotated(matrix, rank, squares * is_noise)


def _alone(matrix: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, int]:
    factor, _, reflectors, _, _ = lapack.dgeqp3(
        matrix[:, : len(scale)] * scale, 66 * len(scale) + 64
    )
    normals = factor[:, : len(reflectors)]
    rotated = lapack.dormqr("L", "T", normals, reflectors, matrix, 64 * matrix.shape[1] + 4160)[0]
    return rotated, int(np.count_nonzero(np.abs(factor.diagonal()) > 1))


def _together(
    matrix: np.ndarray, heights: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Householder reflections with column pivoting, a step in every cell at a time."""
    width, starts, place = scale.shape[1], np.cumsum(heights) - heights, places_within(heights)
    columns, scales = matrix.T.copy(), np.repeat(scale.T, heights, axis=1)
    rank, each = np.zeros(len(heights), dtype=int), np.arange(len(matrix))
    for step in range(min(width, heights.max())):
        lead = columns[:width] * scales * (place >= step)
        squares = np.add.reduceat(lead * lead, starts, axis=1)
        norm = np.sqrt(squares.max(axis=0))
        rank += norm > 1
        turns = (norm > 1) & (heights > step + 1)
        if not turns.any():
            break
        normal = lead[np.repeat(squares.argmax(axis=0), heights), each]
        heads, factor = starts[turns] + step, np.zeros(len(heights))
        normal[heads] += np.copysign(norm[turns], normal[heads])
        factor[turns] = 1 / (norm[turns] * np.abs(normal[heads]))
        pulls = factor * np.add.reduceat(normal * columns, starts, axis=1)
        columns -= normal * np.repeat(pulls, heights, axis=1)
    return columns.T, rank
