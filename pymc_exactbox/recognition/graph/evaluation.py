"""Evaluate PyTensor graphs in NumPy, without the rewrites and compilation that take seconds."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

from pymc_exactbox.recognition.graph.nodes import kind

Runner = Callable[..., list[Any]]
_MANY, _SMALL = 64, 8

# Scalar ops that name no NumPy function, or one that takes fewer arguments than they do.
_FUNCTIONS: dict[str, Any] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda model, x: np.broadcast_arrays(model, x)[1],
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Reciprocal": lambda x: 1.0 / x,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
}


def stored_value(variable: Variable) -> Any:
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        value = variable.get_value(borrow=True)
        # pm.set_data masks NaN, but the logp ignores the mask.
        return value.data if isinstance(value, np.ma.MaskedArray) else value
    raise ValueError(f"the model uses the symbolic input '{variable}', which has no value")


def runner(node: Apply) -> Runner:
    """A function from the values of a node's inputs to those of its outputs."""
    op = node.op
    if kind(op) == "Elemwise" and len(node.outputs) == 1:
        return _elementwise(op.scalar_op, node.outputs[0].type.dtype)
    if kind(op) == "Blockwise":
        return _batched(node)
    if kind(op) == "Sum" and node.inputs[0].type.ndim == 0:  # CAR's logp gives a scalar an axis
        return lambda x: [np.asarray(x, dtype=node.outputs[0].type.dtype)]
    if isinstance(op, OpFromGraph):
        return Program(op.inner_inputs, op.inner_outputs)
    if kind(op) in ("Scan", "IfElse"):
        inputs = [variable.type() for variable in node.inputs]
        outputs = node.clone_with_new_inputs(inputs).outputs
        return pytensor.function(inputs, outputs, on_unused_input="ignore")
    return functools.partial(perform, op, node)


def perform(op: Op, node: Apply, *inputs: Any) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(node, list(inputs), storage)
    return [cell[0] for cell in storage]


def _elementwise(scalar_op: Op, dtype: str) -> Runner:
    name = kind(scalar_op)
    function = _FUNCTIONS.get(name) or _numpy_function(scalar_op)
    computes_floats = dtype.startswith("float") and name not in ("Cast", "Switch")

    def run(*inputs: Any) -> list[Any]:
        working = dtype
        # PyMC 5 types the literal 3 so that 1 / 3 and log(3) are float32. PyMC 6 does not.
        if dtype == "float32" and name != "Cast" and all(np.size(x) == 1 for x in inputs):
            working = "float64"
        if computes_floats:
            inputs = tuple(np.asarray(x, dtype=working) for x in inputs)
        return [np.asarray(function(*inputs), dtype=working)]

    return run


def _numpy_function(scalar_op: Op) -> Callable[..., Any]:
    path, n_inputs, _ = getattr(scalar_op, "nfunc_spec", None) or ("", -1, 0)
    if path and n_inputs == scalar_op.nin:
        module, _, name = path.rpartition(".")
        return getattr(importlib.import_module(module or "numpy"), name)
    return lambda *inputs: np.frompyfunc(scalar_op.impl, len(inputs), 1)(*inputs)


def _batched(node: Apply) -> Runner:
    op = node.op
    if kind(op.core_op) == "Dot":
        return lambda left, right: [left @ right]
    n_batch = op.batch_ndim(node)
    blanks = [x.type.clone(shape=x.type.shape[n_batch:])() for x in node.inputs]
    core = runner(op.core_op.make_node(*blanks))

    def run(*inputs: Any) -> list[Any]:
        if n_batch == 0:
            return core(*inputs)
        batch = np.broadcast_shapes(*(x.shape[:n_batch] for x in inputs))
        if (whole := _small_at_once(op.core_op, inputs, math.prod(batch))) is not None:
            return [whole]
        spread = [np.broadcast_to(x, batch + x.shape[n_batch:]) for x in inputs]
        results = [core(*(np.asarray(x[at]) for x in spread)) for at in np.ndindex(batch)]
        stacks = [np.stack(output) for output in zip(*results, strict=True)]
        return [stack.reshape(batch + stack.shape[1:]) for stack in stacks]

    return run


def _small_at_once(op: Any, inputs: Sequence[np.ndarray], count: int) -> np.ndarray | None:
    """Many small Cholesky factors or triangular solves, unless one of them fails."""
    if kind(op) not in ("Cholesky", "SolveTriangular") or not op.lower or count < _MANY:
        return None
    matrix, size = inputs[0], inputs[0].shape[-1]
    if size > _SMALL or any(x.dtype != float for x in inputs):
        return None
    if kind(op) == "Cholesky":
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix)
        return None
    if op.unit_diagonal or op.b_ndim != 1 or inputs[1].shape[-1] != size:
        return None
    found: list[np.ndarray] = []
    with np.errstate(all="ignore"):
        for i in range(size):
            known = sum(matrix[..., i, j] * x for j, x in enumerate(found))
            found.append((inputs[1][..., i] - known) / matrix[..., i, i])
    solution = np.stack(found, axis=-1)
    return solution if np.isfinite(solution).all() else None


class Program:
    """A graph as a function. What does not depend on the inputs is computed once."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        fixed: Mapping[Variable, Any] | None = None,
    ) -> None:
        fixed = fixed or {}
        slots = {variable: slot for slot, variable in enumerate([*inputs, *fixed])}
        self._start: list[Any] = [*[None] * len(inputs), *fixed.values()]
        self._steps: list[tuple[Runner, list[int], list[int], list[int]]] = []
        varying = set(range(len(inputs)))

        def slot_of(variable: Variable, value: Any = None) -> int:
            if variable not in slots:
                slots[variable] = len(self._start)
                self._start.append(stored_value(variable) if variable.owner is None else value)
            return slots[variable]

        for node in toposort(outputs, blockers=list(slots)):
            reads = [slot_of(variable) for variable in node.inputs]
            if varying.isdisjoint(reads):
                with np.errstate(all="ignore"):
                    results = runner(node)(*(self._start[slot] for slot in reads))
                for variable, result in zip(node.outputs, results, strict=True):
                    slot_of(variable, result)
            else:
                writes = [slot_of(variable) for variable in node.outputs]
                varying.update(writes)
                self._steps.append((runner(node), reads, writes, []))
        self._outputs = [slot_of(variable) for variable in outputs]

        needed = set(self._outputs)
        for _, reads, _, last_reads in reversed(self._steps):
            last_reads.extend(set(reads) - needed)
            needed.update(reads)
        self._start = [x if slot in needed else None for slot, x in enumerate(self._start)]

    def __call__(self, *inputs: Any) -> list[Any]:
        values = [*inputs, *self._start[len(inputs) :]]
        with np.errstate(all="ignore"):
            for run, reads, writes, last_reads in self._steps:
                for slot, result in zip(writes, run(*(values[i] for i in reads)), strict=True):
                    values[slot] = result
                for slot in last_reads:
                    values[slot] = None
        return [values[slot] for slot in self._outputs]
