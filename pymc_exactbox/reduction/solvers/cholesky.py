"""For narrow blocks and borders: the normal equations of many draws, factorised side by side."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pymc_exactbox.reduction.solvers.classes import RowClasses
from pymc_exactbox.reduction.solvers.householder import TOLERANCE, BlockStack, Householder

_MOST_ENTRIES = 2**24
_ENTRIES_AT_ONCE, _FEWEST_AT_ONCE = 2**18, 16
# From this width, a matrix product for each draw is quicker than vectors along the draws.
_WIDE_BORDER = 8


class Cholesky:
    """Each entry of W' T^-1 W is linear in the classes' precisions, so one product gives them all.

    The response is taken from its fit at `middle`, lest its digits cancel.
    """

    def __init__(self, safe: Householder, classes: RowClasses, middle: np.ndarray) -> None:
        form, n = safe.form, safe.form.n_coupled
        self._safe, self.n_normals = safe, safe.n_normals
        self._origin = safe.solve(middle[:, None], np.zeros((self.n_normals, 1)))[0]
        shared = np.column_stack([form.border, residuals(safe, self._origin[:, 0])])
        members = classes.members[:, :n] @ sparse.diags_array(1 / classes.unit[:n])
        used = np.flatnonzero(np.bincount(members.tocoo().row))
        members, self._variance = members.tocsr()[used], classes.variance[used]
        self._border = np.vstack([(members @ (shared * x[:, None])).T for x in shared.T])
        self._blocks = []
        for own in sorted({stack.entries.shape[2] for stack in safe.stacks}):
            stacks = [stack for stack in safe.stacks if stack.entries.shape[2] == own]
            columns = np.vstack([stack.columns for stack in stacks]).T
            self._blocks.append((columns, (_products(stacks, shared) @ members.T).tocsr()))

    @staticmethod
    def cost(safe: Householder, classes: RowClasses) -> float:
        """Roughly the nanoseconds that a draw takes."""
        wide = safe.width + 1
        border = min(len(classes.variance), safe.form.n_coupled) * wide**2
        blocks = sum(x.entries.size * (x.entries.shape[2] + wide) for x in safe.stacks)
        if border + blocks > _MOST_ENTRIES:
            return math.inf
        return 0.03 * border + blocks + 0.1 * safe.n_local * wide**2 + 0.07 * wide**3

    def solve(self, variances: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drawn, (squares, size) = np.empty_like(normals), np.empty((2, normals.shape[1]))
        entries = sum(self._border.shape) + sum(products.shape[0] for _, products in self._blocks)
        step = max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE // entries)
        with np.errstate(all="ignore"):
            for start in range(0, len(squares), step):
                some = slice(start, start + step)
                squares[some], size[some] = self._solve(
                    variances[:, some], normals[:, some], drawn[:, some]
                )
            drawn += self._origin
            squares += np.einsum("js,js->s", normals, normals)
        # Both routes have the same R, so which one a draw takes may depend on its normals.
        if len(redo := np.flatnonzero(~(2.0**-52 * size < TOLERANCE))):
            drawn[:, redo], squares[redo] = self._safe.solve(variances[:, redo], normals[:, redo])
        return drawn, squares

    def _solve(
        self, variances: np.ndarray, normals: np.ndarray, drawn: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fill `drawn`. Returns the least sum of squares, and the size of what cancelled."""
        width, local, count = self._safe.width, self._safe.n_local, normals.shape[1]
        precision = np.reciprocal(self._variance @ variances)
        gram = (self._border @ precision).reshape(width + 1, width + 1, count)
        diagonal, tops = np.einsum("jjs->js", gram).copy(), []
        for columns, products in self._blocks:
            own = len(columns)
            top = (products @ precision).reshape(own, own + width + 1, -1, count)
            tops.append((columns, top, np.einsum("jjbs->jbs", top[:, :own]).copy()))
            _eliminate(top)
            gram -= _cross_products(top[:, own:])
        _eliminate(gram[:width])
        least = gram[width, width] - np.sum(gram[:width, width] ** 2, axis=0)
        shared = gram[:width, width] + normals[local:]
        size = diagonal[width] + _back_substitute(gram, shared, diagonal[:width])
        drawn[local:] = shared
        for columns, top, lengths in tops:
            own = len(columns)
            solved = top[:, -1] + normals[columns]
            solved -= np.einsum("ijbs,js->ibs", top[:, own:-1], shared)
            size += _back_substitute(top, solved, lengths)
            drawn[columns] = solved
        return least, size


def residuals(safe: Householder, values: np.ndarray) -> np.ndarray:
    """Of the coupled rows, at these values of the columns."""
    form = safe.form
    left = form.response[: form.n_coupled] - form.border @ values[safe.n_local :]
    for entries, rows, columns in safe.stacks:
        left[rows] -= np.einsum("bij,bj->bi", entries, values[columns])
    return left


def _products(stacks: list[BlockStack], shared: np.ndarray) -> sparse.csr_array:
    """From the rows' precisions to ``block' T^-1 [block, shared]``, with the blocks last."""
    parts, first, total = [], 0, sum(len(stack.entries) for stack in stacks)
    for entries, rows, _ in stacks:
        joined = np.concatenate([entries, shared[rows]], axis=2)
        values = (entries[..., None] * joined[:, :, None]).reshape(*rows.shape, -1)
        block = first + np.arange(len(entries))[:, None, None]
        place = total * np.arange(values.shape[2]) + block
        kept, first = values != 0, first + len(entries)
        parts.append([x[kept] for x in np.broadcast_arrays(values, place, rows[..., None])])
    values, places, rows = map(np.concatenate, zip(*parts, strict=True))
    size = total * entries.shape[2] * joined.shape[2]
    return sparse.csr_array((values, (places, rows)), (size, len(shared)))


def _eliminate(top: np.ndarray) -> None:
    """Turn the first rows of symmetric matrices into those of their Cholesky factors."""
    for j in range(len(top)):
        if j:
            top[j, j:] -= np.einsum("i...,ic...->c...", top[:j, j], top[:j, j:])
        top[j, j:] *= np.reciprocal(np.sqrt(top[j, j]))


def _cross_products(coupling: np.ndarray) -> np.ndarray:
    if coupling.shape[1] < _WIDE_BORDER:
        return np.einsum("iabs,icbs->acs", coupling, coupling)
    by_draw = coupling.transpose(3, 1, 0, 2).reshape(coupling.shape[3], coupling.shape[1], -1)
    return (by_draw @ by_draw.transpose(0, 2, 1)).transpose(1, 2, 0)


def _back_substitute(top: np.ndarray, solved: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """In place. Returns the squared lengths that cancel in the solution and in the pivots."""
    size = np.zeros(solved.shape[-1])
    for j in reversed(range(own := len(solved))):
        if j < own - 1:
            solved[j] -= np.einsum("i...,i...->...", top[j, j + 1 : own], solved[j + 1 :])
        inverse = np.reciprocal(top[j, j])
        solved[j] *= inverse
        size += (diagonal[j] * (solved[j] ** 2 + inverse**2)).reshape(-1, len(size)).sum(axis=0)
    return size
