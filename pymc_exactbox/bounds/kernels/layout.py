"""The arrays that an evaluation reads and writes. Symbols are those of docs/proofs.md."""

from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.arrangement import Regression
from pymc_exactbox.runtime.jit import allocating

# The columns of `Packed.columns`. Column j of the design, the response last, is nonzero in the rows
# START:STOP, is stored from entries[OFFSET], and overlaps the columns FIRST:j. Its column of the
# inverse triangle is stored from inverse[INVERSE].
START, STOP, FIRST, OFFSET, INVERSE = range(5)


class Packed(NamedTuple):
    """``log f = constant - (G + Q) / 2 + sum(u)``, for d axes.

    A set of variances is an integer, with bit k for axis k and bit d for the known variance.
    """

    # The rows, but for the lines of one variance. a[k, i] multiplies v_k in t_i, with v_d = 1.
    a: np.ndarray
    counts: np.ndarray
    y: np.ndarray
    depends_on: np.ndarray  # the set of variances in each row
    # W and the part of y beside it. Only the first `n_determinant` columns enter G.
    entries: np.ndarray
    columns: np.ndarray
    n_determinant: int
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
    # Rounding in the reduction, as in `Rounding`. The rows' arrays are empty if all are exact.
    zeta: float
    noises: np.ndarray  # [layer, noise, k]
    column_errors: np.ndarray  # [noise, j]
    row_noise: np.ndarray
    stretch: np.ndarray
    tilt: np.ndarray
    line_error: np.ndarray  # the most by which line_squares can be wrong, as a share of it
    regression: Regression
    # The most that an evaluation may add to its allowances for the sake of speed, over four.
    gram_loss: float


class Scratch(NamedTuple):
    """One thread's working memory."""

    # Where to evaluate: the anchor c, or a corner.
    x: np.ndarray
    # From `weigh`.
    v: np.ndarray
    weight: np.ndarray  # 1 / sqrt(t_i), or 0 in a row that is left out
    omega: np.ndarray  # [k, i], the diagonal of Omega_k
    # From `weigh_errors`.
    noise_variance: np.ndarray
    noise_weight: np.ndarray
    leak: np.ndarray
    # From `orthogonalise`.
    basis: np.ndarray
    inverse: np.ndarray
    length: np.ndarray
    column_error: np.ndarray
    # From `differentiate`, with its temporaries.
    g: np.ndarray
    q: np.ndarray
    T: np.ndarray
    R: np.ndarray
    leverage: np.ndarray
    scaled: np.ndarray
    overlap: np.ndarray


@allocating
def new_scratch(packed: Packed) -> Scratch:
    n, d, m = len(packed.counts), len(packed.centre), len(packed.columns)
    n_noises, last = len(packed.column_errors), packed.columns[m - 1]
    return Scratch(
        x=np.zeros(d),
        v=np.zeros(d + 1),
        weight=np.zeros(n),
        omega=np.zeros((d, n)),
        noise_variance=np.zeros(n_noises),
        noise_weight=np.zeros(n_noises),
        leak=np.zeros(n),
        basis=np.zeros(len(packed.entries)),
        inverse=np.zeros(last[INVERSE] + m - last[FIRST]),
        length=np.zeros(m),
        column_error=np.zeros(m),
        g=np.zeros(d),
        q=np.zeros(d),
        T=np.zeros((d, d)),
        R=np.zeros((d, d)),
        leverage=np.zeros(n),
        scaled=np.zeros(d * n),
        overlap=np.zeros(d),
    )
