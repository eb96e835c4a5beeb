"""Rotate each group of a `PairedModel` into two rows. See docs/proofs.md."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_exactbox.model.mixed import LOG_2PI
from pymc_exactbox.model.pairs import PairedModel

# A combination of columns that cancels to this share of their lengths is taken to cancel exactly.
_DEPENDENT = 1e-13


@dataclass(frozen=True, eq=False)
class PairForm:
    """A small weighted regression with the same likelihood. Its last column is the response.

    The rows `grouped[j]` have the covariance ``R S R' + noise * I``, for ``R = roots[j]``. If
    `is_single[j]`, the second of them is empty and does not count. The rows `plain` have the noise
    alone, and so have `line_count` more, with no design and the sum of squares `line_squares`.
    """

    roots: np.ndarray
    is_single: np.ndarray
    grouped: np.ndarray
    plain: np.ndarray
    n_flat: int
    line_count: int
    line_squares: float
    # The share by which the least sum of squares within groups may fall short of `line_squares`.
    line_error: float
    log_constant: float
    constant_size: float  # of the terms that were added up for it
    # Two rows of weights over the groups: see docs/proofs.md. Any weights are valid.
    contrasts: np.ndarray
    # A symmetric N with ``R N R' <= I`` for every group.
    least_error: np.ndarray

    @property
    def unit(self) -> float:
        """Of the allowances for rounding."""
        return _rounding_unit(self.n_rows + self.line_count, self.n_columns + 3)

    @property
    def longest(self) -> np.ndarray:
        """The greatest length of each of the pair's columns in any group."""
        return np.linalg.norm(self.roots, axis=1).max(axis=0)

    @property
    def n_columns(self) -> int:
        return self.plain.shape[1] - 1

    @property
    def n_rows(self) -> int:
        """Of those that are not in the line."""
        return 2 * len(self.roots) - int(self.is_single.sum()) + len(self.plain)

    @cached_property
    def lengths(self) -> np.ndarray:
        """Of the columns, as they were before the rotations."""
        squares = (self.grouped**2).sum(axis=(0, 1)) + (self.plain**2).sum(axis=0)
        squares[-1] += self.line_squares
        return np.sqrt(squares)


def reduce_pairs(model: PairedModel) -> PairForm:
    n, p = model.design.shape
    columns = np.column_stack([model.pair, model.design, model.response])
    columns /= np.sqrt(model.noise_weight)[:, None]
    order = np.argsort(model.group, kind="stable")
    order = order[model.group[order] >= 0]
    _, starts, sizes = np.unique(model.group[order], return_index=True, return_counts=True)
    top, rest = np.zeros((len(sizes), 2, p + 3)), [columns[model.group < 0, 2:]]
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        members = order[starts[alike, None] + np.arange(size)]
        triangles = np.asarray(np.linalg.qr(columns[members], mode="r"))
        top[alike, :size] = triangles[:, :2]
        rest.append(triangles[:, 2:, 2:].reshape(-1, p + 1))
    within = np.concatenate(rest)
    within = np.asarray(np.linalg.qr(within, mode="r")) if len(within) else within
    plain, squares = within[:p], float((within[p:, p] ** 2).sum())
    count = n - int(np.minimum(sizes, 2).sum()) - len(plain)
    terms = -0.5 * np.append(np.log(model.noise_weight), (n - model.n_flat) * LOG_2PI)
    constant = model.log_constant + math.fsum(terms), float(np.abs(terms).sum())
    error = _line_error(columns, top, within, squares)
    roots, grouped = top[:, :, :2].copy(), top[:, :, 2:].copy()
    line = count, squares, error
    aids = _contrasts(roots, grouped), _least_error(roots)
    return PairForm(roots, sizes == 1, grouped, plain.copy(), model.n_flat, *line, *constant, *aids)


