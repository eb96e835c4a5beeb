"""Bernoulli, binomial, Poisson and negative binomial responses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_exactbox.model.families import LINKS, ResponseFamily
from pymc_exactbox.recognition.graph.nodes import kind, node_kind
from pymc_exactbox.recognition.latent.links import predictor_of
from pymc_exactbox.recognition.latent.values import (
    Affine,
    Blocked,
    blocked,
    distinct_rows,
    has_effects,
    is_constant,
)
from pymc_exactbox.recognition.latent.walk import Walker

_POISSON = ResponseFamily("poisson", "log")
_FAMILIES = {
    "BernoulliRV": "binomial",
    "BinomialRV": "binomial",
    "PoissonRV": "poisson",
    "NegBinomialRV": "negative_binomial",
}


class CountResponse(NamedTuple):
    """Its log likelihood is ``constant + weights @ family.derivatives(predictor, y).loglik``.

    Rows with the same predictor are merged. A negative binomial has the slots of its
    `dispersion`, and the part of its constant that depends on them is left out.
    """

    family: ResponseFamily
    predictor: Affine
    y: np.ndarray
    weights: np.ndarray
    constant: float
    dispersion: np.ndarray | None


def is_count(rv: Variable) -> bool:
    return kind(rv.owner.op) in _FAMILIES


def read_counts(walk: Walker, rv: Variable, data: np.ndarray) -> CountResponse | Blocked | None:
    """None if it has no effects, and is a term of the hyperparameters' density like any other."""
    name, algebra = _FAMILIES[kind(rv.owner.op)], walk.algebra
    *sizes, parameter = rv.owner.op.dist_params(rv.owner)
    size, value = walk(sizes[0]) if sizes else np.ones(()), walk(parameter)
    if has_effects(size):
        return blocked(size)
    if not has_effects(value):
        return None
    for link in LINKS[name]:
        family = ResponseFamily(name, link)
        if name == "negative_binomial":
            predictor = _log_mean(walk, size, parameter)
        else:
            predictor = predictor_of(algebra, value, family)
        if predictor is not None:
            break
    if not isinstance(predictor, Affine) or (name == "binomial" and not is_constant(size)):
        return blocked(predictor if isinstance(predictor, Blocked) else value)

    shape = np.broadcast_shapes(data.shape, predictor.shape)
    predictor = replace(algebra.broadcast(predictor, shape), shape=(int(np.prod(shape)),))
    y = np.broadcast_to(data, shape).ravel().astype(float)
    most = np.broadcast_to(size, shape).ravel() if name == "binomial" else np.inf
    if not ((y >= 0) & (y <= most)).all():
        raise ValueError(f"'{rv.name}' has counts that are negative, or more than its trials.")
    # A count of zero with no exposure says nothing.
    kept = np.flatnonzero((y > 0) | (predictor.matrix.sum(axis=1) != -np.inf))
    predictor, y = predictor.rows(kept), y[kept]
    if not np.isfinite(predictor.matrix.data).all():
        raise ValueError(
            f"'{rv.name}' has counts with no exposure, or predictors that are not finite."
        )
    if name == "negative_binomial":
        dispersion = np.broadcast_to(algebra.slots(size), shape).ravel()[kept]
        return CountResponse(family, predictor, y, np.ones(len(y)), 0.0, dispersion)
    trials = np.broadcast_to(size, shape).ravel()[kept].astype(float)
    constant = float(family.constant(y / np.maximum(trials, 1), trials).sum())
    first, kinds = distinct_rows(predictor.matrix)
    weights, totals = np.bincount(kinds, trials), np.bincount(kinds, y)
    merged = predictor.rows(first)
    return CountResponse(family, merged, totals / np.maximum(weights, 1), weights, constant, None)


def _log_mean(walk: Walker, size: Any, chance: Variable) -> Any:
    """PyMC turns a mean into a chance of success, by a sigmoid or as ``n / (mean + n)``."""
    algebra = walk.algebra
    log_odds = predictor_of(algebra, walk(chance), ResponseFamily("binomial", "logit"))
    if log_odds is not None:
        return algebra.add(algebra.elementwise(np.log, size), algebra.multiply(log_odds, -1.0))
    node = chance.owner
    if node_kind(node) == "TrueDiv" and node_kind(node.inputs[1].owner) == "Add":
        means = [x for x in map(walk, node.inputs[1].owner.inputs) if has_effects(x)]
        found = predictor_of(algebra, means[0], _POISSON) if len(means) == 1 else None
        return blocked(*means) if found is None else found
    return None
