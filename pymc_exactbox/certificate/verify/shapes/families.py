"""Each family's covariance in balls: a matrix for a kernel, and else a vector of variances."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify.arrays import total
from pymc_exactbox.certificate.verify.doubles import DoubleBalls
from pymc_exactbox.model.shapes import CarSpectrum, Kernel, ShapeFamily, Spectrum
from pymc_exactbox.runtime.precision import precision

exact = DoubleBalls.exact
# Beyond these, an entry and its derivatives are within the radius that every ball has.
_LARGEST_ARGUMENT, _FARTHEST = 1e6, 100.0


def _exponentiated(f: Sequence[DoubleBalls]) -> list[DoubleBalls]:
    """Of a series of four terms."""
    value = f[0].exp()
    second, third = f[2] + f[1] * f[1] / 2, f[3] + f[1] * (f[2] + f[1] * f[1] / 6)
    return [value, value * f[1], value * second, value * third]


def _logarithm(f: Sequence[DoubleBalls]) -> list[DoubleBalls]:
    """Less its first term, which is left at zero."""
    a, b, c = (term / f[0] for term in f[1:])
    return [0 * a, a, b - a * a / 2, c - a * (b - a * a / 3)]


def _growing(value: DoubleBalls, rate: int) -> list[DoubleBalls]:
    return [value * rate**j / math.factorial(j) for j in range(4)]


def _kernel_series(family: Kernel, s: float, is_whole: bool = True) -> list[DoubleBalls]:
    gaps = exact(family.points[:, None]) - family.points
    is_one = (family.points[:, None] == family.points).all(axis=2) & (family.shift == 0)
    squares = (gaps * gaps).sum(2) * family.rate * exact(-2 * s).exp()
    a = _growing(squares.where(~is_one, 1.0).min(_LARGEST_ARGUMENT), -2)
    a[0] += family.shift
    if (nu := family.smoothness) == math.inf:
        found = _exponentiated([-x for x in a]) if is_whole else [(-a[0]).exp()]
    elif is_whole:
        z = [x * a[0].sqrt() for x in _exponentiated([x / 2 for x in _logarithm(a)])]
        factor = [z[k] * (nu > 1) + a[k] * (nu > 2) / 3 + (k == 0) for k in range(4)]
        decay = _exponentiated([-x for x in z])
        found = [total(factor[i] * decay[k - i] for i in range(k + 1)) for k in range(4)]
    else:
        found = [(1 + a[0].sqrt() * (nu > 1) + a[0] * (nu > 2) / 3) * (-a[0].sqrt()).exp()]
    return [x.where(~is_one, float(k == 0)) for k, x in enumerate(found)]


def kernel_at(family: Kernel, s: float) -> DoubleBalls:
    """Each entry rises with s, to the diagonal's."""
    (found,) = _kernel_series(family, min(max(s, -_FARTHEST), _FARTHEST), is_whole=False)
    if s > _FARTHEST:
        return found.widened(found[0, 0] - found)
    is_same = (family.points[:, None] == family.points).all(axis=2)
    return found.widened(found.where(~is_same, 0.0)) if s < -_FARTHEST else found


def _log_spectrum(family: Spectrum, s: DoubleBalls) -> DoubleBalls:
    """Where it is infinite, NaN."""
    is_used = family.frequencies > 0
    log_u = exact(np.where(is_used, family.frequencies, 1.0)).log() + 2 * s
    if family.decay == math.inf:
        return s * family.dimension - log_u.exp().where(is_used, 0.0)
    softplus = log_u.max(0.0) + (1 + (-abs(log_u)).exp()).log()
    return s * family.dimension - (softplus * family.decay).where(is_used, 0.0)


def series(family: ShapeFamily, s: float) -> list[DoubleBalls]:
    """The first four terms of Taylor's series."""
    if isinstance(family, Kernel):
        return _kernel_series(family, s)
    if isinstance(family, CarSpectrum):
        found = [1 / (1 - exact(family.eigenvalues) * s).if_nonnegative()]
        for _ in range(3):
            found.append(found[-1] * found[0] * family.eigenvalues)
        return found
    u = _growing(exact(family.frequencies) * exact(2 * s).exp(), 2)
    if family.decay == math.inf:
        logs = [-x.min(1e8) for x in u]
    else:
        logs = [x * -family.decay for x in _logarithm([1 + u[0], *u[1:]])]
    logs[:2] = _log_spectrum(family, exact(s)), logs[1] + family.dimension
    return _exponentiated(logs)


