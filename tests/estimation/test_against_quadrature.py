"""Evidences and probabilities against sums over grids, which use nothing of the package."""

import os

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_exactbox as xb

NODES = np.linspace(-7, 7, 141)


def estimate(model, seed=0):
    found = xb.estimate(model, random_seed=seed, progressbar=False)
    assert found.doubts == []
    return found


def assert_matches(found, name, grid, log_mass):
    """`log_mass` is that of the cell around each value of the grid."""
    evidence = special.logsumexp(log_mass)
    assert found.log_evidence.lower < evidence < found.log_evidence.upper
    assert found.log_evidence.error < 0.05
    mass = np.exp(log_mass - evidence)
    below = np.cumsum(mass) - mass / 2
    for q in (0.05, 0.3, 0.5, 0.7, 0.95):
        chance = found.probability({name: (None, np.interp(q, below, grid))})
        assert chance.lower < q < chance.upper
        assert chance.error < 0.02
    return mass


def grouped(counts, log_pmf, prior, logs):
    """Of each log spread, for a standard Normal intercept and one count for each group."""
    values, repeats = np.unique(counts, return_counts=True)
    centres, found = np.linspace(-3, 3, 61), []
    for spread in np.exp(logs):
        each = np.exp(log_pmf(values[:, None, None], centres[:, None] + spread * NODES))
        groups = repeats @ np.log(each @ stats.norm.pdf(NODES) * 0.1 + 1e-300)
        found.append(special.logsumexp(groups + stats.norm.logpdf(centres)) + np.log(0.1))
    return found + prior.logpdf(np.exp(logs)) + logs + np.log(logs[1] - logs[0])


def three_trials(k, eta):
    return np.log(special.comb(3, k)) + k * eta - 3 * np.logaddexp(0, eta)


def poisson(k, eta):
    return k * eta - np.exp(np.minimum(eta, 50)) - special.gammaln(k + 1)


def binomial_model(counts, spread):
    with pm.Model() as model:
        odds = pm.Normal("centre") + spread() * pm.Normal("z", shape=len(counts))
        pm.Binomial("y", 3, logit_p=odds, observed=counts)
    return model


def test_three_trials_a_group_where_laplace_is_biased():
    counts, logs = np.repeat(np.arange(4), [40, 12, 10, 18]), np.linspace(-1, 2.5, 90)
    found = estimate(binomial_model(counts, lambda: pm.HalfNormal("spread", 3)))
    log_mass = grouped(counts, three_trials, stats.halfnorm(0, 3), logs)
    assert_matches(found, "spread", np.exp(logs), log_mass)


def test_binary_data_with_two_modes():
    counts, logs = np.repeat(np.arange(4), [16, 4, 4, 12]), np.linspace(-13, 3, 160)
    found = estimate(binomial_model(counts, lambda: pm.LogNormal("spread", -6.5, 1.2)))
    log_mass = grouped(counts, three_trials, stats.lognorm(1.2, scale=np.exp(-6.5)), logs)
    mass = assert_matches(found, "spread", np.exp(logs), log_mass)
    assert 0.1 < mass[logs > -1].sum() < 0.9
    assert len(found.modes) == 2


def test_small_poisson_counts():
    counts, logs = np.repeat([0, 1, 2, 3, 5, 9], [14, 6, 4, 2, 2, 1]), np.linspace(-3, 2, 120)
    with pm.Model() as model:
        rate = pm.Normal("centre") + pm.HalfNormal("spread") * pm.Normal("z", shape=len(counts))
        pm.Poisson("y", pm.math.exp(rate), observed=counts)
    log_mass = grouped(counts, poisson, stats.halfnorm(), logs)
    assert_matches(estimate(model), "spread", np.exp(logs), log_mass)


def two_length_scales():
    """A slow wave and a quick one, which the process may follow or leave as noise."""
    x = np.linspace(0, 10, 30)
    y = np.sin(0.6 * x) + 0.33 * np.sin(4 * x) + 0.2 * np.random.default_rng(0).normal(size=30)
    with pm.Model() as model:
        kernel = pm.gp.cov.ExpQuad(1, pm.LogNormal("length", 0, 1))
        noise = pm.LogNormal("noise", -1, 1)
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x[:, None], y, sigma=noise)
    return model, x, y


def test_a_process_with_two_length_scales():
    model, x, y = two_length_scales()
    lengths, noises, log_mass = np.linspace(-3, 4, 281), np.linspace(-6, 1, 141), []
    for log in lengths:
        values, vectors = np.linalg.eigh(np.exp(-0.5 * ((x[:, None] - x) / np.exp(log)) ** 2))
        sds = np.sqrt(values + 1e-6 + np.exp(2 * noises)[:, None])
        terms = stats.norm.logpdf(y @ vectors, 0, sds).sum(axis=1) + stats.norm.logpdf(noises, -1)
        log_mass.append(special.logsumexp(terms) + stats.norm.logpdf(log) + np.log(0.05 * 0.025))
    found = estimate(model)
    mass = assert_matches(found, "length", np.exp(lengths), np.array(log_mass))
    short, long = found.modes.sort_values("length").itertuples()
    assert short.length < 1 < long.length
    assert 0.1 < short.mass_lower < mass[lengths < 0].sum() < short.mass_upper < 0.9


