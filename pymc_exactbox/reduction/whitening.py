"""How far draws of the effects lie from their Gaussian conditional, in units with a known law."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_exactbox.model import FLAT, MixedModel


class Distances(NamedTuple):
    """Each has a row per draw, and the lists have an array per block of effects.

    A `residual` is an effect's distance from its mean given all the others, times the root of
    its `precision` given them. For exact draws it is standard normal, and `squares`, the squared
    Mahalanobis distance of all effects together, is chi-squared, whatever the variances.
    """

    residuals: list[np.ndarray]
    precisions: list[np.ndarray]
    squares: np.ndarray


class Whitener:
    def __init__(self, model: MixedModel) -> None:
        self._model = model
        self._noise_scales = np.unique(self._model.noise_scale)
        weights = (self._model.noise_scale[:, None] == self._noise_scales).astype(float)
        self._weights = weights / self._model.noise_weight[:, None]
        self._information = [(b.design * b.design).T @ self._weights for b in self._model.effects]

    def __call__(
        self, log_variances: np.ndarray, effects: Sequence[np.ndarray], means: Sequence[np.ndarray]
    ) -> Distances:
        blocks = self._model.effects
        offsets = [drawn - mean for drawn, mean in zip(effects, means, strict=True)]
        # The last column is the precision of one that KNOWN indexes.
        inverse = np.exp(-np.column_stack([log_variances, np.zeros(len(log_variances))]))
        noise = inverse[:, self._noise_scales]
        fitted = sum(b.design @ offset.T for b, offset in zip(blocks, offsets, strict=True))
        weighted = fitted * (self._weights @ noise.T)
        squares = np.einsum("is,is->s", fitted, weighted)
        residuals, precisions = [], []
        for block, offset, information in zip(blocks, offsets, self._information, strict=True):
            prior = 0.0 if block.scale == FLAT else inverse[:, [block.scale]]
            pull = prior * offset
            squares += np.einsum("sj,sj->s", pull, offset)
            precisions.append(noise @ information.T + prior)
            residuals.append(((block.design.T @ weighted).T + pull) / np.sqrt(precisions[-1]))
        return Distances(residuals, precisions, squares)
