"""Walk a graph, giving each variable an array or a form."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import CAReduce

from pymc_exactbox.recognition.algebra.forms import Form, Shape, Unregistered, has_sign
from pymc_exactbox.recognition.algebra.operations import (
    apply_rule,
    as_form,
    is_lookup,
    is_symbolic,
    settle,
    shape_of,
)
from pymc_exactbox.recognition.algebra.powers import with_rests
from pymc_exactbox.recognition.algebra.staging import (
    Deferred,
    current,
    defer,
    nonzero_along,
    pattern,
)
from pymc_exactbox.recognition.graph.evaluation import runner, stored_value
from pymc_exactbox.recognition.graph.nodes import (
    SHAPE_OPS,
    is_random,
    kind,
    node_kind,
    quoted,
    upstream,
)
from pymc_exactbox.recognition.graph.refusals import Obstacle, Unreadable

# The shape of their result does not depend on the values of their inputs.
_SHAPE_PRESERVING = {"DimShuffle", "ViewOp", "MakeVector", "Dot", "CumOp", "ScalarFromTensor"}


class Interpreter:
    """Values of graph variables. The model's own are put in `values` before they are needed."""

    def __init__(self, model: pm.Model, block: Iterable[Variable]) -> None:
        self.model = model
        self.block = frozenset(block)
        self.values: dict[Variable, Any] = {}
        # The scales that lie between 0 and 1, and may be taken from 1.
        self.shares: set[int] = set()
        self._random_variables = frozenset(model.basic_RVs)

    def parents(self, *variables: Variable) -> frozenset[Variable]:
        """The block's variables that these are computed from."""
        found = upstream(variables, self._random_variables)
        return self.block.intersection(self.model.values_to_rvs.get(x, x) for x in found)

    @contextmanager
    def blaming(self, what: str, *variables: Variable) -> Iterator[None]:
        """Turn `Unreadable` into an obstacle that names what `variables` are computed from."""
        try:
            yield
        except Unreadable as reason:
            culprits = self.parents(*variables)
            named = f"{what} depends on {quoted(culprits)} through" if culprits else f"{what} has"
            raise Obstacle(f"{named} {reason}", culprits) from None

    def __call__(self, output: Variable) -> Any:
        return self._walk(output, self.values, top_level=True)

    def _walk(self, output: Variable, values: dict[Variable, Any], top_level: bool) -> Any:
        pending = [output]  # no recursion: a sum written in a loop makes a deep graph
        while pending:
            variable = pending[-1]
            node = variable.owner
            if variable in values:
                pending.pop()
            elif node is None:
                values[variable] = stored_value(variable)
            elif variable in self.model.observed_RVs:
                values[variable] = self(self.model.rvs_to_values[variable])
            elif missing := [x for x in node.inputs if x not in values]:
                pending.extend(missing)
            else:
                inputs = [values[x] for x in node.inputs]
                try:
                    results = self._apply(node, inputs)
                except Unreadable as reason:
                    if not top_level:
                        raise
                    raise self._obstacle(node, inputs, reason) from None
                values.update(zip(node.outputs, results, strict=True))
        return values[output]

    def _obstacle(self, node: Apply, inputs: list[Any], reason: Unreadable) -> Obstacle:
        pairs = zip(node.inputs, inputs, strict=True)
        sides = [self.parents(variable) for variable, value in pairs if is_symbolic(value)]
        culprits = frozenset().union(*sides)
        if not culprits:
            return Obstacle(f"it uses a random draw or shape that cannot be read ({reason})")
        ways_out = sides if node_kind(node) in ("Mul", "Dot") else [culprits]
        message = f"it depends on {quoted(culprits)} through {reason}"
        is_plain = node_kind(node) in ("Cholesky", "MatrixInverse")
        return Obstacle(message, *ways_out, is_operation=not is_plain)

    def _apply(self, node: Apply, inputs: list[Any]) -> list[Any]:
        name = kind(node.op)
        if is_random(node):
            if "Minibatch" in type(node.op).__name__:
                raise Obstacle("it uses a Minibatch; give the model all of its data")
            shape = self.draw_shape(node)
            draw = Form(shape, [((Unregistered(), ()), np.ones((int(np.prod(shape)), 1)))])
            return [draw] * len(node.outputs)
        if name in SHAPE_OPS and not getattr(inputs[0], "ragged", False):
            lengths = np.array(shape_of(inputs[0]), dtype=np.int64)
            return [lengths if name == "Shape" else np.asarray(lengths[node.op.i])]
        if name == "AllocEmpty" and not any(isinstance(x, Deferred) for x in inputs):
            return [np.zeros([int(length) for length in inputs], dtype=node.op.dtype)]
        if name == "Elemwise":
            _check_broadcast(node, inputs)
        if node_kind(node) == "Dot":
            inputs = [
                _triangular(value) if getattr(x.tag, "lower_triangular", False) else value
                for x, value in zip(node.inputs, inputs, strict=True)
            ]
        if isinstance(node.op, OpFromGraph):
            inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
            return [self._walk(x, inner, top_level=False) for x in node.op.inner_outputs]
        if any(map(is_symbolic, inputs)):
            results = apply_rule(node, inputs)
            if self.shares and node_kind(node) in ("Add", "Sub") and isinstance(results[0], Form):
                return [with_rests(results[0], self.shares)]
            return results
        return _compute(node, inputs)

    def draw_shape(self, node: Apply) -> Shape:
        """The shape of a draw from a scalar distribution, or from one of vectors."""
        op = node.op
        if not hasattr(op, "dist_params") or op.ndim_supp > 1 or op.ndims_params is None:
            raise Unreadable("a random draw whose shape is not known")
        shapes = [shape_of(self(parameter)) for parameter in op.dist_params(node)]
        batches = [s[: len(s) - n] for s, n in zip(shapes, op.ndims_params, strict=True)]
        if (batch := self.size(node)) is None:
            batch = np.broadcast_shapes(*batches)
        return batch + (shapes[0][-1:] if op.ndim_supp else ())

    def size(self, node: Apply) -> Shape | None:
        parameter = node.op.size_param(node)
        size = None if parameter is None else self(parameter)
        if isinstance(size, Deferred) or is_symbolic(size):
            raise Unreadable("a size that is random")
        return None if size is None else tuple(int(length) for length in size)


