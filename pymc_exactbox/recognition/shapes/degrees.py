"""Hold the graph of a length-scale to the arithmetic that a kernel or a spectrum needs.

It may be a power of the length-scale, times a power of one positive sum, times one exponential of
a negative number. All that go into a sum or an exponential must rise together, or fall together.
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
    """A known array times this power, if there are no `factors`. Otherwise it is no steeper.

    `ways` has True if any part of its size rises with the length-scale, and False if any falls.
    """

    degree: float
    ways: frozenset[bool] = frozenset()
    factors: frozenset[str] = frozenset()

    @classmethod
    def power(cls, degree: float) -> _Growth:
        return cls(degree, frozenset([degree > 0] if degree else []))

    def raised(self, exponent: float) -> _Growth:
        if not self.factors:
            return _Growth.power(self.degree * exponent)
        ways = frozenset(way == (exponent > 0) for way in self.ways)
        return _Growth(self.degree * abs(exponent), ways, self.factors)


_KNOWN = _Growth.power(0.0)


def require_tame(
    rv: Variable, is_log: bool, nodes: Sequence[Apply], values: Mapping[Variable, np.ndarray]
) -> None:
    """`nodes` come in order, and `values` has their inputs and outputs where the base is one."""
    found = {rv: _Growth.power(1.0)}
    for node in nodes:
        inputs = [found.get(x, _KNOWN) for x in node.inputs]
        if is_log and rv in node.inputs:
            growth = found[rv] if node_kind(node) == "Exp" else None
        else:
            growth = _growth(node, inputs, [values[x] for x in (*node.inputs, *node.outputs)])
        if growth is None or abs(growth.degree) > _STEEPEST or node.out.type.dtype != "float64":
            raise Unreadable("arithmetic that a kernel does not need")
        found[node.out] = growth


def _growth(node: Apply, inputs: list[_Growth], values: list[np.ndarray]) -> _Growth | None:
    name, first = node_kind(node), inputs[0]
    degrees, are_powers = [x.degree for x in inputs], not any(x.factors for x in inputs)
    if name == "Second":
        return inputs[1]
    if name in _MOVES:
        return first
    if name in _POWERS or (name == "Pow" and inputs[1] == _KNOWN and np.ptp(values[1]) == 0):
        return first.raised(_POWERS.get(name) or float(np.max(values[1])))
    if name in ("Mul", "TrueDiv") or (name == "Dot" and are_powers):
        return _product([first, inputs[1].raised(-1.0)] if name == "TrueDiv" else inputs)
    if name in ("Add", "Sub", "MakeVector") and are_powers and len(set(degrees)) == 1:
        return first
    ways = frozenset().union(*(x.ways for x in inputs))
    if len(ways) <= 1 and not any("exp" in x.factors for x in inputs):
        if name == "Add" and all((x >= 0).all() for x in values):
            return _Growth(max(map(abs, degrees)), ways, frozenset(["sum"]))
        if name == "Exp" and (values[0] <= 0).all():
            return _Growth(abs(first.degree), first.raised(-1.0).ways, frozenset(["exp"]))
    if not are_powers:
        return None
    if name == "Prod":
        return first.raised(np.size(values[0]) / np.size(values[1]))
    is_sign = name == "Clip" and not (any(degrees[1:]) or np.any(values[1]))
    is_sign = is_sign and bool(np.all(values[2] == math.inf))
    return first if is_sign or name in ("Sum", "Abs") else None


def _product(inputs: list[_Growth]) -> _Growth | None:
    factors = [name for x in inputs for name in x.factors]
    if not factors:
        return _Growth.power(sum(x.degree for x in inputs))
    ways = frozenset().union(*(x.ways for x in inputs))
    # Several factors of one kind could make a bump.
    if len(set(factors)) < len(factors):
        return None
    return _Growth(sum(abs(x.degree) for x in inputs), ways, frozenset(factors))
