"""Rule -4: planes above the likelihood, from a tangent of G and a contrast for Q."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_exactbox.certificate.verify.arrays import stacked
from pymc_exactbox.certificate.verify.doubles import DoubleBalls
from pymc_exactbox.certificate.verify.shapes import families
from pymc_exactbox.certificate.verify.shapes.contrasts import Dual, dual, raised
from pymc_exactbox.certificate.verify.shapes.pivots import PivotProofs
from pymc_exactbox.certificate.verify.shapes.rows import (
    LIMIT,
    ExactWhitener,
    ShapeRows,
    exact,
    norm,
    trace,
    whitened,
)
from pymc_exactbox.certificate.verify.shapes.vanishing import vanishing_bound
from pymc_exactbox.model.shapes import Kernel

_N_LENGTHS, _FARTHEST, _DEPTH = 7, 1e30, 16.0


class _Slab(NamedTuple):
    """A slice. `steps` are logs, and so are `least` and `most` but for a kernel."""

    low: float
    high: float
    steps: np.ndarray
    least: DoubleBalls | np.ndarray | None
    most: DoubleBalls | np.ndarray | None
    largest_entry: float


class _Floor(NamedTuple):
    """By the slice's ends, or for all of it: G is at least ``value + g @ (x - anchor)``."""

    value: DoubleBalls
    g: DoubleBalls


