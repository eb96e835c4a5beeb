"""The log density of a `PairedModel`, from its whole covariance matrix."""

import numpy as np
from flint import arb, arb_mat, ctx
from scipy import special


def precise_density(model, x, bits=2000):
    """In as many bits as leave it seventeen digits."""
    with ctx.workprec(bits):
        s1, s2, rho = (arb(x[0]) / 2).exp(), (arb(x[1]) / 2).exp(), (arb(x[2]) / 2).tanh()
        S, noise = arb_mat([[s1**2, rho * s1 * s2], [rho * s1 * s2, s2**2]]), arb(sum(x[3:])).exp()
        Z, n = arb_mat(model.pair.tolist()), len(model.response)
        V, flat, proper = Z * S * Z.transpose(), *np.split(model.design, [model.n_flat], axis=1)
        for i, j in np.argwhere((model.group[:, None] != model.group) | (model.group < 0)).tolist():
            V[i, j] = 0
        for i in range(n):
            V[i, i] += noise * model.noise_weight[i]
        if proper.size:
            V += arb_mat(proper.tolist()) * arb_mat(proper.T.tolist())
        both = arb_mat(np.column_stack([flat, model.response]).tolist())
        normal = both.transpose() * V.solve(both)
        det = arb_mat([row[:-1] for row in normal.tolist()[:-1]]).det() if flat.size else arb(1)
        total = (
            (V.det() * det).log() + normal.det() / det + (n - model.n_flat) * (2 * arb.pi()).log()
        )
    if not (total.is_finite() and total.rad() < 1e-17 * (1 + abs(total.mid()))):
        return precise_density(model, x, 4 * bits)
    with np.errstate(over="ignore"):
        priors = sum(float(scale.prior(at)) for scale, at in zip(model.scales, x, strict=True))
    return model.log_constant + priors - float(total) / 2


def grid_log_likelihood(y, X, Z, group, s1, s2, rho, sigma):
    """For N(0, 1) coefficients, at every point of arrays that broadcast. By Woodbury's identity."""
    W, v, rest = np.column_stack([X, y]), sigma**2, 1 - rho**2
    p00, p01, p11 = v / s1**2 / rest, -v * rho / (s1 * s2) / rest, v / s2**2 / rest
    normal, total = W.T @ W + 0 * p01[..., None, None], len(y) * np.log(2 * np.pi * v)
    for j in np.unique(group):
        A, (b, c) = Z[group == j].T @ Z[group == j], Z[group == j].T @ W[group == j]
        a00, a01, a11 = np.broadcast_arrays(p00 + A[0, 0], p01 + A[0, 1], p11 + A[1, 1])
        det = a00 * a11 - a01**2
        parts = np.array([np.outer(b, b), np.outer(b, c) + np.outer(c, b), np.outer(c, c)])
        normal -= np.tensordot(np.stack([a11, -a01, a00], -1) / det[..., None], parts, 1)
        total = total + np.log(det * (s1 * s2 / v) ** 2 * rest)
    normal = normal / np.asarray(v)[..., None, None] + np.diag([1.0] * X.shape[1] + [0.0])
    pivots = np.linalg.cholesky(normal).diagonal(0, -2, -1)
    return -0.5 * (total + 2 * np.log(pivots[..., :-1]).sum(-1) + pivots[..., -1] ** 2)


def quadrature(log_density, ranges, nodes):
    """The log integral over a box, and the means of its coordinates, by Gauss and Legendre."""
    t, w = special.roots_legendre(nodes)
    axes = np.meshgrid(*(a + (b - a) * (t + 1) / 2 for a, b in ranges), indexing="ij", sparse=True)
    weights = np.meshgrid(*((b - a) * w / 2 for a, b in ranges), indexing="ij", sparse=True)
    logs = log_density(*axes) + sum(map(np.log, weights))
    total = special.logsumexp(logs)
    return total, [float((np.exp(logs - total) * axis).sum()) for axis in axes]
