"""The allow-list: what each PyTensor op does to forms. An op that is not here is refused."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import linalg, sparse

from pymc_exactbox._compat import indexing_op
from pymc_exactbox.recognition.algebra import contractions, forms, powers
from pymc_exactbox.recognition.algebra.forms import Form, Shape
from pymc_exactbox.recognition.algebra.powers import PowerOfSum
from pymc_exactbox.recognition.algebra.staging import Deferred, current, defer
from pymc_exactbox.recognition.graph.evaluation import perform, runner
from pymc_exactbox.recognition.graph.nodes import kind, node_kind
from pymc_exactbox.recognition.graph.refusals import Unreadable
from pymc_exactbox.runtime.limits import require_memory

Rule = Callable[..., Any]
_RULES: dict[str, Rule] = {}


def is_symbolic(value: object) -> bool:
    """Whether a value depends on the block's variables."""
    return isinstance(value, Form | PowerOfSum)


def shape_of(value: Any) -> Shape:
    if isinstance(value, Deferred) and value.ragged:
        raise Unreadable("an array whose shape depends on a random variable")
    return value.shape if is_symbolic(value) else np.shape(current(value))


def as_symbolic(value: Any) -> Form | PowerOfSum:
    return value if is_symbolic(value) else forms.constant(value)


def as_form(value: Any) -> Form:
    if isinstance(value, PowerOfSum):
        raise Unreadable("a power of a sum of scales")
    return value if isinstance(value, Form) else forms.constant(value)


def settle(value: Any) -> Any:
    """A form from which every variable has dropped out is an array again."""
    return value.array() if isinstance(value, Form) and value.is_constant else value


def apply_rule(node: Apply, inputs: list[Any]) -> list[Any]:
    name = node_kind(node)
    if name not in _RULES:
        op = node.op.scalar_op if kind(node.op) == "Elemwise" else node.op
        op = getattr(op, "core_op", op)
        raise Unreadable(f"the operation {type(op).__name__}, which is not known to be linear")
    dtype = getattr(node.outputs[0].type, "dtype", None)
    if dtype != "float64" and name != "Second":
        raise Unreadable(f"a cast to {dtype}, which rounds")
    result = _RULES[name](node, *inputs)
    return [settle(value) for value in (result if isinstance(result, list) else [result])]


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def _fixed(value: Any, what: str) -> Any:
    if is_symbolic(value) or isinstance(value, Deferred):
        raise Unreadable(f"{what} that is random")
    return value


# Elementwise operations

_RULES.update(
    Add=lambda _, *terms: forms.add(*map(as_form, terms)),
    Sub=lambda _, left, right: forms.subtract(as_form(left), as_form(right)),
    Neg=lambda _, x: forms.multiply(as_form(x), forms.constant(-1.0)),
    Mul=lambda _, *factors: functools.reduce(powers.times, map(as_symbolic, factors)),
    TrueDiv=lambda _, x, y: powers.times(as_symbolic(x), powers.power(as_symbolic(y), -1.0)),
    Reciprocal=lambda _, x: powers.power(x, -1.0),
    Sqrt=lambda _, x: powers.power(x, 0.5),
    Sqr=lambda _, x: powers.power(x, 2.0),
    Abs=lambda _, x: powers.absolute(x),
    Sign=lambda _, x: powers.sign(x),
    Exp=lambda _, x: powers.exponential(as_form(x)),
    Exp2=lambda node, x: _power(node, np.array(2.0), x),
    Log=lambda _, x: powers.logarithm(as_form(x)),
)


