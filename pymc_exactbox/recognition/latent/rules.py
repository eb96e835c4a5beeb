"""What each PyTensor operation does to the values in `values`."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import sparse

from pymc_exactbox._compat import indexing_op
from pymc_exactbox.recognition.graph.evaluation import runner
from pymc_exactbox.recognition.graph.nodes import kind, node_kind
from pymc_exactbox.recognition.latent import links, matrices
from pymc_exactbox.recognition.latent.values import (
    Affine,
    Algebra,
    Blocked,
    Curved,
    Slotted,
    blocked,
    has_effects,
    is_constant,
    positions,
    shape_of,
)

_UNCHANGED = {
    "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "Identity",
    "DisconnectedGrad", "ZeroGrad", "Unbroadcast",
}  # fmt: skip
_MOVES_FIRST = {
    "DimShuffle", "Reshape", "JoinDims", "SplitDims", "Alloc", "Repeat", "Split", "Subtensor",
    "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "PermuteRowElements", "AllocDiag",
}  # fmt: skip
_JOINS = {"MakeVector", "Join", "BlockDiagonal", "FillDiagonal"}
_UPDATES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_PRODUCTS = {"Dot", "BatchedDot", "sparse.Dot", "sparse.StructuredDot"}
_REDUCTIONS: dict[str, Any] = {
    "All": np.all,
    "Any": np.any,
    "Prod": np.prod,
    "Max": np.max,
    "Min": np.min,
}


def has_rule(node: Apply) -> bool:
    """Of the operations that have a graph inside them."""
    return kind(node.op) in _MOVES_FIRST | _JOINS


def apply_rule(algebra: Algebra, node: Apply, inputs: list[Any]) -> list[Any]:
    """For a node of which some input is not constant."""
    name = node_kind(node)
    if name in _UNCHANGED or (name == "Cast" and node.outputs[0].type.dtype.startswith("float")):
        return inputs[:1]
    if name == "Second":
        if not any(isinstance(x, Blocked) for x in inputs):
            return [algebra.broadcast(inputs[1], np.broadcast_shapes(*map(shape_of, inputs)))]
    elif not any(isinstance(x, Blocked) for x in inputs):
        results = _by_rule(algebra, node, name, inputs)
        if results is not None:
            return results
        if not any(map(has_effects, inputs)):
            return _point_by_point(algebra, node, inputs)
    return [blocked(*inputs)] * len(node.outputs)


def _by_rule(algebra: Algebra, node: Apply, name: str, inputs: list[Any]) -> list[Any] | None:
    if kind(node.op) == "Elemwise" and len(node.outputs) == 1:
        return [_elementwise(algebra, node, name, inputs)]
    if name in _MOVES_FIRST:
        return _rearranged(algebra, node, inputs, range(1))
    if name in _JOINS:
        # Before PyTensor 3, the axis of a Join is its first input.
        has_axis = name == "Join" and node.inputs[0].type.ndim < node.inputs[-1].type.ndim
        return _rearranged(algebra, node, inputs, range(int(has_axis), len(inputs)))
    if any(isinstance(x, Curved) for x in inputs):
        return None
    if name in _UPDATES and kind(node.op) == name:
        return _updated(algebra, node, inputs)
    result = _contracted(algebra, node, name, inputs)
    return None if result is None else [result]


def _contracted(algebra: Algebra, node: Apply, name: str, inputs: list[Any]) -> Any:
    op, x = getattr(node.op, "core_op", node.op), inputs[0]
    if name in ("CheckParameterValue", "CheckAndRaise", "Assert"):
        return _checked(algebra, inputs) if name == "CheckParameterValue" else x
    if name in _PRODUCTS:
        is_batch_of_vectors = kind(node.op) == "Blockwise" and "," not in node.op.signature[:5]
        return None if is_batch_of_vectors else matrices.matmul(algebra, *inputs)
    if name == "Sum" and op is node.op:
        return algebra.total(x, op.axis)
    if name == "CumOp" and op.mode == "add" and op is node.op:
        return _running_total(algebra, x, op.axis)
    if name in ("SolveTriangular", "CholeskySolve", "Solve") and not has_effects(x):
        return _solution(algebra, op, name, *inputs)
    if any(map(has_effects, inputs)):
        return None
    if name == "Cholesky":
        return matrices.cholesky(algebra, x, op.lower)
    if name == "MatrixInverse":
        return matrices.inverse(algebra, x)
    if name in _REDUCTIONS and op is node.op:
        slots = algebra.slots(x)
        axes = tuple(range(slots.ndim) if op.axis is None else np.mod(op.axis, max(slots.ndim, 1)))
        if name != "Prod" and len(axes) == slots.ndim:
            slots, axes = np.unique(slots), (0,)
        function = functools.partial(_REDUCTIONS[name], axis=axes)
        return Slotted(algebra.tape.record(function, [slots], tuple(np.delete(slots.shape, axes))))
    return None


def _elementwise(algebra: Algebra, node: Apply, name: str, inputs: list[Any]) -> Any:
    run = runner(node)
    whole = [not x.type.dtype.startswith("float") for x in node.inputs]

    def function(*values: Any) -> Any:
        if any(whole):
            values = tuple(
                np.asarray(x).astype(variable.type.dtype) if is_whole else x
                for x, variable, is_whole in zip(values, node.inputs, whole, strict=True)
            )
        return run(*values)[0]

    moving = [has_effects(x) for x in inputs]
    is_real = node.outputs[0].type.dtype.startswith("float")
    if is_real and not any(isinstance(x, Curved) for x in inputs):
        if name in ("Add", "Mul"):
            # Constants first, so that the effects are scaled once.
            ordered = sorted(inputs, key=lambda x: (has_effects(x), not is_constant(x)))
            result = ordered[0]
            for x in ordered[1:]:
                if isinstance(result, Blocked):
                    break
                result = algebra.add(result, x) if name == "Add" else algebra.multiply(result, x)
            return result
        if any(moving) or isinstance(inputs[0], Affine) or isinstance(inputs[-1], Affine):
            found = _linear_elementwise(algebra, name, inputs, moving)
            if found is not None:
                return found
    if any(moving):
        return links.curve(algebra, name, function, inputs)
    return algebra.elementwise(function, *inputs)


def _linear_elementwise(algebra: Algebra, name: str, inputs: list[Any], moving: list[bool]) -> Any:
    first, last = inputs[0], inputs[-1]
    if name == "Neg":
        return algebra.multiply(first, -1.0)
    if name == "Sub":
        return algebra.add(first, algebra.multiply(last, -1.0))
    if name == "TrueDiv" and not moving[1]:
        return algebra.multiply(first, algebra.elementwise(lambda x: 1.0 / x, last))
    if name == "Sqr" or (name == "Pow" and is_constant(last) and np.all(last == 2)):
        base = algebra.broadcast(first, np.broadcast_shapes(*map(shape_of, inputs)))
        return algebra.multiply(base, base) if moving[0] else None
    if name == "Switch" and not moving[0] and any(moving):
        return _switched(algebra, *inputs)
    return None


def _switched(algebra: Algebra, condition: Any, *branches: Any) -> Any:
    plain = [0.0 if has_effects(x) else x for x in branches]
    result = algebra.elementwise(np.where, condition, *plain)
    for x, shares in zip(branches, [(1.0, 0.0), (0.0, 1.0)], strict=True):
        if has_effects(x):
            share = algebra.elementwise(np.where, condition, *shares)
            result = algebra.add(result, algebra.multiply(x, share))
    return result


def _checked(algebra: Algebra, inputs: list[Any]) -> Any:
    """Invalid parameters give no density."""
    result, *conditions = inputs
    if any(map(has_effects, conditions)):
        return blocked(*conditions)
    for condition in conditions:
        if is_constant(condition) and np.all(condition):
            continue
        if isinstance(result, Slotted):
            result = algebra.elementwise(np.where, condition, result, -np.inf)
        else:
            result = algebra.add(result, algebra.elementwise(np.where, condition, 0.0, -np.inf))
    return result


def _rearranged(
    algebra: Algebra, node: Apply, inputs: list[Any], data: Iterable[int]
) -> list[Any] | None:
    """Run the operation on the positions of the elements, counted from one; zero is a zero."""
    arguments, parts, count = list(inputs), [], 1
    for position in data:
        parts.append(inputs[position])
        shape = shape_of(inputs[position])
        arguments[position] = np.asarray(count + positions(shape), dtype=float)
        count += math.prod(shape)
    if not all(map(is_constant, arguments)):
        return None
    if node_kind(node) == "MakeVector":
        moved = [np.array(arguments)]
    elif all(x.type.dtype == "float64" for x in node.outputs) or kind(node.op) != "Join":
        moved = runner(node)(*arguments)
    else:
        return None
    moved = [np.asarray(which).astype(np.int64) for which in moved]
    if len(parts) == 1 and all(which.all() for which in moved):
        return [algebra.take(parts[0], which - 1) for which in moved]
    if any(isinstance(x, Curved) for x in parts):
        if not (links.are_one_curve(parts) and all(which.all() for which in moved)):
            return None
        inner = algebra.stack([x.inner for x in parts])
        return [Curved(algebra.take(inner, which - 1), parts[0].function) for which in moved]
    joined = algebra.stack([np.zeros(1), *parts])
    return [algebra.take(joined, which) for which in moved]


def _updated(algebra: Algebra, node: Apply, inputs: list[Any]) -> list[Any] | None:
    if node.op.set_instead_of_inc:
        return _rearranged(algebra, node, inputs, range(2))
    base, change, *indices = inputs
    if not all(map(is_constant, indices)):
        return None
    shape = shape_of(base)
    reader = indexing_op(node).make_node(node.inputs[0], *node.inputs[2:])
    targets = np.asarray(runner(reader)(positions(shape), *indices)[0])
    sources = np.broadcast_to(positions(shape_of(change)), targets.shape)
    entries = np.ones(targets.size), (targets.ravel(), sources.ravel())
    scatter = sparse.csr_array(entries, shape=(math.prod(shape), math.prod(shape_of(change))))
    return [algebra.add(base, algebra.linear(scatter, change, shape))]


def _running_total(algebra: Algebra, x: Any, axis: int | None) -> Any:
    order = positions(shape_of(x))
    order, axis = (order.ravel(), 0) if axis is None else (order, axis % order.ndim)
    if not has_effects(x):
        slots = algebra.slots(x).ravel()[order]
        function = functools.partial(np.cumsum, axis=axis)
        return Slotted(algebra.tape.record(function, [slots], slots.shape))
    x = algebra.take(x, np.moveaxis(order, axis, -1))
    totals = matrices.matmul(algebra, x, np.tri(order.shape[axis]).T)
    return algebra.take(totals, np.moveaxis(positions(totals.shape), -1, axis))


def _solution(algebra: Algebra, op: Any, name: str, matrix: Any, right: Any) -> Any:
    if getattr(op, "unit_diagonal", False) or getattr(op, "trans", 0):
        return None
    if op.b_ndim == 1:
        right = algebra.take(right, positions(shape_of(right))[..., None])
    if name == "Solve":
        result = matrices.matmul(algebra, matrices.inverse(algebra, matrix), right)
    elif name == "SolveTriangular":
        result = matrices.solve_triangle(algebra, matrix, right, op.lower)
    else:
        turned = algebra.take(matrix, positions(shape_of(matrix)).swapaxes(-1, -2))
        lower, upper = (matrix, turned) if op.lower else (turned, matrix)
        half = matrices.solve_triangle(algebra, lower, right, True)
        result = matrices.solve_triangle(algebra, upper, half, False)
    return algebra.take(result, positions(result.shape)[..., 0]) if op.b_ndim == 1 else result


def _point_by_point(algebra: Algebra, node: Apply, inputs: list[Any]) -> list[Any]:
    """Any other function of the hyperparameters, by its own Python code."""
    run: Callable[..., list[Any]] = runner(node)
    moving = [position for position, x in enumerate(inputs) if not is_constant(x)]
    reads = [algebra.slots(inputs[position]) for position in moving]

    def at(values: Iterable[np.ndarray]) -> list[Any]:
        arguments = list(inputs)
        for position, value in zip(moving, values, strict=True):
            arguments[position] = np.array(value, dtype=node.inputs[position].type.dtype)
        return run(*arguments)

    with np.errstate(all="ignore"):
        shapes = [np.shape(x) for x in at(map(algebra.typical, reads))]
    sizes = [math.prod(shape) for shape in shapes]

    def function(*values: np.ndarray) -> np.ndarray:
        out = np.full((sum(sizes), values[0].shape[-1]), np.nan)
        for point in range(out.shape[1]):
            try:
                results = at(x[..., point] for x in values)
                out[:, point] = np.concatenate([np.ravel(x) for x in results])
            except (ValueError, ArithmeticError, IndexError):
                continue
        return out

    parts = np.split(algebra.tape.record(function, reads, (sum(sizes),)), np.cumsum(sizes)[:-1])
    return [Slotted(part.reshape(shape)) for part, shape in zip(parts, shapes, strict=True)]
