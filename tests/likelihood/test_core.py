"""The factorisation and its gradients, in each of its regimes."""

import numpy as np
import pandas as pd
import pytest
from likelihood.simulated import dense_loglik, panel, same, with_intercept

from pymc_exactbox.likelihood.arrays import specify_arrays
from pymc_exactbox.likelihood.best_fit import deviance_for
from pymc_exactbox.likelihood.building import specify
from pymc_exactbox.likelihood.core.search import LocalSearch
from pymc_exactbox.likelihood.options import Options


def crossed(n=400, a=90, b=60):
    rng = np.random.default_rng(1)
    columns = {"a": rng.integers(a, size=n), "b": rng.integers(b, size=n)}
    return pd.DataFrame(columns | {name: rng.normal(size=n) for name in "xy"})


def assert_gradients_match_differences(deviance):
    rng, size = np.random.default_rng(2), len(deviance.curvature())
    x = rng.uniform(0.2, 0.6, size + len(deviance.spec.encoder.names))

    def value(x):
        return deviance.joint(x[:size], x[size:])[0]

    numerical = [(value(x + h) - value(x - h)) / 2e-5 for h in np.eye(len(x)) * 1e-5]
    analytic = np.concatenate(deviance.joint(x[:size], x[size:])[1:])
    assert analytic == pytest.approx(numerical, rel=2e-5, abs=2e-4)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (x + t | g) + (x | item) + (1 | top)", {}),
        ("y ~ x + (0 + arm | g)", {"effect_cov": {"g": "compound_symmetric"}, "method": "ML"}),
        ("y ~ x + (x | g) + (1 | item)", {"correlation": "ar1(t | g)", "variance": "power(t)"}),
        ("y ~ x + (1 | g)", {"sampling_variance": "w", "variance": "by(arm) * exponential(x)"}),
        ("y ~ x", {"correlation": "rational(east + north, nugget=True)"}),
        ("y ~ x + (x | g) + (1 | top)", {"survey_weights": ["w", "g + 1", "top + 2"]}),
        ("count ~ x + (x | g) + (1 | item)", {"family": "poisson"}),
        ("cbind(hits, 8 - hits) ~ x + (x | g)", {"family": "binomial", "link": "probit"}),
        (
            "cbind(hits, 8 - hits) ~ x + (1 | g)",
            {"family": "binomial", "link": "probit", "n_quad": 2},
        ),
        (
            "count ~ x + (0 + t | g)",
            {"family": "poisson", "survey_weights": ["w", "g + 1"], "n_quad": 3},
        ),
        ("y ~ a + exp(b * x / 4) ~ (a + b | g)", {"start": {"a": 1, "b": 1}}),
    ],
)
def test_gradients(formula, options):
    assert_gradients_match_differences(deviance_for(specify(formula, panel(), Options(**options))))


def test_dense_tail_gives_the_dense_likelihood_and_its_gradient():
    data = crossed()
    deviance = deviance_for(specify("y ~ x + (1 | a) + (x | b)", data, Options()))
    assert 0 < deviance.system.n_looped < deviance.system.size
    point = np.array([0.5, 0.4, -0.3, 0.7, 0.1])
    first, second = deviance.covariances(point)
    X = with_intercept(data.x)
    V = first * same(data.a) + X @ second @ X.T * same(data.b) + np.exp(0.2) * np.eye(len(data))
    assert -0.5 * deviance.profiled(point)[0] == pytest.approx(dense_loglik(data.y, X, V), abs=1e-8)
    assert_gradients_match_differences(deviance)


def test_dense_design_gradient():
    rng = np.random.default_rng(3)
    Z, y = rng.normal(size=(80, 60)) / 8, rng.poisson(2, size=80)
    deviance = deviance_for(specify_arrays(y, np.ones(80), Z, None, Options(family="poisson")))
    assert deviance.system.is_dense
    assert_gradients_match_differences(deviance)


def test_nested_factors_stay_sparse():
    data = crossed(n=6000, a=3000).eval("b = a // 4")
    system = deviance_for(specify("y ~ x + (1 | b) + (1 | a)", data, Options())).system
    assert len(system.rows) < 6 * system.size


def test_search_leaves_a_saddle_at_zero():
    def objective(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2, np.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]])

    best, converged = LocalSearch(objective, np.ones(2)).minimise([np.array([0.0, 1.0])], 2)
    assert converged
    assert abs(best.point[0]) == pytest.approx(1.0)
    assert best.point[1] == 0.0


def test_search_keeps_the_best_start_and_steps_back_from_infinity():
    def objective(x):
        value = (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] if x[0] > -1.1 else np.inf
        return value, 4 * x * (x**2 - 1) + 0.3

    best, _ = LocalSearch(objective, np.ones(1)).minimise([np.array([1.2]), np.array([-0.3])], 0)
    assert best.point[0] == pytest.approx(np.roots([4, 0, -4, 0.3]).min())


def test_search_reports_a_slope_without_end():
    assert not LocalSearch(lambda x: (x[0], np.ones(1)), np.ones(1)).minimise([np.zeros(1)], 0)[1]
