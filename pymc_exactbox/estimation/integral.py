"""The effects given the hyperparameters, and the integral over them.

Each row of a count response is stood in for by a quadratic in its predictor, its site. The effects
are then Gaussian, ``mean + root @ z`` for a standard normal `z`, and what the sites leave out is
the `remainder`. That is a change of variables and no approximation: the density of (point, z) is
the Gaussian integral, times the density of `z`, times the exponential of the remainder.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_exactbox.estimation.chart import Chart
from pymc_exactbox.estimation.kernels import canonical_remainder
from pymc_exactbox.estimation.quadratics import Site, quadratic_of
from pymc_exactbox.model import LOG_2PI
from pymc_exactbox.model.families import ResponseFamily
from pymc_exactbox.recognition.latent import LatentModel
from pymc_exactbox.recognition.latent.agreement import check_against_logp
from pymc_exactbox.recognition.latent.tape import ONE, Routine
from pymc_exactbox.runtime.lanes import LANES

_BATCH_ENTRIES = 500_000
# With equal weights, these have a standard normal's moments up to the fifth.
_NODES = np.sqrt(3.0) * np.array([-1.0, 0.0, 0.0, 0.0, 0.0, 1.0])[:, None]
# The variational fit overshoots where a predictor is less certain than this.
_SATURATED = 20.0
_WIDEST_SITE = 2.5
_LEAST_SEEN = 48
_MOST_ROUNDING = 0.1
_LOOSE_CURVATURE = 1e-7


@dataclass(eq=False)
class GivenPoints:
    """A batch of Gaussians. `log_mass` is NaN where rounding left no digits."""

    log_mass: np.ndarray
    log_volume: np.ndarray
    factors: list[np.ndarray]
    scales: list[np.ndarray]
    dispersions: list[np.ndarray]
    # Which mode's sites each has.
    homes: np.ndarray

    def arrays(self) -> list[np.ndarray]:
        lists = *self.factors, *self.scales, *self.dispersions
        return [self.log_mass, self.log_volume, *lists, self.homes]

    def take(self, rows: np.ndarray) -> GivenPoints:
        factors, scales, dispersions = (
            [x[rows] for x in arrays] for arrays in (self.factors, self.scales, self.dispersions)
        )
        logs = self.log_mass[rows], self.log_volume[rows]
        return GivenPoints(*logs, factors, scales, dispersions, self.homes[rows])

    def take_from(self, other: GivenPoints, rows: np.ndarray) -> None:
        for mine, theirs in zip(self.arrays(), other.arrays(), strict=True):
            mine[rows] = theirs[rows]


class EffectIntegral:
    """Its points are in the coordinates of its `chart`."""

    def __init__(self, latent: LatentModel) -> None:
        self.latent, self.n_effects, self.chart = latent, latent.n_effects, Chart(latent)
        self._prior = Routine(latent.tape, latent.prior)
        needed = [x.slots for p in latent.products for x in (p.left, p.right)]
        needed += [c.predictor.slots for c in latent.counts]
        needed += [c.dispersion for c in latent.counts if c.dispersion is not None]
        slots = np.unique(np.concatenate([np.append(ONE, latent.constant), *needed]))
        self._routine = Routine(latent.tape, slots)
        self._constant = int(np.searchsorted(slots, latent.constant))
        self._quadratic = quadratic = quadratic_of(latent, slots)
        self._predictors = quadratic.predictors
        self._dispersions = [_DispersionCases(c.dispersion, c.y, slots) for c in latent.counts]
        self.unsettle()

        rows = sum(len(c.y) for c in latent.counts)
        self.entries = quadratic.entries + len(slots) + 4 * rows
        fills_lanes = (
            LANES * self.entries < 8 * _BATCH_ENTRIES and len(slots) < quadratic.entries / 4
        )
        self.batch = int(np.clip(_BATCH_ENTRIES // self.entries, LANES if fills_lanes else 1, 2048))
        # Rough costs decide how much work is done. A clock would make a seed's result vary.
        work = quadratic.nanoseconds + 4 * self._routine.size + 2 * self.entries
        self.seconds = 1e-9 * (3000 + work)
        work = sum(x.matrix.nnz for x in self._predictors) + quadratic.solve_nanoseconds
        work += sum(len(c.y) * (8 if c.family.is_canonical else 60) for c in latent.counts)
        self.gradient_seconds = 1e-9 * (work + 20 * self.n_effects) * bool(rows)

    @property
    def is_gaussian(self) -> bool:
        return not self.latent.counts

    def batches(self, count: int) -> Iterator[slice]:
        return (slice(start, start + self.batch) for start in range(0, count, self.batch))

    def set_sites(self, sites: list[Site]) -> None:
        self.sites = sites
        self._quadratic.set_sites(sites)
        self._seen: list[tuple[int, list[Site]]] = []

    def observe(self, given: GivenPoints, z: np.ndarray) -> None:
        """Note these draws for `refit_sites`."""
        if not self.is_gaussian:
            self._seen.append((len(z), self.sites_at(self.predictors(given, z), given)))

    def refit_sites(self) -> None:
        counts = [count for count, _ in self._seen]
        if sum(counts) >= _LEAST_SEEN:
            by_response = zip(*(sites for _, sites in self._seen), strict=True)
            self.set_sites([Site(*np.average(x, axis=0, weights=counts)) for x in by_response])

    def sites_at(
        self, predictors: list[np.ndarray], given: GivenPoints | None = None
    ) -> list[Site]:
        """Those with the likelihood's slope and curvature, on average over rows of predictors."""
        sites = []
        for k, (counts, eta) in enumerate(zip(self.latent.counts, predictors, strict=True)):
            local = self._family(k, given).derivatives(eta, counts.y)
            curvature = counts.weights * np.maximum(local.curvature.mean(axis=0), 1e-12)
            pull = counts.weights * local.score.mean(axis=0) + curvature * eta.mean(axis=0)
            sites.append(Site(pull, curvature))
        return sites

    def _family(self, k: int, given: GivenPoints | None) -> ResponseFamily:
        counts = self.latent.counts[k]
        if counts.dispersion is None or given is None:
            return counts.family
        return replace(counts.family, theta=self._dispersions[k].by_row(given.dispersions[k]))

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        unconstrained, log_volume = self.chart.unconstrained(points)
        return self._prior(unconstrained) + log_volume

    def given(self, points: np.ndarray) -> GivenPoints:
        unconstrained, log_volume = self.chart.unconstrained(points)
        given = self._given(unconstrained)
        given.log_mass += log_volume
        return given

    def _given(self, points: np.ndarray) -> GivenPoints:
        coefficients = self._routine(points)
        peak, log_volume, factors, _ = self._quadratic.factorise(coefficients)
        constant = coefficients[:, self._constant]
        given = GivenPoints(
            constant + peak + log_volume + 0.5 * self.n_effects * LOG_2PI,
            log_volume,
            factors,
            [design.scales(coefficients) for design in self._predictors],
            [coefficients[:, cases.slots] for cases in self._dispersions],
            np.zeros(len(points), int),
        )
        given.log_mass += self._count_constants(given.dispersions)
        given.log_mass[given.log_mass == np.inf] = np.nan
        given.log_mass[constant == -np.inf] = -np.inf
        if (lost := np.flatnonzero(np.isnan(given.log_mass))).size:
            given.log_mass[lost[self._prior(points[lost]) == -np.inf]] = -np.inf
        return given

    def _count_constants(self, dispersions: list[np.ndarray]) -> np.ndarray | float:
        parts = zip(self.latent.counts, self._dispersions, dispersions, strict=True)
        return sum(c.constant + cases.constant(c.family, theta) for c, cases, theta in parts)

    def effects(self, given: GivenPoints, z: np.ndarray) -> np.ndarray:
        """In the order of the reading's columns."""
        return self._quadratic.effects(given.factors, z)[:, self._quadratic.rank[1:]]

    def standardised(self, given: GivenPoints, effects: np.ndarray) -> np.ndarray:
        """The inverse of `effects`."""
        ranked = np.ones((len(effects), self.n_effects + 1))
        ranked[:, self._quadratic.rank[1:]] = effects
        return self._quadratic.standardised(given.factors, ranked)

    def predictors(self, given: GivenPoints, z: np.ndarray) -> list[np.ndarray]:
        effects = self._quadratic.effects(given.factors, z)
        return [x.times(s, effects) for x, s in zip(self._predictors, given.scales, strict=True)]

    def is_saturated(self, given: GivenPoints, z: np.ndarray) -> np.ndarray:
        """Whether the effects alone make half of some binomial response all but certain."""
        effects, found = self._quadratic.effects(given.factors, z), np.zeros(len(z), bool)
        effects[:, self._quadratic.rank[0]] = 0.0
        for counts, design, scales in zip(
            self.latent.counts, self._predictors, given.scales, strict=True
        ):
            if counts.family.name == "binomial":
                found |= (np.abs(design.times(scales, effects)) > _SATURATED).mean(axis=1) >= 0.5
        return found

    def remainder(self, given: GivenPoints, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood of the counts less their sites, and its gradient in `z`."""
        if self.is_gaussian:
            return np.zeros(len(z)), np.zeros(z.shape)
        total, pulls = np.zeros(len(z)), np.zeros((len(z), self.n_effects + 1))
        for k, eta in enumerate(self.predictors(given, z)):
            counts, (pull, curvature) = self.latent.counts[k], self.sites[k]
            if counts.family.is_canonical:
                slopes, linear = np.ascontiguousarray(eta.T).T, counts.weights * counts.y - pull
                is_logit = counts.family.link == "logit"
                total += canonical_remainder(slopes.T, is_logit, linear, counts.weights, curvature)
            else:
                local = self._family(k, given).derivatives(eta, counts.y)
                total += local.loglik @ counts.weights - eta @ pull + eta**2 @ (0.5 * curvature)
                slopes = counts.weights * local.score - pull + curvature * eta
            pulls += self._predictors[k].transposed_times(given.scales[k], slopes)
        return total, self._quadratic.pulled_back(given.factors, pulls)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of the hyperparameters. For counts it is only a guide, roughly a variational bound."""
        return np.concatenate(
            [self._averaged(self.given(points[x])) for x in self.batches(len(points))]
        )

    def _averaged(self, given: GivenPoints) -> np.ndarray:
        if self.is_gaussian:
            return given.log_mass
        z = np.tile(self._probes[0], (len(given.log_mass), 1))
        remainder = (self.remainder(given, z)[0] + self.remainder(given, -z)[0]) / 2
        return given.log_mass + np.where(np.isfinite(remainder), remainder, -np.inf)

    @cached_property
    def _probes(self) -> np.ndarray:
        """Values of `z` that never change, so that averages over them are smooth."""
        return np.random.default_rng(0).choice([-1.0, 1.0], (8, self.n_effects))

    def log_stand_in(self, points: np.ndarray) -> np.ndarray:
        """The density if the sites were the likelihood, which stays tame far from the data."""
        batches = (self.given(points[rows]) for rows in self.batches(len(points)))
        return np.concatenate([x.log_mass - self._count_constants(x.dispersions) for x in batches])

    def learn_chart(self, point: np.ndarray) -> None:
        self.chart.learn(lambda x: self._averaged(self._given(x)) - self._prior(x), point)

    def settled_at(self, point: np.ndarray, is_near: bool = False) -> EffectIntegral:
        """A copy with sites of its own, which start from these if the point is near theirs."""
        other = copy.copy(self)
        other._quadratic = copy.copy(self._quadratic)
        other._centres, other._widths = copy.deepcopy((self._centres, self._widths))
        if not is_near:
            other.unsettle()
        other.settle(point)
        return other

    def loosened(self) -> EffectIntegral:
        """A copy whose sites say only enough to hold the effects that have flat priors."""
        other = copy.copy(self)
        other._quadratic = copy.copy(self._quadratic)
        sizes = [len(site.pull) for site in self.sites]
        other.set_sites([Site(np.zeros(n), np.full(n, _LOOSE_CURVATURE)) for n in sizes])
        return other

    def unsettle(self) -> None:
        """Put the sites where each row's own count would have them."""
        self._centres = [_first_guess(c.family, c.y, c.weights) for c in self.latent.counts]
        self._widths = [np.zeros(centre.shape) for centre in self._centres]
        self.set_sites(self.sites_at(self._centres))

    def settle(self, point: np.ndarray) -> None:
        """Fit the sites to the effects at this point, by Newton's method in short steps.

        Each is an average over its predictor's spread. Laplace's sites, at the mode alone, would
        put the variance of binary data in small groups many standard deviations too low.
        """
        for _ in range(25 if self._centres else 0):
            given = self.given(point[None])
            probes = [np.zeros(self.n_effects), *self._probes]
            found = zip(*(self.predictors(given, z[None]) for z in probes), strict=True)
            spread: list[np.ndarray] = []
            moves = []
            for (mean, *others), centre, width in zip(
                found, self._centres, self._widths, strict=True
            ):
                if not np.isfinite(mean).all():
                    return
                moves.append(mean - centre)
                is_bounded = self.latent.counts[len(spread)].family.name == "binomial"
                rise = np.abs(centre) if is_bounded else np.maximum(-centre, 0)
                centre += np.clip(
                    moves[-1], -3 - np.maximum(-centre, centre * is_bounded), 1.5 + rise
                )
                seen = np.sqrt(np.mean((others - mean) ** 2, axis=0))
                width += 0.6 * (np.minimum(seen, _WIDEST_SITE) - width)
                spread.append(centre + _NODES * width)
            self.set_sites(self.sites_at(spread, given))
            sizes = [move**2 * site.curvature for move, site in zip(moves, self.sites, strict=True)]
            if max(size.max() for size in sizes) < 3e-3:
                return

    def check(self, points: np.ndarray, z: np.ndarray) -> None:
        """Refuse the model unless its own logp agrees at these draws."""
        points = self.chart.unconstrained(points)[0]
        given = self._given(points)
        normal = -0.5 * (z**2 + LOG_2PI).sum(axis=1) - given.log_volume
        claimed = given.log_mass + normal + self.remainder(given, z)[0]
        rounding = self._quadratic.factorise(self._routine(points)).rounding
        allowed = np.fmin(10 * rounding, _MOST_ROUNDING)
        check_against_logp(self.latent, points, self.effects(given, z), claimed, allowed)


class _DispersionCases:
    """The distinct dispersions of a negative binomial response, and the counts under each."""

    def __init__(self, by_row: np.ndarray | None, y: np.ndarray, slots: np.ndarray) -> None:
        by_row = np.zeros(0, int) if by_row is None else by_row
        distinct, self._of_row = np.unique(by_row, return_inverse=True)
        self.slots = np.searchsorted(slots, distinct)
        cases = np.stack([self._of_row, y[: len(by_row)]])
        (which, self._y), self._repeats = np.unique(cases, axis=1, return_counts=True)
        self._which = which.astype(int)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values if len(self.slots) == 1 else values[:, self._of_row]

    def constant(self, family: ResponseFamily, values: np.ndarray) -> np.ndarray | float:
        if not len(self.slots):
            return 0.0
        return replace(family, theta=values[:, self._which]).constant(self._y) @ self._repeats


def _first_guess(family: ResponseFamily, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    extra = 1.0 if family.name == "binomial" else 0.0
    return family.predictor((weights * y + 0.5) / np.maximum(weights + extra, 1.0))[None]
