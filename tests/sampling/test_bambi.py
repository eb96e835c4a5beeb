"""Exact draws of a Bambi model, in the form that Bambi's `fit` gives."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pymc_models
import pytest

import pymc_exactbox as xb
from pymc_exactbox._compat import group, make_trace

bambi = pytest.importorskip("bambi")
GROUP, X, Y = pymc_models.grouped_data(groups=5)
DATA = pd.DataFrame({"y": Y, "x": X + 3, "g": GROUP, "f": np.array(list("abc"))[np.arange(40) % 3]})


@pytest.mark.parametrize(
    ("formula", "options", "aliases"),
    [
        ("y ~ x * f + (1|g)", {}, {}),
        ("y ~ poly(x, 2, raw=True) + (1|g)", {"noncentered": False}, {}),
        ("y ~ x + (0 + f|g)", {}, {}),
        ("y ~ x + (1|g)", {"center_predictors": False}, {}),
        ("y ~ 0 + x + (1|g)", {}, {}),
        ("y ~ x + f + (1|g)", {}, {"Intercept": "a", "x": "b", "f": "c", "1|g": "u"}),
    ],
)
def test_draws_are_laid_out_as_by_fit_with_no_private_method(
    formula, options, aliases, monkeypatch
):
    model = bambi.Model(formula, DATA, **options)
    model.set_alias(aliases)
    model.build()
    graph, backend = model.backend.model, type(model.backend)
    raw = group(xb.sample(5, model=graph, random_seed=0), "posterior")
    clean = getattr(backend, "_clean_results", None)
    monkeypatch.delattr(backend, "_clean_results", raising=False)

    trace = xb.sample(5, model=model, random_seed=0)
    predicted = group(model.predict(trace, inplace=False), "posterior")
    np.testing.assert_allclose(predicted["mu"], raw["mu"], atol=1e-10)
    if clean is not None:
        theirs = clean(model.backend, make_trace({"posterior": raw.drop_vars("mu")}), True, False)
        ours, theirs = group(trace, "posterior"), group(theirs, "posterior")
        assert {k: x.dims for k, x in ours.items()} == {k: x.dims for k, x in theirs.items()}
        for name in theirs:
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-10)


def test_an_intercept_that_the_graph_shifts_is_not_shifted_again():
    """The layout of Bambi's rewritten backend, which follows 0.21."""
    x = DATA["x"].to_numpy()
    with pm.Model() as graph:
        centred, slope = pm.Normal("Intercept_centered"), pm.Normal("x")
        pm.Deterministic("Intercept", centred - x.mean() * slope)
        u = pm.Deterministic("1|g", pm.HalfNormal("1|g_sigma") * pm.Normal("1|g_offset", shape=5))
        mu = pm.Deterministic("mu", centred + (x - x.mean()) * slope + u[GROUP])
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=Y)
    model = bambi.Model("y ~ x + (1|g)", DATA)
    model.build()
    model.backend = SimpleNamespace(model=graph)
    drawn = group(xb.sample(5, model=model, random_seed=0), "posterior")
    assert set(drawn) == {"Intercept", "Intercept_centered", "x", "1|g", "1|g_sigma", "sigma"}
    np.testing.assert_allclose(
        drawn["Intercept"], drawn["Intercept_centered"] - x.mean() * drawn["x"]
    )
