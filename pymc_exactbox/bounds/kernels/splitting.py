"""Which axis of a box to cut next. These are guesses: no bound depends on them."""

from math import inf

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import Anchor, Axes
from pymc_exactbox.runtime.jit import inner, log1p

# How strongly, and how far from the centre, a cut that pushes an upper tail outwards is preferred.
_OUTWARDS, _FARTHEST_PUSH = 20.0, 12.0


@inner
def loosest_axis(loss: np.ndarray) -> tuple[int, float]:
    """The axis on which a rule loses most, or -1 if none can be told, and the loss on all."""
    choice, best, total = -1, 0.0, 0.0
    for k in range(len(loss)):
        total += loss[k]
        if loss[k] > best:
            choice, best = k, loss[k]
    return choice, total


@inner
def tangents_axis(
    axes: Axes, anchor: Anchor, loss: np.ndarray, lo: np.ndarray, hi: np.ndarray, slopes: np.ndarray
) -> tuple[int, float]:
    """As `loosest_axis`, for a box that has only an upper bound."""
    total = loosest_axis(loss)[1]
    for k in range(len(lo)):
        # However tight that is, a box gets no lower bound until it is narrow enough to expand.
        loss[k] += anchor.p[k] * (2.0 if hi[k] - lo[k] == inf else log1p(hi[k] - lo[k]))
        # An upper tail is cheaper to push outwards than to bound from its far corner.
        distance = lo[k] - axes.centre[k]
        if axes.active[k] and hi[k] == inf and distance < _FARTHEST_PUSH:
            loss[k] += _OUTWARDS * abs(slopes[k]) * max(distance, 1.0)
    return loosest_axis(loss)[0], total


@inner
def outward_axis(centre: np.ndarray, lo: np.ndarray, hi: np.ndarray, slopes: np.ndarray) -> int:
    """For boxes beyond an expansion's reach: a tail that does not decay, else the widest side.

    A tail counts as a side of fixed width, and any side for a little less the further out it is.
    """
    choice, best = 0, -inf
    for k in range(len(lo)):
        score, upward = hi[k] - lo[k], hi[k] == inf
        if score == inf:
            rises = slopes[k] > 0 if upward else slopes[k] < 0
            score = (16.0 if upward else 8.0) * (1e9 if rises else 1.0)
        score /= (1.0 + abs((lo[k] if upward else hi[k]) - centre[k])) ** 0.25
        if score > best:
            choice, best = k, score
    return choice