@_rule("Identity", "Cast", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar")
def _unchanged(node: Apply, value: Any) -> Any:
    return value


@_rule("CheckAndRaise", "Assert", "CheckParameterValue")
def _assertion(node: Apply, value: Any, *conditions: Any) -> Any:
    if not all(np.all(_fixed(condition, "a check")) for condition in conditions):
        raise ValueError(f"a check in the model fails: {node.op.msg}")
    return value


def _broadcast(value: Form | PowerOfSum, shape: Shape) -> Form | PowerOfSum:
    if isinstance(value, PowerOfSum):
        return PowerOfSum(value.base.broadcast(shape), value.exponent)
    return value.broadcast(shape)


@_rule("Second")
def _fill(node: Apply, template: Any, value: Any) -> Any:
    shape = np.broadcast_shapes(shape_of(template), shape_of(value))
    if is_symbolic(value):
        return _broadcast(value, shape)
    return defer(np.broadcast_to, value, shape)


@_rule("Pow")
def _power(node: Apply, base: Any, exponent: Any) -> Any:
    if is_symbolic(exponent):
        if not (np.asarray(_fixed(base, "a power with a base")) > 0).all():
            raise Unreadable("a power of a number that is not positive")
        log_base = forms.constant(np.log(np.asarray(base, dtype=float)))
        return powers.exponential(forms.multiply(as_form(exponent), log_base))
    distinct = np.unique(_fixed(exponent, "an exponent"))
    if len(distinct) != 1:
        raise Unreadable("a power with several exponents")
    shape = np.broadcast_shapes(base.shape, np.shape(exponent))
    return _broadcast(powers.power(base, float(distinct[0])), shape)


@_rule("Switch")
def _switch(node: Apply, condition: Any, if_true: Any, if_false: Any) -> Form:
    if is_symbolic(condition):
        raise Unreadable("a switch on its value")
    first, second = as_form(if_true), as_form(if_false)
    if not isinstance(condition, Deferred):
        positions = np.where(condition, first.positions(), first.size + second.positions())
        return forms.select([first, second], positions)
    shape_of(condition)
    holds, fails = (defer(test, condition, 0) for test in (np.not_equal, np.equal))
    return forms.add(forms.multiply(first, as_form(holds)), forms.multiply(second, as_form(fails)))


@_rule("IfElse")
def _if_else(node: Apply, condition: Any, *branches: Any) -> list[Any]:
    count = len(node.outputs)
    return list(branches[:count] if _fixed(condition, "a condition") else branches[count:])


# Operations that move entries about


def _rearrange(node: Apply, inputs: list[Any], moved: range) -> list[Any]:
    """Run the op itself on the positions of the entries of its `moved` inputs.

    They count from one, so that a zero which the op fills in is no entry.
    """
    if len(moved) == 1 and isinstance(root := inputs[moved[0]], PowerOfSum):
        inputs[moved[0]] = root.base
        return [PowerOfSum(base, root.exponent) for base in _rearrange(node, inputs, moved)]
    sources, start = [], 0
    for index, value in enumerate(inputs):
        if index in moved:
            form = as_form(value)
            sources.append(form)
            inputs[index] = np.asarray(1 + start + form.positions(), dtype=float)
            start += form.size
        elif not _keeps_shape(node, value):
            raise Unreadable("an index or shape that is random")
    outputs = defer(runner(node), *inputs)
    each = (
        defer(lambda results, i: np.asarray(results[i] - 1).astype(np.intp), outputs, i)
        for i in range(len(node.outputs))
    )
    return [sources[0].take(at) if len(sources) == 1 else forms.select(sources, at) for at in each]


def _keeps_shape(node: Apply, index: Any) -> bool:
    if not isinstance(index, Deferred):
        return not is_symbolic(index)
    return not index.ragged and is_lookup(node) and np.asarray(index.value).dtype.kind in "iu"


def is_lookup(node: Apply) -> bool:
    """Whether a node indexes by integers, so that their values do not affect its shape."""
    if "Subtensor" not in node_kind(node):
        return False
    slices = [entry for entry in getattr(node.op, "idx_list", ()) if isinstance(entry, slice)]
    dtypes = [getattr(variable.type, "dtype", None) for variable in node.inputs[1:]]
    return "bool" not in dtypes and all(entry == slice(None) for entry in slices)


@_rule(
    "DimShuffle", "Reshape", "JoinDims", "SplitDims", "SpecifyShape", "Alloc", "Repeat", "Split",
    "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag", "PermuteRowElements",
)  # fmt: skip
def _move_first(node: Apply, *inputs: Any) -> list[Any]:
    return _rearrange(node, list(inputs), range(1))


@_rule("Choose")
def _choose(node: Apply, *inputs: Any) -> list[Any]:
    return _rearrange(node, list(inputs), range(1, 2))


@_rule("MakeVector", "Join", "BlockDiagonal", "FillDiagonal")
def _join(node: Apply, *inputs: Any) -> list[Any]:
    # Before PyTensor 3, the axis of a Join is its first input.
    has_axis = node_kind(node) == "Join" and node.inputs[0].type.ndim < node.inputs[-1].type.ndim
    return _rearrange(node, list(inputs), range(int(has_axis), len(inputs)))


@_rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _update(node: Apply, target: Any, update: Any, *indices: Any) -> Any:
    if kind(node.op) == "Blockwise":
        raise Unreadable("a batched update")
    if node.op.set_instead_of_inc:
        return _rearrange(node, [target, update, *indices], range(2))
    if getattr(node.op, "ignore_duplicates", False):
        raise Unreadable("an increment that ignores duplicates")
    target = as_form(target)
    reading = indexing_op(node).make_node(node.inputs[0], *node.inputs[2:])
    fixed = [_fixed(index, "an increment at an index") for index in indices]
    rows = np.asarray(perform(reading.op, reading, target.positions().astype(float), *fixed)[0])
    entries = (np.ones(rows.size), (rows.ravel().astype(np.intp), np.arange(rows.size)))
    scatter = sparse.csr_array(entries, shape=(target.size, rows.size))
    return forms.add(target, as_form(update).broadcast(rows.shape).apply(scatter, target.shape))


# Sums and linear algebra


@_rule("Sum")
def _sum(node: Apply, value: Any) -> Form:
    return contractions.total(as_form(value), node.op.axis)


@_rule("CumOp")
def _cumsum(node: Apply, value: Any) -> Form:
    if kind(node.op) == "Blockwise" or node.op.mode != "add":
        raise Unreadable("a running product, or a batched running sum")
    form = as_form(value)
    if node.op.axis is None:
        return contractions.running_total(form.reshape((form.size,)), 0)
    return contractions.running_total(form, node.op.axis)


@_rule("Dot", "sparse.Dot", "sparse.StructuredDot")
def _matrix_product(node: Apply, left: Any, right: Any) -> Form:
    if sparse.issparse(left):
        return contractions.sparse_product(left, as_form(right), matrix_first=True)
    if sparse.issparse(right):
        return contractions.sparse_product(right, as_form(left), matrix_first=False)
    return contractions.matmul(as_form(left), as_form(right))


@_rule("MatrixInverse", "Cholesky")
def _matrix_power(node: Apply, value: Any) -> Form:
    exponent = -1.0 if node_kind(node) == "MatrixInverse" else 0.5
    form = as_form(value)
    size = form.shape[-1]
    diagonal = form[..., np.arange(size), np.arange(size)]
    if powers.terms_per_entry(diagonal).sum() == powers.terms_per_entry(form).sum():
        entries = as_form(powers.power(diagonal, exponent))
        return entries.take(np.where(np.eye(size), entries.positions()[..., None], -1))
    if not form.is_polynomial or len(form.terms) != 1:
        raise Unreadable(
            "the root or inverse of a matrix that is not one scale times a known matrix, as when "
            "pm.gp.Latent adds its jitter"
        )
    (key,) = form.terms
    run = runner(node)
    values = defer(lambda matrix: run(matrix)[0], form.array(key))
    return forms.constant(values, forms.monomial_power(key[1], exponent))


@_rule("Solve", "SolveTriangular", "CholeskySolve")
def _linear_solve(node: Apply, matrix: Any, right: Any) -> Form:
    shape = shape_of(matrix)
    scaled = as_form(matrix)
    if not scaled.is_polynomial or len(scaled.terms) != 1 or math.prod(shape[:-2]) != 1:
        raise Unreadable("solving with something other than one scale times a known matrix")
    (key,) = scaled.terms
    divisor = forms.monomial_power(key[1], -2.0 if node_kind(node) == "CholeskySolve" else -1.0)
    core = getattr(node.op, "core_op", node.op)
    if key[1] and getattr(core, "unit_diagonal", False):
        raise Unreadable("solving with a matrix whose unit diagonal is not scaled with the rest")
    size = shape[-1]
    solve = functools.partial(perform, core, node)
    inverse = defer(lambda a: solve(a.reshape(size, size), np.eye(size))[0], scaled.array(key))
    form = as_form(right)
    columns = form.reshape((*form.shape, 1)) if core.b_ndim == 1 else form
    return contractions.matmul(forms.constant(inverse, divisor), columns).reshape(form.shape)


@_rule("Convolve1d")
def _convolve(node: Apply, first: Any, second: Any, full: Any) -> Form:
    signal, kernel = (first, second) if is_symbolic(first) else (second, first)
    if is_symbolic(kernel) or node.outputs[0].type.ndim != 1:
        raise Unreadable("a convolution that is batched, or of two random terms")
    form, mode = as_form(signal), "full" if np.all(_fixed(full, "a mode")) else "valid"
    require_memory(form.size + shape_of(kernel)[0], form.size, "A convolution")
    matrix = defer(linalg.convolution_matrix, kernel, form.size, mode)
    return form.apply(matrix, shape_of(matrix)[:1])
