"""From a row form and priors to the arrays that the kernels read."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_exactbox.bounds.kernels import routes, table
from pymc_exactbox.bounds.kernels.arrangement import as_set
from pymc_exactbox.bounds.kernels.layout import NO_RULE, STOP, Packed, RankRule
from pymc_exactbox.model import LOG_2PI, Curve, LogPrior
from pymc_exactbox.reduction import RowForm
from pymc_exactbox.runtime.threads import one_blas_thread

_FILE_RULE = RankRule(1.0, 9e-13)
_GRAM_LOSS = 5e-8
_DECISIONS_AT_ONCE = 2**20
# A line's error beyond this share may come from a poor choice among columns with one span.
_SUSPECT = 1e-7


@one_blas_thread()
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
    variance = form.variance[~is_own]
    eta = 2.0**-52 * (32 + 4 * math.sqrt(len(variance) + form.n_columns))
    packed = Packed(
        regression=routes.quickest_arrangement(form, ~is_own, rounding, restricted),
        chain=form.chain,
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
        line_error=np.zeros(d),
        gram_loss=_GRAM_LOSS,
    )
    if independent is None:
        _decide_ranks(form, packed)
    else:
        packed.independent[:] = independent
    _bound_line_errors(packed)
    return packed


def regress_without(packed: Packed, left_out: int) -> tuple[float, float, float]:
    """Q, its allowance and xi, on the unweighted rows that do not depend on a set of variances."""
    sets = np.array([left_out])
    with one_blas_thread():
        (row,) = _at_ones(packed, sets, packed.independent[sets], NO_RULE, is_weighted=False)
    return row[table.Q], row[table.Q_ERROR], row[table.XI]


def _at_ones(
    packed: Packed, sets: np.ndarray, kept: np.ndarray, rule: RankRule, is_weighted: bool
) -> np.ndarray:
    v = np.ones((len(sets), len(packed.centre) + 1))
    return routes.evaluate(packed, v, sets, 0, kept, rule, is_weighted)


def _decide_ranks(form: RowForm, packed: Packed) -> None:
    """For each set of variances, find the columns that the other rows cannot tell apart.

    A column that keeps its prior row is independent, so only the rest are put to the test. The rows
    are unweighted, as they were when the reduction left its rounding noise in them.
    """
    if form.n_columns == 0:
        return
    sets, rows = np.arange(len(packed.independent)), packed.regression
    depends_on = as_set(form.variance[: form.n_coupled] > 0)
    # A flat column has no prior row to keep, as if that depended on every variance.
    priors = np.append(depends_on[form.prior_rows()], np.full(form.n_flat, -1))
    kinds = np.unique(as_set(rows.variance[: rows.fronts[-1, STOP]] > 0))
    present = int(np.bitwise_or.reduce(depends_on))
    distinct = sets[(sets & ~present == 0) & (sets > 0)]
    is_free = priors & distinct[:, None] != 0
    kept = is_free & (kinds & distinct[:, None] == 0).any(axis=1, keepdims=True)
    tested = np.flatnonzero(kept.any(axis=1))
    for start in range(0, len(tested), step := max(64, _DECISIONS_AT_ONCE // form.n_columns)):
        some = tested[start : start + step]
        decided = kept[some]
        _at_ones(packed, distinct[some], decided, _FILE_RULE, is_weighted=False)
        kept[some] = decided
    packed.independent[distinct] = kept | ~is_free
    packed.independent[:] = packed.independent[sets & present]


def _bound_line_errors(packed: Packed) -> None:
    """An own line is the residual of the regression on its own variance's rows."""
    if not packed.zeta:
        return
    for k in np.flatnonzero(packed.line_squares):
        others = np.array([(len(packed.independent) - 1) & ~(1 << int(k))])
        length, kept = packed.line_squares[k] ** 0.5, packed.independent[others]
        ratio = _at_ones(packed, others, kept, NO_RULE, is_weighted=True)[0, table.XI] / length
        for errors in (1e3, 1e6, 1e9) if ratio > _SUSPECT else ():
            # Any columns of the same rank have the same span, so prefer those that are well known.
            trial = np.ones_like(kept)
            xi = _at_ones(packed, others, trial, RankRule(errors, 1.0), True)[0, table.XI]
            ratio = min(ratio, xi / length) if trial.sum() == kept.sum() else ratio
        packed.line_error[k] = np.fmin(2 * packed.zeta + ratio * (2 + ratio), 1e100)
