"""The covariance of a `ShapeForm`'s rows, at a point or on a slice of the shape's axis."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_exactbox.bounds.kernels.roofs import NARROW
from pymc_exactbox.bounds.shapes.cubics import Cubics
from pymc_exactbox.bounds.shapes.families import KernelCurve, curve_of
from pymc_exactbox.model.shapes import ShapeScale
from pymc_exactbox.reduction.shapes import ShapeForm

# The relative error of an entry of any matrix here, against the sizes of its row and column.
ETA = 2.0**-42
# No log variance is evaluated further from zero.
LIMIT = 150.0
# A factorisation whose whitened error may exceed this gives nothing.
_WORST_ERROR = 0.05
_CACHED_ENTRIES = 2**22
_PLACE = 2.0**-50


class Factored(NamedTuple):
    """`whitener` inverts a lower Cholesky factor. `kappa` times `ETA` bounds the whitened error."""

    whitener: np.ndarray
    G: float
    kappa: float


class SliceExpansion(NamedTuple):
    """Feature a is the variance of `owners[a]` times h ** `orders[a]`, for a step h in s.

    `known` is the constant matrix. What the features leave is within `remainder`, times the
    family's variance. No entry ij of owner k's part exceeds ``sqrt(sizes[k, i] * sizes[k, j])``.
    """

    owners: np.ndarray
    orders: np.ndarray
    directions: np.ndarray  # [axis, feature]: one where the feature changes in step with the axis
    matrices: np.ndarray
    responses: np.ndarray
    known: np.ndarray
    response: np.ndarray
    remainder: np.ndarray | None
    sizes: np.ndarray
    response_size: np.ndarray
    n_matrices: int  # a further feature moves the response alone


def factored(V: np.ndarray, sizes: np.ndarray) -> Factored | None:
    """It overwrites V."""
    root, failed = lapack.dpotrf(V.T, lower=True, overwrite_a=True)
    if failed:
        return None
    whitener = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    spread = np.abs(whitener) @ np.sqrt(sizes)
    kappa = float(spread @ spread)
    if not ETA * kappa < _WORST_ERROR:
        return None
    return Factored(whitener, -2 * float(np.log(whitener.diagonal()).sum()), kappa)


def is_positive(matrix: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether it is positive definite, by more than its rounding."""
    shifted = matrix - np.diag(4 * ETA * len(sizes) * sizes)
    return not lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)[1]


