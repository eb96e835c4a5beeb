"""Runs of real samplers that are known to be right or wrong."""

import os

import arviz as az
import numpy as np
import pymc as pm
import pytest
import shared_files

import pymc_exactbox as xb


@pytest.fixture(scope="module")
def eight_schools():
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    se = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, se, observed=y)
        return xb.certify()


@pytest.mark.filterwarnings("error:The trace")
def test_eight_schools_fails_centred_and_passes_non_centred(eight_schools):
    centred = xb.audit(az.load_arviz_data("centered_eight"), eight_schools)
    assert centred.passed is False
    assert repr(centred).startswith("FAILED: the chains never reached tau < 0.")
    non_centred = xb.audit(az.load_arviz_data("non_centered_eight"), eight_schools)
    assert non_centred.passed is True
    assert repr(non_centred).startswith("PASSED")


def test_compare_gives_arvizs_figures(eight_schools):
    traces = {name: az.load_arviz_data(name) for name in ("centered_eight", "non_centered_eight")}
    table = xb.compare(traces, eight_schools)
    assert table["passed"].tolist() == [False, True]
    for name, trace in traces.items():
        row = table.loc[name]
        assert row["r_hat"] == pytest.approx(az.rhat(trace, var_names=["tau"])["tau"].item())
        assert row["ess_bulk"] == pytest.approx(az.ess(trace, var_names=["tau"])["tau"].item())
        assert row["divergences"] == trace["sample_stats"]["diverging"].values.sum()
        assert row["max_error"] == xb.audit(trace, eight_schools).max_error


def test_the_hmo_run_without_divergences_fails_on_its_starved_mode():
    draws = shared_files.data("hmo_nuts_draws")
    trace = {name: draws[name].to_numpy().reshape(4, -1) for name in ("var_e", "var_s")}
    result = xb.audit(trace, shared_files.module("real_models").hmo_proper())
    first_line = repr(result).splitlines()[0]
    assert first_line.startswith("FAILED: the chains put 0.7% of their draws in the mode at")
    assert "var_s = 0.09" in first_line and "holds 66.9% to 67." in first_line
    assert "3 of the 4 chains never entered it" in first_line
    assert result.max_error == pytest.approx(0.664, abs=0.002)


@pytest.mark.skipif(not os.environ.get("EXACTBOX_THOROUGH"), reason="set EXACTBOX_THOROUGH=1")
@pytest.mark.parametrize("method", ["ADVI", "Metropolis"])
def test_rough_methods_fail_on_the_slope(method):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 100)
    with pm.Model():
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=0.5 * x + rng.normal(size=100))
        options = {"random_seed": 1, "progressbar": False}
        if method == "ADVI":
            trace = pm.fit(15_000, **options).sample(2000, random_seed=1)
        else:
            trace = pm.sample(300, tune=300, step=pm.Metropolis(), chains=4, cores=1, **options)
        result = xb.audit(trace)
    failed = result.table.index[~result.table["passed"]]
    assert any(label.startswith("b ") for label in failed), result
