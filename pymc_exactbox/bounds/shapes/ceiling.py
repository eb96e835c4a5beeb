"""Planes above the log likelihood on any box, from a tangent of G and a contrast for Q."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.shapes.contrasts import ContrastBound, above, best_contrast
from pymc_exactbox.bounds.shapes.covariance import (
    ETA,
    LIMIT,
    ShapedCovariance,
    factored,
    is_positive,
)
from pymc_exactbox.bounds.shapes.families import KernelCurve
from pymc_exactbox.bounds.shapes.pivots import KernelPivots
from pymc_exactbox.bounds.shapes.vanishing import VanishingRows

# The share of the covariance that is set aside for the reduction's rounding.
BLURRED = 1e-4
# This share more lets the checker, which rounds otherwise, prove the same planes.
_MARGIN = 1e-5
# The contrast is tried at this many lengths, of which the first is zero.
N_PLANES = 8
# A kernel needs more digits once its variance is this many times the least noise, in logs.
_STIFF = 12.0
# This far below the centre, in logs, a variance may count as zero.
DEPTH = 16.0
# No end of a slice that is further out counts as finite.
_FARTHEST = 1e30


class OnSlice(NamedTuple):
    """On a slice, s runs from `low` to `high`, and the family lies from `least` to `most`.

    Those are logs of variances, or a kernel's parts of the covariance, each with its sizes.
    `steps[k, i]` is the log of the least variance that owner k adds to row i and to none before.
    """

    low: float
    high: float
    steps: np.ndarray
    least: tuple[np.ndarray, ...]
    most: tuple[np.ndarray, ...]


class TangentOfG(NamedTuple):
    """G is at least ``value + g @ (x - anchor)``, where each g may be wrong by `doubt`."""

    value: float
    g: np.ndarray
    doubt: float


class Roof(NamedTuple):
    """``-(G + Q) / 2 <= heights[j] + tilts[j] @ x`` for each j. `slack` is a guess, by axis."""

    heights: np.ndarray
    tilts: np.ndarray
    slack: np.ndarray


class _Spans(NamedTuple):
    """Each owner's log variance on a box.

    G's tangent touches at `anchor`, and the contrast is chosen at `largest`. A variance is at most
    that one times ``1 + chords * (x - origin)``. `outwards` points along an endless axis.
    """

    low: np.ndarray
    high: np.ndarray
    origin: np.ndarray
    half: np.ndarray
    outwards: np.ndarray
    anchor: np.ndarray
    largest: np.ndarray
    chords: np.ndarray

    @classmethod
    def of(cls, lo: np.ndarray, hi: np.ndarray, has_line: np.ndarray) -> _Spans:
        rows = []
        for low, high, is_lined in zip(
            [*lo[:-1].tolist(), 0.0], [*hi[:-1].tolist(), 0.0], has_line, strict=True
        ):
            if low == -math.inf:
                # A variance that vanishes is left out of G, unless its line outweighs its tangent.
                rows.append([low, high, high, 0.0, -1.0, high if is_lined else low, high, 0.0])
            elif high == math.inf:
                rows.append([low, high, low, 0.0, 1.0, low, high, 0.0])
            else:
                middle, half = (low + high) / 2, (high - low) / 2
                largest = high + math.log1p(math.expm1(-2 * half) / 2)
                chord = math.tanh(half) / half if half else 0.0
                rows.append([low, high, middle, half, 0.0, min(middle, low + 1), largest, chord])
        return cls._make(np.array(rows).T)


class Ceiling:
    """Its arrays run over the owners: the axes of the variances, and then the known variance."""

    def __init__(self, covariance: ShapedCovariance, centre: np.ndarray) -> None:
        self._covariance, self._form = covariance, covariance.form
        self._centre = np.append(centre[:-1], 0.0)
        form, curve = self._form, covariance.curve
        is_used = np.asarray(form.columns.any(axis=0))
        self._first = is_used.argmax(axis=0)
        self._leads = form.columns[:, self._first, np.arange(form.n_columns)]
        owners = np.eye(covariance.d)[form.owners[: form.n_plain]]
        self._reached = (is_used[:, : form.n_plain] @ owners).T > 0
        self._is_bent = np.asarray(form.columns[1].any(axis=1))
        self._pivots = KernelPivots(covariance) if isinstance(curve, KernelCurve) else None
        self._vanishing = VanishingRows(covariance)
        self._on_slice = functools.lru_cache(covariance.cached(2))(self._slice)

    def __call__(self, lo: np.ndarray, hi: np.ndarray, is_precise: bool = False) -> Roof:
        at, box = self._on_slice(lo[-1], hi[-1]), _Spans.of(lo, hi, self._form.line_count > 0)
        tangents, contrast = self._dense_G(at, box.anchor, box.low), self._contrast(at, box.largest)
        options = [at.steps]
        if is_precise and self._pivots is not None:
            options += self._pivots.steps(at.low, at.high, box.anchor)
            finer = self._pivots.contrast(at.low, at.high, box.largest)
            contrast = finer if finer.Q > contrast.Q else contrast
        for steps in options:
            if (other := _by_steps(steps, box.anchor)).value > min(x.value for x in tangents):
                tangents = [other]
        heights, tilts = self._planes(at, box, tangents, contrast)
        slack = _slack(at, box, tangents[0], contrast)

        # The plane of no contrast gives way to that for vanishing rows, if there are any.
        is_deep = (box.high <= self._centre - DEPTH) & (self._form.line_count == 0)
        anchor = np.where(is_deep, -math.inf, box.anchor)
        is_empty = (at.steps + anchor[:, None]).max(axis=0) == -math.inf
        if is_empty.any():
            rest = _by_steps(at.steps[:, ~is_empty], anchor)
            more, rise = self._vanishing(is_empty, at.low, at.high, box.high)
            tangents, box = [rest._replace(value=rest.value + more)], box._replace(anchor=anchor)
            (height, *_), (tilt, *_) = self._planes(at, box, tangents, ContrastBound.none(len(lo)))
            tops = np.nan_to_num(
                heights + tilts @ box.origin + np.abs(tilts) @ box.half, nan=math.inf
            )
            if height + tilt @ box.origin < tops[0]:
                heights[0], tilts[0] = height, tilt
                if rise:
                    heights[0] -= rise * (at.low - ETA * abs(at.low))
                    tilts[0, -1] = rise * self._covariance.length_rate
            if not height + tilt @ box.origin > tops.min():
                slack[box.low == -math.inf] = math.inf
            slack[is_deep] = 0.0
        return Roof(heights, tilts, slack)

    def _planes(
        self, at: OnSlice, box: _Spans, tangents: list[TangentOfG], contrast: ContrastBound
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each length of the contrast. Arrays run over [length, end of the slice, owner]."""
        form, origin, half, is_used = self._form, box.origin, box.half, box.anchor > -math.inf
        moved = np.where(is_used, origin - box.anchor, 0.0)
        g, doubt = np.array([x.g for x in tangents]), max(x.doubt for x in tangents)
        G = np.array([x.value for x in tangents]) + g @ moved - doubt * (moved + half).sum()
        g = np.maximum(g - (doubt + _MARGIN * g) * box.outwards * is_used, 0.0)
        lengths = contrast.lengths(box.chords * half, N_PLANES)[:, None]
        variances = lengths**2 * contrast.q.sum(axis=1)
        values = (variances - G) / 2 - lengths * contrast.values
        slopes = (lengths[..., None] ** 2 * (contrast.q * box.chords) - g) / 2
        heights, tilts = values[:, 0], slopes[:, 0]
        size = (
            form.n_rows + form.line_count.sum() + form.line_squares[-1] + 2 * variances.max(axis=1)
        )
        rounded = size + np.abs(G).max() + np.abs(slopes).max(axis=1) @ (np.abs(origin) + half)
        if values.shape[1] == 2:
            tilts = np.where(box.outwards > 0, slopes.max(axis=1), slopes.min(axis=1))
            tilts = np.where(box.outwards == 0, slopes.mean(axis=1), tilts)
            values = values + np.abs(slopes - tilts[:, None]) @ half
            heights = values.max(axis=1)
        tilts[:, -1] = 0.0
        if values.shape[1] == 2 and (rate := self._covariance.linear_rate):
            rise = (values[:, 1] - values[:, 0]) / (at.high - at.low)
            heights, tilts[:, -1] = values[:, 0] - rise * at.low, rise * rate
            rounded += np.abs(rise) * max(-at.low, at.high)
        allowance = (BLURRED * bool(form.blur) + _MARGIN) * size + ETA * rounded
        return heights + allowance - tilts @ origin, tilts

    def needs_digits(self, lo: np.ndarray, hi: np.ndarray) -> bool:
        """Whether doubles may be what limits the bound. It is a guess."""
        if self._pivots is None:
            return False
        k, high = self._covariance.owner, np.append(np.where(hi < math.inf, hi, lo)[:-1], 0.0)
        floor = np.logaddexp.reduce(self._on_slice(lo[-1], hi[-1]).steps + high[:, None]).min()
        return bool(np.append(lo[:-1], 0.0)[k] > floor + _STIFF > -math.inf)

    def _slice(self, lo: float, hi: float) -> OnSlice:
        covariance, form = self._covariance, self._form
        low, high = covariance.own_range(lo, hi)
        level, slope = self._leads
        squares = level**2
        if covariance.is_bent:
            ends = [np.where(slope == 0, level, level + s * slope) for s in (low, high)]
            least = np.where(ends[0] * ends[1] > 0, np.minimum(*np.abs(ends)), 0.0)
            squares = np.clip(least - ETA * np.abs(level), 0.0, 1e150) ** 2
        logs, steps = np.log(squares), np.full((covariance.d, form.n_rows), -math.inf)
        sides: list[tuple[np.ndarray, ...]] = [(), ()]
        if isinstance(covariance.curve, KernelCurve):
            sides = list(map(covariance.spread, covariance.curve.between(low, high)))
            logs[form.n_plain :] += covariance.curve.log_floor(high)
        elif covariance.curve is not None:
            sides = [(side,) for side in covariance.curve.between(low, high)]
            logs[form.n_plain :] += sides[0][0]
        np.logaddexp.at(steps, (form.owners, self._first), logs)
        return OnSlice(low, high, steps, *sides)

    def _dense_G(self, at: OnSlice, anchor: np.ndarray, low: np.ndarray) -> list[TangentOfG]:
        """One for the whole slice, or one for each of its ends."""
        covariance, k, variances = self._covariance, self._covariance.owner, _below(anchor)
        if not covariance.is_bent:
            parts, sizes = covariance.parts(variances, 0.0)
            if len(at.least) == 2:
                parts[k] += variances[k] * at.least[0]
                sizes[k] += variances[k] * at.least[1]
            elif at.least:
                own, own_sizes = covariance.spread(_below(anchor[k] + at.least[0]))
                parts[k] += own
                sizes[k] += own_sizes
            return [_tangent(parts, sizes)]
        nothing, furthest = TangentOfG(-math.inf, np.zeros(len(anchor)), 0.0), max(-at.low, at.high)
        if not furthest < _FARTHEST:
            return [nothing]
        # Each part is above its tangent in s, and the sum of those has a concave log determinant.
        dip, units = (at.high - at.low) ** 2 / 4 * covariance.grams[2], np.ones(len(anchor))
        ends = [covariance.parts(units, s)[0] - dip for s in (at.low, at.high)]
        sizes = 2 * covariance.sizes(units, furthest)
        # It has a tangent in x only if those parts are positive.
        is_convex = all(is_positive(x[k], sizes[k]) for x in ends for k in covariance.bent_owners)
        variances, found = variances if is_convex else _below(low), []
        for parts in ends:
            value, g, doubt = _tangent(parts * variances[:, None, None], sizes * variances[:, None])
            if value == -math.inf:
                return [nothing]
            found.append(TangentOfG(value, g * is_convex, doubt))
        return found

    def _contrast(self, at: OnSlice, largest: np.ndarray) -> ContrastBound:
        covariance, k = self._covariance, self._covariance.owner
        variances, is_lost = above(largest)
        is_open, places = self._reached[is_lost].any(axis=0), [0.0]
        if covariance.is_bent and max(-at.low, at.high) < _FARTHEST:
            places = [at.low, at.high]
        elif covariance.is_bent:
            is_open = is_open | self._is_bent
        matrices, each = zip(*(covariance.parts(variances, s) for s in places), strict=True)
        sizes = np.max(each, axis=0)
        if len(at.most) == 2:
            matrices[0][k] += variances[k] * at.most[0]
            sizes[k] += variances[k] * at.most[1]
            is_open = is_open | (is_lost[k] & covariance.basis.any(axis=1))
        elif at.most:
            weights, is_lost = above(largest[k] + at.most[0])
            own, own_sizes = covariance.spread(weights)
            matrices[0][k] += own
            sizes[k] += own_sizes
            is_open = is_open | covariance.basis[:, is_lost].any(axis=1)
        response, ends = self._form.response, (at.low, at.high)
        return best_contrast(matrices, sizes, response, np.abs(response[0]), ~is_open, ends)


