"""The safe route: for each draw, a QR factorisation of each block and then of the border."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_exactbox.reduction.rows import RowForm

# The other routes hand a draw to this one unless their error is below this many conditional
# standard deviations, in all directions together.
TOLERANCE = 1e-8

_ENTRIES_AT_ONCE = 2**20
# Rows that differ in size by more than this need pivoting, which LAPACK's QR lacks.
_STIFF = 1e8
_WIDE_TRIANGLE = 32


class BlockStack(NamedTuple):
    """Blocks of one shape, with the rows and the columns of each."""

    entries: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class Triangles(NamedTuple):
    """The R of the weighted form, for each draw: its rows for each stack, and for the border.

    The response's column follows the border's. No diagonal entry is negative.
    """

    tops: list[np.ndarray]
    border: np.ndarray


class Householder:
    def __init__(self, form: RowForm) -> None:
        self.form, self.stacks = form, _stacks(form.blocks)
        self.width = form.border.shape[1]
        self.n_normals = self.width + sum(stack.columns.size for stack in self.stacks)
        self.n_local = self.n_normals - self.width

    def cost(self) -> float:
        """Roughly the nanoseconds that a draw takes."""
        shapes = [stack.entries.shape for stack in self.stacks]
        shapes.append((1, self.form.n_coupled, 0))
        sizes = [(count, rows, own + self.width + 1) for count, rows, own in shapes]
        return sum(count * (2000 + rows * wide * (15 + 0.1 * wide)) for count, rows, wide in sizes)

    def solve(
        self, variances: np.ndarray, normals: np.ndarray, per_row: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """If `per_row`, the normals are added to the weighted response, and not to the solution."""
        drawn, squares = np.empty((self.n_normals, normals.shape[1])), np.empty(normals.shape[1])
        entries = self.form.border.size + sum(stack.entries.size for stack in self.stacks)
        step = max(1, _ENTRIES_AT_ONCE // (1 + entries + self.form.n_coupled))
        for start in range(0, len(squares), step):
            some = slice(start, start + step)
            noise = normals[:, some].T
            triangles = self.factorise(variances[:, some], noise if per_row else None)
            noise = self._last_column(triangles) if per_row else noise
            drawn[:, some] = self.substitute(triangles, noise).T
            least = triangles.border[:, self.width : self.width + 1, self.width]
            squares[some] = np.sum(least**2, axis=1) + np.sum(noise**2, axis=1)
        return drawn, squares

    def factorise(self, variances: np.ndarray, extra: np.ndarray | None = None) -> Triangles:
        """`extra` is one more weighted column for each draw."""
        form, n = self.form, self.form.n_coupled
        weights = (variances.T @ form.variance[:n].T)[:, :, None] ** -0.5
        shared = weights * np.column_stack([form.border, form.response[:n]])
        if extra is not None:
            shared = np.concatenate([shared, extra[:, :, None]], axis=2)
        tops, rest = [], [shared[:, sum(stack.rows.size for stack in self.stacks) :]]
        for entries, rows, _ in self.stacks:
            own = entries.shape[2]
            joined = np.concatenate([weights[:, rows] * entries, shared[:, rows]], axis=3)
            triangle = _triangles(joined, own + self.width)
            tops.append(triangle[:, :, :own])
            rest.append(triangle[:, :, own:, own:].reshape(len(shared), -1, shared.shape[2]))
        return Triangles(tops, _triangles(np.concatenate(rest, axis=1), self.width))

    def substitute(self, triangles: Triangles, noise: np.ndarray) -> np.ndarray:
        """The solution plus ``inv(R) @ noise``, with a row for each draw."""
        width, local, top = self.width, self.n_local, triangles.border[:, : self.width]
        drawn = np.empty_like(noise)
        drawn[:, local:] = _back_substitute(top[:, :, :width], top[:, :, width] + noise[:, local:])
        for top, (entries, _, columns) in zip(triangles.tops, self.stacks, strict=True):
            own = entries.shape[2]
            mean = top[..., own + width] + noise[:, columns]
            mean -= np.einsum("sbij,sj->sbi", top[..., own : own + width], drawn[:, local:])
            drawn[:, columns] = _back_substitute(top[..., :own], mean)
        return drawn

    def log_determinant(self, triangles: Triangles) -> float:
        """Of R, for a single draw."""
        tops = [*triangles.tops, triangles.border[:, : self.width]]
        return float(sum(np.log(top.diagonal(0, -2, -1)).sum() for top in tops))

    def _last_column(self, triangles: Triangles) -> np.ndarray:
        column = np.empty((len(triangles.border), self.n_normals))
        column[:, self.n_local :] = triangles.border[:, : self.width, -1]
        for top, stack in zip(triangles.tops, self.stacks, strict=True):
            column[:, stack.columns] = top[..., -1]
        return column


def _stacks(blocks: tuple[np.ndarray, ...]) -> list[BlockStack]:
    shapes, alike = [block.shape for block in blocks], defaultdict(list)
    for i, shape in enumerate(shapes):
        alike[shape].append(i)
    starts = np.cumsum([(0, 0), *shapes], axis=0)
    return [
        BlockStack(
            np.array([blocks[i] for i in members]),
            starts[members, :1] + np.arange(height),
            starts[members, 1:] + np.arange(width),
        )
        for (height, width), members in alike.items()
    ]


def _triangles(matrices: np.ndarray, n_design: int) -> np.ndarray:
    """The R of each matrix's QR factorisation."""
    sizes = np.abs(matrices[..., :n_design]).max(axis=-1, initial=0)
    least = sizes.min(axis=-1, where=sizes > 0, initial=np.inf)
    is_stiff = sizes.max(axis=-1, initial=0) / _STIFF > least
    triangles = np.empty((*is_stiff.shape, min(matrices.shape[-2:]), matrices.shape[-1]))
    if not is_stiff.all() and triangles.size:
        triangles[~is_stiff] = np.linalg.qr(matrices[~is_stiff], mode="r")
    if is_stiff.any():
        # Peters and Wilkinson: with row pivoting, U takes the rows' sizes and L is harmless.
        lower, upper = linalg.lu(matrices[is_stiff], permute_l=True, check_finite=False)
        triangles[is_stiff] = np.linalg.qr(lower, mode="r") @ upper
    return triangles * np.where(triangles.diagonal(0, -2, -1) < 0, -1.0, 1.0)[..., None]


def _back_substitute(triangles: np.ndarray, targets: np.ndarray) -> np.ndarray:
    solved = targets.copy()
    if targets.shape[-1] >= _WIDE_TRIANGLE:
        for at in np.ndindex(targets.shape[:-1]):
            solved[at] = linalg.blas.dtrsv(triangles[at].T, targets[at], lower=1, trans=1)
        return solved
    for j in reversed(range(targets.shape[-1])):
        solved[..., j] /= triangles[..., j, j]
        solved[..., :j] -= triangles[..., :j, j] * solved[..., j, None]
    return solved
