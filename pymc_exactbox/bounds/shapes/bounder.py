"""Choose the rule for each box, and the axis to cut it on. A bound holds whatever is chosen."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import (
    GAP,
    MASS_UPPER,
    NO_BOUND,
    REACH,
    RULE,
    SLOPE,
    SPLIT_AXIS,
    TOP,
    Axes,
)
from pymc_exactbox.bounds.kernels.roofs import FEATURES
from pymc_exactbox.bounds.shapes import kernels
from pymc_exactbox.bounds.shapes.ceiling import N_PLANES, Ceiling
from pymc_exactbox.bounds.shapes.covariance import ShapedCovariance
from pymc_exactbox.bounds.shapes.expansion import anchors_of, by_features, rates_at
from pymc_exactbox.bounds.target import Levels
from pymc_exactbox.model import LogPrior
from pymc_exactbox.runtime.running import compile_once

# With a wider gap than this, the ceiling may be the better bound.
_WIDE_GAP = 4.0
# By the eigenvalues at the centre: a box that is surely narrow, and one that hardly can be.
_NARROW_STEP, _WIDE_STEP = 0.5, 1.0
# A ceiling with less slack than this is on a plateau, where steps count for less.
_LITTLE_SLACK, _MUCH_SLACK = 3.0, 300.0
_MOST_REMEMBERED = 200_000

BoxRule = Callable[[np.ndarray, np.ndarray], np.ndarray]


class ShapeBounder:
    """`own` is each axis's prior, with its line."""

    def __init__(self, covariance: ShapedCovariance, axes: Axes, own: Sequence[LogPrior]) -> None:
        self._covariance, self._axes, self._own = covariance, axes, own
        self._ceiling, self._rates = (
            Ceiling(covariance, axes.centre),
            rates_at(covariance, axes.centre),
        )
        self._memory: dict[tuple[str, bytes], np.ndarray] = {}

    def __call__(self, lo: np.ndarray, hi: np.ndarray, levels: Levels) -> np.ndarray:
        (count, d), judge = lo.shape, TOP if levels.top > -math.inf else MASS_UPPER
        results = np.full((count, SLOPE + 2 * d), np.inf)

        def matter(rows: np.ndarray) -> np.ndarray:
            own = results[rows]
            return rows[(own[:, MASS_UPPER] >= levels.log_mass) & (own[:, TOP] >= levels.top)]

        def improve(rows: np.ndarray, rule: BoxRule) -> np.ndarray:
            found = self._remembered(rule, lo[rows], hi[rows])
            # Two planes are worth a little.
            lead = (found[:, RULE] == FEATURES) * 1.0 - (results[rows, RULE] == FEATURES)
            is_better = found[:, judge] < results[rows, judge] + lead
            is_better |= (results[rows, RULE] == np.inf) & ~np.isnan(found[:, RULE])
            is_better |= found[:, GAP] < _WIDE_GAP
            results[rows[is_better]] = found[is_better]
            return found

        steps = np.nan_to_num((hi - lo) / 2 * self._rates, nan=0.0, posinf=np.inf)
        steps = steps[:, :-1].max(axis=1, initial=0.0) + steps[:, -1]
        improve(np.flatnonzero(steps < _NARROW_STEP), self._expansions)
        rows = matter(np.flatnonzero(~(results[:, GAP] < _WIDE_GAP)))
        improve(rows, self._ceilings)
        rows = matter(rows)
        improve(rows[self._are_stiff(lo[rows], hi[rows])], self.precise_ceilings)
        rows = matter(rows)
        improve(rows[steps[rows] < _WIDE_STEP], self._expansions)
        rows = matter(rows[results[rows, RULE] != FEATURES])
        slacks = self._remembered(self._slacks, lo[rows], hi[rows])[:, :d]
        scores = np.log1p(np.minimum(slacks, _MUCH_SLACK)) + 0.1 * self._extents(lo[rows], hi[rows])
        results[rows, SPLIT_AXIS] = (scores + 10 * (slacks > 1e300)).argmax(axis=1)
        rows = rows[slacks.sum(axis=1) < _LITTLE_SLACK]
        axes = improve(rows, self._expansions)[:, SPLIT_AXIS]
        results[rows, SPLIT_AXIS] = np.where(np.isnan(axes), results[rows, SPLIT_AXIS], axes)
        centre = self._axes.centre
        results[:, -d:] = np.clip(anchors_of(lo, hi), centre - REACH, centre + REACH)
        return results

    def two_planes(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """For a caller to whom a ceiling is of no use."""
        results = self._expansions(lo, hi)
        axes, is_open = results[:, SPLIT_AXIS].copy(), np.isnan(results[:, RULE])
        results[is_open] = 0.0
        results[is_open, :SPLIT_AXIS] = np.inf, np.inf, -np.inf, np.inf, NO_BOUND
        results[:, SPLIT_AXIS] = np.where(
            np.isnan(axes), self._extents(lo, hi).argmax(axis=1), axes
        )
        return results

    def _remembered(self, rule: BoxRule, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """The trial, the certificate and its draws all begin with the same boxes."""
        memory, keys = self._memory, [(rule.__name__, x.tobytes()) for x in np.hstack([lo, hi])]
        found = [memory.get(key) for key in keys]
        if new := [i for i, row in enumerate(found) if row is None]:
            for i, row in zip(new, rule(lo[new], hi[new]), strict=True):
                found[i] = row
                if len(memory) < _MOST_REMEMBERED:
                    memory[keys[i]] = row
        return np.array(found) if found else np.zeros((0, SLOPE + 2 * lo.shape[1]))

    def _expansions(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return by_features(self._covariance, self._axes, lo, hi)

    def precise_ceilings(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return self._ceilings(lo, hi, is_precise=True)

    def _ceilings(self, lo: np.ndarray, hi: np.ndarray, is_precise: bool = False) -> np.ndarray:
        """The last columns have each variance's slack, which is infinite if its plane is level."""
        count, d = lo.shape
        heights, tilts = np.zeros((count, N_PLANES)), np.zeros((count, N_PLANES, d))
        slacks, out = np.zeros(lo.shape), np.zeros((count * N_PLANES, SLOPE + 2 * d))
        for i in np.lexsort([hi[:, -1], lo[:, -1]]):
            heights[i], tilts[i], slacks[i] = self._ceiling(lo[i], hi[i], is_precise)
        corners = (np.repeat(corner, N_PLANES, axis=0) for corner in (lo, hi))
        run = compile_once(kernels.raise_ceilings)
        run(self._axes, *corners, heights.ravel(), tilts.reshape(-1, d), out)
        merit = np.minimum(out[:, MASS_UPPER], 1e300) + np.minimum(out[:, TOP], 1e300)
        results = out[N_PLANES * np.arange(count) + merit.reshape(count, -1).argmin(axis=1)]
        results[:, -d:] = np.where(results[:, -d:] < math.inf, np.minimum(slacks, 1e299), math.inf)
        results[:, SPLIT_AXIS] = self._extents(lo, hi).argmax(axis=1)
        return results

    def _are_stiff(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return np.array(list(map(self._ceiling.needs_digits, lo, hi)), dtype=bool)

    def _extents(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Each axis's width, against its distance from the centre."""
        centre = self._axes.centre
        distance = np.maximum(np.maximum(lo - centre, centre - hi), 0.0)
        return np.where(hi - lo < math.inf, (hi - lo) / (1 + distance), 2 + 1 / (1 + distance))

    def _slacks(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """What each axis's width costs the ceiling. The shape's is found by holding it."""
        whole, (lower, upper) = self._remembered(self._ceilings, lo, hi), (lo.copy(), hi.copy())
        is_stiff = self._are_stiff(lo, hi)
        whole[is_stiff] = self._remembered(self.precise_ceilings, lo[is_stiff], hi[is_stiff])
        slacks, is_bounded = whole[:, -lo.shape[1] :].copy(), hi - lo < math.inf
        end = np.where(np.isinf(lo), hi, lo)
        outward = np.maximum(np.abs(end - self._axes.centre), 1.0) * np.where(np.isinf(lo), -1, 1)
        cuts = np.where(is_bounded, (lo + hi) / 2, end + outward)
        lower[:, -1], upper[:, -1] = cuts[:, -1], cuts[:, -1] + 1e-9 * (1 + np.abs(cuts[:, -1]))
        held = self._ceilings(lower, upper)
        slope = whole[:, SLOPE + lo.shape[1] - 1]
        drop = np.where(
            slope == 0, 0.0, slope * (np.where(slope > 0, hi[:, -1], lo[:, -1]) - cuts[:, -1])
        )
        gain = np.nan_to_num(whole[:, TOP] - drop - held[:, TOP], nan=1e299, posinf=1e299)
        # Holding it would take a factor of its own.
        gain[is_stiff] = 0.3 * self._covariance.form.n_rows * np.minimum(hi - lo, 1e3)[is_stiff, -1]
        slacks[:, -1] = np.where(slacks[:, -1] < math.inf, np.maximum(gain, 0.0), math.inf)
        for k, prior in enumerate(self._own[:-1]):
            bend = np.abs(prior.derivatives(cuts[:, k])[2]) * ((hi - lo)[:, k] / 2) ** 2 / 2
            slacks[:, k] += np.minimum(np.where(is_bounded[:, k], bend, 0.0), 1e299)
        return slacks
