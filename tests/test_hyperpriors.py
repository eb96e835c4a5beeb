"""Hidden variances, signed scales and priors that couple scales, through the whole interface."""

import functools
import os
import pickle
from dataclasses import replace

import hyperpriors
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hyperpriors import KINDS, ORDERED, group, half_normal, observe
from matplotlib.figure import Figure
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.bounds.kernels import boxes as layout
from pymc_exactbox.model.scales import couplings_of
from pymc_exactbox.recognition import read_model

# The quadrature's own error.
SLACK = 2e-5
SIGNED = {
    "normal": (lambda: pm.Normal("s", 0, 1), half_normal),
    "cauchy": (lambda: pm.Cauchy("s", 0, 1), stats.halfcauchy.logpdf),
    "laplace": (lambda: pm.Laplace("s", 0, 2), stats.expon(scale=2).logpdf),
    "student_t": (lambda: pm.StudentT("s", nu=4), lambda s: np.log(2) + stats.t.logpdf(s, 4)),
    "uniform": (lambda: pm.Uniform("s", -np.exp(4), np.exp(4)), lambda s: -4.0),
}
EVERY = KINDS | {
    f"signed_{name}": hyperpriors.Kind(
        lambda declare=declare: (pm.HalfNormal("e"), declare()),
        {"e": hyperpriors.NOISE, "s": hyperpriors.SPREAD},
        lambda e, s, density=density: (e, s, half_normal(e) + density(s)),
    )
    for name, (declare, density) in SIGNED.items()
}
THOROUGH = bool(os.environ.get("EXACTBOX_THOROUGH"))
ONE_OF_EACH = ["student_t", "signed_normal", "heritability", "ordered", "pooled"]


@functools.cache
def certified(name):
    model = EVERY[name].model()
    return model, xb.certify(model)


def holds(interval, value):
    return interval.lower - SLACK <= value <= interval.upper + SLACK


def built(declare):
    with pm.Model() as model:
        observe(*declare())
    return model


@pytest.mark.parametrize("name", EVERY)
def test_the_evidence_holds_the_quadrature(name):
    kind, (_, cert) = EVERY[name], certified(name)
    assert cert.converged and sorted(cert.names) == sorted(kind.names or kind.ranges)
    assert holds(cert.log_evidence, kind.log_mass())
    assert list(cert.modes.columns) == [*cert.names, "mass_lower", "mass_upper"]


@pytest.mark.parametrize("name", ["laplace", "heritability", "bounded_share", "ratio", "below"])
def test_quantiles_and_probabilities_hold_the_quadrature(name):
    kind, (_, cert) = KINDS[name], certified(name)
    shared, event = [x for x in cert.names if x in kind.ranges], {}
    for variable in shared:
        ends = cert.quantile(variable, 0.3)
        below, above = (kind.probability(**{variable: (None, end)}) for end in ends)
        assert below - SLACK <= 0.3 <= above + SLACK and above - below < 3 * cert.rtol
        event[variable] = ends.lower, None
    found = cert.probability(event)
    assert holds(found, kind.probability(**event)) and found.upper - found.lower < 3 * cert.rtol


def test_a_signed_scale_is_its_size_and_a_coin():
    kind, (model, cert) = EVERY["signed_normal"], certified("signed_normal")
    small, tiny = (kind.probability(s=(None, end)) for end in (0.8, 0.5))
    assert holds(cert.probability({"s": (-0.5, 0.8)}), (small + tiny) / 2)
    assert holds(cert.probability({"s": (None, -0.8)}), (1 - small) / 2)
    assert holds(cert.quantile("s", (1 - small) / 2), -0.8)
    assert tuple(cert.quantile("s", 0.5)) == (0, 0) and "s = ±" in repr(cert)
    assert cert.region().boxes["s_lo"].min() == -cert.region().boxes["s_hi"].max()
    starts = xb.starts(4, model=model, random_seed=0)["initvals"]
    assert sorted(np.sign(start["s"]) for start in starts) == [-1, -1, 1, 1]

    draws = xb.sample(model=model, random_seed=0).posterior
    arrays = {name: draws[name].to_numpy() for name in draws}
    one_sided = arrays | {"s": abs(arrays["s"]), "z": arrays["z"] * np.sign(arrays["s"])[..., None]}
    assert not xb.audit(one_sided, cert).passed
    # The effects no longer suit the sign.
    assert not xb.audit(arrays | {"s": -arrays["s"]}, cert).passed


