"""The arrays that the box rules read and write. Symbols are those of docs/proofs.md."""

from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.table import MOMENTS

# No anchor is further than this from the centre, in log variance.
REACH = 200.0
# How far below the box's other corners a variance stands in for zero.
FLOOR_DEPTH = 20.0

# The columns of a box's results. Its slopes follow, and then its anchor.
TOP, GAP, MASS_LOWER, MASS_UPPER, RULE, SPLIT_AXIS, SLOPE = range(7)
# The rule that gave them. A rule above CORNERS is the cone bound, with that depth. Files of
# format 1 have THIRD_ORDER where EXPANSION now serves.
TANGENTS, EXPANSION, NO_BOUND, THIRD_ORDER, CORNERS = range(-3, 2)
# The corner rule from its second anchor. It is recorded as CORNERS.
MILD_CORNERS = 0.5

# The columns of `Axes.terms`.
TERM_AXIS, CURVE, WEIGHT, RATE, SHIFT, IS_LINE = range(6)
# The functions of one axis in which the likelihood is expanded: a for G, b for Q, and delta.
A, B, DELTA = range(3)


class Axes(NamedTuple):
    """All of ``log f = constant - (G + Q) / 2 + sum(u)`` but G and Q."""

    # u_k(x) = (prior_slope + line_slope)[k] * x - sum(weight * curve(rate * x + shift))
    terms: np.ndarray
    prior_slope: np.ndarray
    line_slope: np.ndarray
    line_squares: np.ndarray  # the lines of axis k alone add line_squares[k] / v_k to Q
    line_error: np.ndarray  # the most by which line_squares can be wrong, as a share of it
    constant: float
    constant_error: float
    active: np.ndarray
    n: np.ndarray  # the number of rows that depend on each axis
    centre: np.ndarray
    eta: float
    zeta: float


class Anchor(NamedTuple):
    """One evaluation, in the form that the rules use."""

    row: np.ndarray  # [0] is its row in the store, or -1
    c: np.ndarray
    totals: np.ndarray  # the columns before table.MOMENTS
    g: np.ndarray
    q: np.ndarray
    p: np.ndarray  # bounds on the norms of the P_k
    pi: np.ndarray  # [A, B or DELTA, k]
    X: np.ndarray
    Y: np.ndarray
    W: np.ndarray  # [j, k, m]


class Work(NamedTuple):
    """Working memory for one box."""

    x: np.ndarray  # a point to look up
    # The box's own coordinate xi on each axis, which is zero at `middle`.
    middle: np.ndarray
    is_narrow: np.ndarray
    s: np.ndarray  # the largest |xi|
    t_lo: np.ndarray
    t_hi: np.ndarray
    # [A, B or DELTA, k]: each is value + beta xi + (gamma, give or take gamma_doubt) xi^2.
    value: np.ndarray
    beta: np.ndarray
    gamma: np.ndarray
    gamma_doubt: np.ndarray
    # More closely: value + beta xi + (gamma, give or take rest) xi^2 + cubic xi^3.
    cubic: np.ndarray
    rest: np.ndarray
    change: np.ndarray  # the furthest it goes from `value`
    size: np.ndarray  # the furthest it goes from zero
    # The likelihood: alpha . xi + xi' H xi + sum(K_km xi_k^2 xi_m), give or take
    # (width + anchor_above or anchor_below) xi^2.
    alpha: np.ndarray
    H: np.ndarray
    K: np.ndarray
    width: np.ndarray
    anchor_below: np.ndarray
    anchor_above: np.ndarray
    kappa: np.ndarray
    # Under the plane: the means of xi and xi^2, and the spread of the axis's own terms.
    mean: np.ndarray
    mean_square: np.ndarray
    own_sd: np.ndarray
    # What a cut across each axis might gain, in mass and in the top.
    loss: np.ndarray
    top_loss: np.ndarray
    # The cone bound's.
    place: np.ndarray
    D: np.ndarray


def new_anchor(d: int) -> Anchor:
    shapes = {"totals": (MOMENTS,), "pi": (3, d), "X": (d, d), "Y": (d, d), "W": (d, d, d)}
    arrays = {name: np.zeros(shapes.get(name, (d,))) for name in Anchor._fields[1:]}
    return Anchor(np.full(1, -1), **arrays)


def new_work(d: int) -> Work:
    shapes = {"H": (d, d), "K": (d, d)} | dict.fromkeys(
        ("value", "beta", "gamma", "gamma_doubt", "cubic", "rest", "change", "size"), (3, d)
    )
    return Work(*(np.zeros(shapes.get(name, (d,))) for name in Work._fields))
