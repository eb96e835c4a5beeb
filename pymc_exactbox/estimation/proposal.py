"""A distribution close to the hyperparameters' posterior, with heavier tails.

It is a mixture of Gaussians, each seen through a warp: a monotone map of every axis, and then a
linear map. Nothing rests on its being close but the number of draws that are needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_exactbox.estimation.search import FoundMode
from pymc_exactbox.model import LOG_2PI

_SPACING = 0.25
_GRID = np.arange(-8, 8 + _SPACING, _SPACING)
_MIDDLES = _GRID[1:] - _SPACING / 2
_DEFENSIVE_SHARE, _SHELF_SHARE = 0.06, 0.1
_SHELF_WIDTH, _MOST_SHELVES = 3.3, 6


def log_sum(logs: np.ndarray, axis: int = 0) -> np.ndarray:
    top = np.nan_to_num(logs.max(axis=axis, keepdims=True), neginf=0.0)
    return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / max((weights**2).sum(), 1e-300))


class Warp:
    """``point = centre + matrix @ v``, where each `v` is piecewise linear in its `u`."""

    def __init__(self, centre: np.ndarray, matrix: np.ndarray, knots: np.ndarray) -> None:
        self._centre, self._matrix, self._knots = centre, matrix, knots
        self._inverse = np.linalg.inv(matrix)
        self._slopes = np.diff(knots, axis=1) / _SPACING
        self._log_volume = np.linalg.slogdet(matrix)[1]
        self._axes = np.arange(len(centre))

    def forward(self, u: np.ndarray) -> np.ndarray:
        cells = np.clip((u - _GRID[0]) / _SPACING, 0, len(_GRID) - 2).astype(int)
        v = self._knots[self._axes, cells] + self._slopes[self._axes, cells] * (u - _GRID[cells])
        return self._centre + v @ self._matrix.T

    def backward(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`u`, and the log of the volume that the warp gives to a unit of it."""
        v = (points - self._centre) @ self._inverse.T
        cells = np.empty(v.shape, int)
        for axis, knots in enumerate(self._knots):
            cells[:, axis] = knots[1:-1].searchsorted(v[:, axis])
        slopes = self._slopes[self._axes, cells]
        u = _GRID[cells] + (v - self._knots[self._axes, cells]) / slopes
        return u, self._log_volume + np.log(slopes).sum(axis=1)


@dataclass(frozen=True, eq=False)
class WarpedMixture:
    warp: Warp
    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    is_shelf: bool = False

    def parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each Gaussian's share of the log density, and the points in its standard units."""
        u, log_volume = self.warp.backward(points)
        logs, standard = _gaussian_parts(u, self.shares, self.means, self.roots)
        return logs - log_volume, standard

    def with_copy(self, weight: float, width: float) -> WarpedMixture:
        shares = np.concatenate([self.shares, weight * self.shares])
        roots = np.concatenate([self.roots, width * self.roots])
        return replace(self, shares=shares, means=np.tile(self.means, (2, 1)), roots=roots)