@pytest.mark.parametrize("seed", range(2))
def test_a_frequency_with_a_narrow_peak(seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 60, 40)
    y = 1.2 * np.sin(7.3 * t) + rng.normal(size=40)
    with pm.Model() as model:
        angle, b = pm.Uniform("frequency", 1, 10) * t, pm.Normal("b", shape=2)
        pm.Normal("y", b[0] * pm.math.sin(angle) + b[1] * pm.math.cos(angle), 1, observed=y)
    grid = np.linspace(1, 10, 18_001)
    design = np.stack([np.sin(np.outer(grid, t)), np.cos(np.outer(grid, t))], axis=1)
    precision, pull = np.eye(2) + design @ design.swapaxes(1, 2), (design @ y)[:, :, None]
    gain = (pull * np.linalg.solve(precision, pull)).sum(axis=(1, 2))
    log_mass = (gain - np.linalg.slogdet(precision)[1]) / 2 + stats.norm.logpdf(y).sum()
    assert_matches(estimate(model, seed), "frequency", grid, log_mass - np.log(len(grid)))


def test_every_choice_of_signs_is_a_mode():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        for k in range(4):
            own = pm.Normal(f"scale{k}") * pm.Normal(f"z{k}", shape=20)
            pm.Normal(f"y{k}", own, 0.2, observed=rng.normal(size=20))
    modes = estimate(model).modes
    assert len(modes) == 16
    assert ((modes.mass_lower < 1 / 16) & (modes.mass_upper > 1 / 16)).all()


def test_a_basis_of_more_functions_than_rows():
    rng = np.random.default_rng(0)
    basis, y, order = rng.normal(size=(12, 120)), 3 * rng.normal(size=12), np.arange(1, 121)
    with pm.Model() as model:
        weights = pm.Normal("weights", 0.1, order ** -pm.LogNormal("decay"))
        pm.Normal("y", basis @ weights, 0.5, observed=y)
    logs = np.linspace(-5, 3, 201)
    covariances = [(basis * order ** (-2 * np.exp(x))) @ basis.T + np.eye(12) / 4 for x in logs]
    terms = [stats.multivariate_normal(0.1 * basis.sum(axis=1), x).logpdf(y) for x in covariances]
    log_mass = terms + stats.norm.logpdf(logs) + np.log(0.04)
    assert_matches(estimate(model), "decay", np.exp(logs), log_mass)


@pytest.mark.skipif(not os.environ.get("EXACTBOX_THOROUGH"), reason="set EXACTBOX_THOROUGH=1")
def test_a_run_of_nuts_in_one_length_scale_fails_its_audit():
    model = two_length_scales()[0]
    found = estimate(model)
    short = found.modes.sort_values("length").iloc[0]
    trace = pm.sample(
        300,
        tune=100,
        chains=2,
        cores=1,
        model=model,
        initvals={"length": short.length, "noise": short.noise},
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert trace.posterior["length"].max() < 1.5
    verdict = xb.audit(trace, found)
    assert verdict.passed is False and not verdict.proved
    assert "none of their draws in the mode at length = 2.7" in str(verdict)


def test_the_heavy_tail_of_a_coefficient_whose_cell_has_only_zeros():
    with pm.Model() as model:
        rate = pm.math.exp(pm.Normal("a") + pm.Cauchy("b", 0, 2.5) * np.arange(2))
        pm.Poisson("y", rate, observed=[12, 0])
    a, grid = np.linspace(0, 4, 81), np.sinh(np.linspace(-14, 2, 800))
    terms = stats.norm.logpdf(a) + poisson(12, a) + poisson(0, a + grid[:, None])
    prior = stats.cauchy(0, 2.5).logpdf(grid) + np.log(0.05 * np.gradient(grid))
    assert_matches(estimate(model), "b", grid, special.logsumexp(terms, axis=1) + prior)


@pytest.mark.filterwarnings("ignore:.*not reliable")
@pytest.mark.parametrize("counts, is_centred", [([1, 2, 0, 2], False), ([1, 1, 0, 2], True)])
def test_the_heavy_tail_of_the_spread_of_pairs_that_mostly_agree(counts, is_centred):
    with pm.Model() as model:
        centre, spread = pm.Normal("centre", 0, 2), pm.HalfCauchy("spread", 2.5)
        if is_centred:
            odds = pm.Normal("odds", centre, spread, shape=4)
        else:
            odds = centre + spread * pm.Normal("z", shape=4)
        pm.Binomial("y", 2, logit_p=odds, observed=counts)
    # Both succeed if the predictor is above the larger of two logistic variables.
    logs, centres, t = np.linspace(-7, 9, 161), np.linspace(-8, 8, 41), np.linspace(-20, 20, 401)
    above = special.ndtr((centres[:, None] - t) / np.exp(logs)[:, None, None])
    both = above @ (0.2 * special.expit(t) * stats.logistic.pdf(t))
    chances = np.stack([both[:, ::-1], 1 - both - both[:, ::-1], both])
    mass = chances[counts].prod(axis=0) @ stats.norm.pdf(centres, 0, 2)
    mass *= stats.halfcauchy.pdf(np.exp(logs), scale=2.5) * np.exp(logs)
    far = np.exp(np.interp(0.95, (np.cumsum(mass) - mass / 2) / mass.sum(), logs))
    runs = [xb.estimate(model, random_seed=seed, progressbar=False) for seed in range(3)]
    found = [run.probability({"spread": (far, None)}) for run in runs]
    error = np.linalg.norm([x.error for x in found]) / 3
    assert abs(np.mean([x.value for x in found]) - 0.05) < 4 * error < 0.015
