"""Rotate rows of equal variance until all but a few have no design, and merge those into lines."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_exactbox.model import FLAT, LOG_2PI, Matrix, UnsupportedModelError
from pymc_exactbox.reduction.cells import places_within, reveal_ranks, runs, upper
from pymc_exactbox.reduction.eigenbasis import connected_parts, members
from pymc_exactbox.reduction.rounding import Rounding
from pymc_exactbox.reduction.rows import RowForm

MAX_COUPLED_COLUMNS = 2000
_CHUNK_ENTRIES = 2**17
_WIDE_BLOCK, _LONG_RUN = 16, 2000
# Variances that agree to this many bits are one class. Equal eigenvalues differ by less.
_CLASS_BITS = 43
# The columns that follow a variance in a label: see `Rounding`.
NOISE, STRETCH, TILT = range(-3, 0)


@dataclass(frozen=True, eq=False)
class GroupTolerance:
    """`Rows.negligible` for the rows of a factor, which can have a kind and a column each.

    It is ``most[noise[c], j]``, or if that is less, ``own[c, j] + beside[j]``.
    """

    most: np.ndarray
    noise: np.ndarray
    own: Matrix | None = None
    beside: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.noise), self.most.shape[1]

    def __getitem__(self, index: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        kind, column = np.broadcast_arrays(*index)
        most = self.most[self.noise[kind], column]
        if self.own is None or self.beside is None:
            return most
        own = self.own[kind.ravel(), column.ravel()].reshape(most.shape)
        return np.minimum(most, own + self.beside[column])


@dataclass(frozen=True, eq=False)
class Rows:
    """Independent rows ``[thin, thick]``, where `thick` ends with the response.

    Row i has the label ``labels[kind[i]]``: its variance, then its noise, stretch and tilt. The
    rows of kind c span `dimension[c]` dimensions, fewer than their number if they are residuals of
    a projection. In them, a remainder of column j no longer than ``negligible[c, j]`` is dropped.
    """

    thin: sparse.csr_array
    thick: np.ndarray
    kind: np.ndarray
    labels: np.ndarray
    dimension: np.ndarray
    negligible: np.ndarray | GroupTolerance


def classify(variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each class of equal rows, and each row's class."""
    varying = [k for k, column in enumerate(variance.T) if (column != column[:1]).any()]
    mantissa, exponent = np.frexp(variance[:, varying or [0]])
    key = np.ldexp(np.round(np.ldexp(mantissa, _CLASS_BITS)), exponent - _CLASS_BITS)
    order = np.lexsort(key.T)
    starts = np.ones(len(order), dtype=bool)
    starts[1:] = (key[order[1:]] != key[order[:-1]]).any(axis=1)
    kind = np.empty(len(order), dtype=int)
    kind[order] = np.cumsum(starts) - 1
    return order[starts], kind


def merge_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A label for each class of equal variances, with the largest errors, and each row's class."""
    first, kind = classify(labels[:, :NOISE])
    merged = labels[first]
    if len(first) < len(labels):
        chosen = merged[kind, :NOISE]
        moved = np.abs(labels[:, :NOISE] - chosen) / np.where(chosen > 0, chosen, 1.0)
        np.maximum.at(merged[:, STRETCH], kind, labels[:, STRETCH] + moved.max(axis=1))
        np.maximum.at(merged[:, TILT], kind, labels[:, TILT])
    return merged, kind


def plain_labels(n_scales: int) -> np.ndarray:
    """The label of a row that has just one variance, for each scale and then the known one."""
    size = n_scales + 1
    return np.column_stack([np.eye(size), np.arange(size), np.zeros((size, 2))])


class _Layout(NamedTuple):
    """The blocks' columns, one block after another, and the border's."""

    local: np.ndarray
    widths: np.ndarray
    border: np.ndarray


class _Kept(NamedTuple):
    """Rows that still have a design. `own` has the entries in each one's block, end to end."""

    block: np.ndarray
    own: np.ndarray
    shared: np.ndarray
    labels: np.ndarray