@pytest.mark.parametrize("name", ONE_OF_EACH if THOROUGH else ONE_OF_EACH[::3])
def test_exact_draws_follow_the_quadrature_and_pass_the_audit(name):
    kind, (model, cert) = EVERY[name], certified(name)
    trace = xb.sample(model=model, random_seed=1, require_proof=True)
    draws = {name: x.to_numpy() for name, x in trace.posterior.items()}
    assert set(draws) == {rv.name for rv in model.free_RVs}
    assert abs(np.mean(draws["a"] < 1.3) - kind.probability(a=(None, 1.3))) < 0.03
    point = {rv: draws[rv.name][0, 0] for rv in model.free_RVs}
    logp = model.compile_logp(mode="FAST_COMPILE")
    values = {
        model.rvs_to_values[rv].name: (
            transform.forward(rv, *rv.owner.inputs).eval(
                point, on_unused_input="ignore", mode="FAST_COMPILE"
            )
            if (transform := model.rvs_to_transforms[rv])
            else point[rv]
        )
        for rv in model.free_RVs
    }
    assert trace.sample_stats["lp"][0, 0] == pytest.approx(logp(values), abs=1e-6)

    result = xb.audit(trace, cert)
    assert result.passed and result.proved and "Not checked" not in repr(result)
    assert "hidden" not in f"{result!r} {result.table} {cert!r} {cert.summary()} {cert.region()!r}"
    variable = cert.names[0].partition("[")[0]
    assert not xb.audit(draws | {variable: 1.3 * draws[variable]}, cert).passed
    assert not xb.audit(draws | {"a": draws["a"][:, ::-1]}, cert).passed
    axes = Figure().subplots()
    xb.plot_audit(result, ax=axes)
    assert "hidden" not in axes.get_xlabel() + axes.get_ylabel()
    xb.plot_boxes(cert.region(), ax=Figure().subplots())
    last = xb.plot_posterior(cert, names=cert.names[-1:], marginals=True, ax=Figure().subplots())
    assert last.get_xlabel() == cert.names[-1]


@pytest.mark.parametrize("name", EVERY if THOROUGH else [*ONE_OF_EACH[:2], "bounded_share"])
def test_a_file_keeps_the_answers_and_verifies(name, tmp_path):
    model, cert = certified(name)
    cert.save(tmp_path / "file.xb")
    for copy in (xb.load(tmp_path / "file.xb"), pickle.loads(pickle.dumps(cert))):
        assert record_of(copy).scales == record_of(cert).scales
        assert copy.quantile(cert.names[1], 0.2) == cert.quantile(cert.names[1], 0.2)
    assert list(copy.summary().index) == cert.names
    assert xb.load(tmp_path / "file.xb").verify(model)
    with pytest.raises(ValueError, match="has its model"):
        copy.quantile("a", 0.5)


@pytest.mark.parametrize(
    ("column", "change"),
    [
        (layout.TOP, -0.05),
        (layout.GAP, -0.05),
        (layout.MASS_UPPER, -1e-3),
        (layout.MASS_LOWER, 1e-3),
    ][:: 1 if THOROUGH else 3],
)
def test_verify_rejects_a_bound_that_is_too_tight(column, change):
    record = record_of(certified("heritability")[1])
    results = record.boxes.results.copy()
    results[record.boxes.mass_lower.argmax(), column] += change
    with pytest.raises(ValueError, match="not proved"):
        xb.Certificate(replace(record, boxes=replace(record.boxes, results=results))).verify()


