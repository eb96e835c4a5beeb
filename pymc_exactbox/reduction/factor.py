"""Choose the variance with the most effects, and rotate those effects into the row variances."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_exactbox.model import FLAT, KNOWN, Matrix, MixedModel
from pymc_exactbox.reduction.compress import (
    NOISE,
    STRETCH,
    TILT,
    GroupTolerance,
    Rows,
    merge_labels,
)
from pymc_exactbox.reduction.designs import (
    is_thin,
    lengths_by_kind,
    same_designs,
    scales_of_effects,
    used_columns,
    whiten,
)
from pymc_exactbox.reduction.eigenbasis import Eigenbasis, connected_parts, eigenbasis
from pymc_exactbox.reduction.rounding import LEAST, UNSEEN, Rounding
from pymc_exactbox.runtime.arrays import SMALL_ENTRIES, row_chunks

# Past this, the groups' sums outgrow the processor's cache, and sorting the rows pays for itself.
_MANY_GROUPS = 2**18
_MANY_COEFFICIENTS = 30
# Shares of a design that are filled in: one that is quicker dense, and one that is smaller too.
_QUICKER_DENSE, _SMALLER_DENSE, _MOST_DENSE_ENTRIES = 0.1, 0.25, 2**24
# However ill-conditioned the factor, no more of a column, or of the response, is ever dropped.
_MOST_DROPPED, _MOST_OF_RESPONSE = 9e-13, 1e-6


@dataclass(frozen=True, eq=False)
class Factor:
    """The effects of one variance, eliminated by rotating the rows.

    `columns` index the model's effects laid end to end, and `noise_scale` gives the residual
    variance of each rotated row. `basis` takes the model's rows in `row_order`, if there is one.
    """

    scale: int
    columns: np.ndarray
    basis: Eigenbasis
    noise_scale: np.ndarray
    model: MixedModel
    row_order: np.ndarray | None
    # Whether it is an unweighted grouping, with the same entry in every row of a group.
    is_plain: bool

    def serves(self, model: MixedModel) -> bool:
        """Whether `model` has the very arrays from which this was computed."""
        return same_designs(self.model, model, self.scale)


def largest_factor(model: MixedModel, precise: bool) -> Factor | None:
    """The variance with the most effects, among those that join no two residual variances."""
    sizes = np.bincount(scales_of_effects(model) - FLAT, minlength=2)[-FLAT:]
    one_noise = np.ptp(model.noise_scale) == 0
    scales = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)].tolist()
    n_known = sum(block.size for block in model.effects if block.scale == KNOWN)
    # Coefficients with known priors fill in all that they touch, so they must outnumber the rest.
    if n_known > _MANY_COEFFICIENTS + 1.1 * sizes.sum():
        scales.insert(0, KNOWN)
    for scale in scales:
        blocks = [i for i, block in enumerate(model.effects) if block.scale == scale]
        counts_as_thin = _is_grouping if len(blocks) == 1 else is_thin
        thin = not one_noise or any(counts_as_thin(model.effects[i].design) for i in blocks)
        designs, places = zip(*(used_columns(model, i, thin) for i in blocks), strict=True)
        columns = np.concatenate(places)
        if len(columns) == 0:
            continue
        design = designs[0]
        if len(designs) > 1:
            design = sparse.hstack(designs, format="csr") if thin else np.hstack(designs)
        if not one_noise and not _within_one_noise(design, model.noise_scale):
            continue
        basis = eigenbasis(whiten(design, model.noise_weight), precise)
        if one_noise or isinstance(basis.left, np.ndarray) or basis.mixer is not None:
            first_rows = np.full(len(basis.eigenvalues), _first_rows(design)[0] if thin else 0)
        else:
            first_rows = _first_rows(basis.left)
        row_order = None
        if basis.is_exact and len(columns) > _MANY_GROUPS:
            basis, row_order = basis.sorted_by_group()
        is_plain = basis.is_exact and np.ptp(model.noise_weight) == 0 and _is_constant(design)
        noise_scale = model.noise_scale[first_rows]
        return Factor(int(scale), columns, basis, noise_scale, model, row_order, bool(is_plain))
    return None


def fills_in(factor: Factor, design: Matrix) -> bool:
    """Whether a sparse design is so crossed with a sparse factor that it is better kept dense."""
    left, (n, size) = sparse.csr_array(factor.basis.left), design.shape
    if n * size <= SMALL_ENTRIES or factor.row_order is not None:
        return False
    design = sparse.csr_array(design)
    # A row is filled in with no more than its group's rows hold.
    heights = np.bincount(left.indices, minlength=left.shape[1])
    if heights.max() * np.diff(design.indptr).max() < _QUICKER_DENSE * size:
        return False
    met = sparse.csr_array(abs(left).T @ abs(design))
    share = heights @ np.diff(met.indptr).astype(float) / (n * size)
    if share < (_QUICKER_DENSE if n * size <= _MOST_DENSE_ENTRIES else _SMALLER_DENSE):
        return False
    return bool(np.bincount(connected_parts(met)[2]).max() > size / 2)


def _is_grouping(design: Matrix) -> bool:
    """Sparse, or at most one entry a row, as a dense matrix of indicators has."""
    return is_thin(design) or (design != 0).sum(axis=1).max() <= 1


def _is_constant(design: sparse.csr_array) -> bool:
    """Whether all the entries of each column are equal."""
    if np.ptp(design.data) == 0:
        return True
    some = np.zeros(design.shape[1])
    some[design.indices] = design.data
    return bool((some[design.indices] == design.data).all())


def _first_rows(design: sparse.csr_array) -> np.ndarray:
    """For each column, a row in which it has an entry."""
    rows = np.zeros(design.shape[1], dtype=int)
    rows[design.indices] = np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))
    return rows


def _within_one_noise(design: sparse.csr_array, noise_scale: np.ndarray) -> bool:
    expected = noise_scale[_first_rows(design)][design.indices]
    return bool((expected == np.repeat(noise_scale, np.diff(design.indptr))).all())


def eliminate(
    factor: Factor, rows: Rows, lengths: np.ndarray, rounding: Rounding
) -> tuple[Rows, Rows, Rounding]:
    """Split rows into their coordinates in the factor's span, and their residuals from it."""
    basis, n_noises, unit = factor.basis, len(rows.labels), rounding.relative
    thick_between, thick_within = _project(basis, rows.thick)
    thin_between, thin_within = sparse.csr_array((len(basis.eigenvalues), 0)), rows.thin
    if rows.thin.shape[1]:
        is_small = rows.thin.shape[0] * rows.thin.shape[1] <= SMALL_ENTRIES
        thin = rows.thin.toarray() if is_small else rows.thin
        thin_between, thin_within = map(sparse.csr_array, _project(basis, thin))

    origin = factor.noise_scale % n_noises
    labels = rows.labels[origin]
    labels[:, factor.scale % n_noises] += basis.eigenvalues
    labels[:, STRETCH], labels[:, TILT] = basis.stretch, basis.tilt
    labels, kind = merge_labels(labels)
    left_over = rows.dimension - np.bincount(origin, minlength=n_noises)
    noises = rounding.noises.copy()
    for noise in np.unique(origin):
        noises[UNSEEN, noise, factor.scale] += basis.unseen
        if left_over[noise] == 0:
            noises[LEAST, noise, factor.scale] += basis.eigenvalues[origin == noise].min()

    assert isinstance(rows.negligible, np.ndarray)
    negligible, errors = rows.negligible.copy(), unit * lengths
    negligible_between = GroupTolerance(rows.negligible, labels[:, NOISE].astype(int))
    if basis.is_exact:
        # A group's coordinate comes from its own rows alone, and if they are all alike, so does
        # what is taken off each. Then neither is rounded by more than what varies within groups.
        within = lengths_by_kind(thin_within, thick_within, rows.kind, rows.dimension)
        kinds = sparse.csr_array((np.ones(len(kind)), (kind, np.arange(len(kind)))))
        own = 4 * unit * _squares_by(kinds, thin_between, thick_between) ** 0.5
        negligible_between = replace(
            negligible_between, own=own, beside=4 * unit * within.max(axis=0)
        )
        errors = np.where(left_over[:, None] > 0, errors, 0.0)
        if factor.is_plain:
            errors = unit * (within + 2.0**-52 * lengths * (left_over[:, None] > 0))
    else:
        # A tilt of the factor's span leaves a remainder of a column that lies in it.
        tilts = sparse.csr_array(
            (basis.tilt**2, (origin, np.arange(len(origin)))), (n_noises, len(origin))
        )
        squares = _squares_by(tilts, thin_between, thick_between)
        leaked = np.sqrt(squares if isinstance(squares, np.ndarray) else squares.toarray())
        negligible[:, :-1] += np.minimum(leaked, _MOST_DROPPED * lengths)[:, :-1]
        negligible[:, -1] += np.minimum(leaked / 4, _MOST_OF_RESPONSE * lengths)[:, -1]
    return (
        Rows(thin_between, thick_between, kind, labels, np.bincount(kind), negligible_between),
        Rows(thin_within, thick_within, rows.kind, rows.labels, left_over, negligible),
        replace(rounding, noises=noises, columns=errors),
    )


