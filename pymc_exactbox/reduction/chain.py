"""Walks and autoregressions on one time axis, as a small state that passes from row to row."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_exactbox.model import FLAT, Matrix, MixedModel
from pymc_exactbox.reduction.sizes import SMALLEST

# A shorter series is as quick as dense columns. A wider state or border is not worth filtering.
_LONG, _MOST_STATES, _MOST_BESIDE = 60, 8, 64
# Up to this length, the eigenvalues of a series that is alone are quicker.
_LONG_ALONE = 1200
_MOST_ENTRIES, _ENTRIES_AT_ONCE = 2**28, 2**16
# The share of a row's length by which a design may differ from the recurrence that stands for it.
_MISMATCH = 1e-11
# In `Chain.state`, a row's own noise.
ROW = -1


class Chain(NamedTuple):
    """Independent Normal *sources*, in time order, which make the errors of the leading rows.

    Source j has the variance ``variance[j] @ (*v, 1)``, of which one entry is not zero. If it is an
    effect, entry ``a = state[j]`` of the state is multiplied by `decay[j]` and gains the effect.
    If `is_sum[a + 1]`, the result is then added to that entry. Otherwise the source is the noise of
    the next row, i, whose error is that plus ``loading[i] @ state``. The model's own error differs
    from this by a variable whose variance is at most ``mismatch[i] @ (*v, 1)``.
    """

    state: np.ndarray
    decay: np.ndarray
    variance: np.ndarray
    is_sum: np.ndarray
    loading: np.ndarray
    mismatch: np.ndarray

    def is_sound(self, fresh: np.ndarray) -> bool:
        """Whether its arrays agree, and each row has new sources of the variances in `fresh`."""
        is_row, p = self.state == ROW, len(self.is_sum)
        if not (
            0 < p <= _MOST_STATES
            and all(np.isfinite(array).all() for array in self)
            and ((self.state >= ROW) & (self.state < p)).all()
            and np.count_nonzero(is_row) == len(self.loading) > 0
            and min(self.variance.min(), self.mismatch.min()) >= 0
            and (np.count_nonzero(self.variance, axis=1) == 1).all()
            and not self.is_sum[self.state[~is_row]].any()
        ):
            return False
        expected, axis = self.variance[is_row] > 0, self.variance.argmax(axis=1)
        for b in range(p):
            own, rows = np.flatnonzero(self.state == b - self.is_sum[b]), self.loading[:, b] != 0
            if not rows.any():
                continue
            so_far = np.searchsorted(own, np.flatnonzero(is_row)[rows])
            if not (np.diff(so_far, prepend=0) > 0).all() or np.ptp(axis[own]):
                return False
            expected[rows, axis[own[0]]] = True
        return np.array_equal(expected, fresh > 0)


class Timeline(NamedTuple):
    """A model's chain, for its rows in the order `rows` and the effects of `blocks`.

    `effects` has each effect's place among the model's, in the chain's order. `fresh` has the part
    of each row's variance that comes from its noise and its newest effects.
    """

    chain: Chain
    rows: np.ndarray
    blocks: tuple[int, ...]
    effects: np.ndarray
    fresh: np.ndarray


class _Recurrence(NamedTuple):
    is_summed_twice: bool
    decay: np.ndarray
    loading: np.ndarray
    mismatch: np.ndarray


def find_series(model: MixedModel) -> Timeline | None:
    """None unless the long blocks follow recurrences, in which each row has effects of its own."""
    n, sizes = len(model.response), [block.size for block in model.effects]
    blocks = [i for i, x in enumerate(model.effects) if x.size > _LONG and x.scale != FLAT]
    chained = sum(sizes[i] for i in blocks)
    if (len(blocks) < 2 and chained <= _LONG_ALONE) or sum(sizes) - chained > _MOST_BESIDE:
        return None
    newest = []
    for i in blocks:
        newest.append(_last_columns(model.effects[i].design))
        if np.bincount(newest[-1] + 1)[1:].max(initial=0) != 1 or n * sizes[i] > _MOST_ENTRIES:
            return None
    orders = [np.arange(n), *(np.argsort(last, kind="stable") for last in newest)]
    rows = next((x for x in orders if all(_rises(last[x]) for last in newest)), None)
    if rows is None or not any(_is_long(model.effects[i].design) for i in blocks):
        return None
    found = []
    for i, last in zip(blocks, newest, strict=True):
        if (recurrence := _recurrence(model.effects[i].design, last)) is None:
            return None
        found.append(recurrence)
    if sum(1 + x.is_summed_twice for x in found) > _MOST_STATES:
        return None
    return _interleaved(model, rows, blocks, newest, found)


def _last_columns(design: Matrix) -> np.ndarray:
    """The last column that each row reaches, or -1."""
    if isinstance(design, np.ndarray):
        is_set = design[:, ::-1] != 0
        return np.where(is_set.any(axis=1), design.shape[1] - 1 - is_set.argmax(axis=1), -1)
    entries, last = sparse.coo_array(design), np.full(design.shape[0], -1)
    np.maximum.at(last, entries.row, np.where(entries.data != 0, entries.col, -1))
    return last


def _rises(last: np.ndarray) -> bool:
    return bool((np.diff(last[last >= 0]) > 0).all())


def _is_long(design: Matrix) -> bool:
    """Many short series are better taken as blocks."""
    return bool((design != 0).sum(axis=1).max() > _LONG)


def _recurrence(design: Matrix, last: np.ndarray) -> _Recurrence | None:
    design, size = (
        design if isinstance(design, np.ndarray) else sparse.csr_array(design),
        design.shape[1],
    )
    covered = np.flatnonzero(last >= 0)
    covered = covered[np.argsort(last[covered])]
    loading, decay = np.zeros(len(last)), np.ones(size)
    loading[covered] = design[covered, last[covered]]
    if np.abs(loading[covered]).min() < SMALLEST:
        return None
    # The first row that reaches an effect shows what is left of the one before.
    later = np.arange(1, last.max() + 1)
    witness = covered[np.searchsorted(last[covered], later)]
    with np.errstate(all="ignore"):
        if len(later):
            before, after = design[witness, later - 1], design[witness, later]
            decay[later] = np.where(after != 0, before / after, 0.0)
        for is_summed_twice in (False, True):
            decay = np.ones(size) if is_summed_twice else decay
            mismatch = _mismatch(
                design, last, _Recurrence(is_summed_twice, decay, loading, loading)
            )
            if mismatch is not None:
                return _Recurrence(is_summed_twice, decay, loading, mismatch)
    return None


def _mismatch(design: Matrix, last: np.ndarray, guess: _Recurrence) -> np.ndarray | None:
    """The length of each row less the recurrence's, with the rounding of this check, if small."""
    size, lengths = design.shape[1], np.empty(len(last))
    is_exact = np.isin(guess.decay, (-1, 0, 1)).all()
    rounding, step = 2.0**-52 * (1 if is_exact else size), max(1, _ENTRIES_AT_ONCE // size)
    for rows in (slice(start, start + step) for start in range(0, len(last), step)):
        age = last[rows, None] - np.arange(size, dtype=float)
        pattern = np.maximum(age + 1, 0.0) if guess.is_summed_twice else age >= 0
        if (guess.decay != 1).any():
            factors = np.where(age > 0, np.append(guess.decay[1:], 1.0), 1.0)
            pattern = pattern * np.cumprod(factors[:, ::-1], axis=1)[:, ::-1]
        given = design[rows] if isinstance(design, np.ndarray) else design[rows].toarray()
        differences = given - guess.loading[rows, None] * pattern
        wrong, whole = (np.sqrt(np.einsum("ij,ij->i", x, x)) for x in (differences, given))
        if not (wrong <= _MISMATCH * whole).all():
            return None
        lengths[rows] = wrong + rounding * whole
    return lengths


def _interleaved(
    model: MixedModel,
    rows: np.ndarray,
    blocks: list[int],
    newest: list[np.ndarray],
    found: list[_Recurrence],
) -> Timeline:
    """Each effect goes just before the first row that reaches it."""
    n, units = len(rows), np.eye(len(model.scales) + 1)
    noise = units[model.noise_scale[rows]] * model.noise_weight[rows, None]
    offsets = np.cumsum([0, *(block.size for block in model.effects)])
    fresh, mismatch, sources = noise.copy(), np.zeros_like(noise), []
    loading: list[np.ndarray] = []
    is_sum: list[bool] = []
    for i, last, recurrence in zip(blocks, newest, found, strict=True):
        size, unit = model.effects[i].size, units[model.effects[i].scale]
        times = np.searchsorted(np.maximum.accumulate(last[rows]), np.arange(size))
        state, places = np.full(size, len(is_sum)), offsets[i] + np.arange(size)
        sources.append((times, state, recurrence.decay, np.tile(unit, (size, 1)), places))
        loading += [*[np.zeros(n)] * recurrence.is_summed_twice, recurrence.loading[rows]]
        is_sum += [False, True][: 1 + recurrence.is_summed_twice]
        fresh += np.outer(loading[-1] ** 2, unit)
        mismatch += np.outer(recurrence.mismatch[rows] ** 2, unit)
    sources.append((np.arange(n), np.full(n, ROW), np.ones(n), noise, np.full(n, -1)))
    times, *fields = map(np.concatenate, zip(*sources, strict=True))
    state, decay, variance, places = (x[np.argsort(times, kind="stable")] for x in fields)
    chain = Chain(
        state.astype(np.int64),
        decay,
        variance,
        np.array(is_sum),
        np.column_stack(loading),
        mismatch,
    )
    return Timeline(chain, rows, tuple(blocks), places[state != ROW], fresh)
