"""A row form whose prior joins some of its axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_exactbox.bounds.kernels.batch import Thrift
from pymc_exactbox.bounds.kernels.couplings import JoinedPrior, tilt_boxes
from pymc_exactbox.bounds.kernels.weighing import weigh_boxes
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.bounds.target import NO_LEVELS, Levels
from pymc_exactbox.model import LogPrior, Scale
from pymc_exactbox.model.combinations import as_row
from pymc_exactbox.model.scales import Coupling, couplings_of
from pymc_exactbox.runtime.running import compile_once

_ROUNDING = 2.0**-46
# A climb meets a wall of this steepness just inside a limit, so that it slides along the limit.
_WALL, _MARGIN = 1e6, 1e-3


def with_couplings(target: RowTarget, scales: Sequence[Scale]) -> RowTarget:
    couplings = couplings_of(scales)
    return (
        CoupledTarget(target.form, target.priors, target.packed, couplings) if couplings else target
    )


def count_touches(couplings: Sequence[Coupling]) -> int:
    """A box records where its tangent touches each coupling, and the softplus of any share."""
    return len(couplings) + any(of.bend for _, of in couplings)


@dataclass(frozen=True, eq=False)
class CoupledTarget(RowTarget):
    """Each box's results end with its touches."""

    couplings: tuple[Coupling, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"couplings": self.couplings}

    @cached_property
    def uncoupled(self) -> RowTarget:
        return RowTarget(self.form, self.priors, self.packed)

    @cached_property
    def _prior(self) -> JoinedPrior:
        d, (priors, combinations) = len(self.priors), zip(*self.couplings, strict=True)
        weights = np.array([as_row(of.weights, d) for of in combinations])
        odds = as_row(max(of.odds for of in combinations), d)
        is_joined = weights.any(axis=0) | (odds != 0)
        terms = [[j, *term, 0.0] for j, prior in enumerate(priors) for term in prior.terms]
        units = [1 / max((abs(term.rate) for term in p.terms), default=np.inf) for p in priors]
        return JoinedPrior(
            weights,
            np.array([float(of.bend) for of in combinations]),
            odds,
            np.array([prior.constant for prior in priors], dtype=float),
            np.array([prior.slope for prior in priors], dtype=float),
            np.array([prior.lower for prior in priors], dtype=float),
            np.array([prior.upper for prior in priors], dtype=float),
            np.array(terms, dtype=float).reshape(-1, 6),
            np.array([*map(_peak, priors), 0.0]),
            np.array([*units, 1.0]),
            is_joined,
            float(np.abs(self.packed.prior_slope) @ is_joined),
        )

    def bound(
        self,
        lo: np.ndarray,
        hi: np.ndarray,
        anchors: np.ndarray | None = None,
        levels: Levels = NO_LEVELS,
    ) -> np.ndarray:
        lo, hi = (np.array(corner, dtype=float, order="C") for corner in (lo, hi))
        touches = np.zeros((len(lo), count_touches(self.couplings)))
        planes = np.zeros((len(lo), lo.shape[1] + 1))
        compile_once(tilt_boxes)(self._prior, self.bounder.axes, lo, hi, touches, planes)
        thrift = Thrift(float(levels.log_mass), float(levels.top), 1.0)
        results = np.hstack([self.bounder(lo, hi, anchors, thrift, planes), touches])
        compile_once(weigh_boxes)(self._prior, self.centre, lo, hi, touches, planes, results)
        return results

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, allowance), (own, error) = self.uncoupled.evaluate(points), self._weigh(points)
        return values + own, allowance + error

    def enclose(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (lower, upper), (own, error) = self.uncoupled.enclose(points), self._weigh(points)
        return lower + own - error, np.where(own == -np.inf, 0.0, upper) + own + error

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, gradients, hessians = self.uncoupled.derivatives(points)
        with np.errstate(all="ignore"):
            for prior, of in self.couplings:
                w, (slopes, bends) = of(points), of.derivatives(points)
                margin = min(_MARGIN, (prior.upper - prior.lower) / 4)
                beyond = w - np.clip(w, prior.lower + margin, prior.upper - margin)
                value, rise, bend = prior.derivatives(w)
                rise, bend = rise - 2 * _WALL * beyond, bend - 2 * _WALL * (beyond != 0)
                values = values + value - _WALL * beyond**2
                gradients = gradients + rise[:, None] * slopes
                squares = slopes[:, None] * slopes[:, :, None]
                hessians = hessians + bend[:, None, None] * squares + rise[:, None, None] * bends
        return values, gradients, hessians

    def _weigh(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The couplings' sum, and its allowance."""
        total, size = np.zeros((2, len(points)))
        with np.errstate(all="ignore"):
            for prior, of in self.couplings:
                w = of(points)
                total += prior(w)
                value, rise, _ = prior.derivatives(w)
                reach = sum(abs(a) * np.abs(points[:, k]) for k, a in of.weights + of.odds)
                size += abs(prior.constant) + np.abs(value)
                size += (abs(prior.slope) + np.abs(rise)) * (1 + reach) * (1 + abs(of.bend))
        return total, np.where(total > -np.inf, _ROUNDING * size, 0.0)


def _peak(prior: LogPrior) -> float:
    """Where a concave prior is highest, by bisection. If it has no peak, where its curves bend."""
    middle = -prior.terms[0].shift / prior.terms[0].rate if prior.terms else 0.0
    low, high = np.clip([middle - 50, middle + 50], prior.lower, prior.upper)
    for _ in range(30 if prior.terms else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if prior.derivatives(middle)[1] > 0 else (low, middle)
    return float(np.clip(middle, prior.lower, prior.upper))
