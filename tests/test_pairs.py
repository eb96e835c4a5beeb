"""A 2 x 2 covariance, through the whole interface."""

import functools
import os

import numpy as np
import paired_models as models
import pymc as pm
import pytensor.tensor as pt
import pytest
from pair_oracle import grid_log_likelihood, quadrature
from pymc.distributions.multivariate import _lkj_normalizing_constant
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._kinds import read_posterior
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.pairs import PairedReading
from pymc_exactbox.recognition.variables.transforms import ToPoint

NAMES = ["root_stds[0]", "root_stds[1]", "root_corr[0, 1]", "sigma"]
RANGES = [(0.0, 5.0), (0.0, 3.5), (-1.0, 1.0), (0.4, 1.4)]
# PyMC 5's density of an LKJ(2) prior integrates to more than one, and the evidence follows it.
EXCESS = float(pt.as_tensor(_lkj_normalizing_constant(2.0, 2)).eval(mode="FAST_COMPILE")) - np.log(
    0.75
)


def log_density(s1, s2, rho, sigma, eta=2.0):
    group, x, y = models.data()
    Z = np.column_stack([np.ones(len(x)), x])
    priors = sum(stats.halfnorm.logpdf(s, scale=c) for s, c in ((s1, 2), (s2, 1), (sigma, 2)))
    priors = priors + stats.beta.logpdf((1 + rho) / 2, eta, eta) - np.log(2) + EXCESS * (eta == 2)
    return priors + grid_log_likelihood(y - Z @ [0.5, 0.5], 3 * Z, Z, group, s1, s2, rho, sigma)


@functools.cache
def integral(axis=0, upper=None):
    ranges = [(a, upper if k == axis and upper else b) for k, (a, b) in enumerate(RANGES)]
    return quadrature(log_density, ranges, 20)


@pytest.fixture(scope="module")
def model():
    return models.build(models.centred)


@pytest.fixture(scope="module")
def cert(model):
    return xb.certify(model, rtol=0.1, progressbar=False)


@pytest.fixture(scope="module")
def trace(model):
    return xb.sample(500, model=model, chains=4, random_seed=1, progressbar=False)


def test_the_answers_hold_those_of_quadrature(cert):
    assert list(cert.names) == NAMES and cert.converged
    assert cert.log_evidence.lower <= integral()[0] <= cert.log_evidence.upper
    for axis, upper in enumerate([0.9, 1.2, -0.1, 0.7]):
        share = np.exp(integral(axis, upper)[0] - integral()[0])
        lower, higher = cert.probability({NAMES[axis]: (None, upper)})
        assert lower <= share <= higher < lower + 0.1
        lower, higher = cert.quantile(NAMES[axis], share)
        assert lower <= upper <= higher
    assert ("Bayes factors" in repr(cert)) == (abs(EXCESS) > 1e-6)
    assert len(cert.modes) == 1 and "root_corr[0, 1]" in repr(cert)
    assert cert.probability({NAMES[2]: (-1, 1)}).upper == 1


def test_a_coefficient_has_the_probability_of_quadrature(cert):
    group, x, y = models.data()
    Z, cut = np.column_stack([np.ones(len(x)), x]), 0.25

    def held(slope, s1, s2, rho, sigma):
        """The density with the mean slope at a value, less that with it integrated out."""
        whole = grid_log_likelihood(y - Z @ [0.5, 0.5], 3 * Z, Z, group, s1, s2, rho, sigma)
        rest = y - Z @ [0.5, slope]
        own = grid_log_likelihood(rest, 3 * Z[:, :1], Z, group, s1, s2, rho, sigma)
        return own + stats.norm.logpdf(slope, 0.5, 3) - whole

    def below_the_cut(*point):
        low, high = (held(cut + step, *point) for step in (-1, 1))
        precision = 2 * held(cut, *point) - low - high
        return log_density(*point) + stats.norm.logcdf((low - high) / 2 / precision**0.5)

    share = np.exp(
        quadrature(below_the_cut, RANGES, 14)[0] - quadrature(log_density, RANGES, 14)[0]
    )
    lower, upper = cert.probability({"mean[1]": (None, cut)})
    assert 0.05 < lower <= share <= upper < lower + 0.25


def test_a_known_noise_leaves_three_axes():
    cert = xb.certify(models.build(models.non_centred, lambda: 0.7), rtol=0.02, progressbar=False)
    truth = quadrature(lambda *x: log_density(*x, np.array(0.7)), RANGES[:3], 40)[0]
    truth -= stats.halfnorm.logpdf(0.7, scale=2)
    assert cert.converged and cert.log_evidence.lower <= truth <= cert.log_evidence.upper


