"""How far `n` independent draws stray from the truth, except with probability `alpha`."""

import bisect
import functools
import math

import numpy as np
from scipy import special


@functools.lru_cache
def cdf_limit(n: int, alpha: float) -> float:
    """The largest error of the empirical CDF, from Smirnov's exact law for each of its signs."""
    return float(special.smirnovi(n, alpha / 2))


def tail_limit(n: int, alpha: float) -> float:
    """The mass beyond the most extreme draw on one side, which exceeds m with chance (1 - m)^n."""
    return -math.expm1(math.log(alpha) / n)


def count_limits(n: int, lower: float, upper: float, alpha: float) -> tuple[int, int]:
    """The highest count that is too few, and the lowest that is too many, for a set's mass."""
    return _too_few(n, lower, alpha / 2), n - _too_few(n, 1 - upper, alpha / 2)


def _too_few(n: int, p: float, alpha: float) -> int:
    """The largest k with P(Binomial(n, p) <= k) <= alpha, or -1."""
    return bisect.bisect(range(n), alpha, key=lambda k: special.betainc(n - k, k + 1, 1 - p)) - 1


def stray_ranks(total: int) -> np.ndarray:
    """How many of the most extreme draws to look at together: from one to a quarter of them."""
    return np.unique(np.geomspace(1, max(total / 4, 1), 16).astype(int))


def worst_stray(shares: np.ndarray, masses: np.ndarray, n: int, alpha: float) -> tuple[int, bool]:
    """The set whose share most exceeds its mass, and whether all are within chance.

    Chernoff's bound serves for many draws. Markov's holds for a single one, and for any chain.
    """
    masses = np.clip(masses, 1e-300, shares)
    chernoff = n * (special.rel_entr(shares, masses) + special.rel_entr(1 - shares, 1 - masses))
    surprises = np.maximum(chernoff, np.log(shares / masses))
    return int(surprises.argmax()), bool(surprises.max() <= math.log(2 * len(shares) / alpha))
