"""One bound for the whole neighbourhood of a likelihood's peak. docs/proofs.md derives it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.target import Target

_RADII = (0.5, 0.4, 0.3, 0.2, 0.1, 0.05)


class Summit(NamedTuple):
    """The log density is at most `top` from `lo` to `hi`."""

    lo: np.ndarray
    hi: np.ndarray
    top: float


def bound_summit(target: Target, peak: np.ndarray) -> Summit | None:
    """The widest box around `peak` on which the third-order upper bound is concave, if any.

    The target's priors must be flat, so that all its terms are lines.
    """
    value, allowance, gradient, hessian, T = target.expansion(peak)
    if not (math.isfinite(allowance) and np.isfinite(hessian).all()):
        return None
    T = T - 2 * np.diag(target.packed.line_slope)
    R = T / 2 + np.diag(gradient) - hessian
    error = len(peak) * (4 * allowance + target.packed.rounding * np.abs([T, R]).max())
    for radius in _RADII:
        above = ((0.5 + radius / (3 * (1 - radius))) * T - R / (1 + radius)) / 2
        bend = -np.linalg.eigvalsh(above)[-1] - error
        if bend > 0:
            rise = (np.linalg.norm(gradient) + error) ** 2 / (4 * bend)
            inside = 0.999 * radius
            lo, hi = peak + math.log1p(-inside), peak + math.log1p(inside)
            return Summit(lo, hi, float(value + allowance + rise))
    return None
