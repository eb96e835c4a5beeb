"""One bound for the whole neighbourhood of a likelihood's peak. docs/proofs.md derives it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.row_target import RowTarget

_RHOS = (0.5, 0.4, 0.3, 0.2, 0.1, 0.05)


class Summit(NamedTuple):
    """The log density is at most `top` from `lo` to `hi`."""

    lo: np.ndarray
    hi: np.ndarray
    top: float


def bound_summit(target: RowTarget, peak: np.ndarray) -> Summit | None:
    """The widest box around `peak` on which the third-order upper bound is concave, if any.

    The target's priors must be flat, so that all its terms are lines.
    """
    value, allowance, gradient, hessian, T, eta = target.curvature(peak)
    if not (math.isfinite(allowance) and np.isfinite(hessian).all()):
        return None
    R = T / 2 + np.diag(gradient) - hessian
    error = len(peak) * (4 * allowance + eta * np.abs([T, R]).max())
    for rho in _RHOS:
        A = ((0.5 + rho / (3 * (1 - rho))) * T - R / (1 + rho)) / 2
        curvature = -np.linalg.eigvalsh(A)[-1] - error
        if curvature > 0:
            rise = (np.linalg.norm(gradient) + error) ** 2 / (4 * curvature)
            inside = 0.999 * rho
            lo, hi = peak + math.log1p(-inside), peak + math.log1p(inside)
            return Summit(lo, hi, float(value + allowance + rise))
    return None
