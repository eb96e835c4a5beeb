"""A Normal in place of a response of another family, so that what lies behind it can be read."""

from __future__ import annotations

from collections.abc import Iterator

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_exactbox.recognition.graph.nodes import node_kind, upstream
from pymc_exactbox.recognition.variables.latents import is_gaussian

_LINKS = {"Exp", "Sigmoid", "Erf", "Erfc", "Softplus", "Softmax"}


def with_normal_for(model: pm.Model, response: Variable) -> pm.Model:
    """A view of the model that observes the sum of the response's linear predictors instead."""
    stops = set(model.basic_RVs)
    sums = [x.sum() for x in dict.fromkeys(_predictors(response.owner.inputs, stops))]
    normal = pm.Normal.dist(sum(sums, pt.zeros(())), 1.0)
    normal.name = response.name
    # PyMC's own copy would make new variables.
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.observed_RVs = [normal if rv is response else rv for rv in model.observed_RVs]
    view.rvs_to_values = {**model.rvs_to_values, normal: pt.constant(0.0, dtype="float64")}
    return view


def _predictors(parameters: list[Variable], stops: set[Variable]) -> Iterator[Variable]:
    """The input of each outermost link, or the parameter itself if it has none."""
    for parameter in parameters:
        if not getattr(parameter.type, "dtype", "").startswith("float"):
            continue
        above = list(upstream([parameter], stops))
        inner = [x for x in above if x.owner and x not in stops]
        if not any(map(is_gaussian, stops.intersection(above))):
            continue
        if parameter in stops:
            yield parameter
        elif node_kind(parameter.owner) in _LINKS:
            yield parameter.owner.inputs[0]
        elif any(node_kind(x.owner).endswith("RV") or _is_link(x, stops) for x in inner):
            yield from _predictors(parameter.owner.inputs, stops)
        else:
            yield parameter


def _is_link(variable: Variable, stops: set[Variable]) -> bool:
    """The exponential in a kernel is none, since no Gaussian variable passes through it."""
    is_kind = node_kind(variable.owner) in _LINKS
    return is_kind and any(map(is_gaussian, stops.intersection(upstream([variable], stops))))
