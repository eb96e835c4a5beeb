"""Student-t and Laplace variables, as Normal ones with a hidden variance.

Each prior is that of x, the log of the variance, where the variable has location 0 and width 1.
"""

import math

import numpy as np
import scipy
from scipy import special

from pymc_exactbox.model.scales import Curve, LogPrior, Term

# The trapezoid rule takes this many steps in a standard deviation, out to this many.
_STEPS, _REACH = 6, 120


def student_t_variance(nu: float) -> LogPrior:
    """An inverse gamma, whose shape and scale are both nu / 2."""
    half = nu / 2
    constant = half * math.log(half) - math.lgamma(half)
    return LogPrior(constant, -half, (Term(Curve.EXP, half, -1.0),))


def laplace_variance() -> LogPrior:
    """An exponential with mean 2."""
    return LogPrior(-math.log(2), 1.0, (Term(Curve.EXP, 0.5, 1.0),))


def draw_log_variance(prior: LogPrior, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An exact draw of x given each value of the variable."""
    ((_, weight, rate, _),) = prior.terms
    size = np.clip(np.nan_to_num(np.abs(values), nan=1.0), 1e-8, 1e100)
    if rate < 0:
        return np.log((weight + size**2 / 2) / rng.gamma(weight + 0.5, size=size.shape))
    return -np.log(np.maximum(rng.wald(1 / size, 1.0), 1e-300))


def log_density_given(prior: LogPrior, value: float, x: float) -> float:
    """Of x given a value of the variable, by quadrature. It assumes nothing of the mixture."""

    def joint(at: np.ndarray | float) -> np.ndarray:
        return prior(at) - 0.5 * (at + value**2 * np.exp(-at))

    peak = scipy.optimize.minimize_scalar(
        lambda at: -joint(at), bounds=(-80, 80), method="bounded"
    ).x
    ((_, weight, rate, _),) = prior.terms
    bend = weight * math.exp(rate * peak) + 0.5 * value**2 * math.exp(-peak)
    step = min(bend**-0.5, 1.0) / _STEPS
    grid = peak + step * np.arange(-_STEPS * _REACH, _STEPS * _REACH + 1)
    return float(joint(x) - special.logsumexp(joint(grid)) - math.log(step))
