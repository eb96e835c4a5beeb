"""The known matrices behind zero-sum, autoregressive and spatial effects."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_exactbox.model import Matrix
from pymc_exactbox.recognition.algebra import matrices
from pymc_exactbox.recognition.algebra.covariance import cholesky, invert_lower
from pymc_exactbox.runtime.limits import require_memory


def zero_sum_basis(size: int) -> Matrix:
    """An orthonormal basis of the vectors that sum to zero.

    Each column contrasts the two halves of a range, so a row holds about log2(size) entries.
    """
    rows, entries, starts = [np.empty(0, dtype=int)], [np.empty(0)], [0]
    ranges = [(0, size)]
    while ranges:
        low, high = ranges.pop()
        if high - low < 2:
            continue
        middle = (low + high) // 2
        left, right = middle - low, high - middle
        norm = math.sqrt(left * right * (left + right))
        rows.append(np.arange(low, high))
        entries.append(np.repeat([right / norm, -left / norm], [left, right]))
        starts.append(starts[-1] + high - low)
        ranges += [(low, middle), (middle, high)]
    columns = (np.concatenate(entries), np.concatenate(rows), starts)
    return sparse.csc_array(columns, shape=(size, size - 1)).tocsr()


def autoregression_responses(coefficients: np.ndarray, length: int) -> np.ndarray:
    """For each row of lag coefficients, the map from starting values and shocks to the series."""
    order = coefficients.shape[-1]
    rows = coefficients.reshape(-1, order)
    require_memory(len(rows) * length, length, "An autoregression")
    times = np.arange(order, length)
    responses = np.empty((len(rows), length, length))
    for response, lags in zip(responses, rows, strict=True):
        to_shocks = np.eye(length)
        for lag, coefficient in enumerate(lags, start=1):
            to_shocks[times, times - lag] = -coefficient
        response[:] = invert_lower(to_shocks)
    return responses


class CarRoot(NamedTuple):
    """The Cholesky factor of a CAR precision, and what PyMC's logp integrates to."""

    lower: np.ndarray
    log_determinant: float
    log_mass: float


def car_root(adjacency: Matrix, alpha: np.ndarray) -> CarRoot:
    weights = np.asarray(matrices.dense(adjacency), dtype=float)
    weights = weights.reshape(weights.shape[-2:])
    degrees = weights.sum(axis=0)
    if not -1 < alpha.item() < 1:
        raise ValueError("the alpha of a CAR must lie between -1 and 1")
    if not (degrees > 0).all():
        raise ValueError("every area of a CAR needs a neighbour")
    lower = cholesky(np.diag(degrees) - alpha.item() * weights)
    log_mass = 0.5 * float(np.log(2 * math.pi / degrees).sum())
    return CarRoot(lower, float(np.log(lower.diagonal()).sum()), log_mass)


class IcarBasis(NamedTuple):
    """Coordinates in which an ICAR's density splits into independent parts.

    The columns of `contrasts` whiten the differences between neighbours. `level` raises the sum by
    one. `islands` move one connected part against the last, which leaves the density unchanged.
    """

    contrasts: np.ndarray
    level: np.ndarray
    islands: np.ndarray
    log_determinant: float


def icar_basis(adjacency: np.ndarray) -> IcarBasis:
    size = adjacency.shape[-1]
    require_memory(size, size, "An ICAR")
    first, second = np.nonzero(adjacency.reshape(size, size) == 1)
    below = first > second
    edges = sparse.csr_array((np.ones(below.sum()), (first[below], second[below])), (size, size))
    edges = edges + edges.T
    _, part = connected_components(edges, directed=False)
    members = (part[:, None] == np.arange(part.max() + 1)).astype(float)
    sizes = members.sum(axis=0)

    # With one area of each part pinned at zero, the Laplacian is positive definite.
    free = np.setdiff1d(np.arange(size), members.argmax(axis=0))
    laplacian = -edges[free][:, free].toarray()
    laplacian[np.diag_indices(len(free))] = edges.sum(axis=1)[free]
    contrasts = np.zeros((size, len(free)))
    log_determinant = -float(np.log(sizes).sum())
    if len(free):
        lower = cholesky(laplacian)
        log_determinant -= float(np.log(lower.diagonal()).sum())
        contrasts[free] = invert_lower(lower).T
    means = members / sizes
    contrasts -= (means.T @ contrasts)[part]
    return IcarBasis(contrasts, means[:, -1:], means[:, :-1] - means[:, -1:], log_determinant)
