"""The integral over the effects for counts, with several modes or outposts.

Sites that suit one mode can be so far off at another that no chain ever gets there. Since they are
only a change of variables, each point may use those of its own mode.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_exactbox.estimation.integral import EffectIntegral, GivenPoints
from pymc_exactbox.estimation.proposal import nearest_mode
from pymc_exactbox.estimation.search import FoundMode


class ModeByMode:
    """Has the methods of an `EffectIntegral` that chains need."""

    def __init__(self, whole: EffectIntegral, modes: list[FoundMode]) -> None:
        self._modes, self._parts = modes, [whole.settled_at(x.point, True) for x in modes]
        self.n_effects, self.entries = whole.n_effects, whole.entries
        self.seconds, self.gradient_seconds = whole.seconds, whole.gradient_seconds
        self.is_gaussian = False

    def _split(self, homes: np.ndarray) -> Iterator[tuple[EffectIntegral, np.ndarray]]:
        return ((self._parts[home], np.flatnonzero(homes == home)) for home in np.unique(homes))

    def given(self, points: np.ndarray) -> GivenPoints:
        homes, found = nearest_mode(self._modes, points), None
        for part, rows in self._split(homes):
            own = part.given(points[rows])
            found = found or own.take(np.zeros(len(points), int))
            for whole, some in zip(found.arrays(), own.arrays(), strict=True):
                whole[rows] = some
        assert found is not None
        found.homes = homes
        return found

    def log_density(self, points: np.ndarray) -> np.ndarray:
        found = np.empty(len(points))
        for part, rows in self._split(nearest_mode(self._modes, points)):
            found[rows] = part.log_density(points[rows])
        return found

    def remainder(self, given: GivenPoints, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, gradient = np.empty(len(z)), np.empty(z.shape)
        for part, rows in self._split(given.homes):
            total[rows], gradient[rows] = part.remainder(given.take(rows), z[rows])
        return total, gradient

    def effects(self, given: GivenPoints, z: np.ndarray) -> np.ndarray:
        found = np.empty(z.shape)
        for part, rows in self._split(given.homes):
            found[rows] = part.effects(given.take(rows), z[rows])
        return found

    def standardised(self, given: GivenPoints, effects: np.ndarray) -> np.ndarray:
        found = np.empty(effects.shape)
        for part, rows in self._split(given.homes):
            found[rows] = part.standardised(given.take(rows), effects[rows])
        return found

    def loosened(self) -> EffectIntegral:
        return self._parts[0].loosened()

    def is_saturated(self, given: GivenPoints, z: np.ndarray) -> np.ndarray:
        found = np.empty(len(z), bool)
        for part, rows in self._split(given.homes):
            found[rows] = part.is_saturated(given.take(rows), z[rows])
        return found

    def observe(self, given: GivenPoints, z: np.ndarray) -> None:
        for part, rows in self._split(given.homes):
            part.observe(given.take(rows), z[rows])

    def refit_sites(self) -> None:
        for part in self._parts:
            part.refit_sites()

    def check(self, points: np.ndarray, z: np.ndarray) -> None:
        for part, rows in self._split(nearest_mode(self._modes, points)):
            part.check(points[rows], z[rows])