@pytest.mark.parametrize("spelling", models.SPELLINGS)
def test_every_spelling_has_the_density_and_the_effects_of_its_logp(spelling):
    """In the sampler's own space, so that the transforms' Jacobians count."""
    model, rng = models.build(spelling), np.random.default_rng(0)
    posterior, eta = read_posterior(model), 1.0 if spelling is models.by_hand else 2.0
    reading, x = posterior.reading, np.array([0.3, -0.9, 1.1, -0.4])
    s1, s2, rho, sigma = (s.declared(at) for s, at in zip(reading.paired.scales, x, strict=True))
    expected = log_density(s1, s2, rho, sigma, eta) + np.log(s1 * s2 * sigma * (1 - rho**2) / 16)
    assert posterior.target.evaluate(x[None])[0][0] == pytest.approx(expected, abs=1e-6)

    given = [*reading.declaration.variables, model["sigma"]]
    jacobians = [
        model.rvs_to_transforms[rv].log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs).sum()
        for rv in given
    ]
    log_jacobian = Program([model.rvs_to_values[rv] for rv in given], [sum(jacobians)])

    def entries(x):
        values = {k: v[0] for k, v in posterior.values_at(x[None], rng).items()}
        return list(ToPoint(model, given)(values).values())

    steps = [np.hstack(entries(x + step)) for step in 1e-5 * np.vstack([np.eye(4), -np.eye(4)])]
    volume = np.linalg.slogdet(np.subtract(steps[:4], steps[4:]) / 2e-5)[1]
    volume += log_jacobian(*entries(x))[0]
    # Given x the effects are Gaussian, so the mean of their log density is less their entropy.
    drawn = posterior.values_at(np.tile(x, (20_000, 1)), rng)
    effects = np.hstack([v.reshape(len(v), -1) for k, v in drawn.items() if model[k] not in given])
    normal = stats.multivariate_normal(effects.mean(axis=0), np.cov(effects.T))
    joint = [reading.logp((), {k: v[i] for k, v in drawn.items()})[0] for i in range(60)]
    implied = np.array(joint) + volume - normal.logpdf(effects[:60])
    assert implied.std() < 0.3 and implied.mean() == pytest.approx(expected, abs=0.1)


def test_exact_draws_have_the_means_of_quadrature(trace):
    posterior = trace["posterior"]
    assert trace.attrs["method"] == "exact" and np.isfinite(trace["sample_stats"]["lp"]).all()
    stds, corr = (
        posterior[name].to_numpy().reshape(2000, -1) for name in ("root_stds", "root_corr")
    )
    draws = np.column_stack([stds, corr[:, 1], posterior["sigma"].to_numpy().ravel()])
    assert (np.abs(draws.mean(axis=0) - integral()[1]) < 4 * draws.std(axis=0) / 2000**0.5).all()


def test_an_audit_passes_exact_draws_and_fails_others(cert, trace):
    draws = {name: x.to_numpy() for name, x in trace["posterior"].data_vars.items()}
    audit = xb.audit(trace, cert)
    assert audit.passed and audit.proved
    assert xb.audit(
        {name: draws[name] for name in ("root_stds", "root_corr", "sigma")}, cert
    ).passed
    free = {name: draws[name] for name in ("root", "sigma", "mean", "own")}
    flipped = xb.audit(free | {"root": draws["root"] * [1, -1, 1]}, cert)
    assert not flipped.passed and "root_corr[0, 1]" in str(flipped)
    assert not xb.audit(free | {"own": draws["own"][:, ::-1]}, cert).passed
    with pytest.raises(ValueError, match="outside the range"):
        xb.audit({k: 2 * draws[k] for k in ("root_stds", "root_corr", "sigma")}, cert)


def test_an_audit_reads_every_entry_of_a_correlation_matrix():
    separate = models.build(models.separate)
    if separate["corr"].ndim != 2:
        pytest.skip("PyMC 5's LKJCorr holds the correlation alone")
    trace = xb.sample(200, model=separate, random_seed=1, progressbar=False)
    draws = {name: x.to_numpy() for name, x in trace["posterior"].data_vars.items()}
    cert, root = xb.certify(separate, progressbar=False), draws["corr"]
    for spelling in (root, root.astype("float32"), root @ root.swapaxes(-2, -1)):
        assert xb.audit(draws | {"corr": spelling}, cert).passed
    for factor in ([[0.7, 1], [1, 1]], [[1, 1], [1, -1]], [[1, np.nan], [1, 1]], [[1, 1], [1, 2]]):
        with pytest.raises(ValueError, match="neither a correlation matrix nor"):
            xb.audit(draws | {"corr": root * factor}, cert)


def test_the_summary_region_and_starts(cert, model):
    table = cert.summary(random_seed=0)
    assert list(table.index) == [*NAMES, "mean[0]", "mean[1]"]
    np.testing.assert_allclose(table["mean"][:4], integral()[1], atol=0.03)
    with pytest.raises(ValueError, match="from exact draws"):
        cert.quantile("own[0, 0]", 0.5)
    with pytest.raises(ValueError, match="no variance"):
        cert.region(density="variance")
    (start,) = xb.starts(1, model=model, random_seed=0)["initvals"]
    assert start["root"].shape == (3,) and start["own"].shape == (models.GROUPS, 2)


