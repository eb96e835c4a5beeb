"""What a route is asked for."""

from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.arrangement import RankRule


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
