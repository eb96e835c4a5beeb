"""From a mixed model to its row form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_exactbox.model import FLAT, KNOWN, Matrix, MixedModel
from pymc_exactbox.reduction.compress import (
    NOISE,
    STRETCH,
    TILT,
    Rows,
    compress,
    merge_labels,
    plain_labels,
)
from pymc_exactbox.reduction.conditioning import Conditioned, condition
from pymc_exactbox.reduction.diagonalise import diagonalise
from pymc_exactbox.reduction.eigenbasis import Eigenbasis, eigenbasis
from pymc_exactbox.reduction.rounding import Rounding, rank_tolerance, rounding_unit
from pymc_exactbox.reduction.rows import RowForm, independent_columns
from pymc_exactbox.reduction.sizes import SMALLEST, require_representable
from pymc_exactbox.runtime.arrays import SMALL_ENTRIES, row_chunks
from pymc_exactbox.runtime.limits import require_memory

_DENSE_FRACTION = 0.2
_SMALL_DESIGN = 12
# Past this, the groups' sums outgrow the processor's cache, and sorting the rows pays for itself.
_MANY_GROUPS = 2**18
# A residual this short beside the response is the rounding that the response came with.
_RESPONSE_NOISE = 1e-15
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
        return _same_designs(self.model, model, self.scale)


@dataclass(frozen=True, eq=False)
class Reduction:
    """A model's row form, and what is needed to go back from it to the effects.

    `factor` and the forms are made from `conditioned`.
    `columns` gives the place of each column of `full_form` among the model's effects. `between`
    holds the rotated rows of the eliminated factor, with its columns in the order `order` undoes.
    """

    model: MixedModel
    conditioned: Conditioned
    factor: Factor | None
    between: Rows | None
    full_form: RowForm
    order: np.ndarray
    columns: np.ndarray

    @cached_property
    def effect_scale(self) -> np.ndarray:
        """The scale of each of the model's effects."""
        return _effect_scale(self.model)

    @cached_property
    def form(self) -> RowForm:
        """The cheapest form with the same likelihood. Its columns are not the model's."""
        return diagonalise(self.full_form, self.effect_scale[self.columns])

    def aliased_names(self) -> list[str]:
        """The flat coefficients, if the data leave some combination of them undetermined."""
        form, is_flat = self.full_form, self.effect_scale == FLAT
        flat = form.border[:, form.border.shape[1] - form.n_flat :]
        if len(independent_columns(flat, len(self.model.response))) == np.count_nonzero(is_flat):
            return []
        return [block.name or "X" for block in self.model.effects if block.scale == FLAT]


def reduce_model(
    model: MixedModel,
    previous: Reduction | None = None,
    precise: bool = False,
    restricted: bool = True,
) -> Reduction:
    """Reduce a model, reusing the decomposition in `previous` if its arrays are unchanged.

    Unless `precise`, a large ill-conditioned design may cost the log density about 1e-5. Unless
    `restricted`, the form also keeps the likelihood that is maximised over the flat coefficients.
    """
    if previous is not None and previous.model is model:
        return previous
    if previous is not None and _differs_only_in_priors(previous.model, model):
        constant = (
            previous.full_form.log_constant + model.log_constant - previous.model.log_constant
        )
        form = replace(previous.full_form, log_constant=constant)
        return replace(previous, model=model, full_form=form)
    require_representable(model)
    conditioned = condition(model, restricted, previous.conditioned if previous else None)
    better = conditioned.model
    if previous is not None and previous.factor is not None and previous.factor.serves(better):
        factor: Factor | None = previous.factor
    else:
        factor = _largest_factor(better, precise)
    rows, lengths, columns, column_group = _other_columns(better, factor)
    rows.negligible[:, -1] = _RESPONSE_NOISE * _response_lengths(model)
    # Rounding each entry once moves a column by less than the rotations that follow.
    relative, noises = rounding_unit(len(model.response)), np.eye(len(lengths))
    none = np.zeros(0)
    rounding = Rounding(
        relative, 0.0, np.array([noises, noises, 0 * noises]), 0 * lengths, *[none] * 3
    )
    between = None
    if factor is not None:
        between, rows, rounding = _eliminate(factor, rows, lengths, rounding)
    logs = np.log(model.noise_weight)
    log_constant = model.log_constant - 0.5 * float(logs.sum())
    rounding = replace(rounding, constant=2.0**-50 * float(np.abs(logs, out=logs).sum()))
    parts = [rows] if between is None else [between, rows]
    scales = _effect_scale(model)[columns]
    form, order = compress(parts, scales, column_group, log_constant, rounding)
    return Reduction(model, conditioned, factor, between, form, order, columns[order])


def _response_lengths(model: MixedModel) -> np.ndarray:
    """The length of the whitened response, among the rows of each noise."""
    squares, size = model.response**2 / model.noise_weight, len(model.scales) + 1
    if np.ptp(model.noise_scale) == 0:
        return np.sqrt(squares.sum() * (np.arange(size) == model.noise_scale[0] % size))
    return np.sqrt(np.bincount(model.noise_scale % size, squares, size))


