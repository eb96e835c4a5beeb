"""Free variables that act as scales."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_exactbox.model import LogPrior
from pymc_exactbox.recognition.algebra.forms import Form, Key, Logarithm, Shape
from pymc_exactbox.recognition.algebra.interpreter import Interpreter
from pymc_exactbox.recognition.algebra.operations import is_symbolic, shape_of
from pymc_exactbox.recognition.algebra.powers import MAX_SCALES_IN_ARRAY
from pymc_exactbox.recognition.algebra.staging import Deferred, defer
from pymc_exactbox.recognition.graph.nodes import kind, node_kind, quoted, upstream
from pymc_exactbox.recognition.graph.refusals import Obstacle, Unreadable
from pymc_exactbox.recognition.variables import priors, transforms


@dataclass(frozen=True)
class Declared:
    """One element of a scale variable. `prior`, perhaps deferred, is that of its base's log."""

    variable: Variable
    index: Shape
    name: str
    is_log: bool
    prior: Any


def exponentiated(model: pm.Model) -> set[Variable]:
    """Everything that reaches the model's density through an exponential."""
    random_variables = set(model.basic_RVs)
    parameters = [x for rv in random_variables for x in rv.owner.inputs]
    exponents = [
        x.owner.inputs[-1]
        for x in upstream([*parameters, *model.potentials], random_variables)
        if x.owner is not None and node_kind(x.owner) in ("Exp", "Exp2", "Pow")
    ]
    return set(upstream(exponents, random_variables))


def find_density(rv: Variable, is_log: bool) -> priors.PriorOf | None:
    op = rv.owner.op
    if kind(op) == "TruncatedRV" and not is_log:
        base = priors.POSITIVE.get(kind(op.base_rv_op))
        return priors.truncated(base) if base and base.distribution else None
    family = (priors.LOGARITHMIC if is_log else priors.POSITIVE).get(kind(op))
    return family.density if family and not family.signed else None


class ScaleVariables:
    """Reads scale variables, and numbers their elements in the order they are added."""

    def __init__(self, read: Interpreter) -> None:
        self.read = read
        self.declared: list[Declared] = []
        self.notes: list[str] = []

    def add(self, rv: Variable, is_log: bool) -> Form:
        node, density = rv.owner, find_density(rv, is_log)
        assert density is not None
        role = "the logarithm of a scale, since it is exponentiated" if is_log else "a scale"
        truncated = kind(node.op) == "TruncatedRV"
        inputs = node.inputs[2:] if truncated else node.op.dist_params(node)
        parameters = [self.read(x) for x in inputs]
        if any(map(is_symbolic, parameters)):
            culprits = self.read.parents(*inputs)
            message = f"it can only be {role}, but its prior depends on {quoted(culprits)}"
            raise Obstacle(message, culprits, [rv])
        shape = self._shape(rv, parameters) if truncated else self.read.draw_shape(node)
        size = math.prod(shape)
        if size > MAX_SCALES_IN_ARRAY:
            raise Obstacle(f"it can only be {role}, but it has {size:,} elements", [rv])
        if kind(node.op) in ("FlatRV", "HalfFlatRV"):
            self.notes.append(f"'{rv.name}' has an improper prior")

        transform = self.read.model.rvs_to_transforms[rv]
        lowest, highest = (np.broadcast_to(end, shape) for end in transforms.reach(self.read, rv))
        types = tuple(priors.Varying if isinstance(x, Deferred) else float for x in parameters)
        terms: list[tuple[Key, Any]] = []
        for position, index in enumerate(np.ndindex(shape)):
            element = _Element(
                density, types, shape, index, is_log, lowest.item(index), highest.item(index)
            )
            try:
                prior = defer(element.prior, *parameters)
            except _SupportCut:
                raise transforms.restriction(rv, transform) from None
            except Unreadable as reason:
                raise Obstacle(f"it can only be {role}, but it has {reason}", [rv]) from None
            number = len(self.declared)
            self.declared.append(Declared(rv, index, self._label(rv, index), is_log, prior))
            key: Key = (Logarithm(number), ()) if is_log else (None, ((number, 1.0),))
            terms.append((key, np.eye(size, 1, -position)))
        return Form(shape, terms)

    def _shape(self, rv: Variable, parameters: list[Any]) -> Shape:
        size = self.read(rv.owner.inputs[1])
        if size is None:
            return np.broadcast_shapes(*(shape_of(x) for x in parameters))
        return tuple(int(length) for length in size)

    def _label(self, rv: Variable, index: Shape) -> str:
        if not index:
            return rv.name
        model = self.read.model
        dims = model.named_vars_to_dims.get(rv.name) or [None] * len(index)
        labels = (
            position if model.coords.get(dim) is None else model.coords[dim][position]
            for dim, position in zip(dims, index, strict=True)
        )
        return f"{rv.name}[{', '.join(map(str, labels))}]"


class _SupportCut(ValueError):
    """A transform does not reach all of a prior's support."""


@dataclass(frozen=True)
class _Element:
    """One element of a scale variable, with the range that its transform reaches."""

    density: priors.PriorOf
    types: tuple[type[float], ...]
    shape: Shape
    index: Shape
    is_log: bool
    lowest: float
    highest: float

    def prior(self, *parameters: np.ndarray) -> LogPrior:
        pairs = zip(self.types, parameters, strict=True)
        numbers = [number(np.broadcast_to(x, self.shape)[self.index]) for number, x in pairs]
        try:
            prior = self.density(*numbers)
        except (ValueError, ArithmeticError):
            raise ValueError(f"its prior has parameters that are not valid: {numbers}") from None
        ends = [self.lowest, self.highest]
        if not self.is_log:
            ends = [math.log(end) if end > 0 else -math.inf for end in ends]
        if ends[0] > prior.lower or ends[1] < prior.upper:
            raise _SupportCut("a scale's transform does not reach all of its prior's support")
        return prior
