"""Audits, comparisons and plots of models that have no proof, against draws from a grid."""

import functools
import os
import re

import numpy as np
import pymc as pm
import pymc_models
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import special, stats

import pymc_exactbox as xb
from pymc_exactbox._compat import group
from pymc_exactbox._estimate import posterior_of
from pymc_exactbox.estimation import EstimatedPosterior

COUNTS = np.array([7, 9, 14, 16, 8, 11, 13, 6])
ODDS = np.linspace(-9, 9, 601)
LOG_SPREADS, CENTRES = np.linspace(-3.4, 2, 181), np.linspace(-3, 3, 161)
PRIORS = {
    "one mode": lambda: pm.LogNormal("spread", -0.5, 0.6),
    "two modes": lambda: pm.Mixture(
        "spread", [0.7, 0.3], pm.LogNormal.dist([-2.3, -0.2], 0.22), initval=0.5
    ),
}


@functools.cache
def binomial(kind="one mode"):
    with pm.Model() as model:
        odds = pm.Normal("odds", pm.Normal("centre", 0.0, 1.5), PRIORS[kind](), shape=8)
        pm.Deterministic("chance", pm.math.sigmoid(odds))
        pm.Binomial("y", 20, logit_p=odds, observed=COUNTS)
    return model


@functools.cache
def estimated(kind="one mode"):
    return xb.estimate(binomial(kind), random_seed=1)


@functools.cache
def true_draws(kind, count):
    """Independent draws, by quadrature over each group's log odds."""
    rng, normal = np.random.default_rng(0), stats.norm.pdf
    likelihood = stats.binom.pmf(COUNTS, 20, special.expit(ODDS)[:, None])
    prior = normal(LOG_SPREADS, -0.5, 0.6)
    if kind == "two modes":
        prior = normal(LOG_SPREADS[:, None], [-2.3, -0.2], 0.22) @ [0.7, 0.3]
    gaps = ODDS - CENTRES[:, None]
    mass = [(np.exp(-x - (gaps / np.exp(x)) ** 2 / 2) @ likelihood).prod(1) for x in LOG_SPREADS]
    mass = (prior[:, None] * mass * normal(CENTRES, 0, 1.5)).ravel()
    cells = np.divmod(rng.choice(len(mass), count, p=mass / mass.sum()), len(CENTRES))
    log_spread, centre = (
        grid[cell] + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, count)
        for grid, cell in zip((LOG_SPREADS, CENTRES), cells, strict=True)
    )
    # By rejection from their prior, under the likelihood's top.
    odds, (rows, groups) = np.empty((count, 8)), np.indices((count, 8)).reshape(2, -1)
    top = special.xlogy(COUNTS, COUNTS / 20) + special.xlogy(20 - COUNTS, 1 - COUNTS / 20)
    while len(rows):
        odds[rows, groups] = x = rng.normal(centre[rows], np.exp(log_spread[rows]))
        depth = top[groups] - COUNTS[groups] * x + 20 * np.logaddexp(0, x)
        is_left = depth > rng.standard_exponential(len(x))
        rows, groups = rows[is_left], groups[is_left]
    return {"spread": np.exp(log_spread), "centre": centre, "odds": odds}


def as_trace(draws, rows=slice(2000)):
    chains = {name: x[rows].reshape(4, -1, *x.shape[1:]).copy() for name, x in draws.items()}
    return chains | {"chance": special.expit(chains["odds"])}


def good_trace(kind="one mode"):
    return as_trace(true_draws(kind, 12_000))


def claims_a_proof(text):
    return re.search(r"certif|proved|exact", text, re.IGNORECASE)


def test_a_good_trace_passes_and_the_verdict_says_against_what():
    result = xb.audit(good_trace(), binomial())
    assert (result.passed, result.proved, result.certificate) == (True, False, None)
    assert result.estimate.reliable
    assert str(result).startswith("PASSED against an estimate")
    assert "Not checked" not in str(result)
    assert not claims_a_proof(str(result) + result._repr_html_())


@pytest.mark.parametrize("kind", PRIORS)
def test_400_true_draws_fail_at_most_once_in_100(kind):
    """A fresh estimate serves every 30 audits, since its own error is shared by them."""
    runs, failures = int(os.environ.get("EXACTBOX_AUDITS", "100")), 0
    draws = true_draws(kind, 400 * runs)
    for run in range(runs):
        if run % 30 == 0:
            answer = xb.estimate(binomial(kind), random_seed=1 + run) if run else estimated(kind)
        failures += not xb.audit(as_trace(draws, slice(400 * run, 400 * (run + 1))), answer)
    print(f"{kind}: {failures} of {runs} failed")
    assert failures <= runs / 100


def shuffled(x):
    return np.random.default_rng(0).permutation(x, axis=1)


def with_first_draw(x, value):
    x[0, 0] = value
    return x


EDITS = {
    "spread [<>]": lambda t: {"spread": 1.3 * t["spread"]},
    "centre is too high": lambda t: {"centre": t["centre"] + 0.12},
    "do not depend on each other": lambda t: {"spread": shuffled(t["spread"])},
    "chance": lambda t: {"chance": shuffled(t["chance"])},
    "far below any in the estimate": lambda t: {"centre": with_first_draw(t["centre"], 40.0)},
    "chain 1": lambda t: {name: x[[0, 0, 2, 3]] for name, x in t.items()},
}


@pytest.mark.parametrize("finding", EDITS)
def test_an_edited_trace_fails(finding):
    trace = good_trace()
    text = str(xb.audit(trace | EDITS[finding](trace), estimated()))
    assert re.match(f"FAILED against an estimate: .*{finding}", text)
    assert not claims_a_proof(text)


