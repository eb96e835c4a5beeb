"""`sample` in the place of `pm.sample`: its keywords, and `lp`."""

import numpy as np
import pymc as pm
import pymc_models
import pytest
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox.recognition.variables.transforms import ToPoint
from pymc_exactbox.sampling import log_densities

GROUP, X, Y = pymc_models.grouped_data()


def sample(model=None, **options):
    return xb.sample(6, chains=2, model=model or pymc_models.intercepts(), random_seed=0, **options)


def transformed():
    with pm.Model() as model:
        sd = pm.Uniform("sd", [0.1, 0.2], 5, shape=2)
        u = pm.ZeroSumNormal("u", pm.math.exp(pm.Normal("log_tau")), shape=10)
        pm.Potential("tilt", -pm.math.log(sd[0]))
        pm.LogNormal("y", pm.Flat("a") + u[GROUP], sd[GROUP % 2], observed=np.exp(Y))
    return model


def marginal():
    with pm.Model() as model:
        cov = pm.HalfNormal("tau") ** 2 * (GROUP[:, None] == GROUP)
        cov += pm.HalfNormal("sigma") ** 2 * np.eye(40)
        pm.MvNormal("y", pm.Normal("b") * X, cov, observed=Y)
    return model


def many_effects():
    with pm.Model() as model:
        u = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("tau"), shape=600)
        pm.Normal("y", u, 1, observed=np.random.default_rng(0).normal(0, 2, 600))
    return model


@pytest.mark.parametrize(
    "build", [pymc_models.intercepts, pymc_models.two_modes, transformed, many_effects, marginal]
)
def test_lp_is_the_models_logp_with_its_jacobians(build, monkeypatch):
    model = build()
    if build is not marginal:
        monkeypatch.setattr(log_densities, "_at_draws", None)
    trace = sample(model)
    logp, to_point = model.compile_logp(mode="FAST_COMPILE"), ToPoint(model, model.free_RVs)
    for at in [(0, 0), (1, 2), (1, 5)]:
        point = to_point({rv.name: trace.posterior[rv.name].data[at] for rv in model.free_RVs})
        assert trace.sample_stats["lp"].data[at] == pytest.approx(logp(point), abs=1e-4)


def test_lp_is_left_out_where_it_would_take_too_long(monkeypatch):
    quick = sample(marginal()).sample_stats["lp"]
    monkeypatch.setattr(log_densities, "_AGREEMENT", -1.0)  # so that PyMC's graph is needed
    np.testing.assert_allclose(sample(marginal()).sample_stats["lp"], quick)
    monkeypatch.setattr(log_densities, "_MOST_WORK", 1e5)
    assert "lp" not in sample(marginal()).sample_stats


def test_keywords_that_tune_nuts_change_nothing():
    tuned = sample(tune=2000, target_accept=0.99, cores=4, nuts_sampler="nutpie", step=None)
    assert (tuned.posterior["u"] == sample().posterior["u"]).all()
    assert xb.sample(4, chains=None, model=marginal()).posterior.sizes["chain"] == 4


def test_var_names_keep_their_draws_and_the_log_likelihood_needs_none():
    whole = sample().posterior
    asked = {"log_likelihood": True, "log_prior": ["b"], "save_warmup": True}
    trace = sample(var_names=["u", "tau"], idata_kwargs=asked)
    assert set(trace.posterior.data_vars) == {"u", "tau"}
    assert (trace.posterior["u"] == whole["u"]).all()
    mean = whole["u"].data[..., GROUP] + whole["b"].data[..., None] * X
    found = trace.log_likelihood["y"]
    assert found.dims == ("chain", "draw", "row")
    assert found.data == pytest.approx(stats.norm(mean, whole["sigma"].data[..., None]).logpdf(Y))
    assert trace.log_prior["b"].data == pytest.approx(stats.norm(0, 2).logpdf(whole["b"]))
    joint = sample(marginal(), idata_kwargs={"log_likelihood": ["y"]}).log_likelihood["y"]
    assert joint.shape == (2, 6)


def test_coords_and_dims_label_free_variables_and_deterministics():
    with pymc_models.two_modes() as model:
        pm.Deterministic("twice", 2 * model["u"])
    labels = {"coords": {"g": list("abcdefghij")}, "dims": {"u": ["g"], "twice": ["g"]}}
    draws = sample(model, idata_kwargs=labels).posterior
    assert (draws["twice"].sel(g="c") == 2 * draws["u"].sel(g="c")).all()
    assert set(draws.dims) == {"chain", "draw", "g"}


def test_a_multitrace_holds_the_same_draws():
    trace, multi = sample(), sample(return_inferencedata=False, var_names=["u", "tau"])
    assert multi.nchains == 2 and len(multi) == 6 and set(multi.varnames) == {"u", "tau"}
    assert multi["u"] == pytest.approx(trace.posterior["u"].data.reshape(12, 10))
    assert multi.get_sampler_stats("lp") == pytest.approx(trace.sample_stats["lp"].data.ravel())


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"step": object()}, TypeError, "cannot honour 'step'"),
        ({"callback": print}, TypeError, "cannot honour 'callback'"),
        ({"tuen": 5}, TypeError, "unexpected keyword argument 'tuen'"),
        ({"idata_kwargs": {"include_transformed": True}}, TypeError, "include_transformed"),
        ({"idata_kwargs": {"log_likelihood": ["b"]}}, ValueError, "log_likelihood of \\['b'\\]"),
        ({"var_names": ["tua"]}, ValueError, "var_names has \\['tua'\\]"),
    ],
)
def test_what_cannot_be_honoured_is_named(options, error, message):
    with pytest.raises(error, match=message):
        sample(**options)
