"""Rows whose whole variance can vanish on a box. Their G falls without limit, but their Q wins."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from pymc_exactbox.bounds.shapes.covariance import ShapedCovariance
from pymc_exactbox.bounds.shapes.families import CarCurve, KernelCurve

# A residual below this share of the response is not trusted.
_LEAST_RESIDUAL = 1e-8


class Atoms(NamedTuple):
    """Let m be the sum of ``steps * v[owners] * s ** orders``. Each row adds at least m to G.

    Beyond the other columns' span, the covariance is at most ``m * (level + |s| * slope) ** 2``.
    There, the response's squares are at least `squares`, and `squares_with_slope` * (1 + s ** 2).
    If `has_kernel`, a row adds only m times the kernel's least eigenvalue.
    """

    owners: np.ndarray
    orders: np.ndarray
    steps: np.ndarray
    level: float
    slope: float
    squares: float
    squares_with_slope: float
    has_kernel: bool


class VanishingRows:
    def __init__(self, covariance: ShapedCovariance) -> None:
        self._covariance = covariance
        self._atoms = functools.lru_cache(16)(self._find)

    def __call__(
        self, is_empty: np.ndarray, low: float, high: float, logs: np.ndarray
    ) -> tuple[float, float]:
        """Q plus these rows' part of G is at least ``first - 2 * second * (s - low)``.

        That is for log variances up to `logs`.
        """
        atoms, count = self._atoms(is_empty.tobytes()), int(is_empty.sum())
        if atoms is None:
            return -math.inf, 0.0
        least, curve = self._least(atoms, count, max(-low, high), logs), self._covariance.curve
        if not (atoms.has_kernel and isinstance(curve, KernelCurve)):
            return least, 0.0
        if high == math.inf and low > -math.inf and self._covariance.length_rate:
            return least + count * curve.log_floor(low), count * (len(curve.family) - 1.0)
        return least + count * curve.log_floor(high), 0.0

    @staticmethod
    def _least(atoms: Atoms, count: int, furthest: float, logs: np.ndarray) -> float:
        norm = atoms.level + (furthest * atoms.slope if atoms.slope else 0.0)
        Q = max(
            atoms.squares / norm**2, atoms.squares_with_slope / (atoms.level**2 + atoms.slope**2)
        )
        if not Q > 0:
            return -math.inf
        powers = np.where(atoms.orders > 0, 2 * np.log(furthest), 0.0)
        log_m = np.logaddexp.reduce(np.log(atoms.steps) + logs[atoms.owners] + powers) + 1e-6
        log_m = min(max(log_m, math.log(Q / count) - 300), math.log(Q / count))
        return count * log_m + Q * math.exp(-log_m)

    def _find(self, key: bytes) -> Atoms | None:
        covariance, form, is_empty = (
            self._covariance,
            self._covariance.form,
            np.frombuffer(key, bool),
        )
        first = form.columns.any(axis=0).argmax(axis=0)
        leads, columns = (
            form.columns[:, first, np.arange(form.n_columns)],
            form.columns[:, is_empty],
        )
        least, most = np.ones((2, form.n_columns))
        least[form.n_plain :], most[form.n_plain :] = 0.0, math.inf
        if isinstance(covariance.curve, CarCurve):
            sizes = np.abs(covariance.curve.family.eigenvalues)
            least[form.n_plain :] = 0.5
            most[form.n_plain :] = np.where(sizes < 0.999, 1 / (1 - sizes), math.inf)
        elif (
            isinstance(covariance.curve, KernelCurve)
            and covariance.curve.log_floor(0.0) > -math.inf
        ):
            least[form.n_plain :], most[form.n_plain :] = 1.0, len(covariance.curve.family)
        # A column of the second order is s times a fixed one.
        orders = np.where(leads[1] == 0, 0, np.where(columns[0].any(axis=0), -1, 2))
        squares = np.where(orders == 0, leads[0], leads[1]) ** 2 * least
        found, is_inside, parts = [], np.zeros(form.n_columns, bool), []
        for owner in range(covariance.d):
            for order in (0, 2):
                is_own = (form.owners == owner) & (orders == order)
                step = np.bincount(first[is_own], squares[is_own], form.n_rows)[is_empty].min()
                if step > 0:
                    is_own &= most < math.inf
                    own = columns[::-1] if order else columns
                    parts.append(np.abs(own[:, :, is_own]) * np.sqrt(most[is_own] / step))
                    found.append((owner, order, step))
                    is_inside |= is_own
        if not found:
            return None
        level, slope = (max(_norm(part[j]) for part in parts) for j in (0, 1))
        if not level + slope:
            return None
        others = np.hstack(list(columns[:, :, ~is_inside]))
        basis = np.linalg.qr(others[:, others.any(axis=0)], mode="complete")[0]
        response = form.response[:, is_empty]
        residual = response @ basis[:, others.any(axis=0).sum() :]
        if residual.shape[1] < 2:
            return None
        doubt = _LEAST_RESIDUAL * np.linalg.norm(response)
        alone = (
            np.linalg.qr(residual[::-1].T)[1][1, 1]
            if response[1].any()
            else np.linalg.norm(residual[0])
        )
        sizes = np.array([abs(alone), np.linalg.svd(residual, compute_uv=False)[-1]])
        # Half is set aside for rounding.
        squares = np.where(sizes > doubt, sizes**2 / 2, 0.0)
        owners, orders, steps = map(np.array, zip(*found, strict=True))
        has_kernel = bool(is_inside[form.n_plain :].any())
        return Atoms(owners, orders, steps, level, slope, squares[0], squares[1], has_kernel)


def _norm(sizes: np.ndarray) -> float:
    """At least the largest singular value of a matrix with entries of these sizes."""
    return math.sqrt(sizes.sum(axis=0).max(initial=0) * sizes.sum(axis=1).max(initial=0))
