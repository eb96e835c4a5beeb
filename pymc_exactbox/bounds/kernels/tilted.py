"""Integrals along one axis under a plane's density, exp(slope x). See "Mass" in docs/proofs.md."""

import math

from pymc_exactbox.runtime.jit import exp, expm1, inner


@inner
def side_integral(slope: float, width: float) -> float:
    """The integral of exp(-|slope| t) for t from 0 to `width`."""
    return -expm1(-abs(slope) * width) / abs(slope) if abs(slope) * width > 1e-17 else width


@inner
def h_moments(slope: float, half: float) -> tuple[float, float, float]:
    """The means of h, h^2 and h^3, for h from -half to half."""
    a = slope * half
    if abs(a) < 1.0:
        # Lambert's continued fraction for (coth a - 1/a) / a, which would cancel.
        ratio = tail = 0.0
        for odd in range(19, 1, -2):
            tail, ratio = ratio, 1.0 / (odd + a * a * ratio)
    else:
        ratio = (1.0 / math.tanh(a) - 1.0 / a) / a
        tail = (1.0 / ratio - 3.0) / (a * a)
    mean = half * a * ratio
    return mean, half * half * (1.0 - 2.0 * ratio), half * half * mean * (1.0 - 2.0 * tail)


@inner
def delta_moments(slope: float, width: float, delta_hi: float) -> tuple[float, float]:
    """The means of delta and delta^2, where 1 + delta = (1 + delta_hi) exp(x - hi)."""
    once = (1.0 + delta_hi) * _mean_exponential(slope, width, 1.0)
    twice = (1.0 + delta_hi) ** 2 * _mean_exponential(slope, width, 2.0)
    return once - 1.0, twice - 2.0 * once + 1.0


@inner
def _mean_exponential(slope: float, width: float, power: float) -> float:
    """The mean of exp(power (x - hi))."""
    ratio = side_integral(slope + power, width) / side_integral(slope, width)
    return ratio if slope >= 0 else ratio * exp(-min(power, -slope) * width)
