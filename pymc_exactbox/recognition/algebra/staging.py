"""Numbers that depend on the variables held fixed.

A model is read once. Whatever depends on a given variable is recorded as a `Deferred` step, to be
replayed by a `Tape`. Structure is decided from `pattern`, which holds for all given values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse


@dataclass(eq=False)
class Deferred:
    """``function(*arguments)``, with its value at the model's initial point.

    With no function it is the entry ``arguments[0]`` of the point. `support` is positive wherever
    the value can differ from zero; None means anywhere. A `ragged` value can change its shape.
    """

    function: Callable[..., Any] | None
    arguments: tuple[Any, ...]
    value: Any
    depth: int = 0
    support: Any = None
    ragged: bool = False


def defer(function: Callable[..., Any], *arguments: Any, support: Any = None) -> Any:
    """Call `function` now, and again at each new point if any argument is deferred."""
    depths = [x.depth for x in arguments if isinstance(x, Deferred)]
    value = function(*map(current, arguments))
    return Deferred(function, arguments, value, 1 + max(depths), support) if depths else value


def defer_linear(function: Callable[..., Any], *arguments: Any) -> Any:
    """`defer` for a function that only moves, adds and multiplies the entries of its arguments."""
    result = defer(function, *arguments)
    if isinstance(result, Deferred):
        result.support = function(*map(pattern, arguments))
    return result


def defer_tuple(*items: Any) -> Any:
    return defer(lambda *values: values, *items)


def current(value: Any) -> Any:
    """The value at the initial point. Use it for shapes and checks, never for structure."""
    return value.value if isinstance(value, Deferred) else value


def pattern(value: Any) -> Any:
    """A matrix of the same shape: one where the value can differ from zero, else zero."""
    if isinstance(value, Deferred):
        if value.support is None:
            return np.ones(np.shape(value.value))
        value = value.support
    return (value != 0).astype(float)


def nonzero_along(value: Any, axis: int) -> np.ndarray:
    """Which columns (axis 0) or rows (axis 1) of a matrix can hold anything but zeros."""
    if isinstance(value, Deferred):
        value = pattern(value)
    if sparse.issparse(value):
        return np.asarray((value != 0).sum(axis=axis)).ravel() > 0
    return value.any(axis=axis)


def is_zero(value: Any) -> bool:
    if isinstance(value, Deferred):
        return value.support is not None and is_zero(value.support)
    return not (value.data if sparse.issparse(value) else value).any()


class Tape:
    """Recomputes one value at new points, repeating only the steps whose inputs changed."""

    def __init__(self, output: Any) -> None:
        self._values: list[Any] = []
        self._leaves: list[tuple[str, int]] = []
        self._steps: list[tuple[Callable[..., Any], list[int], int]] = []
        slots: dict[int, int] = {}

        def slot_of(item: Any) -> int:
            if id(item) not in slots:
                slots[id(item)] = len(self._values)
                self._values.append(current(item))
            return slots[id(item)]

        for step in _history(output):
            if step.function is None:
                self._leaves.append((step.arguments[0], slot_of(step)))
            else:
                reads = [slot_of(argument) for argument in step.arguments]
                self._steps.append((step.function, reads, slot_of(step)))
        self._output = slot_of(output)
        self.inputs = tuple(name for name, _ in self._leaves)

    def __call__(self, point: Mapping[str, np.ndarray]) -> Any:
        values = list(self._values)  # a copy, so that a failed step leaves the tape consistent
        changed = set()
        for name, slot in self._leaves:
            if not np.array_equal(point[name], values[slot]):
                values[slot] = np.array(point[name])
                changed.add(slot)
        with np.errstate(all="ignore"):
            for function, reads, slot in self._steps:
                if not changed.isdisjoint(reads):
                    values[slot] = function(*[values[i] for i in reads])
                    changed.add(slot)
        self._values = values
        return values[self._output]


def _history(output: Any) -> list[Deferred]:
    """The steps behind a value, each after those that it reads."""
    found: dict[Deferred, None] = {}
    pending = [output]
    while pending:
        item = pending.pop()
        if isinstance(item, Deferred) and item not in found:
            found[item] = None
            pending.extend(item.arguments)
    return sorted(found, key=lambda step: step.depth)
