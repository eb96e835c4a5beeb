"""Turn the remaining columns of a row form into lines, where the design is balanced enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_exactbox.model import FLAT, KNOWN
from pymc_exactbox.reduction.compress import MAX_COUPLED_COLUMNS, Rows, classify, compress
from pymc_exactbox.reduction.eigenbasis import members
from pymc_exactbox.reduction.rows import RANK_TOLERANCE, RowForm, independent_columns

_MAX_ENTRIES = 4_000_000


def diagonalise(form: RowForm, column_scale: np.ndarray) -> RowForm:
    """An equal form without the columns that share eigenvectors with the row variances.

    This only saves work per box, so a form that is too large for it is returned as it is.
    """
    if len(form.count) * form.n_columns > _MAX_ENTRIES or form.n_columns == form.n_flat:
        return form
    design = np.zeros((len(form.count), form.n_columns))
    design[: form.n_coupled] = form.design()
    is_data = np.delete(np.arange(len(form.count)), form.prior_rows())
    matrix = np.column_stack([design, form.response])[is_data]
    variance, count = form.variance[is_data], form.count[is_data]

    n_columns = len(column_scale)
    by_size = sorted(members(column_scale).items(), key=lambda item: -len(item[1]))
    for scale in (scale for scale, _ in by_size if scale != FLAT):
        own = np.append(column_scale == scale, False)
        if _absorb(matrix, variance, own, scale):
            matrix, column_scale = matrix[:, ~own], column_scale[~own[:-1]]
    if not form.blocks:
        matrix, column_scale = _drop_aliased_coefficients(matrix, column_scale)
    if len(column_scale) == n_columns or len(column_scale) > MAX_COUPLED_COLUMNS:
        return form

    first, kind = classify(variance)
    rows = Rows(
        thin=sparse.csr_array(matrix[:, :-1]),
        thick=matrix[:, -1:],
        kind=kind,
        variances=variance[first],
        dimension=np.bincount(kind, count),
        norms=_norms_by_kind(matrix, variance[first]),
    )
    shorter, _ = compress([rows], column_scale, column_scale - FLAT, 0.0)
    if _work(shorter) >= _work(form):
        return form
    return replace(shorter, log_constant=form.log_constant)


def _work(form: RowForm) -> int:
    shared = form.border.shape[1]
    return form.n_coupled * shared**2 + sum(b.size * (b.shape[1] + 2 * shared) for b in form.blocks)


def _norms_by_kind(matrix: np.ndarray, variances: np.ndarray) -> np.ndarray:
    norms = np.tile(np.linalg.norm(matrix, axis=0), (len(variances), 1))
    norms[:, -1] = 0.0
    return norms


def _absorb(matrix: np.ndarray, variance: np.ndarray, own: np.ndarray, scale: int) -> bool:
    """Move the columns `own` into the row variances, in place, if they join no two classes."""
    touched = np.flatnonzero(matrix[:, :-1].any(axis=1))
    _, kind = classify(variance[touched])
    design = matrix[np.ix_(touched, own)]
    lengths = np.linalg.norm(design, axis=1)
    if not lengths.any():
        return True
    # Rounding leaves noise in every row, which must not pass for a direction of the design.
    design[lengths <= RANK_TOLERANCE * lengths.max()] = 0.0
    if np.count_nonzero(np.bincount(kind, design.any(axis=1))) > design.shape[1]:
        return False
    bases = {}
    for label, rows in members(kind).items():
        if design[rows].any():
            left, singular, right = np.linalg.svd(design[rows])
            singular = singular[singular > RANK_TOLERANCE * lengths.max()]
            bases[label] = (touched[rows], left, singular, right[: len(singular)])
    directions = np.vstack([basis[3] for basis in bases.values()])
    if np.abs(directions @ directions.T - np.eye(len(directions))).max() > RANK_TOLERANCE:
        return False
    for rows, left, singular, _ in bases.values():
        matrix[rows] = left.T @ matrix[rows]
        variance[rows[: len(singular)], scale] += singular**2
    return True


def _drop_aliased_coefficients(
    matrix: np.ndarray, column_scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rotate away combinations of Normal coefficients that the data never see.

    Under a vague prior they would make every box's factorisation nearly singular.
    """
    known = np.flatnonzero(column_scale == KNOWN)
    design = matrix[:, known]
    basis = design[:, independent_columns(design)]
    if basis.shape[1] == len(known):
        return matrix, column_scale
    rotation = np.linalg.qr(design.T @ np.linalg.qr(basis)[0])[0]
    matrix = matrix.copy()
    matrix[:, known[: basis.shape[1]]] = design @ rotation
    dropped = known[basis.shape[1] :]
    return np.delete(matrix, dropped, axis=1), np.delete(column_scale, dropped)
