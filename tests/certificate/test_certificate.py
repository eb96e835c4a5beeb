import math
import pickle
from dataclasses import replace

import numpy as np
import oracle
import pytest
from hypothesis import example, given, settings
from scipy import optimize, stats
from scipy.special import logsumexp
from strategies import seeds, units

import pymc_exactbox as xb
from pymc_exactbox._certificate import Certificate, record_of
from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.certificate.draws import draw_log_variances, envelope
from pymc_exactbox.certificate.enclose import enclose
from pymc_exactbox.certificate.neighbours import BoxIndex
from pymc_exactbox.certificate.record import Origin
from pymc_exactbox.model import FLAT, Curve, Effects, LogPrior, MixedModel, Scale, Term
from pymc_exactbox.runtime import progress

HALF_FLAT = LogPrior(slope=1.0).substitute(0.5)
fewer = settings(max_examples=settings().max_examples // 10)


def certificate(model, **options):
    return Certificate(enclose(reduce_posterior(model)[1], model.scales, Origin(), **options))


def with_priors(model, *priors):
    return replace(model, scales=tuple(Scale(f"v{k}", prior) for k, prior in enumerate(priors)))


def integrate(model, centre, cuts=(), order=6):
    """Nodes and log masses over all but a sliver of the support, with edges at `cuts`."""
    offsets = np.r_[0:3:0.5, 3:8, 8:20:2] if len(centre) < 3 else np.r_[0, 0.7, 1.5, 3, 5, 9, 16]
    edges = [
        np.unique(np.clip(np.r_[x - offsets, x + offsets, cuts], s.prior.lower, s.prior.upper))
        for x, s in zip(centre, model.scales, strict=True)
    ]

    def log_f(points):
        # The dense formula fails where variances are so far apart, so hold their ratio there.
        nearer = np.maximum(
            points, np.maximum(points.max(axis=1, keepdims=True), centre.max()) - 22
        )
        return oracle.log_likelihood(model, nearer) + oracle.log_prior(model, points)

    return oracle.quadrature(log_f, edges, order)


@pytest.mark.parametrize("kind", oracle.TWO_OR_FEWER)
@fewer
@given(seed=seeds, unit=units)
@example(seed=675544, unit=1.0)  # an event's edge runs through wide boxes
@example(seed=12, unit=1.0)  # the first cut falls on the peak of an idle variance's prior
@example(seed=53, unit=1.0)
def test_evidence_probabilities_and_quantiles_hold_the_dense_values(kind, seed, unit):
    model = oracle.random_model(kind, seed, unit, n=10)
    cert = certificate(model)
    assert cert.converged
    assert cert.log_evidence.upper - cert.log_evidence.lower <= math.log1p(1e-3)
    q = np.random.default_rng(seed).uniform(0.02, 0.98)
    quantile = np.log(list(cert.quantile(cert.names[-1], q)))
    cuts = np.r_[quantile, quantile.mean() + 0.7]
    points, masses = integrate(model, record_of(cert).target.centre, cuts)
    # The quadrature leaves out tails of at most this mass.
    missed = 3e-4
    total = logsumexp(masses)
    assert cert.log_evidence.lower - missed <= total <= cert.log_evidence.upper + 1e-5
    weight = np.exp(masses - total)
    assert weight[points[:, -1] < cuts[0]].sum() <= q + missed
    assert weight[points[:, -1] < cuts[1]].sum() >= q - missed
    inside = (points[:, 0] < cuts[2]) & (points[:, -1] > cuts[0])
    event = {cert.names[0]: (0, np.exp(cuts[2]))}
    event[cert.names[-1]] = (np.exp(cuts[0]), None if len(cert.names) > 1 else np.exp(cuts[2]))
    bounds = cert.probability(event)
    assert bounds.lower - missed <= weight[inside].sum() <= bounds.upper + missed
    assert bounds.upper - bounds.lower <= 1e-3


@pytest.mark.parametrize("kind", oracle.DESIGNS[12:])
def test_evidence_of_three_and_four_variances_holds_an_importance_sample(kind):
    model = oracle.random_model(kind, 1, n=10)
    cert = certificate(model)
    rng = np.random.default_rng(0)
    pilot = draw_log_variances(record_of(cert).target, record_of(cert).boxes, 2000, rng)[0]
    ratios, _ = oracle.importance_sample(model, pilot, cert.log_evidence.lower, 130_000, rng)
    error = 4 * stats.sem(ratios)
    assert cert.converged
    assert error < 0.02
    assert 1 - error <= ratios.mean() <= 1 + cert.rtol + error


@pytest.mark.parametrize("kind", oracle.DESIGNS)
@fewer
@given(seed=seeds, unit=units)
def test_every_design_converges(kind, seed, unit):
    assert certificate(oracle.random_model(kind, seed, unit, n=24), max_boxes=60_000).converged


def conjugate_regression(alpha, beta, n=30):
    """A flat regression, whose residual variance has an inverse-gamma posterior."""
    x, y = np.random.default_rng(0).normal(size=(2, n))
    X, scale = np.c_[np.ones(n), x], Scale("v0", oracle.inverse_gamma(alpha, beta))
    model = MixedModel(y, (Effects(X, FLAT),), np.ones(n), np.zeros(n, dtype=int), (scale,))
    rss = np.linalg.lstsq(X, y, rcond=None)[1][0]
    return model, stats.invgamma(alpha + (n - 2) / 2, scale=beta + rss / 2)


@pytest.mark.parametrize("n", [3, 30, 300_000])
def test_quantiles_and_tails_hold_the_conjugate_answer(n):
    model, truth = conjugate_regression(0.5, 2.0, n)
    cert = certificate(model, rtol=1e-6)
    for q in (1e-9, 0.01, 0.5, 0.999):
        assert truth.ppf(q) in cert.quantile("v0", q)
        assert q in cert.probability({"v0": (None, truth.ppf(q))})
        assert q in cert.probability({"v0": (truth.isf(q), np.inf)})
    assert tuple(cert.quantile("v0", 0)) == (0, 0)
    assert 1.0 in cert.probability({})
    assert cert.probability({"v0": (1.0, 1.0)}).upper < 1e-9


def test_a_precision_reverses_quantiles_and_events():
    model, truth = conjugate_regression(1.0, 1.0)
    cert = certificate(replace(model, scales=(Scale("tau", model.scales[0].prior, power=-1.0),)))
    assert 1 / truth.ppf(0.9) in cert.quantile("tau", 0.1)
    assert truth.sf(2.0) in cert.probability({"tau": (0, 0.5)})


def test_draws_follow_the_conjugate_posterior_under_the_loosest_envelope():
    model, truth = conjugate_regression(0.5, 2.0, n=5)
    target = reduce_posterior(model)[1]
    boxes = envelope(target, 20.0)
    draws, proposals = draw_log_variances(target, boxes, 100_000, np.random.default_rng(0))
    assert proposals.mean() > 1.05
    assert stats.kstest(np.exp(draws[:, 0]), truth.cdf).pvalue > 0.01


@pytest.mark.parametrize("rate", [1.0, -1.0])
@pytest.mark.parametrize("kind", ["z_inside_x", "single_group"])
def test_a_variance_that_the_likelihood_ignores_keeps_its_very_vague_prior(kind, rate):
    shape = 0.002
    vague = vague_gamma(shape).substitute(rate)
    model = with_priors(oracle.random_model(kind, 0, flat=True), oracle.half_normal(2.0), vague)
    cert = certificate(model)
    assert cert.converged
    limits = (0, 1e-100) if rate > 0 else (1e100, np.inf)
    assert stats.gamma(shape).cdf(1e-100) in cert.probability({"v1": limits})


def vague_gamma(shape):
    return LogPrior(-math.lgamma(shape), shape, (Term(Curve.EXP, 1.0, 1.0),))


@pytest.mark.parametrize("flat", [True, False])
def test_draws_are_exact_where_the_residual_variance_all_but_vanishes(flat):
    model = oracle.random_model("no_residual_df", 0, flat=flat)
    cert = certificate(with_priors(model, vague_gamma(0.01), oracle.half_normal(3.0)))
    with pytest.warns(UserWarning, match="beyond the range of doubles"):
        draws = draw_log_variances(
            record_of(cert).target, record_of(cert).boxes, 5000, np.random.default_rng(0)
        )[0]
    for limit in (1e-5, 1e-15, 1e-30, 1e-100):
        mass = cert.probability({"v0": (0, limit)}).lower
        assert mass > 0.05
        assert stats.binomtest(int((draws[:, 0] < np.log(limit)).sum()), 5000, mass).pvalue > 1e-3


def test_draws_are_exact_under_a_vague_prior_on_a_precision():
    model = oracle.random_model("crossed", 0, flat=True)
    cert = certificate(with_priors(model, *[vague_gamma(0.001).substitute(-1.0)] * 3))
    draws = draw_log_variances(
        record_of(cert).target,
        envelope(record_of(cert).target, 6.0),
        50_000,
        np.random.default_rng(0),
    )
    mass = cert.probability({"v2": (100, None)})
    seen = stats.binomtest(int((draws[0][:, 2] > np.log(100)).sum()), 50_000).proportion_ci(0.999)
    assert seen.low <= mass.upper
    assert seen.high >= mass.lower


def test_quantiles_beyond_the_range_of_doubles_round_outwards():
    model = oracle.random_model("single_group", 0, flat=True)
    scales = Scale("v0", oracle.half_normal(2.0)), Scale("tau", vague_gamma(0.001), power=-1.0)
    cert = certificate(replace(model, scales=scales))
    assert cert.quantile("tau", 0.95).lower < cert.quantile("tau", 0.95).upper == np.inf
    assert cert.quantile("tau", 1e-17).upper > 0
    cert = certificate(with_priors(model, oracle.half_normal(2.0), vague_gamma(0.001)))
    assert cert.quantile("v1", 0.05).lower == 0 < cert.quantile("v1", 0.05).upper


def test_a_very_tight_prior_is_certified():
    priors = oracle.half_normal(2.0), oracle.log_normal(0.0, 1e-6)
    assert 1.0 in certificate(with_priors(oracle.random_model("intercepts", 0), *priors)).quantile(
        "v1", 0.5
    )


@pytest.mark.parametrize("max_boxes", [1, 6, 20, 100])
def test_running_out_of_boxes_gives_wider_true_bounds(max_boxes):
    model = oracle.random_model("no_residual_df", 4)
    full = certificate(model)
    with pytest.warns(UserWarning, match="wider, and still true. Raise max_boxes"):
        short = certificate(model, max_boxes=max_boxes)
    assert not short.converged
    assert short.n_boxes <= max(max_boxes, 4)
    assert "NOT converged" in repr(short)
    queries = [
        lambda cert: cert.log_evidence,
        lambda cert: cert.quantile("v1", 0.3),
        lambda cert: cert.probability({"v0": (0.2, 1.0), "v1": (0.01, None)}),
    ]
    for query in queries:
        assert query(short).lower <= query(full).upper
        assert query(short).upper >= query(full).lower


def test_a_tolerance_below_rounding_ends_with_a_warning():
    with pytest.warns(UserWarning, match="still true"):
        cert = certificate(conjugate_regression(1.0, 1.0)[0], rtol=1e-18, max_boxes=30_000)
    assert cert.log_evidence.upper - cert.log_evidence.lower < 1e-8


@pytest.mark.parametrize(
    ("kind", "priors", "message"),
    [
        ("intercepts", (HALF_FLAT, LogPrior()), "v1 goes to 0, because the likelihood stays"),
        ("no_residual_df", (LogPrior(), HALF_FLAT), "v0 goes to 0"),
        ("single_group", (HALF_FLAT, HALF_FLAT), "v1 goes to infinity.*only 0 degree"),
        ("intercepts", (HALF_FLAT, LogPrior(slope=1.5)), "v1 goes to infinity.*only 3 degree"),
        ("intercepts", (LogPrior(slope=4.0), LogPrior(slope=1.0)), None),
        ("singletons", (LogPrior(slope=3.0),) * 2, "v0 goes to infinity and v1 goes to infinity"),
        ("no_residual_df", (HALF_FLAT, HALF_FLAT), None),
        ("intercepts", (LogPrior(), HALF_FLAT), None),
        ("crossed", (HALF_FLAT,) * 3, None),
    ],
)
def test_improper_tails_are_named_and_proper_ones_converge(kind, priors, message):
    model = with_priors(oracle.random_model(kind, 0, flat=True), *priors)
    if message is None:
        assert certificate(model).converged
    else:
        with pytest.raises(xb.ImproperPosteriorError, match=message):
            certificate(model)


def test_an_exact_fit_is_improper():
    model = with_priors(oracle.random_model("intercepts", 0), *[oracle.half_normal(1.0)] * 2)
    model = replace(model, response=model.effects[0].design @ np.array([0.1, 0.7, -2.3, 1.9]))
    with pytest.raises(xb.ImproperPosteriorError, match=r"v0 goes to 0.*fits the response exactly"):
        certificate(model)


def test_collinear_flat_coefficients_are_improper():
    model = oracle.random_model("aliased_x", 0)
    effects = (model.effects[0], Effects(model.effects[1].design, FLAT, "beta"))
    with pytest.raises(xb.ImproperPosteriorError, match="flat coefficients beta"):
        certificate(replace(model, effects=effects))


def two_mode_model(small):
    """Clear group differences, against a prior that wants the group variance near `small`."""
    model = oracle.random_model("intercepts", 8, n=40, flat=True)
    rng = np.random.default_rng(3)
    response = model.effects[0].design @ rng.normal(0, 1.3, 10) + rng.normal(size=40)
    priors = oracle.inverse_gamma(1.0, 1.0), oracle.inverse_gamma(1.1, small)
    return with_priors(replace(model, response=response), *priors)


@pytest.mark.parametrize("small", [1e-3, 1e-4, 1e-8])
def test_both_modes_are_found_placed_and_weighed(small):
    model = two_mode_model(small)
    modes = certificate(model).modes
    assert len(modes) == 2
    assert modes["mass_lower"].is_monotonic_decreasing
    peaks = np.log(modes[["v0", "v1"]].to_numpy())
    for peak in peaks:
        best = optimize.minimize(lambda x: -oracle.log_density(model, x)[0], peak + 0.2, tol=1e-9)
        assert peak == pytest.approx(best.x, abs=1e-3)

    def marginal(s):
        edges = [np.linspace(-3, 4, 8), [s - 1e-6, s + 1e-6]]
        return logsumexp(oracle.quadrature(lambda x: oracle.log_density(model, x), edges)[1])

    valley = optimize.minimize_scalar(marginal, bounds=sorted(peaks[:, 1])).x
    points, masses = integrate(
        model, peaks.mean(axis=0), np.r_[valley, peaks[:, 1].min() + np.r_[-3:4]]
    )
    own = (points[:, 1] < valley) == (peaks[0, 1] < valley)
    share = np.exp(logsumexp(masses[own]) - logsumexp(masses))
    # A basin's border is not quite a straight cut.
    assert modes["mass_lower"][0] - 0.003 <= share <= modes["mass_upper"][0] + 0.003
    assert (modes["mass_upper"] - modes["mass_lower"]).max() < 2e-3


def test_a_mode_can_sit_on_the_edge_of_the_support():
    model = with_priors(two_mode_model(1.0), oracle.half_normal(3.0), oracle.uniform(0, 0.3))
    modes = certificate(model).modes
    assert modes["v1"].tolist() == pytest.approx([0.09])


@pytest.mark.parametrize("density", ["log", "variance"])
@pytest.mark.parametrize("drop", [2, 10])
def test_the_region_covers_the_high_ground_and_bounds_the_rest(density, drop):
    model = two_mode_model(1e-3)
    cert = certificate(model)
    region = cert.region(drop, density=density)
    lo, hi = (np.log(region.boxes[[f"v0_{end}", f"v1_{end}"]].to_numpy()) for end in ("lo", "hi"))

    def covered(points):
        return np.array([((lo <= x) & (x <= hi)).all(axis=1).any() for x in points])

    grid = np.stack(np.meshgrid(np.linspace(-2, 3, 60), np.linspace(-11, 5, 120)), -1).reshape(
        -1, 2
    )
    height = oracle.log_density(model, grid) - (density == "variance") * grid.sum(axis=1)
    assert covered(grid[height >= height.max() - drop]).all()
    assert not covered(grid[height < height.max() - drop - 1]).any()
    draws = draw_log_variances(
        record_of(cert).target, record_of(cert).boxes, 10_000, np.random.default_rng(0)
    )[0]
    outside = stats.binomtest(int((~covered(draws)).sum()), len(draws)).proportion_ci(0.999)
    assert outside.low <= region.outside_mass.upper < 1.06 * region.outside_mass.lower
    assert region.outside_mass.lower <= outside.high


def test_an_unbounded_density_has_no_region():
    model = with_priors(two_mode_model(1.0), *[oracle.half_normal(3.0)] * 2)
    with pytest.raises(ValueError, match="grows without limit as v1 goes to 0"):
        certificate(model).region(density="variance")


def test_a_region_can_reach_zero():
    exponential = LogPrior(0.0, 1.0, (Term(Curve.EXP, 1.0, 1.0),))
    model = with_priors(two_mode_model(1.0), exponential, exponential)
    assert certificate(model).region(20, density="variance").boxes["v1_lo"].min() == 0


@pytest.mark.parametrize("kind", ["known_noise", "intercepts", "crossed", "four"])
def test_the_index_finds_every_touching_pair_and_every_point(kind):
    boxes = record_of(certificate(oracle.random_model(kind, 0), rtol=1.0)).boxes
    overlap = np.minimum(boxes.hi[:, None], boxes.hi) - np.maximum(boxes.lo[:, None], boxes.lo)
    expected = np.triu((overlap >= 0).all(axis=2) & ((overlap == 0).sum(axis=2) == 1))
    index, label = BoxIndex(boxes), np.arange(len(boxes)) // 7 % 3
    expected &= label[:, None] != label
    assert sorted(zip(*index.borders(label), strict=True)) == sorted(
        zip(*expected.nonzero(), strict=True)
    )
    np.testing.assert_array_equal(index.locate(boxes.middle), np.arange(len(boxes)))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda c: c.quantile("sigma", 0.5), r"'sigma' is not a scale.*'v0', 'v1'"),
        (lambda c: c.quantile("v0", 50), "q must be one number from 0 to 1"),
        (lambda c: c.quantile("v0", np.nan), "q must be one number from 0 to 1"),
        (lambda c: c.probability({"v0": 3}), "must be a pair"),
        (lambda c: c.probability({"v0": (2, 1)}), "in order"),
        (lambda c: c.probability({"v0": (np.nan, 1)}), "in order"),
        (lambda c: c.region(-1), "drop must be a positive"),
        (lambda c: c.region(density="sd"), "density must be"),
    ],
)
def test_bad_questions_are_named(query, message):
    with pytest.raises(ValueError, match=message):
        query(certificate(two_mode_model(1.0), rtol=1.0))


def test_summaries_escape_names_and_survive_a_pickle():
    model = two_mode_model(1e-3)
    model = replace(model, scales=(replace(model.scales[0], name="<b>e"), model.scales[1]))
    cert = certificate(model)
    assert repr(pickle.loads(pickle.dumps(cert))) == repr(cert)
    assert "2 modes:" in repr(cert)
    for view in (cert._repr_html_(), cert.region()._repr_html_()):
        assert "<b>" not in view
        assert "&lt;b&gt;e" in view


def test_intervals_print_rounded_outwards():
    assert repr(xb.Interval(0.12345678, 0.12350123)) == "[0.123456, 0.123502]"
    assert repr(xb.Interval(-2.71828, 3.14159)) == "[-2.72, 3.15]"
    assert repr(xb.Interval(-np.inf, 1.2341e-20)) == "[-inf, 1.24e-20]"


@pytest.mark.parametrize("show", [True, False])
def test_long_work_shows_a_bar_if_asked(show, monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    certificate(two_mode_model(1.0), progressbar=show)
    assert ("Certifying" in capsys.readouterr().err) == show
