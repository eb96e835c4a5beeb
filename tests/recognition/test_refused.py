"""Near misses are refused by name, and bad data by cause."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

from pymc_exactbox import certify
from pymc_exactbox.model import ImproperPosteriorError, UnsupportedModelError
from pymc_exactbox.recognition import read_model
from pymc_exactbox.recognition.variables import latents

from .pieces import (
    PATH,
    J,
    K,
    N,
    build,
    effects,
    group,
    observe,
    scale,
    standard,
    with_sd,
    x,
    y,
)


def potential(function):
    u = effects()
    pm.Potential("extra", function(u, pm.modelcontext(None)["u_sd"]))
    observe(u[group])


def lkj():
    chol, _, _ = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    u = pm.MvNormal("u", 0, chol=chol, shape=(J, 2))
    observe(u[group, 0] + u[group, 1] * x)


def impostor():
    def logp(value, mu, sigma):
        return -abs(value - mu) / sigma

    u = pm.CustomDist("u", 0.0, scale(), logp=logp, class_name="NormalRV", shape=J)
    observe(u[group])


def minibatch():
    index, data = pm.Minibatch(group, y, batch_size=4)
    observe(effects()[index], data=data)


def scaled_correlation():
    sds = pt.diag(scale(shape=J))
    observe(pm.MvNormal("u", 0, sds @ K @ sds)[group])


REFUSED = {
    "'u'.*float32": lambda: observe(effects().astype("float32")[group]),
    "'u'.*int64": lambda: observe(effects().astype("int64")[group]),
    "'u'.*Maximum": lambda: observe(pt.maximum(effects(), -1e9)[group]),
    "'u'.*running product": lambda: observe(pt.cumprod(effects())[group]),
    "'u'.*not linear": lambda: observe(1 / effects()[group]),
    "'u', 'v'.*product": lambda: observe(effects() @ effects("v") + x),
    "mean of 'y'.*'s'": lambda: observe(scale() * x),
    "mean of 'y'.*'s'.*mean is zero": lambda: observe(scale() * pm.Normal("z", 1, 1, shape=N)),
    "mean of 'y'.*'w'": lambda: observe((w := pm.Normal("w")), pt.exp(w)),
    "'z'.*more than one scale": lambda: observe(((1 + scale()) * standard())[group]),
    "product of scales, 's', 't'": lambda: observe(
        (s := scale()) * standard()[group] + (t := scale("t")) * pm.Normal("b") * x, s * t
    ),
    "'s'.*different power": lambda: observe((s := scale()) ** 2 * standard()[group], s),
    "'s'.*sum of standard deviations": lambda: with_sd(scale() + 1e-9),
    "'s'.*difference of scales": lambda: with_sd(pt.sqrt(4 - scale() ** 2)),
    "'s'.*only scales with positive priors": lambda: with_sd(pm.Normal("s", 5, 0.1)),
    "'s'.*negative values": lambda: with_sd(pm.Uniform("s", -1, 3)),
    "'s'.*does not divide a total": lambda: with_sd(pm.Beta("s", 2, 2)),
    "'s', 'z'.*unit diagonal": lambda: observe(
        pt.linalg.solve_triangular(scale() * K, standard(), lower=True, unit_diagonal=True)[group]
    ),
    "'extra'.*observed=0": lambda: potential(lambda u, s: pm.logp(pm.Normal.dist(), u.sum())),
    "'s'.*exponential": lambda: with_sd(pt.exp(scale())),
    "'s'.*transform, Interval": lambda: with_sd(
        pm.HalfNormal("s", default_transform=transforms.Interval(0.1, 5))
    ),
    "'s'.*transform, Chain": lambda: with_sd(
        pm.Uniform("s", 0, [5, 6, 7, 8], transform=transforms.ordered, initval=[1, 2, 3, 4])
    ),
    "'b'.*transform, Log": lambda: observe(pm.Normal("b", 1, transform=transforms.log) * x),
    "'u'.*default transform": lambda: observe(
        pm.ZeroSumNormal("u", shape=J, default_transform=None)[group]
    ),
    "'u'.*built on StudentT": lambda: observe(
        pm.GaussianRandomWalk("u", init_dist=pm.StudentT.dist(3), steps=3)[group]
    ),
    "'rho'.*must be known": lambda: observe(
        pm.AR("u", pm.Normal("rho", shape=1), init_dist=pm.Normal.dist(), shape=J)[group]
    ),
    "alpha must be known.*'alpha'": lambda: observe(
        pm.CAR("u", np.zeros(J), PATH, pm.Uniform("alpha"), 1.0)[group]
    ),
    "'extra'.*'u'": lambda: potential(lambda u, s: u.sum()),
    "'extra'.*'u_sd'": lambda: potential(lambda u, s: -s),
    "'extra'.*'u_sd'.*logarithm": lambda: potential(lambda u, s: pt.log(1 + s)),
    "'y'.*not a variable of the model": lambda: observe(effects()[group] + pm.Normal.dist()),
    "'y'.*total_size": lambda: pm.Normal("y", 0, scale(), observed=y, total_size=100),
    "'y'.*Minibatch": minibatch,
    "'packed'.*correlation": lkj,
    "'u' has a .* prior": impostor,
    "'s'.*different scales are correlated": scaled_correlation,
    "no Gaussian variable is observed": effects,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    model = build(REFUSED[message])
    with pytest.raises(UnsupportedModelError, match=message):
        read_model(model)


def changed(values, to):
    return np.where(np.arange(len(values)) == 2, to, values)


def resized_data():
    observe(pm.Normal("b") * pm.Data("x", x), data=pm.Data("data", y))
    pm.set_data({"x": x[:5]})


def container_set_to(name, value):
    observe(pm.Normal("b") * pm.Data("x", x), data=pm.Data("data", y))
    pm.set_data({name: changed(x, value)})


BAD = {
    "'y'.*data hold NaN or infinite": lambda: observe(0, data=changed(y, np.inf)),
    "'y'.*data hold NaN.*'data'": lambda: container_set_to("data", np.nan),
    "'y'.*covariate.*NaN.*'x'": lambda: container_set_to("x", np.inf),
    "'y'.*covariate.*NaN": lambda: observe(effects()[group] * changed(x, np.nan)),
    "empty.*'y'": lambda: observe(0, data=np.empty(0)),
    "'y'.*shape": resized_data,
    "'y'.*out of bounds": lambda: observe(effects()[pm.Data("index", group + 1)]),
    "'y'.*not positive": lambda: observe(0, scale() * changed(np.ones(N), 0.0)),
    "'u'.*not positive": lambda: with_sd(-scale()),
    "'u'.*positive semi-definite": lambda: observe(
        pm.MvNormal("u", 0, scale() ** 2 * (K - 0.9 * np.eye(J)))[group]
    ),
    "'y'.*positive semi-definite": lambda: pm.MvNormal(
        "y", 0, scale() ** 2 * (K - 0.9 * np.eye(J)) + np.eye(J), observed=y[:J]
    ),
    "'u'.*not symmetric": lambda: observe(pm.MvNormal("u", 0, scale() * np.tril(K))[group]),
    "'u'.*chol is not triangular": lambda: observe(
        pm.MvNormal("u", 0, chol=scale() * np.linalg.cholesky(K).T)[group]
    ),
    "'y'.*chol is not triangular": lambda: pm.MvNormal(
        "y", effects(), chol=pm.Data("root", np.linalg.cholesky(K)), lower=False, observed=y[:J]
    ),
    "'u'.*singular.*ICAR": lambda: observe(
        pm.MvNormal("u", 0, tau=scale() * (np.diag(PATH.sum(axis=0)) - PATH))[group]
    ),
    "'u'.*too nearly singular": lambda: observe(
        pm.MvNormal("u", 0, tau=scale() * (np.diag(PATH.sum(axis=0) + 1e-13) - PATH))[group]
    ),
    "'s'.*not valid": lambda: with_sd(pm.Gamma("s", -0.5, 1)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_data(message):
    model = build(BAD[message])
    with pytest.raises(ValueError, match=message) as caught:
        read_model(model)
    assert not isinstance(caught.value, UnsupportedModelError)


def test_a_large_dense_matrix_is_refused_before_it_is_made():
    length = 40_000
    model = build(lambda: observe(pt.cumsum(effects(shape=length)), data=np.zeros(length)))
    with pytest.raises(UnsupportedModelError, match=r"'y'.*11.9 GiB"):
        read_model(model)


def test_the_guard_catches_a_small_error_of_ours(monkeypatch):
    model = build(lambda: observe(scale() * pm.ICAR("u", W=PATH)[group]))
    read_model(model)
    monkeypatch.setattr(latents, "_HALF_LOG_TWO_PI", latents._HALF_LOG_TWO_PI + 1e-5)
    with pytest.raises(UnsupportedModelError, match="the model's logp is"):
        read_model(model)


@pytest.mark.parametrize(("level", "unit"), [(0.0, 1.0), (1e7, 1.0), (0.0, 1e6)])
def test_vague_priors_and_large_data_do_not_blind_the_guard(monkeypatch, level, unit):
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", unit, shape=2)
        mean = pm.Normal("a", 0, 1e8) + sd[0] * pm.ICAR("u", W=PATH)[group]
        observe(mean, sd[1], data=level + unit * y)
    read_model(model)
    monkeypatch.setattr(latents, "_HALF_LOG_TWO_PI", latents._HALF_LOG_TWO_PI + 1e-3)
    with pytest.raises(UnsupportedModelError, match="the model's logp is"):
        read_model(model)


@pytest.mark.parametrize("size", [49, 196])
@pytest.mark.parametrize(
    "centre", [lambda v, n: v - v.mean(), lambda v, n: (np.eye(n) - 1 / n) @ v], ids=["sum", "dot"]
)
def test_a_flat_level_that_cancels_is_not_kept_alive_by_rounding(centre, size):
    model = build(lambda: observe(centre(pm.Flat("level") + effects(shape=size), size)[group]))
    with pytest.raises(ImproperPosteriorError, match="level"):
        certify(model)
