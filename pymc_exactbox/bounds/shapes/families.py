"""How each family's covariance depends on its own variable s: the log length-scale, or the shape.

A covariance is a matrix for a `Kernel`, and a vector of variances for the others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from pymc_exactbox.model.shapes import (
    CarSpectrum,
    Kernel,
    ShapeFamily,
    Spectrum,
    profile,
    squared_distances,
)

# The order of the Taylor polynomial, and the radius of the circle that bounds what it leaves.
ORDER, RADIUS = 3, 0.5
# A slice of log length-scales that is wider than this is bounded entry by entry.
WIDEST_SPECTRAL = 8.0
# A kernel whose rows add up to less than this is bounded by Gershgorin's circles.
NEARLY_DIAGONAL = 1.5
# No entry is known to differ from zero beyond this argument.
_FARTHEST = 1e6
_PAD = 2.0**-40

Series = Sequence[np.ndarray]


def _exp_series(f: Series) -> Series:
    found = [np.exp(f[0])]
    for k in range(1, len(f)):
        found.append(np.sum([i / k * f[i] * found[k - i] for i in range(1, k + 1)], axis=0))
    return found


def _power_series(f: Series, exponent: float) -> Series:
    """Where f[0] is zero, all of f is."""
    found, divisor = [f[0] ** exponent], np.where(f[0] > 0, f[0], 1.0)
    for k in range(1, len(f)):
        terms = [(exponent * i - k + i) * (f[i] / divisor) * found[k - i] for i in range(1, k + 1)]
        found.append(np.sum(terms, axis=0) / k)
    return found


def _product_series(f: Series, g: Series) -> Series:
    return [np.sum([f[i] * g[k - i] for i in range(k + 1)], axis=0) for k in range(len(f))]


def _growth(rate: float) -> np.ndarray:
    """The series of exp(rate * h)."""
    return rate ** np.arange(ORDER + 1.0) / special.factorial(np.arange(ORDER + 1))


def _cauchy_share(dimension: int, reach: float) -> float:
    """What the polynomial leaves, as a share of the covariance at ``s - RADIUS``."""
    ratio = reach / RADIUS
    return math.exp(dimension) * ratio ** (ORDER + 1) / (1 - ratio) if ratio < 0.9 else math.inf


class KernelCurve:
    def __init__(self, family: Kernel) -> None:
        self.family = family

    @cached_property
    def _log_squares(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.family.rate * squared_distances(self.family.points))

    @cached_property
    def _squares(self) -> np.ndarray:
        return self.family.rate * squared_distances(self.family.points)

    def log_floor(self, s: float) -> float:
        """No eigenvalue is below its exp, at any log length-scale up to s."""
        m = len(self.family)
        if not self._nearest > 1e-200:
            return -math.inf
        reach = np.logaddexp(0.0, s + math.log(8 * m / self._nearest) / 2)
        return -float(math.log(8 * m) + 2 * (m - 1) * reach) * (1 + 1e-11)

    @cached_property
    def _nearest(self) -> float:
        return float(self._squares[np.tril_indices(len(self.family), -1)].min(initial=1e200))

    def _argument(self, s: float) -> np.ndarray:
        """Less the shift."""
        if abs(s) < 150:
            return np.minimum(self._squares * math.exp(-2 * s), _FARTHEST)
        return np.exp(np.minimum(self._log_squares - 2 * np.clip(s, -1e4, 1e4), 14.0))

    def at(self, s: float) -> np.ndarray:
        return profile(self.family.smoothness, self._argument(s) + self.family.shift)

    def taylor(self, s: float) -> Series:
        a = list(_growth(-2.0)[:, None, None] * self._argument(s))
        a[0] = a[0] + self.family.shift
        if (nu := self.family.smoothness) == math.inf:
            return _exp_series([-x for x in a])
        z = _power_series(a, 0.5)
        factor = [(k == 0) + z[k] * (nu > 1) + a[k] * ((nu > 2) / 3) for k in range(ORDER + 1)]
        return _product_series(factor, _exp_series([-x for x in z]))

    def remainder(self, s: float, reach: float) -> tuple[float, np.ndarray]:
        """Their product exceeds, in the Loewner order, whatever `taylor` leaves within `reach`."""
        return _cauchy_share(self.family.dimension, reach), self.at(s - RADIUS)

    def between(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """A covariance below all those of a slice, and one above, in the Loewner order."""
        least, most = self.at(low), self.at(high)
        peak, largest = most[0, 0], most.sum(axis=1).max()
        if largest < NEARLY_DIAGONAL:
            unit = np.eye(len(most))
            return unit * (2 * peak - largest * (1 + _PAD)), unit * largest * (1 + _PAD)
        if high - low <= WIDEST_SPECTRAL:
            ratio = math.exp(self.family.dimension * (high - low))
            return most / ratio, least * ratio
        doubt = (most - least).sum(axis=1) / 2 + _PAD * len(most)
        return np.zeros(most.shape), (most + least) / 2 + np.diag(doubt)


class SpectrumCurve:
    def __init__(self, family: Spectrum) -> None:
        self.family = family
        with np.errstate(divide="ignore"):
            self._logs = np.log(family.frequencies)

    def _log_at(self, s: np.ndarray | float) -> np.ndarray:
        log_u, decay = self._logs + 2 * s, self.family.decay
        if decay == math.inf:
            return self.family.dimension * s - np.exp(np.minimum(log_u, 700.0))
        return self.family.dimension * s - decay * np.logaddexp(0.0, log_u)

    def at(self, s: float) -> np.ndarray:
        return np.exp(self._log_at(s))

    def taylor(self, s: float) -> Series:
        log_u, growth, decay = self._logs + 2 * s, _growth(2.0)[1:, None], self.family.decay
        zero = np.zeros(len(log_u))
        if decay == math.inf:
            ratio = _exp_series([zero, *(-growth * np.exp(np.minimum(log_u, 14.0)))])
        else:
            ratio = _power_series([zero + 1, *(growth * special.expit(log_u))], -decay)
        rising = _growth(self.family.dimension)[:, None] * self.at(s)
        return _product_series(list(rising), ratio)

    def remainder(self, s: float, reach: float) -> tuple[float, np.ndarray]:
        return _cauchy_share(self.family.dimension, reach), self.at(s - RADIUS)

    def between(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The logs of the least and the greatest variances. Each log is concave in s."""
        dimension, decay = self.family.dimension, self.family.decay
        turn = dimension / 2 if decay == math.inf else dimension / (2 * decay - dimension)
        peaks = np.clip((math.log(turn) - self._logs) / 2, low, high)
        is_endless = peaks == math.inf
        most = np.where(is_endless, math.inf, self._log_at(np.where(is_endless, 0.0, peaks)))
        if not math.isfinite(high - low):
            return np.full(len(most), -math.inf), _padded(most, 1.0)
        least = np.minimum(self._log_at(low), self._log_at(high))
        return _padded(np.where(least < -1e300, -math.inf, least), -1.0), _padded(most, 1.0)


