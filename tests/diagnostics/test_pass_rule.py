"""The statistics of the audit."""

import os

import numpy as np
import oracle
import pytest
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.diagnostics.limits import cdf_limit, count_limits, tail_limit


@pytest.mark.parametrize(
    ("kind", "runs"), [("one", 1000), ("two", 500), ("two_modes", 500), ("four", 100)]
)
def test_400_exact_draws_fail_at_most_once_in_100(certified, exact_trace, kind, runs):
    runs = int(os.environ.get("EXACTBOX_AUDITS", runs))
    certificate = certified(kind)
    draws = exact_trace(certificate, chains=runs, draws=400)
    traces = ({name: x[run].reshape(4, 100) for name, x in draws.items()} for run in range(runs))
    failures = sum(not xb.audit(trace, certificate).passed for trace in traces)
    print(f"{kind}: {failures} of {runs} failed")
    assert failures <= runs / 100


@pytest.mark.parametrize("n", [1, 10, 400, 5000])
def test_limits_match_the_textbook_laws(n):
    assert stats.kstwo.sf(cdf_limit(n, 0.002), n) == pytest.approx(0.002, rel=1e-3)
    assert stats.beta.sf(tail_limit(n, 0.002), 1, n) == pytest.approx(0.002)
    for lower, upper in [(0, 1e-9), (0.01, 0.02), (0.6, 0.7), (0.999, 1)]:
        few, many = count_limits(n, lower, upper, 0.002)
        assert stats.binom.cdf(few, n, lower) <= 0.001 < stats.binom.cdf(few + 1, n, lower)
        assert stats.binom.sf(many - 1, n, upper) <= 0.001 < stats.binom.sf(many - 2, n, upper)


@pytest.mark.parametrize("factor", [0.8, 1.0, 1.3])
def test_max_error_is_the_distance_to_a_dense_oracle(certified, exact_trace, factor):
    model = oracle.random_model("known_noise", seed=1, n=30)
    grid = np.linspace(-40, 15, 5501)
    density = np.exp(oracle.log_density(model, grid[:, None]))
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    draws = factor * exact_trace(certified("one"))["v0"]
    truth = stats.ks_1samp(np.log(draws.ravel()), lambda x: np.interp(x, grid, cdf)).statistic
    assert truth - 2e-3 < xb.audit({"v0": draws}, certified("one")).max_error <= truth + 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_worst_of_all_draws(certified, exact_trace, seed):
    certificate = certified("awkward")
    trace = exact_trace(certificate, seed=seed)
    # Rounding makes ties, as rejected proposals do.
    trace = {name: x.round(2) if seed % 2 else x for name, x in trace.items()}
    worst = 0.0
    for axis, scale in enumerate(record_of(certificate).scales):
        x = np.sort(scale.log_variance(trace[scale.name]), axis=None)
        lower, upper = record_of(certificate).cdf(axis, x)
        steps = np.arange(len(x) + 1) / len(x)
        worst = max(worst, (lower - steps[:-1]).max(), (steps[1:] - upper).max())
    assert xb.audit(trace, certificate).max_error == pytest.approx(worst, abs=1e-9)


def failed_checks(result):
    return list(result.table.index[~result.table["passed"]])


@pytest.mark.parametrize(("end", "sign", "q"), [("lower", "<", 0.04), ("upper", ">", 0.96)])
def test_a_missed_tail_fails_though_the_cdf_is_close(certified, exact_trace, end, sign, q):
    certificate = certified("awkward")
    trace = exact_trace(certificate)
    edge = certificate.quantile("$p_$", q).lower
    kept = trace["$p_$"] > edge if end == "lower" else trace["$p_$"] < edge
    result = xb.audit({name: x[kept] for name, x in trace.items()}, certificate)
    assert failed_checks(result) == [f"$p_$ {end} tail"]
    assert f"never reached $p_$ {sign} " in repr(result)
    assert result.table["mass_lower"][f"$p_$ {end} tail"] == pytest.approx(0.04, abs=0.003)


def test_a_starved_mode_fails_though_cdfs_and_tails_are_close(certified, exact_trace):
    certificate = certified("two_modes")
    trace = exact_trace(certificate, draws=10_000)
    kept = (trace["var_s"] < 1) | (np.arange(10_000) % 2 == 0)
    result = xb.audit({name: x[kept] for name, x in trace.items()}, certificate)
    assert failed_checks(result) == ["mode 0", "mode 1"]
    first_line = repr(result).splitlines()[0]
    assert f"var_s = {certificate.modes['var_s'][1]:.4g}, which holds 15." in first_line
    assert "xb.sample(model=model)" in repr(result)


def test_a_shift_fails_on_the_cdf_of_that_scale_alone(certified, exact_trace):
    certificate = certified("three")
    trace = exact_trace(certificate)
    ordered = np.sort(trace["v1"], axis=None)
    ranks = trace["v1"].argsort(axis=None).argsort().reshape(4, 500)
    trace["v1"] = np.quantile(ordered, np.linspace(0, 1, 2000) ** 1.6)[ranks]
    result = xb.audit(trace, certificate)
    assert failed_checks(result) == ["v1 CDF"]
    assert result.passed is False and not result
    assert xb.audit(trace, certificate, ess=30).passed is True


def test_a_stuck_chain_fails(certified):
    median = certified("one").quantile("v0", 0.5).lower
    result = xb.audit({"v0": np.full((4, 1000), median)}, certified("one"))
    assert not result.passed
    assert result.max_error == pytest.approx(0.5, abs=0.002)


def test_a_short_trace_is_held_to_ess_and_told_so(certified, exact_trace):
    trace = exact_trace(certified("two"), chains=1, draws=10)
    result = xb.audit(trace, certified("two"))
    assert not result.passed
    assert "only 10 draws" in repr(result)
    assert xb.audit(trace, certified("two"), ess=10).passed


def test_width_counts_for_the_trace_and_is_reported(exact_trace):
    model = oracle.random_model("intercepts", seed=1, n=30)
    Z = oracle.dense(model.effects[0].design)
    lines = xb.LineForm.from_arrays(model.response, np.ones(30), Z).with_priors((2, 1), (2, 1))
    tight, loose = xb.certify(lines), xb.certify(lines, rtol=3.0)
    trace = exact_trace(tight)
    trace["var_e"] *= 1.12
    strict, lenient = xb.audit(trace, tight), xb.audit(trace, loose)
    assert not strict.passed and lenient.passed
    assert "smaller rtol" in " ".join(repr(lenient).split())
    with pytest.warns(UserWarning, match="certify stopped"):
        unfinished = xb.certify(lines, max_boxes=8)
    with pytest.warns(UserWarning, match="trace's favour.*larger max_boxes"):
        assert xb.audit(trace, unfinished).passed
