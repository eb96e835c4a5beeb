"""Looking at a model's designs: which are sparse, which columns are used, and how long they are."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pymc_exactbox.model import Matrix, MixedModel
from pymc_exactbox.reduction.sizes import SMALLEST

_DENSE_FRACTION = 0.2
_SMALL_DESIGN = 12


def same_designs(old: MixedModel, new: MixedModel, scale: int | None = None) -> bool:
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


def scales_of_effects(model: MixedModel) -> np.ndarray:
    scales = np.array([block.scale for block in model.effects], dtype=int)
    return np.repeat(scales, [block.size for block in model.effects])


def is_thin(design: Matrix) -> bool:
    cells = design.shape[0] * design.shape[1]
    if isinstance(design, np.ndarray):
        return (
            design.shape[1] > _SMALL_DESIGN and np.count_nonzero(design) < _DENSE_FRACTION * cells
        )
    is_small = design.shape[1] <= _SMALL_DESIGN and cells < 100_000
    return not is_small and design.nnz < _DENSE_FRACTION * cells


def used_columns(model: MixedModel, block: int, thin: bool) -> tuple[Matrix, np.ndarray]:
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


def whiten(design: Matrix, noise_weight: np.ndarray) -> Matrix:
    if (noise_weight == 1).all():
        return design
    root = noise_weight**-0.5
    if isinstance(design, np.ndarray):
        return design * root[:, None]
    entries = design.data * np.repeat(root, np.diff(design.indptr))
    return sparse.csr_array((entries, design.indices, design.indptr), shape=design.shape)


def lengths_by_kind(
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
