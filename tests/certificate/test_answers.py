"""Summaries, lists of quantiles, arithmetic on intervals, and models with no unknown variance."""

import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pymc as pm
import pymc_models
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.bounds.kernels import boxes as layout

Y, SE = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
intervals = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2).map(
    lambda ends: xb.Interval(*sorted(ends))
)


@given(intervals, intervals, st.integers(-(2**70), 2**70))
def test_sums_and_differences_are_the_narrowest_that_hold_the_truth(a, b, k):
    (a0, a1), (b0, b1) = map(Fraction, a), map(Fraction, b)
    for found, lower, upper in [
        (a + b, a0 + b0, a1 + b1),
        (a - b, a0 - b1, a1 - b0),
        (k - a, k - a1, k - a0),
        (np.float64(b.lower) + a, a0 + b0, a1 + b0),
    ]:
        with np.errstate(over="ignore"):
            assert found.lower <= lower < float(np.nextafter(found.lower, np.inf))
            assert float(np.nextafter(found.upper, -np.inf)) < upper <= found.upper


def test_infinite_ends_stay_outside_and_text_is_no_number():
    assert xb.Interval(np.inf, np.inf) - xb.Interval(0, np.inf) == xb.Interval(-np.inf, np.inf)
    with pytest.raises(TypeError):
        xb.Interval(0, 1) - "1"


@pytest.mark.parametrize(
    ("spec", "text"),
    [
        ("", "[-0.127, 0.121]"),
        (".2f", "[-0.13, 0.13]"),
        ("+.0%", "[-13%, +13%]"),
        (".1g", "[-0.2, 0.2]"),
        ("f", "[-0.126001, 0.121000]"),
        ("*<14.1f", "[-0.2, 0.2]***"),
    ],
)
def test_formats_round_outwards(spec, text):
    assert format(xb.Interval(-0.126, 0.121), spec) == text


def test_a_format_that_is_not_for_numbers_is_named():
    with pytest.raises(ValueError, match="not 'd'"):
        format(xb.Interval(0, 1), "d")


@pytest.fixture(scope="module")
def cert():
    return xb.certify(pymc_models.intercepts())


def test_a_list_of_quantiles(cert):
    assert cert.quantile("tau", [0.9, 0.1]) == [cert.quantile("tau", q) for q in (0.9, 0.1)]
    for q in ([0.5, 2], [[0.5]], "0.5"):
        with pytest.raises(ValueError, match="q must be"):
            cert.quantile("tau", q)


def test_the_summary_marks_its_figures_and_is_the_same_each_time(cert):
    table = cert.summary()
    assert dict(table["quantiles_from"]) == {
        **dict.fromkeys(["sigma", "tau"], "proved"),
        **dict.fromkeys(["a", "b"], "exact draws"),
    }
    assert (table["moments_from"] == "exact draws").all()
    assert table.equals(cert.summary()) and not table.equals(cert.summary(random_seed=1))
    errors = np.abs(np.array(list(cert.quantile("tau", 0.975))) - table.loc["tau", "97.5%"])
    assert errors.max() <= table.loc["tau", "quantile_error"] < 0.02
    draws = xb.sample(5000, model=pymc_models.intercepts(), random_seed=5).posterior
    table = cert.summary(["b", "u", "tau"], q=[0.1])
    for name, x in {"b": draws["b"], "u[c]": draws["u"][..., 2], "tau": draws["tau"]}.items():
        expected = np.array([x.mean(), x.std(), x.quantile(0.1)])
        assert table.loc[name].iloc[:3].tolist() == pytest.approx(expected, abs=0.08 * expected[1])


def test_without_its_model_a_summary_has_the_variances(cert):
    copy = pickle.loads(pickle.dumps(cert))
    pd.testing.assert_frame_equal(copy.summary(), cert.summary().loc[["sigma", "tau"]])
    with pytest.raises(ValueError, match="without its model"):
        copy.summary("b")
    with pytest.raises(ValueError, match="var_names has \\['c'\\]"):
        cert.summary("c")
    with pytest.raises(ValueError, match="draws must be"):
        cert.summary(draws=1)