def remainder(family: ShapeFamily, s: float, reach: DoubleBalls) -> DoubleBalls:
    """It is above whatever the cubic leaves within `reach`, in the Loewner order."""
    if isinstance(family, CarSpectrum):
        base = series(family, s)[0]
        ratio = base * reach * np.abs(family.eigenvalues)
    else:
        # By Cauchy's estimate, on a circle of radius 1/2. The margin is for the rounding of s.
        shorter, ratio = math.nextafter(s - 0.5, -math.inf), 2 * reach
        if isinstance(family, Kernel):
            base = kernel_at(family, shorter)
        else:
            base = _log_spectrum(family, exact(shorter)).exp()
        base = base * ((exact(s) - shorter + 0.5) * family.dimension).exp()
    return base * (ratio * ratio * ratio * ratio / (1 - ratio).if_nonnegative())


def kernel_between(family: Kernel, low: float, high: float) -> tuple[DoubleBalls, DoubleBalls]:
    """A matrix below the kernel on a slice, and one above."""
    least, most = kernel_at(family, low), kernel_at(family, high)
    unit, largest = np.eye(len(family)), most.sum(1).upper().mid.max()
    if largest < 1.5:
        return (2 * most[0, 0] - largest) * unit, exact(largest * unit)
    if high - low <= 8:
        ratio = ((exact(high) - low) * family.dimension).exp()
        return most / ratio, least * ratio
    return exact(0 * unit), (most + least) / 2 + (most - least).sum(1).upper() / 2 * unit


def logs_between(
    family: Spectrum | CarSpectrum, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on the log of each variance on a slice."""
    if isinstance(family, CarSpectrum):
        first, second = (1 - exact(family.eigenvalues) * min(max(x, -1), 1) for x in (low, high))
        least, most = -first.max(second).log(), -first.min(second).if_nonnegative().log()
    else:
        # The log is concave, and its slope is zero where u is `turn`.
        dimension, decay = exact(family.dimension), family.decay
        turn = dimension / 2 if decay == math.inf else dimension / (2 * decay - dimension)
        is_used = family.frequencies > 0
        peak = (turn / np.where(is_used, family.frequencies, 1.0)).log() / 2
        peak = peak.max(low) if low > -math.inf else peak
        peak = (peak.min(high) if high < math.inf else peak).where(is_used, high)
        # Beyond its peak it falls, so an earlier point will do where this one would overflow.
        most = _log_spectrum(family, peak.min(250.0).where(is_used & (decay == math.inf), peak))
        least = _log_spectrum(family, exact(low)).min(_log_spectrum(family, exact(high)))
    lower, upper = least.lower().mid, most.upper().mid
    return np.where(np.isnan(lower), -math.inf, lower), np.where(np.isnan(upper), math.inf, upper)


def kernel_floor(family: Kernel, s: float) -> float:
    """No eigenvalue is below its exp, at any log length-scale up to s."""
    m, nearest = len(family), _nearest(family)
    if not (nearest > 0 and s < math.inf):
        return -math.inf
    with precision(128):
        reach = ((8 * m / arb(nearest)).sqrt() * arb(s).exp()).log1p() if s > -1e4 else arb(1e-300)
        floor = DoubleBalls.from_arb(-arb(8 * m).log() - 2 * (m - 1) * reach)
    return float(np.nan_to_num(floor.lower().mid, nan=-math.inf, neginf=-math.inf))


@functools.lru_cache(2)
def _nearest(family: Kernel) -> float:
    """At most the least squared distance, times the rate."""
    first, second = np.tril_indices(len(family), -1)
    gaps = exact(family.points[first]) - family.points[second]
    return float(((gaps * gaps).sum(1) * family.rate).lower().mid.min(initial=1e200))