class CeilingProofs:
    def __init__(self, rows: ShapeRows, centre: np.ndarray) -> None:
        self._rows, form, self._centre = rows, rows.form, np.append(centre[:-1], 0.0)
        self._first = form.columns.any(axis=0).argmax(axis=0)
        self._pivots = PivotProofs(rows, form.family) if isinstance(form.family, Kernel) else None
        self._slab = functools.lru_cache(2)(self._on_slice)

    def planes(
        self, lo: np.ndarray, hi: np.ndarray, is_precise: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Heights and tilts, for which ``-(G + Q) / 2 <= height + tilts @ x`` on the box."""
        at, low, high = self._slab(lo[-1], hi[-1]), np.append(lo[:-1], 0.0), np.append(hi[:-1], 0.0)
        lowest = np.where(self._rows.form.line_count > 0, high, low)
        anchor = np.where(
            low > -math.inf, np.minimum((low + high) / 2, low + (high < math.inf)), lowest
        )
        largest = np.where(high - low < math.inf, np.logaddexp(low, high) - math.log(2), high)
        floors = [self._dense(at, anchor, low), _sequential(at.steps, anchor)]
        duals = [self._dual(at, largest)]
        if is_precise and self._pivots is not None:
            floors += [_sequential(x, anchor) for x in self._pivots.steps(at.low, at.high, anchor)]
            duals += self._pivots.duals(at.low, at.high, largest)
        for floor, contrast in itertools.product(floors, duals):
            if floor is not None and np.isfinite(floor.value.lower().mid).all():
                yield self._joined(at, floor, contrast, low, high, anchor, largest)
        anchor[(high <= self._centre - _DEPTH) & (self._rows.form.line_count == 0)] = -math.inf
        is_empty = ((at.steps > -math.inf) & (anchor > -math.inf)[:, None]).sum(axis=0) == 0
        if is_empty.any():
            value, g = _sequential(at.steps[:, ~is_empty], anchor)
            more, tilt = vanishing_bound(self._rows, is_empty, (at.low, at.high), high)
            floor, contrast = _Floor(value + more, g), Dual.none(len(lo))
            heights, tilts = self._joined(at, floor, contrast, low, high, anchor, largest)
            tilts[:, -1] += tilt
            yield heights, tilts

    def _joined(
        self,
        at: _Slab,
        floor: _Floor,
        contrast: Dual,
        low: np.ndarray,
        high: np.ndarray,
        anchor: np.ndarray,
        largest: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each length of the contrast. Arrays run over [length, end, owner]."""
        is_bounded, is_upwards = high - low < math.inf, (high == math.inf)
        half = np.where(is_bounded, (high - low) / 2, 0.0)
        chords = np.where(half > 1e-8, np.tanh(half) / half, 1.0) * is_bounded * (half > 0)
        ends = np.where(np.isinf([low, high]), [high, low], [low, high])
        origin = ends.mean(axis=0)
        # Each variance over the contrast's is at most level + chord * (x - origin).
        level = exact(np.zeros(len(low)))
        for end in ends:
            level = level.max((exact(end) - largest).exp() - (exact(end) - origin) * chords)
        level = level.where(is_bounded, 1.0)
        q = contrast.q.mean(axis=0)
        lengths = np.zeros(_N_LENGTHS)
        if q.any():
            ratios = (1 + q @ (chords * half) / q.sum()) ** np.linspace(-1, 1, _N_LENGTHS)
            lengths = contrast.values.mean() / q.sum() * ratios
        length = exact(np.append(0.0, lengths)[:, None])
        weights = (length * length)[..., None] * contrast.q
        moved = (exact(origin) - anchor).where(anchor > -math.inf, 0.0)
        G = floor.value + (floor.g * moved).sum(1)
        values = -(G + 2 * length * contrast.values - (weights * level).sum(2)) / 2
        slopes = (weights * chords - floor.g) / 2
        # On an endless axis only G has a slope, which cannot be below zero, and may be exactly so.
        outer = np.where(
            is_upwards, floor.g.lower().mid.min(axis=0), floor.g.upper().mid.max(axis=0)
        )
        outer = -np.maximum(outer, 0.0) / 2 * (anchor > -math.inf)
        tilts = np.where(is_bounded, slopes.mid.mean(axis=1), outer)
        reach = abs(exact(ends[0]) - origin).max(abs(exact(ends[1]) - origin))
        values += (abs(slopes - tilts[:, None]) * reach).sum(2)
        tilts[:, -1] = 0.0
        values -= (exact(tilts) * origin).sum(1)[:, None]
        if values.shape[1] == 2 and self._rows.scale.is_linear:
            power = self._rows.scale.power
            tilts[:, -1] = (values.mid[:, 1] - values.mid[:, 0]) / (at.high - at.low) * power
            values -= exact(tilts[:, -1:]) * [at.low, at.high] / power
        return values.upper().mid.max(axis=1), tilts

    def _on_slice(self, lo: float, hi: float) -> _Slab:
        rows, form, family = self._rows, self._rows.form, self._rows.form.family
        low, high = rows.own_range(lo, hi)
        level, slope = form.columns[:, self._first, np.arange(form.n_columns)]
        # The least size of each column's first entry. An endless slice has none at that end.
        ends = [(exact(slope) * s + level) if math.isfinite(s) else None for s in (low, high)]
        least = exact(np.zeros(len(level)))
        for sign in (1, -1):
            sides = [
                exact(np.where(sign * slope * s > 0, 1e300, -1.0)) if end is None else end * sign
                for end, s in zip(ends, (low, high), strict=True)
            ]
            least = least.max(sides[0].min(sides[1]))
        logs = 2 * least.where(slope != 0, np.abs(level)).lower().log().lower().mid
        logs, entry = np.where(np.isnan(logs), -math.inf, logs), 0.0
        between: tuple[Any, Any] = None, None
        if isinstance(family, Kernel):
            between = families.kernel_between(family, low, high)
            entry = np.abs(between[1].mid).max()
            between = rows.spread(between[0]), rows.spread(between[1])
            floor = families.kernel_floor(family, high)
            logs[form.n_plain :] = np.nextafter(logs[form.n_plain :] + floor, -math.inf)
        elif family is not None:
            between = families.logs_between(family, low, high)
            logs[form.n_plain :] = np.nextafter(logs[form.n_plain :] + between[0], -math.inf)
        # Each sum is taken relative to its largest term.
        tops, at = np.full((rows.d, form.n_rows), -math.inf), (form.owners, self._first)
        np.maximum.at(tops, at, logs)
        shares = np.nan_to_num((exact(logs) - tops[at]).exp().lower().mid).clip(0.0)
        totals = np.zeros(tops.shape)
        np.add.at(totals, at, shares)
        steps = ((exact(totals) * (1 - form.n_columns * 2.0**-52)).log() + tops).lower().mid
        return _Slab(low, high, np.where(np.isnan(steps), -math.inf, steps), *between, entry)

    def _dense(self, at: _Slab, anchor: np.ndarray, low: np.ndarray) -> _Floor | None:
        rows, variances = self._rows, _lowered(anchor)
        if not rows.bent:
            parts = rows.plain(0.0) * variances[:, None, None]
            if isinstance(at.least, DoubleBalls):
                parts = rows.with_family(parts, at.least * variances[rows.owner])
            elif at.least is not None:
                logs = np.nextafter(anchor[rows.owner] + at.least, -math.inf)
                parts = rows.with_family(parts, rows.spread(exact(_lowered(logs))))
            return _tangents([parts], True)
        if not max(-at.low, at.high) < _FARTHEST:
            return None
        half = (exact(at.high) - at.low) / 2
        ends = [rows.plain(s) - rows.grams[2] * (half * half) for s in (at.low, at.high)]
        # The kernels ask for a margin, and their choice must be followed.
        sizes = 2 * self._sizes(max(-at.low, at.high))
        margins = 2.0**-40 * rows.form.n_rows * sizes[:, :, None] * np.eye(rows.form.n_rows)
        is_convex = all(
            ExactWhitener.of(x[k] - margins[k]) is not None and _is_positive(x[k])
            for x in ends
            for k in rows.bent
        )
        variances = variances if is_convex else _lowered(low)
        return _tangents([x * variances[:, None, None] for x in ends], is_convex)

    def _sizes(self, furthest: float) -> np.ndarray:
        """As the kernels have them. They only guide the choice of a contrast."""
        lengths = np.array([np.linalg.norm(x, axis=2) for x in self._rows.owned])
        return (lengths[:, 0] + furthest * lengths[:, 1]) ** 2

    def _dual(self, at: _Slab, largest: np.ndarray) -> Dual:
        rows, (variances, is_lost), k = self._rows, raised(largest), self._rows.owner
        is_open = np.any(
            [x.any(axis=(0, 2)) & lost for x, lost in zip(rows.owned, is_lost, strict=True)], 0
        )
        has_ends = bool(rows.bent) and max(-at.low, at.high) < _FARTHEST
        places = [at.low, at.high] if has_ends else [0.0]
        is_open |= rows.form.columns[1].any(axis=1) & (not has_ends)
        parts = [rows.plain(s) * variances[:, None, None] for s in places]
        sizes = self._sizes(max(map(abs, places))) * variances[:, None]
        if isinstance(at.most, DoubleBalls):
            parts = [rows.with_family(parts[0], at.most * variances[k])]
            sizes[k] += variances[k] * at.largest_entry * np.abs(rows.basis).sum(axis=1) ** 2
            is_open |= rows.basis.any(axis=1) & is_lost[k]
        elif at.most is not None:
            weights, is_lost = raised(np.nextafter(largest[k] + at.most, math.inf))
            parts = [rows.with_family(parts[0], rows.spread(exact(weights)))]
            sizes[k] += rows.basis**2 @ weights
            is_open |= rows.basis[:, is_lost].any(axis=1)
        response = rows.form.response
        return dual(parts, sizes, exact(response), np.abs(response[0]), ~is_open, (at.low, at.high))


def _lowered(logs: np.ndarray) -> np.ndarray:
    return np.where(logs >= -LIMIT, exact(np.clip(logs, -LIMIT, LIMIT)).exp().lower().mid, 0.0)


def _is_positive(matrix: DoubleBalls) -> bool:
    found = ExactWhitener.of(matrix)
    return found is not None and bool((0.9 - norm(found.miss)).is_nonnegative())


def _tangents(ends: list[DoubleBalls], has_slopes: bool) -> _Floor | None:
    values, slopes = [], []
    for parts in ends:
        if (found := ExactWhitener.of(parts.sum())) is None:
            return None
        miss = norm(found.miss)
        share = miss / (0.5 - miss).if_nonnegative() / 2
        values.append(found.G + trace(found.miss) - miss * share)
        P = whitened(found.W, parts)
        g = trace(P).widened(stacked([norm(P[k]) for k in range(P.shape[0])]) * share)
        slopes.append(g.where(has_slopes, 0.0))
    return _Floor(stacked(values), stacked(slopes))


def _sequential(steps: np.ndarray, anchor: np.ndarray) -> _Floor:
    """The tangent of the sum of the logs of the rows' own variances."""
    is_used = (steps > -math.inf) & (anchor > -math.inf)[:, None]
    tops = (steps + anchor[:, None]).max(axis=0, initial=-math.inf)
    shares = (exact(steps) + anchor[:, None] - tops).exp().where(is_used, 0.0)
    totals = shares.sum()
    return _Floor((totals.log() + tops).sum()[None], (shares / totals).sum(1)[None])
