"""A `ShapedModel` in few rows, with no flat coefficient. See "A shape parameter" in proofs.md."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pymc_exactbox.model import FLAT, KNOWN, LOG_2PI
from pymc_exactbox.model.shapes import ShapedModel, ShapeFamily
from pymc_exactbox.runtime.errors import ShapeError

MAX_ROWS = 400
_MOST_COLUMNS, _MOST_ENTRIES = 5 * MAX_ROWS, 2e7
_UNIT, WORST_BLUR = 1e-14, 1e-10
_EXACT = 1e-12
_UNDETERMINED = (
    "A proof needs the data alone to determine every flat coefficient and every step of an "
    "autoregression, and these do not, or only just. Give the coefficients Normal priors, and "
    "observe each step."
)


@dataclass(frozen=True, eq=False)
class ShapeForm:
    """``response[0] + shape * response[1] = (columns[0] + shape * columns[1]) @ effects``.

    The last of the owners is the known variance, of one. Owner k has `line_count[k]` more rows of
    its own, whose squares add up to `line_squares[k]`. The arrays are exact for a model whose
    columns have moved by `blur` of their lengths, in rows whose noise is one of ``noises @ v``.
    """

    response: np.ndarray
    columns: np.ndarray
    owners: np.ndarray
    family: ShapeFamily | None
    line_count: np.ndarray
    line_squares: np.ndarray
    log_constant: float
    blur: float
    noises: np.ndarray

    n_flat = 0

    @property
    def n_rows(self) -> int:
        return self.columns.shape[1]

    @property
    def n_columns(self) -> int:
        return self.columns.shape[2]

    @property
    def n_plain(self) -> int:
        """The columns that come before the family's."""
        return self.n_columns - len(self.family or ())


def reduce_shaped(model: ShapedModel) -> ShapeForm:
    d, n = len(model.scales), len(model.response)
    owners = np.where(model.owners == KNOWN, d - 1, model.owners)
    is_noise, variances = _noise(model, owners)
    sds = np.sqrt(variances.sum(axis=1))
    sds[sds == 0] = 1.0
    # An owner that is alone in a row gets exactly one.
    noises = np.where((variances > 0).sum(axis=1)[:, None] == 1, variances > 0, 0.0)
    noises = np.where(noises.any(axis=1, keepdims=True), noises, variances / sds[:, None] ** 2)
    owners = owners[~is_noise]
    if n * len(owners) > _MOST_ENTRIES or len(owners) > _MOST_COLUMNS:
        raise _too_large(min(n, len(owners)))
    pairs = (model.design, model.response), (model.design_slope, model.response_slope)
    rows = np.array([np.column_stack([x[:, ~is_noise].toarray(), y]) for x, y in pairs])
    rows /= sds[:, None]
    lengths = np.linalg.norm(rows, axis=1)

    rows, kept_noises, count, squares, changed = _rotated(rows, noises, owners, model)
    n_flat = int(np.count_nonzero(owners == FLAT))
    if len(kept_noises) > MAX_ROWS + min(n_flat, MAX_ROWS):
        raise _too_large(max(len(kept_noises) - n_flat, n_flat))
    rows, owners, lengths = _with_noise_columns(rows, kept_noises, owners, lengths, model)
    blur = _UNIT * math.sqrt(1 + n / 1000)
    log_constant = model.log_constant - np.log(sds).sum() - (n - n_flat) * LOG_2PI / 2
    if n_flat:
        rows, log_volume, condition = _without_flats(rows, np.append(owners == FLAT, False))
        lengths, owners = lengths[:, np.append(owners != FLAT, True)], owners[owners != FLAT]
        blur *= max(condition, _shrinkage(rows, lengths, owners, squares.sum()))
        log_constant, changed = log_constant - log_volume, np.unique(noises, axis=0)
    if not blur <= WORST_BLUR:
        raise ShapeError(
            "Doubles are not precise enough to take the flat coefficients out of this model. "
            "Centre the response and the predictors, or give the coefficients Normal priors."
        )
    if rows.shape[1] == 0:
        raise ShapeError("The flat coefficients fit everything that the other variables could.")
    # The rows that the shape enters go first, where the ceiling sees their whole variance.
    rows = rows[:, np.argsort(~rows[1, :, :-1].any(axis=1), kind="stable")]
    response, columns = rows[:, :, -1].copy(), rows[:, :, :-1].copy()
    parts = model.family, count, squares, float(log_constant), blur * bool(len(changed)), changed
    return ShapeForm(response, columns, owners, *parts)


