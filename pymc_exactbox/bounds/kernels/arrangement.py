"""A row form's regression, in the order in which an evaluation reads it."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.bounds.kernels.layout import (
    CHUNK,
    ENTRIES,
    FIRST,
    START,
    STOP,
    TRIANGLE,
    VARIANCES,
    WIDTH,
    Regression,
)
from pymc_exactbox.reduction import Rounding, RowForm


def as_set(mask: np.ndarray) -> np.ndarray:
    """The variances marked along a mask's last axis, as the bits of an integer."""
    return mask @ (1 << np.arange(mask.shape[-1], dtype=np.int64))


def arrange(
    form: RowForm, kept: np.ndarray, rounding: Rounding, restricted: bool, in_blocks: bool
) -> Regression:
    """Of the rows in the mask `kept`, which `rounding` describes."""
    n, m, d = form.n_coupled, form.n_columns, form.n_scales
    heights, widths = form.block_shapes.T if in_blocks else np.zeros((2, 0), dtype=np.int64)
    shared = np.column_stack([form.border if in_blocks else form.design(), form.response[:n]])
    local = form.block_entries if in_blocks else np.zeros(0)
    own_width = np.zeros(n, dtype=np.int64)
    own_width[: heights.sum()] = np.repeat(widths, heights)
    ends = np.cumsum(own_width + shared.shape[1])
    entries = shared.ravel()
    if len(local):
        entries = np.insert(entries, np.repeat(np.arange(n) * shared.shape[1], own_width), local)

    errors = np.zeros((3, len(form.count) + 1))
    errors[:, np.flatnonzero(kept)] = rounding.row_noise, rounding.stretch, rounding.tilt
    prior = _plain_priors(form, entries, ends, errors[1] + errors[2] == 0)
    is_data = np.ones(n, dtype=bool)
    is_data[prior[prior >= 0]] = False
    lines = n + np.flatnonzero(kept[n:])
    order = np.concatenate([np.flatnonzero(is_data), prior, lines])
    variance = np.vstack([form.variance, np.eye(1, d + 1, d)])[order]
    counts = np.append(form.count, 0.0)[order]
    is_present = variance > 0
    starts = np.append(0, np.cumsum(is_present.sum(axis=1)))
    row_noise, stretch, tilt = errors[:, order]
    is_common = not tilt.any() and stretch.max(initial=0) <= 4 * rounding.relative
    erring = slice(0 if is_common else None)
    before = np.append(0, np.cumsum(is_data))[np.append(0, np.cumsum(heights))]
    fronts = _fronts(before, widths, int(is_data.sum()), shared.shape[1])
    fronts[:, VARIANCES] = _variances_in(fronts, as_set(is_present))
    return Regression(
        fronts=fronts,
        entries=entries[np.repeat(is_data, own_width + shared.shape[1])],
        line_response=form.response[lines],
        n_columns=m,
        n_shared=shared.shape[1],
        n_determinant=m - (0 if restricted else form.n_flat),
        variance=variance,
        counts=counts,
        starts=starts,
        axes=np.nonzero(is_present)[1].astype(np.int64),
        implied=d - int(is_present[: fronts[-1, STOP]].sum(axis=0)[::-1].argmax()),
        noises=np.array(rounding.noises, order="C"),
        column_errors=np.array(rounding.columns, order="C"),
        common_stretch=float(stretch.max(initial=0)) if is_common else 0.0,
        row_noise=(row_noise * (stretch + tilt > 0))[erring].astype(np.int64),
        stretch=stretch[erring].copy(),
        tilt=tilt[erring].copy(),
        classes=np.zeros(0, dtype=np.int64),
        grams=np.zeros((0, 0)),
    )


def _plain_priors(
    form: RowForm, entries: np.ndarray, ends: np.ndarray, is_exact: np.ndarray
) -> np.ndarray:
    """Each column's prior row, or -1 unless it has one with a 1 in that column and nothing else."""
    rows, m = form.prior_rows(), form.n_columns
    if len(rows) == 0:
        return np.full(m, -1)
    starts, columns = np.append(0, ends[:-1]), np.arange(len(rows))
    is_single = np.add.reduceat(entries != 0, starts, dtype=np.int64)[rows] == 1
    places = ends[rows] - 1 - m + columns
    if ends[0] <= m:
        widths = form.block_shapes[:, 1]
        within = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)
        places[: len(within)] = starts[rows[: len(within)]] + within
    is_plain = is_single & (entries[places] == 1) & is_exact[rows]
    return np.append(np.where(is_plain, rows, -1), np.full(form.n_flat, -1))


def _fronts(before: np.ndarray, widths: np.ndarray, n_rows: int, n_shared: int) -> np.ndarray:
    """`before` has the first row of each block, and of the rows that are in none."""
    starts = np.concatenate([before[:-1], np.arange(before[-1], n_rows, CHUNK), [n_rows]])
    fronts = np.zeros((len(starts), 7), dtype=np.int64)
    fronts[:, START], fronts[:, STOP] = starts, np.append(starts[1:], n_rows)
    fronts[: len(widths), WIDTH] = widths
    own = fronts[:, WIDTH]
    for column, sizes in (FIRST, own), (ENTRIES, (fronts[:, STOP] - starts) * (own + n_shared)):
        fronts[1:, column] = np.cumsum(sizes[:-1])
    fronts[1:, TRIANGLE] = np.cumsum(own * (own + n_shared))[:-1]
    fronts[-1, WIDTH] = n_shared - 1
    return fronts


def _variances_in(fronts: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """The set in each front's rows and its columns' priors. The border meets them all."""
    found, each = np.zeros(len(fronts), dtype=np.int64), np.arange(len(fronts))
    owners = [
        np.repeat(each, fronts[:, STOP] - fronts[:, START]),
        np.repeat(each, fronts[:, WIDTH]),
    ]
    owner = np.concatenate(owners)
    np.bitwise_or.at(found, owner, sets[: len(owner)])
    found[-1] = np.bitwise_or.reduce(found)
    return found
