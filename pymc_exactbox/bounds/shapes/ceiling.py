"""An upper bound on the likelihood over any box, from a least G and a least Q."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_exactbox.bounds.shapes.covariance import ETA, ShapedCovariance, factored
from pymc_exactbox.bounds.shapes.expansion import LIMIT
from pymc_exactbox.bounds.shapes.families import KernelCurve
from pymc_exactbox.bounds.shapes.pivots import KernelPivots
from pymc_exactbox.bounds.shapes.vanishing import VanishingRows

# The share of the covariance that is set aside for the reduction's rounding.
BLURRED = 1e-4
# A kernel needs more digits once its trace is this many times the least noise, in logs.
_STIFF = 20.0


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


class Ceiling:
    def __init__(self, covariance: ShapedCovariance) -> None:
        self._covariance, self._form = covariance, covariance.form
        form, curve = self._form, covariance.curve
        is_used = form.columns.any(axis=0)
        self._first = is_used.argmax(axis=0)
        self._leads = form.columns[:, self._first, np.arange(form.n_columns)]
        plain, owners = slice(form.n_plain), np.eye(covariance.d)[form.owners[: form.n_plain]]
        self._reached = (is_used[:, plain] @ owners).T > 0
        self._is_bent = form.columns[1].any(axis=1)
        self._pivots = KernelPivots(covariance) if isinstance(curve, KernelCurve) else None
        self._vanishing = VanishingRows(covariance)
        self._on_slice = functools.lru_cache(covariance.cached(2))(self._slice)

    def __call__(
        self, lo: np.ndarray, hi: np.ndarray, is_precise: bool = False
    ) -> tuple[float, np.ndarray]:
        """A height and tilts, such that ``-(G + Q) / 2 <= height + tilts @ x`` on the box."""
        form, at = self._form, self._on_slice(lo[-1], hi[-1])
        low, high = np.append(lo[:-1], 0.0), np.append(hi[:-1], 0.0)
        rows = np.logaddexp.reduce(at.steps + low[:, None], axis=0)
        G, Q = max(rows.sum(), self._dense_G(at, low)), self._dense_Q(at, high)
        if is_precise and self._pivots is not None:
            G = max(G, self._pivots.least_G(at.low, at.high, low))
            if (found := self._pivots.upper_parts(at.low, at.high, high)) is not None:
                Q = max(Q, least_Q(*found))
        tilts = np.zeros(len(lo))
        if -math.inf == G:
            # A noise that vanishes stays in G, and its own line outweighs it.
            for k in np.flatnonzero(form.line_count[:-1]):
                is_own = (rows == -math.inf) & (at.steps[k] > -math.inf)
                rows[is_own], tilts[k] = at.steps[k, is_own], -is_own.sum() / 2
            is_empty = rows == -math.inf
            G = rows[~is_empty].sum()
            if is_empty.any():
                G, Q = G + self._vanishing(is_empty, at.low, at.high, high), 0.0
        size = form.n_rows + form.line_count.sum() + Q + form.line_squares[-1]
        allowance = BLURRED * size * bool(form.blur) + ETA * (size + abs(G))
        return allowance - (G + Q) / 2, tilts

    def slacks(self, lo: np.ndarray, hi: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """How far the bound would fall if each axis in turn were held at a point."""
        height, tilts = self(lo, hi)
        found = np.zeros(len(lo))
        for k, is_held in enumerate(np.eye(len(lo), dtype=bool)):
            own, own_tilts = self(np.where(is_held, inside, lo), np.where(is_held, inside, hi))
            found[k] = height - own + (tilts - own_tilts) @ inside
        return np.nan_to_num(found)

    def needs_digits(self, lo: np.ndarray, hi: np.ndarray) -> bool:
        """Whether doubles may be what limits the bound. It is a guess."""
        if self._pivots is None:
            return False
        k, low = self._covariance.owner, np.append(lo[:-1], 0.0)
        floor = np.logaddexp.reduce(self._on_slice(lo[-1], hi[-1]).steps + low[:, None]).min()
        return bool(low[k] + 2 * math.log(self._form.n_rows) > floor + _STIFF > -math.inf)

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
            logs[form.n_plain :] = -math.inf
        elif covariance.curve is not None:
            sides = [(side,) for side in covariance.curve.between(low, high)]
            logs[form.n_plain :] += sides[0][0]
        np.logaddexp.at(steps, (form.owners, self._first), logs)
        return OnSlice(low, high, steps, *sides)

    def _dense_G(self, at: OnSlice, low: np.ndarray) -> float:
        covariance, k = self._covariance, self._covariance.owner
        variances = _below(low)
        if not covariance.is_bent:
            V, sizes = covariance.plain(variances, 0.0)
            if len(at.least) == 2:
                V, sizes = V + variances[k] * at.least[0], sizes + variances[k] * at.least[1]
            elif at.least:
                own, own_sizes = covariance.spread(_below(low[k] + at.least[0]))
                V, sizes = V + own, sizes + own_sizes
            return _least_G(V, sizes)
        furthest = max(-at.low, at.high)
        if not furthest < 1e30:
            return -math.inf
        # The covariance is above its tangent, whose log determinant is least at an end.
        dip = (at.high - at.low) ** 2 / 4 * np.tensordot(variances, covariance.grams[2], 1)
        sizes = 2 * covariance.plain(variances, furthest)[1]
        G = _least_G(covariance.plain(variances, at.low)[0] - dip, sizes)
        return (
            G
            if -math.inf == G
            else min(G, _least_G(covariance.plain(variances, at.high)[0] - dip, sizes))
        )

    def _dense_Q(self, at: OnSlice, high: np.ndarray) -> float:
        covariance, k = self._covariance, self._covariance.owner
        variances, is_lost = above(high)
        is_open, ends = self._reached[is_lost].any(axis=0), [0.0]
        if covariance.is_bent:
            if max(-at.low, at.high) < 1e30:
                ends = [at.low, at.high]
            else:
                is_open = is_open | self._is_bent
        parts = [covariance.plain(variances, s) for s in ends]
        matrices, sizes = [V for V, _ in parts], np.max([size for _, size in parts], axis=0)
        if len(at.most) == 2:
            matrices[0] += variances[k] * at.most[0]
            sizes += variances[k] * at.most[1]
            is_open = is_open | (is_lost[k] & covariance.basis.any(axis=1))
        elif at.most:
            weights, is_lost = above(high[k] + at.most[0])
            own, own_sizes = covariance.spread(weights)
            matrices[0] += own
            sizes += own_sizes
            is_open = is_open | covariance.basis[:, is_lost].any(axis=1)
        return least_Q(matrices, sizes, self._form.response, ~is_open, (at.low, at.high))


def _below(logs: np.ndarray) -> np.ndarray:
    return np.where(logs >= -LIMIT, np.exp(np.minimum(logs, LIMIT)), 0.0)


def above(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances that are no less, but for those that are too large, which the mask gives."""
    is_lost = ~(logs <= LIMIT)
    return np.where(is_lost, 0.0, np.exp(np.clip(logs, -LIMIT, LIMIT))), is_lost