def _too_large(count: int) -> ShapeError:
    return ShapeError(
        f"Beside a length-scale or its like, a proof takes {MAX_ROWS} effects, or rows that are "
        f"correlated, and {_MOST_ENTRIES:,.0f} entries of a design. This model has {count:,} such."
    )


def _noise(model: ShapedModel, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that reach one row alone, and the variance by [row, owner] that they add."""
    design, place = model.design, np.arange(len(owners))
    is_noise = (np.diff(design.indptr) <= 1) & (np.diff(model.design_slope.indptr) == 0)
    is_noise &= (owners != FLAT) & (model.n_beside <= place)
    is_noise &= place < len(owners) - len(model.family or ())
    entries = design[:, is_noise].tocoo()
    at = entries.row, owners[is_noise][entries.col]
    size = design.shape[0], len(model.scales)
    return is_noise, sparse.coo_array((entries.data**2, at), shape=size).toarray()


def _rotated(
    rows: np.ndarray, noises: np.ndarray, owners: np.ndarray, model: ShapedModel
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each set of rows with one noise as a triangle, which is turned upside down.

    Also returns the noise of each row that is left, the lines, and the noises that were rotated.
    """
    d, width = noises.shape[1], rows.shape[2]
    is_shaped = np.arange(len(owners)) >= len(owners) - len(model.family or ())
    rank = np.where(is_shaped, 3, np.where(owners == FLAT, 0, 1 + (owners == d - 1)))
    order = np.argsort(rank, kind="stable")
    # As places among both sets of columns, with the response itself last.
    order = np.concatenate([order, width + order, [2 * width - 1, width - 1]])
    # Flat coefficients are solved from rows that the shape does not enter, so those stay apart.
    keys = np.column_stack([noises, rows[1, :, :-1].any(axis=1) & (owners == FLAT).any()])
    _, firsts, labels = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    firsts, labels, sizes = np.unique(firsts[labels.ravel()], False, True, True)
    kinds = noises[firsts]
    if len(kinds) > 2 * MAX_ROWS:
        raise _too_large(len(kinds))
    groups = np.split(np.argsort(labels.ravel(), kind="stable"), np.cumsum(sizes)[:-1])
    blocks, is_rotated, count, squares = [], np.zeros(len(kinds), bool), np.zeros(d), np.zeros(d)
    is_fitted = np.zeros(len(kinds), bool)
    for i, (noise, group) in enumerate(zip(kinds, groups, strict=True)):
        block = np.hstack(list(rows[:, group]))
        used = order[block[:, order].any(axis=0) | (order == width - 1)]
        has_line = len(group) > len(used) and np.count_nonzero(noise) == 1
        # A triangle keeps a column of huge variance out of most rows.
        is_lone = hasattr(model.family, "points") and is_shaped.all()
        is_graded = not (is_lone or rows[1, :, :-1].any())
        if noise.any() and len(group) > 1 and (has_line or is_graded):
            triangle = np.asarray(np.linalg.qr(block[:, used], mode="r"))
            block, is_rotated[i] = np.zeros(block.shape), True
            is_fitted[i] = _fits_exactly(triangle, len(group))
            block[: len(triangle), used] = triangle
            if has_line:
                count[noise.argmax()] += len(group) - len(used) + 1
                squares[noise.argmax()] += block[len(used) - 1, width - 1] ** 2
                block = block[: len(used) - 1]
            block = block[::-1]
        blocks.append(block)
    # Nothing but rounding would keep such a noise from zero.
    if (is_fitted & (kinds[:, -1] == 0)).any():
        raise ShapeError(
            "The effects can fit these rows with no error, as when rows are repeated exactly. The "
            "likelihood then grows without limit as the noise falls, and the posterior may be "
            "improper. Remove the repeats, or add a known least noise."
        )
    kept = np.repeat(kinds, [len(block) for block in blocks], axis=0)
    return np.array(np.hsplit(np.vstack(blocks), 2)), kept, count, squares, kinds[is_rotated]


def _fits_exactly(triangle: np.ndarray, n_rows: int) -> bool:
    """Whether the last column is in the others' span, though that is not the whole space."""
    design, response = triangle[:, :-1], triangle[:, -1]
    basis = linalg.orth(design / np.linalg.norm(design, axis=0), _EXACT) if design.size else design
    residual = np.linalg.norm(response - basis @ (response @ basis))
    return bool(basis.shape[1] < n_rows and residual <= _EXACT * np.linalg.norm(response))


def _with_noise_columns(
    rows: np.ndarray,
    noises: np.ndarray,
    owners: np.ndarray,
    lengths: np.ndarray,
    model: ShapedModel,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """They go before the family's columns."""
    row, owner = np.nonzero(noises)
    columns = np.zeros((2, len(noises), len(row)))
    columns[0, row, np.arange(len(row))] = np.sqrt(noises[row, owner])
    at = len(owners) - len(model.family or ())

    def widened(array: np.ndarray, more: np.ndarray) -> np.ndarray:
        return np.concatenate([array[..., :at], more, array[..., at:]], axis=-1)

    own_lengths = np.linalg.norm(columns, axis=1)
    return widened(rows, columns), widened(owners, owner), widened(lengths, own_lengths)


def _without_flats(rows: np.ndarray, is_flat: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Solve for them from rows that the shape does not enter, and put that into the others.

    Also returns the log determinant of their design, and its condition number.
    """
    flat, rest, p = rows[:, :, is_flat], rows[:, :, ~is_flat], np.count_nonzero(is_flat)
    is_source = flat[0].any(axis=1) & ~(rows[1].any(axis=1) & flat[1].any())
    design = flat[0, is_source]
    sizes = np.linalg.norm(design, axis=0)
    if len(design) < p or not sizes.all():
        raise ShapeError(_UNDETERMINED)
    directions = design / sizes / np.linalg.norm(design / sizes, axis=1)[:, None]
    # Ties go to the data, which come before an autoregression's start.
    directions *= np.linspace(1, 0.999, len(design))[:, None]
    pivots = np.flatnonzero(is_source)[linalg.qr(directions.T, mode="r", pivoting=True)[1][:p]]
    square, others = flat[0, pivots], np.setdiff1d(np.arange(rows.shape[1]), pivots)
    condition = float(np.linalg.cond(square / sizes))
    if not _UNIT * condition <= WORST_BLUR:
        raise ShapeError(_UNDETERMINED)
    # Either the design or the rows that are solved from have no slope.
    solved = np.linalg.solve(square, rest[:, pivots])
    left = rest[:, others] - flat[0, others] @ solved
    left[1] -= flat[1, others] @ solved[0]
    return left, float(np.linalg.slogdet(square)[1]), condition


def _shrinkage(rows: np.ndarray, lengths: np.ndarray, owners: np.ndarray, squares: float) -> float:
    """The most by which an owner's columns, or the response, were longer before."""
    groups = np.append(owners, owners.max(initial=0) + 1)
    after = np.bincount(groups, (rows**2).sum(axis=(0, 1)))
    after[-1] += squares
    before = np.bincount(groups, (lengths**2).sum(axis=0))
    with np.errstate(divide="ignore"):
        return float(np.sqrt(np.max(before[before > 0] / after[before > 0], initial=1.0)))
