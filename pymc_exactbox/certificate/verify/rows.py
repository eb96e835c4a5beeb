"""A row form as the checker reads it: its own lines apart, and its blocks in stacks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pymc_exactbox.reduction import RowForm
from pymc_exactbox.reduction.chain import ROW, Chain


class Stack(NamedTuple):
    """Blocks of one shape, on consecutive rows from `start`, and their columns in W."""

    entries: np.ndarray
    start: int
    columns: np.ndarray
    is_border: bool = False

    @property
    def rows(self) -> np.ndarray:
        blocks, height, _ = self.entries.shape
        return self.start + np.arange(blocks * height).reshape(blocks, height)

    def single(self, i: int) -> Stack:
        start = self.start + i * self.entries.shape[1]
        return Stack(self.entries[i : i + 1], start, self.columns[i : i + 1])

    def take(self, array: Any) -> Any:
        """From [point, row, column] to [point, block, row, column]."""
        (blocks, height, _), (points, _, width) = self.entries.shape, array.shape
        own = array[:, self.start : self.start + blocks * height]
        return own.reshape(points, blocks, height, width)


class StackedRows:
    """The rows that are not an axis's own. The first `n_coupled` have a design, in `stacks`."""

    def __init__(self, form: RowForm, independent: np.ndarray) -> None:
        reaches, n = form.variance > 0, form.n_coupled
        self.is_own = (reaches.sum(axis=1) == 1) & ~reaches[:, -1]
        self.is_own[:n] = False
        # A count below one would break sqrt(T_kk) >= |P_k| and det(I - P) >= 1 - tr P.
        if not (
            (form.variance >= 0).all()
            and (form.count[:n] == 1).all()
            and (form.count[~self.is_own] >= 1).all()
        ):
            raise ValueError(
                "The certificate is not proved: a row has a negative variance, or a count that "
                "the proofs do not cover."
            )
        if form.chain is not None and not _is_as_marked(form, form.chain):
            raise ValueError(
                "The certificate is not proved: its rows are not marked with the variances that "
                "its chain gives them."
            )
        shapes: dict[tuple[int, ...], list[tuple[np.ndarray, int, int]]] = {}
        for block, rows, columns in form.spans():
            shapes.setdefault(block.shape, []).append((block, rows.start, columns.start))
        self.stacks, order, start = [], np.flatnonzero(~self.is_own), 0
        for (height, width), members in shapes.items():
            blocks, first_rows, first_columns = map(np.array, zip(*members, strict=True))
            self.stacks.append(Stack(blocks, start, first_columns[:, None] + np.arange(width)))
            order[self.stacks[-1].rows] = first_rows[:, None] + np.arange(height)
            start += len(blocks) * height
        shared = np.arange(form.n_columns - form.border.shape[1], form.n_columns)
        self.stacks.append(Stack(form.border[order[:n]][None], 0, shared[None], is_border=True))

        self.form, self.independent, self.n_coupled = form, independent, n
        self.variance, self.reaches = form.variance[order], reaches[order]
        self.count, self.response = form.count[order].astype(float), form.response[order]
        self.active = np.asarray(self.reaches[:, :-1].any(axis=0))
        self.has_own_line = np.asarray(reaches[self.is_own & (form.response != 0), :-1].any(axis=0))
        self._prior_reaches = reaches[form.prior_rows()]

    def kept(self, dropped: int) -> np.ndarray:
        """The rows that depend on none of this set of variances."""
        return _avoid(self.reaches, dropped)

    def anchored(self, dropped: int) -> np.ndarray:
        """The columns whose prior rows are among those."""
        return np.append(_avoid(self._prior_reaches, dropped), np.zeros(self.form.n_flat, bool))


def _is_as_marked(form: RowForm, chain: Chain) -> bool:
    """Whether no row of a chain depends on a variance for which `form.variance` has a zero."""
    if form.blocks or form.n_coupled < len(form.count) or (chain.variance < 0).any():
        return False
    held, i = np.zeros((len(chain.is_sum), form.n_scales + 1), dtype=bool), 0
    for a, own in zip(chain.state.tolist(), chain.variance > 0, strict=True):
        if a != ROW:
            held[a] |= own
            held[a + 1 : a + 2] |= held[a] & chain.is_sum[a + 1 : a + 2, None]
            continue
        if not form.variance[i, own | ((chain.loading[i] != 0) @ held)].all():
            return False
        i += 1
    return True


def _avoid(reaches: np.ndarray, dropped: int) -> np.ndarray:
    return ~np.asarray(reaches[:, (dropped >> np.arange(reaches.shape[1])) % 2 == 1].any(axis=1))
