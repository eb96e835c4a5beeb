"""Bound boxes with the kernels, making the evaluations that they ask for and keeping them."""

from __future__ import annotations

import threading
from collections.abc import Callable

import numpy as np

from pymc_exactbox.bounds.kernels import batch, table
from pymc_exactbox.bounds.kernels.batch import Thrift
from pymc_exactbox.bounds.kernels.boxes import SLOPE, Axes, new_anchor, new_work
from pymc_exactbox.bounds.kernels.store import READY, USED, WITH_MOMENTS, Store
from pymc_exactbox.runtime.running import compile_once

# From points, the sets to leave out, and an order, to rows of `kernels.table`.
Evaluator = Callable[[np.ndarray, np.ndarray, int], np.ndarray]

_FIRST_KEYS, _HASHES, _MOST_ENTRIES = 256, 16_381, 2**24
# Boxes in one call of the kernel: some milliseconds, after which Python can interrupt.
_BOXES_AT_ONCE = 4096


class Bounder:
    """What it keeps saves time, and changes no result."""

    def __init__(self, axes: Axes, evaluate: Evaluator) -> None:
        d = len(axes.centre)
        self.axes, self.evaluate, self.n_evaluations = axes, evaluate, 0
        self._anchor, self._work, self._lock = new_anchor(d), new_work(d), threading.Lock()
        self._store = Store(
            np.empty((_FIRST_KEYS, d + 1)),
            np.empty((_FIRST_KEYS, table.width(d, 2))),
            np.zeros(_HASHES, dtype=np.int32),
            np.empty(_FIRST_KEYS, dtype=np.int32),
            np.zeros(3, dtype=np.int64),
        )

    def __call__(
        self,
        lo: np.ndarray,
        hi: np.ndarray,
        anchors: np.ndarray | None,
        thrift: Thrift,
        tilts: np.ndarray | None = None,
    ) -> np.ndarray:
        """Each row of `tilts` has slopes to add to a box's density, then a height to come."""
        lo, hi = (np.array(corner, dtype=float, order="C") for corner in (lo, hi))
        (n, d), axes = lo.shape, self.axes
        planes = np.zeros((0, d + 1))
        if tilts is not None:
            planes = tilts + np.append(axes.prior_slope, 0.0)
            axes = axes._replace(prior_slope=np.empty(d))
        results = np.zeros((n + 1, SLOPE + 2 * d))
        results[:-1, SLOPE + d :] = np.nan if anchors is None else anchors
        batches = [np.arange(i, min(i + _BOXES_AT_ONCE, n)) for i in range(0, n, _BOXES_AT_ONCE)]
        with self._lock:
            while batches:
                boxes, run = batches.pop(), compile_once(batch.bound_boxes)
                arrays = axes, self._store, self._anchor, self._work
                boxes = boxes[: run(*arrays, thrift, lo, hi, planes, boxes, results)]
                if len(boxes):
                    self._answer_requests()
                    # If all was forgotten, fewer boxes must ask at a time.
                    parts = 1 if self._make_room() else min(2, len(boxes))
                    batches += np.array_split(boxes, parts) if parts > 1 else [boxes]
        return results[:-1]

    def _answer_requests(self) -> None:
        keys, rows, _, _, counts = self._store
        asked = np.arange(counts[READY], counts[USED])
        has_moments = keys[asked, -1] == WITH_MOMENTS
        for order, some in ((2, asked[has_moments]), (0, asked[~has_moments])):
            if len(some):
                left_out = np.maximum(keys[some, -1], 0).astype(np.int64)
                answers = self.evaluate(keys[some, :-1], left_out, order)
                rows[some, : answers.shape[1]] = answers
        counts[READY] = counts[USED]
        self.n_evaluations += len(asked)

    def _make_room(self) -> bool:
        """Returns whether the evaluations so far were kept."""
        keys, rows, first, following, counts = self._store
        if counts[USED] < len(keys):
            return True
        if 2 * rows.size > _MOST_ENTRIES:
            first[:] = counts[:] = 0
            return False
        keys, rows, following = (
            np.concatenate([kept, np.empty_like(kept)]) for kept in (keys, rows, following)
        )
        self._store = Store(keys, rows, first, following, counts)
        return True
