"""From a mixed model to its row form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_exactbox.model import FLAT, KNOWN, LOG_2PI, MixedModel
from pymc_exactbox.reduction.chain import Timeline, find_series
from pymc_exactbox.reduction.compress import (
    Rows,
    compress,
    plain_labels,
)
from pymc_exactbox.reduction.conditioning import Conditioned, condition
from pymc_exactbox.reduction.designs import (
    is_thin,
    lengths_by_kind,
    same_designs,
    scales_of_effects,
    used_columns,
    whiten,
)
from pymc_exactbox.reduction.diagonalise import diagonalise
from pymc_exactbox.reduction.factor import Factor, eliminate, fills_in, largest_factor
from pymc_exactbox.reduction.rounding import UNSEEN, Rounding, rank_tolerance
from pymc_exactbox.reduction.rows import RowForm, independent_columns
from pymc_exactbox.reduction.sizes import require_representable
from pymc_exactbox.runtime.arrays import row_chunks
from pymc_exactbox.runtime.limits import require_memory

# A residual this short beside the response is the rounding that the response came with.
_RESPONSE_NOISE = 1e-15


@dataclass(frozen=True, eq=False)
class Reduction:
    """A model's row form, and what is needed to go back from it to the effects.

    `factor` and the forms are made from `conditioned`. `columns` gives the place of each column of
    `full_form` among the model's effects. `between` holds the rotated rows of the eliminated
    factor, with its columns in the order `order` undoes. A `series` has no columns.
    """

    model: MixedModel
    conditioned: Conditioned
    factor: Factor | None
    between: Rows | None
    full_form: RowForm
    order: np.ndarray
    columns: np.ndarray
    series: Timeline | None = None

    @cached_property
    def effect_scale(self) -> np.ndarray:
        """The scale of each of the model's effects."""
        return scales_of_effects(self.model)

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
    most_work: float = np.inf,
) -> Reduction:
    """Reduce a model, reusing the decomposition in `previous` if its arrays are unchanged.

    Unless `precise`, a large ill-conditioned design may widen the bounds by about 1e-5. Unless
    `restricted`, the form also keeps the likelihood that is maximised over the flat coefficients.
    `most_work` is as in `compress`, which refuses before the costly part.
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
        factor = largest_factor(better, precise)
    rows, lengths, columns, column_group = _other_columns(better, factor)
    assert isinstance(rows.negligible, np.ndarray)
    rows.negligible[:, -1] = _RESPONSE_NOISE * _response_lengths(model)
    rounding = Rounding.of_rotations(len(model.response), len(columns), len(model.scales))
    for scale, change in conditioned.changes.items():
        if change.dropped:
            rounding.noises[UNSEEN, rows.dimension > 0, scale] = change.dropped**2
    between = None
    if factor is not None:
        between, rows, rounding = eliminate(factor, rows, lengths, rounding)
    logs = np.log(model.noise_weight)
    log_constant = model.log_constant - 0.5 * float(logs.sum())
    rounding = replace(rounding, constant=2.0**-50 * float(np.abs(logs, out=logs).sum()))
    parts = [rows] if between is None else [between, rows]
    scales = scales_of_effects(model)[columns]
    form, order = compress(parts, scales, column_group, log_constant, rounding, most_work)
    return Reduction(model, conditioned, factor, between, form, order, columns[order])


def reduce_series(model: MixedModel) -> Reduction | None:
    """A reduction to a chain, if the model has long series that suit one."""
    require_representable(model)
    if (series := find_series(model)) is None:
        return None
    n, d, effects = len(model.response), len(model.scales), list(model.effects)
    for i in series.blocks:
        effects[i] = replace(effects[i], design=sparse.csr_array(effects[i].design.shape))
    conditioned = condition(replace(model, effects=tuple(effects)), True, None)
    if any(change.dropped for change in conditioned.changes.values()):
        return None
    designs = [x.design for i, x in enumerate(conditioned.model.effects) if i not in series.blocks]
    designs = [x if isinstance(x, np.ndarray) else x.toarray() for x in designs]
    scales = scales_of_effects(model)
    columns = np.setdiff1d(np.arange(len(scales)), series.effects)
    order = np.argsort(scales[columns] == FLAT, kind="stable")
    columns, border = columns[order], np.hstack([np.zeros((n, 0)), *designs])[series.rows][:, order]
    priors = np.eye(d + 1)[scales[columns][scales[columns] != FLAT]]
    form = RowForm(
        variance=np.vstack([series.fresh, priors]),
        count=np.ones(n + len(priors)),
        response=np.append(conditioned.model.response[series.rows], np.zeros(len(priors))),
        blocks=(),
        border=np.vstack([border, np.eye(len(priors), len(columns))]),
        n_flat=len(columns) - len(priors),
        log_constant=model.log_constant - 0.5 * LOG_2PI * (n + len(priors) - len(columns)),
        rounding=Rounding.none(n + len(priors), len(columns), d),
        chain=series.chain,
    )
    return Reduction(model, conditioned, None, None, form, order, columns, series)


def _response_lengths(model: MixedModel) -> np.ndarray:
    """The length of the whitened response, among the rows of each noise."""
    squares, size = model.response**2 / model.noise_weight, len(model.scales) + 1
    if np.ptp(model.noise_scale) == 0:
        return np.sqrt(squares.sum() * (np.arange(size) == model.noise_scale[0] % size))
    return np.sqrt(np.bincount(model.noise_scale % size, squares, size))


def _differs_only_in_priors(old: MixedModel, new: MixedModel) -> bool:
    return old.response is new.response and same_designs(old, new)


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
    thin = [i for i in blocks if stays_sparse and is_thin(model.effects[i].design)]
    thin = [i for i in thin if factor is None or not fills_in(factor, model.effects[i].design)]
    thick = [i for i in blocks if i not in thin]
    require_memory(n, 1 + sum(model.effects[i].size for i in thick), "Reducing the model")
    used = [used_columns(model, i, i in thin) for i in thin + thick]
    designs = [design for design, _ in used]
    thin_part = sparse.csr_array((n, 0))
    if thin:
        thin_part = whiten(sparse.hstack(designs[: len(thin)], format="csr"), model.noise_weight)
    order = factor.row_order if factor else None
    dense = _side_by_side([*designs[len(thin) :], model.response[:, None]], model, order)
    kind = np.where(model.noise_scale == KNOWN, n_scales, model.noise_scale)
    if order is not None:
        thin_part = thin_part[order] if thin else thin_part
        kind = kind[order] if np.ptp(kind) else kind

    dimension = np.bincount(kind, minlength=n_scales + 1)
    lengths = lengths_by_kind(thin_part, dense, kind, dimension)
    negligible = rank_tolerance(n) * lengths
    rows = Rows(thin_part, dense, kind, plain_labels(n_scales), dimension, negligible)
    places = [np.zeros(0, dtype=int), *(place for _, place in used)]
    groups = np.repeat(np.arange(len(places)), [len(place) for place in places])
    return rows, lengths, np.concatenate(places), groups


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
            joined[chunk] = whiten(joined[chunk], model.noise_weight[rows])
    return joined


def _rows_of(design: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    # `take` is the quicker, but first copies an array that is not stored row by row.
    if isinstance(rows, slice) or not design.flags.c_contiguous:
        return design[rows]
    return design.take(rows, axis=0)
