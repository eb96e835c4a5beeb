"""What an estimate says of variables that are not its own axes."""

import functools

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._estimate import posterior_of
from pymc_exactbox.diagnostics.estimated import EstimatedRecord


@functools.cache
def lkj_prior():
    """The data say nothing of the covariance, so its posterior is its prior."""
    with pm.Model():
        pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.LogNormal.dist(0, 0.5, shape=3))
        mean = pm.Normal("mean")
        pm.Deterministic("is_high", mean > 1)
        pm.Normal("y", mean, 1, observed=[2.0])
        return xb.estimate(random_seed=0)


def test_deterministics_have_their_true_quantiles_and_chances():
    found = lkj_prior()
    correlation, spread = stats.beta(2.5, 2.5, -1, 2), stats.lognorm(0.5)
    for name, law in {"cov_corr[0, 2]": correlation, "cov_stds[1]": spread}.items():
        interval = found.quantile(name, 0.2)
        assert interval.lower < law.ppf(0.2) < interval.upper < interval.lower + 0.2
    chance = found.probability({"is_high": (0.5, None), "cov_corr[1, 2]": (None, 0)})
    assert chance.lower < 0.25 < chance.upper < chance.lower + 0.1


def test_a_summary_has_each_standard_deviation_and_correlation_once():
    spreads = [f"cov_stds[{k}]" for k in range(3)]
    correlations = ["cov_corr[0, 1]", "cov_corr[0, 2]", "cov_corr[1, 2]"]
    assert list(lkj_prior().summary().index) == [*spreads, *correlations, "mean"]
    assert len(lkj_prior().summary("cov_corr")) == 9


def test_a_wrong_name_is_answered_with_right_ones():
    with pytest.raises(ValueError, match=r"one element, such as 'cov_stds\[0\]'"):
        lkj_prior().quantile("cov_stds", 0.5)
    with pytest.raises(ValueError, match=r"'y' is not a variable.*'is_high'"):
        lkj_prior().summary("y")


def test_the_diagonal_of_a_factor_is_drawn_on_a_log_axis():
    scales = EstimatedRecord(posterior_of(lkj_prior()), 100).scales
    logarithmic = [scale.name for scale in scales if scale.coordinate.plot_scale == "log"]
    assert logarithmic == ["cov[0]", "cov[2]", "cov[5]"]


def test_a_deterministic_is_refused_once_the_data_have_changed():
    with pm.Model():
        rate = pm.Deterministic("rate", pm.Data("x", 2.0) * pm.math.exp(pm.Normal("a")))
        pm.Poisson("y", rate, observed=[3, 5])
        found = xb.estimate(random_seed=0)
        assert np.isfinite(found.quantile("rate", 0.5).upper)
        pm.set_data({"x": 4.0})
    with pytest.raises(ValueError, match="Call estimate again"):
        found.quantile("rate", 0.5)
