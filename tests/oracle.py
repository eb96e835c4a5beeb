"""Dense textbook formulas, and random models to try them on. Nothing here uses the reduction."""

import math

import mpmath
import numpy as np
from scipy import linalg, sparse, stats

from pymc_exactbox.model import FLAT, KNOWN, Curve, Effects, LogPrior, MixedModel, Scale, Term

DESIGNS = [
    "intercepts",
    "single_group",
    "singletons",
    "aliased_x",
    "z_inside_x",
    "no_residual_df",
    "spline",
    "walks",
    "known_noise",
    "weights",
    "conjugate",
    "regression",
    "crossed",
    "balanced",
    "nested",
    "slopes",
    "two_noises",
    "local_trend",
    "four",
]
TWO_OR_FEWER = DESIGNS[:12]


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def components(model):
    """A_1 ... A_d, then A_0, and the flat design."""
    n, d = len(model.response), len(model.scales)
    parts = np.zeros((d + 1, n, n))
    parts[model.noise_scale, np.arange(n), np.arange(n)] = model.noise_weight
    flat = [np.zeros((n, 0))]
    for block in model.effects:
        design = dense(block.design)
        if block.scale == FLAT:
            flat.append(design)
        else:
            parts[block.scale] += design @ design.T
    return parts, np.hstack(flat)


def log_likelihood(model, points, restricted=True):
    """In doubles, at many log variances at once."""
    parts, X = components(model)
    points = np.atleast_2d(points)
    y, (n, p) = model.response, X.shape
    values = []
    for chunk in np.array_split(points, 1 + len(points) * n * n // 2_000_000):
        V = np.tensordot(np.exp(chunk), parts[:-1], 1) + parts[-1]
        root = np.linalg.cholesky(V)
        white = np.linalg.solve(root, np.broadcast_to(np.c_[X, y], (len(chunk), n, p + 1)))
        pivots = np.abs(np.einsum("sii->si", np.linalg.qr(white, mode="r")))
        total = 2 * np.log(np.einsum("sii->si", root)).sum(1) + (pivots[:, p:] ** 2).sum(1)
        total += 2 * np.log(pivots[:, :p]).sum(1) if restricted else 0
        values.append(-0.5 * (total + (n - p * restricted) * math.log(2 * math.pi)))
    return np.concatenate(values) + model.log_constant


def precise_log_likelihood(model, point):
    """With 120 digits, for variances that are many orders of magnitude apart."""
    with mpmath.workdps(120):
        variances = [mpmath.exp(float(x)) for x in point] + [mpmath.mpf(1)]
        noise = zip(model.noise_weight, model.noise_scale, strict=True)
        V = mpmath.diag([float(w) * variances[k] for w, k in noise])
        flat = []
        for block in model.effects:
            design = dense(block.design)
            if block.scale == FLAT:
                flat.append(design)
            elif block.size:
                Z = mpmath.matrix(design.tolist())
                V += variances[block.scale] * (Z * Z.T)
        right = mpmath.matrix(np.column_stack([*flat, model.response]).tolist())
        n, p = right.rows, right.cols - 1
        root = mpmath.cholesky(V, tol=0)
        for i in range(n):
            right[i, :] = (right[i, :] - root[i, :i] * right[:i, :] if i else right[i, :]) / root[
                i, i
            ]
        gram = right.T * right
        total = 2 * sum(mpmath.log(root[i, i]) for i in range(n)) + gram[p, p]
        if p:
            total += mpmath.log(mpmath.det(gram[:p, :p] / gram[0, 0])) + p * mpmath.log(gram[0, 0])
            total -= (gram[p, :p] * mpmath.lu_solve(gram[:p, :p], gram[:p, p]))[0]
        return float(-(total + (n - p) * mpmath.log(2 * mpmath.pi)) / 2) + model.log_constant


def log_prior(model, points):
    points = np.atleast_2d(points)
    return sum(scale.prior(points[:, k]) for k, scale in enumerate(model.scales))


def log_density(model, points):
    return log_likelihood(model, points) + log_prior(model, points)


def conditional(model, point):
    """Mean and covariance of all effects, end to end, given the log variances."""
    v = np.append(np.exp(point), 1.0)
    W = np.hstack([dense(block.design) for block in model.effects])
    prior = [
        np.full(block.size, 0.0 if block.scale == FLAT else 1 / v[block.scale])
        for block in model.effects
    ]
    weighted = W.T / (model.noise_weight * v[model.noise_scale])
    covariance = np.linalg.inv(weighted @ W + np.diag(np.concatenate(prior)))
    return covariance @ weighted @ model.response, covariance


def quadrature(log_f, edges, order=8):
    """Nodes and log weights times density, by Gauss-Legendre between the edges on each axis."""
    unit, unit_weight = np.polynomial.legendre.leggauss(order)
    nodes, weights = [], []
    for axis in edges:
        half = np.diff(axis)[:, None] / 2
        nodes.append((np.asarray(axis)[:-1, None] + half * (unit + 1)).ravel())
        weights.append(np.log(half * unit_weight).ravel())
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, len(edges))
    return points, sum(np.meshgrid(*weights, indexing="ij")).ravel() + log_f(points)


def half_normal(sd):
    constant = 0.5 * math.log(2 / math.pi) - math.log(sd)
    return LogPrior(constant, 1.0, (Term(Curve.EXP, 0.5 / sd**2, 2.0),)).substitute(0.5)


