"""Following a graph from the model's variables to a tensor, with the rules in `rules`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_exactbox.recognition.graph.evaluation import Program, runner, stored_value
from pymc_exactbox.recognition.graph.nodes import SHAPE_OPS, is_random, kind
from pymc_exactbox.recognition.latent.rules import apply_rule, has_rule
from pymc_exactbox.recognition.latent.values import Algebra, Blocked, is_constant, shape_of


class Walker:
    """`values` starts with the model's variables. `plain` has an ordinary value for each."""

    def __init__(self, algebra: Algebra, plain: Mapping[Variable, Any]) -> None:
        self.algebra, self._plain = algebra, plain
        self.values: dict[Variable, Any] = {}

    def __call__(self, output: Variable) -> Any:
        return self._walk([output], self.values)[0]

    def _walk(self, outputs: list[Variable], values: dict[Variable, Any]) -> list[Any]:
        def value_of(x: Variable) -> Any:
            return values[x] if x in values else stored_value(x)

        for node in toposort(outputs, blockers=list(values)):
            with np.errstate(all="ignore"):
                results = self._results(node, [value_of(x) for x in node.inputs])
            for variable, result in zip(node.outputs, results, strict=True):
                values.setdefault(variable, result)
        return [value_of(x) for x in outputs]

    def _results(self, node: Apply, inputs: list[Any]) -> list[Any]:
        if is_random(node):
            return [Blocked(has_stray_draw=True)] * len(node.outputs)
        if kind(node.op) in SHAPE_OPS:
            shape = np.array(self._shape(node.inputs[0], inputs[0]), dtype=np.int64)
            return [shape if kind(node.op) == "Shape" else np.asarray(shape[node.op.i])]
        if all(map(is_constant, inputs)):
            return runner(node)(*inputs)
        if isinstance(node.op, OpFromGraph) and not has_rule(node):
            if blocks := [x for x in inputs if isinstance(x, Blocked)]:
                return blocks[:1] * len(node.outputs)
            inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
            return self._walk(list(node.op.inner_outputs), inner)
        return apply_rule(self.algebra, node, inputs)

    def _shape(self, variable: Variable, value: Any) -> tuple[int, ...]:
        if not isinstance(value, Blocked):
            return shape_of(value)
        if None not in variable.type.shape:
            return variable.type.shape
        node = variable.owner
        if node is not None and is_random(node) and node.op.ndim_supp == 0:
            size = node.op.size_param(node)
            if size is not None and (lengths := self(size)) is not None:
                return tuple(lengths)
        return np.shape(Program([], [variable], self._plain)()[0])
