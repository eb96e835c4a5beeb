"""Every family in the table, against SciPy and against PyMC's logp."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_exactbox.recognition import read_model
from pymc_exactbox.recognition.graph.nodes import kind
from pymc_exactbox.recognition.variables import priors

from .oracle import PYTHON
from .pieces import build, observe

WIDTHS = [(1e-8,), (1.7,), (1e8,)]
SHAPES_AND_WIDTHS = [(0.05, 1e3), (2.5, 0.7), (300.0, 1e-8), (1.0, 1e8)]
BOUNDED_NORMALS = [
    (0.5, 1.0, 0.0, np.inf), (0.0, 1e-6, 0.0, 1e-6), (-3.0, 0.5, 0.0, np.inf),
    (1e4, 2.0, 1.0, 1e5), (1e-9, 1e3, 5.0, 50.0),
]  # fmt: skip


def truncated_normal(mu, sigma, lower, upper):
    return stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


def pymc_truncated_normal(name, mu, sigma, lower, upper):
    return pm.TruncatedNormal(name, mu, sigma, lower=lower, upper=upper)


def uniform(lower, upper):
    return stats.uniform(lower, upper - lower)


class Improper:
    ppf = staticmethod(lambda q: 10 * q)
    logpdf = staticmethod(np.zeros_like)


class Cut:
    """A SciPy distribution on part of its support."""

    def __init__(self, whole, lower, upper):
        self.whole, self.start = whole, whole.cdf(lower)
        self.mass = whole.cdf(upper) - self.start

    def ppf(self, q):
        return self.whole.ppf(self.start + q * self.mass)

    def logpdf(self, values):
        return self.whole.logpdf(values) - np.log(self.mass)


# op: (the PyMC variable, the SciPy distribution, parameters for both)
POSITIVE = {
    "HalfFlatRV": (pm.HalfFlat, Improper, [()]),
    "HalfNormalRV": (pm.HalfNormal, lambda s: stats.halfnorm(scale=s), WIDTHS),
    "HalfCauchyRV": (pm.HalfCauchy, lambda s: stats.halfcauchy(scale=s), WIDTHS),
    "ExponentialRV": (pm.Exponential, lambda rate: stats.expon(scale=1 / rate), WIDTHS),
    "HalfStudentTRV": (
        pm.HalfStudentT, lambda nu, s: Cut(stats.t(nu, 0, s), 0, np.inf),
        [(0.5, 1e-8), (4.0, 2.0), (1e4, 1e8)],
    ),
    "GammaRV": (pm.Gamma, lambda a, b: stats.gamma(a, scale=1 / b), SHAPES_AND_WIDTHS),
    "InvGammaRV": (pm.InverseGamma, lambda a, b: stats.invgamma(a, scale=b), SHAPES_AND_WIDTHS),
    "WeibullBetaRV": (pm.Weibull, lambda a, b: stats.weibull_min(a, scale=b), SHAPES_AND_WIDTHS),
    "ParetoRV": (pm.Pareto, lambda a, m: stats.pareto(a, scale=m), SHAPES_AND_WIDTHS),
    "LogNormalRV": (
        pm.LogNormal, lambda mu, s: stats.lognorm(s, scale=np.exp(mu)),
        [(-18.0, 1e-3), (0.3, 1.0), (18.0, 10.0)],
    ),
    "UniformRV": (pm.Uniform, uniform, [(0.0, 1e-8), (0.5, 2.0), (1e-3, 1e8)]),
    "TruncatedNormalRV": (pymc_truncated_normal, truncated_normal, BOUNDED_NORMALS),
}  # fmt: skip
LOGARITHMIC = {
    "FlatRV": (pm.Flat, Improper, [()]),
    "NormalRV": (pm.Normal, stats.norm, [(-18.0, 1e-3), (0.3, 1.0), (18.0, 10.0)]),
    "UniformRV": (pm.Uniform, uniform, [(-20.0, -19.0), (-3.0, 40.0)]),
    "TruncatedNormalRV": (
        pymc_truncated_normal, truncated_normal, [(0.5, 1.0, -2.0, 1.0), (9.0, 2.0, -np.inf, 0.0)],
    ),
}  # fmt: skip
# op: (the distribution that pm.Truncated cuts, its SciPy equivalent)
TRUNCATED = {
    "HalfNormalRV": (lambda: pm.HalfNormal.dist(2.1), stats.halfnorm(scale=2.1)),
    "HalfCauchyRV": (lambda: pm.HalfCauchy.dist(2.1), stats.halfcauchy(scale=2.1)),
    "CauchyRV": (lambda: pm.Cauchy.dist(0, 2.1), stats.cauchy(scale=2.1)),
    "StudentTRV": (lambda: pm.StudentT.dist(3.1, sigma=2.1), stats.t(3.1, scale=2.1)),
    "ExponentialRV": (lambda: pm.Exponential.dist(2.1), stats.expon(scale=1 / 2.1)),
    "GammaRV": (lambda: pm.Gamma.dist(3.1, 2.1), stats.gamma(3.1, scale=1 / 2.1)),
    "InvGammaRV": (lambda: pm.InverseGamma.dist(3.1, 2.1), stats.invgamma(3.1, scale=2.1)),
    "WeibullBetaRV": (lambda: pm.Weibull.dist(1.1, 2.1), stats.weibull_min(1.1, scale=2.1)),
    "ParetoRV": (lambda: pm.Pareto.dist(1.1, 0.2), stats.pareto(1.1, scale=0.2)),
    "LogNormalRV": (lambda: pm.LogNormal.dist(0, 2.1), stats.lognorm(2.1)),
}


def check_family(declare, distribution, is_log):
    values = distribution.ppf(np.array([1e-3, 0.2, 0.5, 0.9, 0.999]))
    for power in (0.5, 1.0, -1.0):
        with pm.Model() as model:
            rv = declare()
            observe(0, (pt.exp(rv) if is_log else rv) ** (0.5 / power) * 2.5)
        (scale,) = read_model(model).mixed.scales
        assert (scale.power, scale.is_log) == (power, is_log)
        log_jacobian = np.log(abs(power) * (1.0 if is_log else values))
        ours = scale.prior(scale.log_variance(values)) - log_jacobian
        np.testing.assert_allclose(ours, distribution.logpdf(values), rtol=1e-9, atol=1e-8)
    value = pt.dscalar()
    logp = pytensor.function([value], pm.logp(rv, value), mode=PYTHON, on_unused_input="ignore")
    np.testing.assert_allclose(ours, [logp(v) for v in values], rtol=1e-6, atol=1e-6)
    return rv


@pytest.mark.parametrize(
    ("is_log", "op", "parameters"),
    [
        (is_log, op, parameters)
        for is_log, table in enumerate([POSITIVE, LOGARITHMIC])
        for op in table
        for parameters in table[op][2]
    ],
    ids=str,
)
def test_family(is_log, op, parameters):
    declare, distribution, _ = (LOGARITHMIC if is_log else POSITIVE)[op]
    doubles = [np.array(parameter) for parameter in parameters]
    rv = check_family(lambda: declare("s", *doubles), distribution(*parameters), bool(is_log))
    assert kind(rv.owner.op) == op


@pytest.mark.parametrize("op", TRUNCATED)
def test_truncated_family(op):
    base, whole = TRUNCATED[op]
    check_family(
        lambda: pm.Truncated("s", base(), lower=0.3, upper=4.1), Cut(whole, 0.3, 4.1), False
    )


def test_every_family_is_tested():
    untruncated = {op for op, family in priors.POSITIVE.items() if not family.signed}
    assert set(POSITIVE) == untruncated
    assert set(LOGARITHMIC) == set(priors.LOGARITHMIC)
    assert set(TRUNCATED) == {op for op, family in priors.POSITIVE.items() if family.distribution}


def test_the_ends_of_the_support_follow_the_power():
    model = build(lambda: observe(0, pm.Uniform("tau", 0.25, 8) ** -0.5))
    prior = read_model(model).mixed.scales[0].prior
    np.testing.assert_allclose(np.exp([prior.lower, prior.upper]), [1 / 8, 4])
