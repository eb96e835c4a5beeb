"""Choose how a regression is evaluated, and turn what that adds up into a table."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.bounds.kernels import dense, narrow, serial, table
from pymc_exactbox.bounds.kernels.allowances import with_allowances
from pymc_exactbox.bounds.kernels.arrangement import arrange
from pymc_exactbox.bounds.kernels.layout import (
    NO_RULE,
    START,
    STOP,
    WIDTH,
    Packed,
    RankRule,
    Regression,
    Request,
)
from pymc_exactbox.reduction import Rounding, RowForm
from pymc_exactbox.reduction.rounding import LEAST, RESIDUAL

# The dense route's seconds for one product, and what the moments multiply its time by.
_PER_PRODUCT, _WITH_MOMENTS = 2.5e-11, 2.5


def quickest_arrangement(
    form: RowForm, kept: np.ndarray, rounding: Rounding, restricted: bool
) -> Regression:
    rows = arrange(form, kept, rounding, restricted, in_blocks=True)
    # A chain needs only its ranks from these routes, and they are not worth compiling for.
    if form.chain is not None and form.n_columns:
        return dense.with_grams(rows)
    if form.n_columns == 0 or _narrow_seconds(rows, 1) <= _dense_seconds(rows, 1):
        return rows
    if form.blocks:
        rows = arrange(form, kept, rounding, restricted, in_blocks=False)
    return dense.with_grams(rows)


def is_dense(rows: Regression) -> bool:
    return rows.grams.shape[1] > 0


def seconds(packed: Packed, order: int) -> float:
    """Roughly what one of many evaluations takes on one core of a recent processor."""
    rows, chain = packed.regression, packed.chain
    if chain is None:
        return (_dense_seconds if is_dense(rows) else _narrow_seconds)(rows, order)
    (n, p), d, width = chain.loading.shape, len(packed.centre), rows.n_shared
    once = 2e-9 * len(chain.state) * p * (p + width) + 2e-9 * n * width**2
    return once + order * 1e-9 * d * (len(chain.state) * p * (d * p / 4 + width) + n * width**2)


def _narrow_seconds(rows: Regression, order: int) -> float:
    fronts, d = rows.fronts, rows.variance.shape[1] - 1
    heights = fronts[:, STOP] - fronts[:, START] + fronts[:, WIDTH] / 3
    widths = np.append(fronts[:-1, WIDTH], 0) + rows.n_shared
    # A triangle that has outgrown the cache is slower to read.
    squares = heights @ (widths**2 * (1 + widths.clip(max=200) / 100))
    if order:
        return 2e-7 + 1e-9 * len(rows.counts) * (8 + d * d / 2) + 1.2e-10 * squares
    return 2e-7 + 4e-9 * len(rows.counts) + 5e-11 * squares


def _dense_seconds(rows: Regression, order: int) -> float:
    n, m = int(rows.fronts[-1, STOP]), rows.n_columns + 1
    once = 1e-4 + 3e-8 * len(rows.counts) + 2e-9 * n * m + _PER_PRODUCT * m * m * (n + m)
    return _WITH_MOMENTS * once if order else once


def dense_work_in(seconds: float) -> float:
    """More rows times squared columns than the dense route can evaluate in this time."""
    return seconds / (_WITH_MOMENTS * _PER_PRODUCT)


def evaluate(
    packed: Packed,
    v: np.ndarray,
    left_out: np.ndarray,
    order: int,
    kept: np.ndarray | None = None,
    rule: RankRule = NO_RULE,
    is_weighted: bool = True,
) -> np.ndarray:
    """A row of `table` for each row of variances, of which the last is the known one.

    `kept` marks each row's independent columns, and loses those that are dependent by `rule`.
    A rule on unweighted rows is asked for those decisions alone.
    """
    rows = packed.regression
    is_out = left_out[:, None] >> np.arange(v.shape[1]) & 1 == 1
    with np.errstate(all="ignore"):
        least, noise = (_variances(rows.noises[layer], v) for layer in (LEAST, RESIDUAL))
        noise_weight = np.where(is_out @ (rows.noises[LEAST].T > 0), 0.0, least**-0.5)
        request = Request(
            np.where(is_out, np.inf, v),
            noise_weight,
            noise,
            kept,
            rule,
            is_weighted,
            table.width(v.shape[1] - 1, order) - table.MOMENTS,
            packed.zeta,
            packed.eta,
            packed.gram_loss,
        )
        is_narrow = packed.chain is None and not is_dense(rows)
        if packed.chain is not None and is_weighted:
            sums = serial.add_up(rows, packed.chain, request)
        else:
            sums = (dense if is_dense(rows) else narrow).add_up(rows, request)
        return with_allowances(packed, sums, v, is_out, noise_weight, is_in_runs=is_narrow)


def _variances(parts: np.ndarray, v: np.ndarray) -> np.ndarray:
    """``v @ parts.T``, with each row rounded alike whatever the others are."""
    total = np.zeros((len(v), len(parts)))
    for noise, k in zip(*np.nonzero(parts), strict=True):
        total[:, noise] += parts[noise, k] * v[:, k]
    return total
