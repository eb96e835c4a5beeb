import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import arviz as az
import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pymc_models
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_exactbox as xb
from pymc_exactbox._compat import group, make_trace


@pytest.fixture(scope="module")
def drawn():
    model = pymc_models.intercepts()
    return model, xb.sample(300, chains=2, model=model, random_seed=0)


def test_the_trace_has_what_pm_sample_gives(drawn):
    _, trace = drawn
    posterior = group(trace, "posterior")
    assert type(trace) is type(make_trace({}))
    assert set(posterior.data_vars) == {"sigma", "tau", "a", "b", "z", "u"}
    assert dict(posterior["u"].sizes) == {"chain": 2, "draw": 300, "group": 10}
    assert posterior["group"].values.tolist() == list("abcdefghij")
    np.testing.assert_allclose(posterior["u"], posterior["a"] + posterior["tau"] * posterior["z"])
    _, x, y = pymc_models.grouped_data()
    np.testing.assert_array_equal(group(trace, "observed_data")["y"], y)
    np.testing.assert_array_equal(group(trace, "constant_data")["x"], x)


def test_pymc_and_arviz_take_the_trace_unchanged(drawn, tmp_path):
    model, trace = drawn[0], drawn[1].copy()
    assert "u[c]" in az.summary(trace).index
    predictive = pm.sample_posterior_predictive(trace, model=model, progressbar=False)
    assert group(predictive, "posterior_predictive")["y"].shape == (2, 300, 40)
    pm.compute_log_likelihood(trace, model=model, progressbar=False)
    assert az.loo(trace, pointwise=True).pareto_k.shape == (40,)
    trace.to_netcdf(tmp_path / "trace.nc")
    assert group(az.from_netcdf(tmp_path / "trace.nc"), "posterior")["tau"].shape == (2, 300)


@pytest.mark.parametrize("centred", [True, False])
def test_coefficients_and_effects_match_a_dense_oracle(centred):
    groups, x, y = pymc_models.grouped_data()
    # The vector (a, b, u), and how it makes the mean.
    design = np.c_[np.zeros(40), x, np.eye(10)[groups]]
    prior_mean = np.r_[1.0, 0.0, np.ones(10)]
    log_sds, log_weight = oracle.quadrature(
        lambda points: points.sum(axis=1), [np.linspace(-0.9, 0.9, 5), np.linspace(-4, 2, 9)], 6
    )
    means, moments = [], []
    for i, (sigma, tau) in enumerate(np.exp(log_sds)):
        prior = 16 * np.outer(prior_mean, prior_mean) + np.diag(np.r_[0, 4, np.full(10, tau**2)])
        V = design @ prior @ design.T + sigma**2 * np.eye(40)
        log_weight[i] += stats.multivariate_normal(design @ prior_mean, V).logpdf(y)
        log_weight[i] += stats.halfnorm(scale=2).logpdf(sigma) + stats.halfcauchy.logpdf(tau)
        gain = prior @ design.T @ np.linalg.inv(V)
        means.append(prior_mean + gain @ (y - design @ prior_mean))
        moments.append(prior - gain @ design @ prior + np.outer(means[-1], means[-1]))
    mean = softmax(log_weight) @ np.array(means)
    covariance = np.tensordot(softmax(log_weight), moments, 1) - np.outer(mean, mean)

    size = 40_000
    trace = xb.sample(size, chains=1, model=pymc_models.intercepts(centred), random_seed=1)
    draws = np.column_stack([group(trace, "posterior")[name].values[0] for name in "abu"])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(size)
    assert np.abs(np.cov(white) - np.eye(12)).max() < 6 / np.sqrt(size)


def test_a_seed_fixes_the_draws():
    with pymc_models.intercepts():
        seeds = (7, np.random.default_rng(7), 8)
        first, again, other = (group(xb.sample(20, random_seed=s), "posterior") for s in seeds)
    np.testing.assert_array_equal(first["u"], again["u"])
    assert not np.isin(first["u"], other["u"]).any()


_DIGEST_OF_DRAWS = """
import hashlib, numpy as np, pymc as pm, pymc_exactbox as xb
with pm.Model():
    start = pm.Normal.dist()
    level = pm.GaussianRandomWalk("level", sigma=pm.HalfNormal("tau"), init_dist=start, steps=399)
    pm.Normal("y", level, pm.HalfNormal("sigma"), observed=np.sin(np.arange(400) ** 1.3))
    draws = xb.sample(200, random_seed=0).posterior["level"].values
print(hashlib.sha256(draws.tobytes()).hexdigest())
"""


