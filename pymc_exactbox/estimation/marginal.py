"""The hyperparameters of a model with a Gaussian response, with the effects integrated out."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from pymc_exactbox.estimation.importance import draw_effects
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.latent import LatentModel


class Collapsed:
    """A point is a row of unconstrained values: the flattened `entries` of a PyMC point, in order.

    Making one costs milliseconds, and samples nothing. Call `check` before trusting it.
    """

    def __init__(self, latent: LatentModel) -> None:
        if latent.counts:
            raise UnsupportedModelError(
                "The effects can be integrated out in closed form only for a Normal response."
            )
        self.latent, self.entries = latent, latent.entries
        with np.errstate(all="ignore"):
            self._integral = EffectIntegral(latent, is_plain=True)
        self.seconds = self._integral.seconds

    def flatten(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(np.ravel(point[name]) for name in self.entries)])

    def unflatten(self, row: np.ndarray) -> dict[str, np.ndarray]:
        parts = np.split(row, np.cumsum([math.prod(shape) for shape in self.entries.values()]))
        return {
            k: x.reshape(shape) for (k, shape), x in zip(self.entries.items(), parts, strict=False)
        }

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """With the transforms' Jacobians. It is -inf where it cannot be computed."""
        with np.errstate(all="ignore"):
            found = self._integral.log_density(points)
        return np.where(np.isnan(found), -np.inf, found)

    def draw_given(self, points: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Every free variable as declared, with a fresh draw of the effects for each point."""
        with np.errstate(all="ignore"):
            return self.latent.values(points, draw_effects(self._integral, points, rng))

    def check(self, points: np.ndarray, rng: np.random.Generator) -> None:
        """Refuse the model unless its own logp agrees at these points, of finite density."""
        with np.errstate(all="ignore"):
            self._integral.check(points, rng.standard_normal((len(points), self.latent.n_effects)))
