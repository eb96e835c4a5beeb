"""The audit of every kind of Gaussian variable, of Bambi's traces, and of tables of draws."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure

import pymc_exactbox as xb
from pymc_exactbox._compat import group

GROUP = np.arange(48) % 6
X, NOISE = np.random.default_rng(0).normal(size=(2, 48))
Y = X + NOISE + GROUP / 2
LEVELS = list("fedcba")
PATH = np.eye(6, k=1, dtype=int) + np.eye(6, k=-1, dtype=int)


def zero_sum(tau):
    u = pm.ZeroSumNormal("u", tau, shape=6)
    pm.Deterministic("total", u.sum())
    return u


def odd_deterministics(tau):
    u = pm.Normal("u", 0, tau, shape=6)
    pm.Deterministic("positive", u > 0)
    pm.Deterministic("root", pt.sqrt(u))
    pm.Deterministic("constant", pt.as_tensor([0.1, 0.0]))
    pm.Deterministic("best", pt.argmax(u))
    return u


EFFECTS = {
    "centred": lambda tau: pm.Normal("u", 0, tau, dims="level"),
    "non-centred": lambda tau: pm.Deterministic("u", tau * pm.Normal("z", shape=6)),
    "matrix": lambda tau: pm.Normal("u", 0, tau, shape=(2, 3)).ravel(),
    "walk": lambda tau: pm.GaussianRandomWalk("u", 0.1, tau, init_dist=pm.Normal.dist(), shape=6),
    "correlated": lambda tau: pm.MvNormal("u", np.ones(6), tau**2 * (np.eye(6) + 0.4 * PATH)),
    "spatial": lambda tau: tau * pm.ICAR("u", W=PATH),
    "zero sum": zero_sum,
    "odd Deterministics": odd_deterministics,
}


def build(kind="centred", prior=lambda: pm.HalfNormal("tau", 2)):
    with pm.Model(coords={"level": LEVELS}) as model:
        u = EFFECTS[kind](prior())
        mean = pm.Flat("a") + pm.Normal("b") * pm.Data("x", X + 3) + u[pm.Data("index", GROUP)]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=Y)
    return model


def exact(model):
    return xb.sample(500, model=model, random_seed=2, progressbar=False)


def posterior(model):
    return group(exact(model), "posterior")


def text(result):
    return " ".join(repr(result).split())


def decoupled(draws, name):
    return draws.assign({name: draws[name].roll(draw=1)})


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("kind", EFFECTS)
def test_each_kind_of_effect_is_checked_in_full(kind):
    model = build(kind)
    draws, certificate = posterior(model), xb.certify(model)
    for dtype in (float, np.float32):
        result = xb.audit(draws.astype(dtype), certificate)
        assert result.passed and "Not checked" not in text(result), result
    assert "do not depend" in text(xb.audit(decoupled(draws, "a"), certificate))


def test_a_broken_constraint_fails():
    model = build("zero sum")
    draws = posterior(model).drop_vars("total")
    assert "u is not what" in text(xb.audit(draws.assign(u=draws["u"] + 0.01), model))


def test_a_deterministic_stands_in_for_its_offsets():
    model = build("non-centred")
    draws, certificate = posterior(model).drop_vars("z"), xb.certify(model)
    assert "how the variables depend" in text(xb.audit(draws, certificate))
    assert xb.audit(draws, certificate) and not xb.audit(decoupled(draws, "u"), certificate)


@pytest.mark.filterwarnings("ignore:Some drawn variances")
def test_effects_that_rounding_hides_raise_no_alarm():
    """Most of this prior lies where theta - mu is lost in theta's last digit."""
    with pm.Model() as model:
        tau = pm.LogNormal("tau", -40, 15)
        pm.Normal("y", pm.Normal("theta", pm.Normal("mu", 5), tau, shape=6), 1, observed=X[:6] + 5)
    result = xb.audit(exact(model), model)
    assert result.passed and "too few digits" in text(result)


def test_a_sum_of_covariances_is_checked_but_for_dependence():
    with pm.Model() as model:
        cov = pm.HalfNormal("tau") ** 2 * np.eye(6) + np.eye(6) + 0.4 * PATH
        pm.Normal("y", pm.MvNormal("u", np.zeros(6), cov)[GROUP], 1, observed=Y)
        pm.Deterministic("first", model["u"][0])
        pm.Deterministic("noisy", model["u"][0] + pm.Normal.dist())
    draws = posterior(model)
    result = xb.audit(draws, model)
    assert result.passed and "is a sum" in text(result) and "noisy (drawn at" in text(result)
    assert not xb.audit(decoupled(draws, "first"), model)
    draws["u"][1, 7, 3] = 1000
    assert "chain 1, draw 7, where u[3] is" in text(xb.audit(draws, model))


def test_labels_decide_which_effect_is_which():
    model = build()
    draws, certificate = posterior(model), xb.certify(model)
    assert xb.audit(draws.sortby("level").transpose("level", ...), certificate)
    mislabelled = draws.assign_coords(level=LEVELS[::-1])
    assert text(xb.audit(mislabelled, certificate)).startswith(("FAILED: u[a]", "FAILED: u[f]"))


