"""Where the search for modes sets out from."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.estimation.climbing import Summits, heights_at
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.recognition.latent import LatentModel


def transformed_axes(latent: LatentModel) -> np.ndarray:
    """Which of the unconstrained hyperparameters are logarithms or the like."""
    flags = [name not in latent.hyperparameters for name in latent.entries]
    return np.repeat(flags, [int(np.prod(shape)) for shape in latent.entries.values()]).astype(bool)


def scattered(
    integral: EffectIntegral, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points from the priors, made wider by turns, and the length of a long step on each axis."""
    prior, is_log = integral.log_prior, transformed_axes(integral.latent)
    size, centre = len(is_log), integral.chart.start
    spaced = np.linspace(-1, 1, 161)
    offsets = np.where(is_log[:, None], 2 * np.sinh(3 * spaced), 1e-5 * np.sinh(28 * spaced))
    profiles = heights_at(prior, centre + offsets[:, :, None] * np.eye(size)[:, None])
    points, reach = np.tile(centre, (count, 1)), np.ones(size)
    for axis, (grid, profile) in enumerate(zip(offsets, profiles, strict=True)):
        if not np.isfinite(profile).any():
            continue
        # A flat prior has no scale of its own, so the orders of magnitude are tried alike.
        is_flat = max(profile[0], profile[-1]) > profile.max() - 2
        cells = np.ones(len(grid)) if is_flat else np.gradient(grid)
        for rows, power in ((slice(0, None, 2), 1.0), (slice(1, None, 2), 0.2)):
            mass = np.cumsum(
                cells if is_flat else cells * np.exp(power * (profile - profile.max()))
            )
            shares = rng.random(len(points[rows])) * mass[-1]
            points[rows, axis] += np.interp(shares, mass, grid + np.gradient(grid) / 2)
        spread = np.subtract(*np.quantile(points[::2, axis], [0.84, 0.16]))
        reach[axis] = 2.0 if is_log[axis] else 1e6 if is_flat else spread
    # Vague priors put all of those far from any data, so some stay near the centre or near one.
    near = rng.normal(size=(count // 4, size)) * np.where(is_log, 2.0, np.minimum(reach, 1.0))
    points[-len(near) :] = near + np.where(is_log & (rng.random((len(near), 1)) < 0.5), 0, centre)
    return np.concatenate([centre[None], points]), reach


def spread_out(
    scatter: np.ndarray, heights: np.ndarray, reach: np.ndarray, count: int
) -> np.ndarray:
    """The highest few, and then those that are furthest from any higher point."""
    order = np.argsort(-heights)[: min(int(np.isfinite(heights).sum()), 400)]
    scaled = scatter[order[: max(len(order) * 2 // 3, 1)]] / reach
    squares = (scaled**2).sum(axis=1)
    gaps = squares[:, None] + squares - 2 * scaled @ scaled.T
    gaps[np.triu_indices(len(gaps))] = np.inf
    isolation = gaps.min(axis=1)
    isolation[: count // 4] = np.inf
    return scatter[order[np.argsort(-isolation, kind="stable")[:count]]]


def relatives_of(
    summits: Summits, is_log: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Summits with some signs changed, and with some of each other's coordinates."""
    points, size = summits.points, len(is_log)
    signs = np.where(rng.random((count, size)) < 0.5, 1.0, -1.0)
    signs = np.vstack([-np.ones(size), 1 - 2 * np.eye(size), signs])
    mirrored = points[rng.integers(len(points), size=len(signs))] * np.where(is_log, 1.0, signs)
    first, second = points[rng.integers(len(points), size=(2, count))]
    crossed = np.where(rng.random((count, size)) < 0.5, first, second)
    return np.unique(np.concatenate([mirrored, crossed]), axis=0)
