"""A model in which one linear function of the effects is held at a value."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_exactbox.model.mixed import FLAT, KNOWN, Matrix, MixedModel
from pymc_exactbox.model.pairs import PairedModel
from pymc_exactbox.model.scales import LogPrior
from pymc_exactbox.model.shapes import ShapedModel

# By the number of a block of effects, the weight of each of its effects.
Contrast = Mapping[int, np.ndarray]


def pinned(model: MixedModel, contrast: Contrast, value: float) -> MixedModel:
    """Its density is the model's joint density with the contrast at `value`, times a constant.

    One effect is written in terms of the value and the others, and its prior becomes a row. If
    the contrast has a `lone_scale`, that prior is left out.
    """
    block, column = _pivot(model, contrast)
    weight, scale = contrast[block][column], model.effects[block].scale
    own = _dense(_columns(model.effects[block].design, [column]))
    ratios = {i: weights / weight for i, weights in contrast.items()}
    value, is_alone = value / weight, _is_alone(contrast)
    response, constant = model.response - value * own[:, 0], model.log_constant
    has_row = scale != FLAT and not is_alone
    effects = []
    for i, part in enumerate(model.effects):
        design, ratio = part.design, ratios.get(i, np.zeros(part.size))[None]
        is_sparse = sparse.issparse(design)
        if not is_alone and i in ratios:
            outer = sparse.csr_array(own) @ sparse.csr_array(ratio) if is_sparse else own * ratio
            design = design - outer
        if has_row:
            design = sparse.vstack([design, ratio]) if is_sparse else np.vstack([design, ratio])
        if i == block:
            design = _columns(design, np.delete(np.arange(part.size), column))
        if design.shape[1]:
            effects.append(replace(part, design=sparse.csr_array(design) if is_sparse else design))
    if not has_row:
        constant -= 0.5 * value**2 * (scale == KNOWN)
        return replace(model, response=response, effects=tuple(effects), log_constant=constant)
    noise = np.append(model.noise_weight, 1.0), np.append(model.noise_scale, scale)
    return MixedModel(np.append(response, value), tuple(effects), *noise, model.scales, constant)


def lone_scale(model: MixedModel, contrast: Contrast) -> tuple[int, float] | None:
    """If the contrast is a multiple of one effect of unknown variance, that scale and multiple."""
    block, column = _pivot(model, contrast)
    scale = model.effects[block].scale
    return (scale, float(contrast[block][column])) if scale >= 0 and _is_alone(contrast) else None


def _is_alone(contrast: Contrast) -> bool:
    return sum(map(np.count_nonzero, contrast.values())) == 1


def _pivot(model: MixedModel, contrast: Contrast) -> tuple[int, int]:
    """The effect that moves the contrast most, for what it moves the data."""
    scores: dict[tuple[int, int], float] = {}
    for i, weights in contrast.items():
        used = np.flatnonzero(weights)
        part = _columns(model.effects[i].design, used)
        lengths = np.sqrt(1 / model.noise_weight @ (part * part))
        with np.errstate(divide="ignore"):
            scores.update(
                zip(((i, int(j)) for j in used), np.abs(weights[used]) / lengths, strict=True)
            )
    return max(scores, key=scores.__getitem__)


def _columns(design: Matrix, columns: np.ndarray | list[int]) -> Matrix:
    return (sparse.csc_array(design) if sparse.issparse(design) else design)[:, columns]


def _dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def supports(priors: Iterable[LogPrior]) -> tuple[LogPrior, ...]:
    """The priors cancel between pinned models, so only their limits are kept."""
    return tuple(LogPrior(lower=prior.lower, upper=prior.upper) for prior in priors)


def pinned_pair(model: PairedModel, weights: np.ndarray, value: float) -> PairedModel:
    """As `pinned`, for a weight on each of the coefficients."""
    is_flat = np.arange(len(weights)) < model.n_flat
    shift, change, is_kept, constant = _held(weights, is_flat, value)
    return replace(
        model,
        response=model.response - model.design @ shift,
        design=model.design @ change,
        n_flat=int((is_flat & is_kept).sum()),
        log_constant=model.log_constant + constant,
    )


def pinned_shape(model: ShapedModel, weights: np.ndarray, value: float) -> ShapedModel:
    """As `pinned`, for a weight on each column, which is zero unless that is known or flat."""
    shift, change, is_kept, constant = _held(weights, model.owners == FLAT, value)
    return replace(
        model,
        response=model.response - model.design @ shift,
        response_slope=model.response_slope - model.design_slope @ shift,
        design=sparse.csc_array(model.design @ change),
        design_slope=sparse.csc_array(model.design_slope @ change),
        owners=model.owners[is_kept],
        log_constant=model.log_constant + constant,
        n_beside=0,
    )


def _held(
    weights: np.ndarray, is_flat: np.ndarray, value: float
) -> tuple[np.ndarray, sparse.csc_array, np.ndarray, float]:
    """Given ``weights @ effects``, they are ``shift + change @ others``, with the same priors.

    Also returns which effects the others stand for, and the log prior of that value.
    """
    size = np.abs(weights) * is_flat if weights[is_flat].any() else np.abs(weights)
    is_pivot = np.arange(len(weights)) == size.argmax()
    if is_flat[is_pivot].any():
        unit = is_pivot / weights[is_pivot]
        shift, left, right, constant = value * unit, unit, weights, 0.0
    else:
        # A reflection that takes the pivot's axis to the weights.
        length = float(np.linalg.norm(weights))
        right = weights + np.copysign(length, weights[is_pivot]) * is_pivot
        shift, left = value * weights / length**2, 2 * right / (right @ right)
        constant = -0.5 * (value / length) ** 2
    outer = sparse.csc_array(left[:, None]) @ sparse.csc_array(right[None])
    change = sparse.csc_array(sparse.eye_array(len(weights)) - outer)
    return shift, change[:, ~is_pivot], ~is_pivot, constant