def test_a_file_is_whole_and_is_held_against_its_model(model, tmp_path):
    cert = xb.certify(model, rtol=0.1 if os.getenv("EXACTBOX_THOROUGH") else 5, progressbar=False)
    cert.save(tmp_path / "pairs")
    loaded = xb.load(tmp_path / "pairs")
    assert loaded.log_evidence == cert.log_evidence
    assert loaded.quantile(NAMES[2], 0.3) == cert.quantile(NAMES[2], 0.3)
    assert loaded.verify(model)
    with pytest.raises(ValueError, match="its log likelihood is"):
        loaded.verify(models.build(lambda mean: models.centred(1.01 * mean)))
    with pytest.raises(ValueError, match="only one of them"):
        loaded.verify(models.build(lambda mean: mean + pm.Normal("z", shape=(models.GROUPS, 2))))


def through(change):
    def effects(mean):
        return mean + pm.Normal("z", shape=(models.GROUPS, 2)) @ change(models.packed()[0])

    return effects


def jittered(mean):
    root = models.packed()[0]
    return pm.MvNormal("own", mean, root @ root.T + 1e-30 * np.eye(2), shape=(models.GROUPS, 2))


def penalised(mean):
    own = models.centred(mean)
    pm.Potential("penalty", -pm.modelcontext(None)["root"][0])
    return own


def with_prior(**options):
    def effects(mean):
        settings = {"n": 2, "eta": 2.0, "sd_dist": pm.HalfNormal.dist()}
        root = pm.LKJCholeskyCov("root", **settings | {k: x() for k, x in options.items()})[0]
        return pm.MvNormal("own", 0, chol=root, shape=(models.GROUPS, root.shape[0]))

    return effects


@pytest.mark.parametrize(
    "spread",
    [
        lambda: pm.HalfNormal.dist([1e-3, 1e3]),
        lambda: pm.HalfNormal.dist([1e3, 1e-3]),
        lambda: pm.LogNormal.dist(0.0, 1e-4),
    ],
)
def test_the_constant_is_that_of_the_logp_in_any_units(spread):
    """PyMC 5's LKJ prior is not normalised."""
    reading = PairedReading(models.build(with_prior(sd_dist=spread)))
    rho, root = 0.6, reading.model["root"]
    logp = pm.logp(root, [1.0, rho, 0.8]) - pm.logp(spread(), np.ones(2)).sum()
    # From the packed factor to the correlation, and from that to its axis.
    expected = Program([], [logp])()[0] - np.log(0.8) + np.log((1 - rho**2) / 2)
    assert reading.paired.scales[2].prior(np.log(4.0)) == pytest.approx(expected, abs=1e-4)


def measured(mean):
    own = models.centred(mean)
    pm.Poisson("count", pm.modelcontext(None)["root_stds"][0], observed=3)
    return own


def confined(mean):
    transform = pm.distributions.transforms.Interval(-0.99999, 1)
    rho, sd = pm.Uniform("rho", -1, 1, default_transform=transform), pm.HalfNormal("sd", shape=2)
    cov = sd[:, None] * (pt.eye(2) + (1 - pt.eye(2)) * rho) * sd
    return pm.MvNormal("own", mean, cov=cov, shape=(models.GROUPS, 2))


REFUSED = [
    ("'count' has a Poisson", measured),
    ("'rho' needs its default transform", confined),
    ("too many digits", with_prior(sd_dist=lambda: pm.LogNormal.dist([7.0, -7.0], 0.01))),
    ("something other", through(lambda root: root)),
    ("something other", through(lambda root: root.T**2)),
    ("something other", jittered),
    ("something other", lambda mean: models.non_centred(mean) + pm.modelcontext(None)["root"][0]),
    ("passes through Clip", through(lambda root: pt.clip(root.T, -1e99, 1e99))),
    ("Potential 'penalty'", penalised),
    ("more than one group", lambda mean: np.tri(models.GROUPS) @ models.non_centred(mean)),
    ("several correlations", with_prior(n=lambda: 3)),
    ("depends on 'width'", with_prior(sd_dist=lambda: pm.HalfNormal.dist(pm.HalfNormal("width")))),
    ("sd_dist of 'root' is Normal", with_prior(sd_dist=lambda: pm.Normal.dist())),
    ("no starting point", with_prior(sd_dist=pm.HalfFlat.dist)),
    (".root. is HalfFlat", with_prior(sd_dist=pm.HalfFlat.dist, initval=lambda: np.ones(3))),
    ("no other", lambda mean: models.centred(mean) + pm.StudentT("w", nu=3)),
    ("no other", lambda mean: models.centred(mean) + pm.Normal("w", 0, pm.HalfNormal("tau"))),
]


@pytest.mark.parametrize(("words", "effects"), REFUSED)
def test_other_uses_of_a_correlation_are_refused(words, effects):
    with pytest.raises(xb.UnsupportedModelError, match=words):
        PairedReading(models.build(effects))


def test_a_refusal_gives_the_cause_and_the_way_forward():
    with pytest.raises(xb.UnsupportedModelError, match=r"(?s)something other.*xb.estimate"):
        xb.certify(models.build(jittered))
    with pytest.raises(xb.UnsupportedModelError, match="loo cannot"):
        xb.loo(models.build(models.centred))
