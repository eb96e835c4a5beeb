"""The part of the density that is quadratic in the effects, factorised at a batch of points.

It is the model's own products, and a `Site` for each response that is a count. Either class here
turns a standard normal `z` into ``mean + root @ z``, and takes a gradient back to `z`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_exactbox.estimation.designs import BatchedDesign, CrossProduct, links_of, touched_by
from pymc_exactbox.estimation.pattern import PrecisionPattern
from pymc_exactbox.recognition.latent import LatentModel
from pymc_exactbox.recognition.latent.tape import ONE
from pymc_exactbox.recognition.latent.values import Affine

# Beyond this, a difference of numbers of this size has lost more than 1e-6 to cancellation.
_LARGE = 1e10
_LEAST_WIDE = 100
_ROUNDING, _LARGEST_ERROR = 1e-15, 0.02
_MOST_REFINEMENTS = 4


class Site(NamedTuple):
    """The quadratic ``pull * eta - curvature * eta**2 / 2`` of each row of one response."""

    pull: np.ndarray
    curvature: np.ndarray


class Factorised(NamedTuple):
    """The quadratic's top, which is NaN if rounding left no digits, and the root's log volume.

    `rounding` is roughly how far it moves the log density of a draw of the effects.
    """

    peak: np.ndarray
    log_volume: np.ndarray
    arrays: list[np.ndarray]
    rounding: np.ndarray


def quadratic_of(latent: LatentModel, slots: np.ndarray) -> SparseQuadratic | WideQuadratic:
    return (WideQuadratic if _is_wide(latent) else SparseQuadratic)(latent, slots)


class SparseQuadratic:
    """By the sparse factor of the effects' precision."""

    def __init__(self, latent: LatentModel, slots: np.ndarray) -> None:
        self._counts, self._slots, size = latent.counts, slots, latent.n_effects + 1
        pairs = [(p.left, p.right) for p in latent.products]
        pairs += [(c.predictor, c.predictor) for c in latent.counts]
        links = sum((links_of(*pair, size) for pair in pairs), sparse.eye_array(size, format="csr"))
        self._pattern = PrecisionPattern(sparse.csr_array(links)[1:][:, 1:])
        self.rank = self._pattern.rank
        self.predictors = [self._design(c.predictor) for c in latent.counts]
        self._own = []
        for left, right, weights, _ in latent.products:
            first = self._design(left)
            second = first if right is left else self._design(right)
            self._own.append(CrossProduct(first, second, weights, self._pattern))

    def _design(self, form: Affine) -> BatchedDesign:
        return BatchedDesign(form, self._slots, self.rank)

    def set_sites(self, sites: list[Site]) -> None:
        self._products, pattern = list(self._own), self._pattern
        one = self._design(Affine.of(np.zeros(1, int), ONE, 0, np.ones(1), (1,)))
        for counts, design, site in zip(self._counts, self.predictors, sites, strict=True):
            pulled = sparse.csr_array((design.matrix.T @ site.pull)[None])
            total = self._design(replace(counts.predictor, matrix=pulled, shape=(1,)))
            self._products += [
                CrossProduct(design, design, -0.5 * site.curvature, pattern),
                CrossProduct(total, one, np.ones(1), pattern),
            ]
        self.entries = len(pattern.rows) + sum(x.entries for x in self._products)
        self.nanoseconds = pattern.nanoseconds + sum(x.nanoseconds for x in self._products)
        self.solve_nanoseconds = 2.0 * len(pattern.rows)

    def factorise(self, coefficients: np.ndarray) -> Factorised:
        values = np.zeros((len(coefficients), len(self._pattern.rows)))
        for product in self._products:
            product.add_to(values, coefficients)
        pivots, cancelled, condition = self._pattern.factorise(values)
        peak, arrays = -0.5 * values[:, -1], [values, pivots**-0.5]
        log_volume = -0.5 * np.log(pivots).sum(axis=1)
        rows = np.flatnonzero(~(cancelled < _LARGE) & ~np.isnan(log_volume))
        for _ in range(_MOST_REFINEMENTS):
            if not rows.size:
                break
            own = [x[rows] for x in arrays]
            height, step = self._newton_step(coefficients[rows], own)
            self._pattern.shift(values, rows, step * own[1])
            gain = 0.5 * (step**2).sum(axis=1)
            peak[rows] = np.where(height == -np.inf, height, height + gain)
            # A density that is plainly negligible needs few digits.
            allowed = _LARGEST_ERROR - 1e-6 * np.minimum(peak[rows], 0.0)
            rows = rows[~(_ROUNDING * condition[rows] * gain < allowed) & (height != -np.inf)]
        peak[rows] = np.nan
        return Factorised(peak, log_volume, arrays, _ROUNDING * (condition + np.sqrt(cancelled)))

    def _newton_step(
        self, coefficients: np.ndarray, arrays: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The height where the factor puts the top, and the `z` of the true top."""
        top = self.effects(arrays, np.zeros(arrays[1].shape))
        heights, slopes = zip(*(x.at(coefficients, top) for x in self._products), strict=True)
        return np.sum(heights, axis=0), self.pulled_back(arrays, np.sum(slopes, axis=0))

    def effects(self, arrays: list[np.ndarray], z: np.ndarray) -> np.ndarray:
        """In the order of `rank`, with the number one at the end."""
        effects = np.ones((len(z), len(self.rank)))
        np.multiply(z, arrays[1], out=effects[:, :-1])
        self._pattern.backward(arrays[0], effects)
        return effects

    def standardised(self, arrays: list[np.ndarray], effects: np.ndarray) -> np.ndarray:
        """The inverse of `effects`."""
        return self._pattern.transposed_times(arrays[0], effects)[:, :-1] / arrays[1]

    def pulled_back(self, arrays: list[np.ndarray], gradient: np.ndarray) -> np.ndarray:
        self._pattern.forward(arrays[0], gradient)
        return gradient[:, :-1] * arrays[1]


def _is_wide(latent: LatentModel) -> bool:
    """Whether the effects have independent priors, and far outnumber the rows that mix them."""
    size = latent.n_effects + 1
    are_squares = all(p.left is p.right and (p.weights <= 0).all() for p in latent.products)
    if size < _LEAST_WIDE or not are_squares:
        return False
    has_prior, mixed = np.zeros(size - 1, bool), []
    for product in latent.products:
        touched = touched_by(product.left, size)[:, 1:]
        lengths = np.diff(touched.indptr)
        has_prior[touched[np.flatnonzero(lengths == 1)].indices] = True
        mixed += list(lengths[lengths > 1])
    for counts in latent.counts:
        mixed += list(np.diff(touched_by(counts.predictor, size).indptr))
    return bool(has_prior.all() and 0 < 2 * len(mixed) < size < 4 * np.mean(mixed))


class WideQuadratic:
    """By a factor with one row for each row of data, for a basis of many more functions.

    In units of their priors the effects have the precision ``I + B'B``. If ``L L' = I + B B'``
    and ``K = inv((L + I) L')``, then ``I - B' K B`` is a root of its inverse (Andrews 1968).
    """

    def __init__(self, latent: LatentModel, slots: np.ndarray) -> None:
        size = latent.n_effects + 1
        self.rank = np.roll(np.arange(size), 1)
        self.predictors = [BatchedDesign(c.predictor, slots, self.rank) for c in latent.counts]
        self._priors: list[tuple[BatchedDesign, Site]] = []
        self._own: list[tuple[BatchedDesign, Site]] = []
        for form, _, weights, _ in latent.products:
            is_mixed = np.diff(touched_by(form, size)[:, 1:].indptr) > 1
            for group, is_in in ((self._priors, ~is_mixed), (self._own, is_mixed)):
                if (rows := np.flatnonzero(is_in)).size:
                    design = BatchedDesign(form.rows(rows), slots, self.rank)
                    group.append((design, Site(np.zeros(len(rows)), -2.0 * weights[rows])))

    def set_sites(self, sites: list[Site]) -> None:
        self._mixed = [*self._own, *zip(self.predictors, sites, strict=True)]
        self._roots = np.sqrt(np.concatenate([site.curvature for _, site in self._mixed]))
        self._ends = np.cumsum([len(site.pull) for _, site in self._mixed])
        n_rows, size = len(self._roots), len(self.rank)
        self.entries = n_rows * size
        self.nanoseconds = self.entries * (3 + n_rows / 50) + n_rows**3 / 4
        self.solve_nanoseconds = 0.4 * self.entries + 30.0 * size

    def factorise(self, coefficients: np.ndarray) -> Factorised:
        count, size = len(coefficients), len(self.rank)
        groups = [(x, x.scales(coefficients), site) for x, site in [*self._priors, *self._mixed]]
        origin = np.zeros((count, size))
        origin[:, -1] = 1.0
        precision, gradient = np.zeros((2, count, size))
        for k, (design, scales, site) in enumerate(groups):
            slopes = site.pull - site.curvature * design.times(scales, origin)
            gradient += design.transposed_times(scales, slopes)
            if k < len(self._priors):
                slopes = site.curvature * design.times(scales, 1.0 - origin)
                precision += design.transposed_times(scales, slopes)
        with np.errstate(divide="ignore", invalid="ignore"):
            spreads = precision**-0.5
        spreads[:, -1] = 0.0

        gram, identity = self._gram(coefficients, spreads), np.eye(len(self._roots))
        is_lost = ~(gram.diagonal(axis1=1, axis2=2).max(axis=1) < _LARGE)
        gram[is_lost] = 0.0
        lower = np.linalg.cholesky(gram + identity)
        core = np.linalg.inv((lower + identity) @ lower.swapaxes(1, 2))
        arrays = [origin, spreads, core, *(x[1] for x in groups[len(self._priors) :])]
        arrays[0] = top = self.effects(arrays, self.pulled_back(arrays, gradient))
        peak = np.where(is_lost, np.nan, 0.0)
        for design, scales, site in groups:
            eta = design.times(scales, top)
            peak += eta @ site.pull - 0.5 * eta**2 @ site.curvature
        log_volume = np.log(spreads[:, :-1]).sum(axis=1)
        log_volume -= np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return Factorised(peak, log_volume, arrays, np.zeros(count))

    def _gram(self, coefficients: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        used = np.unique(np.concatenate([design.used for design, _ in self._mixed]))
        blocks = []
        for design, _ in self._mixed:
            block = design.dense(coefficients)
            if len(design.used) < len(used):
                narrow, block = block, np.zeros((*block.shape[:2], len(used)))
                block[:, :, np.searchsorted(used, design.used)] = narrow
            blocks.append(block)
        rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
        rows *= spreads[:, None, used]
        return np.array([x @ x.T for x in rows]) * np.outer(self._roots, self._roots)

    def _shrunk(self, arrays: list[np.ndarray], core: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """``(I - B' core B) @ unit``"""
        spreads = arrays[1]
        groups = [(design, x) for (design, _), x in zip(self._mixed, arrays[3:], strict=True)]
        rows = np.hstack([design.times(scales, spreads * unit) for design, scales in groups])
        rows = self._roots * (core @ (self._roots * rows)[:, :, None])[:, :, 0]
        parts = zip(groups, np.split(rows, self._ends[:-1], axis=1), strict=True)
        return unit - spreads * sum(x.transposed_times(scales, part) for (x, scales), part in parts)

    def effects(self, arrays: list[np.ndarray], z: np.ndarray) -> np.ndarray:
        padded = np.column_stack([z, np.zeros(len(z))])
        return arrays[0] + arrays[1] * self._shrunk(arrays, arrays[2], padded)

    def standardised(self, arrays: list[np.ndarray], effects: np.ndarray) -> np.ndarray:
        gaps = effects - arrays[0]
        pulls = np.divide(gaps, arrays[1] ** 2, out=np.zeros(gaps.shape), where=arrays[1] > 0)
        for (design, site), scales in zip(self._mixed, arrays[3:], strict=True):
            pulls += design.transposed_times(scales, site.curvature * design.times(scales, gaps))
        return self.pulled_back(arrays, pulls)

    def pulled_back(self, arrays: list[np.ndarray], gradient: np.ndarray) -> np.ndarray:
        return self._shrunk(arrays, arrays[2].swapaxes(1, 2), arrays[1] * gradient)[:, :-1]
