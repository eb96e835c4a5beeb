"""What the subdivider, and every question put to its boxes, needs of a density."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np


class Levels(NamedTuple):
    """A box needs no better bounds once its doubtful mass, or its top, is below these."""

    log_mass: float = -math.inf
    top: float = -math.inf


NO_LEVELS = Levels()
# Any finite bound from a box's own anchor will do.
NO_EVALUATIONS = Levels(log_mass=1e300)
# Asks for cuts that bring the planes together, and spares no box for being low.
FOR_PLANES = Levels(top=-1e300)


class Target(Protocol):
    """A log density of a few axes, whatever they stand for. Points and corners come a row each."""

    @property
    def centre(self) -> np.ndarray:
        """Any point where the density is high. The bounds hold whatever it is."""

    @property
    def lower(self) -> np.ndarray:
        """The lower corner of the support."""

    @property
    def upper(self) -> np.ndarray:
        """The upper corner of the support."""

    @property
    def work(self) -> int:
        """Roughly the nanoseconds that one evaluation takes."""

    def bound(
        self,
        lo: np.ndarray,
        hi: np.ndarray,
        anchors: np.ndarray | None = None,
        levels: Levels = NO_LEVELS,
    ) -> np.ndarray:
        """One row of results for each box, in the columns that `kernels.boxes` names.

        A box tries its row of `anchors`, a point evaluated before, ahead of a new evaluation.
        """

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density and its allowance: -inf and inf where rounding leaves nothing known."""

    def enclose(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A lower and an upper bound on the log density, also where `evaluate` is imprecise."""

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log density, its gradient and its Hessian."""

    def low_mass_guess(self) -> float:
        """A guess at the log mass that errs low. It guides the search, and proves nothing."""
