import numpy as np
import pandas as pd
import pytest
from likelihood.simulated import panel

from pymc_exactbox.likelihood import anova, fit

DATA = panel(seed=2, groups=18).assign(
    one=1.0,
    c1=lambda d: 1 + d["item"] % 2,
    c2=lambda d: 1 + d.g % 3,
    c3=lambda d: 1 + d.top % 2,
)


def replicated(levels):
    """Copies of rows, then of whole groups under new labels, from the innermost level out."""
    data = DATA.iloc[np.arange(len(DATA)).repeat(DATA.c1)]
    for depth, weight in enumerate(["c2", "c3"][: len(levels)], 1):
        copies = [data[data[weight] > copy].copy() for copy in range(data[weight].max())]
        for copy, part in enumerate(copies):
            part[levels[:depth]] += copy * 1000**depth
        data = pd.concat(copies)
    return data


def assert_same_estimates(result, expected):
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-6)
    for name in ("fixed", "variances", "covariances"):
        assert dict(getattr(result, name)) == pytest.approx(dict(getattr(expected, name)), rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "levels", "options"),
    [
        ("y ~ x + (x | g)", ["g"], {"method": "ML"}),
        ("y ~ x + (x || g) + (1 | top)", ["g", "top"], {"method": "ML", "certify": False}),
        ("count ~ x + (1 | g)", ["g"], {"family": "poisson", "n_quad": 9}),
        ("cbind(hits, 8 - hits) ~ x + (1 | g)", ["g"], {"family": "binomial", "n_quad": 9}),
    ],
)
def test_integer_weights_are_replication_and_unit_weights_are_none(formula, levels, options):
    names = ["c1", "c2", "c3"][: len(levels) + 1]
    expected = fit(formula, replicated(levels), **options)
    conditional = fit(formula, DATA, survey_weights=names, conditional_weights=True, **options)
    products = [" * ".join(names[level:]) for level in range(len(names))]
    assert_same_estimates(conditional, expected)
    assert_same_estimates(fit(formula, DATA, survey_weights=products, **options), expected)
    unit = fit(formula, DATA, survey_weights=["one"] * len(names), **options)
    assert_same_estimates(unit, fit(formula, DATA, **options))
    assert not conditional.certified and not unit.certified


def test_sandwich_is_the_spread_of_each_clusters_influence():
    """Raising one cluster's weight a little moves the estimates by its influence."""
    data = panel(seed=5, groups=10, keep=1.0).assign(one=1.0)

    def estimates(boost):
        weights = {"survey_weights": ["one", "boost"], "conditional_weights": True}
        result = fit("y ~ 1 + (1 | g)", data.assign(boost=boost), **weights)
        return result, np.r_[result.fixed, result.variances]

    result, centre = estimates(1.0)
    influence = (
        np.array([estimates(1 + 1e-4 * (data.g == g))[1] - centre for g in range(10)]) / 1e-4
    )
    covariance = influence.T @ influence * 10 / 9
    assert result.fixed_se["Intercept"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=2e-3)
    gap = centre[1:] - [0.5, 1.0]
    test = result.wald({"g|Intercept": 0.5, "Residual": 1.0})
    assert test.df == 2
    assert test.statistic == pytest.approx(gap @ np.linalg.solve(covariance[1:, 1:], gap), rel=5e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1 | g)", {"survey_weights": ["x", "c2"]}, "'x' must be positive"),
        ("y ~ (1 | g)", {"survey_weights": ["c2", "c1"]}, "'c1' varies within g"),
        ("y ~ (1 | g) + (1 | item)", {"survey_weights": ["one"] * 3}, "g and item are crossed"),
        ("y ~ (1 | g)", {"survey_weights": ["one"]}, "needs 2 columns"),
        ("y ~ x", {"survey_weights": ["one"]}, "need a random term"),
        ("y ~ (1 | g)", {"survey_weights": ["one"] * 2, "weights": "w"}, "precision weights"),
        ("y ~ (1 | g)", {"survey_weights": ["one"] * 2, "method": "REML"}, "REML exists only"),
        ("y ~ (1 | g)", {"weights": ["c1", "c2"]}, "survey_weights="),
        ("y ~ (1 | g)", {"conditional_weights": True}, "not given"),
        ("count ~ (x | g)", {"survey_weights": ["one"] * 2, "family": "poisson"}, "one scalar"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, DATA, **options)


def test_likelihood_ratios_are_refused():
    result = fit("y ~ x + (1 | g)", DATA, survey_weights=["w", "c2"])
    with pytest.raises(ValueError, match="wald"):
        anova(result, result)
    with pytest.raises(ValueError, match="wald"):
        result.confint(method="profile")
