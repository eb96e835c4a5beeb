"""A small data set, and the parts from which the test models are put together."""

import numpy as np
import pymc as pm

N, J = 12, 4
_rng = np.random.default_rng(7)
group = _rng.permutation(np.repeat(np.arange(J), [1, 2, 4, 5]))
x = _rng.normal(size=N)
y = 1 + 0.5 * x + _rng.normal(size=J)[group] + 0.6 * _rng.normal(size=N)
se = _rng.uniform(0.5, 1.5, N)
Z = np.eye(J)[group]
K = np.exp(-np.abs(np.subtract.outer(*[np.array([0.0, 0.6, 1.0, 2.2])] * 2)))
KERNEL = np.exp(-np.abs(np.subtract.outer(x, x)))
PATH = np.eye(J, k=1, dtype=int) + np.eye(J, k=-1, dtype=int)
ISLANDS = np.array([[0, 0, 1, 0], [0, 0, 0, 0], [1, 0, 0, 1], [0, 0, 1, 0]])


def scale(name="s", **shape):
    return pm.HalfNormal(name, 1.5, **shape)


def effects(name="u", shape=J):
    return pm.Normal(name, 0.2, scale(f"{name}_sd"), shape=shape)


def standard(shape=J):
    return pm.Normal("z", shape=shape)


def observe(mean, sd=None, data=y):
    return pm.Normal("y", mean, scale("e") if sd is None else sd, observed=data)


def with_sd(sd):
    """Random intercepts with this standard deviation."""
    return observe(pm.Normal("u", 0, sd, shape=J)[group])


def build(body):
    with pm.Model() as model:
        body()
    return model