def _least_G(V: np.ndarray, sizes: np.ndarray) -> float:
    found = factored(V, sizes)
    return -math.inf if found is None else found.G - 4 * ETA * found.kappa


def least_Q(
    matrices: Sequence[np.ndarray],
    sizes: np.ndarray,
    response: np.ndarray,
    is_kept: np.ndarray,
    ends: tuple[float, float] = (0.0, 0.0),
) -> float:
    """From one contrast of the kept rows, for any covariance below a mixture of these matrices."""
    if not is_kept.any():
        return 0.0
    if not is_kept.all():
        matrices = [V[is_kept][:, is_kept] for V in matrices]
        sizes, response = sizes[is_kept], response[:, is_kept]
    n, total = len(sizes), np.sum(matrices, axis=0) / len(matrices)
    total.flat[:: n + 1] += ETA * n * sizes
    root, failed = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
    if failed:
        return 0.0
    z, other = lapack.dpotrs(root, response.T, lower=True)[0].T
    level, slope = response
    if slope.any():
        z = z + other * np.clip(-(slope @ z) / (slope @ other), *ends)
    size, rise = np.abs(z), z @ slope
    value, doubt = z @ level - ETA * (size @ np.abs(level)), ETA * (size @ np.abs(slope))
    if slope.any():
        value += min(s * rate for s in ends for rate in (rise - doubt, rise + doubt))
    variance = max(z @ V @ z for V in matrices) + ETA * (size @ np.sqrt(sizes)) ** 2
    Q = value / variance * value
    return float(Q) if value > 0 and 0 < Q < math.inf else 0.0