class ShapedCovariance:
    """`grams[j, k]` is the coefficient of s ** j in the covariance of owner k's plain columns."""

    def __init__(self, form: ShapeForm, scale: ShapeScale) -> None:
        self.form, self._scale, self.d = form, scale, len(form.line_count)
        self.curve = None if form.family is None else curve_of(form.family)
        self.owner = int(form.owners[-1]) if self.curve else -1
        self.basis = np.ascontiguousarray(form.columns[0, :, form.n_plain :])
        self._is_identity = np.array_equal(self.basis, np.eye(form.n_rows))
        self.is_bent = bool(form.columns[1].any())
        n, plain = form.n_rows, form.columns[:, :, : form.n_plain]
        self.grams, self._lengths = np.zeros((3, self.d, n, n)), np.zeros((2, self.d, n))
        for k in range(self.d):
            level, slope = plain[:, :, form.owners[: form.n_plain] == k]
            cross = level @ slope.T
            self.grams[:, k] = level @ level.T, cross + cross.T, slope @ slope.T
            self._lengths[:, k] = np.linalg.norm([level, slope], axis=2)
        self.bent_owners = np.flatnonzero(self._lengths[1].any(axis=1))
        # The rate at which s follows the axis, where it does so linearly.
        self.linear_rate = scale.power * (scale.is_linear and form.family is None)
        # The same for a log length-scale.
        self.length_rate = getattr(form.family, "exponent", 0.0) / 2 * (not scale.is_linear)
        self.expansion = functools.lru_cache(self.cached(8))(self._expansion)

    def cached(self, matrices: int) -> int:
        """How many results of so many matrices to keep."""
        return min(2 + _CACHED_ENTRIES // (matrices * self.form.n_rows**2), 512)

    def own_variable(self, x: np.ndarray) -> np.ndarray:
        """The family's s at points of the last axis."""
        exponent = getattr(self.form.family, "exponent", None)
        if exponent is None:
            return self._scale.shape_at(x)
        with np.errstate(divide="ignore"):
            return exponent * (
                np.log(np.abs(self._scale.power * x)) if self._scale.is_linear else x / 2
            )

    def own_range(self, lo: float, hi: float) -> tuple[float, float]:
        """Of s on a slice of the last axis, rounded outwards."""
        has_turn = self._scale.is_linear and hasattr(self.form.family, "exponent") and lo < 0 < hi
        ends = self.own_variable(np.array([lo, hi, 0.0 if has_turn else lo]))
        low, high = min(float(ends.min()), 1e300), max(float(ends.max()), -1e300)
        is_length = hasattr(self.form.family, "exponent")
        # On a log axis, the log of a length is a power of two times x.
        if is_length and not self._scale.is_linear:
            return low, high
        pads = [_PLACE * (abs(end) + is_length) + 1e-300 for end in (low, high)]
        return low - pads[0], high + pads[1]

    def steps(self, middle: np.ndarray, half: np.ndarray) -> Cubics:
        """The step h in s, in y from -1 to 1. It is NaN where it is too long."""
        exponent, s = getattr(self.form.family, "exponent", None), self.own_variable(middle)
        loose = _PLACE * (np.abs(s) + (exponent is not None))
        if self._scale.is_linear == (exponent is None):
            rise = (self._scale.power if exponent is None else exponent / 2) * half
            step = Cubics(np.outer(rise, [0, 1, 0, 0]), 0 * half, loose)
        elif exponent is None:
            growth = Cubics.exponential(np.where(half <= NARROW, half / 2, np.nan))
            step = Cubics(growth.terms * [0, 1, 1, 1] * s[:, None], growth.rest * s, loose)
        else:
            r = np.where(half <= np.abs(middle) / 2, half / middle, np.nan)
            terms = exponent * r[:, None] ** np.arange(4) * [0, 1, -1 / 2, 1 / 3]
            step = Cubics(terms, abs(exponent) * r**4 / (4 - 4 * np.abs(r)), loose)
        # The middle itself is rounded.
        return step._replace(loose=loose + _PLACE * step.size * np.abs(middle) / half)

    def spread(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the family's effects add to the rows under this covariance, and its `sizes`."""
        basis = self.basis
        if covariance.ndim == 1:
            return (basis * covariance) @ basis.T, basis**2 @ np.abs(covariance)
        sizes = np.abs(basis).sum(axis=1) ** 2 * np.abs(covariance).max()
        return covariance if self._is_identity else basis @ covariance @ basis.T, sizes

    def plain(self, variances: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray]:
        """The covariance without the family's part, and its `sizes`."""
        n = self.form.n_rows
        if not self.is_bent:
            V = variances @ self.grams[0].reshape(self.d, -1)
            return V.reshape(n, n), variances @ self._lengths[0] ** 2
        V = np.outer([1, s, s * s], variances).ravel() @ self.grams.reshape(3 * self.d, -1)
        return V.reshape(n, n), variances @ self._plain_sizes(abs(s))

    def parts(self, variances: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray]:
        """As `plain`, for each owner."""
        parts = self.grams[0] * variances[:, None, None]
        for k in self.bent_owners:
            parts[k] += variances[k] * s * (self.grams[1, k] + s * self.grams[2, k])
        return parts, self.sizes(variances, abs(s))

    def sizes(self, variances: np.ndarray, furthest: float) -> np.ndarray:
        return variances[:, None] * self._plain_sizes(furthest)

    def _plain_sizes(self, furthest: float) -> np.ndarray:
        return (self._lengths[0] + furthest * self.is_bent * self._lengths[1]) ** 2

    def at(self, variances: np.ndarray, s: float) -> tuple[np.ndarray, np.ndarray]:
        V, sizes = self.plain(variances, s)
        if self.curve is not None:
            covariance = self.curve.at(s)
            own, own_sizes = self.spread(covariance)
            V += variances[self.owner] * own
            sizes += variances[self.owner] * own_sizes * self._sensitivity(s, covariance)
        return V, sizes

    def _sensitivity(self, s: float, covariance: np.ndarray) -> float:
        """How many times its share of `ETA` the rounding of s can move the family's covariance."""
        if hasattr(self.form.family, "exponent"):
            return 1 + abs(s) / 64
        return 1 + float(covariance.max()) / 64

    def _expansion(self, s: float, reach: float) -> SliceExpansion | None:
        form, grams, known = self.form, self.grams, self.d - 1
        terms = {(k, 0): grams[0, k] for k in range(self.d)}
        sizes, remainder = self._plain_sizes(abs(s) + reach), None
        for k in range(self.d):
            if grams[2, k].any():
                terms[k, 0] = grams[0, k] + s * grams[1, k] + s * s * grams[2, k]
                terms[k, 1], terms[k, 2] = grams[1, k] + 2 * s * grams[2, k], grams[2, k]
        is_bare = bool(form.response[1].any()) and (known, 1) not in terms
        if is_bare:
            terms[known, 1] = np.zeros(grams.shape[2:])
        if self.curve is not None:
            share, beyond = self.curve.remainder(s, reach)
            if not share < math.inf:
                return None
            remainder, own_sizes = self.spread(share * beyond)
            series = self.curve.taylor(s)
            for j, coefficient in enumerate(series):
                matrix, size = self.spread(coefficient)
                terms[self.owner, j] = terms.get((self.owner, j), 0.0) + matrix
                own_sizes = own_sizes + size * reach**j
            if isinstance(self.curve, KernelCurve):
                # Its coefficients have absolute errors, however small they are.
                own_sizes = own_sizes * (1 + 10 * reach)
            sizes[self.owner] += own_sizes * self._sensitivity(s, series[0])
        constant = terms.pop((known, 0))
        owners, orders = np.array(list(terms), dtype=np.int64).reshape(-1, 2).T.copy()
        responses = np.outer((owners == known) & (orders == 1), form.response[1])
        response = form.response[0] + s * form.response[1]
        size = np.abs(form.response[0]) + (abs(s) + reach) * np.abs(form.response[1])
        matrices = np.array(list(terms.values()))
        parts = responses, constant, response, remainder, sizes, size, len(terms) - is_bare
        directions = (owners == np.arange(self.d)[:, None]) & (orders == 0)
        directions[-1] = orders == 1
        return SliceExpansion(owners, orders, directions.astype(float), matrices, *parts)
