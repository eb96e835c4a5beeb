"""Free variables that act as scales."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_exactbox.model import LogPrior
from pymc_exactbox.recognition.algebra import forms, powers
from pymc_exactbox.recognition.algebra.forms import (
    REST,
    SIGN,
    Form,
    Key,
    Logarithm,
    Monomial,
    Shape,
)
from pymc_exactbox.recognition.algebra.interpreter import Interpreter
from pymc_exactbox.recognition.algebra.operations import as_form, is_symbolic, shape_of
from pymc_exactbox.recognition.algebra.powers import MAX_SCALES_IN_ARRAY
from pymc_exactbox.recognition.algebra.staging import Deferred, current, defer, pattern
from pymc_exactbox.recognition.graph.nodes import kind, node_kind, quoted, upstream
from pymc_exactbox.recognition.graph.refusals import Obstacle, Unreadable
from pymc_exactbox.recognition.variables import priors, transforms

# A posterior of more axes than this is better estimated than proved with hidden variances.
MOST_WITH_HIDDEN = 6


@dataclass(frozen=True)
class Declared:
    """One element of a scale variable, or the root of a coefficient's hidden variance.

    `prior`, perhaps deferred, is that of the log of its base over `parent`. It exceeds the scale
    that `above` numbers.
    """

    variable: Variable
    index: Shape
    name: str
    is_log: bool
    prior: Any
    parent: Monomial = ()
    above: int | None = None
    is_signed: bool = False
    is_hidden: bool = False


def exponentiated(model: pm.Model, with_priors: bool = False) -> set[Variable]:
    """Everything that reaches the model's density through an exponential.

    `with_priors` adds what shifts the log of a scale, through its prior.
    """
    random_variables = set(model.basic_RVs)
    parameters = [x for rv in random_variables for x in rv.owner.inputs]
    exponents = [
        x.owner.inputs[-1]
        for x in upstream([*parameters, *model.potentials], random_variables)
        if x.owner is not None and node_kind(x.owner) in ("Exp", "Exp2", "Pow")
    ]
    found = set(upstream(exponents, random_variables))
    for rv in reversed(model.free_RVs) if with_priors else ():
        if kind(rv.owner.op) == "LogNormalRV" or (kind(rv.owner.op) == "NormalRV" and rv in found):
            found.update(upstream(rv.owner.op.dist_params(rv.owner)[:1], random_variables))
    return found


def find_density(rv: Variable, is_log: bool) -> priors.PriorOf | None:
    op = rv.owner.op
    if kind(op) == "TruncatedRV" and not is_log:
        base = priors.POSITIVE.get(kind(op.base_rv_op))
        return priors.truncated(base) if base and base.distribution else None
    family = (priors.LOGARITHMIC if is_log else priors.POSITIVE).get(kind(op))
    return family.density if family and not family.signed else None


class ScaleVariables:
    """Reads scale variables, and numbers their elements in the order they are added.

    Their priors may depend on each other only if `may_couple`. `log_masses` are the parts of
    those priors that are multiples of the log of a base.
    """

    def __init__(self, read: Interpreter, may_couple: bool = False) -> None:
        self.read, self._may_couple = read, may_couple
        self.declared: list[Declared] = []
        self.log_masses: list[Form] = []
        self.notes: list[str] = []

    def add(self, rv: Variable, is_log: bool, is_signed: bool = False) -> Form:
        node, family = rv.owner, kind(rv.owner.op)
        density = priors.SYMMETRIC[family].density if is_signed else find_density(rv, is_log)
        density = density or priors.beta
        role = "the logarithm of a scale, since it is exponentiated" if is_log else "a scale"
        truncated = family == "TruncatedRV"
        inputs = node.inputs[2:] if truncated else node.op.dist_params(node)
        parameters = [self.read(x) for x in inputs]
        shape = self._shape(rv, parameters) if truncated else self.read.draw_shape(node)
        size, parents = math.prod(shape), None
        if any(map(is_symbolic, parameters)):
            if self._may_couple and not is_signed and size <= MAX_SCALES_IN_ARRAY:
                parents = _take_out_parents(family, is_log, parameters, shape)
            if parents is None:
                culprits = self.read.parents(*inputs)
                message = f"a proof would take it as {role}, but its prior depends on "
                message += quoted(culprits)
                raise Obstacle(
                    message + " other than for its scale" * self._may_couple, culprits, [rv]
                )
        if size > MAX_SCALES_IN_ARRAY:
            raise Obstacle(f"a proof would take it as {role}, but it has {size:,} elements", [rv])
        if family in ("FlatRV", "HalfFlatRV"):
            self.notes.append(f"'{rv.name}' has an improper prior")

        transform = self.read.model.rvs_to_transforms[rv]
        order, lowest, highest = self._reach(rv, shape, is_signed)
        types = tuple(priors.Varying if isinstance(x, Deferred) else float for x in parameters)
        terms: list[tuple[Key, Any]] = []
        for position, index in enumerate(np.ndindex(shape)):
            parent, ends = parents[position] if parents else (), (lowest[index], highest[index])
            element = _Element(density, types, shape, index, is_log, *ends, bool(parent))
            try:
                prior = defer(element.prior, *parameters)
            except _SupportCut:
                raise transforms.restriction(rv, transform) from None
            except Unreadable as reason:
                message = f"a proof would take it as {role}, but it has {reason}"
                raise Obstacle(message, [rv]) from None
            number, name = len(self.declared), self._label(rv, index)
            above = number - order if order and 0 <= index[-1] - order < shape[-1] else None
            self.declared.append(Declared(rv, index, name, is_log, prior, parent, above, is_signed))
            base = ((number, 1.0), (SIGN + number, 1.0))[: 1 + is_signed]
            key: Key = (Logarithm(number), ()) if is_log else (None, base)
            terms.append((key, np.eye(size, 1, -position)))
            is_bounded = family in ("BetaRV", "UniformRV") and not (
                is_log or is_signed or parent or order
            )
            if self._may_couple and is_bounded and current(prior).upper <= 0:
                self.read.shares.add(number)
            if family == "BetaRV":
                power = as_form(defer(np.subtract, parameters[1], 1.0)).broadcast(shape)[index]
                self.log_masses.append(forms.multiply(forms.log_of(((REST + number, 1.0),)), power))
        return Form(shape, terms)

    def add_hidden(self, rv: Variable, shape: Shape, variances: list[LogPrior]) -> list[Monomial]:
        """The root of each element's hidden variance, from the prior of that variance's log."""
        start = len(self.declared)
        for index, prior in zip(np.ndindex(shape), variances, strict=True):
            name = f"hidden variance of {self._label(rv, index)}"
            root = prior.substitute(2.0)
            self.declared.append(Declared(rv, index, name, False, root, is_hidden=True))
        return [((k, 1.0),) for k in range(start, len(self.declared))]

    def _reach(self, rv: Variable, shape: Shape, is_signed: bool) -> tuple[int, Any, Any]:
        """The order that a transform imposes, and the range of each element's base."""
        transform = self.read.model.rvs_to_transforms[rv]
        order, each = transforms.without_order(transform)
        if order and (is_signed or not self._may_couple):
            raise transforms.restriction(rv, transform)
        lowest, highest = (np.broadcast_to(x, shape) for x in transforms.reach(self.read, rv, each))
        if order:
            if not shape or any((end != end[..., :1]).any() for end in (lowest, highest)):
                raise transforms.restriction(rv, transform)
            # With only an upper end, the order is of the distances from that end.
            if (np.isinf(lowest) & np.isfinite(highest)).any():
                order = -order
            self.notes.append(f"the order of '{rv.name}' cuts its prior, which is not normalised")
        if is_signed:
            return order, np.zeros(shape), np.minimum(highest, -lowest)
        return order, lowest, highest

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


