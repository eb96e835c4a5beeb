"""Steps of one hyperparameter that hold the effects in units of their prior, for counts.

A group with only zeros, or only ones, has an effect as large as its scale allows. Its site holds it
near one value, so steps that hold `z` seldom enter a heavy tail of that scale, and short chains
agree with each other in leaving it out. These steps hold the `z` of sites that say almost nothing,
so such effects grow with their scale (Yu and Meng 2011).
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np

from pymc_exactbox.estimation.integral import EffectIntegral, GivenPoints
from pymc_exactbox.estimation.mode_by_mode import ModeByMode

Integrand: TypeAlias = EffectIntegral | ModeByMode

# In standard deviations of the hyperparameter.
_TRIAL_DISTANCE, _STEP = 2.5, 1.5
# No quadratic stands in for a count over so long a change of its predictor.
_FAR = 4.0
_LEAST_CHANCE = 0.005
_TRIAL_SECONDS = 0.01


def chances_of(log_ratios: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(log_ratios), 0.0, np.exp(np.minimum(log_ratios, 0.0)))


def _heights(integral: Integrand, given: GivenPoints, z: np.ndarray) -> np.ndarray:
    return given.log_mass + integral.remainder(given, z)[0]


class Interweaver:
    """`axes` are those along which a step can take some predictor far from its site."""

    def __init__(self, integral: Integrand, widths: np.ndarray) -> None:
        self._integral, self._loose, self._widths = integral, integral.loosened(), widths
        self.axes = np.zeros(0, int)

    def choose_axes(self, points: np.ndarray, given: GivenPoints, z: np.ndarray) -> None:
        """By trying long steps from these states, each way along each axis."""
        loose, size = self._loose, len(self._widths)
        seconds = loose.seconds + loose.gradient_seconds
        rows = np.arange(len(z))[: max(math.ceil(_TRIAL_SECONDS / (size * seconds)), 16)]
        points, given, z = points[rows], given.take(rows), z[rows]
        held, before = self._held(points, given, z)
        etas, chosen = np.hstack(loose.predictors(loose.given(points), held)), set()
        for axis, side in np.ndindex(size, 2):
            moved = points.copy()
            moved[:, axis] += (2 * side - 1) * _TRIAL_DISTANCE * self._widths[axis]
            there = loose.given(moved)
            is_far = np.abs(np.hstack(loose.predictors(there, held)) - etas).max(axis=1) > _FAR
            chance = (is_far * chances_of(_heights(loose, there, held) - before)).mean()
            if chance > _LEAST_CHANCE:
                chosen.add(axis)
        self.axes = np.array(sorted(chosen), int)

    def _held(
        self, points: np.ndarray, given: GivenPoints, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loose sites' `z` for the same effects, and its height."""
        loose = self._loose.given(points)
        held = self._loose.standardised(loose, self._integral.effects(given, z))
        return held, _heights(self._loose, loose, held)

    def step(
        self, points: np.ndarray, given: GivenPoints, z: np.ndarray, rng: np.random.Generator
    ) -> None:
        """A Metropolis step of each chain, which changes all three in place."""
        held, before = self._held(points, given, z)
        moved, axes = points.copy(), rng.choice(self.axes, len(z))
        moved[np.arange(len(z)), axes] += _STEP * self._widths[axes] * rng.standard_normal(len(z))
        loose, there = self._loose.given(moved), self._integral.given(moved)
        chances = chances_of(_heights(self._loose, loose, held) - before)
        found = self._integral.standardised(there, self._loose.effects(loose, held))
        is_known = np.isfinite(there.log_mass + found.sum(axis=1))
        rows = np.flatnonzero((rng.random(len(z)) < chances) & is_known)
        points[rows], z[rows] = moved[rows], found[rows]
        given.take_from(there, rows)
