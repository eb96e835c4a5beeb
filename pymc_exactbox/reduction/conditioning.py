"""Replace nearly dependent columns by combinations of them that give the same likelihood.

Effects of one variance may be rotated, and any column may lose a multiple of the flat ones. In
twice the precision of doubles, a combination keeps every digit of what is left after cancellation:
the spread of timestamps, say, or the difference between two of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from pymc_exactbox.model import FLAT, Matrix, MixedModel
from pymc_exactbox.reduction.accurate import MOST_COLUMNS, accurate_product, is_affordable
from pymc_exactbox.reduction.eigenbasis import connected_parts, graded_svd
from pymc_exactbox.reduction.rounding import rank_tolerance

_FEW_COLUMNS = 100
# The squared sine of an angle between columns at which the work is worth it, for few and for many.
_CHEAP_LIMIT, _COSTLY_LIMIT = 1e-7, 1e-14
_SCREENED_ROWS = 2000
_SPREAD_OF_LENGTHS = 1e4
# A design this narrow loses little by being mixed, even if its columns fall into separate groups.
_NARROW, _OFFSET = 50, 1e-6
# Shares of the lengths that cancelled. A combination below the first is mostly the error of its own
# coefficients. One below the second is no more than the rounding that the entries came with.
_UNSETTLED, _LAST_DIGIT = 1e-10, 2.0**-52
# What a second pass leaves of an exact dependence, as shares of what cancelled in each pass.
_SECOND_NOISE, _FIRST_NOISE = 1e-12, 1e-27
# Last digits this small beside a variance's shortest column cannot be mixed up with it.
_FAR_SHORTER = 1e-6
_RESPONSE = -3


@dataclass(frozen=True, eq=False)
class Change:
    """New columns for `blocks`: ``[flat, own] @ matrix``, or the old ones if that is None.

    `sources` are the arrays that it was made from. A new column may be nothing but the old ones'
    last digits: `dropped` is the length of those that were set to zero, and `last_digits` of those
    that had to stay.
    """

    blocks: tuple[int, ...]
    sources: tuple[Matrix, ...]
    matrix: np.ndarray | None = None
    designs: tuple[np.ndarray, ...] = ()
    dropped: float = 0.0
    last_digits: float = 0.0


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A model with better columns, and the change for each scale that leads to it."""

    model: MixedModel
    changes: dict[int, Change]

    def restore(self, effects: list[np.ndarray]) -> list[np.ndarray]:
        """From draws of this model's effects, a (draws, size) array a block, to the original's."""
        flat, restored, shift = self.changes[FLAT].blocks, list(effects), 0.0
        n_flat = sum(effects[i].shape[1] for i in flat)

        def put(blocks: tuple[int, ...], values: np.ndarray) -> None:
            ends = np.cumsum([effects[i].shape[1] for i in blocks])[:-1]
            for i, part in zip(blocks, np.split(values, ends, axis=1), strict=True):
                restored[i] = part

        for scale, change in self.changes.items():
            if change.matrix is None:
                continue
            if scale == _RESPONSE:
                shift = shift - change.matrix[:n_flat, 0]
                continue
            values = np.hstack([effects[i] for i in change.blocks]) @ change.matrix.T
            if scale != FLAT:
                shift = shift + values[:, :n_flat]
            put(change.blocks, values if scale == FLAT else values[:, n_flat:])
        if flat and np.ndim(shift):
            put(flat, np.hstack([restored[i] for i in flat]) + shift)
        return restored


def condition(model: MixedModel, restricted: bool, previous: Conditioned | None) -> Conditioned:
    """Unless `restricted`, the likelihood to keep is that maximised over the flat coefficients."""
    blocks: dict[int, list[int]] = {FLAT: [], _RESPONSE: []}
    for i, block in enumerate(model.effects):
        if _is_dense(block.design, block.scale):
            blocks.setdefault(block.scale, []).append(i)
    if not _is_affordable([model.effects[i].design for i in blocks[FLAT]]):
        blocks[FLAT] = []
    flat = [model.effects[i].design for i in blocks[FLAT]]
    changes, effects, response = {}, list(model.effects), model.response
    for scale, own in blocks.items():
        designs = [response] if scale == _RESPONSE else [model.effects[i].design for i in own]
        beside = [] if scale == FLAT else flat
        sources = (model.noise_weight, *beside, *designs)
        change = previous.changes.get(scale) if previous else None
        if change is None or list(map(id, change.sources)) != list(map(id, sources)):
            shears = restricted or scale == _RESPONSE
            change = Change(tuple(own), sources)
            change = _combine(change, beside, designs, scale, shears, model.noise_weight)
        changes[scale] = change
        if scale == _RESPONSE and change.designs:
            response = change.designs[0][:, 0]
        for i, design in zip(own, change.designs, strict=False):
            effects[i] = replace(effects[i], design=design)
    if any(change.designs for change in changes.values()):
        model = replace(model, response=response, effects=tuple(effects))
    return Conditioned(model, changes)


def _is_dense(design: Matrix, scale: int) -> bool:
    """Whether mixing the columns would lose no structure that the reduction uses."""
    if not 0 < design.shape[1] <= MOST_COLUMNS:
        return False
    if design.shape[1] == 1 or scale == FLAT:
        return True
    is_array = isinstance(design, np.ndarray)
    widest = (
        np.count_nonzero(design, axis=1) if is_array else np.diff(sparse.csr_array(design).indptr)
    ).max()
    if widest == 1 and design.shape[1] <= _NARROW:
        # Groups stay apart, unless their entries are an offset with the data in its last digits.
        entries = design[design != 0] if isinstance(design, np.ndarray) else design.data
        return bool(0 < np.ptp(entries) < _OFFSET * np.abs(entries).max())
    if widest in (0, 1, design.shape[1]):
        return widest > 1
    return design.shape[1] <= _NARROW or connected_parts(sparse.csr_array(design))[0] == 1