def test_chains_that_miss_the_neck_of_the_funnel_fail():
    draws = true_draws("one mode", 12_000)
    kept = np.flatnonzero(draws["spread"] > np.quantile(draws["spread"], 0.05))[:2000]
    assert "never reached spread <" in str(xb.audit(as_trace(draws, kept), estimated()))


@pytest.mark.parametrize("is_low", [True, False])
def test_chains_that_stay_in_one_mode_fail(is_low):
    draws, answer = true_draws("two modes", 12_000), estimated("two modes")
    assert xb.audit(good_trace("two modes"), answer)
    kept = np.flatnonzero((draws["spread"] < 0.3) == is_low)[:2000]
    first = str(xb.audit(as_trace(draws, kept), answer)).partition("\n")[0]
    assert re.match(r"FAILED against an estimate: the chains put .* in the mode at spread", first)


def test_starts_cover_both_modes_of_an_estimate():
    options = xb.starts(2, model=binomial("two modes"), random_seed=0)
    assert sorted(start["spread"] < 0.3 for start in options["initvals"]) == [False, True]


def test_sample_agrees_with_the_grid_and_says_that_it_is_an_estimate(caplog):
    with caplog.at_level("INFO", "pymc"):
        trace = xb.sample(model=binomial("two modes"), random_seed=0)
    posterior, truth = group(trace, "posterior"), true_draws("two modes", 12_000)
    assert trace.attrs["method"] == posterior.attrs["method"] == "estimate"
    assert "Drawn from an estimate" in caplog.text
    for name, x in truth.items():
        ours = posterior[name].values.reshape(4000, *x.shape[1:])
        assert np.max(stats.ks_2samp(ours, x, method="asymp").statistic) < 0.05


def test_the_estimates_error_counts_in_the_traces_favour(monkeypatch):
    def allowed(worth):
        answer = xb.Estimate(posterior)
        drawn = posterior_draws(4000, np.random.default_rng(0))._replace(n_effective=worth)
        monkeypatch.setattr(posterior, "draws", lambda *_: drawn)
        return xb.audit(good_trace(), answer).table["allowed"][["spread CDF", "centre values"]]

    posterior = posterior_of(estimated())
    posterior_draws = posterior.draws
    close, rough = allowed(1e6), allowed(400)
    assert rough.iloc[0] == pytest.approx(np.sqrt(2) * close.iloc[0], rel=0.01)
    assert rough.iloc[1] > close.iloc[1]


def test_an_estimate_that_is_worth_too_few_draws_cannot_judge(monkeypatch):
    posterior = posterior_of(estimated())
    drawn = posterior.draws(4000, np.random.default_rng(0))._replace(n_effective=200)
    monkeypatch.setattr(posterior, "draws", lambda *_: drawn)
    result = xb.audit(good_trace(), xb.Estimate(posterior))
    assert result.passed is None
    assert "too few for ess=400" in str(result)


def test_an_estimate_that_is_not_reliable_judges_nothing(monkeypatch):
    posterior = posterior_of(estimated())
    monkeypatch.setattr(posterior, "doubts", ("Its repeats disagree.",))
    monkeypatch.setattr(EstimatedPosterior, "of", lambda *_: posterior)
    model, trace = binomial(), good_trace()
    result = xb.audit(trace, model)
    assert (bool(result), result.passed, len(result.table)) == (False, None, 0)
    for text in (str(result), result._repr_html_()):
        assert "CANNOT JUDGE" in text
        assert "Its repeats disagree." in text
        assert not re.search("PASSED|FAILED", text)
    with pytest.warns(UserWarning, match="CANNOT JUDGE"):
        table = xb.compare({"good": trace}, model)
    assert not table["passed"].any()
    assert not table["judged"].any()
    with pytest.raises(ValueError, match="CANNOT JUDGE"):
        xb.plot_audit(result)
    assert "NOT RELIABLE" in xb.plot_posterior(model, ax=Figure().subplots()).get_title()
    for route in (xb.sample, xb.starts, lambda model: xb.compare_models({"only": model})):
        with pytest.raises(xb.UnsupportedModelError, match=r"not reliable.*repeats disagree"):
            route(model=model)


def test_compare_says_that_it_used_an_estimate():
    good = good_trace()
    table = xb.compare({"good": good, "wide": good | {"spread": 2 * good["spread"]}}, estimated())
    assert table["passed"].tolist() == [True, False]
    assert table["judged"].all()
    assert not table["proved"].any()
    assert "estimate" in str(table).partition("\n")[0]


@functools.cache
def correlated():
    model = pymc_models.three_correlated()
    return xb.estimate(model, random_seed=0), xb.sample(500, model=model, random_seed=1)


def test_many_hyperparameters_and_their_deterministics_are_checked():
    answer, trace = correlated()
    assert xb.audit(trace, answer)
    posterior = group(trace, "posterior").copy(deep=True)
    posterior["root"].values[..., 3] *= 1.6
    assert "root[3]" in str(xb.audit(posterior, answer)).partition("\n")[0]


@pytest.mark.parametrize(
    "draw",
    [
        lambda: xb.plot_posterior(estimated("two modes")),
        lambda: xb.plot_posterior(correlated()[0], marginals=True),
        lambda: xb.plot_audit(good_trace(), estimated("two modes")),
        lambda: xb.plot_audit(good_trace(), estimated(), names=["odds"]),
        lambda: xb.plot_audit(*correlated()[::-1], ax=Figure().subplots()),
    ],
)
def test_plots_say_that_they_show_an_estimate(draw):
    panel = np.ravel(draw())[0]
    assert "estimate" in panel.figure.get_suptitle() + panel.get_title()
    assert not claims_a_proof(" ".join(x.get_text() for x in panel.figure.findobj(Text)))
