"""Small certificates, made once, and exact draws from them."""

import functools

import numpy as np
import oracle
import pymc as pm
import pytest

import pymc_exactbox as xb
from pymc_exactbox._certificate import Certificate, record_of
from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.certificate.draws import draw_log_variances
from pymc_exactbox.certificate.enclose import enclose
from pymc_exactbox.certificate.record import Origin

GROUP = np.arange(40) % 8
RESPONSE = np.random.default_rng(0).normal(size=40) + np.linspace(-1.5, 1.5, 8)[GROUP]


def from_oracle(kind):
    model = oracle.random_model(kind, seed=1, n=30)
    return Certificate(enclose(reduce_posterior(model)[1], model.scales, Origin()))


def two_modes():
    rng = np.random.default_rng(1)
    group = np.repeat(np.arange(30), 8)
    y = rng.normal(0, 7, size=30)[group] + rng.normal(0, 10, size=240)
    lines = xb.LineForm.from_arrays(y, np.ones(240), np.eye(30)[group])
    return xb.certify(lines.with_priors((1, 1), (3, 0.1)))


def awkward():
    """A precision, a log sd, and names that are markup to Matplotlib and to a browser."""
    with pm.Model():
        precision = pm.Gamma("$p_$", 2, 1)
        log_sd = pm.Normal("<b>log_sd", 0, 1)
        u = pm.Normal("u", 0, tau=precision, shape=8)
        pm.Normal("y", u[GROUP], pm.math.exp(log_sd), observed=RESPONSE)
        return xb.certify()


def array_of_scales():
    with pm.Model(coords={"arm": ["a", "b"]}):
        sigma = pm.Uniform("sigma", 0.1, 50, dims="arm")
        pm.Normal("y", pm.Normal("mu"), sigma[GROUP % 2], observed=RESPONSE * (1 + 4 * (GROUP % 2)))
        return xb.certify()


BUILDERS = {
    "one": functools.partial(from_oracle, "known_noise"),
    "two": functools.partial(from_oracle, "intercepts"),
    "three": functools.partial(from_oracle, "crossed"),
    "four": functools.partial(from_oracle, "four"),
    "two_modes": two_modes,
    "awkward": awkward,
    "array": array_of_scales,
}


@pytest.fixture(scope="session")
def certified():
    return functools.cache(lambda kind: BUILDERS[kind]())


@pytest.fixture(scope="session")
def exact_trace():
    def draw(certificate, chains=4, draws=500, seed=0):
        rng = np.random.default_rng(seed)
        x = draw_log_variances(
            record_of(certificate).target, record_of(certificate).boxes, chains * draws, rng
        )[0]
        return {
            scale.name: scale.declared(x[:, k]).reshape(chains, draws)
            for k, scale in enumerate(record_of(certificate).scales)
        }

    return draw
