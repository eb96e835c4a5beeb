"""One small mixed model under each kind of prior, and its posterior by quadrature.

The quadrature runs over the declared variables, with SciPy's densities. It has no hidden variance,
and knows nothing of the package.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

GROUPS = 6
group = np.repeat(np.arange(GROUPS), 4)
_rng = np.random.default_rng(4)
x = _rng.normal(size=len(group))
y = 1.5 + 0.5 * x + 0.9 * _rng.normal(size=GROUPS)[group] + 0.6 * _rng.normal(size=len(group))
_spectrum, _basis = np.linalg.eigh(1.0 * (group[:, None] == group))
_spectrum = _spectrum.round(9)
_GAUSS = np.polynomial.legendre.leggauss(80)
ORDERED = pm.distributions.transforms.ordered


def observe(noise, spread, a=None, response=y):
    a = pm.Normal("a", 0, 5) if a is None else a
    mean = a + pm.Normal("b", 0, 2) * x + spread * pm.Normal("z", shape=GROUPS)[group]
    pm.Normal("y", mean, noise, observed=response)


def in_level(noise, spread):
    """With b and the effects integrated out, the log likelihood is ``c + d a - p a**2 / 2``."""
    variance = noise[..., None] ** 2 + spread[..., None] ** 2 * _spectrum
    columns = _basis.T @ np.column_stack([y, np.ones(len(y)), 2 * x])
    gram = np.einsum("...i,ij,ik->...jk", 1 / variance, columns, columns, optimize=True)
    pivot = 1 + gram[..., 2, 2]
    gram = gram - gram[..., :, 2:] * gram[..., 2:, :] / pivot[..., None, None]
    c = -0.5 * (np.log(2 * np.pi * variance).sum(-1) + np.log(pivot) + gram[..., 0, 0])
    return c, gram[..., 0, 1], gram[..., 1, 1]


def positive(w):
    return np.exp(w), w


def share(w):
    return special.expit(w), special.log_expit(w) + special.log_expit(-w)


def real(w):
    return np.sinh(w), np.log(np.cosh(w))


INVERSES = {positive: np.log, share: special.logit, real: np.arcsinh}
NOISE, SPREAD, SHARE = (positive, -2.0, 1.5), (positive, -13.0, 4.0), (share, -14.0, 9.0)
LEVEL = real, -3.0, 3.5


@dataclass(frozen=True)
class Kind:
    """`density` takes the variables of `ranges`, and gives noise, spread and their log prior.

    `level` is the prior of `a`, unless that is Normal(0, 5).
    """

    declare: object
    ranges: dict
    density: object
    level: object = None
    names: tuple = ()

    def model(self):
        with pm.Model() as model:
            observe(*self.declare())
        return model

    def log_mass(self, **limits):
        """Of the variables, `a` among them, between these limits."""
        ranges = self.ranges | ({"a": LEVEL} if self.level else {})
        values, log_weight = {}, 0.0
        for axis, (name, (link, low, high)) in enumerate(ranges.items()):
            below, above = limits.get(name, (None, None))
            low = low if below is None else INVERSES[link](below)
            high = high if above is None else INVERSES[link](above)
            shape = [-1 if k == axis else 1 for k in range(len(ranges))]
            nodes, weights = (x.reshape(shape) for x in _GAUSS)
            values[name], jacobian = link(low + (high - low) * (nodes + 1) / 2)
            log_weight = log_weight + jacobian + np.log(weights * (high - low) / 2)
        a = values.pop("a", None)
        noise, spread, log_prior = self.density(**values)
        c, d, p = in_level(*np.broadcast_arrays(noise, spread))
        if self.level:
            log_density = c + d * a - p * a * a / 2 + self.level.logpdf(a)
        else:
            p, (below, above) = p + 1 / 25, limits.get("a", (None, None))
            ends = (special.ndtr((end - d / p) * p**0.5) for end in (above or 1e9, below or -1e9))
            log_density = (
                c + d * d / p / 2 + np.log((np.subtract(*ends) + 1e-300) / (25 * p) ** 0.5)
            )
        return special.logsumexp(log_density + (log_prior + log_weight))

    def probability(self, **limits):
        return np.exp(self.log_mass(**limits) - self.log_mass())


def half_normal(value, sd=1.0):
    return stats.halfnorm.logpdf(value, scale=sd)


def heavy(declare, level):
    return Kind(
        lambda: (pm.HalfNormal("e"), pm.HalfNormal("s"), declare()),
        {"e": NOISE, "s": SPREAD},
        lambda e, s: (e, s, half_normal(e) + half_normal(s)),
        level,
    )


def _heritability():
    total, h = pm.HalfCauchy("total", 2), pm.Beta("h", 2, 3)
    return total * pt.sqrt(1 - h), total * pt.sqrt(h)


def _bounded_share():
    total, h = pm.Uniform("total", 0, 1.5), pm.Uniform("h", 0.2, 0.8)
    return pt.sqrt(total - total * h), pt.sqrt(total * h)


def _ratio():
    noise = pm.HalfNormal("e")
    return noise, noise * pm.HalfCauchy("r", 1)


def _ordered():
    s = pm.HalfNormal("s", shape=2, transform=ORDERED, initval=[0.5, 1])
    return s[0], s[1]


def _below():
    noise = pm.HalfNormal("e")
    return noise, pm.Uniform("s", 0, noise)


def _pooled():
    typical = pm.HalfNormal("typical")
    return pm.HalfNormal("e", 2 * typical), pm.HalfCauchy("s", typical)


def _pooled_logs():
    centre = pm.Normal("m", 0, 1)
    return pm.LogNormal("e", centre, 0.7), pt.exp(pm.Normal("w", centre + 1, 0.7))


KINDS = {
    "student_t": heavy(lambda: pm.StudentT("a", nu=3, mu=-1, sigma=0.5), stats.t(3, -1, 0.5)),
    "cauchy": heavy(lambda: pm.Cauchy("a", 0, 2), stats.cauchy(0, 2)),
    # Its kink lies where the quadrature has no mass to get wrong.
    "laplace": heavy(lambda: pm.Laplace("a", -9, 3), stats.laplace(-9, 3)),
    "heritability": Kind(
        _heritability,
        {"total": (positive, -2.0, 4.0), "h": SHARE},
        lambda total, h: (
            total * np.sqrt(1 - h),
            total * np.sqrt(h),
            stats.halfcauchy.logpdf(total, scale=2) + stats.beta.logpdf(h, 2, 3),
        ),
    ),
    "bounded_share": Kind(
        _bounded_share,
        {"total": (positive, -4.0, np.log(1.5)), "h": (share, *special.logit([0.2, 0.8]))},
        lambda total, h: (np.sqrt(total * (1 - h)), np.sqrt(total * h), -np.log(1.5 * 0.6)),
    ),
    "ratio": Kind(
        _ratio,
        {"e": NOISE, "r": SPREAD},
        lambda e, r: (e, e * r, half_normal(e) + stats.halfcauchy.logpdf(r)),
    ),
    "ordered": Kind(
        _ordered,
        {"s[1]": (positive, -2.0, 2.5), "r": (positive, -4.0, 0.0)},
        lambda r, **s: (
            r * s["s[1]"],
            s["s[1]"],
            half_normal(r * s["s[1]"]) + half_normal(s["s[1]"]) + np.log(s["s[1]"]),
        ),
        names=("s[0]", "s[1]"),
    ),
    "below": Kind(
        _below,
        {"e": NOISE, "r": (positive, -13.0, 0.0)},
        lambda e, r: (e, e * r, half_normal(e)),
        names=("e", "s"),
    ),
    "rate": Kind(
        lambda: (pm.HalfNormal("e"), pm.Exponential("s", pm.Gamma("rate", 2, 2))),
        {"e": NOISE, "rate": (positive, -7.0, 3.0), "s": (positive, -9.0, 3.0)},
        lambda e, rate, s: (
            e,
            s,
            half_normal(e) + stats.gamma.logpdf(rate, 2, scale=0.5) + np.log(rate) - rate * s,
        ),
    ),
    "pooled": Kind(
        _pooled,
        {"typical": (positive, -4.0, 2.0), "e": NOISE, "s": (positive, -9.0, 3.0)},
        lambda typical, e, s: (
            e,
            s,
            half_normal(typical)
            + half_normal(e, 2 * typical)
            + stats.halfcauchy.logpdf(s, scale=typical),
        ),
    ),
    "pooled_logs": Kind(
        _pooled_logs,
        {"m": (real, -2.2, 2.0), "e": NOISE, "w": (real, -2.3, 2.0)},
        lambda m, e, w: (
            e,
            np.exp(w),
            stats.norm.logpdf(m)
            + stats.lognorm.logpdf(e, 0.7, scale=np.exp(m))
            + stats.norm.logpdf(w, m + 1, 0.7),
        ),
    ),
}
