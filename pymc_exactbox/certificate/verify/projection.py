"""Weighted least squares in balls, on a design of small blocks beside a dense border."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.axis import ZERO
from pymc_exactbox.certificate.verify.balls import balls, product, to_array, to_matrix
from pymc_exactbox.certificate.verify.rows import Stack

# Beyond this many entries, flint multiplies blocks more quickly than a loop over their entries.
_LARGEST_LOOPED = 64


class _Solved(NamedTuple):
    """A stack's columns X, ``X' diag(weight)``, and the map from a target to its coefficients."""

    design: np.ndarray
    weighted: np.ndarray
    solver: np.ndarray


class Projection:
    """The projection H on the `kept` columns of some stacks, of which the last is the border.

    The border is first freed of the blocks' span, so H is a sum of projections that are orthogonal
    to each other. A matrix that this precision cannot invert raises ZeroDivisionError.
    """

    def __init__(self, stacks: Sequence[Stack], weight: np.ndarray, kept: np.ndarray) -> None:
        self._stacks, self._spans, self._normals = stacks, [], []
        border, self._leans = balls(stacks[-1].entries[0]), []
        for stack in stacks:
            design = border[None] if stack is stacks[-1] else balls(stack.entries)
            # A column that is left out becomes zeros, with a one on the diagonal.
            absent = ~kept[stack.columns]
            design = np.where(absent[:, None], ZERO, design)
            weighted = design.swapaxes(1, 2) * weight[stack.rows][:, None]
            normal = _times(weighted, design)
            block, column = np.nonzero(absent)
            normal[block, column, column] += 1
            normals = [to_matrix(matrix) for matrix in normal]
            solver = _times(np.array([to_array(matrix.inv()) for matrix in normals]), weighted)
            self._normals += normals
            self._spans.append(_Solved(design, weighted, solver))
            if stack is not stacks[-1]:
                self._leans.append(_times(solver, border[stack.rows]))
                border[stack.rows] -= _times(design, self._leans[-1])

    def log_determinant(self) -> arb:
        """Of ``W' diag(weight) W``."""
        return sum((matrix.det().log() for matrix in self._normals), ZERO)

    def fit(self, target: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """The residual, and the coefficients of each stack's columns."""
        residual, fits = target[:, None].copy(), []
        for stack, span in zip(self._stacks, self._spans, strict=True):
            fits.append(_times(span.solver, residual[stack.rows]))
            residual[stack.rows] -= _times(span.design, fits[-1])
        for fit, lean in zip(fits, self._leans, strict=False):
            fit -= lean @ fits[-1]
        return residual[:, 0], [fit[..., 0] for fit in fits]

    def leverage(self, n: int) -> np.ndarray:
        """The diagonal of H, padded with zeros to `n` rows."""
        leverage = np.full(n, ZERO)
        for stack, span in zip(self._stacks, self._spans, strict=True):
            leverage[stack.rows] += (span.design * span.solver.swapaxes(1, 2)).sum(axis=2)
        return leverage

    def traces(self, shares: np.ndarray) -> np.ndarray:
        """``tr(H S_k H S_l)``, where S_k is diagonal and holds column k of `shares`."""
        d, border = shares.shape[1], self._spans[-1]
        total = np.full((d, d), ZERO)
        for stack, span in zip(self._stacks, self._spans, strict=True):
            scales = [shares[stack.rows, k] for k in range(d)]
            solvers = [span.solver * scale[:, None] for scale in scales]
            own = [_times(solver, span.design) for solver in solvers]
            pairs = [(1, own, own)]
            if span is not border:
                # A block meets the border twice in the trace, and no other block.
                back = border.solver[0].T[stack.rows].swapaxes(1, 2)
                there = [_times(solver, border.design[0][stack.rows]) for solver in solvers]
                pairs.append((2, there, [_times(back, span.design * s[..., None]) for s in scales]))
            for k, m in itertools.combinations_with_replacement(range(d), 2):
                for count, left, right in pairs:
                    total[k, m] += count * (left[k] * right[m].swapaxes(1, 2)).sum()
                total[m, k] = total[k, m]
        return total


def _times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The products of two stacks of matrices."""
    if len(left) > 1 and left[0].size <= _LARGEST_LOOPED:
        return left @ right
    return np.array([product(a, b) for a, b in zip(left, right, strict=True)])
