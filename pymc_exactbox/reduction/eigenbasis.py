"""The singular value decomposition of one variance's design, by the cheapest accurate route."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pymc_exactbox.model import Matrix
from pymc_exactbox.reduction.rounding import rank_tolerance, rounding_unit
from pymc_exactbox.runtime.limits import require_memory

# An eigenproblem of Z'Z is several times quicker than an SVD of Z but squares its condition
# number, so it is used only where the time matters and enough digits survive: seven, or eleven.
_GRAM_MIN_COLUMNS = 300
_QUICK_RCOND, _PRECISE_RCOND = 1e-9, 1e-5
# Above this, a dense product beats a sparse one.
_SPARSE_FRACTION = 0.03
# The usual SVD rounds every column in proportion to the longest, so past this spread in their
# lengths it gives way to Jacobi's.
_GRADED = 100.0


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """``Z = U diag(sqrt(eigenvalues)) V'`` with positive eigenvalues, and ``U = left @ mixer``.

    Each eigenvalue may be wrong by the share `stretch`, and each column of U by the angle `tilt`.
    The directions that were dropped have eigenvalues that sum to at most `unseen`.
    """

    left: Matrix
    mixer: np.ndarray | None
    eigenvalues: np.ndarray
    right: Matrix
    stretch: np.ndarray
    tilt: np.ndarray
    unseen: float = 0.0
    # Whether the columns were orthogonal to begin with, so that no factorisation rounded them.
    is_exact: bool = False

    def coordinates(self, matrix: Matrix) -> Matrix:
        """``U' @ matrix``"""
        product = self.left.T @ matrix
        return product if self.mixer is None else self.mixer.T @ product

    def combine(self, coordinates: Matrix) -> Matrix:
        """``U @ coordinates``"""
        return self.left @ (coordinates if self.mixer is None else self.mixer @ coordinates)

    def sorted_by_group(self) -> tuple[Eigenbasis, np.ndarray]:
        """An exact basis with each column's rows side by side, and the order of those rows."""
        assert self.is_exact
        left = sparse.csr_array(self.left)
        by_column, (n, size) = left.tocsc(), left.shape
        order = np.concatenate([by_column.indices, np.flatnonzero(np.diff(left.indptr) == 0)])
        columns = np.repeat(np.arange(size, dtype=left.indices.dtype), np.diff(by_column.indptr))
        starts = np.arange(n + 1, dtype=left.indptr.dtype).clip(max=left.nnz)
        return replace(
            self, left=sparse.csr_array((by_column.data, columns, starts), (n, size))
        ), order


class _Piece(NamedTuple):
    """Some parts of a design, of one shape and rank. Each array has a row for each of them."""

    rows: np.ndarray
    columns: np.ndarray
    left: np.ndarray
    right: np.ndarray
    eigenvalues: np.ndarray
    stretch: np.ndarray
    tilt: np.ndarray
    unseen: float


def eigenbasis(design: Matrix, precise: bool) -> Eigenbasis:
    """Decompose a design that has no column of zeros."""
    rcond = _PRECISE_RCOND if precise else _QUICK_RCOND
    if isinstance(design, np.ndarray):
        return _dense_basis(design, rcond)
    design = sparse.csr_array(design)
    if np.diff(design.indptr).max() <= 1:
        return _grouping_basis(design)
    n_parts, row_part, column_part = connected_parts(design)
    if n_parts == 1:
        return _dense_basis(design, rcond)
    return _blockwise_basis(design, row_part, column_part, rcond)


def connected_parts(design: sparse.csr_array) -> tuple[int, np.ndarray, np.ndarray]:
    """Label rows and columns so that no entry joins two labels. Empty rows get -1."""
    lengths = np.diff(design.indptr)
    used = lengths > 0
    leaders = design.indices[design.indptr[:-1][used]]
    links = sparse.coo_array(
        (np.ones(design.nnz, dtype=bool), (np.repeat(leaders, lengths[used]), design.indices)),
        shape=(design.shape[1],) * 2,
    )
    n_parts, column_part = connected_components(links, directed=False)
    row_part = np.full(design.shape[0], -1)
    row_part[used] = column_part[leaders]
    return n_parts, row_part, column_part


