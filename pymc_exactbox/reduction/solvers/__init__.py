"""Draws of a row form's columns given the variances, by the quickest route for its shape.

Variances and draws have a column for each draw, so that the draws are what vectors run along.
"""

from pymc_exactbox.reduction.solvers.choice import Solver, solver_for
from pymc_exactbox.reduction.solvers.classes import RowClasses
from pymc_exactbox.reduction.solvers.householder import Householder

__all__ = ["Householder", "RowClasses", "Solver", "solver_for"]
