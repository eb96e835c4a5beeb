"""Rank-normalised split R-hat and bulk ESS, as ArviZ defines them, for many quantities at once.

Arrays are (quantity, chain, draw). An audit needs these without importing ArviZ.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special

_FEWEST_DRAWS = 4


def r_hat(draws: np.ndarray) -> np.ndarray:
    """NaN for a single chain, or very few draws."""
    if draws.shape[1] < 2 or draws.shape[2] < _FEWEST_DRAWS:
        return np.full(len(draws), np.nan)
    halves, ratios = _halves(draws), []
    with np.errstate(all="ignore"):
        for part in (halves, np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))):
            scores = _normal_scores(part)
            between = scores.mean(axis=2).var(axis=1, ddof=1)
            ratios.append(between / scores.var(axis=2, ddof=1).mean(axis=1))
    return np.sqrt(np.fmax(*ratios) + 1 - 1 / halves.shape[2])


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence. NaN for very few draws, or a constant."""
    if draws.shape[2] < _FEWEST_DRAWS:
        return np.full(len(draws), np.nan)
    scores = _normal_scores(_halves(draws))
    size, chains, n = scores.shape
    means, length = scores.mean(axis=2, keepdims=True), fft.next_fast_len(2 * n)
    power = (np.abs(fft.rfft(scores - means, length)) ** 2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :n] / n
    variance = covariance[:, :1] + means.var(axis=1, ddof=1)
    with np.errstate(all="ignore"):
        rho = 1 - (covariance[:, :1] * n / (n - 1) - covariance) / variance
    rho[:, 0] = 1
    pairs = rho[:, : 2 * max((n - 1) // 2, 1)].reshape(size, -1, 2).sum(axis=2)
    is_kept = np.minimum.accumulate(pairs, axis=1) > 0
    is_kept[:, -1] = False
    each, end = np.arange(size), is_kept.sum(axis=1)
    last = np.where(pairs[each, end] >= 0, rho[each, 2 * end], rho[each, 2 * end].clip(0))
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=is_kept) - 1 + last
    ess = chains * n / np.maximum(time, 1 / np.log10(chains * n))
    return np.where(np.ptp(scores, axis=(1, 2)) > 0, ess, np.nan)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Of the ranks among all chains. Ties share the mean of theirs."""
    total, scores = draws[0].size, np.empty((len(draws), draws[0].size))
    by_twice_rank = special.ndtri((np.arange(2 * total - 1) / 2 + 5 / 8) / (total + 1 / 4))
    for values, out in zip(draws.reshape(scores.shape), scores, strict=True):
        order = np.argsort(values)
        ordered = values[order]
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        lengths = np.diff(starts, append=total)
        out[order] = np.repeat(by_twice_rank[2 * starts + lengths - 1], lengths)
    return scores.reshape(draws.shape)
