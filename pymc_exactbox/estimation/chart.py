"""Coordinates for the hyperparameters in which they have no funnel.

PyMC's own have two kinds. The entries of an LKJ factor shrink with their row's standard deviation,
and so do hyperparameters that have a hierarchical prior. The density is unbounded in such a neck,
which draws every search in and keeps every sampler out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_exactbox.recognition.latent import LatentModel
from pymc_exactbox.recognition.latent.tape import Routine


class Chart:
    """A factor's row is its log length, and the asinh of its entries over its diagonal.

    A dependant is standardised by its prior, combined with a fixed Gaussian for what the data say.
    """

    def __init__(self, latent: LatentModel) -> None:
        self._rows = latent.factor_rows
        self._groups = [
            (group.axes, Routine(latent.tape, group.slots)) for group in latent.dependants
        ]
        self.dependants = np.concatenate([np.zeros(0, int), *(axes for axes, _ in self._groups)])
        self._precision, self._pull = np.zeros((2, len(latent.start)))
        self.start = latent.start.copy()
        self.start[self.dependants] = 0.0

    def unconstrained(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """PyMC's coordinates, and the log Jacobian."""
        out, log_volume = points.copy(), np.zeros(len(points))
        for row in self._rows:
            ratios = np.sinh(points[:, row[:-1]])
            out[:, row[-1]] -= 0.5 * np.log1p((ratios**2).sum(axis=1))
            out[:, row[:-1]] = ratios * np.exp(out[:, row[-1:]])
            log_volume += (len(row) - 1) * out[:, row[-1]] + 0.5 * np.log1p(ratios**2).sum(axis=1)
        for axes, routine in self._groups:
            centre, spread = routine(out).swapaxes(0, 1)
            shrinking = 1.0 / (1.0 + self._precision[axes] * spread**2)
            width = np.abs(spread) * np.sqrt(shrinking)
            out[:, axes] = shrinking * centre + width * (width * self._pull[axes] + points[:, axes])
            log_volume += np.log(width).sum(axis=1)
        return out, log_volume

    def charted(self, unconstrained: np.ndarray) -> np.ndarray:
        """The inverse of `unconstrained`."""
        points = unconstrained.copy()
        for row in self._rows:
            ratios = unconstrained[:, row[:-1]] * np.exp(-unconstrained[:, row[-1:]])
            points[:, row[:-1]] = np.arcsinh(ratios)
            points[:, row[-1]] += 0.5 * np.log1p((ratios**2).sum(axis=1))
        for axes, routine in self._groups:
            centre, spread = routine(unconstrained).swapaxes(0, 1)
            shrinking = 1.0 / (1.0 + self._precision[axes] * spread**2)
            width = np.abs(spread) * np.sqrt(shrinking)
            shift = unconstrained[:, axes] - shrinking * centre
            points[:, axes] = shift / width - width * self._pull[axes]
        return points

    def learn(self, likelihood: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> None:
        """What the data say of each dependant there. `likelihood` takes PyMC's coordinates."""
        centre, axes = self.unconstrained(point[None])[0][0], self.dependants
        steps = np.full(len(axes), 0.05)
        for _ in range(3):
            shifts = steps[:, None] * np.eye(len(centre))[axes]
            found = likelihood(np.concatenate([centre[None], centre + shifts, centre - shifts]))
            up, down = (found[1:] - found[0]).reshape(2, -1)
            precision, slope = -(up + down) / steps**2, (up - down) / (2 * steps)
            is_known = np.isfinite(precision) & (precision > 0)
            steps = np.where(
                is_known, np.clip(0.3 * precision**-0.5, 0.01 * steps, 10 * steps), steps
            )
        self._precision[axes] = np.where(is_known, precision, 0.0)
        self._pull[axes] = np.where(is_known, slope + precision * centre[axes], 0.0)
