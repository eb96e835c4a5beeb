"""Rows whose whole variance can vanish on a box. Their residual is found in exact fractions."""

from __future__ import annotations

import functools
import math

import numpy as np
from flint import arb, fmpq, fmpq_mat

from pymc_exactbox.certificate.verify.doubles import DoubleBalls
from pymc_exactbox.certificate.verify.shapes.families import kernel_floor
from pymc_exactbox.certificate.verify.shapes.rows import ShapeRows, exact
from pymc_exactbox.model.shapes import CarSpectrum, Kernel
from pymc_exactbox.reduction.shapes import ShapeForm
from pymc_exactbox.runtime.precision import precision


def vanishing_bound(
    rows: ShapeRows, is_empty: np.ndarray, ends: tuple[float, float], logs: np.ndarray
) -> tuple[DoubleBalls, float]:
    """Q plus these rows' part of G is at least ``first - 2 * second * x``, for the shape's x.

    That is for s between the `ends`, and log variances up to `logs`.
    """
    (low, high), family, count = ends, rows.form.family, int(is_empty.sum())
    least = _least(rows.form, is_empty, max(-low, high), logs)
    if not (isinstance(family, Kernel) and _find(rows.form, is_empty.tobytes())[3]):
        return least, 0.0
    if high < math.inf or rows.scale.is_linear:
        return least + exact(kernel_floor(family, high)) * count, 0.0
    rise = len(family) - 1
    floor = exact(kernel_floor(family, low)) + exact(low) * (2 * rise)
    return least + floor * count, count * rise * family.exponent / 2


def _least(form: ShapeForm, is_empty: np.ndarray, furthest: float, logs: np.ndarray) -> DoubleBalls:
    atoms, norms, residuals, _ = _find(form, is_empty.tobytes())
    with precision(128):
        count, reach, (level, slope) = int(is_empty.sum()), arb(furthest), map(arb, norms)
        squares = residuals[1] / (level * level + slope * slope)
        if math.isfinite(furthest) or slope == 0:
            norm = level if slope == 0 else level + reach * slope
            squares = squares.max(residuals[0] / (norm * norm))
        if not (atoms and squares > 0):
            return exact(math.nan)
        # count * log m + squares / m is least at squares / count, and falls until there.
        m, ends = squares / count, [(logs[k], furthest if order else 1.0) for k, order, _ in atoms]
        if all(x < math.inf and s < math.inf for x, s in ends):
            parts = zip(ends, atoms, strict=True)
            m = m.min(sum(arb(x).exp() * s * s * step for (x, s), (_, _, step) in parts))
        m = m.max(squares / count * arb(-300).exp())
        return DoubleBalls.from_arb(count * m.log() + squares / m)


@functools.lru_cache(4)
def _find(
    form: ShapeForm, key: bytes
) -> tuple[list[tuple[int, int, float]], list[float], list[arb], bool]:
    """Each atom's owner, order and step; two norms; two residuals; whether a family is an atom."""
    is_empty, first = np.frombuffer(key, bool), form.columns.any(axis=0).argmax(axis=0)
    columns, leads = form.columns[:, is_empty], form.columns[:, first, np.arange(form.n_columns)]
    is_plain = np.arange(form.n_columns) < form.n_plain
    least, most = is_plain * 1.0, np.where(is_plain, 1.0, math.inf)
    if isinstance(form.family, CarSpectrum):
        sizes = np.abs(form.family.eigenvalues)
        least[~is_plain] = 0.5
        most[~is_plain] = np.where(sizes < 0.999, (1 / (1 - exact(sizes))).upper().mid, math.inf)
    elif isinstance(form.family, Kernel) and kernel_floor(form.family, 0.0) > -math.inf:
        least[~is_plain], most[~is_plain] = 1.0, len(form.family)
    atoms, norms, is_inside = [], [0.0, 0.0], np.zeros(form.n_columns, bool)
    begins = first == np.flatnonzero(is_empty)[:, None]
    for owner, order in ((k, j) for k in range(len(form.line_count)) for j in (0, 2)):
        has_order = (leads[1] != 0) & ~columns[0].any(axis=0) if order else leads[1] == 0
        is_own, lead = (form.owners == owner) & has_order, exact(leads[order // 2])
        step = float((lead * lead * least).where(begins & is_own, 0.0).sum(1).lower().mid.min())
        if step > 0:
            is_own &= most < math.inf
            atoms.append((owner, order, step))
            is_inside |= is_own
            for j, part in enumerate((columns[::-1] if order else columns)[:, :, is_own]):
                if part.any():
                    sizes = (exact(most[is_own]) / step).sqrt() * np.abs(part)
                    sums = exact(sizes.sum(0).upper().mid.max()) * sizes.sum(1).upper().mid.max()
                    norms[j] = max(norms[j], float(sums.root_above().upper().mid))
    others = np.hstack(list(columns[:, :, ~is_inside]))
    others = others[:, others.any(axis=0)]
    if not atoms or others.shape[1] >= len(others):
        return [], [1.0, 1.0], [arb(0), arb(0)], False
    return (
        atoms,
        norms,
        _residuals(others, form.response[:, is_empty].T),
        bool(is_inside[~is_plain].any()),
    )


def _fractions(array: np.ndarray) -> fmpq_mat:
    return fmpq_mat(*array.shape, [fmpq(*x.as_integer_ratio()) for x in array.ravel().tolist()])


def _residuals(design: np.ndarray, response: np.ndarray) -> list[arb]:
    """The least squares of ``response @ [1, s]`` beyond the design, and of that over 1 + s ** 2."""
    Y = _fractions(response)
    left = Y.transpose() * Y
    if design.size:
        echelon, rank = _fractions(design).rref()
        pivots = [next(j for j, x in enumerate(row) if x) for row in echelon.tolist()[:rank]]
        X = _fractions(design[:, pivots])
        cross = X.transpose() * Y
        left -= cross.transpose() * (X.transpose() * X).solve(cross)
    alone = left.det() / left[1, 1] if left[1, 1] else left[0, 0]
    with precision(128):
        half, gap = (
            arb(left[0, 0] + left[1, 1]) / 2,
            arb((left[0, 0] - left[1, 1]) ** 2 / 4 + left[0, 1] ** 2),
        )
        return [arb(alone), arb(left.det()) / (half + gap.sqrt()) if half > 0 else arb(0)]
