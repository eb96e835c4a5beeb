"""What the targets that have a prior for each axis share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from pymc_exactbox.model import LogPrior

# The relative width of a box that stands for a point.
SLIVER = 1e-11


class PriorSupport:
    priors: tuple[LogPrior, ...]

    @property
    def lower(self) -> np.ndarray:
        return np.array([prior.lower for prior in self.priors])

    @property
    def upper(self) -> np.ndarray:
        return np.array([prior.upper for prior in self.priors])


class OwnAnchorTarget(PriorSupport, ABC):
    """Every box has an anchor of its own, so none gains from another's evaluation."""

    # Subclasses are dataclasses, with a `centre` among their fields.
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def centred(self, centre: np.ndarray) -> Self:
        return replace(self, centre=np.array(centre, dtype=float))

    def enclose(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, allowance = self.evaluate(points)
        lower, upper = values - allowance, np.where(allowance < np.inf, values, 0.0) + allowance
        if len(rows := np.flatnonzero(allowance == np.inf)):
            lo = points[rows]
            upper[rows] = self._tops(lo, lo + SLIVER * (1 + np.abs(lo)))
        return lower, upper

    @abstractmethod
    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Target.evaluate`."""

    @abstractmethod
    def _tops(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """An upper bound on each of these boxes, in which `evaluate` has no digits."""