def test_new_data_for_prediction_are_explained():
    with build() as model:
        pm.Deterministic("forecast", model["b"] * pm.Data("x_new", [1.0, 2.0]))
        trace, before = exact(model), xb.certify()
        pm.set_data({"x_new": [5.0, 6.0]})
        result = xb.audit(trace)
        assert result.passed and "forecast (computed from data that have changed)" in text(result)
        pm.set_data({"x": X[:5], "index": GROUP[:5]})
        with pytest.raises(ValueError, match=r"'x', 'index'.*after pm\.set_data for prediction"):
            xb.audit(trace)
        with pytest.raises(ValueError, match=r"do not fit together.*pm\.set_data"):
            xb.audit(group(trace, "posterior"))
        with pytest.warns(UserWarning, match="changed after"):
            assert xb.audit(trace, before)


@pytest.mark.parametrize("formula", ["y ~ x + (1|g)", "y ~ x * f + (0 + f|g)"])
def test_bambis_layout_is_checked_in_full(formula):
    bambi = pytest.importorskip("bambi")
    levels = np.array(list("abc"))[np.arange(48) // 6 % 3]
    model = bambi.Model(formula, pd.DataFrame({"y": Y, "x": X + 3, "g": GROUP, "f": levels}))
    draws, certificate = posterior(model), xb.certify(model)
    graph = model.backend.model
    for trace in (draws, {name: x.to_numpy() for name, x in draws.items()}, posterior(graph)):
        result = xb.audit(trace, certificate)
        assert result.passed and "Not checked" not in text(result), result
    assert "do not depend" in text(xb.audit(decoupled(draws, "Intercept"), certificate))
    assert "FAILED: Intercept" in text(
        xb.audit(draws.assign(Intercept=draws["Intercept"] + 3), model)
    )
    assert "pass the Bambi model" in text(xb.audit(draws, graph))


def as_table(draws, columns, chain, draw):
    table = pd.DataFrame(
        {name: draws[name].to_numpy().ravel() for name in ("a", "b", "tau", "sigma")}
    )
    table[columns] = draws["u"].to_numpy().reshape(-1, 6)
    table[chain], table[draw] = np.array(np.divmod(np.arange(2000), 500)) + 1
    table["lp__"], table["divergent__"] = 0.0, np.arange(2000) < 3
    return table.sample(frac=1, random_state=0).iloc[:, ::-1]


@pytest.mark.parametrize(
    ("kind", "columns", "indices", "alias"),
    [
        ("centred", [f"u[{i}]" for i in range(1, 7)], ("chain__", "iter__"), "u"),
        ("centred", [f"u.{i}" for i in range(1, 7)], ("chain", "draw"), "u"),
        ("centred", [f"r_g[{x},Intercept]" for x in LEVELS], (".chain", ".iteration"), "r_g"),
        ("centred", [f"r_g[{x},x]" for x in LEVELS], (".chain", ".draw"), "r_g[,x]"),
        ("matrix", [f"u[{i},{j}]" for i in "12" for j in "123"], ("chain__", "draw__"), "u"),
    ],
)
def test_a_table_of_draws_gives_the_same_audit(kind, columns, indices, alias):
    model = build(kind)
    draws, certificate = posterior(model), xb.certify(model)
    table = as_table(draws, columns, *indices)
    result = xb.audit(table, certificate, var_names={"u": alias})
    assert result.table.equals(xb.audit(draws, certificate).table)
    assert "divergences 3." in text(result) and "does not overrule" in text(result)
    assert "Not checked" not in text(result)
    assert xb.compare({"table": table}, certificate, var_names={"u": alias})["passed"].all()


def test_a_bad_table_is_named(certified):
    table = pd.DataFrame({"chain": [1, 1, 2], "v0": 1.0})
    faults = {"from 1 to 2 draws": table, "empty": table[:0], "than one column": table[["v0"] * 2]}
    for message, bad in faults.items():
        with pytest.raises(ValueError, match=message):
            xb.audit(bad, certified("one"))


def test_a_model_with_no_unknown_variance_is_audited_on_its_coefficients():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 10) + pm.Normal("b") * (X + 3), 1, observed=Y)
    draws, certificate = posterior(model), xb.certify(model)
    result = xb.audit(draws, certificate)
    assert result.passed and result.max_error == 0 and "Not checked" not in text(result)
    assert xb.plot_audit(result, ax=Figure().subplots()).get_xlabel() == "a"
    assert xb.compare({"exact": draws}, certificate)["r_hat"].item() < 1.01
    assert not xb.audit(decoupled(draws, "b"), certificate)
    for bare in (certificate, pickle.loads(pickle.dumps(certificate))):
        with pytest.raises(ValueError, match="nothing to audit"):
            xb.audit(draws.rename(a="c", b="d"), bare)
    with pytest.raises(ValueError, match="no unknown variance"):
        xb.plot_posterior(certificate)
