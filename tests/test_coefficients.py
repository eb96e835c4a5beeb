"""Proved probabilities and quantiles of coefficients, against dense mixtures of Normals."""

import functools

import hyperpriors
import numpy as np
import oracle
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_boxes import random_boxes
from scipy import special, stats
from strategies import seeds, units

import pymc_exactbox as xb
from pymc_exactbox._pinned import pinned_coefficient
from pymc_exactbox._posterior import ReducedPart
from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.model.parts import ModelPart

Y, SE = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@functools.cache
def schools():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 1, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Deterministic("own", tau * model["z"][0])
        pm.Deterministic("lead", theta[0] - theta[2] + 1)
        pm.Deterministic("squared", mu**2)
        pm.Normal("y", theta, SE, observed=Y)
    return xb.certify(model)


def schools_cdf(weights, offset, t, least_tau=0.0):
    """Of ``offset + weights . (mu, theta)``, together with tau above a value."""
    edges = [np.linspace(np.log(least_tau or 1e-9), 12, 60)]
    total = []
    for own in (edges, [np.linspace(np.log(1e-9), 12, 60)]):
        points, logs = oracle.quadrature(lambda w: w[:, 0], own)
        tau = np.exp(points[:, 0])
        prior = 25.0 + tau[:, None, None] ** 2 * np.diag([0.0, *[1.0] * 8])
        spread = prior[:, 1:, 1:] + np.diag(SE**2)
        pull = (weights @ prior)[:, 1:]
        gain = np.linalg.solve(spread, pull[..., None])[..., 0]
        mean = offset + weights.sum() + gain @ (Y - 1)
        variance = np.maximum(weights @ prior @ weights - (gain * pull).sum(axis=1), 1e-30)
        logs += stats.halfcauchy.logpdf(tau, scale=5) - 0.5 * np.linalg.slogdet(spread)[1]
        logs -= 0.5 * np.linalg.solve(spread, (Y - 1)[:, None])[..., 0] @ (Y - 1)
        total += [np.exp(logs) @ special.ndtr((t - mean) / variance**0.5), np.exp(logs).sum()]
    return total[0] / total[3]


UNIT = np.eye(9)


@pytest.mark.parametrize(
    ("name", "weights", "offset"),
    [
        ("mu", UNIT[0], 0),
        ("own", UNIT[1] - UNIT[0], 0),
        ("theta[A]", UNIT[1], 0),
        ("lead", UNIT[1] - UNIT[3], 1),
    ],
)
def test_probabilities_and_quantiles_hold_the_mixture(name, weights, offset):
    cert, cdf = schools(), functools.partial(schools_cdf, weights, offset)
    found = cert.probability({name: (None, 0)})
    assert found.lower <= cdf(0.0) <= found.upper <= found.lower + cert.rtol
    found = cert.probability({name: (2, 9), "tau": (3, None)})
    assert found.lower <= cdf(9.0, 3.0) - cdf(2.0, 3.0) <= found.upper <= found.lower + cert.rtol
    lower, upper = cert.quantile(name, 0.975)
    assert cdf(lower) <= 0.975 <= cdf(upper) <= cdf(lower) + cert.rtol


@pytest.mark.parametrize("name", ["student_t", "heritability"])
def test_under_hidden_variances_and_couplings(name):
    kind = hyperpriors.KINDS[name]
    cert, scale = xb.certify(kind.model(), rtol=0.04), list(kind.ranges)[1]
    for event in ({"a": (None, 1.2)}, {"a": (1.0, None), scale: (0.5, None)}):
        lower, upper = cert.probability(event)
        assert lower <= kind.probability(**event) <= upper <= lower + cert.rtol


def test_with_no_unknown_variance_and_in_independent_parts():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 2.0, observed=[1e6 + 1, 1e6 + 3])
    lower, upper = xb.certify(model).probability({"mu": (None, 1e6)})
    assert lower <= special.ndtr(-(2**0.5)) <= upper <= lower + 1e-5

    with pm.Model() as model:
        mu, y = pm.Flat("mu", shape=2), np.array([[1.0, 2.5, 0.2, 1.9], [7.0, 3.0, 4.0, 9.0]])
        sd = pm.HalfFlat("sd", shape=2)
        pm.Potential("jeffreys", -pm.math.log(sd).sum())
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Normal("y", mu[:, None], sd[:, None], observed=y)
    cert = xb.certify(model)
    truth = stats.t.cdf(4.0, 3, y[1].mean(), y[1].std(ddof=1) / 2)
    truth *= stats.chi2.sf(3 * y[0].var(ddof=1), 3)
    lower, upper = cert.probability({"mu[1]": (None, 4), "sd[0]": (None, 1)})
    assert lower <= truth <= upper <= lower + cert.rtol
    with pytest.raises(ValueError, match="mixes independent parts"):
        cert.quantile("gap", 0.5)


