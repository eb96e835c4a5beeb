"""From a row form and priors to the arrays that the kernels read."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_exactbox.bounds.kernels import points
from pymc_exactbox.bounds.kernels.layout import Packed
from pymc_exactbox.bounds.kernels.regression import RankRule
from pymc_exactbox.model import LOG_2PI, Curve, LogPrior
from pymc_exactbox.reduction import RowForm
from pymc_exactbox.runtime.running import compile_once

_NO_RULE, _FILE_RULE = RankRule(0.0, 0.0), RankRule(1.0, 9e-13)
# A line's error beyond this share may come from a poor choice among columns with one span.
_SUSPECT = 1e-7


def as_set(mask: np.ndarray) -> np.ndarray:
    """The variances marked along a mask's last axis, as the bits of an integer."""
    return mask @ (1 << np.arange(mask.shape[-1], dtype=np.int64))


def pack(
    form: RowForm,
    priors: Sequence[LogPrior],
    centre: np.ndarray,
    restricted: bool,
    independent: np.ndarray | None,
) -> Packed:
    d, n, rounding = form.n_scales, form.n_coupled, form.rounding
    terms = [(k, *term, False) for k, prior in enumerate(priors) for term in prior.terms]
    constants = [form.log_constant, *(prior.constant for prior in priors)]
    constants.append(0.0 if restricted else -0.5 * LOG_2PI * form.n_flat)
    line_slope, line_squares = np.zeros((2, d))
    # A line of one variance is a function of one axis, and has an exact bound of its own.
    is_own = np.count_nonzero(form.variance[:, :-1], axis=1) == 1
    is_own &= (form.variance[:, -1] == 0) & (np.arange(len(is_own)) >= n)
    for i in np.flatnonzero(is_own):
        k = int(form.variance[i].argmax())
        line_slope[k] -= 0.5 * form.count[i]
        line_squares[k] += form.response[i] ** 2 / form.variance[i, k]
        constants.append(-0.5 * form.count[i] * math.log(form.variance[i, k]))
    terms += [(k, Curve.EXP, 0.5 * x, -1, 0, True) for k, x in enumerate(line_squares) if x]

    rounding = rounding.without_rows(is_own, form.count, form.response)
    variance, pieces = form.variance[~is_own], [*form.blocks, form.border, form.response[:n]]
    has_error = rounding.stretch + rounding.tilt > 0
    erring = slice(None if has_error.any() else 0)
    eta = 2.0**-52 * (32 + 4 * math.sqrt(len(variance) + form.n_columns))
    packed = Packed(
        a=variance.T.copy(),
        counts=form.count[~is_own].astype(float),
        y=form.response[~is_own],
        depends_on=as_set(variance > 0),
        entries=np.concatenate([piece.ravel(order="F") for piece in pieces]),
        columns=_column_table(form),
        n_determinant=form.n_columns - (0 if restricted else form.n_flat),
        independent=np.ones((2 ** (d + 1), form.n_columns), dtype=bool),
        terms=np.array(terms, dtype=float).reshape(-1, 6),
        prior_slope=np.array([prior.slope for prior in priors], dtype=float),
        line_slope=line_slope,
        line_squares=line_squares,
        constant=math.fsum(constants),
        active=variance[:, :-1].any(axis=0),
        centre=np.array(centre, dtype=float),
        eta=eta,
        constant_error=eta * (math.fsum(map(abs, constants)) + 1.0) + rounding.constant,
        zeta=rounding.relative,
        noises=np.array(rounding.noises, order="C"),
        column_errors=np.array(rounding.columns, order="C"),
        row_noise=(rounding.row_noise * has_error)[erring].astype(np.int64),
        stretch=rounding.stretch[erring],
        tilt=rounding.tilt[erring],
        line_error=np.zeros(d),
    )
    if independent is None:
        _decide_ranks(form, packed)
    else:
        packed.independent[:] = independent
    _bound_line_errors(packed)
    return packed


def regress_without(
    packed: Packed, left_out: int, is_weighted: bool = False, rule: RankRule = _NO_RULE
) -> tuple[float, float, float]:
    run = compile_once(points.regress_without)
    return run(packed, left_out, is_weighted, rule)


def _column_table(form: RowForm) -> np.ndarray:
    spans = [
        (rows.start, rows.stop, columns.start)
        for block, rows, columns in form.spans()
        for _ in range(block.shape[1])
    ]
    spans += [(0, form.n_coupled, 0)] * (form.border.shape[1] + 1)
    start, stop, first = np.array(spans, dtype=np.int64).T
    heights, widths = stop - start, np.arange(1, len(first) + 1) - first
    offsets = [np.cumsum(sizes) - sizes for sizes in (heights, widths)]
    return np.column_stack([start, stop, first, *offsets])


def _decide_ranks(form: RowForm, packed: Packed) -> None:
    """For each set of variances, find the columns that the other rows cannot tell apart.

    A column that keeps its prior row is independent, so only the rest are put to the test. The rows
    are unweighted, as they were when the reduction left its rounding noise in them.
    """
    if form.n_columns == 0:
        return
    present = int(np.bitwise_or.reduce(packed.depends_on[: form.n_coupled]))
    # A flat column has no prior row to keep, as if that depended on every variance.
    priors = np.append(packed.depends_on[form.prior_rows()], np.full(form.n_flat, -1))
    for left_out in range(1, len(packed.independent)):
        if left_out & ~present:
            packed.independent[left_out] = packed.independent[left_out & present]
            continue
        is_free = priors & left_out != 0
        packed.independent[left_out] = is_free
        if is_free.any():
            regress_without(packed, left_out, rule=_FILE_RULE)
        packed.independent[left_out] |= ~is_free


def _bound_line_errors(packed: Packed) -> None:
    """An own line is the residual of the regression on its own variance's rows."""
    if not packed.zeta:
        return
    for k in np.flatnonzero(packed.line_squares):
        others = (len(packed.independent) - 1) & ~(1 << int(k))
        length, rank = packed.line_squares[k] ** 0.5, packed.independent[others].sum()
        ratio = regress_without(packed, others, is_weighted=True)[2] / length
        for errors in (1e3, 1e6, 1e9) if ratio > _SUSPECT else ():
            # Any columns of the same rank have the same span, so prefer those that are well known.
            trial = packed._replace(independent=np.ones_like(packed.independent))
            xi = regress_without(trial, others, True, RankRule(errors, 1.0))[2]
            ratio = min(ratio, xi / length) if trial.independent[others].sum() == rank else ratio
        packed.line_error[k] = np.fmin(2 * packed.zeta + ratio * (2 + ratio), 1e100)