def test_a_moment_that_does_not_exist_is_infinite():
    with pm.Model():
        pm.Normal("y", 0, pm.HalfCauchy("sigma", 1), observed=[1.0])
        row = xb.certify().summary().loc["sigma"]
    assert np.isfinite(row["mean"]) and row["sd"] == np.inf


def test_deterministics_of_changed_data_are_left_out():
    with pymc_models.intercepts() as model:
        pm.Deterministic("level", model["b"] * model["x"].mean())
        cert = xb.certify()
        before = cert.summary(draws=50)
        pm.set_data({"x": np.arange(40.0)})
    with pytest.warns(UserWarning, match="data in x changed"):
        assert cert.summary(draws=50).equals(before.drop("level"))
        with pytest.raises(ValueError, match="Deterministics are no longer"):
            cert.summary("level")


def test_bambis_summary_has_its_names_and_its_intercept():
    bambi = pytest.importorskip("bambi")
    g, x, y = pymc_models.grouped_data()
    data = pd.DataFrame({"g": g, "x": x + 50, "y": y, "h": list("uvwv") * 10})
    model = bambi.Model("y ~ x + h + (1|g)", data)
    table, draws = xb.certify(model).summary(), xb.sample(model=model, random_seed=1).posterior
    assert set(table.index) == {"sigma", "1|g_sigma", "Intercept", "x", "h[v]", "h[w]"}
    assert table.loc["Intercept", "mean"] == pytest.approx(float(draws["Intercept"].mean()), abs=1)
    assert table.loc["Intercept", "mean"] < -10


def test_the_printout_leads_with_the_answers(cert):
    lines = repr(cert).splitlines()
    assert "median" in lines[1] and "log scale" in lines[-2] and "rtol" in lines[-1]


def common_effect(y=Y):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 5), SE, observed=y)
    return model


def test_with_no_unknown_variance_the_answers_are_the_gaussians(tmp_path):
    model = common_effect()
    cert = xb.certify(model)
    assert stats.multivariate_normal(0 * Y, 25 + np.diag(SE**2)).logpdf(Y) in cert.log_evidence
    assert 0 < cert.log_evidence.upper - cert.log_evidence.lower < 1e-9
    assert cert.names == [] and cert.converged and 1 in cert.probability({})
    assert "Gaussian" in repr(cert) and "Gaussian" in cert._repr_html_()
    with pytest.raises(ValueError, match="no unknown variance"):
        cert.region()
    with pytest.warns(UserWarning, match="Rounding prevents more"):
        assert not xb.certify(model, rtol=1e-15).converged

    precision = 1 / 25 + np.sum(SE**-2.0)
    true = stats.norm(np.sum(Y / SE**2) / precision, precision**-0.5)
    draws = xb.sample(model=model, random_seed=0).posterior["mu"].to_numpy().ravel()
    assert stats.kstest(draws, true.cdf).pvalue > 1e-3
    assert cert.summary().loc["mu", "97.5%"] == pytest.approx(true.ppf(0.975), abs=0.3)
    assert len({float(x["mu"]) for x in xb.starts(3, model=model)["initvals"]}) == 3

    cert.save(tmp_path / "common.xb")
    loaded = xb.load(tmp_path / "common.xb")
    assert loaded.log_evidence == cert.log_evidence and loaded.summary().empty
    assert loaded.verify() and loaded.verify(model)


def test_with_no_unknown_variance_a_false_certificate_is_rejected():
    record = record_of(xb.certify(common_effect()))
    results = record.boxes.results.copy()
    results[:, [layout.MASS_LOWER, layout.MASS_UPPER]] += 1e-9
    with pytest.raises(ValueError, match="does not confirm mass_lower"):
        xb.Certificate(replace(record, boxes=replace(record.boxes, results=results))).verify()
    with pytest.raises(ValueError, match="do not tile"):
        xb.Certificate(replace(record, boxes=record.boxes[np.array([0, 0])])).verify()
    with pm.Model() as other:
        pm.Normal("y", pm.Normal("mu", 0, 5.001), SE, observed=Y)
    with pytest.raises(ValueError, match="does not describe this model"):
        xb.Certificate(record).verify(other)
