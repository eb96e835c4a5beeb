"""Generalised and non-linear fits against integrals done one group at a time."""

import numpy as np
import pandas as pd
import pytest
from likelihood.simulated import assert_is_maximum, panel
from scipy import optimize, special, stats

from pymc_exactbox.likelihood import anova, fit

DATA = panel(seed=3)
GROUPS = [group for _, group in DATA.groupby("g")]
BINOMIAL = "cbind(hits, 8 - hits) ~ x + (1 | g)"
# The formula, options, log probability and expected information of each link.
LINKS = {
    "logit": (
        BINOMIAL,
        "binomial",
        lambda d, eta: stats.binom.logpmf(d.hits.to_numpy(), 8, special.expit(eta)),
        lambda eta: 8 * special.expit(eta) * special.expit(-eta),
    ),
    "probit": (
        BINOMIAL,
        "binomial",
        lambda d, eta: stats.binom.logpmf(d.hits.to_numpy(), 8, special.ndtr(eta)),
        lambda eta: 8 * stats.norm.pdf(eta) ** 2 / (special.ndtr(eta) * special.ndtr(-eta)),
    ),
    "log": (
        "count ~ x + (1 | g)",
        "poisson",
        lambda d, eta: stats.poisson.logpmf(d["count"].to_numpy(), np.exp(eta)),
        np.exp,
    ),
}


def least(function):
    return optimize.minimize_scalar(function, bracket=(-0.5, 0.5), tol=1e-10)


@pytest.mark.parametrize("link", LINKS)
def test_quadrature_is_the_integral(link):
    formula, family, log_probability, _ = LINKS[link]
    result = fit(formula, DATA, family=family, link=link, offset="t / 10", n_quad=15)
    grid = np.linspace(-7, 7, 401)[:, None]

    def loglik(p):
        total = 0.0
        for d in GROUPS:
            eta = (p[0] + p[1] * d.x + d.t / 10).to_numpy() + np.sqrt(p[2]) * grid
            logs = log_probability(d, eta).sum(axis=1) + stats.norm.logpdf(grid[:, 0])
            total += special.logsumexp(logs) + np.log(14 / 400)
        return total

    assert not result.certified
    assert_is_maximum(result, loglik, [*result.fixed, *result.variances])


@pytest.mark.parametrize("link", LINKS)
def test_laplace_by_its_definition(link):
    formula, family, log_probability, information = LINKS[link]
    result = fit(formula, DATA, family=family, link=link)
    variance, total = result.variances.iloc[0], 0.0
    for level, d in enumerate(GROUPS):
        eta = result.fixed["Intercept"] + result.fixed["x"] * d.x.to_numpy()
        mode = least(
            lambda b, d=d, eta=eta: b**2 / (2 * variance) - log_probability(d, eta + b).sum()
        )
        precision = 1 / variance + information(eta + mode.x).sum()
        total -= mode.fun + 0.5 * np.log(variance * precision)
        assert result.blups["g|Intercept"][level] == pytest.approx(mode.x, abs=1e-6)
        assert result.blup_sds["g|Intercept"][level] == pytest.approx(precision**-0.5)
    assert result.loglik == pytest.approx(total, abs=1e-6)
    assert not result.certified


def test_counts_proportions_and_labels_agree():
    counts = fit(BINOMIAL, DATA, family="binomial")
    shares = fit("hits / 8 ~ x + (1 | g)", DATA, family="binomial", weights=np.full(len(DATA), 8))
    long = DATA.iloc[np.arange(len(DATA)).repeat(8)]
    long = long.assign(ok=np.where(np.tile(np.arange(8), len(DATA)) < long.hits, "yes", "no"))
    assert shares.loglik == pytest.approx(counts.loglik)
    for response in ("ok", "I(ok == 'yes')"):
        labels = fit(f"{response} ~ x + (1 | g)", long, family="binomial")
        assert dict(labels.fixed) == pytest.approx(dict(counts.fixed), abs=1e-6)
        assert dict(labels.fixed_se) == pytest.approx(dict(counts.fixed_se), rel=1e-5)


def test_predictions_residuals_and_simulations_of_a_family():
    result = fit(BINOMIAL, DATA, family="binomial")
    p = result.fitted
    assert special.expit(result.predict(DATA, scale="link")).tolist() == pytest.approx(p.tolist())
    pearson = (DATA.hits - 8 * p) / np.sqrt(8 * p * (1 - p))
    assert result.residuals("pearson").tolist() == pytest.approx(pearson.tolist())
    gap = stats.binom.logpmf(DATA.hits, 8, DATA.hits / 8) - stats.binom.logpmf(DATA.hits, 8, p)
    assert result.residuals("deviance").to_numpy() == pytest.approx(
        np.sign(pearson.to_numpy()) * np.sqrt(2 * gap)
    )
    draws = result.simulate(2000, new_effects=False, random_seed=1)
    assert draws.mean(axis=1).to_numpy() == pytest.approx(8 * p.to_numpy(), abs=0.15)


