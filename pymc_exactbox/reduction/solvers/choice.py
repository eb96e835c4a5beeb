"""Which route draws a form's columns soonest. The choice changes the time, never the law."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pymc_exactbox.reduction.solvers.cholesky import Cholesky
from pymc_exactbox.reduction.solvers.classes import RowClasses
from pymc_exactbox.reduction.solvers.gradients import ConjugateGradients
from pymc_exactbox.reduction.solvers.householder import Householder

# Preparing a quick route costs about this many nanoseconds, and this many safe draws.
_SETUP, _SETUP_DRAWS = 2e6, 6
_TYPICAL_DRAWS = 32


class Solver(Protocol):
    @property
    def n_normals(self) -> int:
        """How many standard normals a draw takes."""

    def solve(self, variances: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns, and the weighted sum of squares that they leave in the coupled rows."""


def solver_for(safe: Householder, classes: RowClasses, variances: np.ndarray) -> Solver:
    """For draws at all these variances."""
    if safe.n_normals == 0 or (variances.shape[1] - _SETUP_DRAWS) * safe.cost() < _SETUP:
        return safe
    typical = variances[:, :_TYPICAL_DRAWS]
    middle = np.exp(np.median(np.log(typical), axis=1))
    with np.errstate(all="ignore"):
        if Cholesky.cost(safe, classes) < ConjugateGradients.cost(safe):
            return Cholesky(safe, classes, middle)
        iterative = ConjugateGradients(safe, middle, typical)
    return iterative if iterative.is_accurate else safe