def _take_out_parents(
    family: str, is_log: bool, parameters: list[Any], shape: Shape
) -> list[Monomial] | None:
    """The monomial by which each element's prior is stretched, if that is all that is unknown.

    What is left of that parameter takes its place in `parameters`.
    """
    place = priors.SHIFTS.get(family, None if is_log else priors.STRETCHES.get(family))
    if [k for k, x in enumerate(parameters) if is_symbolic(x)] != [place] or place is None:
        return None
    if family == "UniformRV" and np.any(pattern(defer(np.asarray, parameters[0]))):
        return None
    try:
        form = as_form(parameters[place]).broadcast(shape)
        logs = form if family in priors.SHIFTS else powers.logarithm(form)
    except Unreadable:
        return None
    exponents = sorted(powers.log_coefficients(logs).items())
    if not powers.is_log_linear(logs) or any(isinstance(x, Deferred) for _, x in exponents):
        return None
    known = logs.array()
    parameters[place] = known if family in priors.SHIFTS else defer(np.exp, known)
    return [tuple((k, a.item(i)) for k, a in exponents if a.item(i)) for i in range(form.size)]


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
    has_parent: bool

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
        support = LogPrior() if self.has_parent else prior
        if ends[0] > support.lower or ends[1] < support.upper:
            raise _SupportCut("a scale's transform does not reach all of its prior's support")
        return prior