def _check_broadcast(node: Apply, inputs: list[Any]) -> None:
    """PyTensor, unlike NumPy, stretches only the axes that were declared to have length one."""
    shapes = [x.shape if is_symbolic(x) else np.shape(current(x)) for x in inputs]
    for axis in range(node.outputs[0].type.ndim):
        pairs = zip(shapes, node.inputs, strict=True)
        if len({shape[axis] for shape, x in pairs if not x.type.broadcastable[axis]}) > 1:
            raise ValueError(f"shapes {' and '.join(map(str, shapes))} do not match")


def _triangular(value: Any) -> Any:
    """Hold a matrix to PyMC's promise that it is lower triangular, which compiling relies on."""
    shape = shape_of(value)

    def check(entries: Any) -> Any:
        if np.triu(nonzero_along(entries, 1).reshape(shape), 1).any():
            raise ValueError(
                "its chol is not triangular on the side that `lower` names, so PyMC's samplers "
                "and its draws may follow different covariances. Use np.linalg.cholesky (SciPy's "
                "is upper triangular), or give cov"
            )
        return entries

    form = as_form(value)
    if has_sign(form):
        raise Unreadable("a Cholesky factor that may be negative")
    terms = form.terms.items()
    return settle(Form(shape, ((k, defer(check, m, support=pattern(m))) for k, m in terms)))


def _compute(node: Apply, inputs: list[Any]) -> list[Any]:
    run = runner(node)
    if len(node.outputs) == 1:
        results = [defer(lambda *values: run(*values)[0], *inputs)]
    else:
        together = defer(run, *inputs)
        results = [defer(operator.getitem, together, i) for i in range(len(node.outputs))]
    for variable, result in zip(node.outputs, results, strict=True):
        if isinstance(result, Deferred) and None in getattr(variable.type, "shape", (None,)):
            result.ragged = _may_change_shape(node, inputs)
    return results


def _may_change_shape(node: Apply, inputs: list[Any]) -> bool:
    deferred = [x for x in inputs if isinstance(x, Deferred)]
    if any(x.ragged for x in deferred) or node_kind(node) in ("ARange", "Nonzero", "Unique"):
        return True
    if kind(node.op) in {"Elemwise", *_SHAPE_PRESERVING} or isinstance(node.op, CAReduce):
        return False
    return not is_lookup(node) and any(np.asarray(x.value).dtype.kind in "biu" for x in deferred)
