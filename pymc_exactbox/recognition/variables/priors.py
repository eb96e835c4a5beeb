"""The table of priors that a scale may have.

A family is a function from the parameters of PyMC's op, in the op's order, to a `LogPrior`. For
a positive variable it is the density of the variable's logarithm w, Jacobian included. For a
variable that is itself a logarithm it is the variable's own density.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, lgamma, log, pi
from typing import Any

import scipy  # Its parts load on first use. `stats` takes half as long to import as PyMC does.

from pymc_exactbox.model import Curve, LogPrior, Term
from pymc_exactbox.recognition.graph.refusals import Unreadable

PriorOf = Callable[..., LogPrior]


@dataclass(frozen=True)
class PriorFamily:
    """`distribution` gives the SciPy equivalent, which `pm.Truncated` needs for its constant.

    A `signed` family describes only the positive half of its support, so it must be truncated.
    """

    density: PriorOf
    distribution: Callable[..., Any] | None = None
    signed: bool = False


class Varying(float):
    """A parameter that changes with the given variables, so that its value can decide nothing."""


POSITIVE: dict[str, PriorFamily] = {}
LOGARITHMIC: dict[str, PriorFamily] = {}
# The prior of the absolute value of a variable that is as likely to be negative.
SYMMETRIC: dict[str, PriorFamily] = {}

# The parameter that only stretches a positive variable, or only shifts its log, by its position.
# It may be made of other scales.
STRETCHES = {"HalfCauchyRV": 0, "ExponentialRV": 0} | dict.fromkeys(
    [
        "HalfNormalRV",
        "HalfStudentTRV",
        "GammaRV",
        "InvGammaRV",
        "WeibullBetaRV",
        "ParetoRV",
        "UniformRV",
    ],
    1,
)
SHIFTS = {"LogNormalRV": 0, "NormalRV": 0}


def _family(
    table: dict[str, PriorFamily], op: str, *details: Any, **named: Any
) -> Callable[[PriorOf], PriorOf]:
    def register(density: PriorOf) -> PriorOf:
        table[op] = PriorFamily(density, *details, **named)
        return density

    return register


def _exp(rate: float, shift: float, weight: float = 1.0) -> Term:
    return Term(Curve.EXP, weight, rate, shift)


def _log_bound(bound: float) -> float:
    if isinstance(bound, Varying):
        raise Unreadable("a bound that depends on another variable")
    if bound < 0:
        raise Unreadable("a prior that allows negative values")
    return log(bound) if bound > 0 else -inf


def _require_zero(location: float) -> None:
    if location != 0 or isinstance(location, Varying):
        raise Unreadable("a prior whose location is not zero")


def _log_normal_mass(lower: float, upper: float) -> float:
    """log(Phi(upper) - Phi(lower)), accurate in both tails."""
    if lower > 0:
        lower, upper = -upper, -lower
    top = float(scipy.special.log_ndtr(upper))
    return top + log(-math.expm1(scipy.special.log_ndtr(lower) - top))


@_family(POSITIVE, "HalfFlatRV")
def _half_flat() -> LogPrior:
    return LogPrior(slope=1.0)


@_family(POSITIVE, "HalfNormalRV", lambda *given: scipy.stats.halfnorm(*given))
def _half_normal(location: float, sigma: float) -> LogPrior:
    _require_zero(location)
    return LogPrior(0.5 * log(2 / pi) - log(sigma), 1.0, (_exp(2.0, -2 * log(sigma), 0.5),))


@_family(POSITIVE, "HalfStudentTRV")
def _half_student_t(nu: float, sigma: float) -> LogPrior:
    log_width = 0.5 * log(nu) + log(sigma)
    tail = Term(Curve.SOFTPLUS, (nu + 1) / 2, 2.0, -2 * log_width)
    return LogPrior(log(2) - float(scipy.special.betaln(nu / 2, 0.5)) - log_width, 1.0, (tail,))


@_family(POSITIVE, "HalfCauchyRV", lambda beta: scipy.stats.halfcauchy(scale=beta))
def _half_cauchy(beta: float) -> LogPrior:
    return _half_student_t(1.0, beta)


@_family(POSITIVE, "StudentTRV", lambda *given: scipy.stats.t(*given), signed=True)
def _student_t(nu: float, location: float, sigma: float) -> LogPrior:
    _require_zero(location)
    return _half_student_t(nu, sigma) + LogPrior(-log(2))


@_family(POSITIVE, "CauchyRV", lambda *given: scipy.stats.cauchy(*given), signed=True)
def _cauchy(location: float, beta: float) -> LogPrior:
    return _student_t(1.0, location, beta)


@_family(POSITIVE, "GammaRV", lambda alpha, scale: scipy.stats.gamma(alpha, scale=scale))
def _gamma(alpha: float, scale: float) -> LogPrior:
    constant = log(alpha) - lgamma(alpha + 1) - alpha * log(scale)  # log() rejects alpha <= 0
    return LogPrior(constant, alpha, (_exp(1.0, -log(scale)),))


@_family(POSITIVE, "ExponentialRV", lambda scale: scipy.stats.expon(scale=scale))
def _exponential(scale: float) -> LogPrior:
    return _gamma(1.0, scale)


@_family(POSITIVE, "InvGammaRV", lambda alpha, beta: scipy.stats.invgamma(alpha, scale=beta))
def _inverse_gamma(alpha: float, beta: float) -> LogPrior:
    return _gamma(alpha, 1 / beta).substitute(-1.0)


@_family(POSITIVE, "WeibullBetaRV", lambda alpha, beta: scipy.stats.weibull_min(alpha, scale=beta))
def _weibull(alpha: float, beta: float) -> LogPrior:
    return LogPrior(log(alpha) - alpha * log(beta), alpha, (_exp(alpha, -alpha * log(beta)),))


@_family(POSITIVE, "ParetoRV", lambda alpha, minimum: scipy.stats.pareto(alpha, scale=minimum))
def _pareto(alpha: float, minimum: float) -> LogPrior:
    return LogPrior(log(alpha) + alpha * log(minimum), -alpha, lower=log(minimum))


@_family(POSITIVE, "UniformRV")
def _uniform(lower: float, upper: float) -> LogPrior:
    return LogPrior(-log(upper - lower), 1.0, (), _log_bound(lower), _log_bound(upper))


@_family(POSITIVE, "TruncatedNormalRV")
def _truncated_normal(mu: float, sigma: float, lower: float, upper: float) -> LogPrior:
    ends = _log_bound(lower), _log_bound(upper)
    mass = _log_normal_mass((lower - mu) / sigma, (upper - mu) / sigma)
    constant, offset = -0.5 * log(2 * pi) - log(sigma) - mass, 0.5 * (mu / sigma) ** 2
    if mu > 0:
        return LogPrior(constant, 1.0, (Term(Curve.EXPM1_SQUARED, offset, 1.0, -log(mu)),), *ends)
    cross = (_exp(1.0, log(-mu) - 2 * log(sigma)),) if mu < 0 else ()
    return LogPrior(constant - offset, 1.0, (_exp(2.0, -2 * log(sigma), 0.5), *cross), *ends)


@_family(POSITIVE, "LogNormalRV", lambda mu, sigma: scipy.stats.lognorm(sigma, scale=math.exp(mu)))
@_family(LOGARITHMIC, "NormalRV")
def _normal(mu: float, sigma: float) -> LogPrior:
    square = Term(Curve.SQUARE, 0.5, 1 / sigma, -mu / sigma)
    return LogPrior(-0.5 * log(2 * pi) - log(sigma), 0.0, (square,))


@_family(LOGARITHMIC, "FlatRV")
def _flat() -> LogPrior:
    return LogPrior()


@_family(LOGARITHMIC, "UniformRV")
def _log_uniform(lower: float, upper: float) -> LogPrior:
    return LogPrior(-log(upper - lower), lower=lower, upper=upper)


@_family(LOGARITHMIC, "TruncatedNormalRV")
def _log_truncated_normal(mu: float, sigma: float, lower: float, upper: float) -> LogPrior:
    mass = _log_normal_mass((lower - mu) / sigma, (upper - mu) / sigma)
    return _normal(mu, sigma) + LogPrior(-mass, lower=lower, upper=upper)


def beta(alpha: float, beta: float) -> LogPrior:
    """Without its factor (1 - value) ** (beta - 1)."""
    constant = lgamma(alpha + beta) - lgamma(alpha + 1) - lgamma(beta + 1) + log(alpha) + log(beta)
    return LogPrior(constant, alpha, upper=0.0)


_family(SYMMETRIC, "NormalRV")(_half_normal)
_family(SYMMETRIC, "FlatRV")(lambda: _half_flat() + LogPrior(log(2)))


@_family(SYMMETRIC, "StudentTRV")
def _folded_student_t(nu: float, location: float, sigma: float) -> LogPrior:
    _require_zero(location)
    return _half_student_t(nu, sigma)


@_family(SYMMETRIC, "CauchyRV")
def _folded_cauchy(location: float, beta: float) -> LogPrior:
    return _folded_student_t(1.0, location, beta)


@_family(SYMMETRIC, "LaplaceRV")
def _folded_laplace(location: float, scale: float) -> LogPrior:
    _require_zero(location)
    return _exponential(scale)


@_family(SYMMETRIC, "UniformRV")
def _folded_uniform(lower: float, upper: float) -> LogPrior:
    _require_zero(lower if isinstance(lower, Varying) else lower + upper)
    return _uniform(0.0, upper)


def truncated(family: PriorFamily) -> PriorOf:
    """The density under `pm.Truncated`, whose two ends follow the family's parameters."""

    def density(*parameters: float) -> LogPrior:
        *own, lower, upper = parameters
        assert family.distribution is not None
        whole = family.distribution(*own)
        tail = whole.sf if whole.cdf(lower) > 0.5 else whole.cdf
        mass = abs(tail(upper) - tail(lower))
        ends = _log_bound(lower if family.signed else max(lower, 0.0)), _log_bound(upper)
        return family.density(*own) + LogPrior(-log(mass), 0.0, (), *ends)

    return density
