"""Points at which the block's conditional is improper, though the posterior may not be."""

import numpy as np
import pymc as pm
import pymc_models
import pytest
import shared_files
from scipy import special, stats

import pymc_exactbox as xb


def stays(step, point):
    moved, (report,) = step.step(point)
    return report["n_proposals"] == 0 and all(np.array_equal(moved[k], point[k]) for k in point)


def test_a_chain_that_starts_at_the_mean_finds_the_posterior():
    model = pymc_models.centred_odds()
    odds, centre, spread = np.linspace(-8, 8, 321), np.linspace(-4, 4, 81), np.arange(0.1, 6, 0.02)
    counts = model.rvs_to_values[model["y"]].data
    likelihood = stats.binom.pmf(counts, 20, special.expit(odds)[:, None])
    marginal = stats.norm.pdf(odds, centre[:, None, None], spread[:, None]) @ likelihood
    weights = stats.norm.pdf(centre, 0, 1.5) @ marginal.prod(axis=-1) * np.exp(-spread)

    steps = [xb.BoxGibbs(model=model), pm.Slice([model["odds"]], model=model)]
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    trace = pm.sample(1500, tune=50, chains=1, step=steps, model=model, random_seed=1, **quiet)
    expected = np.average(spread, weights=weights)
    assert float(trace.posterior["spread"].mean()) == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("level", [0.0, 0.7])
def test_the_step_stays_at_a_degenerate_point_and_is_exact_after_it(level):
    model = pymc_models.centred_odds()
    step, start = xb.BoxGibbs(model=model, rng=0), model.initial_point()
    odds, spreads = np.linspace(-1, 1, 8), []
    for _ in range(10):
        assert stays(step, start | {"odds": np.full(8, level)})
        spreads += [
            np.exp(step.step(start | {"odds": odds})[0]["spread_log__"]) for _ in range(100)
        ]
    grid = np.arange(0.05, 8, 0.005)
    densities = [stats.multivariate_normal(cov=2.25 + s**2 * np.eye(8)).pdf(odds) for s in grid]
    mass = np.cumsum(densities * np.exp(-grid))
    assert stats.kstest(spreads, lambda s: np.interp(s, grid, mass / mass[-1])).pvalue > 0.001


def test_a_sweep_over_many_variances_stays_too():
    with pm.Model() as model:
        odds = sum(pm.Normal(f"u{k}", 0, pm.HalfNormal(f"tau{k}"), shape=4) for k in range(5))
        pm.Binomial("y", 9, logit_p=odds, observed=[1, 4, 6, 8])
        step = xb.BoxGibbs([model[f"tau{k}"] for k in range(5)], rng=0)
    point = model.initial_point() | {f"u{k}": np.arange(4.0) for k in range(4)}
    assert stays(step, point)
    assert not stays(step, point | {"u4": np.arange(4.0)})


def test_a_latent_covariate_that_starts_at_zero_does_not_alias_its_slope():
    _, x, y = pymc_models.grouped_data()
    with pm.Model() as model:
        true_x = pm.StudentT("true_x", nu=4.0, shape=40)
        pm.StudentT("x", nu=4.0, mu=true_x, sigma=0.1, observed=x)
        pm.Normal("y", pm.Flat("slope") * true_x, pm.HalfNormal("sigma"), observed=y)
        step = xb.BoxGibbs(rng=0)
    assert stays(step, model.initial_point())
    slopes = [step.step(model.initial_point() | {"true_x": x})[0]["slope"] for _ in range(400)]
    assert np.mean(slopes) == pytest.approx(x @ y / (x @ x), abs=4 * stats.sem(slopes))


def test_a_prior_with_infinite_mass_at_zero_is_refused():
    model = pymc_models.centred_odds(lambda: pm.math.exp(pm.Flat("log_spread")))
    with pytest.raises(xb.ImproperPosteriorError, match="log_spread sets goes to 0"):
        xb.BoxGibbs(model=model)


def test_such_a_prior_on_the_noise_of_the_data_is_not():
    group, _, y = pymc_models.grouped_data()
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=10)
        pm.Normal("y", pm.math.tanh(u)[group], pm.math.exp(pm.Flat("log_sigma")), observed=y)
        assert stays(xb.BoxGibbs(["tau", "log_sigma"]), model.initial_point())


def test_a_tail_that_diverges_at_every_point_is_refused():
    with pm.Model():
        odds = pm.Normal("odds", pm.Flat("centre"), pm.HalfFlat("spread"), shape=2)
        pm.Binomial("y", 20, logit_p=odds, observed=[3, 9])
        with pytest.raises(xb.ImproperPosteriorError, match="spread goes to infinity"):
            xb.BoxGibbs()


def test_data_that_are_fitted_exactly_are_refused():
    with pm.Model():
        mean = pm.Normal("a") + pm.StudentT("b", nu=3.0) * np.arange(10.0)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=np.full(10, 2.0))
        with pytest.raises(xb.ImproperPosteriorError, match="fits the response exactly"):
            xb.BoxGibbs()


@pytest.mark.parametrize("discrete", [False, True])
def test_a_region_of_improper_conditionals_is_refused_when_the_chain_enters_it(discrete):
    _, x, y = pymc_models.grouped_data()
    with pm.Model() as model:
        gate = pm.Bernoulli("gate", 0.9) if discrete else pm.Laplace("gate", 1.0, 1.0)
        pm.Normal("y", pm.Flat("b") * pm.math.maximum(gate, 0) * x, 1.0, observed=y)
        step = xb.BoxGibbs(rng=0)
    with pytest.raises(xb.ImproperPosteriorError, match="undetermined"):
        step.step(model.initial_point() | {"gate": np.array(0 if discrete else -0.1)})


@pytest.mark.parametrize("name", ["election", "island_tools", "stochastic_volatility", "tadpoles"])
def test_published_models_with_centred_effects_start(name):
    model, rng = shared_files.module("public_models").MODELS[name](), np.random.default_rng(0)
    step, point = xb.BoxGibbs(model=model, rng=0), model.initial_point()
    assert stays(step, point)
    assert not stays(
        step, {k: np.asarray(x + rng.normal(0, 0.1, x.shape)) for k, x in point.items()}
    )
