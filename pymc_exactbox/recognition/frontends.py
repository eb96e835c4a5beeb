"""The kinds of model that a user may hand over. Bambi is never imported here."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

if TYPE_CHECKING:
    from bambi import Model as BambiModel

ModelLike: TypeAlias = "pm.Model | BambiModel | None"


def resolve(model: ModelLike) -> tuple[pm.Model, BambiModel | None]:
    """The PyMC model, and the Bambi model behind it or None."""
    bambi = sys.modules.get("bambi")
    if bambi is not None and isinstance(model, bambi.Model):
        if not model.built:
            model.build()
        return model.backend.model, model
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(f"expected a PyMC or Bambi model, not {type(model).__name__}")
    return pm.modelcontext(model), None


def recorded_deterministics(model: pm.Model, bambi_model: BambiModel | None) -> list[Variable]:
    """Bambi leaves the parameters of the likelihood, one per row, out of its traces."""
    omitted = () if bambi_model is None else bambi_model.family.likelihood.params
    return [variable for variable in model.deterministics if variable.name not in omitted]


def as_bambi_posterior(bambi_model: BambiModel, posterior: xr.Dataset) -> xr.Dataset:
    """The draws as Bambi's `fit` returns them, and as its `predict` expects them."""
    posterior = posterior.drop_vars([x for x in posterior if str(x).endswith("_offset")])
    posterior.attrs["modeling_interface"] = "bambi"
    posterior.attrs["modeling_interface_version"] = sys.modules["bambi"].__version__
    if not _edited(bambi_model):
        return posterior
    for name, slope, means in intercept_shifts(bambi_model):
        slopes = posterior[slope].to_numpy()
        posterior[name] = posterior[name] - slopes.reshape(*slopes.shape[:2], -1) @ means
    return posterior.transpose(..., *bambi_order(bambi_model, list(posterior.dims)))


def intercept_shifts(bambi_model: BambiModel) -> list[tuple[str, str, np.ndarray]]:
    """Each (intercept, slope, means) for which `fit` takes ``slope @ means`` off the intercept."""
    shifts = []
    for component in (part.component for part in _edited(bambi_model).values()):
        if component.intercept_term and bambi_model.center_predictors:
            name = component.intercept_term.alias or component.intercept_term.name
            for term in component.common_terms.values():
                shifts.append((name, term.alias or term.name, np.ravel(np.mean(term.data, axis=0))))
    return shifts


def bambi_order(bambi_model: BambiModel, dims: list[str]) -> list[str]:
    """The model's dimensions among these, in the order in which `fit` puts them."""
    if not _edited(bambi_model):
        return dims
    own = [dim for dim in bambi_model.backend.model.coords if dim in dims]
    return sorted(own, key=lambda dim: dim.endswith("__factor_dim"))


def _edited(bambi_model: BambiModel) -> dict:
    """Up to 0.21, `fit` edits the draws. In later graphs the true intercept is a Deterministic."""
    return getattr(bambi_model.backend, "distributional_components", {})
