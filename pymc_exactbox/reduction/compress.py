"""Rotate rows of equal variance until all but a few have no design, and merge those into lines."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg, sparse

from pymc_exactbox.model import FLAT, LOG_2PI, UnsupportedModelError
from pymc_exactbox.reduction.eigenbasis import connected_parts, members
from pymc_exactbox.reduction.rounding import Rounding
from pymc_exactbox.reduction.rows import RowForm
from pymc_exactbox.runtime.arrays import SMALL_ENTRIES

MAX_COUPLED_COLUMNS = 600
_CHUNK_ENTRIES = 2**17
# Variances that agree to this many bits are one class. Equal eigenvalues differ by less.
_CLASS_BITS = 43
# The columns that follow a variance in a label: see `Rounding`.
NOISE, STRETCH, TILT = range(-3, 0)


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
    negligible: np.ndarray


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


@dataclass
class _Kept:
    """Rows that still have a design, with their labels."""

    entries: list[np.ndarray] = field(default_factory=list)
    labels: list[np.ndarray] = field(default_factory=list)

    def add(self, entries: np.ndarray, label: np.ndarray) -> None:
        self.entries.append(entries)
        self.labels.append(np.full((len(entries), label.shape[-1]), label))


def compress(
    parts: list[Rows],
    column_scale: np.ndarray,
    column_group: np.ndarray,
    log_constant: float,
    rounding: Rounding,
) -> tuple[RowForm, np.ndarray]:
    """The row form, and the original index of each of its columns.

    Columns are numbered thin first. Those in one `column_group` join the blocks or the border
    together. `log_constant` leaves out the powers of 2 pi. `rounding` is that of the parts.
    """
    local, row_blocks, border = _choose_blocks(parts, column_scale, column_group)
    priors = plain_labels(rounding.noises.shape[2] - 1)
    blocks = [_Kept() for _ in local]
    coupled, lines, dropped = _Kept(), [], np.zeros_like(rounding.columns)
    for part, row_block in zip(parts, row_blocks, strict=True):
        lines.append(_compress_part(part, row_block, local, border, blocks, coupled, dropped))
    for kept, columns in zip(blocks, local, strict=True):
        width = len(columns) + len(border) + 1
        kept.add(np.eye(len(columns), width), priors[column_scale[columns]])
    proper = border[column_scale[border] != FLAT]
    coupled.add(np.eye(len(proper), len(border) + 1), priors[column_scale[proper]])

    stacked = [np.vstack(kept.entries) for kept in (*blocks, coupled)]
    shared = np.vstack([entries[:, -len(border) - 1 :] for entries in stacked])
    line_labels, counts, squares = map(np.concatenate, zip(*lines, strict=True))
    line_labels, kind = merge_labels(line_labels)
    labels = np.vstack([*(x for kept in (*blocks, coupled) for x in kept.labels), line_labels])
    count = np.concatenate([np.ones(len(shared)), np.bincount(kind, counts)])
    order = np.concatenate([*local, border])
    form = RowForm(
        variance=labels[:, :NOISE].copy(),
        count=count,
        response=np.concatenate([shared[:, -1], np.sqrt(np.bincount(kind, squares))]),
        blocks=tuple(entries[:, : -len(border) - 1].copy() for entries in stacked[:-1]),
        border=shared[:, :-1].copy(),
        n_flat=len(border) - len(proper),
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


def _choose_blocks(
    parts: list[Rows], column_scale: np.ndarray, column_group: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """Each block's columns, each row's block (-1 for none), and the border's columns."""
    n_columns, n_thin = len(column_scale), parts[0].thin.shape[1]
    groups = members(np.where(column_scale == FLAT, -1, column_group)[:n_thin])
    groups.pop(-1, None)
    candidates = sorted(groups.values(), key=len, reverse=True)
    ends = np.cumsum([len(part.kind) for part in parts])

    least_work, widest = float(n_columns + 1) ** 3, n_columns
    local: list[np.ndarray] = []
    row_blocks = [np.broadcast_to(-1, len(part.kind)) for part in parts]
    for taken in range(1, len(candidates) + 1):
        columns = np.concatenate(candidates[:taken])
        pattern = sparse.vstack([part.thin[:, columns] for part in parts], format="csr")
        _, row_part, column_part = connected_parts(pattern)
        sizes, shared = np.bincount(column_part).astype(float), n_columns - len(columns) + 1.0
        work = 2 * np.sum(sizes * (sizes + shared) ** 2) + shared**3
        if work < least_work:
            least_work, widest = work, int(sizes.max() + shared - 1)
            local = [columns[block] for block in members(column_part).values()]
            row_blocks = np.split(row_part, ends[:-1])
    if widest > MAX_COUPLED_COLUMNS:
        raise UnsupportedModelError(
            f"After the largest factor is eliminated, {widest:,} coefficients and effects are "
            f"still coupled, and each box would factorise a matrix of that width "
            f"({24 * widest**2 / 1024**2:,.0f} MiB or more). The limit is {MAX_COUPLED_COLUMNS}. "
            "Nested factors do not count towards it; crossed factors and coefficients do."
        )
    border = np.setdiff1d(np.arange(n_columns), np.concatenate([[], *local])).astype(int)
    return local, row_blocks, border[np.argsort(column_scale[border] == FLAT, kind="stable")]


