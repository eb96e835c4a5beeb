"""A covariance as a sum of known matrices, each times a monomial in the scales."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pymc_exactbox.recognition.algebra import forms, matrices, powers
from pymc_exactbox.recognition.algebra.forms import Form, Monomial, Shape
from pymc_exactbox.recognition.algebra.operations import as_form, as_symbolic
from pymc_exactbox.recognition.algebra.powers import PowerOfSum
from pymc_exactbox.recognition.algebra.staging import (
    Deferred,
    current,
    defer,
    defer_linear,
    nonzero_along,
    pattern,
)
from pymc_exactbox.recognition.graph.refusals import Unreadable

_ASYMMETRY = 1e-6
# The part of a singular covariance that its factor may leave out, relative to its diagonal.
_REMAINDER = 1e-11
# Beyond this condition number, inverting a precision moves a log density by 1e-5 or more.
_WORST_CONDITION = 1e11


@dataclass(frozen=True)
class Diagonal:
    """Independent variances, a column with an entry for every element, on the mask `rows`."""

    monomial: Monomial
    rows: np.ndarray
    variances: Any

    @property
    def is_deferred(self) -> bool:
        return isinstance(self.variances, Deferred)

    def factor(self) -> Any:
        count = int(self.rows.sum())
        columns = matrices.gather(
            matrices.identity(count), np.where(self.rows, np.cumsum(self.rows) - 1, -1)
        )
        sds = defer_linear(np.sqrt, self.variances)
        return defer_linear(matrices.scale_rows, columns, sds)

    def definite_factor(self) -> tuple[Any, Any]:
        """A square root, and its log determinant on `rows`."""
        log_determinant = defer(lambda v, at: 0.5 * np.log(v[at]).sum(), self.variances, self.rows)
        return self.factor(), log_determinant


@dataclass(frozen=True)
class DiagonalBlocks:
    """`count` blocks down the diagonal, of shape (1 or count, m, m), that are zero off `rows`."""

    monomial: Monomial
    rows: np.ndarray
    blocks: Any
    count: int

    @property
    def is_deferred(self) -> bool:
        return isinstance(self.blocks, Deferred)

    def _roots(self, root: Callable[[np.ndarray], np.ndarray]) -> Any:
        masks = self.rows.reshape(self.count, -1)[: len(current(self.blocks))]

        def of_each(blocks: np.ndarray) -> np.ndarray:
            if len(blocks) == 1 and masks.all():
                return root(blocks[0])[None]
            roots = np.zeros(blocks.shape)
            for result, block, mask in zip(roots, blocks, masks, strict=True):
                if mask.any():
                    result[np.ix_(mask, mask)] = root(block[np.ix_(mask, mask)])
            return roots

        support = (masks[:, :, None] & masks[:, None, :]) if self.is_deferred else None
        return defer(of_each, self.blocks, support=support)

    def _spread(self, roots: Any) -> Any:
        whole = defer_linear(partial(matrices.block_diagonal, count=self.count), roots)
        used = np.flatnonzero(nonzero_along(whole, 0))
        return whole if len(used) == len(self.rows) else defer_linear(lambda m: m[:, used], whole)

    def _log_determinant(self, roots: Any) -> Any:
        masks = self.rows.reshape(self.count, -1)[: len(current(roots))]
        copies = self.count // len(masks)
        return defer(lambda r: copies * np.log(r.diagonal(0, 1, 2)[masks]).sum(), roots)

    def factor(self) -> Any:
        return self._spread(self._roots(_semidefinite_root))

    def definite_factor(self) -> tuple[Any, Any]:
        """A square root, and its log determinant on `rows`."""
        roots = self._roots(cholesky)
        return self._spread(roots), self._log_determinant(roots)

    def whitener(self) -> tuple[Any, Any]:
        """The inverse of a square root, and its log determinant."""
        roots = self._roots(lambda block: invert_lower(cholesky(block)))
        return self._spread(roots), self._log_determinant(roots)


Component = Diagonal | DiagonalBlocks


def _check_symmetric(matrix: np.ndarray) -> None:
    if not np.isfinite(matrix).all():
        raise ValueError("the covariance holds NaN or infinite values")
    if np.abs(matrix - matrix.T).max() > _ASYMMETRY * np.abs(matrix).max():
        raise ValueError("the covariance is not symmetric")


def cholesky(matrix: np.ndarray) -> np.ndarray:
    _check_symmetric(matrix)
    root, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    if failed:
        raise ValueError(
            "the covariance is not positive definite: it is singular, or not even positive "
            "semi-definite"
        )
    return root


def require_accurate_inverse(component: Component) -> None:
    """PyMC's compiled logp never inverts a precision, so the guard cannot see this rounding."""
    if not isinstance(component, DiagonalBlocks) or not component.rows.all():
        return
    for block in current(component.blocks):
        root = cholesky(block)
        sds = np.sqrt(block.diagonal())
        norm = np.linalg.norm(block / np.outer(sds, sds), 1)
        if lapack.dpocon(root / sds[:, None], norm, uplo="L")[0] * _WORST_CONDITION < 1:
            raise ValueError("its tau is too nearly singular to invert; add more to its diagonal")


