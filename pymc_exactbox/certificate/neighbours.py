"""Which boxes touch, and which box holds a point."""

import numpy as np

from pymc_exactbox.bounds.partition import Partition

_QUERIES_AT_ONCE = 2048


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

    def borders(self, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of boxes that differ in their label and share a piece of a face, once."""
        a = b = np.zeros(1, dtype=np.int32)
        for (lo, hi), common in zip(self._levels, self._common_labels(label), strict=True):
            a = (2 * a[:, None] + np.array([0, 0, 1, 1], dtype=np.int32)).ravel()
            b = (2 * b[:, None] + np.array([0, 1, 0, 1], dtype=np.int32)).ravel()
            keep = (a <= b) & ((common[a] != common[b]) | (common[a] < 0))
            a, b = a[keep], b[keep]
            grazing = np.zeros(len(a), dtype=np.int8)
            for low, high in zip(lo, hi, strict=True):
                start, stop = np.maximum(low[a], low[b]), np.minimum(high[a], high[b])
                grazing += start == stop
                keep = (start <= stop) & (grazing <= 1)
                a, b, grazing = a[keep], b[keep], grazing[keep]
        return a, b

    def meeting(self, lo: np.ndarray, hi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of one of these closed boxes and a box of the index that share a point."""
        found = [np.zeros((2, 0), dtype=int)]
        for start in range(0, len(lo), _QUERIES_AT_ONCE):
            asked = np.arange(start, min(start + _QUERIES_AT_ONCE, len(lo)))
            box = np.zeros_like(asked)
            for lows, highs in self._levels:
                asked, box = np.repeat(asked, 2), (2 * box[:, None] + np.array([0, 1])).ravel()
                keep = np.ones(len(box), dtype=bool)
                for least, most, low, high in zip(lo.T, hi.T, lows, highs, strict=True):
                    keep &= (low[box] <= most[asked]) & (least[asked] <= high[box])
                asked, box = asked[keep], box[keep]
            found.append(np.array([asked, box]))
        asked, box = np.hstack(found)
        return asked, box

    def locate(self, points: np.ndarray) -> np.ndarray:
        """A box that holds each point, or -1."""
        point, box = self.meeting(points, points)
        found = np.full(len(points), -1)
        found[point] = box
        return found

    def _common_labels(self, label: np.ndarray) -> list[np.ndarray]:
        """For each node, the label that all its boxes have, or -1."""
        levels: list[np.ndarray] = []
        for _ in self._levels:
            label = np.append(label, label[-1:]) if len(label) % 2 else label
            levels.insert(0, label)
            label = np.where(label[::2] == label[1::2], label[::2], -1)
        return levels