def test_verify_rejects_a_box_that_is_not_empty_and_another_prior():
    record = record_of(certified("ordered")[1])
    results, crossed = record.boxes.results.copy(), np.isinf(record.boxes.gap)
    row = np.where(crossed, record.boxes.mass_upper, -np.inf).argmax()
    results[row, [layout.TOP, layout.MASS_UPPER]] = -1e30
    with pytest.raises(ValueError, match="not proved"):
        xb.Certificate(replace(record, boxes=replace(record.boxes, results=results))).verify()

    def other_share():
        total, h = pm.HalfCauchy("total", 2), pm.Beta("h", 2, 3.1)
        return total * pt.sqrt(1 - h), total * pt.sqrt(h)

    with pytest.raises(ValueError, match="its prior of"):
        certified("heritability")[1].verify(built(other_share))


def test_a_prior_in_conflict_with_the_data_gives_two_modes_that_the_audit_counts():
    with pm.Model() as model:
        pm.Normal("y", pm.Cauchy("a", 0, 0.01), 1.0, observed=[4.0])
    cert, grid = xb.certify(model), np.sinh(np.linspace(-12, 12, 200_001)) / 1e3
    density = stats.cauchy.pdf(grid, 0, 0.01) * stats.norm.pdf(4.0, grid) * np.gradient(grid)
    assert cert.names == [] and len(cert.modes) == 2
    assert holds(cert.log_evidence, np.log(density.sum()))
    assert holds(cert.probability({"a": (1, None)}), density[grid > 1].sum() / density.sum())
    a = xb.sample(model=model, random_seed=0).posterior["a"].to_numpy()
    assert xb.audit({"a": a}, cert).passed
    stuck = xb.audit({"a": np.random.default_rng(0).choice(a[a > 1], a.shape)}, cert)
    assert not stuck.passed and "in the mode at" in repr(stuck)


def _three_levels():
    return pm.HalfNormal("e"), pm.HalfNormal("s", pm.HalfNormal("t", pm.Exponential("r", 1)))


def _spiky_share():
    total, h = pm.HalfNormal("total", 2), pm.Beta("h", 0.05, 0.05)
    return total * pt.sqrt(1 - h), total * pt.sqrt(h)


def test_a_share_whose_prior_piles_up_at_both_ends_converges():
    assert xb.certify(built(_spiky_share), max_boxes=5000).converged


def test_a_trace_out_of_order_is_refused():
    with pytest.raises(ValueError, match="outside its prior's support"):
        xb.audit({"s": np.tile([2.0, 1.0], (1, 10, 1))}, certified("ordered")[1])


@pytest.mark.parametrize("ends", [{"upper": 1}, {"lower": -3}, {"lower": -3, "upper": 1}])
def test_the_order_is_the_one_that_a_sampler_keeps(ends):
    def declare():
        logs = pm.TruncatedNormal("l", 0, 1, shape=2, transform=ORDERED, **ends)
        return pt.exp(logs[0]), pt.exp(logs[1])

    model = built(declare)
    logs = model["l"]
    reached = model.rvs_to_transforms[logs].backward(pt.zeros(2), *logs.owner.inputs).eval()
    (order,) = couplings_of(read_model(model).mixed.scales)
    assert order(2 * reached) == 0 and order(2 * reached[::-1]) == -np.inf


def _ordered_shares_of_limits():
    s = pm.Uniform("s", 0, pm.HalfNormal("t") * np.array([5.0, 1.0]), transform=ORDERED)
    return s[0], s[1]


def _two_shares():
    total, (h, k) = pm.HalfNormal("t"), pm.Beta("h", 2, 2, shape=2)
    return total * pt.sqrt((1 - h) * (1 - k)), total * pt.sqrt(h)


def _three_variances():
    s, t = pm.HalfNormal("s"), pm.HalfNormal("t")
    return s, t, s * t * pm.Normal("a")


def _signed_sd():
    s = pm.Normal("s")
    return s, s