def compress(
    parts: list[Rows],
    column_scale: np.ndarray,
    column_group: np.ndarray,
    log_constant: float,
    rounding: Rounding,
    most_work: float = np.inf,
) -> tuple[RowForm, np.ndarray]:
    """The row form, and the original index of each of its columns.

    Columns are numbered thin first. Those in one `column_group` join the blocks or the border
    together. `log_constant` leaves out the powers of 2 pi. `rounding` is that of the parts.
    `most_work` limits the rows that may keep a design, times the square of the border's width.
    """
    layout, row_blocks = _choose_blocks(parts, column_scale, column_group)
    width = float(len(layout.border))
    if width**2 * sum(np.minimum(part.dimension, width).sum() for part in parts) > most_work:
        raise UnsupportedModelError(f"{width:,.0f} coupled columns would take too long")
    kept: list[_Kept] = []
    lines, dropped = [], np.zeros(rounding.columns.shape)
    for part, row_block in zip(parts, row_blocks, strict=True):
        lines.append(_Compressor(part, layout, kept, dropped).lines(row_block))
    kept.append(_prior_rows(layout, column_scale, rounding.noises.shape[2] - 1))
    block, own, shared, labels = map(np.concatenate, zip(*kept, strict=True))

    # The rows in no block have the number after the last, and no entries of their own.
    by_block, widths = np.argsort(block, kind="stable"), np.append(layout.widths, 0)[block]
    firsts = (np.cumsum(widths) - widths)[by_block]
    own = own[np.repeat(firsts, widths[by_block]) + places_within(widths[by_block])]
    sizes = np.bincount(block, widths, len(layout.widths) + 1).astype(int)[:-1]
    spans = zip(np.cumsum(sizes).tolist(), sizes.tolist(), layout.widths.tolist(), strict=True)
    line_labels, counts, squares = map(np.concatenate, zip(*lines, strict=True))
    line_labels, kind = merge_labels(line_labels)
    labels = np.vstack([labels[by_block], line_labels])
    count = np.concatenate([np.ones(len(shared)), np.bincount(kind, counts)])
    order = np.concatenate([layout.local, layout.border])
    form = RowForm(
        variance=labels[:, :NOISE].copy(),
        count=count,
        response=np.concatenate([shared[by_block, -1], np.sqrt(np.bincount(kind, squares))]),
        blocks=tuple(own[end - size : end].reshape(-1, width) for end, size, width in spans),
        border=np.ascontiguousarray(shared[by_block, :-1]),
        n_flat=int(np.count_nonzero(column_scale == FLAT)),
        log_constant=log_constant - 0.5 * LOG_2PI * (count.sum() - len(column_scale)),
        rounding=replace(
            rounding,
            columns=(rounding.columns + np.sqrt(dropped))[:, np.append(order, -1)],
            row_noise=labels[:, NOISE].astype(int),
            stretch=labels[:, STRETCH].copy(),
            tilt=labels[:, TILT].copy(),
        ),
    )
    return form, order


def _prior_rows(layout: _Layout, column_scale: np.ndarray, n_scales: int) -> _Kept:
    local, widths, border = layout
    proper = border[column_scale[border] != FLAT]
    block = np.repeat(np.arange(len(widths) + 1), np.append(widths, len(proper)))
    row_widths = np.repeat(widths, widths)
    own = places_within(row_widths) == np.repeat(places_within(widths), row_widths)
    shared = np.eye(len(block), len(border) + 1, -len(local))
    labels = plain_labels(n_scales)[column_scale[np.concatenate([local, proper])]]
    return _Kept(block, own.astype(float), shared, labels)


def _choose_blocks(
    parts: list[Rows], column_scale: np.ndarray, column_group: np.ndarray
) -> tuple[_Layout, list[np.ndarray]]:
    """The layout that takes the least work, and each row's block (-1 for none)."""
    n_columns, n_thin = len(column_scale), parts[0].thin.shape[1]
    groups = members(np.where(column_scale == FLAT, -1, column_group)[:n_thin])
    groups.pop(-1, None)
    candidates = sorted(groups.values(), key=len, reverse=True)
    ends = np.cumsum([len(part.kind) for part in parts])

    least_work, widest = float(n_columns + 1) ** 3, n_columns
    local = widths = np.zeros(0, dtype=int)
    row_blocks = [np.broadcast_to(-1, len(part.kind)) for part in parts]
    thin = sparse.vstack([part.thin for part in parts], format="csr") if candidates else None
    for taken in range(1, len(candidates) + 1):
        assert thin is not None
        columns = np.concatenate(candidates[:taken])
        _, row_part, column_part = connected_parts(thin[:, columns])
        sizes, shared = np.bincount(column_part), n_columns - len(columns) + 1.0
        work = 2 * np.sum(sizes * (sizes + shared) ** 2) + shared**3
        if work < least_work:
            least_work, widest = work, int(sizes.max() + shared - 1)
            local, widths = columns[np.argsort(column_part, kind="stable")], sizes
            row_blocks = np.split(row_part.astype(int), ends[:-1])
    require_few_coupled(widest)
    is_border = np.ones(n_columns, dtype=bool)
    is_border[local] = False
    border = np.flatnonzero(is_border)
    border = border[np.argsort(column_scale[border] == FLAT, kind="stable")]
    return _Layout(local, widths, border), row_blocks


