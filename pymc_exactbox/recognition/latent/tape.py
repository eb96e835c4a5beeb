"""Functions of the hyperparameters, recorded once and run on many points at a time.

Every distinct number has a slot. An array is only an array of slots, so indexing, broadcasting
and reshaping cost nothing at run time, and a value that many rows share is computed once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

ZERO, ONE = 0, 1
_BATCH_ENTRIES = 1_000_000
_LARGEST_BATCH = 2048


class Instruction(NamedTuple):
    """`function` takes the values of `reads`, each with a last axis for the points."""

    function: Callable[..., Any]
    reads: Sequence[np.ndarray]
    writes: slice


class SlotTape:
    """The slots after `ZERO` and `ONE` hold the unconstrained hyperparameters."""

    def __init__(self, n_inputs: int) -> None:
        self.inputs = np.arange(2, 2 + n_inputs)
        self.size = 2 + n_inputs
        self.instructions: list[Instruction] = []

    def record(
        self, function: Callable[..., Any], reads: Sequence[np.ndarray], shape: tuple[int, ...]
    ) -> np.ndarray:
        first, self.size = self.size, self.size + int(np.prod(shape))
        if self.size > first:
            self.instructions.append(Instruction(function, reads, slice(first, self.size)))
        return np.arange(first, self.size).reshape(shape)

    def constants(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        slots = np.where(values == 1, ONE, ZERO)
        others = (values != 0) & (values != 1)
        if others.any():
            distinct, which = np.unique(values[others], return_inverse=True)
            slots[others] = self.record(lambda: distinct[:, None], [], distinct.shape)[which]
        return slots

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The slots of the products of two lists of slots."""
        slots = np.where(left == ONE, right, left)
        new = (left != ONE) & (right != ONE)
        pairs, which = np.unique(left[new] << 32 | right[new], return_inverse=True)
        slots[new] = self.record(np.multiply, [pairs >> 32, pairs & 0xFFFFFFFF], pairs.shape)[which]
        return slots


class Routine:
    """The part of a tape that some slots need."""

    def __init__(self, tape: SlotTape, slots: np.ndarray) -> None:
        needed = np.zeros(tape.size, bool)
        needed[: 2 + len(tape.inputs)] = needed[slots] = True
        live = []
        for instruction in reversed(tape.instructions):
            if needed[instruction.writes].any():
                live.append(instruction)
                needed[instruction.writes] = True
                for read in instruction.reads:
                    needed[read] = True
        place = np.cumsum(needed) - 1
        self._steps = [
            (
                function,
                [(_as_slice(place[read].ravel()), read.shape) for read in reads],
                slice(place[writes.start], place[writes.stop - 1] + 1),
            )
            for function, reads, writes in reversed(live)
        ]
        self._outputs = place[slots]
        self.size = int(needed.sum())
        self.batch = int(np.clip(_BATCH_ENTRIES // self.size, 1, _LARGEST_BATCH))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """A row of the slots' values for each row of `points`."""
        out = np.empty((len(points), *self._outputs.shape))
        for start in range(0, len(points), self.batch):
            rows = slice(start, start + self.batch)
            out[rows] = np.moveaxis(_rows(self._run(points[rows]), self._outputs), -1, 0)
        return out

    def _run(self, points: np.ndarray) -> np.ndarray:
        count = len(points)
        store = np.empty((self.size, count))
        store[ZERO], store[ONE], store[2 : 2 + points.shape[1]] = 0.0, 1.0, points.T
        with np.errstate(all="ignore"):
            for function, reads, writes in self._steps:
                result = function(*(_rows(store, at).reshape(*shape, count) for at, shape in reads))
                store[writes] = result.reshape(writes.stop - writes.start, -1)
        return store


def _rows(store: np.ndarray, at: np.ndarray | slice) -> np.ndarray:
    return store[at] if isinstance(at, slice) else store.take(at, axis=0)


def _as_slice(slots: np.ndarray) -> np.ndarray | slice:
    is_run = len(slots) > 0 and (np.diff(slots) == 1).all()
    return slice(slots[0], slots[-1] + 1) if is_run else slots
