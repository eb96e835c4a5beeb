"""The proof that boxes cover a support exactly once."""

from collections.abc import Sequence

import numpy as np


def check_tiling(lo: np.ndarray, hi: np.ndarray, support: Sequence[tuple[float, float]]) -> None:
    """A half-open box's indicator is a signed sum of those of the orthants at its corners.

    So if the boxes' signed corners add up to the support's, their indicators add up to its own.
    One axis at a time is replaced by its two ends, and whatever then cancels is dropped.
    """
    is_box = (lo < hi).all(axis=1)
    if not is_box.all():
        raise ValueError(f"The certificate is not proved: box {is_box.argmin()} is empty.")
    d, whole = len(support), np.array(support, dtype=float).reshape(-1, 2)
    places, ends = [], np.zeros((d, 2, len(lo) + 1), dtype=np.int32)
    for k in range(d):
        values = np.column_stack([[lo[:, k], hi[:, k]], whole[k]])
        places.append(np.unique(values))
        ends[k] = np.searchsorted(places[k], values)
    signs = np.append(np.ones(len(lo), dtype=np.int64), -1)
    for k in range(d):
        if len(signs) == 0:
            return
        ends, signs = np.tile(ends, 2), np.concatenate([signs, -signs])
        ends[k] = ends[k, :, : len(signs) // 2].ravel()
        order = np.lexsort(ends.reshape(2 * d, -1)[::-1])
        ends, signs = ends[..., order], signs[order]
        starts = np.flatnonzero(np.append(True, (ends[..., 1:] != ends[..., :-1]).any(axis=(0, 1))))
        signs = np.add.reduceat(signs, starts)
        ends, signs = ends[..., starts[signs != 0]], signs[signs != 0]
    if len(signs) if d else signs.sum():
        corner = tuple(float(places[k][ends[k, 0, 0]]) for k in range(d))
        touching = np.flatnonzero(((lo <= corner) & (corner <= hi)).all(axis=1))
        raise ValueError(
            "The certificate is not proved: its boxes do not tile the priors' support. There is a "
            f"hole or an overlap at the log variances {corner}"
            + (f", next to box {touching[0]}." if len(touching) else ".")
        )
