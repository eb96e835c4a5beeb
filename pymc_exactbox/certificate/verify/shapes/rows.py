"""The covariance of a shape form's rows, in balls of doubles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_exactbox.certificate.verify.arrays import Balls, stacked
from pymc_exactbox.certificate.verify.doubles import DoubleBalls, lengths, product
from pymc_exactbox.model.shapes import ShapeScale
from pymc_exactbox.reduction.shapes import ShapeForm

exact = DoubleBalls.exact
# No log variance is evaluated further from zero.
LIMIT = 150.0


class ExactWhitener(NamedTuple):
    """`W` is exact and triangular. It turns a matrix into I + `miss`. `G` is -2 log det W."""

    W: np.ndarray
    G: DoubleBalls
    miss: DoubleBalls

    @classmethod
    def of(cls, V: DoubleBalls) -> ExactWhitener | None:
        try:
            root = linalg.cholesky(V.mid, lower=True)
        except (ValueError, linalg.LinAlgError):
            return None
        W = np.tril(linalg.solve_triangular(root, np.eye(len(root)), lower=True))
        return cls(W, -2 * exact(W.diagonal()).log().sum(), whitened(W, V) - np.eye(len(W)))


def whitened(W: np.ndarray, matrices: DoubleBalls) -> DoubleBalls:
    """They are symmetric."""
    return product(product(matrices, W.T).swap(), W.T)


def norm(matrix: DoubleBalls) -> DoubleBalls:
    """At least Frobenius's."""
    return lengths(matrix.reshape(-1, 1))[0]


def trace(matrices: DoubleBalls) -> DoubleBalls:
    return matrices.moved(lambda part: np.einsum("...ii->...i", part)).sum(-1)


def times_vector(
    matrices: DoubleBalls | np.ndarray, vector: DoubleBalls | np.ndarray
) -> DoubleBalls:
    return product(matrices, vector[:, None])[..., 0]


class ShapeRows:
    """`grams[j][k]` is the coefficient of s ** j in the covariance of owner k's plain columns."""

    def __init__(self, form: ShapeForm, scale: ShapeScale) -> None:
        self.form, self.scale, self.d = form, scale, len(form.line_count)
        self.owner = int(form.owners[-1]) if form.family else -1
        self.basis, self.owners = form.columns[0, :, form.n_plain :], form.owners[: form.n_plain]
        self.exponent: float | None = getattr(form.family, "exponent", None)
        plain = form.columns[:, :, : form.n_plain]
        self.owned = [plain[:, :, self.owners == k] for k in range(self.d)]
        self.bent = [k for k, (_, slope) in enumerate(self.owned) if slope.any()]
        grams = []
        for own in self.owned:
            level, slope = np.pad(own, [(0, 0), (0, 0), (0, 1)])
            cross = product(level, slope.T)
            grams.append([product(level, level.T), cross + cross.swap(), product(slope, slope.T)])
        self.grams = [stacked(x) for x in zip(*grams, strict=True)]

    def own_variable(self, x: Balls) -> Balls:
        if self.exponent is None:
            return x * self.scale.power if self.scale.is_linear else (x / 2).exp()
        return (abs(x * self.scale.power).log() if self.scale.is_linear else x / 2) * self.exponent

    def own_range(self, lo: float, hi: float) -> tuple[float, float]:
        """Of the family's s on a slice."""
        if self.exponent is not None and not self.scale.is_linear:
            # The exponent is a power of two.
            return min(self.exponent * x / 2 for x in (lo, hi)), max(
                self.exponent * x / 2 for x in (lo, hi)
            )
        ends = []
        for x in (lo, hi, 0.0 if self.exponent is not None and lo < 0 < hi else lo):
            if self.exponent is not None and (x == 0 or math.isinf(x)):
                ends.append(math.copysign(math.inf, self.exponent if x else -self.exponent))
            elif math.isinf(x):
                ends.append(x * self.scale.power if self.scale.is_linear else max(x, 0.0))
            else:
                s = self.own_variable(exact(x))
                ends += np.nan_to_num([s.lower().mid, s.upper().mid], nan=math.inf).tolist()
                ends += [-math.inf] * math.isnan(float(s.upper().mid))
        return min(ends), max(ends)

    def plain(self, s: float) -> DoubleBalls:
        """Each owner's part, under a variance of one."""
        return (
            self.grams[0] + (self.grams[1] + self.grams[2] * s) * s if self.bent else self.grams[0]
        )

    def spread(self, covariance: DoubleBalls) -> DoubleBalls:
        """What the family's effects add to the rows."""
        if len(covariance.shape) == 1:
            return product(covariance * self.basis, self.basis.T)
        is_identity = np.array_equal(self.basis, np.eye(len(self.basis)))
        return covariance if is_identity else whitened(self.basis, covariance)

    def with_family(self, parts: DoubleBalls, own: DoubleBalls) -> DoubleBalls:
        return stacked([parts[k] + own if k == self.owner else parts[k] for k in range(self.d)])
