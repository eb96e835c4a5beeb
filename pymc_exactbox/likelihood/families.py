"""Binomial and Poisson responses: each row's log likelihood as a function of its predictor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_exactbox.likelihood.messages import check_choice
from pymc_exactbox.model import LOG_2PI

LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit"), "poisson": ("log",)}


class RowDerivatives(NamedTuple):
    """For a unit weight. `curvature` is the observed information, `information` the expected."""

    loglik: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    information: np.ndarray
    log_information_slope: np.ndarray


@dataclass(frozen=True)
class ResponseFamily:
    name: str
    link: str

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        return {"logit": special.expit, "probit": special.ndtr, "log": np.exp}[self.link](predictor)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return {"logit": special.logit, "probit": special.ndtri, "log": np.log}[self.link](mean)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1.0 - mean) if self.name == "binomial" else mean

    def saturated(self, y: np.ndarray) -> np.ndarray:
        """The largest value of `derivatives(...).loglik`."""
        rest = special.xlogy(1.0 - y, 1.0 - y) if self.name == "binomial" else -y
        return special.xlogy(y, y) + rest

    def constant(self, y: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """The part of each row's log likelihood that has no parameters."""
        if self.name == "poisson":
            return -special.gammaln(y + 1.0)
        failures, successes = special.gammaln(1.0 + trials * np.stack([1.0 - y, y]))
        return special.gammaln(trials + 1.0) - failures - successes

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        if self.link == "log":
            mean = np.exp(eta)
            return RowDerivatives(y * eta - mean, y - mean, mean, mean, np.ones_like(eta))
        if self.link == "logit":
            odds = np.exp(-np.abs(eta))
            likelier = 1.0 / (1.0 + odds)
            mean, variance = np.where(eta > 0, likelier, odds * likelier), odds * likelier**2
            loglik = y * eta - np.maximum(eta, 0.0) - np.log1p(odds)
            return RowDerivatives(loglik, y - mean, variance, variance, 1.0 - 2.0 * mean)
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


def family_for(name: str, link: str | None) -> ResponseFamily | None:
    """None stands for the Gaussian."""
    check_choice("family", name, LINKS)
    link = LINKS[name][0] if link is None else link
    check_choice(f"the link of the {name} family", link, LINKS[name])
    return None if name == "gaussian" else ResponseFamily(name, link)
