"""Many Markov chains at once, in the coordinates (point, z) of `integral`.

The hyperparameters jump, or step, with `z` held, so the effects follow them and there is no
funnel. `z` moves by Hamiltonian steps that are exact for its Gaussian part. Both are accepted or
refused by the true density, so the sites and the proposal affect only the speed.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator

import numpy as np

from pymc_exactbox.estimation.importance import Report
from pymc_exactbox.estimation.integral import GivenPoints
from pymc_exactbox.estimation.interweaving import Integrand, Interweaver, chances_of
from pymc_exactbox.estimation.pool import N_REPEATS, Pool
from pymc_exactbox.estimation.proposal import Proposal, nearest_mode
from pymc_exactbox.estimation.search import FoundMode

_STATE_ENTRIES = 8_000_000
_KEPT_DRAWS = 4000
_MOST_LEAPS = 16
LEAST_EFFECTIVE_SIZE = 400
# A chain that is worth fewer draws than this has not forgotten where it started.
_LEAST_FOR_EACH_CHAIN = 5
# The rough time after which chains that mix slowly are given up.
_PATIENCE_SECONDS = 15.0


def hamiltonian_step(
    integral: Integrand,
    given: GivenPoints,
    state: tuple[np.ndarray, np.ndarray, np.ndarray],
    angle: float,
    rng: np.random.Generator,
    power: float = 1.0,
    reach: float = 1.0,
) -> np.ndarray:
    """Move (z, remainder, gradient) in place, and return the chances of acceptance.

    The target is the standard normal times the exponential of `power` times the remainder. A step
    is long enough to cross it if `reach` is its largest standard deviation.
    """
    z, remainder, gradient = state
    n_leaps = math.ceil(reach * min(1.4 / angle, _MOST_LEAPS))
    # A few short steps free a chain from where the curvature is far above its site's.
    shrink = np.where(rng.random(len(z)) < 0.08, 0.25, rng.uniform(0.8, 1.2, len(z)))[:, None]
    angles = min(angle, 1.5 * reach / n_leaps) * shrink
    cos, sin, kick = np.cos(angles), np.sin(angles), 0.5 * power * angles
    momentum = rng.standard_normal(z.shape)
    gain = _energy(z, momentum) - power * remainder
    moved, slope, height = z, gradient, remainder
    for _ in range(n_leaps):
        momentum += kick * slope
        moved, momentum = cos * moved + sin * momentum, cos * momentum - sin * moved
        height, slope = integral.remainder(given, moved)
        momentum += kick * slope
    chances = chances_of(gain - _energy(moved, momentum) + power * height)
    rows = rng.random(len(z)) < chances
    z[rows], remainder[rows], gradient[rows] = moved[rows], height[rows], slope[rows]
    return chances


def _worst_lag(lags: np.ndarray) -> float:
    """Of the hyperparameters, if there are any. The first is that of the remainder."""
    return float(lags[1:].max() if len(lags) > 1 else lags[0])


def _energy(z: np.ndarray, momentum: np.ndarray) -> np.ndarray:
    return 0.5 * (np.einsum("ij,ij->i", z, z) + np.einsum("ij,ij->i", momentum, momentum))


class ChainRun:
    def __init__(
        self,
        integral: Integrand,
        modes: list[FoundMode],
        proposal: Proposal,
        rng: np.random.Generator,
    ) -> None:
        self.integral, self._modes, self._rng = integral, modes, rng
        self.proposal, self.angle, self._reach = proposal, 0.7, 1.0
        self._seconds = integral.seconds + 4 * integral.gradient_seconds
        most = min(_STATE_ENTRIES // integral.entries, 0.008 / self._seconds)
        self.n_chains = int(np.clip(most, 16, 192))
        self.least_size = max(LEAST_EFFECTIVE_SIZE, _LEAST_FOR_EACH_CHAIN * self.n_chains)
        # Among thousands of effects, some fall well short of their effective size by chance.
        self.least_effects_size = 0.6 * self.least_size
        self._step, self._jump_share = 0.5, 0.7
        self._n_tried, self._n_failed, self._n_warm = 0, 0.0, 0
        self._history: list[np.ndarray] = []
        self._kept: list[tuple[np.ndarray, np.ndarray]] = []
        self._thinning, self._saturated = 1, [0.0]
        self._interweaver: Interweaver | None = None

    def run(self, target: int, report: Report) -> None:
        self._warm_up(report)
        length, n_refits = max(math.ceil(1.5 * target / self.n_chains), 24), 0
        self._n_tried, self._n_failed = 0, 0.0
        while True:
            for _ in range(length - len(self._history)):
                report("Sampling the posterior", 0.5 + 0.5 * len(self._history) / length)
                self._advance()
            lags = length * self.n_chains / self._effective_sizes(0)
            lag = _worst_lag(lags)
            # Slow chains make do with fewer draws.
            wanted = max(target * min(8 / lag, 1.0), 1.6 * self.least_size)
            needed = max(lag * wanted / self.n_chains, 10 * lag, 6 * lags[0])
            if self._n_moving:
                slowest = self.effects_effective_sizes().min()
                needed = max(needed, length * 1.6 * self.least_effects_size / slowest)
            limit = max(self._affordable_sweeps() - self._n_warm, 8 * target / self.n_chains)
            is_hopeless = length > max(300, limit / 4) and lag > length / 3
            if length >= min(0.85 * needed, limit) or is_hopeless:
                return
            if needed > 3 * length and n_refits < 3:
                # So slow a run is worth more as further warm-up.
                if self._points.size:
                    points = np.concatenate(self._history)[:, 1:]
                    self._refit(points[:: 1 + len(points) // 20_000], len(points) / np.median(lags))
                if self._n_moving and self.effects_effective_sizes().min() < 3 * self.n_chains:
                    self._retune(length // 2)
                self._n_warm, n_refits = self._n_warm + length, n_refits + 1
                self._history, self._kept, self._thinning = [], [], 1
                length = math.ceil(1.5 * length)
            else:
                length = math.ceil(min(needed, 2 * length, limit))

    def _affordable_sweeps(self) -> float:
        n_gradients = 1 + self._reach * min(1.4 / self.angle, _MOST_LEAPS) * bool(self._n_moving)
        each = self.integral.seconds + n_gradients * self.integral.gradient_seconds
        if self._interweaver:
            each += 3 * (self.integral.seconds + self.integral.gradient_seconds)
        return _PATIENCE_SECONDS / (self.n_chains * each + 1e-3 + 1e-4 * n_gradients)

    def _retune(self, length: int) -> None:
        """For effects far from Gaussian, such as that of a group with only zeros."""
        for _ in range(length):
            self._sweep(is_tuning=True)
            self.integral.observe(self._given, self._state[0])
        self.integral.refit_sites()
        self._refresh()
        variances = np.zeros(self._n_moving)
        for _ in range(length):
            self._sweep(is_tuning=True)
            variances += self._state[0].var(axis=0) / length
        self._reach = float(np.clip(np.sqrt(variances.max()), 1.0, 5.0))

    def _refit(self, points: np.ndarray, n_effective: float) -> None:
        weights = np.ones(len(points))
        self.proposal = Proposal.fitted(self._modes, points, weights, n_effective, self._rng)
        self._log_proposal = self.proposal.log_density(self._points)

    def _warm_up(self, report: Report) -> None:
        """Refit the sites, the proposal and the lengths of the steps, in rounds that lengthen."""
        size = len(self._modes[0].point)
        self._start()
        wanted = (300 + 60 * size) * (1 if self._seconds > 2e-4 else 3)
        length = max(math.ceil(wanted / self.n_chains / 4), 4)
        earlier: list[np.ndarray] = []
        for turn in range(8):
            points, jumps = [], []
            for sweep in range(length):
                report("Fitting the posterior's shape", 0.2 + 0.04 * (turn + sweep / length))
                jumps.append(self._sweep(is_tuning=True))
                points.append(self._points.copy())
                if sweep >= length // 2 and (length - 1 - sweep) % max(length // 8, 1) == 0:
                    self.integral.observe(self._given, self._state[0])
            self._n_warm += length
            if turn == 1 and size and self._n_moving:
                self._try_interweaving()
            jump_rate = float(np.nanmean(jumps))
            self._jump_share = float(np.clip(2.5 * jump_rate, 0.25, 0.85))
            pooled = np.concatenate([*earlier, *points[length // 2 if turn == 0 else 0 :]])
            earlier = points if turn else []
            n_effective = len(pooled) * float(np.clip(0.7 * jump_rate, 0.05, 0.5))
            if size:
                self._refit(pooled, n_effective)
            self.integral.refit_sites()
            self._refresh()
            if turn >= 2 and (jump_rate > 0.5 or n_effective > wanted / 3 + 5 * size**2):
                break
            length = math.ceil(1.6 * length)
        for _ in range(4):
            self._sweep(is_tuning=True)

    def _try_interweaving(self) -> None:
        interweaver = Interweaver(self.integral, np.linalg.norm(self._modes[0].root, axis=1))
        interweaver.choose_axes(self._points, self._given, self._state[0])
        self._interweaver = interweaver if len(interweaver.axes) else None

    def _start(self) -> None:
        """From a proposal's draws, less those that are far below the rest."""
        points = self.proposal.draw(2 * self.n_chains, self._rng)
        logs = self.integral.log_density(points) - self.proposal.log_density(points)
        logs = np.where(np.isnan(logs), -np.inf, logs)
        homes = nearest_mode(self._modes, points)
        least = np.zeros(len(points))
        for home in np.unique(homes):
            least[homes == home] = np.quantile(logs[homes == home], 0.3, method="higher")
        usable = np.flatnonzero(logs >= np.maximum(least, -1e300))
        self._points = points[np.resize(usable, self.n_chains)]
        self._state = (0.5 * self._rng.standard_normal((self.n_chains, self._n_moving)),) * 3
        self._refresh()

    @property
    def _n_moving(self) -> int:
        return 0 if self.integral.is_gaussian else self.integral.n_effects

    def _refresh(self) -> None:
        z = self._state[0]
        self._given = self.integral.given(self._points)
        remainder, homes = self.integral.remainder(self._given, z)[0], self._given.homes
        for home in np.unique(homes):
            remainder[homes == home] -= np.nanmedian(remainder[homes == home])
        # New sites can throw a chain far out, where it would stay.
        lost = ~(remainder > -50 - 10 * np.sqrt(z.shape[1]))
        if lost.any() and not lost.all():
            sources = self._rng.choice(np.flatnonzero(~lost), lost.sum())
            self._points[lost], z[lost] = self._points[sources], z[sources]
            self._given = self.integral.given(self._points)
        self._state = z, *self.integral.remainder(self._given, z)
        self._log_proposal = self.proposal.log_density(self._points)

    def _sweep(self, is_tuning: bool = False) -> float:
        """Move `z` and then the points. Returns the rate at which jumps were accepted."""
        integral, rng = self.integral, self._rng
        if self._interweaver:
            self._interweaver.step(self._points, self._given, z := self._state[0], rng)
            self._state = z, *integral.remainder(self._given, z)
            self._log_proposal = self.proposal.log_density(self._points)
        if not integral.is_gaussian:
            chances = hamiltonian_step(
                integral, self._given, self._state, self.angle, rng, reach=self._reach
            )
            if is_tuning:
                self.angle = min(self.angle * math.exp(0.8 * (chances.mean() - 0.85)), 0.75)
        z, remainder, gradient = self._state
        is_jump = rng.random(self.n_chains) < self._jump_share
        steps = np.minimum(self._step * np.exp(0.5 * rng.standard_normal(self.n_chains)), 0.99)
        points = self.proposal.move(self._points, np.where(is_jump, 1.0, steps), rng)
        given, log_proposal = integral.given(points), self.proposal.log_density(points)
        height, slope = integral.remainder(given, z)
        gain = given.log_mass + height - self._given.log_mass - remainder
        chances = chances_of(gain - log_proposal + self._log_proposal)
        self._n_tried += self.n_chains
        self._n_failed += self.proposal.count_likely(points[np.isnan(given.log_mass)])
        rows = np.flatnonzero(rng.random(self.n_chains) < chances)
        self._given.take_from(given, rows)
        self._points[rows], self._log_proposal[rows] = points[rows], log_proposal[rows]
        remainder[rows], gradient[rows] = height[rows], slope[rows]
        if is_tuning and not is_jump.all():
            self._step = min(self._step * math.exp(0.5 * (chances[~is_jump].mean() - 0.35)), 0.8)
        return float(chances[is_jump].mean()) if is_jump.any() else math.nan

    def _advance(self) -> None:
        self._sweep()
        self._history.append(np.column_stack([self._state[1], self._points]))
        if len(self._history) % 4 == 0 and not self.integral.is_gaussian:
            self._saturated.append(self.integral.is_saturated(self._given, self._state[0]).mean())
        if len(self._history) % self._thinning == 0:
            self._keep()
        if len(self._kept) % 2 == 0 and len(self._kept) * self.n_chains >= 2 * _KEPT_DRAWS:
            self._kept, self._thinning = self._kept[1::2], 2 * self._thinning

    def _z(self) -> np.ndarray:
        if self.integral.is_gaussian:
            return self._rng.standard_normal((self.n_chains, self.integral.n_effects))
        return self._state[0]

    def _keep(self) -> None:
        self._kept.append((self._points.copy(), self.integral.effects(self._given, self._z())))

    def effects_effective_sizes(self) -> np.ndarray:
        """For each effect, from how often each part of a chain is above a middling draw."""
        kept = [effects for _, effects in self._kept[self._first // self._thinning :]]
        middle = np.median(np.concatenate(kept[:: max(len(kept) // 4, 1)]), axis=0)
        n_parts = min(math.ceil(N_REPEATS / self.n_chains), len(kept))
        parts = np.array_split([effects > middle for effects in kept], n_parts)
        shares = np.concatenate([part.mean(axis=0) for part in parts])
        return 0.25 * len(shares) / shares.var(axis=0, ddof=1)

    def _watched(self, first: int) -> np.ndarray:
        """(sweep, chain, quantity): ranks of the remainder and the axes, their tails, the modes."""
        history = np.array(self._history[first:])
        flat = history.reshape(-1, history.shape[2])
        ranks = np.column_stack([np.searchsorted(np.sort(x), x) for x in flat.T]) / len(flat)
        homes = nearest_mode(self._modes, flat[:, 1:])[:, None] == np.arange(len(self._modes))
        watched = np.column_stack(
            [ranks, (ranks[:, 1:] - 0.5) ** 4, homes[:, np.abs(homes.mean(0) - 0.5) < 0.495]]
        )
        return watched.reshape(*history.shape[:2], -1)

    def _effective_sizes(self, first: int) -> np.ndarray:
        """From the spread of the means of whole chains, or of long parts of them."""
        watched = self._watched(first)
        n_parts = math.ceil(N_REPEATS / self.n_chains)
        means = np.concatenate([part.mean(axis=0) for part in np.array_split(watched, n_parts)])
        sizes = len(means) * watched.var(axis=(0, 1)) / means.var(axis=0, ddof=1)
        total = watched.shape[0] * watched.shape[1]
        sizes[0] = total if self.integral.is_gaussian else sizes[0]
        return np.minimum(np.nan_to_num(sizes, nan=1.0), total)

    @property
    def _first(self) -> int:
        """Slow chains had too short a warm-up, so their first sweeps are left out too."""
        length = len(self._history)
        lag = length * self.n_chains / self._effective_sizes(0).min()
        return int(np.clip(4 * lag - self._n_warm / 2, 0, length / 3))

    @property
    def drift(self) -> float:
        """The largest shift between the two halves of the run, in standard errors."""
        early, late = (x.mean(axis=0) for x in np.array_split(self._watched(self._first), 2))
        shifts = late - early
        errors = shifts.std(axis=0, ddof=1) / math.sqrt(self.n_chains)
        return float(np.nan_to_num(np.abs(shifts.mean(axis=0)) / errors).max())

    @property
    def failed_share(self) -> float:
        return self._n_failed / self._n_tried

    def pool(self) -> Pool:
        first = self._first
        points = np.array(self._history[first:])[:, :, 1:]
        length, count = len(points), len(points) * self.n_chains
        parts = np.arange(length) * math.ceil(N_REPEATS / self.n_chains) // length
        repeats = (parts[:, None] * self.n_chains + np.arange(self.n_chains)).ravel()
        n_effective = count / _worst_lag(count / self._effective_sizes(first))
        return Pool(points.reshape(count, -1), np.full(count, 1 / count), repeats, n_effective)

    def further_states(
        self, n_sweeps: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The points and `z` of a copy that runs on, so that later draws are not changed."""
        run = copy.copy(self)
        run._rng, run._points, run._state = rng, self._points.copy(), copy.deepcopy(self._state)
        run._given, run._log_proposal = copy.deepcopy(self._given), self._log_proposal.copy()
        for _ in range(n_sweeps):
            run._sweep()
            yield run._points.copy(), run._state[0].copy()

    @property
    def saturated_share(self) -> float:
        return float(np.mean(self._saturated))

    def check(self, count: int) -> None:
        self.integral.check(self._points[:count], self._z()[:count])

    def draws(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
        """Points, effects and their effective number. Each chain's draws are kept together."""
        first, needed = self._first // self._thinning, math.ceil(count / self.n_chains)
        while len(self._kept) - first < needed:
            for _ in range(self._thinning):
                self._sweep()
            self._keep()
        rows = np.linspace(len(self._kept) - 1, first, needed).round().astype(int)[::-1]
        order = rng.permutation(self.n_chains)
        points, effects = (
            np.stack([self._kept[row][side][order] for row in rows], axis=1) for side in (0, 1)
        )
        total = needed * self.n_chains
        lag = (len(self._history) - self._first) * self.n_chains / self.pool().n_effective
        gap = self._thinning * (len(self._kept) - first) / needed
        kept_correlation = ((lag - 1) / (lag + 1)) ** gap
        n_effective = count * (1 - kept_correlation) / (1 + kept_correlation)
        return points.reshape(total, -1)[:count], effects.reshape(total, -1)[:count], n_effective