def _squares_by(weights: sparse.csr_array, thin: sparse.csr_array, thick: np.ndarray) -> Matrix:
    """Weighted sums of each column's squares."""
    squares = weights @ thick**2
    if thin.shape[1] == 0:
        return squares
    if len(squares) * thin.shape[1] <= 10 * SMALL_ENTRIES:
        return np.hstack([(weights @ thin.power(2)).toarray(), squares])
    return sparse.hstack([weights @ thin.power(2), sparse.csr_array(squares)], format="csr")


def _project(basis: Eigenbasis, matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Overwrites a dense matrix. The second pass leaves only rounding noise in the span."""
    inside = basis.coordinates(matrix)
    matrix = _subtract(matrix, basis, inside)
    correction = basis.coordinates(matrix)
    return inside + correction, _subtract(matrix, basis, correction)


def _subtract(matrix: Matrix, basis: Eigenbasis, coordinates: Matrix) -> Matrix:
    """``matrix - U @ coordinates``, with no second array as long as the data."""
    chunks = row_chunks(matrix.shape[0])
    if not (basis.is_exact and isinstance(matrix, np.ndarray) and len(chunks) > 1):
        matrix -= basis.combine(coordinates)
        return matrix
    for chunk in chunks:
        matrix[chunk] -= basis.left[chunk] @ coordinates
    return matrix
