"""G, Q and their moments for a form with a chain. See "Checking a chain" in docs/proofs.md."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from flint import arb, ctx

from pymc_exactbox.certificate.verify.axis import ZERO
from pymc_exactbox.certificate.verify.balls import balls, to_array, to_matrix
from pymc_exactbox.certificate.verify.covariance import ChainCovariance, Columns, Filtered
from pymc_exactbox.certificate.verify.density import Density, Derivatives
from pymc_exactbox.certificate.verify.rows import StackedRows
from pymc_exactbox.model import LogPrior
from pymc_exactbox.reduction.chain import Chain
from pymc_exactbox.runtime.precision import precision

# Derivatives are differences over this share of a variance, so values need many more bits.
_STEP, _ACCURACY = arb(2.0**-60), 2.0**-172
_PRECISIONS = (256, 512, 1024, 4096)
_EITHER_WAY = arb(0, 1)

Result = TypeVar("Result")


class _Eliminated(NamedTuple):
    """Of the other columns on the design's: their coefficients, and their residuals' products."""

    G: arb
    coefficients: np.ndarray
    products: np.ndarray
    whitened: Filtered


class _Base(NamedTuple):
    covariance: ChainCovariance
    columns: Columns
    v: np.ndarray
    fit: _Eliminated


class SeriesRegression:
    """On the rows of a `ChainCovariance`. The last of the `columns` is the response."""

    def __init__(
        self, chain: Chain, extra: np.ndarray, kept: np.ndarray, columns: np.ndarray
    ) -> None:
        self._rows, self._table = (chain, extra, kept), balls(columns[kept])
        self._m = columns.shape[1] - 1
        self._prepared: dict[int, tuple[ChainCovariance, Columns]] = {}

    def values(self, point: Sequence[float]) -> tuple[arb, arb]:
        """G and Q."""
        return self._at(point, lambda at: (at.fit.G, at.fit.products[0, 0]))

    def tangent(self, point: Sequence[float]) -> tuple[arb, np.ndarray]:
        return self._at(point, lambda at: (at.fit.G, self._slopes(at, self._along(at, at.columns))))

    def derivatives(self, point: Sequence[float]) -> Derivatives:
        return self._at(point, self._derivatives)

    def _at(self, point: Sequence[float], finish: Callable[[_Base], Result]) -> Result:
        """At the first precision that is enough. If none is, this raises ZeroDivisionError."""
        for bits in sorted({max(ctx.prec, bits) for bits in _PRECISIONS}):
            with precision(bits):
                if bits not in self._prepared:
                    covariance = ChainCovariance(*self._rows)
                    self._prepared[bits] = covariance, covariance.split(self._table)
                (covariance, columns), v = self._prepared[bits], np.exp(balls([*point, 0.0]))
                fit = self._fit(covariance, v, columns)
                G, Q = fit.G, fit.products[0, 0]
                if G.rad() < _ACCURACY and Q.rad() < _ACCURACY * (1 + Q):
                    return finish(_Base(covariance, columns, v, fit))
        raise ZeroDivisionError

    def _fit(self, covariance: ChainCovariance, v: np.ndarray, columns: Columns) -> _Eliminated:
        whitened, m = covariance.whiten(v, columns), self._m
        normal, link = to_matrix(whitened.gram[:m, :m]), to_matrix(whitened.gram[:m, m:])
        solved = normal.solve(link) if m else link
        products = whitened.gram[m:, m:] - to_array(link.transpose() * solved)
        G = whitened.log_determinant + normal.det().log()
        return _Eliminated(G, to_array(solved), products, whitened)

    def _stepped(self, at: _Base, columns: Columns, *axes: int) -> _Eliminated:
        steps = np.bincount(axes, minlength=len(at.v))
        return self._fit(at.covariance, at.v * (1 + balls(1.0 * steps) * _STEP), columns)

    def _along(self, at: _Base, columns: Columns) -> list[_Eliminated]:
        return [self._stepped(at, columns, k) for k in range(len(at.v) - 1)]

    def _slopes(self, at: _Base, along: list[_Eliminated]) -> np.ndarray:
        doubt = at.covariance.size * _STEP * _EITHER_WAY
        return np.array([(fit.G - at.fit.G) / _STEP + doubt for fit in along], dtype=object)

    def _derivatives(self, at: _Base) -> Derivatives:
        covariance, d, G, Q = at.covariance, len(at.v) - 1, at.fit.G, at.fit.products[0, 0]
        residual = np.append(-at.fit.coefficients[:, 0], arb(1))
        parts, error = covariance.parts_of(at.v, at.columns, at.fit.whitened, residual)
        # Filtered and freed of the design, these further columns are the P_k r.
        columns = covariance.split(np.hstack([self._table, parts[:, :d]]))
        products, along = self._fit(covariance, at.v, columns).products, self._along(at, columns)
        length = Q.abs_upper().sqrt() + error
        doubt = 2 * error * length * _EITHER_WAY
        q, R = products[0, 1:] + doubt, products[1:, 1:]
        S = np.array([(R - fit.products[1:, 1:]) / _STEP for fit in along], dtype=object)
        T = np.full((d, d), ZERO)
        for k, m in itertools.combinations_with_replacement(range(d), 2):
            second = self._stepped(at, at.columns, k, m).G - along[k].G - along[m].G + G
            T[k, m] = T[m, k] = -second / _STEP**2 + 4 * covariance.size * _STEP * _EITHER_WAY
        S = S + doubt + _STEP * length * length * _EITHER_WAY
        return Derivatives(G, self._slopes(at, along), Q, q, T, R + doubt, S)


class SeriesDensity(Density):
    def __init__(self, rows: StackedRows, priors: Sequence[LogPrior]) -> None:
        super().__init__(rows, priors)
        self._regressions: dict[bytes, SeriesRegression] = {}

    def tangent(self, point: Sequence[float]) -> tuple[arb, np.ndarray]:
        return self._regression(0).tangent(point)

    def derivatives(self, point: Sequence[float]) -> Derivatives:
        return self._regression(0).derivatives(point)

    def quadratic(self, point: Sequence[float], dropped: int) -> arb:
        return self._regression(dropped).values(point)[1] if self.rows.kept(dropped).any() else ZERO

    def _deviance(self, point: Sequence[float]) -> arb:
        return sum(self._regression(0).values(point), ZERO)

    def _regression(self, dropped: int) -> SeriesRegression:
        form, kept, used = self.rows.form, self.rows.kept(dropped), self.rows.independent[dropped]
        assert form.chain is not None
        if (key := kept.tobytes() + used.tobytes()) not in self._regressions:
            extra = form.variance[len(form.chain.loading) :]
            columns = np.column_stack([form.border[:, used], form.response])
            self._regressions[key] = SeriesRegression(form.chain, extra, kept, columns)
        return self._regressions[key]


def density_of(rows: StackedRows, priors: Sequence[LogPrior]) -> Density:
    return (Density if rows.form.chain is None else SeriesDensity)(rows, priors)
