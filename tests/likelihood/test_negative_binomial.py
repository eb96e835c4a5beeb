"""The negative binomial family and the cloglog link, against lme4 1.1-31 and plain integrals."""

import numpy as np
import pytest
from likelihood.sheets import sheet
from likelihood.simulated import assert_is_maximum
from scipy import special, stats

from pymc_exactbox.likelihood import anova, fit

DATA = sheet()
FORMULA = "k ~ x + (1 | g)"

pytestmark = pytest.mark.filterwarnings("error")


def counts(formula=FORMULA, data=DATA, **options):
    return fit(formula, data, family="negative_binomial", **options)


def numbers(result):
    return [*result.fixed, *result.fixed_se, *result.variances, *result.structure]


def test_against_glmer_nb():
    # glmer.nb(k ~ x + (1 | g), sheet)
    result, expected = counts(), [1.336773, 0.0753357, 0.361869, 0.0430386, 0.456777, 1.503140]
    assert result.loglik == pytest.approx(-172.466279, abs=1e-4)
    assert numbers(result) == pytest.approx(expected, rel=3e-4)
    assert (result.n_parameters, result.converged, result.boundary) == (4, True, False)
    assert "Negative binomial (log)" in str(result) and "theta" in str(result)


def test_a_held_theta_against_glmer():
    # glmer(k ~ x + (1 | g), sheet, MASS::negative.binomial(2), glmerControl(tolPwrss = 1e-12))
    result = fit(FORMULA, DATA, family="negative.binomial", hold={"theta": 2})
    expected = [1.333233, 0.0755124, 0.352132, 0.0385825, 0.475437, 2.0]
    assert (result.loglik, result.n_parameters) == (pytest.approx(-173.187115, abs=1e-5), 3)
    assert numbers(result) == pytest.approx(expected, rel=1e-4)


def test_cloglog_against_glmer():
    # glmer(<formula>, sheet, binomial("cloglog")), with vcov(use.hessian = FALSE) and then TRUE.
    # The second moves by 2% with glmer's own tolerances.
    result = fit("cbind(k, 70 - k) ~ x + (1 | g)", DATA, family="binomial", link="cloglog")
    assert result.loglik == pytest.approx(-292.53091, abs=1e-4)
    found = [*result.fixed, *result.fixed_se_conditional, *result.variances]
    assert found == pytest.approx([-2.948977, 0.0920175, 0.338037, 0.0172317, 0.61449], rel=1e-4)
    assert result.fixed_se.tolist() == pytest.approx([0.338177, 0.017217], rel=5e-3)


def test_quadrature_is_the_integral():
    result, grid = counts(n_quad=15), np.linspace(-7, 7, 201)[:, None]

    def loglik(p):
        mean = np.exp(p[0] + p[1] * DATA.x.to_numpy() + np.sqrt(p[2]) * grid)
        logs = stats.nbinom.logpmf(DATA.k.to_numpy(), p[3], p[3] / (p[3] + mean))
        logs = logs.reshape(-1, 6, 10).sum(axis=2) + stats.norm.logpdf(grid) + np.log(0.07)
        return special.logsumexp(logs, axis=0).sum()

    assert_is_maximum(result, loglik, [*result.fixed, *result.variances, *result.structure])


@pytest.mark.parametrize("response", ["k", "floor(y / 8)"])
def test_the_interval_of_theta_ends_where_the_likelihood_has_fallen(response):
    formula = f"{response} ~ x + (1 | g)"
    result = counts(formula)
    estimate, *ends = result.confint("theta").loc["theta"]
    assert ends[0] < estimate == pytest.approx(result.structure["theta"])
    for end in filter(np.isfinite, ends):
        fall = result.loglik - counts(formula, hold={"theta": end}).loglik
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-3)
    curve = result.profile("theta")
    assert np.interp(-1.96, curve.zeta, 1 / curve.value) == pytest.approx(1 / ends[0], rel=0.01)


def test_counts_without_extra_variance_reach_the_poisson():
    result, poisson = counts("floor(y / 8) ~ x"), fit("floor(y / 8) ~ x", DATA, family="poisson")
    assert (result.structure["theta"], result.boundary, result.converged) == (np.inf, True, True)
    assert result.loglik == pytest.approx(poisson.loglik, abs=1e-8)
    assert result.fixed_se.tolist() == pytest.approx(poisson.fixed_se.tolist(), rel=1e-5)
    assert "Poisson" in str(result)


def test_the_poisson_is_nested_on_the_boundary():
    larger, poisson = counts(), fit(FORMULA, DATA, family="poisson")
    row = anova(larger, poisson).iloc[1]
    assert row.statistic == pytest.approx(2 * (larger.loglik - poisson.loglik))
    assert row.p_boundary / row.p == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="not nested"):
        anova(counts("floor(y / 8) ~ 1"), fit("floor(y / 8) ~ x + f", DATA, family="poisson"))


def test_residuals_and_simulations_use_the_fitted_theta():
    result = fit.from_arrays(DATA.k, np.ones(60), np.eye(6).repeat(10, 0), family="nbinom2")
    mean, theta = result.fitted.to_numpy(), result.structure["theta"]
    sd = stats.nbinom(theta, theta / (theta + mean)).std()
    np.testing.assert_allclose(result.residuals("pearson"), (DATA.k - mean) / sd)
    draws = result.simulate(2000, new_effects=False, random_seed=1).to_numpy()
    assert np.mean(((draws - mean[:, None]) / sd[:, None]) ** 2) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "must hold counts"),
        (FORMULA, {"hold": {"theta": 0}}, "theta must be positive"),
        (FORMULA, {"link": "logit"}, "must be one of 'log'"),
        (FORMULA, {"survey_weights": ["y", "y"]}, "cannot be combined"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        counts(formula, **options)