def test_a_cut_in_a_heavy_tail_does_not_lose_the_answer():
    with pm.Model() as model:
        a = pm.Laplace("a", 1, 0.5)
        b = pm.StudentT("b", nu=2, mu=2 * a, sigma=0.4)
        pm.Normal("y", pm.math.stack([a + b, b]), 1, observed=[0.0, 4.0])
    grid = np.arange(-6, 8, 0.02) + 0.01
    a, b = grid[:, None], grid
    density = stats.laplace.pdf(a, 1, 0.5) * stats.t.pdf(b, 2, 2 * a, 0.4)
    density *= stats.norm.pdf(a + b) * stats.norm.pdf(b - 4)
    lower, upper = xb.certify(model, rtol=0.01).probability({"a": (None, 0.5)})
    assert lower <= density[grid < 0.5].sum() / density.sum() <= upper <= lower + 0.01


def test_a_model_that_changes_after_its_proof():
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Deterministic("forecast", mu * pm.Data("x_new", 1.0))
        pm.Normal("y", mu, 2.0, observed=[1.0, 3.0])
        cert = xb.certify(model)
        for x_new in (1.0, 5.0):
            pm.set_data({"x_new": x_new})
            lower, upper = cert.quantile("forecast", 0.5)
            assert lower <= 2 * x_new <= upper <= lower + 0.1
        pm.Deterministic("later", mu - 3)
        lower, upper = cert.quantile("later", 0.5)
        assert lower <= -1 <= upper <= lower + 0.1
        pm.Normal("new", mu, 2.0)
    with pytest.raises(ValueError, match="has gained 'new'"):
        cert.quantile("new", 0.9)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"z[A]": (0, 1)}, "not a coefficient"),
        ({"squared": (0, 1)}, "not a coefficient"),
        ({"theta": (0, 1)}, r"such as \['theta\[A\]'\]"),
        ({"nu": (0, 1)}, "Nor is it a coefficient"),
        ({"mu": (0, 1), "lead": (0, 1)}, "one coefficient"),
        ({"mu": (1, 0)}, "in order"),
    ],
)
def test_what_is_no_coefficient_is_named(event, message):
    with pytest.raises(ValueError, match=message):
        schools().probability(event)


@settings(max_examples=settings().max_examples // 3)
@given(st.sampled_from(["intercepts", "spline", "conjugate", "known_noise"]), seeds, units)
def test_on_each_box_the_bounds_hold_the_mean_probability(design, seed, unit):
    model, rng = oracle.random_model(design, seed, unit), np.random.default_rng(seed)
    part = ReducedPart(ModelPart.whole(model), *reduce_posterior(model))
    sizes = [block.size for block in model.effects]
    weights = rng.normal(size=sum(sizes)) * (rng.random(sum(sizes)) < 0.3 * (seed % 2))
    weights[rng.integers(len(weights))] = 2.0
    contrast = {i: x for i, x in enumerate(np.split(weights, np.cumsum(sizes)[:-1])) if x.any()}

    def law(point):
        mean, covariance = oracle.conditional(model, point)
        return weights @ mean, (weights @ covariance @ weights) ** 0.5

    middle, sd = law(part.target.centre)
    quantity = pinned_coefficient(part, contrast, middle, 3 * sd)
    boxes = random_boxes(part.target, rng, 10, reach=2.0, unbounded=0)
    boxes, t = boxes[(boxes.hi - boxes.lo).max(axis=1) < 1.5], rng.normal(0, 0.5)
    lower, upper = quantity.cdf(boxes, quantity.table(boxes, -np.inf), t)
    assert not len(boxes) or (upper - lower).min() < 0.5
    for i in range(len(boxes)):
        edges = np.array([boxes.lo[i], boxes.hi[i]]).T
        points, logs = oracle.quadrature(lambda x: oracle.log_density(model, x), edges, 6)
        means, sds = np.transpose([law(point) for point in points])
        truth = special.softmax(logs) @ special.ndtr((middle + 3 * sd * t - means) / sds)
        assert lower[i] - 1e-6 <= truth <= upper[i] + 1e-6
