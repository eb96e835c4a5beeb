"""The density of independent parts, as one target. Only regions and pictures need its boxes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_exactbox.bounds.kernels import boxes as layout
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.bounds.target import NO_LEVELS, Levels
from pymc_exactbox.certificate.weights import SUM_ROUNDING


class ProductTarget:
    """A `Target` whose log density is the sum of the `factors`', each on its own `axes`."""

    def __init__(self, factors: Sequence[RowTarget], axes: Sequence[np.ndarray]) -> None:
        self._factors = list(zip(factors, axes, strict=True))
        self._order = np.argsort(np.concatenate(axes))
        self.centre = self._joined([factor.centre for factor in factors])
        self.lower = self._joined([factor.lower for factor in factors])
        self.upper = self._joined([factor.upper for factor in factors])
        priors = [prior for factor in factors for prior in factor.priors]
        self.priors = tuple(priors[k] for k in self._order)

    def bound(
        self,
        lo: np.ndarray,
        hi: np.ndarray,
        anchors: np.ndarray | None = None,
        levels: Levels = NO_LEVELS,
    ) -> np.ndarray:
        """Many boxes share a side, so each part has few to bound, and needs no thrift."""
        sides = []
        for factor, axes in self._factors:
            corners = np.ascontiguousarray(np.hstack([lo[:, axes], hi[:, axes]]))
            keys = corners.view(f"V{corners.shape[1] * corners.itemsize}").ravel()
            _, first, same = np.unique(keys, return_index=True, return_inverse=True)
            low, high = np.hsplit(corners[first], 2)
            sides.append(Partition(low, high, factor.bound(low, high))[same])

        def total(values: list[np.ndarray], direction: int) -> np.ndarray:
            pad = SUM_ROUNDING * np.abs(values).sum(axis=0)
            return np.sum(values, axis=0) + direction * np.where(np.isfinite(pad), pad, 0.0)

        results, d = np.empty((len(lo), layout.SLOPE + 2 * lo.shape[1])), lo.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):
            tops = [side.top for side in sides]
            results[:, layout.TOP] = total(tops, 1)
            pad = 2 * SUM_ROUNDING * np.abs(tops).sum(axis=0)
            results[:, layout.GAP] = total([pad, *(side.gap for side in sides)], 1)
            results[:, layout.MASS_LOWER] = total([side.mass_lower for side in sides], -1)
            results[:, layout.MASS_UPPER] = total([side.mass_upper for side in sides], 1)
            doubt = [np.fmin(side.mass_upper - side.mass_lower, 1e6) for side in sides]
            loosest = np.argmax(
                np.add(doubt, [np.isinf(side.mass_upper) for side in sides]), axis=0
            )
        own = [axes[side.curved_axis] for side, (_, axes) in zip(sides, self._factors, strict=True)]
        results[:, layout.SPLIT_AXIS] = np.choose(loosest, own)
        results[:, layout.RULE] = layout.NO_BOUND
        results[:, layout.SLOPE : layout.SLOPE + d] = self._joined([side.slope for side in sides])
        results[:, layout.SLOPE + d :] = self._joined([side.anchor for side in sides])
        return results

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, allowances = self._each(RowTarget.evaluate, points)
        pad = SUM_ROUNDING * np.abs(values).sum(axis=0)
        return np.sum(values, axis=0), np.sum(allowances, axis=0) + pad

    def enclose(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._each(RowTarget.enclose, points)
        return np.sum(lower, axis=0), np.sum(upper, axis=0)

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, gradients, blocks = self._each(RowTarget.derivatives, points)
        hessians = np.zeros((*points.shape, points.shape[1]))
        for block, (_, axes) in zip(blocks, self._factors, strict=True):
            hessians[:, axes[:, None], axes] = block
        return np.sum(values, axis=0), self._joined(gradients), hessians

    def low_mass_guess(self) -> float:
        return sum(factor.low_mass_guess() for factor, _ in self._factors)

    def _each(self, method: Callable[[RowTarget, np.ndarray], Any], points: np.ndarray) -> Any:
        return zip(
            *(method(factor, points[:, axes]) for factor, axes in self._factors), strict=True
        )

    def _joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays, axis=-1)[..., self._order]
