"""Small simulated data, and the likelihood of a dense multivariate normal to check fits with."""

import numpy as np
import pandas as pd
from scipy import optimize


def panel(seed=0, groups=12, times=6, keep=0.85):
    """Unbalanced repeated measures: groups `g` nested in `top` and crossed with `item`."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * times), times)
    n = len(g)
    data = pd.DataFrame({"g": g, "top": g // 3, "t": t + 1.0, "item": rng.integers(5, size=n)})
    data["x"], data["east"], data["north"] = rng.normal(size=n), *rng.uniform(0, 3, size=(2, n))
    data["arm"] = np.array(["a", "b", "c"])[rng.integers(3, size=n)]
    data["w"] = rng.uniform(0.5, 2.0, size=n)
    noise = rng.normal(size=(groups, times + 1))
    effects = rng.normal(size=groups)[g] + 0.7 * rng.normal(size=groups)[g] * data["x"]
    effects += rng.normal(size=groups)[g // 3] + 0.6 * rng.normal(size=5)[data["item"]]
    data["y"] = 2 + data["x"] + effects + (noise[:, 1:] + 0.6 * noise[:, :-1]).ravel()
    data["hits"] = rng.binomial(8, 1 / (1 + np.exp(-0.5 * (data["x"] + effects))))
    data["count"] = rng.poisson(np.exp(0.5 + 0.3 * (data["x"] + effects)))
    return data.sample(frac=keep, random_state=seed)


def same(labels):
    labels = np.asarray(labels)
    return (labels[:, None] == labels).astype(float)


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def gls(y, X, V):
    """The coefficients and their covariance."""
    weighted = np.linalg.solve(V, X)
    covariance = np.linalg.inv(X.T @ weighted)
    return covariance @ weighted.T @ np.asarray(y), covariance


def dense_loglik(y, X, V, restricted=True):
    coefficients, covariance = gls(y, X, V)
    residual = np.asarray(y) - X @ coefficients
    deviance = np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(V, residual)
    return -0.5 * (deviance - restricted * np.linalg.slogdet(2 * np.pi * covariance)[1])


def assert_is_maximum(result, loglik, estimates, tolerance=1e-6):
    """An independent `loglik` has the fit's value at its estimates, and is no higher nearby."""
    estimates = np.asarray(estimates, dtype=float)
    assert abs(loglik(estimates) - result.loglik) < tolerance
    for i in range(len(estimates)):
        for ratio in (0.995, 1.005):
            moved = estimates.copy()
            moved[i] *= ratio
            assert loglik(moved) < result.loglik + tolerance, i


def maximum(function, start):
    options = {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 4000}
    found = optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead", options=options)
    return -found.fun
