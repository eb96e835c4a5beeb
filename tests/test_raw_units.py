"""The public calls on columns in raw units, against ball arithmetic on the original arrays."""

import math
from fractions import Fraction

import numpy as np
import oracle
import pymc as pm
import pytest
import raw_units
import shared_files
from hypothesis import given, settings
from hypothesis import strategies as st
from raw_units import Truth
from scipy import stats
from strategies import seeds

import pymc_exactbox as xb
from pymc_exactbox.model import FLAT, KNOWN, Effects, MixedModel, Scale
from pymc_exactbox.sampling import exact_block

few = settings(max_examples=settings().max_examples // 10)


def log_normal_model(seed, d):
    """A model as arrays and in PyMC, whose variances have log-normal priors."""
    centres = []

    def prior(rng, size):
        centres.append(math.log(size))
        return oracle.log_normal(centres[-1], 0.7)

    mixed = raw_units.random_model(seed, d, prior=prior)
    with pm.Model() as model:
        sds = [pm.LogNormal(f"s{k}", centre, 0.7) for k, centre in enumerate(centres)] + [1.0]
        mean = 0
        for block in mixed.effects:
            if block.scale == FLAT:
                mean += block.design @ pm.Flat(block.name, shape=block.size)
            else:
                mean += block.design @ pm.Normal(block.name, 0, sds[block.scale], shape=block.size)
        sd = sds[mixed.noise_scale[0]] * np.sqrt(mixed.noise_weight)
        pm.Normal("y", mean, sd, observed=mixed.response)
    return mixed, model


def by_sample(model, size):
    posterior = xb.sample(size, chains=1, model=model, random_seed=0, progressbar=False).posterior
    return {name: posterior[name].values[0] for name in posterior.data_vars}


def by_gibbs(model, size):
    step, point = xb.BoxGibbs(model=model, rng=0), model.initial_point()
    points = [point := step.step(point)[0] for _ in range(size)]
    draws = {name: np.array([each[name] for each in points]) for name in point}
    return draws | {name[:-6]: np.exp(x) for name, x in draws.items() if name.endswith("_log__")}


@pytest.mark.parametrize("draw", [by_sample, by_gibbs])
@pytest.mark.parametrize("d", [1, 2, 3, 4])
@few
@given(seed=seeds)
def test_draws_are_unbiased_when_each_column_has_its_own_unit(draw, d, seed):
    mixed, model = log_normal_model(seed, d)
    draws, truth = draw(model, 200), Truth(mixed)
    x = 2 * np.log([draws[f"s{k}"] for k in range(d)]).T
    here = truth.log_density(x)
    for step in np.diag(x.std(axis=0)):
        # Under the true density, Barker's moves up and down are accepted equally often.
        up, down = (stats.logistic.cdf(truth.log_density(x + s) - here) for s in (step, -step))
        assert abs(np.mean(up - down)) < 4.5 * stats.sem(up - down)
    effects = zip(*(draws[block.name] for block in mixed.effects), strict=True)
    distances = [truth.squared_distance(*pair) for pair in zip(x, effects, strict=True)]
    assert stats.kstest(distances, stats.chi2(len(truth.scale)).cdf).pvalue > 1e-4


@pytest.mark.parametrize("d", [2, 3, 4])
@few
@given(seed=seeds, method=st.sampled_from(["REML", "ML"]))
@pytest.mark.filterwarnings("ignore:the fit did not converge")
def test_no_point_beats_a_certified_fit_when_each_column_has_its_own_unit(d, seed, method):
    model, rng = raw_units.random_model(seed, d, flat=True), np.random.default_rng(seed)
    *Z, X = (block.design for block in model.effects)
    known = {"sampling_variance": model.noise_weight}
    options = known if model.noise_scale[0] == KNOWN else {"weights": 1 / model.noise_weight}
    fit = xb.fit.from_arrays(model.response, X, Z, method=method, **options)
    assert fit.certified or d > 2
    if fit.certified:
        names = [*["Residual"] * (options is not known), *(f"Z{k}" for k in range(len(Z)))]
        best, truth = (
            np.log(fit.variances[names].to_numpy() + 1e-150),
            Truth(model, method == "REML"),
        )
        others = np.where(rng.random((60, d)) < 0.4, rng.uniform(-110, 80, (60, d)), best)
        assert truth.at(best) == pytest.approx(fit.loglik, abs=1e-6)
        assert max(map(truth.at, others)) <= fit.loglik + 1e-6


def as_arrays(y, Z, priors=None):
    n, (first, second) = len(y), priors or (oracle.half_normal(1.0),) * 2
    effects = Effects(Z, 1), Effects(np.ones((n, 1)), FLAT)
    return MixedModel(
        y, effects, np.ones(n), np.zeros(n, int), (Scale("e", first), Scale("s", second))
    )


def test_raw_powers_of_a_year_reach_the_far_peak():
    year = np.arange(1960.0, 2020.0)
    Z = np.c_[year, year**2, year**3]
    y = 3 * ((year - 1990) / 30) ** 2 + np.random.default_rng(1).normal(size=60)
    fit, truth = xb.fit.from_arrays(y, np.ones(60), Z), Truth(as_arrays(y, Z))
    grid = [truth.at([e, s]) for e in np.arange(-0.6, 0.8, 0.1) for s in np.arange(-50, 5, 0.5)]
    assert fit.certified
    assert fit.loglik - 0.1 < max(grid) <= fit.loglik
    point = np.log(fit.variances[["Residual", "Z"]].to_numpy())
    assert truth.squared_distance(point, [fit.blups["Z"].to_numpy().ravel(), fit.fixed]) < 1e-6


def test_a_long_column_inside_the_fixed_effects_hides_no_short_one():
    x, noise = np.random.default_rng(0).normal(size=(2, 40))
    Z, X = np.c_[np.full(40, 1e9), x], np.c_[np.ones(40), np.arange(40)]
    assert xb.fit.from_arrays(3 * x + noise, X, Z).certified


def dollars_and_rates():
    rng = np.random.default_rng(7)
    Z = np.c_[rng.lognormal(28, 0.5, 50), rng.uniform(0, 0.1, (50, 2))]
    y = 2 + Z[:, 1:] @ [60, -45] + rng.normal(size=50)
    with pm.Model() as model:
        b = pm.Normal("b", 0, pm.HalfNormal("tau", 100), shape=3)
        pm.Normal("y", pm.Flat("a") + Z @ b, pm.HalfNormal("sigma", 4), observed=y)
    return model, as_arrays(y, Z, (oracle.half_normal(4.0), oracle.half_normal(100.0)))


def test_dollars_beside_rates_have_the_true_evidence_and_lines():
    model, arrays = dollars_and_rates()
    truth, edges = Truth(arrays), [np.linspace(-1.5, 2, 8), np.linspace(2, 14, 9)]
    evidence = np.logaddexp.reduce(oracle.quadrature(truth.log_density, edges, 6)[1])
    assert evidence in xb.certify(model).log_evidence
    lines = xb.LineForm.from_arrays(arrays.response, np.ones(50), arrays.effects[0].design)
    gaps = [lines.log_density(*np.exp(x)) - truth.at(x) for x in ([0, 8], [1, -60], [2, -20])]
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize("name", ["dollars", "hmo_proper"])
def test_a_model_is_certified_verified_against_itself_and_audited(name):
    model = (
        dollars_and_rates()[0]
        if name == "dollars"
        else shared_files.module("real_models").TWO[name]()
    )
    cert = xb.certify(model, rtol=0.01)
    assert cert.converged
    assert cert.verify(model) is True
    assert xb.audit(xb.sample(model=model, random_seed=0), cert).passed


def test_every_route_refuses_what_doubles_cannot_resolve():
    rng, group = np.random.default_rng(0), np.arange(40) % 5
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=5)
        sd = pm.HalfNormal("sigma") * np.linspace(1, 2, 40)
        pm.Normal("y", pm.Normal("a", 0, 1e14) + u[group], sd, observed=1e13 + rng.normal(size=40))
    for route in (xb.certify, xb.sample, xb.starts, xb.BoxGibbs):
        with pytest.raises(xb.UnsupportedModelError, match="not precise enough"):
            route(model=model)


