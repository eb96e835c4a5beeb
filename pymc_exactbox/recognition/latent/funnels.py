"""Hyperparameters whose spread is set by other hyperparameters, and so have funnels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_exactbox.recognition.graph.nodes import kind
from pymc_exactbox.recognition.latent.values import (
    Affine,
    Blocked,
    blocked,
    has_effects,
    is_constant,
)
from pymc_exactbox.recognition.latent.walk import Walker

_FEW = 4
_PLAIN = (lambda *p: p[-2], lambda *p: p[-1])
# By family and transform: a rough centre and spread of the unconstrained value.
_PLACES: dict[tuple[str, str], Any] = {
    **dict.fromkeys(
        [(f"{name}RV", "") for name in ("Normal", "StudentT", "Laplace", "Cauchy", "Logistic")],
        _PLAIN,
    ),
    ("LogNormalRV", "LogTransform"): _PLAIN,
    ("GammaRV", "LogTransform"): (lambda a, b: np.log(a * b), lambda a, b: a**-0.5),
    ("InvGammaRV", "LogTransform"): (lambda a, b: np.log(b / a), lambda a, b: a**-0.5),
    ("BetaRV", "LogOddsTransform"): (
        lambda a, b: np.log(a / b),
        lambda a, b: (1 / a + 1 / b) ** 0.5,
    ),
}


class Dependants(NamedTuple):
    """Axes of a point, with the slots of their prior's centre and spread."""

    axes: np.ndarray
    slots: np.ndarray


def dependants_of(
    walk: Walker, rv: Variable, transform: object, axes: np.ndarray
) -> Dependants | Blocked | None:
    """Blocked if their centre is a few effects, which are better held so that it is known."""
    rules = _PLACES.get((kind(rv.owner.op), "" if transform is None else kind(transform) or "?"))
    if rules is None:
        return None
    parameters = [walk(x) for x in rv.owner.op.dist_params(rv.owner)]
    spread_by = (
        parameters[-1:] if rules is _PLAIN else parameters[: 1 + (kind(rv.owner.op) == "BetaRV")]
    )
    if all(map(is_constant, spread_by)):
        return None
    if moving := [x for x in parameters if has_effects(x)]:
        is_few = all(isinstance(x, Affine) and len(x.atoms) <= _FEW for x in moving)
        return blocked(*moving) if is_few else None
    found = [walk.algebra.slots(walk.algebra.elementwise(rule, *parameters)) for rule in rules]
    return Dependants(
        axes.ravel(), np.array([np.broadcast_to(x, axes.shape).ravel() for x in found])
    )


def is_packed_factor(transform: object) -> bool:
    """The rows of a Cholesky factor, end to end, with the logarithms of its diagonal."""
    return kind(transform) == "CholeskyCovPacked"
