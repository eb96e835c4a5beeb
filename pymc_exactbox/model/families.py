"""Responses that are not Gaussian: each row's log likelihood as a function of its predictor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_exactbox.model.mixed import LOG_2PI

# The first link is the default.
LINKS = {
    "gaussian": ("identity",),
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
}
_LARGEST_EXPONENT = 700.0
_STIRLING_FROM = 50.0


class RowDerivatives(NamedTuple):
    """For a unit weight, in the predictor.

    `score` is the first derivative of `loglik`, `curvature` is minus the second, and `information`
    is the mean of `curvature` over responses.
    """

    loglik: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    information: np.ndarray
    log_information_slope: np.ndarray


@dataclass(frozen=True)
class ResponseFamily:
    """A binomial `y` is a proportion of `trials`; a count has one trial. All arrays broadcast.

    A negative binomial has the variance ``mean + mean**2 / theta``: PyMC calls theta `alpha`.
    """

    name: str
    link: str
    theta: float | np.ndarray = 1.0

    @property
    def is_canonical(self) -> bool:
        """Whether `curvature` and `information` are the same."""
        return self.link == "logit" or self.name == "poisson"

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        if self.link == "cloglog":
            return -np.expm1(-np.exp(np.minimum(predictor, _LARGEST_EXPONENT)))
        return {"logit": special.expit, "probit": special.ndtr, "log": np.exp}[self.link](predictor)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        if self.link == "cloglog":
            return np.log(-np.log1p(-mean))
        return {"logit": special.logit, "probit": special.ndtri, "log": np.log}[self.link](mean)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        if self.name == "negative_binomial":
            return mean + mean**2 / self.theta
        return mean * (1.0 - mean) if self.name == "binomial" else mean

    def log_density(
        self, eta: np.ndarray, y: np.ndarray, trials: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """With every constant. Its derivatives are `trials` times those of `derivatives`."""
        return self.constant(y, trials) + trials * self.derivatives(eta, y).loglik

    def saturated(self, y: np.ndarray) -> np.ndarray:
        """The largest value of `derivatives(...).loglik`."""
        if self.name == "negative_binomial":
            return special.xlogy(y, y) - (y + self.theta) * np.log1p(y / self.theta)
        rest = special.xlogy(1.0 - y, 1.0 - y) if self.name == "binomial" else -y
        return special.xlogy(y, y) + rest

    def constant(self, y: np.ndarray, trials: np.ndarray | float = 1.0) -> np.ndarray:
        """The part of each row's log likelihood that is free of the predictor."""
        if self.name == "poisson":
            return -special.gammaln(y + 1.0)
        if self.name == "negative_binomial":
            return _log_rising_ratio(self.theta, y) - special.gammaln(y + 1.0)
        failures, successes = (special.gammaln(1.0 + trials * share) for share in (1.0 - y, y))
        return special.gammaln(trials + 1.0) - failures - successes

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        if self.name == "negative_binomial":
            return _negative_binomial(eta, y, self.theta)
        rules = {"log": _poisson, "logit": _logit, "probit": _probit, "cloglog": _cloglog}
        return rules[self.link](eta, y)


def _log_rising_ratio(theta: float | np.ndarray, y: np.ndarray) -> np.ndarray:
    """The log of Gamma(theta + y) / (Gamma(theta) theta^y), which vanishes as theta grows."""

    def remainder(x: np.ndarray) -> np.ndarray:
        return (1.0 / 12.0 - (1.0 / 360.0 - x**-2.0 / 1260.0) * x**-2.0) / x

    large = np.maximum(theta, _STIRLING_FROM)
    series = (large + y - 0.5) * np.log1p(y / large) - y + remainder(large + y) - remainder(large)
    plain = special.gammaln(theta + y) - special.gammaln(theta) - y * np.log(theta)
    return np.where(theta < _STIRLING_FROM, plain, series)


def _poisson(eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
    mean = np.exp(eta)
    return RowDerivatives(y * eta - mean, y - mean, mean, mean, np.ones_like(eta))


def _negative_binomial(eta: np.ndarray, y: np.ndarray, theta: float | np.ndarray) -> RowDerivatives:
    log_odds = eta - np.log(theta)
    share, rest = special.expit(log_odds), special.expit(-log_odds)
    loglik = y * eta - (y + theta) * np.logaddexp(0.0, log_odds)
    information = theta * share
    return RowDerivatives(
        loglik, y * rest - information, (y + theta) * share * rest, information, rest
    )


def _logit(eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
    odds = np.exp(-np.abs(eta))
    likelier = 1.0 / (1.0 + odds)
    mean, variance = np.where(eta > 0, likelier, odds * likelier), odds * likelier**2
    loglik = y * eta - np.maximum(eta, 0.0) - np.log1p(odds)
    return RowDerivatives(loglik, y - mean, variance, variance, 1.0 - 2.0 * mean)


def _probit(eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
    log_success, log_failure = special.log_ndtr(eta), special.log_ndtr(-eta)
    log_density = -0.5 * (eta**2 + LOG_2PI)
    up, down = np.exp(log_density - log_success), np.exp(log_density - log_failure)
    return RowDerivatives(
        y * log_success + (1.0 - y) * log_failure,
        y * up - (1.0 - y) * down,
        y * up * (up + eta) + (1.0 - y) * down * (down - eta),
        up * down,
        down - up - 2.0 * eta,
    )


def _cloglog(eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
    hazard = np.exp(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    log_success = np.log(-np.expm1(-hazard)) + np.minimum(eta + _LARGEST_EXPONENT, 0.0)
    up = 1.0 / special.exprel(hazard)
    fall = np.maximum(hazard + (up - 1.0), 0.0)
    return RowDerivatives(
        y * log_success - (1.0 - y) * hazard,
        y * up - (1.0 - y) * hazard,
        y * up * fall + (1.0 - y) * hazard,
        up * hazard,
        1.0 - fall,
    )