def own_estimates(roots: np.ndarray) -> np.ndarray:
    """The inverse of each root, which takes a group's rows to its effects. Zero if it has none."""
    with np.errstate(all="ignore"):
        inverses = np.zeros(roots.shape)
        inverses[:, 0, 0], inverses[:, 1, 1] = 1 / roots[:, 0, 0], 1 / roots[:, 1, 1]
        inverses[:, 0, 1] = -roots[:, 0, 1] * inverses[:, 0, 0] * inverses[:, 1, 1]
    is_usable = np.abs(roots[:, 1, 1]) > 1e-8 * np.abs(roots[:, 0, 1])
    return np.where(
        (is_usable & np.isfinite(inverses).all(axis=(1, 2)))[:, None, None], inverses, 0
    )


def _contrasts(roots: np.ndarray, grouped: np.ndarray) -> np.ndarray:
    """Row k is the groups' own estimates of effect k, less their regression on all else."""
    inverses, contrasts = own_estimates(roots), np.zeros((2, len(roots)))
    errors = np.linalg.norm(inverses, axis=2)
    is_used = errors.all(axis=1)
    if is_used.any():
        is_used &= (errors <= 3 * np.median(errors[is_used], axis=0)).all(axis=1)
    if not is_used.any():
        return contrasts
    lengths = np.linalg.norm(grouped, axis=(0, 1))
    units = errors[is_used].max(axis=0)[:, None] * np.where(lengths > 0, lengths, 1.0)
    columns = (inverses[is_used] @ grouped[is_used] / units).reshape(int(is_used.sum()), -1)
    for k in range(2):
        own = (k + 1) * len(lengths) - 1
        basis, values, _ = np.linalg.svd(np.delete(columns, own, axis=1), full_matrices=False)
        basis, rest = basis[:, values > 2e-15], columns[:, own]
        for _ in range(2 * (basis.shape[1] < len(basis))):
            rest = rest - basis @ (basis.T @ rest)
            contrasts[k, is_used] = rest = rest / (np.linalg.norm(rest) or 1.0)
    return contrasts


def _rounding_unit(rows: float, columns: int) -> float:
    return 2.0**-52 * (32 + 4 * math.sqrt(min(rows, 32768) + columns))


def _line_error(columns: np.ndarray, top: np.ndarray, within: np.ndarray, squares: float) -> float:
    """From the coefficients of the regression within groups, which multiply each column's error."""
    if not squares > 0:
        return 1.0
    lengths = np.linalg.norm(columns[:, 2:], axis=0)
    shares = _solution(within[None, :, :-1], lengths[None, :-1], within[None, :, -1])[0]
    coefficients = shares / np.where(lengths[:-1] > 0, lengths[:-1], 1.0)
    left = top[:, :, -1] - top[:, :, 2:-1] @ coefficients
    own = _solution(top[:, :, :2], np.linalg.norm(top[:, :, :2], axis=1), left)
    size = lengths[-1] + np.abs(shares).sum() + np.linalg.norm(np.abs(own).sum(axis=1))
    ratio = _rounding_unit(*columns.shape) * size / math.sqrt(squares)
    return min(float(ratio * (2 + ratio)), 1.0)


def _solution(designs: np.ndarray, lengths: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Of each least squares problem, times the columns' lengths."""
    scaled = designs / np.where(lengths > 0, lengths, 1.0)[:, None]
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    along = np.einsum("jik,ji->jk", left, responses) / np.where(values > _DEPENDENT, values, np.inf)
    return np.einsum("jk,jkl->jl", along, right)


def _least_error(roots: np.ndarray) -> np.ndarray:
    longest = np.linalg.norm(roots, axis=1).max(axis=0)
    if not longest.all():
        return np.zeros((2, 2))
    scaled = roots / longest
    gram = np.einsum("jik,jil->kl", scaled, scaled)
    shape = np.linalg.inv(gram + 1e-6 * np.trace(gram) * np.eye(2))
    shape = (shape + shape.T) / 2
    most = np.linalg.eigvalsh(scaled @ shape @ scaled.swapaxes(1, 2)).max()
    return shape / (most * (1 + 1e-6)) / np.outer(longest, longest)
