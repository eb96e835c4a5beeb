"""G, Q and their derivatives in the features, at one anchor."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from pymc_exactbox.bounds.shapes.covariance import ETA, SliceExpansion, factored


class AnchorMoments(NamedTuple):
    """Feature a adds P[a] to the whitened covariance, and rho[a] to the whitened residual.

    Axis k's *direction* E[k] is the P of its variance, or the sum of those of the first order.
    """

    G: float
    Q: float
    alpha: np.ndarray
    T: np.ndarray  # tr(P[a] P[b])
    R: np.ndarray  # rho[a]' rho[b]
    U: np.ndarray  # rho[a]' P[b] rho[c]
    pulls: np.ndarray  # the length of P[a] rho[b]
    S: np.ndarray  # tr(E[k] E[l] E[m])
    products: np.ndarray  # tr(E[k]^2 E[l]^2)
    # g and q for the remainder
    g_left: float
    q_left: float
    rough: float  # the rounding in G + Q
    kappa: float
    size: float  # the trace of the covariance, plus the response's squares


def moments(at: SliceExpansion, variances: np.ndarray, owner: int) -> AnchorMoments | None:
    """`owner` is that of the remainder."""
    (m, n, _), d, sizes = at.matrices.shape, len(variances), variances @ at.sizes
    P = at.matrices * variances[at.owners, None, None]
    flat = P.reshape(m, -1)
    found = factored(at.known + ((at.orders == 0) @ flat).reshape(n, n), sizes)
    if found is None:
        return None
    W = found.whitener
    u = W @ at.response
    w = u @ W
    moved = P @ w
    q, rho = (moved - 2 * at.responses) @ w, W @ (at.responses - moved).T
    for matrix in P[: at.n_matrices]:
        blas.dtrmm(1.0, W, matrix.T, lower=True, overwrite_b=True)
        blas.dtrmm(1.0, W, matrix.T, side=1, lower=True, trans_a=True, overwrite_b=True)
    pulled = (P.reshape(-1, n) @ rho).reshape(m, n, m)

    E = (at.directions @ flat).reshape(d, n, n)
    squares = np.empty(E.shape)
    for k in range(d):
        np.matmul(E[k], E[k].T, out=squares[k])
    squares = squares.reshape(d, -1)
    S, twice = np.zeros((d, d, d)), squares @ E.reshape(d, -1).T
    for k in range(d):
        S[k, k, :] = S[k, :, k] = S[:, k, k] = twice[k]
    for triple in itertools.combinations(range(d), 3):
        first, second, third = (E[k] for k in triple)
        S[tuple(zip(*itertools.permutations(triple), strict=True))] = np.vdot(first @ second, third)

    g_left = q_left = 0.0
    if at.remainder is not None:
        g_left = variances[owner] * np.vdot(W.T @ W, at.remainder)
        q_left = variances[owner] * (w @ at.remainder @ w)
    Q, lever, error = u @ u, np.abs(w) @ np.sqrt(sizes), np.abs(W) @ at.response_size
    rough = found.kappa + lever**2 + 2 * math.sqrt((1 + Q) * (error @ error)) + n + abs(found.G)
    return AnchorMoments(
        G=found.G,
        Q=Q,
        alpha=(q - flat[:, :: n + 1].sum(axis=1)) / 2,
        T=flat @ flat.T,
        R=rho.T @ rho,
        U=(rho.T @ pulled).swapaxes(0, 1),
        pulls=np.sqrt(np.einsum("aib,aib->ab", pulled, pulled)),
        S=S,
        products=squares @ squares.T,
        g_left=max(g_left, 0.0),
        q_left=max(q_left, 0.0),
        rough=ETA * rough,
        kappa=found.kappa,
        size=sizes.sum() + at.response_size @ at.response_size,
    )
