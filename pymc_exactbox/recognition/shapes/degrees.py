"""Hold the graph of a length-scale to arithmetic that cannot hide a bump between two values.

It may take known arrays times powers of the length-scale, and then a few positive sums, products
and powers of those, and one exponential. All that go into these must rise together.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_exactbox.recognition.graph.nodes import node_kind
from pymc_exactbox.recognition.graph.refusals import Unreadable

_MOVES = frozenset(
    "DimShuffle Reshape JoinDims SplitDims Alloc Identity ViewOp SpecifyShape Cast Neg "  # noqa: SIM905
    "Subtensor AdvancedSubtensor AdvancedSubtensor1".split()
)
_POWERS = {"Sqr": 2.0, "Sqrt": 0.5, "Reciprocal": -1.0}
_STEEPEST = 12.0


class _Growth(NamedTuple):
    """A known array times this power, if `is_power`. Otherwise it is no steeper than that."""

    degree: float
    is_power: bool = True


def require_tame(
    rv: Variable, is_log: bool, nodes: Sequence[Apply], values: Mapping[Variable, np.ndarray]
) -> None:
    """`nodes` come in order, and `values` has their inputs and outputs where the base is one."""
    found, signs = {rv: _Growth(1.0)}, set[bool]()
    for node in nodes:
        inputs = [found.get(x, _Growth(0.0)) for x in node.inputs]
        if is_log and rv in node.inputs:
            growth = _Growth(1.0) if node_kind(node) == "Exp" else None
        else:
            growth = _growth(node, inputs, [values[x] for x in (*node.inputs, *node.outputs)])
        if growth is None or abs(growth.degree) > _STEEPEST or node.out.type.dtype != "float64":
            raise Unreadable("arithmetic that a kernel does not need")
        if not growth.is_power:
            signs |= {x.degree > 0 for x in inputs if x.is_power and x.degree}
        found[node.out] = growth
    exponentials = [x for x in nodes if node_kind(x) == "Exp" and not found[x.out].is_power]
    if len(signs) > 1 or len(exponentials) > 1:
        raise Unreadable("terms that rise and fall")


def _growth(node: Apply, inputs: list[_Growth], values: list[np.ndarray]) -> _Growth | None:
    name, first = node_kind(node), inputs[0]
    degrees, are_powers = [x.degree for x in inputs], all(x.is_power for x in inputs)
    if name in _MOVES or name == "Second":
        return inputs[name == "Second"]
    if name in _POWERS or (name == "Pow" and inputs[1] == _Growth(0.0) and np.ptp(values[1]) == 0):
        degree = first.degree * (_POWERS.get(name) or float(np.max(values[1])))
        return _Growth(degree if first.is_power else abs(degree), first.is_power)
    if name in ("Mul", "TrueDiv") or (name == "Dot" and are_powers):
        if not are_powers:
            return _Growth(sum(map(abs, degrees)), False)
        return _Growth(degrees[0] - degrees[1] if name == "TrueDiv" else sum(degrees))
    if name in ("Add", "Sub", "MakeVector") and are_powers and len(set(degrees)) == 1:
        return first
    if name == "Add" and all((x >= 0).all() for x in values):
        return _Growth(max(map(abs, degrees)), False)
    if name == "Exp" and (values[0] <= 0).all():
        return _Growth(abs(first.degree), False)
    if not are_powers:
        return None
    if name == "Prod":
        return _Growth(first.degree * np.size(values[0]) / np.size(values[1]))
    is_sign = name == "Clip" and not (any(degrees[1:]) or np.any(values[1]))
    is_sign = is_sign and bool(np.all(values[2] == math.inf))
    return first if is_sign or name in ("Sum", "Abs") else None
