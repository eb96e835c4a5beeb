"""A certificate is never used silently beside a trace of other data."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_exactbox as xb
from pymc_exactbox._compat import group, make_trace

GROUP = np.arange(24) % 6
X, NOISE = np.random.default_rng(0).normal(size=(2, 24))
Y = (X + NOISE + GROUP / 2).round(2)


def build(y=Y):
    with pm.Model() as model:
        x, index = pm.Data("x", X), pm.Data("index", GROUP)
        u = pm.Normal("u", 0, pm.HalfNormal("tau", 2), shape=6)
        pm.Normal("y", pm.Normal("b") * x + u[index], pm.HalfNormal("sigma", 2), observed=y)
    return model


@pytest.fixture(scope="module")
def certificate():
    return xb.certify(build())


@pytest.fixture(scope="module")
def trace():
    return xb.sample(model=build(), random_seed=0, progressbar=False)


def edited(trace, name, edit):
    groups = {key: group(trace, key) for key in ("posterior", "observed_data", "constant_data")}
    return make_trace(groups | {name: edit(groups[name])})


def audit_without_warnings(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return xb.audit(*args, **options)


@pytest.mark.parametrize(("where", "name"), [("observed_data", "y"), ("constant_data", "x")])
def test_other_data_are_refused_by_name(certificate, trace, where, name):
    other = edited(trace, where, lambda data: data.assign({name: data[name] + 1e-9}))
    with pytest.raises(ValueError, match=f"The data in '{name}' differ"):
        xb.audit(other, certificate)


def test_a_round_trip_through_netcdf_is_the_same_data(certificate, trace, tmp_path):
    trace.to_netcdf(str(tmp_path / "trace.nc"))
    assert audit_without_warnings(az.from_netcdf(str(tmp_path / "trace.nc")), certificate).passed
    assert audit_without_warnings(xr.load_datatree(tmp_path / "trace.nc"), certificate).passed


def test_single_precision_is_recognised_or_doubted_but_not_refused(certificate, trace):
    short_decimals = edited(trace, "observed_data", lambda data: data.astype("float32"))
    assert audit_without_warnings(short_decimals, certificate).passed
    all_digits = edited(trace, "constant_data", lambda data: data.astype("float32"))
    with pytest.warns(UserWarning, match="'x' in single precision"):
        assert xb.audit(all_digits, certificate).passed


def test_data_under_another_name_are_compared_by_value(certificate, trace):
    renamed = edited(trace, "observed_data", lambda data: data.rename(y="obs"))
    assert audit_without_warnings(renamed, certificate).passed
    other = edited(renamed, "observed_data", lambda data: data + 1)
    with pytest.warns(UserWarning, match=r"observed data \(obs\) match none"):
        assert "match none" in repr(xb.audit(other, certificate))
    with pytest.raises(ValueError, match="The data in 'y' differ"):
        xb.audit(other, certificate, var_names={"y": "obs"})


def test_set_data_makes_a_certificate_stale_and_a_trace_foreign(trace):
    with build():
        before = xb.certify()
        assert audit_without_warnings(trace).passed
        pm.set_data({"x": 2 * X})
        with pytest.warns(UserWarning, match="data in x changed") as caught:
            assert "data in x changed" in repr(xb.audit(trace, before))
        assert caught[0].filename == __file__
        with pytest.raises(ValueError, match="The data in 'x' differ"):
            xb.audit(trace)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_pymcs_own_trace_of_an_imputed_response_is_the_same_data():
    with build(np.where(np.arange(24) == 5, np.nan, Y)):
        prior = pm.sample_prior_predictive(20, random_seed=0)
        groups = {name: group(prior, name) for name in ("observed_data", "constant_data")}
        result = audit_without_warnings(make_trace(groups | {"posterior": group(prior, "prior")}))
    assert not result.passed


def test_the_trace_of_bambis_fit_is_audited():
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": Y, "x": X + 3, "g": GROUP.astype(str)})
    model = bambi.Model("y ~ x + (1|g)", data)
    options = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    fitted = model.fit(300, 200, chains=1, random_seed=0, inference_method="pymc", **options)
    result = audit_without_warnings(fitted, model, ess=20)
    assert result.passed
    assert "1|g_sigma CDF" in result.table.index
    with pytest.raises(ValueError, match="differ between the trace"):
        xb.audit(fitted, bambi.Model("y ~ x + (1|g)", data.assign(y=Y[::-1])))
