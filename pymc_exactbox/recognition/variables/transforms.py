"""PyMC's transforms: whether one cuts a variable's support, and the way to its space."""

from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from pymc_exactbox.recognition.algebra.interpreter import Interpreter
from pymc_exactbox.recognition.algebra.operations import is_symbolic
from pymc_exactbox.recognition.algebra.staging import Deferred
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.nodes import kind
from pymc_exactbox.recognition.graph.refusals import Obstacle

_RANGES = {"LogTransform": (0.0, inf), "LogExpM1": (0.0, inf), "LogOddsTransform": (0.0, 1.0)}
_CHAINS = "Chain", "ChainedTransform"
_OWN_LIMITS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "UniformRV": lambda lower, upper: (lower, upper),
    "ParetoRV": lambda _, minimum: (minimum, None),
}


def restriction(rv: Variable, transform: object) -> Obstacle:
    return Obstacle(
        f"its transform, {type(transform).__name__}, may confine the sampler to part of the "
        "prior's support; use the default transform, and put any bounds in the prior",
        [rv],
    )


def without_order(transform: Any) -> tuple[int, Any]:
    """1 if it makes the last axis rise, -1 if fall, or 0, and what it does to each element."""
    *inner, last = transform.transform_list if kind(transform) in _CHAINS else [transform]
    is_positive = getattr(last, "positive", False)
    if kind(last) != "Ordered" or len(inner) + is_positive > 1:
        return 0, transform
    each = pm.distributions.transforms.log if is_positive else next(iter(inner), None)
    return 1 if getattr(last, "ascending", True) else -1, each


def reach(read: Interpreter, rv: Variable, transform: Any) -> tuple[ArrayLike, ArrayLike]:
    """The lowest and highest values that a sampler can give each element."""
    if transform is None:
        return -inf, inf
    if kind(transform) in _RANGES:
        return _RANGES[kind(transform)]
    if kind(transform) not in ("Interval", "IntervalTransform"):
        raise restriction(rv, transform)
    limits = transform.args_fn(*rv.owner.inputs)
    ends = [read(x) if isinstance(x, Variable) else x for x in limits]
    # An order would be of the elements' shares of their limits, and not of the elements.
    is_whole = transform is read.model.rvs_to_transforms[rv]
    if is_whole and any(map(is_symbolic, ends)) and kind(rv.owner.op) in _OWN_LIMITS:
        own = _OWN_LIMITS[kind(rv.owner.op)](*rv.owner.op.dist_params(rv.owner))
        if all(x is None or x is y for x, y in zip(limits, own, strict=True)):
            return -inf, inf
    if any(is_symbolic(end) or isinstance(end, Deferred) for end in ends):
        raise Obstacle("its bounds depend on another variable", [rv])
    return -inf if ends[0] is None else ends[0], inf if ends[1] is None else ends[1]


def require_whole_space(read: Interpreter, rv: Variable) -> None:
    """Refuse a Gaussian variable unless its transform reaches all of its support."""
    transform = read.model.rvs_to_transforms[rv]
    if kind(rv.owner.op) == "ZeroSumNormalRV":
        axes = list(range(-rv.owner.op.ndim_supp, 0))
        if kind(transform) != "ZeroSumTransform" or sorted(transform.zerosum_axes) != axes:
            raise Obstacle("a ZeroSumNormal needs its default transform", [rv])
    elif transform is not None:
        raise restriction(rv, transform)


def natural_value(model: pm.Model, rv: Variable) -> Variable:
    """The graph from a free variable's entry in a point to its natural scale."""
    value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
    return value if transform is None else transform.backward(value, *rv.owner.inputs)


class ToPoint:
    """Takes natural values of some free variables, by name, to entries of a point."""

    def __init__(self, model: pm.Model, variables: list[Variable]) -> None:
        self._names = [rv.name for rv in variables]
        self._keys = [model.rvs_to_values[rv].name for rv in variables]
        outputs = []
        for rv in variables:
            transform = model.rvs_to_transforms[rv]
            outputs.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        self._program = Program(variables, outputs)

    def __call__(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        entries = self._program(*(np.asarray(values[name], dtype=float) for name in self._names))
        return {key: np.asarray(entry) for key, entry in zip(self._keys, entries, strict=True)}
