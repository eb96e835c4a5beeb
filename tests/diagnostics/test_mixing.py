import arviz as az
import numpy as np
import pytest
import xarray as xr

from pymc_exactbox.diagnostics.mixing import bulk_ess, r_hat


@pytest.mark.parametrize("length", [4, 7, 10, 101, 500])
def test_r_hat_and_ess_are_arvizs(length):
    noise = np.random.default_rng(0).normal(size=(3, 4, length))
    draws = np.concatenate([noise, noise.cumsum(axis=2), noise.round(1), np.diff(noise, prepend=0)])
    dataset = xr.Dataset({"x": (("quantity", "chain", "draw"), draws)}).transpose(
        "chain", "draw", ...
    )
    np.testing.assert_allclose(r_hat(draws), az.rhat(dataset)["x"])
    np.testing.assert_allclose(bulk_ess(draws), az.ess(dataset, method="bulk")["x"])
