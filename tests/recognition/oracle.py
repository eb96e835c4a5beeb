"""Integrate the Gaussian variables out twice: from PyMC's compiled logp, and from a reading."""

import itertools

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum
from scipy import sparse

from pymc_exactbox.model import FLAT

PYTHON = Mode(linker="py", optimizer=None)
LOG_TWO_PI = np.log(2 * np.pi)


def dense_posterior(mixed, x):
    """Log density of the log variances `x`, and the mean and a covariance root of the effects."""
    variances = np.exp(np.append(x, 0.0))
    designs = [b.design.toarray() if sparse.issparse(b.design) else b.design for b in mixed.effects]
    design = np.hstack([np.empty((len(mixed.response), 0)), *designs])
    prior = [[0.0 if b.scale == FLAT else 1 / variances[b.scale]] * b.size for b in mixed.effects]
    weighted = design.T / (mixed.noise_weight * variances[mixed.noise_scale])
    lower = np.linalg.cholesky(weighted @ design + np.diag(np.concatenate([[], *prior])))
    root = np.linalg.inv(lower)
    mean = root.T @ root @ weighted @ mixed.response
    at_mean = mixed.log_joint(x, split(mixed, mean))
    return at_mean + 0.5 * len(mean) * LOG_TWO_PI - np.log(lower.diagonal()).sum(), mean, root


def split(mixed, effects):
    ends = np.cumsum([block.size for block in mixed.effects], dtype=int)
    return np.split(effects, ends, axis=-1)[:-1]


def without_scalar_sums(logp):
    """CAR's logp sums a scalar over an axis, which runs only once it is rewritten away."""
    nodes = [x.owner for x in ancestors([logp]) if x.owner and isinstance(x.owner.op, Sum)]
    sums = [node for node in nodes if node.op.axis and node.inputs[0].ndim == 0]
    return graph_replace(logp, {node.out: node.inputs[0] for node in sums}) if sums else logp


class LogpOracle:
    """Knows only that the logp is quadratic in the variables that are not scales."""

    def __init__(self, model, block, scales):
        self.model, self.scales = model, scales
        self.scale_rvs = [rv for rv in block if rv.name in {s.variable for s in scales}]
        self.gaussians = [rv for rv in block if rv not in self.scale_rvs]
        natural = model.replace_rvs_by_values(self.gaussians)
        self.function = pytensor.function(
            model.value_vars,
            [without_scalar_sums(model.logp(jacobian=False)), *natural],
            mode=PYTHON,
            on_unused_input="ignore",
        )

    def posterior(self, point, x):
        """As `dense_posterior`, with the moments of the variables on their natural scale."""
        point, log_jacobian = dict(point), 0.0
        for rv in self.scale_rvs:
            key = self.model.rvs_to_values[rv].name
            value = np.empty(point[key].shape)
            for scale, log_variance in zip(self.scales, x, strict=True):
                if scale.variable == rv.name:
                    value[scale.index] = declared = scale.declared(log_variance)
                    log_jacobian += np.log(abs(scale.power) * (1 if scale.is_log else declared))
            if transform := self.model.rvs_to_transforms[rv]:
                forward = transform.forward(pytensor.tensor.as_tensor(value), *rv.owner.inputs)
                value = forward.eval(mode=PYTHON)
            point[key] = value
        keys = [self.model.rvs_to_values[rv].name for rv in self.gaussians]
        ends = np.cumsum([point[key].size for key in keys], dtype=int)

        def evaluate(vector):
            for key, part in zip(keys, np.split(vector, ends), strict=False):
                point[key] = part.reshape(point[key].shape)
            logp, *natural = self.function(**point)
            return np.concatenate([[logp], *map(np.ravel, natural)])

        steps = np.eye(ends[-1] if keys else 0)
        origin = evaluate(steps.sum(axis=0) * 0)
        ahead = np.reshape([evaluate(step) - origin for step in steps], (-1, len(origin)))
        precision = np.empty_like(steps)
        for i, j in itertools.combinations_with_replacement(range(len(steps)), 2):
            both = evaluate(steps[i] + steps[j])[0] - origin[0]
            precision[i, j] = precision[j, i] = ahead[i, 0] + ahead[j, 0] - both
        cov = np.linalg.inv(precision)
        top = evaluate(cov @ (ahead[:, 0] + precision.diagonal() / 2))
        log_volume = 0.5 * (len(steps) * LOG_TWO_PI + np.linalg.slogdet(cov)[1])
        return top[0] + log_volume + log_jacobian, top[1:], ahead[:, 1:].T @ cov @ ahead[:, 1:]

    def check(self, reading, point, x):
        """Assert that the moments agree, and give the difference of the log densities."""
        theirs, mean, cov = self.posterior(point, x)
        ours, effects, root = dense_posterior(reading.mixed, x)
        draws = np.vstack([effects, effects + root])
        values = reading.values(np.tile(x, (len(draws), 1)), split(reading.mixed, draws))
        for scale, log_variance in zip(self.scales, x, strict=True):
            recovered = values[scale.variable][(0, *scale.index)]
            np.testing.assert_allclose(recovered, scale.declared(log_variance))
        columns = [values[rv.name].reshape(len(draws), -1) for rv in self.gaussians]
        flat = np.hstack([np.empty((len(draws), 0)), *columns])
        np.testing.assert_allclose(flat[0], mean, rtol=1e-5, atol=1e-5)
        spread = flat[1:] - flat[0]
        np.testing.assert_allclose(spread.T @ spread, cov, rtol=1e-5, atol=1e-5)
        return ours - theirs


def log_variances(scales, rng):
    """A moderate point inside the support."""
    return np.array(
        [rng.uniform(max(s.prior.lower, -1.5), min(s.prior.upper, 1.5)) for s in scales]
    )


def assert_same_posterior(reading):
    model, scales = reading.model, reading.mixed.scales
    oracle = LogpOracle(model, model.free_RVs, scales)
    x = log_variances(scales, np.random.default_rng(0))
    # PyMC 5 computes with literals in float32.
    assert abs(oracle.check(reading, model.initial_point(), x)) < 1e-5