def require_few_coupled(width: int) -> None:
    if width > MAX_COUPLED_COLUMNS:
        raise UnsupportedModelError(
            f"Apart from the effects of the largest term, {width:,} coefficients and effects "
            f"depend on one another, and the limit is {MAX_COUPLED_COLUMNS:,}: a matrix of that "
            f"width ({24 * width**2 / 1024**2:,.0f} MiB or more) would be factorised many times. "
            "Coefficients, crossed factors and a second spline count towards the limit; nested "
            "factors and slopes within groups do not. A second random walk counts too, unless the "
            "walks are certified together by a filter, which needs one time axis, at most one row "
            "for each step, and at most 64 other coefficients and effects. Use fewer levels, "
            "knots or time steps in the smaller terms."
        )


class _Compressor:
    """Moves a part's rows that keep a design to `kept`.

    The squares of what is taken for zero are added to `dropped`, by noise and column.
    """

    def __init__(self, part: Rows, layout: _Layout, kept: list[_Kept], dropped: np.ndarray) -> None:
        self._part, self._layout, self._kept, self._dropped = part, layout, kept, dropped
        self._shared = np.append(layout.border, part.negligible.shape[1] - 1)
        self._count, self._noise = part.dimension.astype(float), part.labels[:, NOISE].astype(int)

    def lines(self, row_block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The labels, counts and sums of squares of what is left."""
        part, count, widths = self._part, self._count, self._layout.widths
        is_used = (count > 0)[part.kind]
        pool = list(self._cells(np.flatnonzero(is_used & (row_block < 0)), part.kind, 0))
        if len(widths):
            # Blocks are padded with zeros to a few widths, and those of each are rotated together.
            padded = np.where(widths > _WIDE_BLOCK, widths, 2 ** np.frexp(widths - 1)[1])
            padded = np.minimum(padded, widths.max())
            row_width = np.append(padded, 0)[row_block] * is_used
            cell = part.kind * len(widths) + row_block
            for width in np.unique(padded).tolist():
                for batch in self._cells(np.flatnonzero(row_width == width), cell, width):
                    pool.append(_shortened(*self._clear_blocks(*batch, width)))

        squares: np.ndarray = np.zeros(len(count))
        if pool:
            kind, matrix = pool[0] if len(pool) == 1 else _by_label(pool)
            columns = self._shared[None, :-1]
            kind, rest = self._clear(*_shortened(kind, matrix), columns, None)
            squares = np.bincount(kind, rest[:, 0] ** 2, len(count))
        negligible = part.negligible[np.arange(len(count))[:, None], self._shared[None, -1:]][:, 0]
        is_noise = (squares <= negligible**2) & (count > 0)
        np.add.at(self._dropped[:, -1], self._noise[is_noise], squares[is_noise])
        squares[is_noise] = 0.0
        return part.labels[count > 0], count[count > 0], squares[count > 0]

    def _cells(
        self, rows: np.ndarray, cell: np.ndarray, width: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Cache-sized batches of whole cells, as each row's cell and its entries."""
        if len(rows) == 0:
            return
        if (np.diff(cell := cell if len(rows) == len(cell) else cell[rows]) < 0).any():
            order = np.argsort(cell, kind="stable")
            rows, cell = rows[order], cell[order]
        size = width + len(self._shared)
        step = max(_CHUNK_ENTRIES // size, 8 * size)
        starts, heights = runs(cell)
        is_tall = heights > step
        is_first = is_tall | np.append(True, is_tall[:-1] | (np.diff(starts // step) > 0))
        stops = np.append(starts[is_first][1:], len(rows))
        for start, stop, tall in zip(starts[is_first], stops, is_tall[is_first], strict=True):
            if not tall:
                yield _shortened(cell[start:stop], self._gather(rows[start:stop], width))
                continue
            triangle = np.zeros((0, size))
            for first in range(start, stop, step):
                some = rows[first : min(first + step, stop)]
                triangle = upper(self._gather(some, width, above=triangle))
            yield np.full(len(triangle), cell[start]), triangle

    def _gather(self, rows: np.ndarray, width: int, above: np.ndarray | None = None) -> np.ndarray:
        """Each row's entries in its own block, padded to `width`, and in the shared columns."""
        thin, shared, top = self._part.thin, self._shared, 0 if above is None else len(above)
        entries = np.zeros((top + len(rows), width + len(shared)), order="F")
        entries[:top] = above
        is_thin, thick = shared < thin.shape[1], self._part.thick.take(rows, axis=0)
        entries[top:, width + np.flatnonzero(~is_thin)] = thick[:, shared[~is_thin] - thin.shape[1]]
        if thin.nnz:
            # SciPy's indexing costs far more than this.
            lengths = thin.indptr[rows + 1] - thin.indptr[rows]
            stored = np.repeat(thin.indptr[rows], lengths) + places_within(lengths)
            place, is_shared = (x[thin.indices[stored]] for x in self._places)
            row = np.repeat(np.arange(top, len(entries)), lengths)
            flat = (place + width * is_shared) * len(entries) + row
            np.add.at(entries.reshape(-1, order="F"), flat, thin.data[stored])
        return entries

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's place in its block or among the shared ones, and which of those it is."""
        place, is_shared = np.zeros((2, self._part.negligible.shape[1]), dtype=int)
        place[self._layout.local] = places_within(self._layout.widths)
        place[self._shared], is_shared[self._shared] = np.arange(len(self._shared)), 1
        return place, is_shared

    def _clear_blocks(
        self, cell: np.ndarray, matrix: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        local, widths, _ = self._layout
        block = cell[runs(cell)[0]] % len(widths)
        # The padding repeats a column, and has nothing to lose.
        places = np.minimum(np.arange(width), widths[block, None] - 1)
        columns = local[(np.cumsum(widths) - widths)[block, None] + places]
        return self._clear(cell, matrix, columns, block)

    def _clear(
        self, cell: np.ndarray, matrix: np.ndarray, columns: np.ndarray, block: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Keep the rows that span each cell's leading `columns`. Return the others, by kind."""
        (starts, heights), width, widths = runs(cell), columns.shape[1], self._layout.widths
        kind = cell[starts] if block is None else cell[starts] // len(widths)
        if width == 0 or len(cell) == 0:
            return cell, matrix[:, width:]
        negligible = self._part.negligible[kind[:, None], columns]
        matrix, rank, lost = reveal_ranks(matrix, heights, negligible)
        # Residuals of a projection span fewer dimensions than they have rows.
        firsts, cells = runs(kind)
        before = np.cumsum(rank) - rank
        before -= np.repeat(before[firsts], cells)
        rank = np.clip(self._count[kind] - before, 0, rank).astype(int)
        self._count[kind[firsts]] -= np.add.reduceat(rank, firsts)
        is_top = places_within(heights) < np.repeat(rank, heights)
        top, rest = matrix[is_top], matrix[~is_top]
        if len(rest):
            some = heights > rank
            ends = np.cumsum(heights - rank)
            lost[some] += np.add.reduceat(rest[:, :width] ** 2, (ends - heights + rank)[some])
        if lost.any():
            places = self._noise[kind, None] * self._dropped.shape[1] + columns
            np.add.at(self._dropped.reshape(-1), places.ravel(), lost.ravel())
        labels = self._part.labels[np.repeat(kind, rank)]
        if block is None:
            self._kept.append(_Kept(np.full(len(top), len(widths)), np.zeros(0), top, labels))
        else:
            block = np.repeat(block, rank)
            own = top[:, :width][np.arange(width) < widths[block, None]]
            self._kept.append(_Kept(block, own, top[:, width:], labels))
        return np.repeat(kind, heights - rank), rest[:, width:]


def _by_label(pieces: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    label, matrix = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(label, kind="stable")
    return label[order], matrix[order]


def _shortened(label: np.ndarray, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With each long run of one label replaced by its triangle."""
    (starts, heights), size = runs(label), matrix.shape[1]
    is_long = (heights > size) & (heights * size**2 > _LONG_RUN)
    if not is_long.any():
        return label, matrix
    for start, height in zip(starts[is_long].tolist(), heights[is_long].tolist(), strict=True):
        matrix[start : start + size] = upper(matrix[start : start + height])
    stays = places_within(heights) < np.repeat(np.where(is_long, size, heights), heights)
    return label[stays], matrix[stays]
