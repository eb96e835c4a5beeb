"""Which axis of a box to cut next. These are guesses: no bound depends on them."""

from math import inf

import numpy as np

from pymc_exactbox.bounds.kernels.layout import Scratch
from pymc_exactbox.bounds.kernels.third_order import MAX_RHO, quadratic_forms
from pymc_exactbox.runtime.jit import inner


@inner
def loosest_axis(
    work: Scratch, lo: np.ndarray, hi: np.ndarray, slopes: np.ndarray, rho: float
) -> int:
    """The axis that adds most to the third-order gap in mass, or -1 if none can be told."""
    rho, shared, pull = min(rho, MAX_RHO), 0.0, 1e-300
    for k in range(len(lo)):
        B, A = quadratic_forms(work.T[k, k], work.R[k, k], rho)
        shared += (A - B) * work.s[k] ** 2 / 3
        pull += (work.s[k] * work.p[k]) ** 2
    choice, best = -1, -1.0
    for k in range(len(lo)):
        gain = work.u_gap[k]
        if hi[k] - lo[k] == inf:
            rises = slopes[k] > 0 if hi[k] == inf else slopes[k] < 0
            # A tangent at a prior's very peak is level, and has no finite mass until it is cut.
            gain = inf if rises or (slopes[k] == 0 and gain == inf) else min(gain, 1.0)
        B, A = quadratic_forms(work.T[k, k], work.R[k, k], rho)
        gain += (A - B) * work.s[k] ** 2 / 3
        gain += (work.squared_ranges[k] + (A * work.s[k] ** 2) ** 2) / 8
        # Halving an axis also shrinks its share of rho, which multiplies every term.
        gain += 0.5 * shared * (work.s[k] * work.p[k]) ** 2 / pull
        if gain > best:
            choice, best = k, gain
    return choice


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
