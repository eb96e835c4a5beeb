"""The compiled parts: they add the priors to what is known of the likelihood on each box."""

from math import inf
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.kernels.boxes import (
    GAP,
    MASS_LOWER,
    MASS_UPPER,
    NO_BOUND,
    RULE,
    SLOPE,
    TOP,
    Axes,
)
from pymc_exactbox.bounds.kernels.features import (
    CEILING,
    FEATURES,
    AxisFactor,
    Features,
    line_above,
    multiply,
    planes,
    reset,
    total_change,
)
from pymc_exactbox.bounds.kernels.tilted import side_integral
from pymc_exactbox.runtime.jit import inner, kernel, log


class BoxMoments(NamedTuple):
    g: np.ndarray
    q: np.ndarray
    T: np.ndarray
    R: np.ndarray


@inner
def _factor(row: np.ndarray) -> AxisFactor:
    return AxisFactor(row[0], row[1], row[2], row[3], row[4])


@kernel
def expand_boxes(
    axes: Axes,
    features: Features,
    owners: np.ndarray,
    orders: np.ndarray,
    factors: np.ndarray,
    g: np.ndarray,
    q: np.ndarray,
    T: np.ndarray,
    R: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    numbers: np.ndarray,
    out: np.ndarray,
    loss: np.ndarray,
) -> None:
    """`factors` has a row for each owner, and then one for each power of the step.

    `numbers` has the value, the allowance, the fall and the rise that `planes` takes.
    """
    d = lo.shape[1]
    for i in range(len(lo)):
        reset(features)
        for a in range(len(owners)):
            if owners[a] < d - 1:
                multiply(features, a, owners[a], _factor(factors[i, owners[a]]))
            if orders[a] > 0:
                multiply(features, a, d - 1, _factor(factors[i, d + orders[a] - 1]))
        total_change(features)
        at, own = BoxMoments(g[i], q[i], T[i], R[i]), numbers[i]
        if planes(axes, at, features, lo[i], hi[i], own[0], own[1], own[2], own[3], out[i]):
            out[i, RULE] = FEATURES
        for k in range(d):
            loss[i, k] = features.loss[k]
        for a in range(len(owners)):
            loss[i, owners[a]] += features.loose[a] * (
                features.weight[0, a] + features.weight[1, a]
            )


@kernel
def raise_ceilings(
    axes: Axes,
    lo: np.ndarray,
    hi: np.ndarray,
    heights: np.ndarray,
    tilts: np.ndarray,
    out: np.ndarray,
) -> None:
    """An upper plane on each box, where ``-(G + Q) / 2 <= height + tilts @ x``."""
    for i in range(len(lo)):
        top, size, log_volume = axes.constant + heights[i], abs(heights[i]), 0.0
        for k in range(lo.shape[1]):
            height, slope = line_above(axes, k, lo[i, k], hi[i, k], tilts[i, k], 0.0)
            out[i, SLOPE + k] = slope
            top, size = top + height, size + abs(height)
            log_volume += log(side_integral(slope, hi[i, k] - lo[i, k]))
        top += axes.constant_error + axes.eta * size
        mass = top + log_volume + axes.eta * abs(log_volume)
        out[i, RULE], out[i, TOP] = CEILING, top
        out[i, GAP], out[i, MASS_LOWER] = inf, -inf
        out[i, MASS_UPPER] = mass if abs(mass) < inf else inf
        if not abs(top) < inf:
            out[i, RULE], out[i, TOP] = NO_BOUND, inf
            for k in range(lo.shape[1]):
                out[i, SLOPE + k] = 0.0