def test_the_gibbs_step_holds_its_reduction_against_the_arrays(monkeypatch):
    reduce_model = exact_block.reduce_model

    def shifted(model):
        reduction = reduce_model(model)
        reduction.full_form.response[-1] *= 1.01
        return reduction

    monkeypatch.setattr(exact_block, "reduce_model", shifted)
    with pytest.raises(xb.UnsupportedModelError, match="Two routes"):
        xb.BoxGibbs(model=dollars_and_rates()[0])


def converted_column(unit, *others):
    """A quantity in two units, and a response that follows the rounding of the conversion."""
    rng = np.random.default_rng(0)
    first = unit * (15 + 1.7 * rng.integers(6, size=600))
    second = 1.8 * first
    pairs = zip(first, second, strict=True)
    rounding = np.array([float(Fraction(b) - Fraction(1.8) * Fraction(a)) for a, b in pairs])
    y = rounding / rounding.std() + rng.normal(0, 0.1, 600)
    return np.column_stack([first, second, *others]), y


def ridge(Z, y):
    with pm.Model() as model:
        b = pm.Normal("b", 0, pm.HalfCauchy("tau", 1), shape=Z.shape[1])
        pm.Normal("y", pm.Flat("a") + Z @ b, pm.HalfNormal("sigma"), observed=y)
    return model


def test_a_converted_column_repeats_its_source_on_every_route():
    Z, y = converted_column(1.0)
    single = np.hypot(1, 1.8) * Z[:, :1]
    ours, theirs = (xb.certify(ridge(design, y)).log_evidence for design in (Z, single))
    assert ours.lower < theirs.upper
    assert theirs.lower < ours.upper
    fits = [xb.fit.from_arrays(y, np.ones(600), design) for design in (Z, single)]
    assert fits[0].certified
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)
    assert len(xb.LineForm.from_arrays(y, np.ones(600), Z).a) == 2


def test_every_route_refuses_to_fit_last_digits_that_outweigh_a_short_column():
    model = ridge(*converted_column(1e14, np.linspace(0, 0.1, 600)))
    for route in (xb.certify, xb.sample, xb.starts, xb.BoxGibbs):
        with pytest.raises(xb.UnsupportedModelError, match="columns of b repeat one another"):
            route(model=model)