def members(labels: np.ndarray) -> dict[int, np.ndarray]:
    """The positions that hold each label, in order of label."""
    if len(labels) == 0:
        return {}
    if labels.min() == labels.max():
        return {int(labels[0]): np.arange(len(labels))}
    order = np.argsort(labels, kind="stable")
    cuts = np.flatnonzero(np.diff(labels[order])) + 1
    return {int(labels[group[0]]): group for group in np.split(order, cuts)}


def _grouping_basis(design: sparse.csr_array) -> Eigenbasis:
    """One entry a row, so the columns are orthogonal already."""
    size = design.shape[1]
    eigenvalues = np.bincount(design.indices, design.data**2, size)
    unit = design.data / np.sqrt(eigenvalues)[design.indices]
    left = sparse.csr_array((unit, design.indices, design.indptr), shape=design.shape)
    # A long sum in sequence can lose a rounding for every term, unless the terms are whole.
    is_whole = design.data.min() == design.data.max() == 1
    stretch = np.zeros(size) if is_whole else 2.0**-53 * np.bincount(design.indices, minlength=size)
    right = sparse.eye_array(size, format="csr")
    return Eigenbasis(left, None, eigenvalues, right, stretch, np.zeros(size), is_exact=True)


def _dense_basis(design: Matrix, rcond: float) -> Eigenbasis:
    n_rows, n_columns = design.shape
    is_large = _GRAM_MIN_COLUMNS <= n_columns <= n_rows
    if is_large:
        require_memory(n_columns, n_columns, "Decomposing the effects")
        if (
            not isinstance(design, np.ndarray)
            and design.nnz > _SPARSE_FRACTION * n_rows * n_columns
        ):
            design = _as_dense(design)
        if basis := _from_gram(design, rcond):
            return basis
    dense = _as_dense(design)
    if is_large and (basis := _from_shifted_inverse(dense, rcond)):
        return basis
    lengths = np.linalg.norm(dense, axis=0)
    left, singular, right_t = np.linalg.svd(dense, full_matrices=False)
    if not _is_plain(lengths, singular):
        return _graded_basis(dense, lengths)
    rank = np.count_nonzero(singular > rank_tolerance(n_rows) * singular[0])
    error, kept = rounding_unit(n_rows) * singular[0], singular[:rank]
    unseen = float(np.sum((singular[rank:] + error) ** 2))
    tilt = error / kept
    return Eigenbasis(left[:, :rank], None, kept**2, right_t[:rank].T, 0 * tilt, tilt, unseen)


def _is_plain(lengths: np.ndarray, singular: np.ndarray) -> np.ndarray:
    """Whether the usual SVD serves columns of these lengths."""
    is_even = lengths.max(axis=-1) <= _GRADED * lengths.min(axis=-1)
    return np.asarray(is_even | (singular[..., 0] <= _GRADED * singular[..., -1]))


def _graded_basis(design: np.ndarray, lengths: np.ndarray) -> Eigenbasis:
    """Decide the rank on columns of unit length, and then put their lengths back."""
    span, triangle, order = linalg.qr(design / lengths, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > rank_tolerance(len(design)))
    small = triangle[:rank, np.argsort(order)] * lengths
    if rank == len(lengths):
        left, singular, right = graded_svd(small)
    else:
        right, singular, left = graded_svd(small.T)
    left = span[:, :rank] @ left
    # Measured, so that nothing rests on how well the factorisation kept the short columns.
    errors = np.linalg.norm(design - (left * singular) @ right.T, axis=0)
    errors += rounding_unit(len(design)) * lengths
    tilt, unseen = _spread(errors, right) / singular, 0.0
    if rank < min(design.shape):
        outside = np.maximum(1 - np.sum(right**2, axis=1), 0.0)
        nearly_seen = np.flatnonzero(outside < 1e-3)
        units = np.arange(len(lengths)) == nearly_seen[:, None]
        outside[nearly_seen] = np.sum(unseen_part(right, units * 1.0) ** 2, axis=1)
        unseen = float(errors**2 @ outside)
    return Eigenbasis(left, None, singular**2, right, 0 * tilt, tilt, unseen)


