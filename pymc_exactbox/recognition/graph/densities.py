"""The graph of PyMC's own log density for one term of a model.

`Model.logp` rewrites the whole graph first, which takes longer than all the rest of a reading.
"""

import functools

import pymc as pm
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.graph.type import Type
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import TensorType

from pymc_exactbox.recognition.graph.nodes import is_random, kind

# The positions of the inputs that are distributions rather than parameters.
_NESTED = {"RandomWalkRV": (0, 1), "AutoRegressiveRV": (2,)}
_NEEDS_CONSTANTS = {"LKJCorrRV"}


def log_density(model: pm.Model, term: Variable) -> Variable:
    """A function of the model's random variables, which stand for their untransformed values."""
    if term in model.potentials:
        return term
    node = term.owner
    if isinstance(node.op, RandomVariable) and kind(node.op):
        types = tuple(tuple(x.type for x in side) for side in (node.inputs, node.outputs))
        blanks, logp = _template(node.op, *types, term.index)
        actual = dict(zip(blanks, (term, *node.inputs), strict=True))
    else:
        value = term.type()
        actual = {value: term}
        blank = Apply(node.op, _blank_inputs(node, actual), [x.type() for x in node.outputs])
        logp = pm.logp(blank.outputs[term.index], value)
    return _filled_in(logp, actual)


def _filled_in(output: Variable, actual: dict[Variable, Variable]) -> Variable:
    """As `graph_replace`, but without walking the graphs that are put in."""
    for node in toposort([output]):
        inputs = [actual.get(x, x) for x in node.inputs]
        copy = Apply(node.op, inputs, [x.clone() for x in node.outputs])
        actual.update(zip(node.outputs, copy.outputs, strict=True))
    return actual.get(output, output)


@functools.lru_cache(maxsize=128)
def _template(
    op: Op, inputs: tuple[Type, ...], outputs: tuple[Type, ...], index: int
) -> tuple[list[Variable], Variable]:
    node = Apply(op, [make() for make in inputs], [make() for make in outputs])
    value = outputs[index]()
    return [value, *node.inputs], pm.logp(node.outputs[index], value)


def _blank_inputs(node: Apply, actual: dict[Variable, Variable]) -> list[Variable]:
    """Hide the parameters, since the logp of a time series clones whatever it is built from."""
    inputs = []
    for position, x in enumerate(node.inputs):
        if position in _NESTED.get(kind(node.op), ()) or _is_unnamed_distribution(x):
            inner = x.owner.clone_with_new_inputs(_blank_inputs(x.owner, actual))
            inputs.append(inner.outputs[x.index])
        elif kind(node.op) in _NEEDS_CONSTANTS:
            inputs.append(x)
        elif isinstance(x.type, TensorType) and not isinstance(x, Constant):
            inputs.append(x.type())
            actual[inputs[-1]] = x
        else:
            inputs.append(x)
    return inputs


def _is_unnamed_distribution(x: Variable) -> bool:
    """Such as the `sd_dist` of an LKJ covariance, or the parts of a mixture."""
    is_unnamed = isinstance(x.type, TensorType) and x.name is None
    return is_unnamed and x.owner is not None and is_random(x.owner)
