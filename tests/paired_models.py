"""One model of correlated intercepts and slopes, in many spellings, and an independent density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

GROUPS = 12


def data(seed=3):
    """Unbalanced: one group has a single row, one a constant predictor, and the last no rows."""
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(GROUPS - 1), [1, 3, 2, 9, 7, 5, 8, 6, 9, 7, 10])
    x = np.where(group == 1, 0.0, rng.normal(0.3, 1, len(group)))
    effects = rng.multivariate_normal([1, -1], [[1, 0.3], [0.3, 0.5]], GROUPS)
    return group, x, rng.normal(effects[group, 0] + effects[group, 1] * x, 0.7)


def packed(**options):
    return pm.LKJCholeskyCov(
        "root", n=2, eta=2.0, sd_dist=pm.HalfNormal.dist([2.0, 1.0]), **options
    )


def correlation_matrix():
    corr = pm.LKJCorr("corr", n=2, eta=2.0)
    return corr @ corr.T if corr.ndim == 2 else pt.eye(2) + (1 - pt.eye(2)) * corr[0]


def non_centred(mean):
    return mean + (packed()[0] @ pm.Normal("z", shape=(2, GROUPS))).T


def centred(mean):
    return pm.MvNormal("own", mean, chol=packed()[0], shape=(GROUPS, 2))


def bare_factor(mean):
    root = pm.math.expand_packed_triangular(2, packed(compute_corr=False))
    return pm.MvNormal("own", mean, cov=root @ root.T, shape=(GROUPS, 2))


def separate(mean):
    sd = pm.HalfNormal("sd", [2.0, 1.0])
    cov = pt.diag(sd) @ correlation_matrix() @ pt.diag(sd)
    return pm.MvNormal("own", mean, cov=cov, shape=(GROUPS, 2))


def separate_non_centred(mean):
    sd = pt.stack([pm.HalfNormal("level_sd", 2.0), pm.HalfNormal("slope_sd", 1.0)])
    root = pt.linalg.cholesky(correlation_matrix())
    return mean + pm.Normal("z", shape=(GROUPS, 2)) @ root.T * sd


def by_hand(mean):
    slope, level = pm.HalfNormal("slope_sd", 1.0), pm.HalfNormal("level_sd", 2.0)
    rho, one, other = pm.Uniform("rho", -1, 1), *(pm.Normal(x, shape=GROUPS) for x in "uv")
    return mean + pt.stack([level * one, slope * (rho * one + pt.sqrt(1 - rho**2) * other)], axis=1)


SPELLINGS = non_centred, centred, bare_factor, separate, separate_non_centred, by_hand


def build(effects, noise=None, response=None):
    group, x, y = data()
    with pm.Model() as model:
        own = effects(pm.Normal("mean", 0.5, 3.0, shape=2))
        sigma = pm.HalfNormal("sigma", 2.0) if noise is None else noise()
        mean = own[group, 0] + own[group, 1] * x
        pm.Normal("y", mean, sigma, observed=y if response is None else response)
    return model