class CarCurve:
    def __init__(self, family: CarSpectrum) -> None:
        self.family = family

    def at(self, s: float) -> np.ndarray:
        return 1 / (1 - s * self.family.eigenvalues)

    def taylor(self, s: float) -> Series:
        return [self.at(s) * (self.family.eigenvalues * self.at(s)) ** k for k in range(ORDER + 1)]

    def remainder(self, s: float, reach: float) -> tuple[float, np.ndarray]:
        variances = self.at(s)
        ratio = np.abs(self.family.eigenvalues) * variances * reach
        left = ratio ** (ORDER + 1) / (1 - ratio)
        return (1.0, variances * left) if ratio.max() < 0.9 else (math.inf, variances)

    def between(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        ends = 1 - np.clip([[low], [high]], -1, 1) * self.family.eigenvalues
        least, most = ends.min(axis=0) - _PAD, ends.max(axis=0) + _PAD
        return _padded(-np.log(most), -1.0), _padded(-np.log(np.maximum(least, 0.0)), 1.0)


def _padded(logs: np.ndarray, direction: float) -> np.ndarray:
    return np.where(np.isfinite(logs), logs + direction * _PAD * (100 + np.abs(logs)), logs)


FamilyCurve = KernelCurve | SpectrumCurve | CarCurve


def curve_of(family: ShapeFamily) -> FamilyCurve:
    if isinstance(family, Kernel):
        return KernelCurve(family)
    return SpectrumCurve(family) if isinstance(family, Spectrum) else CarCurve(family)
