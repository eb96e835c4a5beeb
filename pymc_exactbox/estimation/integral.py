"""The effects given the hyperparameters, and the integral over them.

Each row of a count response is stood in for by a quadratic in its predictor, its site. The effects
are then Gaussian, ``mean + root @ z`` for a standard normal `z`, and what the sites leave out is
the `remainder`. That is a change of variables and no approximation: the density of (point, z) is
the Gaussian integral, times the density of `z`, times the exponential of the remainder.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_exactbox.estimation.chart import Chart
from pymc_exactbox.estimation.designs import BatchedDesign, CrossProduct, links_of
from pymc_exactbox.estimation.pattern import PrecisionPattern
from pymc_exactbox.model import LOG_2PI
from pymc_exactbox.model.families import ResponseFamily
from pymc_exactbox.recognition.latent import LatentModel
from pymc_exactbox.recognition.latent.tape import ONE, Routine
from pymc_exactbox.recognition.latent.values import Affine

_BATCH_ENTRIES = 500_000
# Beyond this, the quadratic's least value has lost more than 1e-6 to cancellation.
_LARGE_CORNER = 1e10


class Site(NamedTuple):
    """The quadratic ``pull * eta - curvature * eta**2 / 2`` of each row of one response."""

    pull: np.ndarray
    curvature: np.ndarray


@dataclass(eq=False)
class GivenPoints:
    """A batch of Gaussians. `log_mass` is NaN where rounding left no digits."""

    log_mass: np.ndarray
    factors: np.ndarray
    spreads: np.ndarray
    scales: list[np.ndarray]
    dispersions: list[np.ndarray]

    def arrays(self) -> list[np.ndarray]:
        return [self.log_mass, self.factors, self.spreads, *self.scales, *self.dispersions]

    def take_from(self, other: GivenPoints, rows: np.ndarray) -> None:
        for mine, theirs in zip(self.arrays(), other.arrays(), strict=True):
            mine[rows] = theirs[rows]


class EffectIntegral:
    """Its points are in the coordinates of its `chart`."""

    def __init__(self, latent: LatentModel, is_plain: bool = False) -> None:
        self.latent, self.n_effects, self.chart = latent, latent.n_effects, Chart(latent, is_plain)
        self._prior = Routine(latent.tape, latent.prior)
        pairs = [(p.left, p.right) for p in latent.products]
        pairs += [(c.predictor, c.predictor) for c in latent.counts]
        size = self.n_effects + 1
        links = sum((links_of(*pair, size) for pair in pairs), sparse.eye_array(size, format="csr"))
        self._pattern = PrecisionPattern(sparse.csr_array(links)[1:][:, 1:])

        dispersions = [c.dispersion for c in latent.counts if c.dispersion is not None]
        needed = [*dispersions, *(x.slots for pair in pairs for x in pair)]
        self._slots = np.unique(np.concatenate([np.append(ONE, latent.constant), *needed]))
        self._routine = Routine(latent.tape, self._slots)
        self._constant = int(np.searchsorted(self._slots, latent.constant))
        self._products = []
        for left, right, weights, _ in latent.products:
            first = self._design(left)
            second = first if right is left else self._design(right)
            self._products.append(CrossProduct(first, second, weights))
        self._predictors = [self._design(c.predictor) for c in latent.counts]
        self._dispersions = [
            _DispersionCases(c.dispersion, c.y, self._slots) for c in latent.counts
        ]
        self.set_sites(
            self.sites_at([_first_guess(c.family, c.y, c.weights) for c in latent.counts])
        )

        products = [*self._products, *self._site_products]
        rows = sum(len(c.y) for c in latent.counts)
        self.entries = len(self._pattern.rows) + len(self._slots) + 4 * rows
        self.entries += sum(product.entries for product in products)
        self.batch = int(np.clip(_BATCH_ENTRIES // self.entries, 1, 2048))
        # Rough costs decide how much work is done. A clock would make a seed's result vary.
        work = self._pattern.nanoseconds + sum(product.nanoseconds for product in products)
        self.seconds = 1e-9 * (3000 + work + 4 * self._routine.size + 2 * self.entries)
        work = sum(x.matrix.nnz for x in self._predictors) + len(self._pattern.rows)
        self.gradient_seconds = 1e-9 * (2 * work + 20 * rows + 20 * self.n_effects) * bool(rows)

    def _design(self, form: Affine) -> BatchedDesign:
        return BatchedDesign(form, self._slots, self._pattern)

    @property
    def is_gaussian(self) -> bool:
        return not self.latent.counts

    def batches(self, count: int) -> Iterator[slice]:
        return (slice(start, start + self.batch) for start in range(0, count, self.batch))

    def set_sites(self, sites: list[Site]) -> None:
        self.sites, self._site_products = sites, []
        one = self._design(Affine.of(np.zeros(1, int), ONE, 0, np.ones(1), (1,)))
        for counts, design, site in zip(self.latent.counts, self._predictors, sites, strict=True):
            pulled = sparse.csr_array((design.matrix.T @ site.pull)[None])
            total = self._design(replace(counts.predictor, matrix=pulled, shape=(1,)))
            self._site_products += [
                CrossProduct(design, design, -0.5 * site.curvature),
                CrossProduct(total, one, np.ones(1)),
            ]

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
        values = np.zeros((len(points), len(self._pattern.rows)))
        products = [*self._products, *self._site_products]
        for product in products:
            product.add_to(values, coefficients)
        has_cancelled = np.abs(values[:, -1]) > _LARGE_CORNER
        pivots = self._pattern.factorise(values)
        given = GivenPoints(
            -0.5 * values[:, -1],
            values,
            pivots**-0.5,
            [design.scales(coefficients) for design in self._predictors],
            [coefficients[:, cases.slots] for cases in self._dispersions],
        )
        constant = coefficients[:, self._constant]
        if (rows := np.flatnonzero(has_cancelled & np.isfinite(constant))).size:
            peak = self._ordered_effects(given, np.zeros(pivots.shape))[rows]
            given.log_mass[rows] = sum(x.value(coefficients[rows], peak) for x in products)
        given.log_mass += constant + 0.5 * (self.n_effects * LOG_2PI - np.log(pivots).sum(axis=1))
        given.log_mass += self._count_constants(given.dispersions)
        given.log_mass[given.log_mass == np.inf] = np.nan
        given.log_mass[constant == -np.inf] = -np.inf
        return given

    def _count_constants(self, dispersions: list[np.ndarray]) -> np.ndarray | float:
        parts = zip(self.latent.counts, self._dispersions, dispersions, strict=True)
        return sum(c.constant + cases.constant(c.family, theta) for c, cases, theta in parts)

    def _ordered_effects(self, given: GivenPoints, z: np.ndarray) -> np.ndarray:
        effects = np.ones((len(z), self.n_effects + 1))
        np.multiply(z, given.spreads, out=effects[:, :-1])
        self._pattern.backward(given.factors, effects)
        return effects

    def effects(self, given: GivenPoints, z: np.ndarray) -> np.ndarray:
        """In the order of the reading's columns."""
        return self._ordered_effects(given, z)[:, self._pattern.rank[1:]]

    def predictors(self, given: GivenPoints, z: np.ndarray) -> list[np.ndarray]:
        effects = self._ordered_effects(given, z)
        return [x.times(s, effects) for x, s in zip(self._predictors, given.scales, strict=True)]

    def remainder(self, given: GivenPoints, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood of the counts less their sites, and its gradient in `z`."""
        if self.is_gaussian:
            return np.zeros(len(z)), np.zeros(z.shape)
        total, pulls = np.zeros(len(z)), np.zeros((len(z), self.n_effects + 1))
        for k, eta in enumerate(self.predictors(given, z)):
            counts, (pull, curvature) = self.latent.counts[k], self.sites[k]
            local = self._family(k, given).derivatives(eta, counts.y)
            total += local.loglik @ counts.weights - eta @ pull + eta**2 @ (0.5 * curvature)
            slopes = counts.weights * local.score - pull + curvature * eta
            pulls += self._predictors[k].transposed_times(given.scales[k], slopes)
        self._pattern.forward(given.factors, pulls)
        return total, pulls[:, :-1] * given.spreads

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of the hyperparameters. For counts it is only a guide: the integrand at the mean."""
        return np.concatenate(
            [self._at_mean(self.given(points[x])) for x in self.batches(len(points))]
        )

    def _at_mean(self, given: GivenPoints) -> np.ndarray:
        if self.is_gaussian:
            return given.log_mass
        remainder = self.remainder(given, np.zeros(given.spreads.shape))[0]
        return given.log_mass + np.where(np.isfinite(remainder), remainder, -np.inf)

    def log_stand_in(self, points: np.ndarray) -> np.ndarray:
        """The density if the sites were the likelihood, which stays tame far from the data."""
        batches = (self.given(points[rows]) for rows in self.batches(len(points)))
        return np.concatenate([x.log_mass - self._count_constants(x.dispersions) for x in batches])

    def learn_chart(self, point: np.ndarray) -> None:
        self.chart.learn(lambda x: self._at_mean(self._given(x)) - self._prior(x), point)

    def settle(self, point: np.ndarray) -> None:
        """Move the sites to the effects' mode at this point, by Newton's method in short steps."""
        centres = [_first_guess(c.family, c.y, c.weights) for c in self.latent.counts]
        self.set_sites(self.sites_at(centres))
        for _ in range(25 if centres else 0):
            given = self.given(point[None])
            steps = self.predictors(given, np.zeros((1, self.n_effects)))
            for centre, step in zip(centres, steps, strict=True):
                step -= centre
                if not np.isfinite(step).all():
                    return
                centre += np.clip(step, -3, 1.5 + np.maximum(-centre, 0))
            self.set_sites(self.sites_at(centres, given))
            sizes = [step**2 * site.curvature for step, site in zip(steps, self.sites, strict=True)]
            if max(size.max() for size in sizes) < 1e-3:
                return

    def log_joint(self, points: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Of the effects and points in PyMC's coordinates, by way of the factor."""
        given = self._given(points)
        ordered = np.ones((len(points), self.n_effects + 1))
        ordered[:, self._pattern.rank[1:]] = effects
        terms = given.factors * ordered[:, self._pattern.rows]
        terms[:, self._pattern.starts[:-1]] = ordered
        z = np.add.reduceat(terms, self._pattern.starts[:-1], axis=1)[:, :-1] / given.spreads
        normal = -0.5 * (z**2 + LOG_2PI).sum(axis=1) - np.log(given.spreads).sum(axis=1)
        return given.log_mass + normal + self.remainder(given, z)[0]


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
