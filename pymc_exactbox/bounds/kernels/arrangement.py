"""A row form's regression, in the order in which an evaluation reads it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_exactbox.reduction import Rounding, RowForm

# The columns of `Regression.fronts`.
START, STOP, FIRST, WIDTH, ENTRIES, TRIANGLE, VARIANCES = range(7)
# Rows are folded into the border's triangle this many at a time.
CHUNK = 12
# What an evaluation adds up, from which its allowances follow. Symbols are docs/proofs.md's.
G, G_SIZE, RESIDUAL, LINES, CANCELLED, XI, RESPONSE_ERROR = range(7)
KAPPA, KAPPA_2, THETA, THETA_2, ROW_TRACES, ROW_SQUARES, SUMS = range(7, 14)
# Squares below this are not accurate, so such a remainder is dropped, and counts as an error.
TINY_SQUARE, TINY_ERROR = 1e-305, 1e-150


class Regression(NamedTuple):
    """The rows with a design, then a prior row for each column, then the lines.

    A *front* is the rows START:STOP. They reach WIDTH columns of their own, from FIRST, and the
    `n_shared` last ones, which are the border and the response. The last front has no rows, and
    the border for its own columns.
    """

    fronts: np.ndarray
    entries: np.ndarray  # each front's rows in turn, from its ENTRIES
    line_response: np.ndarray
    n_columns: int
    n_shared: int
    n_determinant: int  # only this many columns enter G
    # variance[i, k] multiplies v_k in t_i, with v_d = 1. A flat column's prior row has count 0.
    variance: np.ndarray
    counts: np.ndarray
    # The variances in row i are axes[starts[i] : starts[i + 1]].
    starts: np.ndarray
    axes: np.ndarray
    implied: int  # the variance whose moments follow from the others'
    # Rounding in the reduction, as in `Rounding`. The rows' arrays are empty if no row's variance
    # is wrong by more than the share `common_stretch`.
    noises: np.ndarray
    column_errors: np.ndarray
    common_stretch: float
    row_noise: np.ndarray
    stretch: np.ndarray
    tilt: np.ndarray
    # For the dense route: each row's class if it is in a large one, or -1, and their Gram matrices.
    classes: np.ndarray
    grams: np.ndarray


class RankRule(NamedTuple):
    """A column is dependent if its remainder is at most this many `errors`, or is rounding.

    It never is if more than the share `most` of the lengths that cancelled is left.
    """

    errors: float
    most: float


NO_RULE = RankRule(0.0, 0.0)
# A remainder of this share of the lengths that cancelled is an evaluation's own rounding.
RANK_TOLERANCE = 3e-14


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
