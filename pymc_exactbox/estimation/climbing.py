"""Climbing a density from many starts at once, with nothing but its values."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LogDensity = Callable[[np.ndarray], np.ndarray]

_LENGTHS = np.array([0.03, 0.25, 1.0, 2.2, 7.0])
_MEMORY = 12
_MOST_STEPS = 80


class Summits(NamedTuple):
    """`widths` are standard deviations along each axis, with the others held."""

    points: np.ndarray
    heights: np.ndarray
    widths: np.ndarray

    def take(self, rows: np.ndarray | slice) -> Summits:
        return Summits(*(x[rows] for x in self))


def heights_at(density: LogDensity, points: np.ndarray) -> np.ndarray:
    """For an array of points of any shape. What cannot be computed counts as no density."""
    if not points.size:
        return np.zeros(points.shape[:-1])
    found = density(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
    return np.where(np.isnan(found), -np.inf, found)


def climb_from(
    density: LogDensity,
    starts: np.ndarray,
    reach: np.ndarray,
    tolerance: float = 0.01,
    known: Summits | None = None,
) -> Summits:
    """L-BFGS, scaled by the curvature along each axis, which is no wider than its `reach`.

    A climber that comes close to a higher one is dropped. The highest comes first, and the
    `known` summits are among them.
    """
    points, heights = starts.copy(), heights_at(density, starts)
    widths = np.tile(0.1 * reach, (len(points), 1))
    if known is not None:
        points, heights, widths = map(
            np.concatenate, zip((points, heights, widths), known, strict=True)
        )
    is_kept = np.isfinite(heights)
    is_active, stalls = is_kept & (np.arange(len(points)) < len(starts)), np.zeros(len(points), int)
    slopes, moves = np.zeros(points.shape), np.zeros(points.shape)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_STEPS):
        rows = np.flatnonzero(is_active)
        if not len(rows):
            break
        before = slopes.copy()
        slopes[rows], widths[rows] = _slopes(
            density, points[rows], heights[rows], widths[rows], reach
        )
        history = [*history[-_MEMORY:], (moves.copy(), before - slopes)]
        steps = _directions(slopes, widths, history)[rows]
        steps /= np.maximum(np.abs(steps / reach).max(axis=1, keepdims=True), 1.0)
        trials = points[rows, None] + _LENGTHS[:, None] * steps[:, None]
        found = heights_at(density, trials)
        best = found.argmax(axis=1)
        gains = found.max(axis=1) - heights[rows]
        moves[:] = 0.0
        better = rows[gains > 0]
        moves[better] = trials[np.arange(len(rows)), best][gains > 0] - points[better]
        points += moves
        heights[better] = found.max(axis=1)[gains > 0]
        for past, _change in history:
            past[rows[~(gains > 0)]] = 0.0
        stalls[rows] = np.where(gains > tolerance, 0, stalls[rows] + 1)
        is_kept &= ~_is_following(points, heights, widths, is_kept)
        is_active &= is_kept & (stalls < 2)
    order = np.argsort(-heights)
    return Summits(points, heights, widths).take(order[is_kept[order]])


def _slopes(
    density: LogDensity,
    points: np.ndarray,
    heights: np.ndarray,
    widths: np.ndarray,
    reach: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    steps = 0.1 * widths
    shifts = steps[:, :, None] * np.eye(points.shape[1])
    up, down = heights_at(density, points[:, None] + np.stack([shifts, -shifts])) - heights[:, None]
    is_inside = np.isfinite(up + down)
    # At the edge of the support, only a way back inside is followed.
    one_sided = np.maximum(up, 0.0) - np.maximum(down, 0.0)
    slopes = np.where(is_inside, (up - down) / 2, one_sided) / steps
    found = steps / np.sqrt(np.abs(up + down))
    return slopes, np.where(is_inside, np.clip(found, 1e-3 * widths, reach), 0.3 * widths)


def _directions(
    slopes: np.ndarray, widths: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    direction, undo = slopes.copy(), []
    for move, change in reversed(history):
        bend = (move * change).sum(axis=1, keepdims=True)
        inverse = np.where(bend > 1e-12, 1.0 / bend, 0.0)
        share = inverse * (move * direction).sum(axis=1, keepdims=True)
        direction -= share * change
        undo.append((move, change, inverse, share))
    direction *= widths**2
    for move, change, inverse, share in reversed(undo):
        direction += move * (share - inverse * (change * direction).sum(axis=1, keepdims=True))
    return np.where(np.isfinite(direction), direction, 0.0)


def _is_following(
    points: np.ndarray, heights: np.ndarray, widths: np.ndarray, is_kept: np.ndarray
) -> np.ndarray:
    gaps = np.abs(points[:, None] - points) / np.minimum(widths[:, None], widths)
    rank = np.argsort(np.argsort(-heights))
    return ((gaps.max(axis=2) < 0.7) & (rank[:, None] > rank) & is_kept).any(axis=1)


def root_of_covariance(
    density: LogDensity, point: np.ndarray, widths: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Of the Gaussian with the curvature at a summit, made no wider than `reach` allows."""
    size, shifts = len(point), 0.2 * np.diag(widths)
    i, j = np.triu_indices(size, 1)
    offsets = np.concatenate([np.zeros((1, size)), shifts, shifts[i] + shifts[j]])
    heights = heights_at(density, point + np.stack([offsets, -offsets]))
    falls = (2 * heights[0, 0] - heights.sum(axis=0))[1:] / 0.2**2
    curvature = np.diag(np.where(np.isfinite(falls[:size]), falls[:size], 1.0))
    mixed = (falls[size:] - falls[i] - falls[j]) / 2
    curvature[i, j] = curvature[j, i] = np.where(np.isfinite(mixed), mixed, 0.0)
    values, vectors = np.linalg.eigh(curvature)
    curvature = (vectors * np.abs(values)) @ vectors.T + np.diag((0.5 * widths / reach) ** 2)
    values, vectors = np.linalg.eigh(curvature)
    return widths[:, None] * ((vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T)


def is_near(points: np.ndarray, summits: Summits, n_widths: float = 1.5) -> np.ndarray:
    return (
        (np.abs(points[:, None] - summits.points) < n_widths * summits.widths)
        .all(axis=2)
        .any(axis=1)
    )