def _slack(at: OnSlice, box: _Spans, tangent: TangentOfG, contrast: ContrastBound) -> np.ndarray:
    """A guess at what each variance's width costs."""
    pull = tangent.g + contrast.q[0] * (contrast.Q and contrast.Q / contrast.q[0].sum())
    slack = pull * np.where(box.outwards == 0, np.minimum(box.half**2 / 4, 0.5), 0.5)
    slack += np.maximum(box.half - 1, 0.0) * (pull > 0.01)
    for k in np.flatnonzero(box.anchor == -math.inf):
        raised = np.where(np.arange(len(slack)) == k, box.high, box.anchor)
        slack[k] += np.fmax(_by_steps(at.steps, raised).value - tangent.value, 0.0) / 2
    slack[np.isnan(slack) | (box.outwards > 0)] = math.inf
    return slack


def _below(logs: np.ndarray) -> np.ndarray:
    return np.where(logs >= -LIMIT, np.exp(np.minimum(logs, LIMIT)), 0.0)


def _by_steps(steps: np.ndarray, anchor: np.ndarray) -> TangentOfG:
    """Given the rows before it, a row keeps the variance of the effects that begin there."""
    logs = steps + anchor[:, None]
    rows = np.logaddexp.reduce(logs, axis=0)
    doubt = ETA * float(
        len(rows) + np.abs(rows).sum() + len(rows) * np.abs(anchor[anchor > -math.inf]).max()
    )
    if not doubt < 0.01:
        return TangentOfG(-math.inf, np.zeros(len(anchor)), 0.0)
    return TangentOfG(float(rows.sum()) - doubt, np.exp(logs - rows).sum(axis=1), doubt)


def _tangent(parts: np.ndarray, sizes: np.ndarray) -> TangentOfG:
    found = factored(parts.sum(axis=0), sizes.sum(axis=0))
    if found is None:
        return TangentOfG(-math.inf, np.zeros(len(parts)), 0.0)
    g = parts.reshape(len(parts), -1) @ (found.whitener.T @ found.whitener).ravel()
    doubt = 4 * ETA * found.kappa
    return TangentOfG(found.G - doubt, g, doubt * (1 + math.sqrt(len(parts[0]))))