def invert_lower(triangle: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(triangle, lower=True)[0]


def _semidefinite_root(matrix: np.ndarray) -> np.ndarray:
    """A pivoted Cholesky factor, padded with columns of zeros."""
    _check_symmetric(matrix)
    sds = np.sqrt(np.abs(matrix.diagonal()))
    sds[sds == 0] = 1.0
    scaled = matrix / np.outer(sds, sds)
    packed, pivots, rank, _ = lapack.dpstrf(scaled, lower=True)
    root = np.zeros(matrix.shape)
    root[pivots - 1, :rank] = np.tril(packed)[:, :rank]
    rest = pivots[rank:] - 1
    remainder = scaled[np.ix_(rest, rest)] - root[rest] @ root[rest].T
    if np.abs(remainder).max(initial=0.0) > _REMAINDER:
        raise ValueError("a term of the covariance is not positive semi-definite")
    return root * sds[:, None]


def _positive(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError("a standard deviation or variance is NaN or infinite")
    if (values <= 0).any():
        raise ValueError("a standard deviation or variance is not positive")
    return values


def _finite_and_not_negative(values: np.ndarray) -> np.ndarray:
    _positive(values[values != 0])
    return values


def _require_polynomial(form: Form) -> None:
    if not form.is_polynomial or forms.has_sign(form):
        raise Unreadable("a variance, where only scales with positive priors may appear")


def from_variance(variance: Form, shape: Shape) -> list[Component]:
    _require_polynomial(variance)
    _positive(powers.terms_per_entry(variance))
    check = _positive if powers.is_monomial(variance) else _finite_and_not_negative
    checked = ((key, powers.on_support(check, c)) for key, c in variance.terms.items())
    terms = Form(variance.shape, checked).broadcast(shape).terms.items()
    return [Diagonal(monomial, nonzero_along(c, 1), c) for (_, monomial), c in terms]


def from_sd(value: Any, shape: Shape) -> list[Component]:
    sd = as_symbolic(value)
    if not isinstance(sd, PowerOfSum):
        _require_polynomial(sd)
        if not powers.is_monomial(sd):
            raise Unreadable("a sum of standard deviations, where only variances may be added")
        sd = Form(sd.shape, ((key, powers.on_support(_positive, c)) for key, c in sd.terms.items()))
    return from_variance(as_form(powers.power(sd, 2.0)), shape)


def from_matrix(value: Any, shape: Shape) -> list[Component]:
    """The components of the covariance of vectors that lie along the last axis of `shape`."""
    size, count = shape[-1], math.prod(shape[:-1])
    if sparse.issparse(value):
        value = matrices.dense(value)
    cov = as_form(value)
    _require_polynomial(cov)
    if cov.shape[-2:] != (size, size):
        raise ValueError(f"a covariance of shape {cov.shape} does not match shape {shape}")
    single = cov.size == size * size
    cov = cov if single else cov.broadcast((*shape, size))
    cov = cov.reshape((1 if single else count, size, size))

    components: list[Component] = []
    for key in cov.terms:
        blocks = cov.array(key)
        used = pattern(blocks) != 0
        on_diagonal = used.diagonal(0, 1, 2)
        if len(cov.terms) > 1 and (used.any(axis=2) & ~on_diagonal).any():
            raise Unreadable("a covariance in which effects with different scales are correlated")
        rows = np.broadcast_to(on_diagonal, (count, size)).ravel()
        if used.sum() > on_diagonal.sum():
            components.append(DiagonalBlocks(key[1], rows, blocks, count))
        else:
            diagonal = forms.constant(defer_linear(lambda b: b.diagonal(0, 1, 2), blocks))
            column = powers.on_support(_not_below_zero, diagonal.broadcast((count, size)).column())
            components.append(Diagonal(key[1], rows, column))
    if not np.all(sum(component.rows for component in components)):
        raise ValueError("the covariance is not positive definite: its diagonal holds a zero")
    return components


def _not_below_zero(values: np.ndarray) -> np.ndarray:
    if (values < 0).any():
        raise ValueError("the covariance is not positive semi-definite: a variance is negative")
    return _finite_and_not_negative(values)