def _is_affordable(designs: list[Matrix]) -> bool:
    return not designs or is_affordable(designs[0].shape[0], sum(map(_width, designs)))


def _width(design: Matrix) -> int:
    return 1 if design.ndim == 1 else design.shape[1]


def _joined(designs: list[Matrix], rows: slice = slice(None)) -> np.ndarray:
    parts = [design[rows] for design in designs]
    return np.column_stack([p if isinstance(p, np.ndarray) else p.toarray() for p in parts])


def _combine(
    unchanged: Change,
    flat: list[Matrix],
    own: list[Matrix],
    scale: int,
    shears: bool,
    noise_weight: np.ndarray,
) -> Change:
    used = flat if shears and _is_affordable(flat + own) else []
    p, m = sum(map(_width, used)), sum(map(_width, own))
    step = max(1, len(noise_weight) // (_SCREENED_ROWS + 4 * (p + m)))
    if p + m < 2 or not _is_affordable(own):
        return unchanged
    # Columns that are nearly dependent are so in any rows.
    for rows in [slice(None, None, step)] * (step > 1) + [slice(None)]:
        columns, weights = _joined(used + own, rows), noise_weight[rows, None] ** -0.5
        if not _is_ill_conditioned(columns * weights):
            return unchanged

    matrix = _separating_matrix(columns * weights, m if scale == FLAT else p)
    if matrix is None:
        return unchanged
    combined, original = accurate_product(columns, matrix), _lengths(columns, weights)
    cancelled, change = original @ np.abs(matrix), unchanged
    is_unsettled = (_lengths(combined, weights) < _UNSETTLED * cancelled).any()
    if is_unsettled and scale not in (FLAT, _RESPONSE):
        # A second pass tells a remainder that is in the data from one that is not.
        columns = np.hstack([columns[:, :p], combined])
        again = _separating_matrix(columns * weights, p)
        assert again is not None
        combined, cancelled = accurate_product(columns, again), cancelled @ np.abs(again[p:])
        noise = (
            _SECOND_NOISE * _lengths(columns, weights) @ np.abs(again) + _FIRST_NOISE * cancelled
        )
        combined[:, _lengths(combined, weights) <= noise] = 0.0
        matrix = np.hstack([np.eye(p + m, p), matrix]) @ again
        lengths = _lengths(combined, weights)
        is_digits = lengths < _LAST_DIGIT * (original @ np.abs(matrix))
        shortest = original[p:].min(initial=np.inf, where=original[p:] > 0)
        goes = is_digits & (lengths < _FAR_SHORTER * shortest)
        combined[:, goes] = 0.0
        dropped, kept = (float(np.linalg.norm(lengths[x])) for x in (goes, is_digits & ~goes))
        change = replace(change, dropped=dropped, last_digits=kept)
    matrix = np.vstack([np.zeros((sum(map(_width, flat)) - p, m)), matrix])
    parts = np.split(combined, np.cumsum(list(map(_width, own)))[:-1], axis=1)
    designs = tuple(part.copy() for part in parts)
    return replace(change, matrix=matrix, designs=designs)


def _lengths(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.linalg.norm(columns * weights, axis=0)


def _separating_matrix(columns: np.ndarray, p: int) -> np.ndarray | None:
    """Combinations that make the columns after the first `p`, which are flat, nearly orthogonal.

    If all are flat, it is they that are made so. None if the flat ones are not independent.
    """
    triangle, m = np.asarray(np.linalg.qr(columns, mode="r")), columns.shape[1] - p
    pivots, lengths = np.abs(triangle.diagonal()[:p]), np.linalg.norm(triangle[:, :p], axis=0)
    if len(pivots) < p or (pivots <= rank_tolerance(len(columns)) * lengths).any():
        return None
    if m == 0:
        # A unit triangle has determinant one, and so keeps the flat density.
        unit = triangle / triangle.diagonal()[:, None]
        return linalg.solve_triangular(unit, np.eye(p), unit_diagonal=True)
    rest = np.vstack([triangle[p:, p:], np.zeros((max(p + m - len(triangle), 0), m))])
    rotation = graded_svd(rest)[2] if m > 1 and rest.any() else np.eye(m)
    fit = np.linalg.solve(triangle[:p, :p], triangle[:p, p:])
    return np.vstack([-fit @ rotation, rotation])


def _is_ill_conditioned(columns: np.ndarray) -> bool:
    gram = columns.T @ columns
    lengths = np.sqrt(gram.diagonal())
    gram, lengths = gram[np.ix_(lengths > 0, lengths > 0)], lengths[lengths > 0]
    surplus = len(lengths) - len(columns)
    if len(lengths) < 2:
        return False
    # With more columns than rows, a long pair can hide its dependence behind short ones.
    if surplus > 0 and lengths.max() > _SPREAD_OF_LENGTHS * lengths.min():
        return True
    least = np.linalg.eigvalsh(gram / lengths / lengths[:, None])[max(surplus, 0)]
    return least < (_CHEAP_LIMIT if len(lengths) <= _FEW_COLUMNS else _COSTLY_LIMIT * len(lengths))