def _gaussian_parts(
    u: np.ndarray, shares: np.ndarray, means: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    standard = (u - means[:, None]) @ np.linalg.inv(roots).swapaxes(1, 2)
    log_volumes = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    constants = np.log(shares) - log_volumes - 0.5 * u.shape[1] * LOG_2PI
    return constants[:, None] - 0.5 * np.einsum("knd,knd->kn", standard, standard), standard


class Proposal:
    def __init__(self, mixtures: list[WarpedMixture]) -> None:
        total = sum(x.shares.sum() for x in mixtures)
        self._mixtures = [replace(x, shares=x.shares / total) for x in mixtures]
        self._size = mixtures[0].means.shape[1]

    @classmethod
    def around(cls, modes: list[FoundMode]) -> Proposal:
        return cls([_wide(x.point, x.root, s) for x, s in zip(modes, _shares(modes), strict=True)])

    @classmethod
    def fitted(
        cls,
        modes: list[FoundMode],
        points: np.ndarray,
        weights: np.ndarray,
        n_effective: float,
        rng: np.random.Generator,
    ) -> Proposal:
        """To weighted points, mode by mode. A mode that has few of them keeps a small share."""
        homes, weights = nearest_mode(modes, points), weights / weights.sum()
        size, mixtures = points.shape[1], []
        for home, mode in enumerate(modes):
            own, share = points[homes == home], weights[homes == home].sum()
            own_weights = weights[homes == home] / max(share, 1e-300)
            count = effective_size(own_weights) * min(n_effective / effective_size(weights), 1.0)
            least = 0.04 / len(modes)
            if count < 20 + 3 * size or share < 1e-6:
                mixtures.append(_wide(mode.point, mode.root, share + least))
                continue
            centre, matrix = _moments(own, own_weights, count, mode.root)
            kurtoses = own_weights @ ((own - centre) ** 2 / (matrix**2).sum(axis=1)) ** 2
            axes = np.argsort(-kurtoses)[:_MOST_SHELVES]
            mixtures += [
                _fitted_mixture(own, own_weights, count, centre, matrix, share + least, rng),
                _wide(centre, 1.25 * matrix, _DEFENSIVE_SHARE * (share + least)),
                _shelves(centre, matrix, axes, _SHELF_SHARE * (share + least)),
            ]
        return cls(mixtures)

    def widened(self) -> Proposal:
        """With a share in a wider copy. One chain sticks where several tails are thin at once."""
        factor = 1.0 + 0.8 / np.sqrt(max(self._size, 1))
        return Proposal([x if x.is_shelf else x.with_copy(1 / 3, factor) for x in self._mixtures])

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        shares = np.concatenate([x.shares for x in self._mixtures])
        chosen = rng.choice(len(shares), count, p=shares)
        return self._placed(chosen, rng.standard_normal((count, self._size)))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        blocks = np.array_split(points, 1 + len(points) // 4096)
        logs = [np.concatenate([x.parts(block)[0] for x in self._mixtures]) for block in blocks]
        return np.concatenate([log_sum(x) for x in logs])

    def count_likely(self, points: np.ndarray) -> float:
        """How many draws these would be without the shelves, which go anywhere on purpose."""
        if not len(points):
            return 0.0
        likely = Proposal([x for x in self._mixtures if not x.is_shelf])
        return float(np.nansum(np.exp(likely.log_density(points) - self.log_density(points))))

    def move(self, points: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A step that is reversible for this distribution. One of size 1 is a fresh draw."""
        parts = [x.parts(points) for x in self._mixtures]
        logs, standard = (np.concatenate(side) for side in zip(*parts, strict=True))
        log_shares = np.log(np.concatenate([x.shares for x in self._mixtures]))
        logs = np.where(sizes == 1, log_shares[:, None], logs)
        chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        kept = np.sqrt(1 - sizes**2)[:, None] * standard[chosen, np.arange(len(points))]
        return self._placed(chosen, kept + sizes[:, None] * rng.standard_normal(points.shape))

    def _placed(self, chosen: np.ndarray, standard: np.ndarray) -> np.ndarray:
        points, first = np.empty(standard.shape), 0
        for mixture in self._mixtures:
            rows = np.flatnonzero((chosen >= first) & (chosen < first + len(mixture.shares)))
            which, u = chosen[rows] - first, standard[rows]
            for k, (mean, root) in enumerate(zip(mixture.means, mixture.roots, strict=True)):
                u[which == k] = mean + u[which == k] @ root.T
            points[rows] = mixture.warp.forward(u)
            first += len(mixture.shares)
        return points


def _shares(modes: list[FoundMode]) -> np.ndarray:
    masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
    return masses / masses.sum() + 0.3 / len(modes)


def nearest_mode(modes: list[FoundMode], points: np.ndarray) -> np.ndarray:
    """The mode whose Student t, with its curvature and its rough mass, is highest at each point."""
    heights = []
    for point, root, log_mass in modes:
        squares = (((points - point) @ np.linalg.inv(root).T) ** 2).sum(axis=1)
        top = log_mass - np.linalg.slogdet(root)[1]
        heights.append(top + student_fall(squares, len(point)))
    return np.argmax(heights, axis=0)


def student_fall(squares: np.ndarray, size: int) -> np.ndarray:
    return -0.5 * (5 + size) * np.log1p(squares / 5)


def _wide(centre: np.ndarray, matrix: np.ndarray, share: float) -> WarpedMixture:
    """Its tails are those of a log-normal, and a part of it is much wider."""
    size = len(centre)
    bend = 0.75 if size <= 4 else 0.55
    knots = np.tile(np.sinh(bend * _GRID) / bend, (size, 1))
    roots = np.array([1.0, 1.0 + 1.0 / np.sqrt(max(size, 1))])[:, None, None] * np.eye(size)
    shares = share * np.array([0.75, 0.25])
    return WarpedMixture(Warp(centre, matrix, knots), shares, np.zeros((2, size)), roots)


def _shelves(
    centre: np.ndarray, matrix: np.ndarray, axes: np.ndarray, share: float
) -> WarpedMixture:
    """A part for each of these axes, that reaches very far along it alone.

    As a scale goes to zero the likelihood levels off, and leaves a low shelf as long as the prior.
    A proposal that misses it has even weights, and errors that are far too small.
    """
    size, count = len(centre), len(axes)
    roots = np.tile(np.eye(size), (count, 1, 1))
    roots[np.arange(count), axes, axes] = _SHELF_WIDTH
    warp = _wide(centre, np.diag(np.linalg.norm(matrix, axis=1)), share).warp
    shares, means = np.full(count, share / count), np.zeros((count, size))
    return WarpedMixture(warp, shares, means, roots, is_shelf=True)


def _moments(
    points: np.ndarray, weights: np.ndarray, count: float, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the root of the covariance that turns the axes least."""
    centre, size = weights @ points, points.shape[1]
    covariance = ((points - centre).T * weights) @ (points - centre)
    covariance += size / count * root @ root.T
    spreads = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(spreads, spreads))
    return centre, spreads[:, None] * ((vectors * np.sqrt(values.clip(1e-14))) @ vectors.T)


def _knots(values: np.ndarray, weights: np.ndarray, count: float) -> np.ndarray:
    """The smoothed map from a standard normal to one axis, which widens beyond the points."""
    edge = float(np.clip(-ndtri(5.0 / count), 1.0, 3.0))
    places = np.linspace(-edge, edge, 13)
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    quantiles = np.interp(ndtr(places), below, values[order])
    slopes = np.maximum(np.diff(quantiles) / np.diff(places), 0.02)
    degree = 2 if count < 600 else 4
    curve = np.polyfit((places[1:] + places[:-1]) / 2, np.log(slopes), degree)
    inside = _MIDDLES.clip(-0.92 * edge, 0.92 * edge)
    log_slopes = np.polyval(curve, inside) + 0.45 * np.abs(_MIDDLES - inside)
    knots = np.concatenate([[0.0], np.cumsum(np.exp(log_slopes) * _SPACING)])
    return knots + np.mean((quantiles - np.interp(places, _GRID, knots))[3:-3])


def _fitted_mixture(
    points: np.ndarray,
    weights: np.ndarray,
    count: float,
    centre: np.ndarray,
    matrix: np.ndarray,
    share: float,
    rng: np.random.Generator,
) -> WarpedMixture:
    size = len(centre)
    kept = weights > min(0.02 / count, 0.5 / len(weights))
    points, weights = points[kept], weights[kept] / weights[kept].sum()
    v = (points - centre) @ np.linalg.inv(matrix).T
    warp = Warp(centre, matrix, np.array([_knots(axis, weights, count) for axis in v.T]))
    u = warp.backward(points)[0]
    n_parts = int(np.clip(count / (60 + 3 * size**2), 1, min(2 * size - 1, 6)))
    means = 0.7 * u[rng.choice(len(u), n_parts, p=weights)]
    shares, roots = np.ones(n_parts), np.tile(np.eye(size), (n_parts, 1, 1))
    # Each covariance is drawn towards the identity, as if by this many points.
    prior = (5.0 + 2 * size) / count
    for _ in range(1 if n_parts == 1 else 14):
        logs = _gaussian_parts(u, shares, means, roots)[0]
        owned = np.exp(logs - log_sum(logs)) * weights
        shares = owned.sum(axis=1) + prior
        means = owned @ u / shares[:, None]
        gaps = u - means[:, None]
        sums = (gaps * owned[:, :, None]).swapaxes(1, 2) @ gaps + prior * np.eye(size)
        roots = np.linalg.cholesky(sums / shares[:, None, None])
    widened = roots * (1.0 + (0.08 + 2.0 / np.sqrt(count)) / np.sqrt(size))
    return WarpedMixture(warp, share * shares / shares.sum(), means, widened)
