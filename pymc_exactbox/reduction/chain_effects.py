"""Draws of the effects of a model that was reduced to a chain."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.model import FLAT, LOG_2PI
from pymc_exactbox.reduction.chain import ROW
from pymc_exactbox.reduction.filtering import Filter
from pymc_exactbox.reduction.reduce import Reduction
from pymc_exactbox.runtime.lanes import LANES


class ChainSampler:
    """As `EffectsSampler`. The border is drawn first, then the sources that fit what is left."""

    def __init__(self, reduction: Reduction) -> None:
        assert reduction.series is not None
        self._reduction, self._series, form = reduction, reduction.series, reduction.full_form
        self._chain, self._m = self._series.chain, form.n_columns
        self._columns = np.column_stack([form.border, form.response])[: len(self._chain.loading)]
        self.entries = len(self._chain.state) + self._m

    def draw(
        self, log_variances: np.ndarray, rng: np.random.Generator | None
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """A (draws, size) array for each block, and each draw's weighted sum of squares."""
        return self._draw(log_variances, rng)[:2]

    def log_density(self, log_variances: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Of the response and the effects that were drawn, less a linear function of x."""
        return -0.5 * squares

    def through_a_draw(self, log_variances: np.ndarray) -> tuple[list[np.ndarray], float]:
        """A fixed draw, and its conditional log density."""
        effects, _, density = self._draw(log_variances[None], np.random.default_rng(0))
        return [block[0] for block in effects], float(density[0])

    def _draw(
        self, log_variances: np.ndarray, rng: np.random.Generator | None
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        reduction, size = self._reduction, len(log_variances)
        variances = np.exp(np.column_stack([log_variances, np.zeros(size)]))
        effects, (squares, density) = (
            np.empty((size, len(reduction.effect_scale))),
            np.empty((2, size)),
        )
        places = np.concatenate([reduction.columns, self._series.effects])
        for start in range(0, size, LANES):
            # The spare lanes repeat the last draw.
            some, count = (
                np.arange(start, start + LANES).clip(max=size - 1),
                min(LANES, size - start),
            )
            normals = np.zeros((self.entries, LANES))
            if rng is not None:
                normals[:, :count] = rng.standard_normal((count, self.entries)).T
            with np.errstate(all="ignore"):
                found = self._draw_lanes(variances[some].T.copy(), normals)
            rows = slice(start, start + count)
            effects[rows, places], squares[rows], density[rows] = (x.T[:count] for x in found)
        ends = np.cumsum([block.size for block in reduction.model.effects])[:-1]
        return reduction.conditioned.restore(np.split(effects, ends, axis=1)), squares, density

    def _draw_lanes(self, v: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, ...]:
        chain, m, n = self._chain, self._m, len(self._columns)
        scales = self._reduction.effect_scale[self._reduction.columns]
        prior = np.zeros((m, LANES))
        prior[scales != FLAT] = v[scales[scales != FLAT]] ** -0.5
        kalman = Filter(chain, v, np.ones((n, LANES)))
        fit = kalman.regress(self._columns, prior, np.ones((m, LANES), dtype=bool))
        first, sources = normals[:m], normals[None, m:]
        border = np.einsum("ijl,jl->il", fit.inverse[:m, :m], first) - fit.inverse[:m, m]
        left = fit.basis[m] - np.einsum("jil,jl->il", fit.basis[:m], first)
        seen = np.empty((1, n, LANES))
        kalman.to_innovations(sources, np.ones(len(chain.state), dtype=bool), seen)
        sources = (sources + kalman.to_sources(left[:n] - seen))[0]
        effects = np.vstack([border, (sources * kalman.sd)[chain.state != ROW]])

        squares = np.sum(sources**2, axis=0) + np.sum(left[n:] ** 2, axis=0)
        distance = np.sum(normals**2, axis=0) - np.sum(seen[0] ** 2, axis=0)
        roots = np.log(np.vstack([kalman.spread, fit.pivot, 1 / kalman.sd])).sum(axis=0)
        return effects, squares, roots - 0.5 * (distance + len(effects) * LOG_2PI)
