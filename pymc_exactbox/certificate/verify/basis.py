"""A nearly orthonormal basis of a weighted design, in doubles, and a proof of how nearly.

Plain arithmetic finds a triangular C, which is a choice. Balls then enclose X C, whose span is
exactly X's, and their midpoints are Y. Every array has the points along its first axis.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_exactbox.certificate.verify.doubles import DoubleBalls, lengths, product
from pymc_exactbox.certificate.verify.rows import Stack

# Up to this width, a loop over the columns of all blocks is quicker than LAPACK on each.
_LOOPED_WIDTH = 6
_LARGEST_DEFECT = 0.01


class Span(NamedTuple):
    """One stack's share. C is zero in the rows and columns that are left out."""

    stack: Stack
    kept: np.ndarray
    C: np.ndarray
    Y: DoubleBalls


class Basis:
    """Of the `kept` columns of the stacks, of which the last is the border, with scaled rows.

    With H the projection on them, `defect` is at least the sum of the singular values of H - YY'.
    It is not finite where the columns are not proved independent.
    """

    def __init__(self, stacks: Sequence[Stack], scale: DoubleBalls, kept: np.ndarray) -> None:
        self.spans: list[Span] = []
        for stack in stacks:
            X = stack.take(scale[..., None]) * stack.entries
            if stack is stacks[-1]:
                X = self._without_blocks(X[:, 0])[:, None]
            is_kept = kept[stack.columns]
            C = _inverse_root(X.mid, is_kept)
            self.spans.append(Span(stack, is_kept, C, product(X, C)))

        # Y'Y = I + E, and XC = Y + D. A column's length bounds the singular value that it adds.
        border = self.spans[-1].Y.mid[:, 0]
        E = D = self._trace = DoubleBalls.exact(np.zeros(scale.shape[0]))
        for stack, is_kept, _, Y in self.spans:
            identity = is_kept[..., None] * np.eye(is_kept.shape[1])
            excess = product(Y.mid.swapaxes(-1, -2), Y.mid) - identity
            E, D = E + _total(lengths(excess)), D + _total(lengths(Y.rad))
            self._trace += _total(excess.moved(lambda part: np.diagonal(part, 0, -2, -1)))
            if stack is not stacks[-1]:
                across = product(Y.mid.swapaxes(-1, -2), stack.take(border))
                E += 2 * _total(lengths(_flat(across, 1, 3)))
        # This bounds (XC)'XC - Y'Y, and also XC(XC)' - YY'.
        self._shift = D * (2 + E + D)
        # (XC)'XC - I has the singular values of H - XC(XC)'.
        self._skew = (E + self._shift).upper()
        self._skew = self._skew.where(self._skew.mid < _LARGEST_DEFECT)
        self.defect = self._skew + self._shift

    def log_determinant(self) -> DoubleBalls:
        """Of X'X, with every column kept."""
        total = self._trace.widened(self._shift + self._skew * self._skew)
        for span in self.spans:
            total -= 2 * _total(DoubleBalls.exact(np.abs(np.diagonal(span.C, 0, -2, -1))).log())
        return total

    def residual(self, targets: DoubleBalls, passes: int = 1) -> tuple[np.ndarray, DoubleBalls]:
        """(I - H) times each column, in doubles, and at least the length of its error."""
        border, error = self.spans[-1].Y[:, 0], DoubleBalls.exact(0.0)
        for _ in range(passes):
            targets = self._without_blocks(targets)
            targets -= product(border, border.mid.swapaxes(-1, -2) @ targets.mid)
            error, rest = error + lengths(targets.rad), targets.mid
            targets = DoubleBalls.exact(rest)
        # Only members of the span were taken away, so what is left to take is H times the rest.
        pulls = [_flat(product(span.Y.swap(), span.stack.take(rest)), 1, 3) for span in self.spans]
        return rest, error + lengths(DoubleBalls.join(pulls, 1)) * (1 + self._skew[:, None])

    def _without_blocks(self, targets: DoubleBalls) -> DoubleBalls:
        """Less some combination of the blocks' columns, which is nearly the best."""
        pieces, end = [], 0
        for stack, _, _, Y in self.spans:
            if stack.is_border:
                break
            own, end = stack.take(targets), stack.start + stack.rows.size
            pieces.append(_flat(own - product(Y, Y.mid.swapaxes(-1, -2) @ own.mid), 1, 3))
        return DoubleBalls.join([*pieces, targets[:, end:]], 1) if pieces else targets


def _inverse_root(X: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """An upper triangular C for which the kept columns of X C are nearly orthonormal."""
    width, absent = X.shape[-1], ~is_kept[..., None, :]
    if width > _LOOPED_WIDTH:
        if absent.any():
            ones = np.broadcast_to(absent * np.eye(width), (*X.shape[:-2], width, width))
            X = np.concatenate([X * ~absent, ones], axis=-2)
        R = np.linalg.qr(np.nan_to_num(X), mode="r")
        is_usable = (np.abs(np.diagonal(R, 0, -2, -1)) > 1e-300).all(-1) & np.isfinite(R).all(
            (-1, -2)
        )
        C = np.triu(np.linalg.inv(np.where(is_usable[..., None, None], R, np.eye(width))))
        return C * (~absent & is_kept[..., None])
    columns = np.moveaxis(X, -1, 0).copy()
    C = np.zeros((width, *X.shape[:-2], width))
    for j in range(width):
        C[j, ..., j] = 1.0
        for i in range(j):
            overlap = np.einsum("...i,...i", columns[i], columns[j])[..., None]
            columns[j] -= overlap * columns[i]
            C[j] -= overlap * C[i]
        length = np.sqrt(np.einsum("...i,...i", columns[j], columns[j]))
        factor = np.where(is_kept[:, j], 1 / length, 0.0)[..., None]
        columns[j] *= factor
        C[j] *= factor
    return np.ascontiguousarray(np.moveaxis(C, 0, -1))


def _flat(array: DoubleBalls, start: int, stop: int) -> DoubleBalls:
    shape = array.shape
    return array.reshape(*shape[:start], int(np.prod(shape[start:stop])), *shape[stop:])


def _total(array: DoubleBalls) -> DoubleBalls:
    return _flat(array, 1, len(array.shape)).sum(1)