def half_cauchy(scale):
    term = Term(Curve.SOFTPLUS, 1.0, 2.0, -2 * math.log(scale))
    return LogPrior(math.log(2 / (math.pi * scale)), 1.0, (term,)).substitute(0.5)


def inverse_gamma(alpha, beta):
    constant = alpha * math.log(beta) - math.lgamma(alpha)
    return LogPrior(constant, -alpha, (Term(Curve.EXP, beta, -1.0),))


def log_normal(mu, sd):
    term = Term(Curve.SQUARE, 0.5, 1 / sd, -mu / sd)
    return LogPrior(-math.log(sd * math.sqrt(2 * math.pi)), 0.0, (term,)).substitute(0.5)


def positive_normal(mu, sd):
    constant = -math.log(sd * math.sqrt(2 * math.pi)) - stats.norm.logcdf(mu / sd)
    term = Term(Curve.EXPM1_SQUARED, 0.5 * (mu / sd) ** 2, 1.0, -math.log(mu))
    return LogPrior(constant, 1.0, (term,)).substitute(0.5)


def uniform(low, high):
    bounds = {"lower": math.log(low) if low else -math.inf, "upper": math.log(high)}
    return LogPrior(-math.log(high - low), 1.0, **bounds).substitute(0.5)


def random_prior(rng, unit):
    size = unit * math.exp(rng.normal())
    return [
        half_normal(size),
        half_cauchy(size),
        inverse_gamma(rng.uniform(0.5, 3), size**2),
        log_normal(math.log(size), rng.uniform(0.3, 1.5)),
        positive_normal(size, size * rng.uniform(0.2, 2)),
        uniform(rng.choice([0, 0.2]) * size, 3 * size),
    ][rng.integers(6)]


def indicators(codes, values=None):
    values = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((values, (np.arange(len(codes)), codes)))


def random_model(kind, seed, unit=1.0, n=14, flat=None):
    """A small model of one of the `DESIGNS`, whose response is of the order of `unit`."""
    rng = np.random.default_rng(seed)
    flat = rng.random() < 0.5 if flat is None else flat
    groups = max(4, n // 4)
    group = np.r_[np.arange(groups), rng.integers(groups, size=n - groups)]
    other = rng.permutation(np.arange(n) % 3)
    x, time = rng.normal(size=n), np.linspace(0, 1, n)
    X = np.c_[np.ones(n), x]
    walk = np.tril(np.ones((n, n)))
    weight, noise = np.ones(n), np.zeros(n, dtype=int)
    designs = [indicators(group)]
    match kind:
        case "single_group":
            designs = [indicators(np.zeros(n, dtype=int))]
        case "singletons":
            designs = [indicators(np.arange(n))]
        case "aliased_x":
            X, flat = np.c_[X, 2 * x, np.ones(n)], False
        case "z_inside_x":
            X = np.c_[dense(designs[0]), x]
        case "no_residual_df":
            designs = [walk[:, 1:]]
        case "spline":
            designs = [np.maximum(time[:, None] - np.linspace(0.1, 0.9, 5), 0) ** 2]
        case "walks":
            designs = [sparse.csr_array(linalg.block_diag(np.tri(n // 2), np.tri(n - n // 2)))]
        case "known_noise":
            weight, noise = unit**2 * rng.uniform(0.2, 2, n), np.full(n, KNOWN)
        case "weights":
            weight = rng.uniform(0.2, 5, n)
        case "regression":
            designs = []
        case "crossed":
            designs.append(indicators(other))
        case "balanced":
            designs, X = [indicators(np.arange(n) // 2), indicators(np.arange(n) % 2)], X[:, :1]
        case "nested":
            designs.append(indicators(group // 2))
        case "slopes":
            designs.append(indicators(group, x))
        case "two_noises":
            noise = group % 2 if seed % 2 else np.arange(n) % 2
        case "local_trend":
            designs = [walk[:, 1:], (walk @ walk)[:, 2:] / n]
        case "four":
            designs += [indicators(other), indicators(group, x)]
        case "five" | "six":
            slopes = rng.normal(size=(2 + (kind == "six"), n))
            designs += [indicators(other), *(indicators(group, each) for each in slopes)]
    first = noise.max() + 1
    effects = [Effects(design, first + k) for k, design in enumerate(designs)]
    if kind == "conjugate":
        effects.append(Effects(3 * X, 0))
    else:
        effects.append(Effects(X, FLAT) if flat else Effects(5 * unit * X, KNOWN))
    y = X @ rng.normal(size=X.shape[1]) + rng.normal(size=n)
    for design in designs:
        y = y + design @ rng.normal(size=design.shape[1]) * rng.choice([0.1, 1.0, 2.0])
    scales = [Scale(f"v{k}", random_prior(rng, unit)) for k in range(first + len(designs))]
    return MixedModel(unit * y, tuple(effects), weight, noise, tuple(scales))


def importance_sample(model, pilot, log_unit, size, rng):
    """Weights, whose mean is the evidence over exp(log_unit), and their points.

    The pilot draws only shape the proposal. Points too far out for doubles get no weight.
    """
    proposal = stats.multivariate_t(pilot.mean(axis=0), np.cov(pilot.T), df=4, seed=rng)
    points = proposal.rvs(size)
    mild = np.ptp(np.c_[points, np.full(size, np.median(pilot))], axis=1) < 24
    weights = np.zeros(size)
    weights[mild] = np.exp(
        log_density(model, points[mild]) - proposal.logpdf(points[mild]) - log_unit
    )
    return weights, points
