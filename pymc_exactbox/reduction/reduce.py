"""From a mixed model to its row form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_exactbox.model import FLAT, KNOWN, Matrix, MixedModel
from pymc_exactbox.reduction.compress import Rows, classify, compress
from pymc_exactbox.reduction.diagonalise import diagonalise
from pymc_exactbox.reduction.eigenbasis import Eigenbasis, eigenbasis
from pymc_exactbox.reduction.rows import RowForm, independent_columns
from pymc_exactbox.runtime.arrays import SMALL_ENTRIES, row_chunks
from pymc_exactbox.runtime.limits import require_memory

_DENSE_FRACTION = 0.2
_SMALL_DESIGN = 12
# Past this, the groups' sums outgrow the processor's cache, and sorting the rows pays for itself.
_MANY_GROUPS = 2**18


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

    def serves(self, model: MixedModel) -> bool:
        """Whether `model` has the very arrays from which this was computed."""
        return _same_designs(self.model, model, self.scale)


@dataclass(frozen=True, eq=False)
class Reduction:
    """A model's row form, and what is needed to go back from it to the effects.

    `columns` gives the place of each column of `full_form` among the model's effects. `between`
    holds the rotated rows of the eliminated factor, with its columns in the order `order` undoes.
    """

    model: MixedModel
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
        if len(independent_columns(flat)) == np.count_nonzero(is_flat):
            return []
        return [block.name or "X" for block in self.model.effects if block.scale == FLAT]


def reduce_model(
    model: MixedModel, previous: Reduction | None = None, precise: bool = False
) -> Reduction:
    """Reduce a model, reusing the decomposition in `previous` if its arrays are unchanged.

    Unless `precise`, a large ill-conditioned design may cost the log density about 1e-5.
    """
    if previous is not None and previous.model is model:
        return previous
    if previous is not None and _differs_only_in_priors(previous.model, model):
        constant = (
            previous.full_form.log_constant + model.log_constant - previous.model.log_constant
        )
        form = replace(previous.full_form, log_constant=constant)
        return replace(previous, model=model, full_form=form)
    if previous is not None and previous.factor is not None and previous.factor.serves(model):
        factor: Factor | None = previous.factor
    else:
        factor = _largest_factor(model, precise)
    rows, columns, column_group = _other_columns(model, factor)
    between = None
    if factor is not None:
        between, rows = _eliminate(factor, rows)
    log_constant = model.log_constant - 0.5 * float(np.log(model.noise_weight).sum())
    parts = [rows] if between is None else [between, rows]
    form, order = compress(parts, _effect_scale(model)[columns], column_group, log_constant)
    return Reduction(model, factor, between, form, order, columns[order])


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
        if not design.data.all() or not design.has_canonical_format:
            design = design.copy()
            design.sum_duplicates()
            design.eliminate_zeros()
        used = np.bincount(design.indices, minlength=design.shape[1]) > 0
    else:
        design = design if isinstance(design, np.ndarray) else design.toarray()
        used = np.count_nonzero(design, axis=0) > 0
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
        return Factor(int(scale), columns, basis, model.noise_scale[first_rows], model, row_order)
    return None


def _is_grouping(design: Matrix) -> bool:
    """Sparse, or at most one entry a row, as a dense matrix of indicators has."""
    return _is_thin(design) or (design != 0).sum(axis=1).max() <= 1


def _first_rows(design: sparse.csr_array) -> np.ndarray:
    """For each column, a row in which it has an entry."""
    rows = np.zeros(design.shape[1], dtype=int)
    rows[design.indices] = np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))
    return rows


def _within_one_noise(design: sparse.csr_array, noise_scale: np.ndarray) -> bool:
    expected = noise_scale[_first_rows(design)][design.indices]
    return bool((expected == np.repeat(noise_scale, np.diff(design.indptr))).all())


def _other_columns(model: MixedModel, factor: Factor | None) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The whitened rows without the factor, and each column's place and block of effects."""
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
    squares = np.zeros((n_scales + 1, thin_part.shape[1] + dense.shape[1]))
    for present in np.flatnonzero(dimension):
        whole = dimension[present] == n
        own = kind == present
        some, rest = (thin_part, dense) if whole else (thin_part[own], dense[own])
        squares[present, : some.shape[1]] = np.bincount(some.indices, some.data**2, some.shape[1])
        squares[present, some.shape[1] :] = np.einsum("ij,ij->j", rest, rest)
    rows = Rows(thin_part, dense, kind, np.eye(n_scales + 1), dimension, np.sqrt(squares))
    places = [np.zeros(0, dtype=int), *(place for _, place in used)]
    groups = np.repeat(np.arange(len(places)), [len(place) for place in places])
    return rows, np.concatenate(places), groups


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


def _eliminate(factor: Factor, rows: Rows) -> tuple[Rows, Rows]:
    """Split rows into their coordinates in the factor's span, and their residuals from it."""
    basis, n_kinds = factor.basis, len(rows.variances)
    thick_between, thick_within = _project(basis, rows.thick)
    thin_between, thin_within = sparse.csr_array((len(basis.eigenvalues), 0)), rows.thin
    if rows.thin.shape[1]:
        is_small = rows.thin.shape[0] * rows.thin.shape[1] <= SMALL_ENTRIES
        thin = rows.thin.toarray() if is_small else rows.thin
        thin_between, thin_within = map(sparse.csr_array, _project(basis, thin))

    origin = factor.noise_scale % n_kinds
    variance = rows.variances[origin]
    variance[:, factor.scale] += basis.eigenvalues
    first, kind = classify(variance)
    norms = rows.norms[origin[first]]
    within_norms = rows.norms.copy()
    if not basis.is_exact:
        # Rounding Z moves the residual by its norm times that of the least-squares effects.
        stretch = np.sqrt(basis.eigenvalues.max() / basis.eigenvalues)
        within_norms[:, -1] += np.sqrt(
            np.bincount(origin, (stretch * thick_between[:, -1]) ** 2, n_kinds)
        )
    left_over = rows.dimension - np.bincount(origin, minlength=n_kinds)
    return (
        Rows(thin_between, thick_between, kind, variance[first], np.bincount(kind), norms),
        Rows(thin_within, thick_within, rows.kind, rows.variances, left_over, within_norms),
    )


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
