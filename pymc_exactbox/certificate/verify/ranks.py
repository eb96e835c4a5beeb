"""Confirm the rank decisions. See "Rank decisions" in docs/file-format.md."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_exactbox.certificate.verify.axis import ZERO
from pymc_exactbox.certificate.verify.balls import PRECISIONS, balls
from pymc_exactbox.certificate.verify.basis import Basis, Span
from pymc_exactbox.certificate.verify.doubles import DoubleBalls, lengths, product
from pymc_exactbox.certificate.verify.projection import Projection
from pymc_exactbox.certificate.verify.rows import Stack, StackedRows
from pymc_exactbox.runtime.precision import precision

# Part of what the file means, so they do not follow the reduction's own setting. Between them
# either claim stands, since keeping a column that can be inverted is always sound.
DEPENDENT_BELOW, INDEPENDENT_ABOVE = 1e-12, 2e-15


def check_ranks(rows: StackedRows) -> None:
    """Raise a ValueError at the first decision that cannot be confirmed."""
    if not rows.independent[0].all():
        raise ValueError("The certificate is not proved: it leaves a column out of the design.")
    confirmed = set()
    for dropped in range(1, len(rows.independent)):
        claimed, anchored = rows.independent[dropped], rows.anchored(dropped)
        case = rows.kept(dropped)[: rows.n_coupled].tobytes(), claimed.tobytes()
        wrong = np.flatnonzero(anchored & ~claimed)
        if len(wrong) == 0 and case not in confirmed:
            wrong = doubtful_columns(rows, dropped)
            for bits in PRECISIONS:
                with precision(bits):
                    wrong = unconfirmed_columns(rows, dropped, wrong)
        if len(wrong):
            raise ValueError(
                "The certificate is not proved: ball arithmetic does not confirm the rank decision "
                f"for column {wrong[0]}, without the rows of the set of variances {dropped}."
            )
        confirmed.add(case)


def doubtful_columns(rows: StackedRows, dropped: int) -> np.ndarray:
    """Those without a prior row whose decisions doubles do not confirm."""
    free, claimed = ~rows.anchored(dropped), rows.independent[dropped]
    if not free.any():
        return np.flatnonzero(free)
    kept = rows.kept(dropped)[None, : rows.n_coupled]
    basis = Basis(rows.stacks, DoubleBalls.exact(kept), claimed & free)
    # Doubles cannot prove a basis of columns that come anywhere near INDEPENDENT_ABOVE.
    if np.isnan(basis.defect.upper().mid[0]):
        return np.flatnonzero(free)
    cancels = np.zeros_like(free)
    for span in basis.spans:
        others = basis.spans[:-1] if span.stack.is_border else []
        cancels[span.stack.columns] = _cancels(span, others, kept[..., None])
    return np.flatnonzero(free & ~claimed & ~cancels)


def _cancels(span: Span, blocks: list[Span], kept: np.ndarray) -> np.ndarray:
    """Whether each column of a stack is a combination of the earlier independent ones."""
    X, *others = (s.stack.entries * s.stack.take(kept) for s in (span, *blocks))
    # Column j of each holds the coefficients of the combination, of which its own is one.
    own = np.eye(X.shape[-1]) * np.ones((*X.shape[:2], 1, 1))
    fits = [np.zeros((*W.shape[:2], W.shape[3], X.shape[3])) for W in others]

    def combination() -> DoubleBalls:
        total = product(X, own)
        for block, W, fit in zip(blocks, others, fits, strict=True):
            part = block.stack.take(total[:, 0]) + product(W, fit)
            for whole, new in zip(total.parts, part.parts, strict=True):
                whole[0, 0, block.stack.rows] = new[0]
        return total

    for _ in range(3):
        own -= span.C @ np.triu(span.Y.mid.swapaxes(2, 3) @ combination().mid, 1)
        rest = combination().mid[:, 0]
        for block, fit in zip(blocks, fits, strict=True):
            fit -= block.C @ (block.Y.mid.swapaxes(2, 3) @ block.stack.take(rest))
    # The rounding of this sum of lengths is far below the margin that is taken from it.
    noise = (np.linalg.norm(X, axis=2)[..., None] * np.abs(own)).sum(axis=2)
    for W, fit in zip(others, fits, strict=True):
        noise += (np.linalg.norm(W, axis=2)[..., None] * np.abs(fit)).sum(axis=(1, 2))
    is_small = (0.999 * DEPENDENT_BELOW * noise - lengths(combination())).is_nonnegative()
    return (is_small | ~X.any(axis=2))[0]


def unconfirmed_columns(rows: StackedRows, dropped: int, columns: np.ndarray) -> np.ndarray:
    """These columns, from the first on that flint does not confirm at the precision in force.

    Each is judged by what the earlier independent ones leave of it, beside the lengths that cancel.
    """
    kept, claimed = rows.kept(dropped)[: rows.n_coupled], rows.independent[dropped]
    if len(columns) == 0:
        return columns
    weight, sizes = balls(kept.astype(float)), np.full(len(claimed), ZERO)
    for stack in rows.stacks:
        squares = balls(stack.entries) * stack.entries * weight[stack.rows][..., None]
        sizes[stack.columns] = np.sqrt(squares.sum(axis=1) + ZERO)
    usable = claimed & ~rows.anchored(dropped)
    for i, (column, target, stacks) in enumerate(_targets(rows, columns)):
        try:
            projection = Projection(stacks, weight, usable & (np.arange(len(claimed)) < column))
        except ZeroDivisionError:
            return columns[i:]
        residual, fits = projection.fit(target)
        left = ZERO + (residual * residual * weight)[stacks[-1].rows].sum()
        terms = (abs(fit) * sizes[s.columns] for fit, s in zip(fits, stacks, strict=True))
        noise = sizes[column] + sum(term.sum() for term in terms)
        noise *= INDEPENDENT_ABOVE if claimed[column] else DEPENDENT_BELOW
        if not (left > noise * noise if claimed[column] else left <= noise * noise):
            return columns[i:]
    return columns[:0]


def _targets(
    rows: StackedRows, columns: np.ndarray
) -> Iterator[tuple[int, np.ndarray, list[Stack]]]:
    """Each of these columns, its entries, and the stacks that it may share a row with."""
    for column in columns.tolist():
        stack = next(stack for stack in rows.stacks if column in stack.columns)
        ((block, place),) = np.argwhere(stack.columns == column).tolist()
        target = np.full(rows.n_coupled, ZERO)
        target[stack.rows[block]] = balls(stack.entries[block, :, place])
        yield column, target, rows.stacks if stack.is_border else [stack.single(block)]
