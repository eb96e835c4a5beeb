"""Importance sampling of the hyperparameters, whose density a Gaussian response gives outright."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.estimation.pool import N_REPEATS, Measured, Pool, pareto_k
from pymc_exactbox.estimation.proposal import Proposal, effective_size
from pymc_exactbox.estimation.search import FoundMode

Report = Callable[[str, float], None]

LARGEST_PARETO_K = 0.7
# With fewer effective draws than this for each point, chains do better.
_LEAST_EFFICIENCY = 0.02


class WeightedRun:
    """Adapts a proposal, and then draws from it afresh. Only those last points are used."""

    def __init__(
        self, integral: EffectIntegral, modes: list[FoundMode], rng: np.random.Generator
    ) -> None:
        self._integral, self._modes, self._rng = integral, modes, rng
        self.proposal = Proposal.around(modes)
        self._points, self._logs = np.zeros((0, len(modes[0].point))), np.zeros(0)
        self._past: list[tuple[np.ndarray, np.ndarray]] = []

    def run(self, target: int, report: Report) -> None:
        size = self._points.shape[1]
        count = max(target // 5, 400) + 100 * size
        efficiency = 0.0
        for turn in range(12 if size else 0):
            report("Fitting the posterior's shape", 0.2 + 0.02 * turn)
            self._refit(*self._weighed(count))
            before, efficiency = efficiency, effective_size(_plain(self._past[-1][1])) / count
            known = sum(effective_size(_plain(logs)) for _, logs in self._past)
            is_enough = known > 200 + 12 * size**2 or turn >= 5
            if is_enough and (efficiency > 0.45 or 0.03 < efficiency < 1.25 * before):
                break
            if turn >= 5 and efficiency < 0.002:
                return
            count = int(count * 1.25)
        for _ in range(3):
            self._points, self._logs = self._points[:0], self._logs[:0]
            self.extend(target, report)
            if not size or (self.has_light_tails and self.n_effective >= target):
                break
            self._refit(self._points, self._logs)

    def _weighed(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        points = self.proposal.draw(count, self._rng)
        return points, self._integral.log_density(points) - self.proposal.log_density(points)

    def _refit(self, points: np.ndarray, logs: np.ndarray) -> None:
        """To all the rounds so far, each by its worth. The largest weights are cut down."""
        self._past.append((points, logs))
        weights = []
        for _, past in self._past:
            plain = _plain(past)
            cap = np.sort(plain)[-min(10 + 2 * points.shape[1], len(plain) // 10)]
            cut = np.minimum(plain, cap) if cap > 0 else plain
            weights.append(cut / cut.sum() * np.sqrt(effective_size(plain) * effective_size(cut)))
        joined = np.concatenate(weights)
        points = np.concatenate([points for points, _ in self._past])
        self.proposal = Proposal.fitted(
            self._modes, points, joined, effective_size(joined), self._rng
        )

    def extend(self, target: int, report: Report = lambda text, done: None) -> None:
        """Draw until there are this many effective draws, or it is plain that there will not be."""
        while (have := self.n_effective) < target:
            spent = len(self._logs)
            if spent > 4 * target and have < _LEAST_EFFICIENCY * spent:
                return
            report("Weighing the posterior", 0.5 + 0.5 * have / target)
            needed = 1.05 * (target - have) * spent / have if spent else target
            points, logs = self._weighed(int(np.clip(needed, 200, 2 * target)))
            self._points = np.concatenate([self._points, points])
            self._logs = np.concatenate([self._logs, logs])

    @property
    def n_effective(self) -> float:
        return effective_size(_plain(self._logs)) if len(self._logs) else 0.0

    @property
    def pareto_k(self) -> float:
        return pareto_k(np.nan_to_num(self._logs, nan=-np.inf, neginf=-np.inf))

    @property
    def has_light_tails(self) -> bool:
        """The shape means nothing where even the largest weight is a small part of the whole."""
        weights = _plain(self._logs)
        return weights.max() < 0.002 * weights.sum() or self.pareto_k < LARGEST_PARETO_K

    @property
    def failed_share(self) -> float:
        return self.proposal.count_likely(self._points[np.isnan(self._logs)]) / len(self._logs)

    def pool(self) -> Pool:
        weights = _plain(self._logs)
        repeats = np.arange(len(weights)) % (8 * N_REPEATS)
        kept = weights > 0
        return Pool(
            self._points[kept], weights[kept] / weights.sum(), repeats[kept], self.n_effective
        )

    def log_evidence(self) -> Measured:
        weights = _plain(self._logs)
        error = weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights))
        return Measured(float(np.nanmax(self._logs) + np.log(weights.mean())), float(error))

    def check(self, count: int) -> None:
        pool, rng = self.pool(), self._rng
        points = rng.choice(pool.points, count, p=pool.weights)
        self._integral.check(points, rng.standard_normal((count, self._integral.n_effects)))

    def draws(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
        """Points, effects and their effective number. Copies of a point are kept together."""
        self.extend(count)
        pool = self.pool()
        order = rng.permutation(len(pool.weights))
        marks = (rng.random() + np.arange(count)) / count
        chosen = order[np.searchsorted(np.cumsum(pool.weights[order])[:-1], marks)]
        points = pool.points[chosen]
        n_effective = effective_size(np.bincount(chosen).astype(float))
        return points, draw_effects(self._integral, points, rng), n_effective


def draw_effects(
    integral: EffectIntegral, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Given each point, for a Gaussian response."""
    effects = rng.standard_normal((len(points), integral.n_effects))
    for rows in integral.batches(len(points) if integral.n_effects else 0):
        effects[rows] = integral.effects(integral.given(points[rows]), effects[rows])
    return effects


def _plain(logs: np.ndarray) -> np.ndarray:
    logs = np.where(np.isnan(logs), -np.inf, logs)
    return np.exp(logs - logs.max()) if np.isfinite(logs.max()) else np.full(len(logs), 1e-300)
