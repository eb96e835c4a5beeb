"""A combination of axes, whose level sets run through the boxes at a slant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_exactbox.bounds.kernels.combinations import combination_ranges, shares_below
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.weights import Bounds
from pymc_exactbox.model.combinations import Combination, as_row
from pymc_exactbox.runtime.running import compile_once

# An unbounded side counts as this wide, when the axis of a cut is chosen.
_WIDEST = 8.0
_FARTHEST = 1e9


@dataclass(frozen=True)
class Slanted:
    """A `Measurable`, whose table has its least and its greatest value on each box."""

    of: Combination

    def ranges(self, boxes: Partition) -> np.ndarray:
        """Rounded outwards."""
        corners = map(np.ascontiguousarray, (boxes.lo, boxes.hi))
        return compile_once(combination_ranges)(*self._arrays(boxes), *corners)

    def table(self, boxes: Partition, log_floor: float) -> np.ndarray:
        slopes = np.abs(self.of.derivatives(boxes.middle)[0])
        is_own = np.isin(range(boxes.lo.shape[1]), self.of.axes)
        widths = np.minimum(boxes.hi - boxes.lo, _WIDEST)
        spans = is_own * np.maximum(slopes, 0.02 * widths**2) * widths
        # A box's shares are only as good as its planes.
        falls = np.nan_to_num(boxes.fall, posinf=0.0) @ is_own
        is_flat = np.isinf(boxes.gap) | (boxes.gap < falls) | (len(self.of.axes) > 2)
        return np.vstack(
            [self.ranges(boxes), np.where(is_flat, spans.argmax(axis=1), boxes.curved_axis)]
        )

    def cdf(self, boxes: Partition, table: np.ndarray, t: float) -> Bounds:
        shares, rows = np.tile(1.0 * (table[1] <= t), (2, 1)), (table[0] < t) & (t < table[1])
        some = boxes[np.flatnonzero(rows)]
        arrays = map(np.ascontiguousarray, (some.lo, some.hi, some.results))
        shares[:, rows] = compile_once(shares_below)(*self._arrays(boxes), float(t), *arrays)
        return shares[0], shares[1]

    def guess(self, measure: Measure, table: np.ndarray, q: float) -> float:
        masses = np.nan_to_num(measure.lower + np.minimum(measure.upper, 3 * measure.lower))
        if not masses.sum() > 0:
            return 0.0
        low, high = (
            _weighted_quantile(ends, masses, q) for ends in table[:2].clip(-_FARTHEST, _FARTHEST)
        )

        def excess(t: float) -> float:
            return masses @ np.mean(self.cdf(measure.boxes, table, t), axis=0) / masses.sum() - q

        if not excess(low) < 0 < excess(high):
            return (low + high) / 2
        return scipy.optimize.brentq(
            excess, low, high, xtol=1e-4 * min(high - low, 1.0), disp=False
        )

    def _arrays(self, boxes: Partition) -> tuple[np.ndarray, float, np.ndarray]:
        d = boxes.lo.shape[1]
        return as_row(self.of.weights, d), float(self.of.bend), as_row(self.of.odds, d)


def _weighted_quantile(values: np.ndarray, masses: np.ndarray, q: float) -> float:
    order = np.argsort(values)
    totals = np.cumsum(masses[order])
    return float(values[order[np.searchsorted(totals, q * totals[-1])]])