def unseen_part(right: Matrix, effects: np.ndarray) -> np.ndarray:
    """Each row less its part in the span of `right`. Twice, as a long column magnifies the rest."""
    for _ in range(2):
        effects = effects - (right @ (right.T @ effects.T)).T
    return effects


def graded_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and V of a tall matrix, accurate whatever the lengths of its rows and columns.

    This is the Jacobi method of Drmac and Veselic, with full pivoting and nothing truncated.
    """
    values, left, right, scaling, _, failed = linalg.lapack.dgejsv(
        matrix, joba=2, jobu=0, jobv=0, jobr=0, jobt=0, jobp=0
    )
    if failed:
        raise np.linalg.LinAlgError("the singular value decomposition did not converge")
    return left, values * (scaling[0] / scaling[1]), right


def _as_dense(design: Matrix) -> np.ndarray:
    require_memory(design.shape[0], design.shape[1], "Decomposing the effects")
    return design if isinstance(design, np.ndarray) else design.toarray()


def _from_gram(design: Matrix, rcond: float) -> Eigenbasis | None:
    gram = _as_dense(design.T @ design)
    factor, failed = linalg.lapack.dpotrf(gram.T, clean=False)
    if failed or linalg.lapack.dpocon(factor, np.linalg.norm(gram, 1))[0] < rcond / 100:
        return None
    eigenvalues, right = np.linalg.eigh(gram)
    if eigenvalues[0] < rcond * eigenvalues[-1]:
        return None
    return _from_eigenvectors(design, eigenvalues, right, eigenvalues[-1] / eigenvalues)


def _from_eigenvectors(
    design: Matrix, eigenvalues: np.ndarray, right: np.ndarray, loss: np.ndarray
) -> Eigenbasis:
    """U is a combination of Z's own columns, so their span is tilted only by applying it."""
    unit, mixer = rounding_unit(design.shape[0]), right / np.sqrt(eigenvalues)
    lengths = np.sqrt(np.einsum("ij,ij,j->i", right, right, eigenvalues))
    return Eigenbasis(
        design, mixer, eigenvalues, right, unit * loss, unit * _spread(lengths, mixer)
    )


def _spread(errors: np.ndarray, combinations: np.ndarray) -> np.ndarray:
    """The error in each combination of columns whose own errors are unrelated."""
    return np.sqrt(np.einsum("i,ij,ij->j", errors**2, combinations, combinations))


def _from_shifted_inverse(design: np.ndarray, rcond: float) -> Eigenbasis | None:
    """The eigenproblem of inv(Z'Z + shift I), formed from a QR factorisation of Z.

    With the shift in the middle of the spectrum, in logs, each end loses half as many digits as
    the low end of Z'Z would.
    """
    size = design.shape[1]
    triangle = np.triu(linalg.lapack.dgeqrt(128, design)[0][:size])
    if linalg.lapack.dtrcon(triangle)[0] < rcond / 100:
        return None
    shift = 3 * rcond * np.linalg.norm(triangle) ** 2
    shifted = linalg.lapack.dtpqrt(size, 64, triangle, np.sqrt(shift) * np.eye(size))[0]
    inverses, right = np.linalg.eigh(linalg.lapack.dpotri(shifted)[0], UPLO="U")
    eigenvalues = 1 / inverses - shift
    if not (eigenvalues > rcond * shift).all():
        return None
    loss = (eigenvalues + shift) / eigenvalues * (eigenvalues + shift) / shift
    return _from_eigenvectors(design, eigenvalues, right, loss)


