"""Models whose every column has a unit of its own, and their density in ball arithmetic."""

import contextlib
import math

import flint
import numpy as np
import oracle
from flint import arb, arb_mat

from pymc_exactbox.model import FLAT, KNOWN, Effects, MixedModel, Scale


@contextlib.contextmanager
def bits(precision):
    before, flint.ctx.prec = flint.ctx.prec, precision
    try:
        yield
    finally:
        flint.ctx.prec = before


def _minor(matrix, size):
    return arb_mat([row[:size] for row in matrix.table()[:size]]).det() if size else arb(1)


def _inner(left, right):
    return (left.transpose() * right)[0, 0]


class Truth:
    """The log likelihood from a model's own arrays, by the normal equations at 1,500 bits."""

    def __init__(self, model, restricted=True):
        self.model, self.restricted = model, restricted
        blocks = sorted(model.effects, key=lambda block: block.scale == FLAT)
        self.scale = np.concatenate([np.full(block.size, block.scale) for block in blocks])
        columns = np.column_stack([*(oracle.dense(b.design) for b in blocks), model.response])
        self.grams = {}
        with bits(1500):
            for k in np.unique(model.noise_scale):
                rows = model.noise_scale == k
                pairs = zip(columns[rows].tolist(), model.noise_weight[rows].tolist(), strict=True)
                root = arb_mat([[arb(x) / arb(w).sqrt() for x in row] for row, w in pairs])
                self.grams[k] = root.transpose() * root

    def at(self, point):
        model, m = self.model, len(self.scale)
        x, n_flat = np.append(point, 0.0), np.count_nonzero(self.scale == FLAT)
        with bits(1500):
            H = self._normal_matrix(point)
            total = _minor(H, m if self.restricted else m - n_flat).log() + H.det() / _minor(H, m)
            assert total.rad() < 1e-12 * (1 + abs(total.mid()))
        logs = math.fsum([*x[model.noise_scale], *x[self.scale[: m - n_flat]]])
        logs += np.log(model.noise_weight).sum()
        logs += (len(model.response) - n_flat * self.restricted) * math.log(2 * math.pi)
        return model.log_constant - 0.5 * (float(total) + logs)

    def squared_distance(self, point, effects):
        """Of the effects, a vector for each block, from their conditional mean: a chi-squared."""
        pairs = sorted(
            zip(self.model.effects, effects, strict=True), key=lambda p: p[0].scale == FLAT
        )
        vector = [*np.concatenate([values for _, values in pairs]).tolist(), -1.0]
        with bits(1500):
            H, b = self._normal_matrix(point), arb_mat([vector])
            return float((b * H * b.transpose())[0, 0] - H.det() / _minor(H, len(self.scale)))

    def Q(self, point):
        with bits(1500):
            H = self._normal_matrix(point)
            return float(H.det() / _minor(H, len(self.scale)))

    def moments(self, point):
        """Q, g, q, T, R and S, from the covariance of the response."""
        model, n, d = self.model, len(self.model.response), len(point)
        designs = {k: [np.zeros((n, 0))] for k in (*range(d), KNOWN, FLAT)}
        for block in model.effects:
            designs[block.scale].append(oracle.dense(block.design))
        with bits(900):
            Z = {k: arb_mat(np.hstack(own).tolist()) for k, own in designs.items()}
            parts = []
            for k, x in zip((*range(d), KNOWN), (*point, 0.0), strict=True):
                noise = np.diag(model.noise_weight * (model.noise_scale == k))
                parts.append((Z[k] * Z[k].transpose() + arb_mat(noise.tolist())) * arb(x).exp())
            inverse, X = sum(parts[1:], parts[0]).inv(), Z[FLAT]
            K = inverse - inverse * X * (X.transpose() * inverse * X).solve(X.transpose() * inverse)
            y = arb_mat(model.response[:, None].tolist())
            P = [(K if self.restricted else inverse) * part for part in parts[:d]]
            pulls = [part * K * y for part in parts[:d]]
            turned = [K * pull for pull in pulls]
            found = (
                _inner(y, K * y),
                [p.trace() for p in P],
                [_inner(K * y, pull) for pull in pulls],
                [[(p * other).trace() for other in P] for p in P],
                [[_inner(pull, u) for u in turned] for pull in pulls],
                [[[_inner(u, part * w) for w in turned] for u in turned] for part in parts[:d]],
            )
        return [np.array(moment, dtype=float) for moment in found]

    def _normal_matrix(self, point):
        x, m = np.append(point, 0.0), len(self.scale)
        H = arb_mat(m + 1, m + 1)
        for k, gram in self.grams.items():
            H += gram * arb(-float(x[k])).exp()
        for j in np.flatnonzero(self.scale != FLAT).tolist():
            H[j, j] += arb(-float(x[self.scale[j]])).exp()
        return H

    def log_density(self, points):
        return np.array([self.at(x) for x in points]) + oracle.log_prior(self.model, points)


def random_model(seed, d, n=24, flat=None, prior=oracle.random_prior):
    """`d` variances. Each column has a factor from 1e-15 to 1e15, and many have an offset too."""
    rng = np.random.default_rng(seed)
    flat = rng.random() < 0.5 if flat is None else flat
    is_known = d == 1 or (d < 4 and rng.random() < 0.2)

    def in_raw_units(plain, offsets):
        shift = 10.0 ** rng.uniform(0, 8, plain.shape[1]) * (rng.random(plain.shape[1]) < offsets)
        units = 10.0 ** rng.uniform(-15, 15, plain.shape[1])
        return (plain + shift) * units, units

    x = rng.normal(size=(n, 1))
    y = 3 + x[:, 0] + rng.normal(size=n)
    effects, sizes = [], [] if is_known else [1.0]
    for k in range(len(sizes), d):
        kind = rng.choice(["dense", "dense", "groups", "slopes"])
        width = rng.integers(2, 5)
        plain = rng.normal(size=(n, width))
        if kind != "dense":
            values = None if kind == "groups" else plain[:, 0]
            plain = oracle.indicators(rng.permutation(n) % width, values).toarray()
        design, units = in_raw_units(plain, 0.4 * (kind == "dense"))
        y = y + plain @ (rng.normal(0, 2, width) * (rng.random(width) < 0.7))
        effects.append(Effects(design, k, f"u{k}"))
        sizes.append(1 / rng.choice(units))
    X, units = in_raw_units(np.c_[np.ones(n), x], np.array([0, 0.4]))
    effects.append(Effects(X, FLAT, "b") if flat else Effects(10 * X / units, KNOWN, "b"))
    weight = rng.uniform(0.3, 3, n) if is_known or rng.random() < 0.3 else np.ones(n)
    scales = [Scale(f"v{k}", prior(rng, size)) for k, size in enumerate(sizes)]
    noise = np.full(n, KNOWN if is_known else 0)
    return MixedModel(y, tuple(effects), weight, noise, tuple(scales))
