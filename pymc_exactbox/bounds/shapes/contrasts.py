"""For any vector z and length l, Q is at least ``2 l z'r - l**2 z'Vz``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_exactbox.bounds.shapes.covariance import ETA, LIMIT


class ContrastBound(NamedTuple):
    """At each end of a slice, or on all of it: at most z'r, and at least each owner's z'Vz."""

    values: np.ndarray
    q: np.ndarray

    @classmethod
    def none(cls, d: int) -> ContrastBound:
        return cls(np.zeros(1), np.zeros((1, d)))

    @property
    def Q(self) -> float:
        value = float(self.values[0] + self.values[-1]) / 2
        return float(value * len(self.q) / self.q.sum() * value) if value > 0 else 0.0

    def lengths(self, changes: np.ndarray, count: int) -> np.ndarray:
        """Those that suit some part of a box, on which each variance moves by these shares."""
        if not self.Q:
            return np.zeros(count)
        q = self.q[0] + self.q[-1]
        ratios = (1 + q @ changes / q.sum()) ** (2 * np.arange(-1, count - 1) / (count - 2) - 1)
        ratios[0] = 0.0
        return (self.values[0] + self.values[-1]) / q.sum() * ratios


def above(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variances that are no less, but for those that are too large, which the mask gives."""
    is_lost = ~(logs <= LIMIT)
    return np.where(is_lost, 0.0, np.exp(np.clip(logs, -LIMIT, LIMIT))), is_lost


def best_contrast(
    matrices: Sequence[np.ndarray],
    sizes: np.ndarray,
    response: np.ndarray,
    response_size: np.ndarray,
    is_kept: np.ndarray,
    ends: tuple[float, float] = (0.0, 0.0),
) -> ContrastBound:
    """Of the kept rows. `matrices` has each owner's covariance at one end, or at both."""
    n, nothing = len(is_kept), ContrastBound.none(len(sizes))
    total = (matrices[0] if len(matrices) == 1 else np.mean(matrices, axis=0)).sum(axis=0)
    total.flat[:: n + 1] += ETA * n * sizes.sum(axis=0)
    if not is_kept.any():
        return nothing
    total = total if is_kept.all() else total[is_kept][:, is_kept]
    root, failed = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
    if failed:
        return nothing
    (level, slope), (z, other) = response, np.zeros(response.shape)
    z[is_kept], other[is_kept] = lapack.dpotrs(root, response[:, is_kept].T, lower=True)[0].T
    if other.any():
        best = sum(ends) / 2 if len(matrices) == 2 else -(slope @ z) / (slope @ other)
        before, z = np.abs(z).max(), z + other * np.clip(best, *ends)
        # All that is left may be rounding, which the checker could not repeat.
        if np.abs(z).max() < 1e-9 * before:
            return nothing
    size = np.abs(z)
    values = np.full(2, z @ level - ETA * (size @ response_size))
    if other.any():
        doubt = ETA * (size @ np.abs(slope)) * np.sign(ends)
        values += np.array(ends) * (z @ slope - doubt)
    q = np.array([parts @ z @ z for parts in matrices]) + ETA * (np.sqrt(sizes) @ size) ** 2
    has_ends = len(matrices) == 2 or (other.any() and np.isfinite(values).all())
    values, q = (values, q[[0, -1]]) if has_ends else (values.min(keepdims=True), q)
    found = ContrastBound(values, q)
    return found if 0 < found.Q < math.inf and np.isfinite(q).all() else nothing
