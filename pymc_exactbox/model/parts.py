"""A model as independent parts, which share no row, no effect and no variance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_exactbox.model.mixed import KNOWN, Effects, Matrix, MixedModel
from pymc_exactbox.model.scales import couplings_of


@dataclass(frozen=True, eq=False)
class ModelPart:
    """The whole's density is the product of its parts'.

    `axes` are the whole's scales that this has. For each of its blocks of effects, `sources` has
    the whole's block, and the columns of it.
    """

    model: MixedModel
    axes: np.ndarray
    sources: tuple[tuple[int, np.ndarray | slice], ...]

    @classmethod
    def whole(cls, model: MixedModel) -> ModelPart:
        sources = tuple((i, slice(None)) for i in range(len(model.effects)))
        return cls(model, np.arange(len(model.scales)), sources)


def split_model(model: MixedModel) -> list[ModelPart]:
    """As many parts as have rows and a scale of their own, in the order of their first scales.

    Only entries that are exactly zero separate them. All that is left over joins the first.
    """
    n, d, noise = len(model.response), len(model.scales), model.noise_scale
    one_noise = noise[0] != KNOWN and (noise == noise[0]).all()
    if (
        d < 2
        or one_noise
        or couplings_of(model.scales)
        or any(_has_a_full_column(block.design) for block in model.effects)
    ):
        return [ModelPart.whole(model)]
    # The graph's nodes are the scales, the rows, and then each block's columns.
    starts = d + n + np.cumsum([0, *(block.size for block in model.effects)])
    edges = [(noise[noise != KNOWN], d + np.flatnonzero(noise != KNOWN))]
    for block, start in zip(model.effects, starts, strict=False):
        rows, columns = block.design.nonzero()
        edges.append((d + rows, start + columns))
        if block.scale >= 0:
            edges.append((np.full(block.size, block.scale), start + np.arange(block.size)))
    a, b = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.coo_array((np.ones(len(a), dtype=bool), (a, b)), (starts[-1],) * 2)
    count, component = connected_components(graph, directed=False)
    own = list(dict.fromkeys(component[:d][np.isin(component[:d], component[d : d + n])]))
    if len(own) < 2:
        return [ModelPart.whole(model)]
    part_of = np.zeros(count, dtype=int)
    part_of[own] = np.arange(len(own))
    nodes = np.split(part_of[component], [d, *starts[:-1]])
    parts = [_take(model, [np.flatnonzero(x == k) for x in nodes], k == 0) for k in range(len(own))]
    _require_same_density(model, parts)
    return parts


def _has_a_full_column(design: Matrix) -> bool:
    if isinstance(design, np.ndarray):
        return bool(design[:, design[0] != 0].all(axis=0).any())
    return bool((np.bincount(design.nonzero()[1]) == design.shape[0]).any())


def _take(model: MixedModel, nodes: list[np.ndarray], is_first: bool) -> ModelPart:
    axes, rows, *columns = nodes
    # The last two places are those that FLAT and KNOWN index.
    renumbered = np.append(np.cumsum(np.isin(range(len(model.scales)), axes)) - 1, [-2, -1])
    sources = tuple((i, own) for i, own in enumerate(columns) if len(own))
    effects = []
    for i, own in sources:
        block = model.effects[i]
        design = block.design
        design = design if isinstance(design, np.ndarray) else sparse.csr_array(design)
        effects.append(Effects(design[rows][:, own], int(renumbered[block.scale]), block.name))
    part = MixedModel(
        model.response[rows],
        tuple(effects),
        model.noise_weight[rows],
        renumbered[model.noise_scale[rows]],
        tuple(model.scales[k] for k in axes),
        model.log_constant if is_first else 0.0,
    )
    return ModelPart(part, axes, sources)


def _require_same_density(model: MixedModel, parts: list[ModelPart]) -> None:
    rng = np.random.default_rng(0)
    priors = [scale.prior for scale in model.scales]
    point = np.clip(rng.random(len(priors)), [p.lower for p in priors], [p.upper for p in priors])
    effects = [rng.normal(size=block.size) for block in model.effects]
    with np.errstate(all="ignore"):
        terms = [
            part.model.log_joint(point[part.axes], [effects[i][own] for i, own in part.sources])
            for part in parts
        ]
        error = abs(model.log_joint(point, effects) - sum(terms))
    if error > 1e-9 * (len(model.response) + np.abs(terms).sum()):
        raise RuntimeError(
            "The parts of this model do not add up to it. This is a bug in pymc-exactbox; "
            "please report it, with the model."
        )