def test_the_number_of_threads_does_not_change_the_draws():
    def digest(threads):
        names = ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
        environment = os.environ | dict.fromkeys(names, threads)
        command = [sys.executable, "-c", _DIGEST_OF_DRAWS]
        return subprocess.check_output(command, env=environment, cwd=Path(__file__).parent)

    assert digest("1") == digest("3")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be a positive whole number"),
        ({"chains": 1.5}, "chains must be a positive whole number"),
        ({"random_seed": "seven"}, "random_seed must be"),
        ({"draws": 10**9}, "would take 715 GiB"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        xb.sample(model=pymc_models.intercepts(), **options)


# Each as PyTensor and as NumPy compute it for one draw.
AWKWARD = {
    "masked sum": (lambda u: u[u > 0].sum(), lambda u: u[u > 0].sum()),
    "masked update": (lambda u: u[u < 0].set(0.0), lambda u: np.maximum(u, 0)),
    "count": (lambda u: pt.nonzero(u > 0)[0].size, lambda u: (u > 0).sum()),
    "distinct": (lambda u: pt.unique(pt.floor(u)).sum(), lambda u: np.unique(np.floor(u)).sum()),
    "slice": (lambda u: u[: u.argmax()].sum(), lambda u: u[: u.argmax()].sum()),
    "range": (lambda u: pt.arange(u.argmax()).sum(), lambda u: np.arange(u.argmax()).sum()),
    "order": (lambda u: u[pt.argsort(u)][:3], lambda u: np.sort(u)[:3]),
    "repeat": (lambda u: pt.repeat(u[0], u.argmin()).sum(), lambda u: u[0] * u.argmin()),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_deterministics_need_not_vectorise(name):
    graph, expected = AWKWARD[name]
    with pymc_models.intercepts() as model:
        pm.Deterministic("awkward", graph(model["u"]))
        drawn = group(xb.sample(30, chains=1, random_seed=0), "posterior").sel(chain=0)
    np.testing.assert_allclose(drawn["awkward"], [expected(u) for u in drawn["u"].values])
    np.testing.assert_allclose(drawn["u"], drawn["a"] + drawn["tau"] * drawn["z"])


def test_a_deterministic_may_hold_a_draw_of_its_own():
    with pymc_models.intercepts() as model:
        pm.Deterministic("new", pm.Normal.dist(model["u"], 1e-9))
        drawn = group(xb.sample(5, random_seed=0), "posterior")
    np.testing.assert_allclose(drawn["new"].values, drawn["u"].values, atol=1e-7)


def test_a_deterministic_of_changing_shape_is_named():
    with pymc_models.intercepts() as model:
        pm.Deterministic("positive", model["u"][model["u"] > 0])
        with pytest.raises(ValueError, match=r"'positive' has shape .* in another"):
            xb.sample(50, random_seed=0)


@pytest.mark.parametrize("wrap", [np.asarray, lambda grid: pm.Data("grid", grid)])
def test_memory_is_counted_and_bounded_for_deterministics(wrap):
    with pymc_models.intercepts() as model:
        grid = np.linspace(0, 1, 100_000)
        curve = pt.exp(model["b"] * wrap(grid))
        pm.Deterministic("area", curve.mean())
        xb.sample(1)
        tracemalloc.start()
        drawn = group(xb.sample(100, random_seed=0), "posterior")
        pm.Deterministic("curve", curve)
        with pytest.raises(ValueError, match="40,000 draws of 100,025 numbers would take 30 GiB"):
            xb.sample(10_000)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_allclose(drawn["area"], np.expm1(drawn["b"]) / drawn["b"], rtol=1e-5)
    assert peak < 400 * grid.nbytes / 2


def test_bambi_predicts_from_exact_draws():
    bambi, rng = pytest.importorskip("bambi"), np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(5, 1, 200), "g": np.arange(200) % 8})
    truth = 3 + 2 * data["x"] + rng.normal(size=8)[data["g"]]
    model = bambi.Model("y ~ x + (1|g)", data.assign(y=truth + rng.normal(0, 0.1, 200)))
    trace = xb.sample(200, model=model, random_seed=0)
    means = group(model.predict(trace, inplace=False), "posterior")["mu"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, truth, atol=0.1)
