"""Turn the remaining columns of a row form into lines, where the design is balanced enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_exactbox.model import FLAT
from pymc_exactbox.reduction.compress import (
    MAX_COUPLED_COLUMNS,
    NOISE,
    TILT,
    Rows,
    compress,
    merge_labels,
)
from pymc_exactbox.reduction.eigenbasis import members
from pymc_exactbox.reduction.rounding import UNSEEN
from pymc_exactbox.reduction.rows import RowForm

_MAX_ENTRIES = 4_000_000
# A direction that is known no better than this stays a column, whose error is bounded more tightly.
_WORST_TILT = 1e-12
_TRIAL = 1e-8


def diagonalise(form: RowForm, column_scale: np.ndarray) -> RowForm:
    """An equal form without the columns that share eigenvectors with the row variances.

    This only saves work per box, so a form that does not suit it is returned as it is.
    """
    rounding = form.rounding
    if len(form.count) * form.n_columns > _MAX_ENTRIES or form.n_columns == form.n_flat:
        return form
    if form.chain is not None or not _may_commute(form, column_scale):
        return form
    design = np.zeros((len(form.count), form.n_columns))
    design[: form.n_coupled] = form.design()
    is_data = np.delete(np.arange(len(form.count)), form.prior_rows())
    matrix, count = np.column_stack([design, form.response])[is_data], form.count[is_data]
    labels = np.column_stack([form.variance, rounding.row_noise, rounding.stretch, rounding.tilt])
    labels, noises = labels[is_data], rounding.noises.copy()
    tolerance, lengths = 4 * rounding.relative, _lengths_in_class(matrix, labels)

    kept = np.ones(form.n_columns + 1, dtype=bool)
    by_size = sorted(members(column_scale).items(), key=lambda item: -len(item[1]))
    for scale, own in (item for item in by_size if item[0] != FLAT):
        inherited = float(np.linalg.norm(rounding.columns[:, own]))
        negligible = tolerance * np.linalg.norm(lengths[:, own], axis=1)
        error = _absorb(matrix, labels, own, scale, negligible, inherited)
        if error is not None:
            kept[own], matrix[:, own] = False, 0.0
            noises[UNSEEN, np.unique(labels[:, NOISE]).astype(int), scale] += error**2
    column_scale = column_scale[kept[:-1]]
    if kept.all() or len(column_scale) > MAX_COUPLED_COLUMNS:
        return form

    merged, kind = merge_labels(labels)
    negligible = np.zeros((len(merged), np.count_nonzero(kept)))
    negligible[kind, :-1] = tolerance * lengths[:, kept][:, :-1]
    thin, thick = sparse.csr_array(matrix[:, kept][:, :-1]), matrix[:, -1:]
    rows = Rows(thin, thick, kind, merged, np.bincount(kind, count), negligible)
    # Rows that were rotated together may now differ in weight.
    columns = rounding.columns.copy()
    rotated = (labels[:, :NOISE] != form.variance[is_data]).any(axis=1)
    for noise, rows_of in members(labels[rotated, NOISE]).items():
        columns[noise] += rounding.relative * lengths[rotated][rows_of].max(axis=0)
    rounding = replace(rounding, noises=noises, columns=columns[:, kept])
    shorter, _ = compress([rows], column_scale, column_scale - FLAT, 0.0, rounding)
    if _work(shorter) >= _work(form):
        return form
    return replace(shorter, log_constant=form.log_constant)


def _may_commute(form: RowForm, column_scale: np.ndarray) -> bool:
    """A quick trial, on one vector, of whether some scale's ZZ' commutes with the row variances."""
    rng, n = np.random.default_rng(0), form.n_coupled
    largest = form.variance[:n].max(axis=0)
    mix = rng.uniform(1, 2, len(largest)) / np.where(largest > 0, largest, 1.0)
    variance, probe = form.variance[:n] @ mix, rng.standard_normal(n)
    probe[form.prior_rows()] = 0.0
    is_own = column_scale[:, None] == np.unique(column_scale[column_scale != FLAT])
    blocks, split = form.block_design(), form.n_columns - form.border.shape[1]

    def times_gram(vector: np.ndarray) -> np.ndarray:
        pulls = np.append(vector @ blocks, vector @ form.border)[:, None] * is_own
        return (blocks @ pulls[:split] + form.border @ pulls[split:]) * (probe != 0)[:, None]

    with np.errstate(all="ignore"):
        plain = times_gram(probe)
        difference = times_gram(variance * probe) - variance[:, None] * plain
        return not (np.abs(difference).max(axis=0) > _TRIAL * np.abs(plain).max(axis=0)).all()


def _work(form: RowForm) -> int:
    shared = form.border.shape[1]
    return form.n_coupled * shared**2 + sum(b.size * (b.shape[1] + 2 * shared) for b in form.blocks)


def _lengths_in_class(matrix: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row and column, the column's length among the rows of that row's variance."""
    merged, kind = merge_labels(labels)
    squares = np.zeros((len(merged), matrix.shape[1]))
    np.add.at(squares, kind, matrix**2)
    return np.sqrt(squares)[kind]


def _absorb(
    matrix: np.ndarray,
    labels: np.ndarray,
    own: np.ndarray,
    scale: int,
    negligible: np.ndarray,
    inherited: float,
) -> float | None:
    """Move the columns `own` into the row variances, in place, if they join no two classes.

    A row of them no longer than `negligible` is dropped.
    Returns their error, which starts from `inherited`, or None if they must stay.
    """
    touched = np.flatnonzero(matrix[:, :-1].any(axis=1))
    merged, kind = merge_labels(labels[touched])
    design = matrix[np.ix_(touched, own)]
    lengths = np.linalg.norm(design, axis=0)
    if not lengths.any():
        return inherited
    # Rounding leaves noise in every row, which must not pass for a direction of the design.
    negligible = negligible[touched]
    is_noise = np.linalg.norm(design, axis=1) <= negligible
    lost, design[is_noise] = np.sum(design[is_noise] ** 2), 0.0
    is_uneven = negligible.max() > _WORST_TILT * lengths[lengths > 0].min()
    if is_uneven or np.count_nonzero(np.bincount(kind, ~is_noise)) > len(own):
        return None
    bases = {}
    for label, rows in members(kind).items():
        if design[rows].any():
            left, singular, right = np.linalg.svd(design[rows])
            rank = np.count_nonzero(singular > negligible[rows].max())
            lost += np.sum(singular[rank:] ** 2)
            bases[label] = (touched[rows], left, singular[:rank], right[:rank])
    directions = np.vstack([basis[3] for basis in bases.values()])
    singular = np.concatenate([basis[2] for basis in bases.values()])
    if len(singular) == 0:
        return None
    overlap = np.linalg.norm(directions @ directions.T - np.eye(len(directions)), np.inf)
    error = inherited + np.sqrt(lost) + negligible.max() / 4
    error += singular.max() * (overlap + merged[:, TILT].max())
    if not error <= _WORST_TILT * singular.min():
        return None
    for label, (rows, left, singular, _) in bases.items():
        matrix[rows], labels[rows] = left.T @ matrix[rows], merged[label]
        labels[:, :NOISE][rows[: len(singular)], scale] += singular**2
        labels[rows[: len(singular)], TILT] += error / singular
    return error
