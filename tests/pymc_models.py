"""Small PyMC models on simulated data."""

import numpy as np
import pymc as pm


def grouped_data(seed=3, groups=10, n=40, spread=1.3):
    rng = np.random.default_rng(seed)
    group = np.r_[np.arange(groups), rng.integers(groups, size=n - groups)]
    x = rng.normal(size=n)
    return group, x, rng.normal(0, spread, groups)[group] + 0.5 * x + rng.normal(size=n)


def intercepts(centred=False):
    """Random intercepts with dims, data containers and a Deterministic."""
    group, x, y = grouped_data()
    with pm.Model(coords={"group": list("abcdefghij"), "row": np.arange(len(y))}) as model:
        x, y = pm.Data("x", x, dims="row"), pm.Data("y_data", y, dims="row")
        sigma, tau = pm.HalfNormal("sigma", 2.0), pm.HalfCauchy("tau", 1.0)
        a, b = pm.Normal("a", 1.0, 4.0), pm.Normal("b", 0.0, 2.0)
        if centred:
            u = pm.Normal("u", a, tau, dims="group")
        else:
            u = pm.Deterministic("u", a + tau * pm.Normal("z", dims="group"), dims="group")
        pm.Normal("y", u[group] + b * x, sigma, observed=y, dims="row")
    return model


def two_modes():
    """Clear group differences, against a prior that wants their variance near zero."""
    group, _, y = grouped_data(spread=1.9)
    with pm.Model() as model:
        var_e = pm.InverseGamma("var_e", alpha=1.0, beta=1.0)
        var_s = pm.InverseGamma("var_s", alpha=1.1, beta=2e-5)
        u = pm.Normal("u", pm.Flat("mu"), pm.math.sqrt(var_s), shape=10)
        pm.Normal("y", u[group], pm.math.sqrt(var_e), observed=y)
    return model


def robust_slope():
    """A mixed model given its Student-t slope."""
    group, x, y = grouped_data(groups=4, n=12)
    with pm.Model() as model:
        sigma, tau = pm.HalfNormal("sigma", 1.0), pm.Exponential("tau", 1.0)
        b = pm.StudentT("b", nu=3.0, sigma=1.0)
        u = pm.Normal("u", pm.Normal("a", 0.0, 2.0), tau, shape=4)
        pm.Normal("y", u[group] + b * x, sigma, observed=pm.Data("y_data", y))
    return model


def centred_odds(spread=lambda: pm.Exponential("spread", 1.0)):
    """Binomial counts, whose log odds all start at their mean."""
    with pm.Model() as model:
        odds = pm.Normal("odds", pm.Normal("centre", 0.0, 1.5), spread(), shape=8)
        pm.Binomial("y", 20, logit_p=odds, observed=[3, 9, 14, 18, 7, 11, 16, 5])
    return model


def six_variances():
    """Three crossed factors, and a residual variance for each of three laboratories."""
    rng = np.random.default_rng(5)
    n, sizes = 120, (10, 7, 6)
    factors = [rng.permutation(np.arange(n) % size) for size in sizes]
    laboratory = rng.integers(3, size=n)
    y = rng.normal(size=n) * np.array([0.5, 1.0, 2.0])[laboratory]
    y += sum(rng.normal(0, 0.8, size)[codes] for size, codes in zip(sizes, factors, strict=True))
    with pm.Model() as model:
        sigma, mean = pm.HalfNormal("sigma", 2.0, shape=3), pm.Normal("mu", 0.0, 3.0)
        for k, (size, codes) in enumerate(zip(sizes, factors, strict=True)):
            mean = mean + pm.HalfNormal(f"tau{k}", 1.0) * pm.Normal(f"z{k}", shape=size)[codes]
        pm.Normal("y", mean, sigma[laboratory], observed=y)
    return model


def correlated_slopes():
    """Intercepts and slopes with an LKJ prior on their covariance."""
    group, x, y = grouped_data(groups=8, n=40, spread=0.8)
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov(
            "root", n=2, eta=2.0, sd_dist=pm.HalfNormal.dist(1.0, size=2)
        )
        effects = pm.Normal("z", shape=(8, 2)) @ root.T + pm.Normal("beta", 0.0, 3.0, shape=2)
        mean = effects[group, 0] + effects[group, 1] * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2.0), observed=y)
    return model


def three_correlated():
    """An intercept and two slopes with an LKJ prior, which is more than a proof takes."""
    group, x, y = grouped_data(groups=8, n=48, spread=0.8)
    design = np.c_[np.ones(48), x, np.cos(np.arange(48))]
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov(
            "root", n=3, eta=2.0, sd_dist=pm.HalfNormal.dist(1.0, size=3)
        )
        effects = pm.Normal("z", shape=(8, 3)) @ root.T + pm.Normal("beta", 0.0, 3.0, shape=3)
        mean = (effects[group] * design).sum(axis=1)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2.0), observed=pm.Data("y_data", y))
    return model
