"""The factorisations and the fused kernel against dense NumPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_exactbox.estimation import read_latent
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.estimation.kernels import canonical_remainder


@pytest.mark.parametrize("is_logit", [True, False])
def test_the_series_are_as_good_as_the_library(is_logit):
    eta = np.concatenate([np.linspace(-40, 40, 4001), [-650, -200, 200, 650]])[None]
    slopes, zero = eta.copy(), np.zeros(1)
    totals = canonical_remainder(slopes, is_logit, zero, -np.ones(1), zero)
    value, slope = (np.logaddexp(0, eta), special.expit(eta)) if is_logit else [np.exp(eta)] * 2
    np.testing.assert_allclose(totals, value[0], rtol=1e-11)
    np.testing.assert_allclose(slopes, slope, rtol=1e-11)


@pytest.mark.parametrize("sizes, n_rows", [((30, 12), 200), ((260, 240), 5000)])
def test_crossed_effects_in_a_batch_and_alone(sizes, n_rows):
    rng = np.random.default_rng(0)
    factors, y = [rng.integers(n, size=n_rows) for n in sizes], rng.normal(size=n_rows)
    with pm.Model() as model:
        a, b = (pm.Normal(f"u{n}", 0, pm.LogNormal(f"sd{n}"), shape=n) for n in sizes)
        pm.Normal("y", a[factors[0]] + b[factors[1]], 1.0, observed=y)
    integral, points = EffectIntegral(read_latent(model)), 2 * rng.normal(size=(19, 2))
    found = integral.given(points).log_mass
    np.testing.assert_allclose(integral.given(points[-1:]).log_mass, found[-1], rtol=1e-12)
    design = np.hstack([np.eye(n)[index] for n, index in zip(sizes, factors, strict=True)])
    gram, pull = design.T @ design, design.T @ y
    for point, ours in zip(points[::9], found[::9], strict=True):
        sds = np.repeat(np.exp(point), sizes)
        precision = np.eye(len(sds)) + gram * np.outer(sds, sds)
        gain = (sds * pull) @ np.linalg.solve(precision, sds * pull)
        plain = stats.norm.logpdf(y).sum() + stats.norm.logpdf(point).sum()
        assert ours == pytest.approx(plain + (gain - np.linalg.slogdet(precision)[1]) / 2, abs=1e-5)


def test_the_gradient_of_a_wide_basis():
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(10, 110))
    with pm.Model() as model:
        curve = basis @ pm.Normal("weights", 0, pm.HalfNormal("sd"), shape=110)
        pm.Poisson("k", pm.math.exp(curve[:6]), observed=rng.poisson(3, 6))
        pm.Normal("y", curve[6:] + pm.Normal("a"), 0.5, observed=rng.normal(size=4))
    integral, z = EffectIntegral(read_latent(model)), rng.normal(size=(1, 111))
    integral.check(np.array([[-1.0]]), z)
    given, step = integral.given(np.array([[-1.0]])), 1e-5 * rng.normal(size=z.shape)
    up, down = (integral.remainder(given, z + x)[0] for x in (step, -step))
    assert (up - down) / 2 == pytest.approx(integral.remainder(given, z)[1] @ step[0], rel=1e-5)


@pytest.mark.parametrize("origin", [0.0, 60.0, 1e6])
def test_nested_effects_have_the_right_density_or_none(origin):
    """Each level's loss of digits multiplies the next one's, so no one pivot shows it."""
    rng = np.random.default_rng(0)
    cask, y = np.arange(24) // 2, origin + rng.normal(0, 3, 24)
    with pm.Model() as model:
        centre = pm.Normal("centre", origin, 20)
        batches = pm.Normal("batches", centre, pm.LogNormal("a", 0, 10), shape=4)
        casks = pm.Normal("casks", batches[np.arange(12) // 3], pm.LogNormal("b", 0, 10))
        pm.Normal("y", casks[cask], 3.0, observed=y)
    integral, points = EffectIntegral(read_latent(model)), rng.uniform(-22, 2, (4000, 2))
    with np.errstate(all="ignore"):
        given = integral.given(points)
        means = integral.effects(given, np.zeros((4000, 17)))[:, 0]
    a, b = np.exp(2 * points).T[:, :, None, None]
    covariance = 400 + a * (cask[:, None] // 3 == cask // 3) + b * (cask[:, None] == cask)
    covariance += 9 * np.eye(24)
    solved = np.linalg.solve(covariance, (y - origin)[None, :, None])[:, :, 0]
    truth = -(solved @ (y - origin) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    truth += stats.norm.logpdf(points, 0, 10).sum(axis=1)
    is_known = ~np.isnan(given.log_mass)
    assert is_known[points.min(axis=1) > -11].all()
    np.testing.assert_allclose(given.log_mass[is_known], truth[is_known], atol=0.05, rtol=0)
    truth = origin + 400 * solved.sum(axis=1)
    np.testing.assert_allclose(means[is_known], truth[is_known], atol=0.02, rtol=0)


@pytest.mark.parametrize("size", [5, 110])
def test_effects_go_back_to_their_standard_units_under_any_sites(size):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        weights = pm.Normal("weights", 1, pm.HalfNormal("sd"), shape=size)
        pm.Poisson("k", pm.math.exp(rng.normal(size=(6, size)) @ weights), observed=np.arange(6))
    integral, z = EffectIntegral(read_latent(model)), rng.normal(size=(3, size))
    for each in (integral, integral.loosened()):
        given = each.given(np.array([[-2.0], [0.0], [1.0]]))
        np.testing.assert_allclose(each.standardised(given, each.effects(given, z)), z, atol=1e-6)
