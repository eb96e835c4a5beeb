"""The kinds of model that a user may hand over. Bambi is never imported here."""

from __future__ import annotations

import sys
from typing import Any

import pymc as pm
import xarray as xr

from pymc_exactbox._compat import group, make_trace


def resolve(model: Any) -> tuple[Any, Any]:
    """The PyMC model, and the Bambi model behind it or None."""
    bambi = sys.modules.get("bambi")
    if bambi is not None and isinstance(model, bambi.Model):
        if not model.built:
            model.build()
        return model.backend.model, model
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"expected a PyMC or Bambi model, not {type(model).__name__}")
    return pm.modelcontext(model), None


def recorded_deterministics(model: Any, bambi_model: Any) -> list[Any]:
    """Bambi leaves the parameters of the likelihood, one per row, out of its traces."""
    omitted = () if bambi_model is None else bambi_model.family.likelihood.params
    return [variable for variable in model.deterministics if variable.name not in omitted]


def as_bambi_posterior(bambi_model: Any, posterior: xr.Dataset) -> xr.Dataset:
    """Shift the intercept back and drop the offsets, by the code that Bambi's `fit` uses."""
    trace = bambi_model.backend._clean_results(
        make_trace({"posterior": posterior}), omit_offsets=True, include_response_params=False
    )
    return group(trace, "posterior")
