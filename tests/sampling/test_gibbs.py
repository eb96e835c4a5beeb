import os

import arviz as az
import numpy as np
import pymc as pm
import pymc_models
import pytensor
import pytest
import shared_files
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._compat import group
from pymc_exactbox.recognition import read_conditional

QUIET = {"progressbar": False, "compute_convergence_checks": False}
THOROUGH = bool(os.environ.get("EXACTBOX_THOROUGH"))


def gibbs(model, draws, **options):
    options = {"chains": 2, "cores": 1, "tune": 0, "random_seed": 1} | QUIET | options
    return pm.sample(draws, step=xb.BoxGibbs(model=model), model=model, **options)


def test_every_chain_visits_both_modes_in_proportion():
    model = pymc_models.two_modes()
    low = xb.certify(model).probability({"var_s": (0, 0.01)})
    trace = gibbs(model, 1000)
    assert 0.05 < low.lower < 0.95
    for chain in group(trace, "posterior")["var_s"].values:
        assert stats.binomtest(int((chain < 0.01).sum()), 1000, low.lower).pvalue > 0.001
    assert (group(trace, "sample_stats")["n_proposals"] >= 1).all()
    assert (group(trace, "sample_stats")["n_boxes"] >= 4).all()


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("build", "context"),
    [(pymc_models.two_modes, "fork"), (pymc_models.robust_slope, "spawn")],
)
def test_a_seed_gives_the_same_draws_in_sequence_and_in_other_processes(build, context):
    model = build()
    runs = [{}, {"cores": 2, "mp_ctx": context}, {"random_seed": 2}]
    # PyTensor's numba code for NUTS rounds differently when fresh and when loaded from its cache.
    uncompiled = {"mode": pytensor.Mode("py", "fast_compile")}
    first, again, other = (
        group(gibbs(model, 15, compile_kwargs=uncompiled, **run), "posterior")["u"].values
        for run in runs
    )
    np.testing.assert_array_equal(first, again)
    assert not np.isin(first, other).any()


def test_the_step_takes_all_that_it_can_or_the_block_asked_for():
    assert set(xb.BoxGibbs(model=pymc_models.centred_odds()).var_names) == {
        "centre",
        "spread_log__",
    }
    with pymc_models.robust_slope() as model:
        assert set(xb.BoxGibbs().var_names) == {"sigma_log__", "tau_log__", "a", "b", "u"}
        assert set(xb.BoxGibbs([model["u"], model["tau"]]).var_names) == {"u", "tau_log__"}
        with pytest.raises(xb.UnsupportedModelError, match="'b'"):
            xb.BoxGibbs([model["b"], model["u"]])


def test_importing_the_package_leaves_the_choice_of_sampler_alone():
    assert xb.BoxGibbs not in pm.step_methods.STEP_METHODS
    _, selected = assign_step_methods(pymc_models.intercepts())
    assert list(selected) == [pm.NUTS]


def test_a_block_without_variances_is_drawn_from_its_gaussian():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0.0, 1.0), 1.0, observed=[1.0, 2.0, 3.0])
    draws = group(gibbs(model, 500), "posterior")["mu"].values.ravel()
    assert stats.kstest(draws, stats.norm(1.5, 0.5).cdf).pvalue > 0.001


def test_the_step_follows_set_data():
    with pymc_models.intercepts() as model:
        step, point = xb.BoxGibbs(rng=0), model.initial_point()
        step.step(point)
        pm.set_data({"y_data": 1e-3 * pymc_models.grouped_data()[2]})
        assert step.step(point)[0]["sigma_log__"] < np.log(0.01)


def test_an_improper_posterior_is_refused_before_sampling():
    with pm.Model():
        u = pm.Normal("u", pm.Flat("mu"), pm.HalfFlat("tau"), shape=2)
        pm.Normal("y", u[[0, 0, 1, 1]], pm.HalfNormal("sigma"), observed=[0.1, 0.5, 2.0, 1.1])
        with pytest.raises(xb.ImproperPosteriorError, match="tau goes to infinity"):
            xb.BoxGibbs()


def test_the_step_takes_any_number_of_variances():
    with pymc_models.six_variances() as model:
        assert len(xb.BoxGibbs().vars) == len(model.free_RVs)