def _same_designs(old: MixedModel, new: MixedModel, scale: int | None = None) -> bool:
    """Whether the noise, and the designs of one scale or of all, are the same objects."""
    layouts = [[(block.scale, block.size) for block in model.effects] for model in (old, new)]
    return (
        layouts[0] == layouts[1]
        and old.noise_weight is new.noise_weight
        and old.noise_scale is new.noise_scale
        and all(
            before.design is after.design or scale not in (None, before.scale)
            for before, after in zip(old.effects, new.effects, strict=True)
        )
    )


def _differs_only_in_priors(old: MixedModel, new: MixedModel) -> bool:
    return old.response is new.response and _same_designs(old, new)


def _effect_scale(model: MixedModel) -> np.ndarray:
    scales = np.array([block.scale for block in model.effects], dtype=int)
    return np.repeat(scales, [block.size for block in model.effects])


def _is_thin(design: Matrix) -> bool:
    cells = design.shape[0] * design.shape[1]
    if isinstance(design, np.ndarray):
        return (
            design.shape[1] > _SMALL_DESIGN and np.count_nonzero(design) < _DENSE_FRACTION * cells
        )
    is_small = design.shape[1] <= _SMALL_DESIGN and cells < 100_000
    return not is_small and design.nnz < _DENSE_FRACTION * cells


def _used(model: MixedModel, block: int, thin: bool) -> tuple[Matrix, np.ndarray]:
    """A design without its columns of zeros, and the places of the rest among all effects."""
    design = model.effects[block].design
    if thin:
        design = sparse.csr_array(design)
        if np.abs(design.data).min(initial=1) < SMALLEST or not design.has_canonical_format:
            design = design.copy()
            design.sum_duplicates()
            design.data[np.abs(design.data) < SMALLEST] = 0.0
            design.eliminate_zeros()
        used = np.bincount(design.indices, minlength=design.shape[1]) > 0
    else:
        design = design if isinstance(design, np.ndarray) else design.toarray()
        used = np.einsum("ij,ij->j", design, design) >= SMALLEST**2
    offset = sum(earlier.size for earlier in model.effects[:block])
    return (design if used.all() else design[:, used]), offset + np.flatnonzero(used)


def _whiten(design: Matrix, noise_weight: np.ndarray) -> Matrix:
    if (noise_weight == 1).all():
        return design
    root = noise_weight**-0.5
    if isinstance(design, np.ndarray):
        return design * root[:, None]
    entries = design.data * np.repeat(root, np.diff(design.indptr))
    return sparse.csr_array((entries, design.indices, design.indptr), shape=design.shape)


def _largest_factor(model: MixedModel, precise: bool) -> Factor | None:
    """The variance with the most effects, among those that join no two residual variances."""
    sizes = np.bincount(_effect_scale(model) - FLAT, minlength=2)[-FLAT:]
    one_noise = np.ptp(model.noise_scale) == 0
    for scale in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        blocks = [i for i, block in enumerate(model.effects) if block.scale == scale]
        is_thin = _is_grouping if len(blocks) == 1 else _is_thin
        thin = not one_noise or any(is_thin(model.effects[i].design) for i in blocks)
        designs, places = zip(*(_used(model, i, thin) for i in blocks), strict=True)
        columns = np.concatenate(places)
        if len(columns) == 0:
            continue
        design = designs[0]
        if len(designs) > 1:
            design = sparse.hstack(designs, format="csr") if thin else np.hstack(designs)
        if not one_noise and not _within_one_noise(design, model.noise_scale):
            continue
        basis = eigenbasis(_whiten(design, model.noise_weight), precise)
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


def _is_grouping(design: Matrix) -> bool:
    """Sparse, or at most one entry a row, as a dense matrix of indicators has."""
    return _is_thin(design) or (design != 0).sum(axis=1).max() <= 1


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


def _other_columns(
    model: MixedModel, factor: Factor | None
) -> tuple[Rows, np.ndarray, np.ndarray, np.ndarray]:
    """The whitened rows without the factor, and each column's lengths, place and block."""
    n, n_scales = len(model.response), len(model.scales)
    blocks = [i for i, b in enumerate(model.effects) if factor is None or b.scale != factor.scale]
    # A dense rotation fills in whatever it touches.
    stays_sparse = factor is None or (
        factor.basis.mixer is None and not isinstance(factor.basis.left, np.ndarray)
    )
    thin = [i for i in blocks if stays_sparse and _is_thin(model.effects[i].design)]
    thick = [i for i in blocks if i not in thin]
    require_memory(n, 1 + sum(model.effects[i].size for i in thick), "Reducing the model")
    used = [_used(model, i, i in thin) for i in thin + thick]
    designs = [design for design, _ in used]
    thin_part = sparse.csr_array((n, 0))
    if thin:
        thin_part = _whiten(sparse.hstack(designs[: len(thin)], format="csr"), model.noise_weight)
    order = factor.row_order if factor else None
    dense = _side_by_side([*designs[len(thin) :], model.response[:, None]], model, order)
    kind = np.where(model.noise_scale == KNOWN, n_scales, model.noise_scale)
    if order is not None:
        thin_part = thin_part[order] if thin else thin_part
        kind = kind[order] if np.ptp(kind) else kind

    dimension = np.bincount(kind, minlength=n_scales + 1)
    lengths = _lengths(thin_part, dense, kind, dimension)
    negligible = rank_tolerance(n) * lengths
    rows = Rows(thin_part, dense, kind, plain_labels(n_scales), dimension, negligible)
    places = [np.zeros(0, dtype=int), *(place for _, place in used)]
    groups = np.repeat(np.arange(len(places)), [len(place) for place in places])
    return rows, lengths, np.concatenate(places), groups