def test_a_variance_can_be_tested_against_the_plain_glm():
    data = DATA.assign(count=DATA["count"] + 3 * (DATA.g % 2))
    fits = [fit(f"count ~ x{term}", data, family="poisson") for term in ("", " + (1 | g)")]
    assert fits[0].loglik == pytest.approx(
        stats.poisson.logpmf(data["count"], fits[0].fitted).sum()
    )
    row = anova(*fits, bootstrap=9, random_seed=0).iloc[1]
    assert row["p_boundary"] == pytest.approx(row["p"] / 2)
    assert row["p_bootstrap"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("formula", "family", "named"),
    [
        ("I(x > 0) ~ x + (1 | g)", "binomial", "'x'"),
        ("I(hits > 4 | arm == 'c') ~ x + arm + (1 | g)", "binomial", r": 'arm\[c\]' can"),
        ("I(count * (arm != 'b')) ~ arm + (1 | g)", "poisson", r": 'arm\[b\]' can"),
        ("I(g > 5) ~ x + (1 | g)", "binomial", "every level of g"),
    ],
)
def test_separation_is_named(formula, family, named):
    with pytest.warns(UserWarning, match=f"separation.*{named}"):
        result = fit(formula, DATA, family=family)
    assert not result.converged
    assert "Separation" in str(result)


@pytest.mark.filterwarnings("error")
def test_an_extreme_row_is_not_separation():
    data = DATA.copy()
    data.iloc[0, [data.columns.get_loc("x"), data.columns.get_loc("hits")]] = 100.0, 8
    assert fit(BINOMIAL, data, family="binomial").converged


def decay(t, top, rate):
    return top * np.exp(-rate * t)


def decay_data():
    rng = np.random.default_rng(0)
    rates = 0.3 + 0.08 * rng.normal(size=12)
    return DATA.assign(y=decay(DATA.t, 10, rates[DATA.g]) + 0.2 * rng.normal(size=len(DATA)))


START = {"top": 8, "rate": 0.2}


def test_non_linear_laplace_by_its_definition():
    data = decay_data()
    result = fit("y ~ (rate | g)", data, mean=decay, start=START, weights="w")
    groups = [d[["t", "y", "w"]].to_numpy().T for _, d in data.groupby("g")]

    def loglik(p):
        top, rate, between, within = p
        total = 0.0
        for t, y, w in groups:
            mode = least(
                lambda b, t=t, y=y, w=w: (
                    b**2 / between + w @ (y - decay(t, top, rate + b)) ** 2 / within
                )
            )
            slopes = t * decay(t, top, rate + mode.x)
            total += mode.fun + np.log1p(between * w @ slopes**2 / within)
            total += np.log(2 * np.pi * within / w).sum()
        return -0.5 * total

    assert result.converged and not result.certified
    assert_is_maximum(result, loglik, [*result.fixed, *result.variances], tolerance=1e-5)
    new = pd.DataFrame({"t": [2.5, 2.5], "g": [3, 99]})
    rates = result.fixed["rate"] + np.array([result.blups["g|rate"][3], 0.0])
    assert result.predict(new).to_numpy() == pytest.approx(decay(2.5, result.fixed["top"], rates))


def test_three_ways_to_write_a_mean_agree():
    data = decay_data()
    fits = [
        fit("y ~ (rate | g)", data, mean=decay, start=START),
        fit("y ~ f(t, top, rate) ~ rate | g", data, mean=decay, start=START),
        fit("y ~ top * exp(-rate * t) ~ (0 + rate | g)", data, start=START),
    ]
    assert [one.loglik for one in fits] == pytest.approx([fits[0].loglik] * 3)


def test_a_linear_mean_gives_the_linear_fit():
    result = fit("y ~ a + b * x ~ (a + b | g)", DATA, start={"a": 0, "b": 0})
    expected = fit("y ~ x + (x | g)", DATA, method="ML")
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert result.fixed_se.tolist() == pytest.approx(expected.fixed_se.tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("hits ~ (1 | g)", {"family": "binomial"}, "cbind"),
        ("hits / 8 ~ (1 | g)", {"family": "binomial"}, "number of trials"),
        ("cbind(hits, 4 - hits) ~ (1 | g)", {"family": "binomial"}, "not negative"),
        ("arm ~ (1 | g)", {"family": "binomial"}, "two labels"),
        ("w ~ (1 | g)", {"family": "poisson"}, "counts"),
        ("I(0 * x) ~ (1 | g)", {"family": "poisson"}, "constant"),
        (BINOMIAL, {}, "family='binomial'"),
        (BINOMIAL, {"family": "gamma"}, "family must be one of"),
        (BINOMIAL, {"family": "binomial", "link": "log"}, "link of the binomial"),
        (BINOMIAL, {"family": "binomial", "method": "REML"}, "REML exists only"),
        (BINOMIAL, {"family": "binomial", "n_quad": 0}, "n_quad must be"),
        (BINOMIAL, {"family": "binomial", "variance": "by(arm)"}, "cannot be combined"),
        ("count ~ (x | g)", {"family": "poisson", "n_quad": 5}, "one scalar"),
        ("y ~ (rate | g)", {"mean": decay}, "needs start="),
        ("y ~ (rate | g)", {"mean": decay, "start": {"rate": 1}}, "'top'"),
        ("y ~ (1 | g)", {"mean": decay, "start": START}, "name parameters"),
        ("y ~ f(t, top, rate) ~ rate | g", {"start": START}, "pass that function"),
        ("y ~ log(-top) + rate ~ rate | g", {"start": START}, "undefined at start"),
        ("y ~ top + rate ~ rate | g", {"start": START}, "failed to converge.*'rate'"),
        ("y ~ (a | g)", {"mean": lambda a: a.sum(), "start": {"a": 1}}, "one value per row"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, DATA.rename(columns={"top": "block"}), **options)