@pytest.mark.parametrize("is_whole", [True, False])
def test_long_series_are_drawn_through_their_chain(is_whole):
    rng, n = np.random.default_rng(0), 150
    x = rng.normal(size=n)
    y = rng.normal(rng.normal(0, 0.3, n).cumsum() + x, 0.5)

    def build(offset):
        with pm.Model() as model:
            level, slope = (
                pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd"), shape=n).cumsum()
                for name in ("level", "slope")
            )
            pm.Normal("y", level + slope * x + offset() * x, 0.5, observed=y)
        return model

    model = build(lambda: 1.0 if is_whole else pm.Laplace("offset", 5, 1))
    step = xb.BoxGibbs([rv for rv in model.free_RVs if rv.name != "offset"], model=model, rng=0)
    point = model.initial_point() | {"offset": np.array(1.0)}
    draws = np.exp([step.step(point)[0]["slope_sd_log__"] for _ in range(200)])
    assert step._kernel._reduction.series is not None
    exact = xb.sample(500, chains=1, model=build(lambda: 1.0), random_seed=0, progressbar=False)
    assert stats.ks_2samp(draws, group(exact, "posterior")["slope_sd"].values[0]).pvalue > 0.001


def conditional_model(name):
    if name in ("six_variances", "correlated_slopes"):
        return getattr(pymc_models, name)()
    return shared_files.module("model_spellings").CONDITIONAL[name]()


CONDITIONAL = [
    "six_variances",
    "correlated_slopes",
    *shared_files.cases(lambda: shared_files.module("model_spellings").CONDITIONAL),
]
conditional_models = pytest.mark.parametrize("name", CONDITIONAL)


@pytest.mark.parametrize(
    ("name", "is_block"),
    [*((name, True) for name in CONDITIONAL), *((name, False) for name in CONDITIONAL[:4])],
)
def test_draws_satisfy_steins_identities_under_pymcs_own_gradient(name, is_block):
    """Under the right law, E[score] = 0 and E[(z - c) score] = -1 for every coordinate z."""
    model, rng = conditional_model(name), np.random.default_rng(0)
    block = read_conditional(model).block if is_block else None
    step, start = xb.BoxGibbs(block, model=model, rng=0), model.initial_point()
    gradient = pytensor.grad(model.logp(), step.vars)
    score = pytensor.function(model.value_vars, gradient, mode=pytensor.Mode("py", "fast_compile"))
    given = [key for key in start if key not in step.var_names]
    point, scores, values = dict(start), [], []
    for i in range(400):
        if i % 4 == 0:
            shifts = {key: rng.normal(0, 0.7, start[key].shape) for key in given}
            point |= {key: np.asarray(start[key] + shifts[key], start[key].dtype) for key in given}
        point = step.step(point)[0]
        scores.append(np.hstack([part.ravel() for part in score(**point)]))
        values.append(np.hstack([point[key].ravel() for key in step.var_names]))
    scores, values = np.array(scores[20:]), np.array(values[20:])
    for zero_mean in (scores, 1 + (values - values.mean(axis=0)) * scores):
        assert np.abs(zero_mean.mean(axis=0) / stats.sem(zero_mean)).max() < 4.5


@pytest.mark.skipif(not THOROUGH, reason="takes minutes; set EXACTBOX_THOROUGH=1")
@conditional_models
def test_long_runs_agree_with_nuts(name):
    """Means, and means of square roots of sizes, agree within their Monte Carlo errors."""
    model = conditional_model(name)
    options = {"chains": 2, "cores": 1, "random_seed": 2, "model": model, "target_accept": 0.95}
    traces = gibbs(model, 2000, tune=300), pm.sample(4000, nuts_sampler="pymc", **options, **QUIET)
    names = [rv.name for rv in model.free_RVs]
    for summary in (lambda x: x, lambda x: np.abs(x) ** 0.5):
        a, b = (summary(group(trace, "posterior")[names].astype(float)) for trace in traces)
        errors = az.mcse(a), az.mcse(b)
        for name in names:
            difference = a[name].mean(("chain", "draw")) - b[name].mean(("chain", "draw"))
            assert (np.abs(difference) < 4 * np.hypot(errors[0][name], errors[1][name])).all(), name


def test_every_chain_weighs_the_hmo_modes():
    trace = gibbs(shared_files.module("real_models").hmo_proper(), 1000, chains=4)
    for chain in group(trace, "posterior")["var_s"].values:
        assert stats.binomtest(int((chain < 5.5).sum()), 1000, 0.66785).pvalue > 0.001
