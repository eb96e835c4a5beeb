"""The arrays that an evaluation reads. Symbols are those of docs/proofs.md."""

from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.arrangement import Regression


class Packed(NamedTuple):
    """``log f = constant - (G + Q) / 2 + sum(u)``, for d axes.

    A set of variances is an integer, with bit k for axis k and bit d for the known variance.
    """

    # The rows, but for the lines of one variance.
    regression: Regression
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
