"""What a variable does in its model, so that a refusal can say that and not name an operation."""

from __future__ import annotations

from collections.abc import Collection

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_exactbox.recognition.graph.nodes import family_name, kind, node_kind, quoted, upstream
from pymc_exactbox.recognition.graph.refusals import Obstacle
from pymc_exactbox.recognition.variables.latents import is_gaussian, is_mixture

_LINEAR = {
    "Add", "Sub", "Neg", "Sum", "DimShuffle", "ViewOp", "Identity", "Reshape", "SpecifyShape",
    "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Join", "MakeVector", "Alloc", "CumOp",
}  # fmt: skip
_ALONE = "for one such number, with at most three variances and no other obstacle"
_WITH_A_MEAN = {"NormalRV", "LogNormalRV", "MvNormalRV"}


def in_authors_terms(model: pm.Model, obstacle: Obstacle, held: Collection[Variable]) -> str:
    """`held` are the variables to blame."""
    term, names, stops = obstacle.term, quoted(held), set(model.basic_RVs)
    if len(held) == 1 and not any(is_gaussian(rv) or is_mixture(rv) for rv in held):
        (rv,) = held
        if owners := [x for x in model.basic_RVs if rv in _coefficients(x, stops)]:
            return (
                f"{names} is a term in the mean of '{owners[0].name}', and has a {family_name(rv)} "
                "prior. A proof needs a Normal, flat, Student-t, Cauchy or Laplace prior there, or "
                f"else a Uniform or positive one {_ALONE}."
            )
    if term is not None and not _autoregression_coefficients(term, stops).isdisjoint(held):
        return (
            f"{names} is the coefficient of the autoregression '{term.name}'. Where that is not "
            "itself observed, a proof takes a Normal or Uniform prior there, within -1 and 1 for "
            f"a CAR, {_ALONE}."
        )
    if term is None or term in held or term in model.potentials or not obstacle.is_operation:
        return obstacle.sentence
    if not _covariance_inputs(term, stops).isdisjoint(held):
        return (
            f"{names} changes the shape of a covariance in '{term.name}', as a length-scale or a "
            "correlation does. A proof takes the plain length-scale of one ExpQuad, Matern or "
            f"Exponential kernel, {_ALONE}."
        )
    if any(map(is_gaussian, held)):
        return obstacle.sentence
    return (
        f"{names} enters '{term.name}' through a function that is not linear, as a length-scale "
        "or a rate does. A proof needs it to be a plain standard deviation, variance or "
        f"precision, or the plain length-scale of one HSGP, {_ALONE}."
    )


def _coefficients(rv: Variable, stops: set[Variable]) -> set[Variable]:
    """The variables that are added into its mean, times known numbers at most."""
    if kind(rv.owner.op) not in _WITH_A_MEAN:
        return set()
    pending, seen = [rv.owner.op.dist_params(rv.owner)[0]], set()
    while pending:
        variable = pending.pop()
        if variable in seen:
            continue
        seen.add(variable)
        if variable in stops or (node := variable.owner) is None:
            continue
        if node_kind(node) in _LINEAR:
            pending += node.inputs
        elif node_kind(node) in ("Mul", "Dot"):
            unknown = [x for x in node.inputs if not stops.isdisjoint(upstream([x], stops))]
            pending += unknown if len(unknown) == 1 else []
    return seen & stops


def _covariance_inputs(term: Variable, stops: set[Variable]) -> set[Variable]:
    """What reaches a term through its covariance matrix, or through a Cholesky factor."""
    matrices = [
        x
        for x in upstream(term.owner.inputs, stops)
        if x.owner and node_kind(x.owner) == "Cholesky"
    ]
    if kind(term.owner.op) == "MvNormalRV":
        matrices.append(term.owner.op.dist_params(term.owner)[1])
    return set(upstream(matrices, stops))


def _autoregression_coefficients(term: Variable, stops: set[Variable]) -> set[Variable]:
    name = kind(term.owner.op) if term.owner else ""
    if name == "CARRV":
        return set(upstream([term.owner.op.dist_params(term.owner)[2]], stops))
    return set(upstream(term.owner.inputs[:1], stops)) if name == "AutoRegressiveRV" else set()