def _compress_part(
    part: Rows,
    row_block: np.ndarray,
    local: list[np.ndarray],
    border: np.ndarray,
    blocks: list[_Kept],
    coupled: _Kept,
    dropped: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move a part's rows to `blocks` and `coupled`. Return what is left, as lines.

    The squares of what is taken for zero are added to `dropped`, by noise and column.
    """
    if 0 < part.thin.shape[0] * part.thin.shape[1] <= SMALL_ENTRIES:
        thick = np.hstack([part.thin.toarray(), part.thick])
        part = replace(part, thin=sparse.csr_array((len(thick), 0)), thick=thick)
    shared = np.append(border, part.negligible.shape[1] - 1)
    count, noise = part.dimension.astype(float), part.labels[:, NOISE].astype(int)
    squares = np.zeros(len(count))

    # A spline has thousands of kinds with one row each, which need no rotation.
    alone = (np.bincount(part.kind, minlength=len(count))[part.kind] == 1) & (row_block < 0)
    kinds = part.kind[alone]
    entries = _gather(part, np.flatnonzero(alone), shared)
    is_noise = np.abs(entries) <= part.negligible[np.ix_(kinds, shared)]
    row, column = np.nonzero(is_noise & (count[kinds, None] > 0))
    np.add.at(dropped, (noise[kinds[row]], shared[column]), entries[row, column] ** 2)
    entries[is_noise] = 0.0
    has_design = entries[:, :-1].any(axis=1) & (count[kinds] > 0)
    coupled.add(entries[has_design], part.labels[kinds[has_design]])
    count[kinds[has_design]] = 0
    squares[kinds] = entries[:, -1] ** 2

    def keep(kept: _Kept, matrix: np.ndarray, kind: int, columns: np.ndarray) -> np.ndarray:
        top, rest, lost = _reveal_rank(matrix, part.negligible[kind, columns], count[kind])
        kept.add(top, part.labels[kind])
        count[kind] -= len(top)
        dropped[noise[kind], columns] += lost
        return rest

    for kind, rows in members(np.where(alone, -1, part.kind)).items():
        if kind < 0 or count[kind] == 0:
            continue
        pool = []
        for block, positions in (members(row_block[rows]) if local else {-1: slice(None)}).items():
            if block < 0:
                pool.append(_triangle(part, rows[positions], shared))
                continue
            triangle = _triangle(part, rows[positions], np.concatenate([local[block], shared]))
            pool.append(keep(blocks[block], triangle, kind, local[block]))
        squares[kind] = np.sum(keep(coupled, _upper(np.vstack(pool)), kind, border) ** 2)
    is_noise = (squares <= part.negligible[:, -1] ** 2) & (count > 0)
    np.add.at(dropped[:, -1], noise[is_noise], squares[is_noise])
    squares[is_noise] = 0.0
    return part.labels[count > 0], count[count > 0], squares[count > 0]


def _gather(part: Rows, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    n_thin = part.thin.shape[1]
    if n_thin == 0:
        return np.asfortranarray(part.thick.take(rows, axis=0).take(columns, axis=1))
    thin = columns < n_thin
    entries = np.zeros((len(rows), len(columns)), order="F")
    entries[:, ~thin] = part.thick.take(rows, axis=0)[:, columns[~thin] - n_thin]
    if thin.any():
        # SciPy's indexing costs far more than this, and is called for every block.
        place = np.full(n_thin, -1)
        place[columns[thin]] = np.flatnonzero(thin)
        starts = part.thin.indptr[rows]
        lengths = part.thin.indptr[rows + 1] - starts
        row = np.repeat(np.arange(len(rows)), lengths)
        stored = np.arange(len(row)) + (starts + lengths - np.cumsum(lengths))[row]
        column = place[part.thin.indices[stored]]
        np.add.at(
            entries, (row[column >= 0], column[column >= 0]), part.thin.data[stored[column >= 0]]
        )
    return entries


def _upper(matrix: np.ndarray) -> np.ndarray:
    if len(matrix) <= matrix.shape[1]:
        return matrix
    factor = linalg.lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1], overwrite_a=True)[0]
    return np.triu(factor[: matrix.shape[1]])


def _triangle(part: Rows, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A few rows with the same cross-products as these, found one cache-sized chunk at a time."""
    step = max(_CHUNK_ENTRIES // len(columns), 8 * len(columns))
    triangle = _upper(_gather(part, rows[:step], columns))
    for start in range(step, len(rows), step):
        chunk = _upper(_gather(part, rows[start : start + step], columns))
        triangle = _upper(np.vstack([triangle, chunk]))
    return triangle


def _reveal_rank(
    matrix: np.ndarray, negligible: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rotate so that the first ``len(negligible)`` columns vanish below the top rows.

    Returns the top rows, the other columns of the remaining rows, and the squares that were lost.
    """
    width = len(negligible)
    squares = np.sum(matrix[:, :width] ** 2, axis=0)
    is_noise = squares <= negligible**2
    if is_noise.all():
        return matrix[:0], matrix[:, width:], squares
    lead = matrix[:, :width] * ~is_noise / np.where(negligible > 0, negligible, 1.0)
    factor, _, reflectors, _, _ = linalg.lapack.dgeqp3(lead)
    rank = min(np.count_nonzero(np.abs(factor.diagonal()) > 1), int(most))
    rotated = linalg.lapack.dormqr(
        "L", "T", factor[:, : len(reflectors)], reflectors, matrix, 64 * matrix.shape[1]
    )[0]
    lost = np.where(is_noise, squares, np.sum(rotated[rank:, :width] ** 2, axis=0))
    rotated[:, np.flatnonzero(is_noise)] = 0.0
    return rotated[:rank], rotated[rank:, width:], lost
