"""Which boxes touch, and which box holds a point."""

import numpy as np

from pymc_exactbox.bounds.partition import Partition


class BoxIndex:
    """A binary tree of bounding boxes over runs of consecutive boxes, searched level by level."""

    def __init__(self, boxes: Partition) -> None:
        lo, hi = boxes.lo.T.copy(), boxes.hi.T.copy()
        self._levels: list[tuple[np.ndarray, np.ndarray]] = []
        while True:
            if lo.shape[1] % 2:
                # An empty box, which touches nothing.
                lo = np.column_stack([lo, np.full(len(lo), np.inf)])
                hi = np.column_stack([hi, np.full(len(hi), -np.inf)])
            self._levels.insert(0, (lo, hi))
            if lo.shape[1] == 2:
                break
            lo, hi = np.minimum(lo[:, ::2], lo[:, 1::2]), np.maximum(hi[:, ::2], hi[:, 1::2])

    def touching(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of boxes that share a piece of a face, once."""
        a = b = np.zeros(1, dtype=np.int32)
        for lo, hi in self._levels:
            a = (2 * a[:, None] + np.array([0, 0, 1, 1], dtype=np.int32)).ravel()
            b = (2 * b[:, None] + np.array([0, 1, 0, 1], dtype=np.int32)).ravel()
            a, b = a[a <= b], b[a <= b]
            grazing = np.zeros(len(a), dtype=np.int8)
            for low, high in zip(lo, hi, strict=True):
                start, stop = np.maximum(low[a], low[b]), np.minimum(high[a], high[b])
                grazing += start == stop
                keep = (start <= stop) & (grazing <= 1)
                a, b, grazing = a[keep], b[keep], grazing[keep]
        return a[a < b], b[a < b]

    def locate(self, points: np.ndarray) -> np.ndarray:
        """A box that holds each point, or -1."""
        point, box = np.arange(len(points)), np.zeros(len(points), dtype=int)
        for lo, hi in self._levels:
            point, box = np.repeat(point, 2), (2 * box[:, None] + np.array([0, 1])).ravel()
            for x, low, high in zip(points.T, lo, hi, strict=True):
                keep = (low[box] <= x[point]) & (x[point] <= high[box])
                point, box = point[keep], box[keep]
        found = np.full(len(points), -1)
        found[point] = box
        return found