NEAR_MISSES = {
    "an unknown nu": lambda: (1.0, 1.0, pm.StudentT("a", nu=pm.Gamma("nu", 2, 0.1))),
    "an unknown width": lambda: (1.0, 1.0, pm.Laplace("a", 0, pm.HalfNormal("s"))),
    "a scaled mixture": lambda: (1.0, 1.0, pm.HalfNormal("s") * pm.Laplace("a", 0, 1)),
    "many mixtures": lambda: (1.0, 1.0, pm.Laplace("a", 0, 1, shape=7)[np.arange(24) % 7]),
    "a sign that is not fair": lambda: (1.0, pm.Normal("s", 0.1, 1)),
    "a lopsided sign": lambda: (1.0, pm.Uniform("s", -1, 2)),
    "a signed sd": _signed_sd,
    "a signed variance": lambda: (pt.sqrt(1 + pm.Normal("s")), 1.0),
    "a signed scale in the mean": lambda: (1.0, (s := pm.Normal("s")), s),
    "a share without a total": lambda: (pt.sqrt(1 - (h := pm.Beta("h", 2, 2))), pt.sqrt(h)),
    "a Beta that is no share": lambda: (1.0, pm.Beta("h", 2, 2)),
    "two shares": _two_shares,
    "three levels": _three_levels,
    "more variances than scales": _three_variances,
    "an unknown shape": lambda: (1.0, pm.Gamma("s", pm.HalfNormal("k"), 1)),
    "an unknown lower limit": lambda: ((e := pm.HalfNormal("e")), pm.Uniform("s", e, 10)),
    "a sum for a width": lambda: ((e := pm.HalfNormal("e")), pm.HalfNormal("s", e + 1)),
    "a total that is not log-concave": lambda: (
        (e := pm.HalfNormal("e")),
        e * pm.TruncatedNormal("r", 1, 1, lower=0),
    ),
    "an order under unknown limits": _ordered_shares_of_limits,
    "ordered coefficients": lambda: (
        1.0,
        1.0,
        pm.Laplace("a", 0, 1, shape=2, transform=ORDERED, initval=[0, 1])[group % 2],
    ),
}


def _with_level(noise, spread, mean=0.0, width=5.0):
    """The log likelihood, with a Normal level."""
    c, d, p = hyperpriors.in_level(*np.broadcast_arrays(noise, spread))
    c, d, spread = c + d * mean - p * mean**2 / 2, d - p * mean, 1 + p * width**2
    return c + ((d * width) ** 2 / spread - np.log(spread)) / 2


# These are no mixed models with such priors, but one of their variables will do as a shape.
SHAPES = {
    "a sign that is not fair": (
        [(-8, 8)],
        lambda s: _with_level(1.0, s) + stats.norm.logpdf(s, 0.1),
    ),
    "a lopsided sign": ([(-1, 2)], lambda s: _with_level(1.0, s) - np.log(3)),
    "a signed scale in the mean": (
        [(-8, 8)],
        lambda s: _with_level(1.0, s, s, 0.0) + stats.norm.logpdf(s),
    ),
    "more variances than scales": (
        [(0.2, 2), (0, 6)],
        lambda s, t: _with_level(s, t, 0.0, s * t) + half_normal(s) + half_normal(t),
    ),
    "a total that is not log-concave": (
        [(0.2, 2), (0, 7)],
        lambda e, r: _with_level(e, e * r) + half_normal(e) + stats.truncnorm.logpdf(r, -1, 99, 1),
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_near_miss_with_a_shape_holds_its_quadrature(name):
    (ranges, density), model = SHAPES[name], built(NEAR_MISSES[name])
    with pytest.raises(xb.UnsupportedModelError):
        read_model(model)
    units, weights = np.polynomial.legendre.leggauss(150)
    points = np.meshgrid(*[(a + b) / 2 + (b - a) / 2 * units for a, b in ranges])
    sizes = np.prod(np.meshgrid(*[(b - a) / 2 * weights for a, b in ranges]), axis=0)
    lower, upper = xb.certify(model).log_evidence
    assert lower <= np.log(np.sum(sizes * np.exp(density(*points)))) <= upper < lower + 0.011


@pytest.mark.parametrize("name", [name for name in NEAR_MISSES if name not in SHAPES])
def test_a_near_miss_is_refused(name):
    with pytest.raises(xb.UnsupportedModelError) as caught:
        xb.certify(built(NEAR_MISSES[name]))
    assert "bug" not in str(caught.value) and "'" in str(caught.value)
