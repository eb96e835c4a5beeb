"""Questions about a PyTensor graph that need no values."""

import functools
import sys
from collections.abc import Container, Iterable, Iterator

from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.type import RandomType

SHAPE_OPS = ("Shape", "Shape_i")


def kind(op: object) -> str:
    """The name of a class that PyTensor or PyMC defines, and "" for any other.

    Classes move between modules from release to release, so tables are keyed by name. A user's
    subclass or namesake may behave differently, and must match nothing.
    """
    cls: type = type(op)
    return _class_kind(cls)


@functools.lru_cache(maxsize=1024)
def _class_kind(cls: type) -> str:
    package, _, rest = cls.__module__.partition(".")
    if package not in ("pytensor", "pymc") or rest.startswith(("xtensor", "dims")):
        return ""
    if getattr(sys.modules[cls.__module__], cls.__name__, None) is not cls:
        return ""
    return f"sparse.{cls.__name__}" if rest.startswith("sparse") else cls.__name__


def node_kind(node: Apply) -> str:
    """The kind of a node's op, looking through elementwise and batched wrappers."""
    name = kind(node.op)
    if name == "Elemwise":
        return kind(node.op.scalar_op)
    return kind(node.op.core_op) if name == "Blockwise" else name


def is_random(node: Apply) -> bool:
    return hasattr(node.op, "ndim_supp") or any(
        isinstance(variable.type, RandomType) for variable in node.inputs
    )


def family_name(rv: Variable) -> str:
    """A distribution's name for messages."""
    op = getattr(rv.owner.op, "core_op", rv.owner.op)
    if kind(op) == "PartialObservedRV":
        return "partly missing multivariate"
    printed = getattr(op, "_print_name", ("Unknown",))[0]
    return (type(op).__name__ if printed == "Unknown" else printed).removesuffix("RV").lstrip("_")


def upstream(variables: Iterable[Variable], stops: Container[Variable]) -> Iterator[Variable]:
    """All that the values of `variables` depend on, themselves included, as far as `stops`."""
    pending, seen = list(variables), set()
    while pending:
        variable = pending.pop()
        if variable in seen:
            continue
        seen.add(variable)
        yield variable
        node = variable.owner
        if node is not None and variable not in stops and kind(node.op) not in SHAPE_OPS:
            pending.extend(node.inputs)


def round_trips(cov: Variable) -> dict[Variable, Variable]:
    """The covariance that ``chol=cholesky(A)`` or ``tau=inv(A)`` makes, mapped to A."""
    cov = _unpadded(cov)
    if inputs := _inputs_of(cov, "MatrixInverse"):
        source = _inputs_of(inputs[0], "MatrixInverse")
        return {cov: source[0]} if source else {}
    if not (inputs := _inputs_of(cov, "Dot")):
        return {}
    root, other = inputs
    transposed = [*range(root.ndim - 2), root.ndim - 1, root.ndim - 2]
    if _inputs_of(other, "DimShuffle") != [root] or list(other.owner.op.new_order) != transposed:
        return {}
    source = _inputs_of(root, "Cholesky")
    is_lower = source and getattr(root.owner.op, "core_op", root.owner.op).lower
    return {cov: source[0]} if is_lower else {}


def is_inverse(matrix: Variable) -> bool:
    return bool(_inputs_of(_unpadded(matrix), "MatrixInverse"))


def _unpadded(variable: Variable) -> Variable:
    while (inputs := _inputs_of(variable, "DimShuffle")) and variable.owner.op.is_left_expand_dims:
        (variable,) = inputs
    return variable


def _inputs_of(variable: Variable, name: str) -> list[Variable]:
    node = variable.owner
    return node.inputs if node is not None and node_kind(node) == name else []


def quoted(variables: Iterable[Variable]) -> str:
    return ", ".join(sorted(f"'{variable.name}'" for variable in variables))
