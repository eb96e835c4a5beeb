"""Simulation-based calibration: the truth, drawn from the prior, has a uniform posterior rank."""

import os

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_exactbox.estimation import EstimatedPosterior

SIMULATIONS = 100 if os.environ.get("EXACTBOX_THOROUGH") else 4


def correlated_slopes(rng):
    group, x = np.arange(32) % 8, rng.normal(size=32)
    sds, rho = rng.exponential(size=2), 2 * rng.beta(2, 2) - 1
    packed = np.array([sds[0], sds[1] * rho, sds[1] * np.sqrt(1 - rho**2)])
    root = np.array([[packed[0], 0], packed[1:]])
    own, noise = rng.normal(size=(8, 2)) @ root.T, abs(rng.normal())
    y = rng.normal(own[group, 0] + own[group, 1] * x, noise)
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        u = pm.MvNormal("own", np.zeros(2), chol=chol, shape=(8, 2))
        pm.Normal("y", u[group, 0] + u[group, 1] * x, pm.HalfNormal("noise"), observed=y)

    def watched(root, own, noise):
        fit = stats.norm.logpdf(y, own[:, group, 0] + own[:, group, 1] * x, noise[:, None])
        return [*root.T, root[:, 1] / root[:, 2], noise, *own[:, 0].T, fit.sum(axis=1)]

    return model, {"root": packed, "own": own, "noise": noise}, watched


def gaussian_process(rng):
    x = np.sort(rng.uniform(0, 5, 10))
    length, height, noise = np.exp(rng.normal([0, 0, -1], 0.7))
    kernel = height**2 * np.exp(-0.5 * ((x[:, None] - x) / length) ** 2) + 1e-6 * np.eye(10)
    curve = np.linalg.cholesky(kernel) @ rng.normal(size=10)
    y = rng.normal(curve, noise)
    with pm.Model() as model:
        shape = pm.gp.cov.ExpQuad(1, pm.LogNormal("length", 0, 0.7))
        process = pm.gp.Latent(cov_func=pm.LogNormal("height", 0, 0.7) ** 2 * shape)
        f = process.prior("f", x[:, None], reparameterize=False)
        pm.Normal("y", f, pm.LogNormal("noise", -1, 0.7), observed=y)

    def watched(length, height, f, noise):
        return [length, height, noise, f[:, 0], stats.norm.logpdf(y, f, noise[:, None]).sum(axis=1)]

    return model, {"length": length, "height": height, "f": curve, "noise": noise}, watched


def three_binary_rows_a_group(rng):
    group, x = np.arange(60) // 3, rng.normal(size=60)
    spread, b = 2 * abs(rng.normal()), rng.normal(size=2)
    own = rng.normal(0, spread, 20)
    y = rng.binomial(1, special.expit(b[0] + b[1] * x + own[group]))
    with pm.Model() as model:
        u, c = pm.Normal("own", 0, pm.HalfNormal("spread", 2), shape=20), pm.Normal("b", shape=2)
        pm.Bernoulli("y", logit_p=c[0] + c[1] * x + u[group], observed=y)

    def watched(spread, own, b):
        odds = b @ [x**0, x] + own[:, group]
        return [spread, *b.T, own[:, 0], (y * odds - np.logaddexp(0, odds)).sum(axis=1)]

    return model, {"spread": spread, "own": own, "b": b}, watched


@pytest.mark.parametrize(
    "simulate", [correlated_slopes, gaussian_process, three_binary_rows_a_group]
)
def test_ranks_are_uniform(simulate):
    rng, ranks = np.random.default_rng(0), []
    for seed in range(SIMULATIONS):
        model, truth, watched = simulate(rng)
        posterior = EstimatedPosterior.of(model, seed)
        assert posterior.doubts == (), seed
        drawn = watched(**posterior.draws(1000, rng).values)
        true = watched(**{name: np.asarray(x)[None] for name, x in truth.items()})
        ranks.append(((np.array(drawn) < true).sum(axis=1) + 0.5) / 1001)
    for column in np.transpose(ranks):
        # The second test is the keener for a posterior that is too narrow or too wide.
        squares = stats.chi2(SIMULATIONS).cdf((special.ndtri(column) ** 2).sum())
        print(f"p = {stats.kstest(column, 'uniform').pvalue:.3f} and {squares:.3f}")
        assert stats.kstest(column, "uniform").pvalue > 0.001
        assert 0.0005 < squares < 0.9995
