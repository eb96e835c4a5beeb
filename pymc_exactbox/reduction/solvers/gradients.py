"""For wide forms: one factorisation, and conjugate gradients for many draws at once."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from pymc_exactbox.reduction.solvers.cholesky import residuals
from pymc_exactbox.reduction.solvers.householder import TOLERANCE, BlockStack, Householder

_USUAL_STEPS, _MOST_STEPS = 8, 300
_ENTRIES_AT_ONCE, _FEWEST_AT_ONCE = 2**17, 64


class ConjugateGradients:
    """Adding a standard normal to each weighted row makes the least-squares solution a draw.

    The columns are changed so that, weighted for the variances `middle`, they are an orthonormal U.
    A draw then solves ``U' D U c = U' (D r + sqrt(D) z)``, where D is the ratio of the precisions.
    """

    def __init__(self, safe: Householder, middle: np.ndarray, typical: np.ndarray) -> None:
        form, width, local = safe.form, safe.width, safe.n_local
        self._safe, self.n_normals = safe, form.n_coupled
        rows = form.variance[: form.n_coupled]
        weights = (rows @ middle)[:, None] ** -0.5
        self._variance = rows * weights**2
        triangles = safe.factorise(middle[:, None])
        self._origin = safe.substitute(triangles, np.zeros((1, safe.n_normals))).T
        self._response = weights * residuals(safe, self._origin[:, 0])[:, None]

        # The inverse of R has a sparse part for the blocks, and a dense one for the border.
        inverses, dense = [], np.zeros((safe.n_normals, width))
        square = triangles.border[0, :width, :width]
        dense[local:] = linalg.solve_triangular(square, np.eye(width), check_finite=False)
        for (top,), (entries, _, columns) in zip(triangles.tops, safe.stacks, strict=True):
            own = entries.shape[2]
            inverses.append(BlockStack(np.linalg.inv(top[..., :own]), columns, columns))
            dense[columns] = -inverses[-1].entries @ top[..., own:-1] @ dense[local:]
        self._thin_back = _as_sparse(inverses, (local, local))
        blocks = _as_sparse(safe.stacks, (form.n_coupled, local), weights)
        border = weights * form.border
        self._thin = blocks @ self._thin_back
        thick = blocks @ dense[:local] + border @ dense[local:]
        lengths = np.sqrt(np.append(blocks.power(2).sum(axis=0), np.sum(border**2, axis=0)))
        cancelled = np.append(abs(self._thin_back).T @ lengths[:local], lengths @ np.abs(dense))
        self.is_accurate = bool(2.0**-52 * np.linalg.norm(cancelled) < 0.1 * TOLERANCE)
        if self.is_accurate:
            turn = _diagonalising_turn(thick, np.log(self._variance @ typical))
            self._thick, self._thick_back = thick @ turn, dense @ turn
            self._squares = self._thin.power(2).T, (self._thick**2).T

    @staticmethod
    def cost(safe: Householder) -> float:
        """Roughly the nanoseconds that a draw takes."""
        blocks = sum(stack.entries.size for stack in safe.stacks)
        rows = safe.form.n_coupled * (3 + 0.05 * safe.width)
        return _USUAL_STEPS * (rows + 1.5 * blocks + 6 * safe.n_normals)

    def solve(self, variances: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local, count = self._safe.n_local, normals.shape[1]
        drawn, (squares, error) = np.empty((len(self._origin), count)), np.empty((2, count))
        step = max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE // self.n_normals)
        for start in range(0, count, step):
            some = slice(start, start + step)
            with np.errstate(all="ignore"):
                ratio = np.reciprocal(self._variance @ variances[:, some])
                noise = np.sqrt(ratio) * normals[:, some]
                solved = self._iterate(ratio, self._down(ratio * self._response + noise))
                left = self._response - self._up(solved)
                squares[some] = _dot(ratio * left, left)
                # The true residual. No eigenvalue of U' D U is below the least ratio.
                residual = self._down(ratio * left + noise)
                error[some] = np.sqrt(_dot(residual, residual) / ratio.min(axis=0))
                drawn[:, some] = self._thick_back @ solved[local:] + self._origin
                drawn[:local, some] += self._thin_back @ solved[:local]
        # The same normals give the same draw there, so the choice of route may depend on them.
        if len(redo := np.flatnonzero(~(error < TOLERANCE))):
            drawn[:, redo], squares[redo] = self._safe.solve(
                variances[:, redo], normals[:, redo], per_row=True
            )
        return drawn, squares

    def _iterate(self, ratio: np.ndarray, residual: np.ndarray) -> np.ndarray:
        scaling = np.reciprocal(np.vstack([squares @ ratio for squares in self._squares]))
        goal = (0.5 * TOLERANCE) ** 2 * ratio.min(axis=0)
        solved, going = np.zeros_like(residual), np.arange(len(goal))
        point, direction = np.zeros_like(residual), scaling * residual
        size = _dot(residual, direction)
        for _ in range(_MOST_STEPS):
            is_open = _dot(residual, residual) > goal
            if not is_open.all():
                solved[:, going[~is_open]] = point[:, ~is_open]
                state = going, point, residual, direction, scaling, ratio, size, goal
                going, point, residual, direction, scaling, ratio, size, goal = (
                    x.compress(is_open, axis=-1) for x in state
                )
            if len(going) == 0:
                break
            image = self._down(ratio * self._up(direction))
            length = size / _dot(direction, image)
            point += length * direction
            residual -= length * image
            scaled = scaling * residual
            size, before = _dot(residual, scaled), size
            direction = scaled + direction * (size / before)
        return solved

    def _up(self, values: np.ndarray) -> np.ndarray:
        """``U @ values``"""
        local = self._safe.n_local
        rows = self._thick @ values[local:]
        return rows + self._thin @ values[:local] if local else rows

    def _down(self, rows: np.ndarray) -> np.ndarray:
        """``U' @ rows``"""
        thick = self._thick.T @ rows
        return np.vstack([self._thin.T @ rows, thick]) if self._safe.n_local else thick


def _diagonalising_turn(basis: np.ndarray, log_variances: np.ndarray) -> np.ndarray:
    """A rotation that makes U' D U diagonal for the way in which D varies most."""
    uneven = np.nan_to_num(log_variances - log_variances.mean(axis=0), posinf=0.0, neginf=0.0)
    pattern = np.linalg.svd(uneven, full_matrices=False)[0][:, :1]
    return np.linalg.eigh(basis.T @ (pattern * basis))[1]


def _as_sparse(
    stacks: list[BlockStack], shape: tuple[int, int], weights: np.ndarray | None = None
) -> sparse.csr_array:
    total = sparse.csr_array(shape)
    for entries, rows, columns in stacks:
        weighted = entries if weights is None else entries * weights[rows]
        values, i, j = map(
            np.ravel, np.broadcast_arrays(weighted, rows[..., None], columns[:, None])
        )
        total = total + sparse.csr_array((values, (i, j)), shape)
    return total


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("js,js->s", left, right)