def _blockwise_basis(
    design: sparse.csr_array, row_part: np.ndarray, column_part: np.ndarray, rcond: float
) -> Eigenbasis:
    """Parts of one shape are decomposed together, unless they are large, graded or deficient."""
    used = np.flatnonzero(row_part >= 0)
    rows, columns = (
        used[np.argsort(row_part[used], kind="stable")],
        np.argsort(column_part, kind="stable"),
    )
    heights, widths = np.bincount(row_part[used]), np.bincount(column_part)
    tops, lefts = np.cumsum(heights) - heights, np.cumsum(widths) - widths
    ordered = design[rows][:, columns]
    pieces: list[_Piece] = []
    for parts in members(heights * (widths.max() + 1) + widths).values():
        height, width = int(heights[parts[0]]), int(widths[parts[0]])
        down, across = tops[parts, None] + np.arange(height), lefts[parts, None] + np.arange(width)
        is_done = np.zeros(len(parts), dtype=bool)
        if len(parts) > 1 and width < _GRAM_MIN_COLUMNS:
            entries = ordered[down.ravel()].tocoo()
            flat = np.zeros((down.size, width))
            places = entries.col - lefts[parts][entries.row // height]
            np.add.at(flat, (entries.row, places), entries.data)
            stack = flat.reshape(-1, height, width)
            left, singular, right_t = np.linalg.svd(stack, full_matrices=False)
            is_done = _is_plain(np.linalg.norm(stack, axis=1), singular)
            is_done &= singular[:, -1] > rank_tolerance(height) * singular[:, 0]
            tilt = rounding_unit(height) * singular[is_done, :1] / singular[is_done]
            places = rows[down[is_done]], columns[across[is_done]]
            right, squares = right_t[is_done].swapaxes(1, 2), singular[is_done] ** 2
            pieces.append(_Piece(*places, left[is_done], right, squares, 0 * tilt, tilt, 0.0))
        for i, j in zip(down[~is_done], across[~is_done], strict=True):
            part = _dense_basis(ordered[i[0] : i[-1] + 1, j[0] : j[-1] + 1], rcond)
            left = part.combine(np.eye(len(part.eigenvalues)))
            arrays = (
                rows[i],
                columns[j],
                left,
                part.right,
                part.eigenvalues,
                part.stretch,
                part.tilt,
            )
            pieces.append(_Piece._make([*(x[None] for x in arrays), part.unseen]))
    return Eigenbasis(
        _scatter([(piece.rows, piece.left) for piece in pieces], design.shape[0]),
        None,
        np.concatenate([piece.eigenvalues for piece in pieces], axis=None),
        _scatter([(piece.columns, piece.right) for piece in pieces], design.shape[1]),
        np.concatenate([piece.stretch for piece in pieces], axis=None),
        np.concatenate([piece.tilt for piece in pieces], axis=None),
        sum(piece.unseen for piece in pieces),
    )


def _scatter(stacks: list[tuple[np.ndarray, np.ndarray]], height: int) -> sparse.csr_array:
    """The columns of each matrix in turn, in that matrix's own rows."""
    rows = [np.broadcast_to(own[:, None], stack.swapaxes(1, 2).shape) for own, stack in stacks]
    lengths = np.repeat([x.shape[2] for x in rows], [x.shape[0] * x.shape[1] for x in rows])
    entries = np.concatenate([stack.swapaxes(1, 2) for _, stack in stacks], axis=None)
    by_column = entries, np.concatenate(rows, axis=None), np.append(0, np.cumsum(lengths))
    matrix = sparse.csr_array(sparse.csc_array(by_column, shape=(height, len(lengths))))
    matrix.eliminate_zeros()
    return matrix
