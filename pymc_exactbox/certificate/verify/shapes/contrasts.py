"""A vector z, chosen as the kernels choose it, with proved bounds on z'r and z'Vz."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_exactbox.certificate.verify.doubles import DoubleBalls
from pymc_exactbox.certificate.verify.shapes.rows import LIMIT, exact, times_vector

# The kernels' padding, which moves their planes, and so is followed.
_PADDING = 2.0**-42


class Dual(NamedTuple):
    """At each end of a slice, or on all of it: at most z'r, and at least each owner's z'Vz."""

    values: np.ndarray
    q: np.ndarray

    @classmethod
    def none(cls, d: int) -> Dual:
        return cls(np.zeros(1), np.zeros((1, d)))


def raised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances that are no less, and a mask of those that are too large, and left at zero."""
    is_lost = ~(logs <= LIMIT)
    return np.where(is_lost, 0.0, exact(np.clip(logs, -LIMIT, LIMIT)).exp().upper().mid), is_lost


def dual(
    parts: list[DoubleBalls],
    sizes: np.ndarray,
    response: DoubleBalls,
    response_size: np.ndarray,
    is_kept: np.ndarray,
    ends: tuple[float, float] = (0.0, 0.0),
) -> Dual:
    """It is zero in the rows that are not kept. `parts` has each owner's covariance, by end."""
    n, nothing = len(is_kept), Dual.none(len(sizes))
    V = np.mean([x.mid.sum(axis=0) for x in parts], axis=0) + np.diag(
        _PADDING * n * sizes.sum(axis=0)
    )
    z, other = solved = np.zeros((2, n))
    try:
        root = linalg.cho_factor(V[is_kept][:, is_kept], lower=True)
        solved[:, is_kept] = linalg.cho_solve(root, response.mid[:, is_kept].T).T
    except (ValueError, linalg.LinAlgError):
        return nothing
    slope = response.mid[1]
    if has_slope := bool(other.any()):
        best = sum(ends) / 2 if len(parts) == 2 else -(slope @ z) / (slope @ other)
        z = z + other * np.clip(best, *ends)
    size, products = np.abs(z), times_vector(response, z)
    level = min(products[0].lower().mid, products.mid[0] - _PADDING * size @ response_size)
    values = np.array([level, level])
    if slope[z != 0].any():
        rises = products[1].widened(exact(_PADDING * size @ np.abs(slope)))
        for i, s in enumerate(ends):
            rise = float((rises.lower() if s > 0 else rises.upper()).mid)
            values[i] = (exact(rise) * s + level).lower().mid if math.isfinite(s) else rise * s
    forms = [times_vector(times_vector(x, z), z) for x in parts]
    padding = _PADDING * (np.sqrt(sizes) @ size) ** 2
    q = np.array([np.maximum(x.upper().mid, x.mid + padding) for x in forms])
    has_ends = len(parts) == 2 or (has_slope and np.isfinite(values).all())
    found = Dual(values, q[[0, -1]]) if has_ends else Dual(values.min(keepdims=True), q)
    return found if 0 < found.values.mean() < math.inf and np.isfinite(q).all() else nothing
