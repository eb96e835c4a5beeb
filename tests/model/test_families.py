"""Each family's density against SciPy, and its derivatives against differences."""

import math

import numpy as np
import pytest
from scipy import special, stats

from pymc_exactbox.model.families import ResponseFamily

ETA = np.linspace(-4.0, 2.0, 13)[:, None]
CASES = [
    (ResponseFamily("binomial", "logit"), stats.binom(7, special.expit(ETA))),
    (ResponseFamily("binomial", "probit"), stats.binom(7, special.ndtr(ETA))),
    (ResponseFamily("binomial", "cloglog"), stats.binom(7, stats.gumbel_l.cdf(ETA))),
    (ResponseFamily("poisson", "log"), stats.poisson(np.exp(ETA))),
    *[
        (ResponseFamily("negative_binomial", "log", t), stats.nbinom(t, t / (t + np.exp(ETA))))
        for t in (0.3, 4.0, 50.0, 900.0)
    ],
]


@pytest.mark.parametrize(("family", "oracle"), CASES)
def test_densities_moments_and_derivatives(family, oracle):
    trials, counts = (7, np.arange(8)) if family.name == "binomial" else (1, np.arange(900))
    y, mean = counts / trials, family.mean(ETA)
    close = np.testing.assert_allclose
    close(family.log_density(ETA, y, trials), oracle.logpmf(counts), rtol=1e-10, atol=1e-10)
    close(trials * mean, oracle.mean(), rtol=1e-9)
    close(trials * family.variance(mean), oracle.var(), rtol=1e-9)
    close(family.predictor(mean), ETA, atol=1e-10)
    close(family.saturated(y[1:7]), family.derivatives(family.predictor(y[1:7]), y[1:7]).loglik)

    at, up, down = (family.derivatives(ETA + step, y) for step in (0.0, 1e-5, -1e-5))
    close(at.score, (up.loglik - down.loglik) / 2e-5, rtol=1e-6, atol=1e-6)
    close(at.curvature + 0 * y, (down.score - up.score) / 2e-5, rtol=1e-6, atol=1e-6)
    close(at.information[:, 0], (oracle.pmf(counts) * at.curvature).sum(axis=1), rtol=1e-8)
    close(at.log_information_slope, np.log(up.information / down.information) / 2e-5, atol=1e-7)
    assert family.is_canonical == np.allclose(at.curvature, at.information)


@pytest.mark.parametrize("theta", [1e-9, 49.9, 50.0, 1e6, 1e15])
def test_the_negative_binomial_constant_keeps_its_digits(theta):
    exact = math.fsum(math.log1p(k / theta) for k in range(30)) - math.lgamma(31)
    found = ResponseFamily("negative_binomial", "log", theta).constant(np.array(30.0))
    assert found == pytest.approx(exact, abs=2e-13)


@pytest.mark.parametrize("family", [case[0] for case in CASES if case[0].name != "poisson"])
def test_far_predictors_stay_finite(family):
    at = family.derivatives(np.array([[-900.0], [-40.0], [40.0], [900.0]]), np.array([0.0, 1.0]))
    assert all(np.isfinite(part).all() for part in at)
    assert (at.curvature >= 0).all()
    if family.link != "probit":
        assert at.loglik[0, 1] == pytest.approx(-900.0)
