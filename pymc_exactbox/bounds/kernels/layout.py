"""The arrays that the kernels read and write."""

from typing import NamedTuple

import numpy as np

MAX_SCALES = 4
# The column of `Packed.variance`, and the bit of `Packed.reach`, of the known variance.
KNOWN_AXIS = MAX_SCALES
# Kernels evaluate the likelihood no further than this from the centre, in log variance.
REACH = 200.0

# The columns of a box's results. Its slopes follow.
TOP, GAP, MASS_LOWER, MASS_UPPER, RULE, AXIS, SLOPE = range(7)
# The bound that gave them. A higher rule is the cone bound, with that depth.
NO_BOUND, TAYLOR, CORNERS = -1, 0, 1


class Packed(NamedTuple):
    """A log density: a row form without its one-variance lines, plus a function of each axis.

    Column j of the design, the response last, is nonzero in rows ``start[j]:stop[j]`` and stored
    from ``entries[offset[j]]``. It overlaps the columns ``first[j]:j``. Only the first
    `n_determinant` columns enter the determinant. `alive[bits]` marks the columns that stay
    independent without the rows whose `reach` meets those bits.
    """

    variance: np.ndarray
    counts: np.ndarray
    response: np.ndarray
    reach: np.ndarray
    entries: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    first: np.ndarray
    offset: np.ndarray
    inverse_offset: np.ndarray
    alive: np.ndarray
    n_determinant: int
    # One row per term: axis, curve, weight, rate, shift.
    terms: np.ndarray
    prior_slope: np.ndarray
    line_slope: np.ndarray
    constant: float
    constant_size: float
    active: np.ndarray
    centre: np.ndarray
    rounding: float


class Scratch(NamedTuple):
    """One thread's working memory. The last four hold the derivatives from `differentiate`."""

    weight: np.ndarray
    share: np.ndarray
    leverage: np.ndarray
    basis: np.ndarray
    inverse: np.ndarray
    point: np.ndarray
    axes: np.ndarray
    g: np.ndarray
    q: np.ndarray
    T: np.ndarray
    R: np.ndarray


def scratch_for(packed: Packed) -> Scratch:
    n, d = len(packed.counts), MAX_SCALES
    return Scratch(
        weight=np.empty(n),
        share=np.empty((n, d)),
        leverage=np.empty(n),
        basis=np.empty(len(packed.entries)),
        inverse=np.empty(packed.inverse_offset[-1]),
        point=np.zeros(d),
        axes=np.zeros((8, d)),
        g=np.zeros(d),
        q=np.zeros(d),
        T=np.zeros((d, d)),
        R=np.zeros((d, d)),
    )