def _lengths(
    thin: sparse.csr_array, thick: np.ndarray, kind: np.ndarray, dimension: np.ndarray
) -> np.ndarray:
    """Of each column, among the rows of each kind."""
    squares = np.zeros((len(dimension), thin.shape[1] + thick.shape[1]))
    for present in np.flatnonzero(dimension):
        whole = np.count_nonzero(dimension) == 1
        some, rest = (thin, thick) if whole else (thin[kind == present], thick[kind == present])
        squares[present, : some.shape[1]] = np.bincount(some.indices, some.data**2, some.shape[1])
        squares[present, some.shape[1] :] = np.einsum("ij,ij->j", rest, rest)
    return np.sqrt(squares)


def _side_by_side(
    designs: list[np.ndarray], model: MixedModel, order: np.ndarray | None
) -> np.ndarray:
    """One whitened array, filled a cache-sized chunk at a time."""
    joined = np.empty((len(model.response), sum(design.shape[1] for design in designs)))
    is_weighted = (model.noise_weight != 1).any()
    for chunk in row_chunks(len(joined)):
        rows = chunk if order is None else order[chunk]
        np.concatenate([_rows_of(design, rows) for design in designs], axis=1, out=joined[chunk])
        if is_weighted:
            joined[chunk] = _whiten(joined[chunk], model.noise_weight[rows])
    return joined


def _rows_of(design: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    # `take` is the quicker, but first copies an array that is not stored row by row.
    if isinstance(rows, slice) or not design.flags.c_contiguous:
        return design[rows]
    return design.take(rows, axis=0)


def _eliminate(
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
    labels[:, factor.scale] += basis.eigenvalues
    labels[:, STRETCH], labels[:, TILT] = basis.stretch, basis.tilt
    labels, kind = merge_labels(labels)
    left_over = rows.dimension - np.bincount(origin, minlength=n_noises)
    noises = rounding.noises.copy()
    for noise in np.unique(origin):
        noises[2, noise, factor.scale] = basis.unseen
        if left_over[noise] == 0:
            noises[1, noise, factor.scale] += basis.eigenvalues[origin == noise].min()

    negligible, errors = rows.negligible.copy(), unit * lengths
    negligible_between = rows.negligible[labels[:, NOISE].astype(int)]
    if basis.is_exact:
        # A group's coordinate comes from its own rows alone, and if they are all alike, so does
        # what is taken off each. Then neither is rounded by more than what varies within groups.
        within = _lengths(thin_within, thick_within, rows.kind, rows.dimension)
        kinds = sparse.csr_array((np.ones(len(kind)), (kind, np.arange(len(kind)))))
        nearby = np.sqrt(_squares_by(kinds, thin_between, thick_between)) + within.max(axis=0)
        negligible_between = np.minimum(negligible_between, 4 * unit * nearby)
        errors = np.where(left_over[:, None] > 0, errors, 0.0)
        if factor.is_plain:
            errors = unit * (within + 2.0**-52 * lengths * (left_over[:, None] > 0))
    else:
        # A tilt of the factor's span leaves a remainder of a column that lies in it.
        tilts = sparse.csr_array(
            (basis.tilt**2, (origin, np.arange(len(origin)))), (n_noises, len(origin))
        )
        leaked = np.sqrt(_squares_by(tilts, thin_between, thick_between))
        negligible[:, :-1] += np.minimum(leaked, _MOST_DROPPED * lengths)[:, :-1]
        negligible[:, -1] += np.minimum(leaked / 4, _MOST_OF_RESPONSE * lengths)[:, -1]
    return (
        Rows(thin_between, thick_between, kind, labels, np.bincount(kind), negligible_between),
        Rows(thin_within, thick_within, rows.kind, rows.labels, left_over, negligible),
        replace(rounding, noises=noises, columns=errors),
    )


def _squares_by(weights: sparse.csr_array, thin: sparse.csr_array, thick: np.ndarray) -> np.ndarray:
    """Weighted sums of each column's squares."""
    squares = weights @ thick**2
    return np.hstack([(weights @ thin.power(2)).toarray(), squares]) if thin.shape[1] else squares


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
