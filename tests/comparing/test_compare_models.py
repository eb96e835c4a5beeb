"""`compare_models` against quadrature, and what it refuses or doubts."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pymc_models
import pytest
import quadrature as dense
from scipy import stats
from scipy.special import softmax

import pymc_exactbox as xb

Y = np.array([28.0, 8, 3, 7, 1, 2, 18, 12])
SE = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def common(y=Y, name="y", family=pm.Normal, sd=SE):
    with pm.Model() as model:
        family(name, pm.Normal("mu", 0, 5), pm.Data("se", sd), observed=y)
    return model


def in_two(y=Y):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 5)
        pm.Normal("first", mu, SE[:3], observed=y[:3])
        pm.Normal("second", mu, SE[3:], observed=y[3:])
    return model


def loaded(model, path):
    xb.certify(model).save(path / "model.xb")
    return xb.load(path / "model.xb")


def test_bayes_factors_and_probabilities_hold_those_of_quadrature(tmp_path):
    with pm.Model() as varying:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("effect", theta, SE, observed=Y)
    priors, grids = [stats.halfcauchy(scale=5)], [np.arange(-30, 12, 0.1)]
    true = pd.Series(
        {
            "common": dense.log_normal(Y, 25 + np.diag(SE**2)),
            "varying": dense.log_evidence(Y, lambda t: 25 + np.diag(SE**2 + t**2), priors, grids),
            "log": dense.log_normal(np.log(Y), 25 + np.diag(SE**2 / 144)) - np.log(Y).sum(),
        }
    ).sort_values(ascending=False)
    log = common(family=pm.LogNormal, sd=SE / 12)
    table = xb.compare_models(
        {"varying": varying, "log": log, "common": loaded(common(), tmp_path)}
    )
    assert list(table.index) == list(true.index) and table["proved"].all()
    truths = {"log_evidence": true, "log_bayes_factor": true - true.max()}
    for name, truth in (truths | {"probability": softmax(true)}).items():
        lower, upper = table[f"{name}_lower"], table[f"{name}_upper"]
        assert ((lower <= truth) & (truth <= upper) & (upper - lower < 2e-3)).all(), name


def test_the_page_on_comparing_models_runs():
    text, names = (Path(__file__).parents[2] / "docs/comparing.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    assert list(names["table"].index) == ["common", "varying"]


def test_a_hopeless_model_keeps_a_positive_upper_probability():
    table = xb.compare_models({"bad": common(sd=SE / 1000), "good": common()})
    assert table["probability_lower"]["bad"] == 0 < table["probability_upper"]["bad"] < 1e-200
    assert 1 - 1e-9 < table["probability_lower"]["good"] < table["probability_upper"]["good"] == 1


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: common(np.log(Y)), "values differ.*LogNormal"),
        (lambda: common(Y[::-1]), "another order"),
        (lambda: common(Y[1:], sd=SE[1:]), "8 values and the other 7"),
        (lambda: xb.certify(xb.LineForm([5, 0], [1, 1], [9, 40], [90, 40])), "no observed data"),
    ],
)
def test_models_of_other_data_are_refused(other, message):
    with pytest.raises(ValueError, match=f"'b'.*{message}"):
        xb.compare_models({"a": common(), "b": other()})


def test_the_same_values_may_be_split_among_variables():
    table = xb.compare_models({"one": common(), "two": in_two()})
    assert table["probability_lower"].to_numpy() == pytest.approx(0.5)


def test_a_file_is_compared_by_all_that_it_observed_and_nothing_else(tmp_path):
    assert len(xb.compare_models({"a": loaded(in_two(), tmp_path), "b": in_two()})) == 2
    pairs = [(in_two(), in_two(np.r_[0, Y[1:]])), (in_two(), common(Y[3:], sd=SE[3:]))]
    for saved, other in [*pairs, (common(), common(SE, sd=Y))]:
        with pytest.raises(ValueError, match=r"different data.*fingerprint"):
            xb.compare_models({"a": loaded(saved, tmp_path), "b": other})


def test_flat_priors_and_changed_data_bring_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'flat': Bayes factors.*'mu' has a flat prior"):
        xb.compare_models({"flat": loaded(pymc_models.two_modes(), tmp_path)})
    with common():
        cert = xb.certify()
        pm.set_data({"se": 2 * SE})
    with pytest.warns(UserWarning, match="'old': The data in se changed"):
        xb.compare_models({"old": cert})


@pytest.mark.parametrize("default", ["Intercept", "x", "1|g", "sigma", None])
def test_each_of_bambis_default_priors_brings_a_warning(default):
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame(dict(zip("gxy", pymc_models.grouped_data(), strict=True)))
    priors = {name: bambi.Prior("Normal", mu=0, sigma=2) for name in ("Intercept", "x")}
    priors["sigma"] = bambi.Prior("HalfNormal", sigma=1)
    priors["1|g"] = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=1))
    priors.pop(default, None)
    models = {"m": bambi.Model("y ~ x + (1|g)", data, priors=priors)}
    if default is None:
        assert len(xb.compare_models(models)) == 1
        return
    with pytest.warns(UserWarning, match="'m': Bayes factors.*Bambi scaled"):
        xb.compare_models(models)


@pytest.mark.parametrize(
    ("models", "message"),
    [([1], "takes a dict"), ({"a": None}, "takes a dict"), ({}, "at least one"), ({"a": 3}, "'a'")],
)
def test_bad_arguments_are_named(models, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xb.compare_models(models)


def test_an_estimated_evidence_warns_of_a_prior_that_its_transform_cuts():
    def counts(**options):
        with pm.Model() as model:
            level = pm.Normal("level", 0, pm.HalfNormal("s"), shape=2, **options)
            pm.Poisson("y", pm.math.exp(level), observed=[1, 4])
        return model

    ordered = counts(transform=pm.distributions.transforms.ordered, initval=[0.0, 1.0])
    with pytest.warns(UserWarning, match="the transform of 'level' cuts its prior") as caught:
        xb.compare_models({"ordered": ordered, "free": counts()})
    assert not any("'free': Bayes factors" in str(each.message) for each in caught)
