"""The arrays that an evaluation reads. Symbols are those of docs/proofs.md."""

from typing import Any, NamedTuple

import numpy as np

# The columns of `Regression.fronts`.
START, STOP, FIRST, WIDTH, ENTRIES, TRIANGLE, VARIANCES = range(7)
# Rows are folded into the border's triangle this many at a time.
CHUNK = 12
# What an evaluation adds up, from which its allowances follow. Symbols are docs/proofs.md's.
G, G_SIZE, RESIDUAL, LINES, CANCELLED, XI, RESPONSE_ERROR = range(7)
KAPPA, KAPPA_2, THETA, THETA_2, ROW_TRACES, ROW_SQUARES, SUMS = range(7, 14)
# Squares below this are not accurate, so such a remainder is dropped, and counts as an error.
TINY_SQUARE, TINY_ERROR = 1e-305, 1e-150


class Regression(NamedTuple):
    """The rows with a design, then a prior row for each column, then the lines.

    A *front* is the rows START:STOP. They reach WIDTH columns of their own, from FIRST, and the
    `n_shared` last ones, which are the border and the response. The last front has no rows, and
    the border for its own columns.
    """

    fronts: np.ndarray
    entries: np.ndarray  # each front's rows in turn, from its ENTRIES
    line_response: np.ndarray
    n_columns: int
    n_shared: int
    n_determinant: int  # only this many columns enter G
    # variance[i, k] multiplies v_k in t_i, with v_d = 1. A flat column's prior row has count 0.
    variance: np.ndarray
    counts: np.ndarray
    # The variances in row i are axes[starts[i] : starts[i + 1]].
    starts: np.ndarray
    axes: np.ndarray
    implied: int  # the variance whose moments follow from the others'
    # Rounding in the reduction, as in `Rounding`. The rows' arrays are empty if no row's variance
    # is wrong by more than the share `common_stretch`.
    noises: np.ndarray
    column_errors: np.ndarray
    common_stretch: float
    row_noise: np.ndarray
    stretch: np.ndarray
    tilt: np.ndarray
    # For the dense route: each row's class if it is in a large one, or -1, and their Gram matrices.
    classes: np.ndarray
    grams: np.ndarray


class RankRule(NamedTuple):
    """A column is dependent if its remainder is at most this many `errors`, or is rounding.

    It never is if more than the share `most` of the lengths that cancelled is left.
    """

    errors: float
    most: float


NO_RULE = RankRule(0.0, 0.0)
# A remainder of this share of the lengths that cancelled is an evaluation's own rounding.
RANK_TOLERANCE = 3e-14


class Request(NamedTuple):
    """Each array has a row for each point."""

    v: np.ndarray  # infinite where it is left out, and with a last column for the known variance
    noise_weight: np.ndarray  # 1 / sqrt(least variance), or 0 if its rows are left out
    noise_variance: np.ndarray
    kept: np.ndarray | None  # the independent columns, from which `rule` strikes; None for all
    rule: RankRule
    is_weighted: bool
    n_moments: int
    zeta: float
    eta: float
    gram_loss: float  # the most that Cholesky's method may lose, as eta * kappa**2


class Packed(NamedTuple):
    """``log f = constant - (G + Q) / 2 + sum(u)``, for d axes.

    A set of variances is an integer, with bit k for axis k and bit d for the known variance.
    """

    # The rows, but for the lines of one variance.
    regression: Regression
    chain: Any  # the form's
    independent: np.ndarray  # [set, j]: whether column j is, without the rows that depend on set
    # u_k(x) = (prior_slope + line_slope)[k] * x - sum(weight * curve(rate * x + shift))
    terms: np.ndarray
    prior_slope: np.ndarray
    line_slope: np.ndarray
    line_squares: np.ndarray  # the lines of axis k alone add line_squares[k] / v_k to Q
    constant: float
    active: np.ndarray
    centre: np.ndarray
    # Rounding in the kernels.
    eta: float
    constant_error: float
    gram_loss: float  # the most that Cholesky's method may lose, as eta * kappa**2
    # Rounding in the reduction.
    zeta: float
    line_error: np.ndarray  # the most by which line_squares can be wrong, as a share of it
