"""A length-scale or its like, through the whole interface."""

import functools
import os
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import shape_models
import shared_files
from scipy import optimize, stats
from shape_models import CASES, REFUSED, Case, curve_data, log_density

import pymc_exactbox as xb
from pymc_exactbox import _shaped
from pymc_exactbox._certificate import record_of
from pymc_exactbox.bounds.kernels import boxes as layout
from pymc_exactbox.bounds.kernels.roofs import CEILING, FEATURES
from pymc_exactbox.bounds.partition import Partition, _is_down_to_rounding
from pymc_exactbox.bounds.shapes import posterior
from pymc_exactbox.certificate.verify import verify
from pymc_exactbox.certificate.verify.shapes.boxes import check_shape_boxes
from pymc_exactbox.model import FLAT
from pymc_exactbox.model.pinning import pinned_shape
from pymc_exactbox.recognition.shapes import read_shaped
from pymc_exactbox.reduction.shapes import reduce_shaped

IS_THOROUGH = bool(os.environ.get("EXACTBOX_THOROUGH"))
thorough = pytest.mark.skipif(not IS_THOROUGH, reason="set EXACTBOX_THOROUGH=1")
SERIES = "autoregression_with_a_constant"
QUICK = [SERIES, "kernel_by_hand_from_distances", "slope_on_a_noisy_predictor"]
QUICK += ["effects_that_sum_to_zero"]


@functools.cache
def certified(name):
    return xb.certify(CASES[name]().model, rtol=0.02, progressbar=False)


@functools.cache
def drawn(name):
    trace = xb.sample(400, model=CASES[name]().model, random_seed=0, progressbar=False)
    assert trace.attrs["method"] == "exact"
    return {name: x.to_numpy() for name, x in trace["posterior"].data_vars.items()}


def quadrature(own, record, cut=None, nodes=44, share=lambda *values: 1.0):
    """The log mass, or that below `cut` on the last axis. Nodes gather near the centre."""
    target, axes = record.target, []
    units, weights = np.polynomial.legendre.leggauss(nodes)
    for k, centre in enumerate(target.centre):
        upper = cut if k == len(target.centre) - 1 and cut is not None else target.upper[k]
        ends = np.clip([target.lower[k], upper], centre - 25, centre + 25)
        low, high = np.arcsinh(4 * (ends - centre))
        at = (low + high) / 2 + (high - low) / 2 * units
        axes.append([centre + np.sinh(at) / 4, np.log(weights * (high - low) * np.cosh(at) / 8)])
    points, logs = (np.reshape(np.meshgrid(*x), (len(axes), -1)).T for x in zip(*axes, strict=True))
    with np.errstate(all="ignore"):
        values = np.array([log_density(own, record.scales, x) for x in points])
        values += np.log(
            [share(*(s.declared(y) for s, y in zip(record.scales, x, strict=True))) for x in points]
        )
    # Far out, doubles lose the oracle's digits, and the priors leave nothing.
    values[~(values < target.evaluate(target.centre[None])[0][0] + 5)] = -np.inf
    return np.logaddexp.reduce(values + logs.sum(axis=1))


@pytest.mark.parametrize("name", CASES if IS_THOROUGH else QUICK)
def test_the_answers_hold_those_of_quadrature(name):
    own, cert = CASES[name](), certified(name)
    record = record_of(cert)
    whole, cut = quadrature(own, record), record.target.centre[-1] - 0.3
    assert list(cert.names) == list(own.priors) and cert.converged
    assert cert.log_evidence.lower <= whole <= cert.log_evidence.upper
    share, value = (
        np.exp(quadrature(own, record, cut) - whole),
        record.scales[-1].declared(cut),
    )
    lower, upper = cert.probability({cert.names[-1]: (None, value)})
    assert lower <= share <= upper < lower + 0.03
    lower, upper = cert.quantile(cert.names[-1], share)
    assert lower <= value <= upper


def test_a_coefficient_has_the_probability_of_quadrature():
    own, cert = CASES["slope_on_a_noisy_predictor"](), certified("slope_on_a_noisy_predictor")
    column, record = np.repeat([0.0, 1.0], 10), record_of(cert)

    def is_negative(*values):
        mean, V = own.moments(*values)
        weights = np.linalg.solve(V + 1e-9 * np.eye(20), column)
        return stats.norm.cdf(0, weights @ (own.data - mean), abs(1 - weights @ column) ** 0.5)

    share = np.exp(quadrature(own, record, share=is_negative) - quadrature(own, record))
    lower, upper = cert.probability({"level": (None, 0)})
    assert lower <= share <= upper < lower + 0.05
    with pytest.raises(ValueError, match="not a plain coefficient"):
        certified("kernel_by_hand_from_distances").quantile("curve[0]", 0.5)


@pytest.mark.parametrize("name", [SERIES, "uniform_coefficient", "exp_quad_in_two_dimensions"])
def test_holding_a_sum_of_coefficients_gives_its_conditional_density(name):
    model, rng = read_shaped(CASES[name]().model).shaped, np.random.default_rng(0)
    target = posterior.centred_target(model)
    x, weights = target.centre, rng.normal(size=len(model.owners)) * (model.owners < 0)
    weights *= np.diff(model.design.indptr) > 1
    s = float(target.covariance.own_variable(x[-1]))
    design = (model.design + s * model.design_slope).toarray()
    prior = np.diag(
        np.where(model.owners == FLAT, 1e7, np.exp(np.append(x[:-1], 0.0)[model.owners.clip(-1)]))
    )
    if model.family:
        m = len(model.family)
        prior[-m:, -m:] = prior[-1, -1] * target.covariance.curve.at(s)
    gain = np.linalg.solve(design @ prior @ design.T, design @ prior @ weights)
    mean = gain @ (model.response + s * model.response_slope)
    variance = (weights - gain @ design) @ prior @ (weights - gain @ design)
    forms = (reduce_shaped(pinned_shape(model, weights, value)) for value in (-1.0, 0.0, 1.0))
    below, at, above = (replace(target, form=form).evaluate(x[None])[0][0] for form in forms)
    assert 1 / (2 * at - below - above) == pytest.approx(variance, rel=1e-4)
    assert (above - below) / 2 * variance == pytest.approx(mean, rel=1e-4)


def test_the_constant_and_the_states_of_an_autoregression_are_drawn_given_the_axes():
    own, draws = CASES[SERIES](), drawn(SERIES)
    scores, n = [], len(own.data)
    for noise, (constant, rho), state in zip(
        *(draws[x][0] for x in ("noise", "rho", "state")), strict=True
    ):
        # The precision and the pull of the constant and the states together.
        rows = np.zeros((2 * n + 1, n + 1))
        rows[0, 0], rows[1, 1], rows[n + 1 :, 1:] = 1, 1 / 2, np.eye(n) / noise
        rows[2 : n + 1] = np.c_[-np.ones(n - 1), np.eye(n)[1:] - rho * np.eye(n)[:-1]] / noise
        targets = np.concatenate([[0.2, 0.25], np.zeros(n - 1), own.data / noise])
        basis, triangle = np.linalg.qr(rows)
        scores.append(triangle @ np.append(constant, state) - basis.T @ targets)
    assert np.abs(np.mean(scores, axis=0)).max() < 0.2
    assert np.abs(np.cov(np.transpose(scores)) - np.eye(n + 1)).max() < 0.3


def test_an_audit_passes_exact_draws_and_fails_others():
    cert, draws = certified(SERIES), drawn(SERIES)
    audit = xb.audit(draws, cert)
    assert audit.passed and audit.proved
    for change, culprit in (([0, 0.2], "rho[1]"), ([0.2, 0], "rho[0]")):
        spoilt = xb.audit(draws | {"rho": draws["rho"] + change}, cert)
        assert not spoilt.passed and culprit in str(spoilt)
    assert not xb.audit(draws | {"state": draws["state"][:, ::-1]}, cert).passed


@functools.cache
def two_length_scales():
    """A fast wave on a slow one is either signal or noise."""
    x = np.linspace(0, 10, 30)
    y = np.sin(0.6 * x) + 0.33 * np.sin(4 * x) + 0.2 * np.random.default_rng(0).normal(size=30)
    with pm.Model() as model:
        noise, length = pm.LogNormal("noise", -1, 1), pm.LogNormal("length", 0, 1)
        process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, length))
        process.marginal_likelihood("y", x[:, None], y, sigma=noise)

    def moments(s, t):
        return 0.0, np.exp(-shape_models.squared(x, t) / 2) + (s**2 + 1e-6) * np.eye(30)

    priors = {"noise": stats.lognorm(1, scale=np.exp(-1)), "length": stats.lognorm(1)}
    return Case(model, y, moments, priors), xb.certify(model, rtol=0.1, progressbar=False)


def test_both_length_scales_are_proved_and_chains_in_one_fail():
    own, cert = two_length_scales()
    record = record_of(cert)
    assert len(cert.modes) == 2
    for peak in record.modes.peaks:
        found = optimize.minimize(lambda x: -log_density(own, record.scales, x), peak + 0.05)
        np.testing.assert_allclose(found.x, peak, atol=0.01)
    points = record.draw(1200, np.random.default_rng(0))
    points = points[points[:, 1] > record.modes.peaks[:, 1].mean()]
    stuck = {x.name: x.declared(points[None, :, k]) for k, x in enumerate(record.scales)}
    audit = xb.audit(stuck, cert, ess=100)
    assert not audit.passed and "mode" in str(audit)


def test_the_rest_of_the_interface():
    own, cert = CASES[SERIES](), certified(SERIES)
    assert list(cert.summary(draws=100).index) == ["noise", "rho[1]", "rho[0]"]
    assert cert.region(3).outside_mass.upper < 0.2
    with pytest.raises(ValueError, match=r"rho\[1\] is no variance"):
        cert.region(3, density="variance")
    with pytest.raises(xb.UnsupportedModelError, match="loo cannot"):
        xb.loo(own.model)
    starts = xb.starts(model=own.model, chains=2, random_seed=0)["initvals"]
    assert [np.shape(start["rho"]) for start in starts] == [(2,), (2,)]
    assert xb.compare_models({0: cert})["proved"].all()
    labels = {ax.get_xlabel() for ax in np.ravel(xb.plot_posterior(cert, marginals=True)) if ax}
    plt.close("all")
    assert "rho[1]" in labels


def some_boxes(name, count):
    """A coarse certificate's record, cut down to boxes of each rule."""
    target = posterior.centred_target(model := read_shaped(CASES[name]().model).shaped)
    d, rng = len(model.scales), np.random.default_rng(0)
    start = target.centre + rng.uniform(-1, 1, (count, d)) * np.geomspace(0.3, 40, count)[:, None]
    widths = np.geomspace(0.05, 8, count)[:, None] * rng.uniform(0.3, 1, (count, d))
    widths[count // 2 :][rng.random((count - count // 2, d)) < 0.3] = np.inf
    ends = np.sort([start, start + widths * np.sign(start - target.centre)], axis=0)
    lo, hi = np.clip(ends, target.lower, target.upper)
    lo, hi = (x[(lo < hi).all(axis=1)] for x in (lo, hi))
    boxes = Partition(lo, hi, target.bound(lo, hi))
    return replace(record_of(certified(SERIES)), scales=model.scales, target=target, boxes=boxes)


def check(record, boxes):
    with np.errstate(all="ignore"):
        check_shape_boxes(replace(record, boxes=boxes), record.target.form, record.scales[-1])


@pytest.mark.parametrize("name", CASES)
def test_the_checker_proves_honest_bounds_and_no_better(name):
    record = some_boxes(name, 200 if IS_THOROUGH else 12)
    boxes = record.boxes
    check(record, boxes)
    forgeries = [(FEATURES, layout.MASS_LOWER, 1e-3), (CEILING, layout.TOP, -0.1)]
    forgeries += [(FEATURES, x, -1e-3) for x in (layout.TOP, layout.GAP, layout.MASS_UPPER)]
    for rule, column, change in forgeries[: None if name in QUICK else 2]:
        forged = boxes[np.flatnonzero(boxes.rule == rule)[:1]]
        forged.results[0, column] += change * (1 + 0.01 * abs(forged.top[0]))
        with pytest.raises(ValueError, match="not proved"):
            check(record, forged)


def test_the_checker_needs_the_whole_tilt_that_a_kernel_with_no_jitter_costs():
    record = some_boxes("kernel_without_jitter", 2)
    lo, hi = np.array([[[0.0, -np.inf, 14.0]], [[1.0, -20.0, np.inf]]])
    boxes = Partition(lo, hi, record.target.bound(lo, hi))
    check(record, boxes)
    boxes.results[0, layout.SLOPE + 2] -= 0.5
    with pytest.raises(ValueError, match="not proved"):
        check(record, boxes)


def test_the_checker_follows_a_kernel_into_many_digits():
    record = some_boxes("matern_with_heavy_tails", 2)
    lo, hi = record.target.centre + np.array([[[44.0, -np.inf, 14.0]], [[45.0, -15.0, 14.25]]])
    check(record, Partition(lo, hi, record.target.bound(lo, hi)))


@pytest.mark.parametrize("name", CASES if IS_THOROUGH else QUICK[:2])
def test_a_saved_certificate_is_whole_and_is_verified_against_its_own_model(name, tmp_path):
    cert = certified(name) if name == SERIES else xb.certify(CASES[name]().model, rtol=1.0)
    cert.save(tmp_path / "saved")
    loaded = xb.load(tmp_path / "saved")
    assert repr(loaded) == repr(cert) and record_of(loaded).scales == record_of(cert).scales
    assert loaded.verify(CASES[name]().model)
    model = read_shaped(CASES[name]().model).shaped
    for other in (
        replace(model, response=1.01 * model.response + 0.01),
        replace(model, design=1.01 * model.design),
    ):
        with pytest.raises(ValueError, match="does not describe this model"):
            verify(record_of(loaded), other)
    with pytest.raises(ValueError, match="does not describe this model"):
        loaded.verify(CASES["log_length_alone" if name != "log_length_alone" else SERIES]().model)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("kernel_by_hand_from_distances", {"smoothness": 3.5}),
        ("kernel_by_hand_from_distances", {"rate": -1.0}),
        ("centred_hilbert_basis", {"decay": 0.4}),
        ("conditional_autoregression", {"eigenvalues": np.full(9, 1.5)}),
    ],
)
def test_a_file_with_an_impossible_family_is_refused(name, changes, tmp_path):
    record = some_boxes(name, 2)
    xb.Certificate(record).save(tmp_path / "sound")
    family = record_of(xb.load(tmp_path / "sound")).target.form.family
    np.testing.assert_equal(vars(family), vars(record.target.form.family))
    form = replace(record.target.form, family=replace(family, **changes))
    xb.Certificate(replace(record, target=replace(record.target, form=form))).save(tmp_path / "not")
    with pytest.raises(ValueError, match="is impossible"):
        xb.load(tmp_path / "not")


@pytest.mark.parametrize("name", REFUSED)
def test_near_misses_are_refused_before_any_comparison(name, monkeypatch):
    monkeypatch.setattr(_shaped.ShapedPosterior, "_compare_readings", None)
    with pytest.raises(xb.UnsupportedModelError, match=r"length|autoregression|slope"):
        xb.certify(REFUSED[name]())


def test_a_wrong_reading_is_caught_by_the_other(monkeypatch):
    def misread(model):
        return posterior.centred_target(replace(model, family=replace(model.family, rate=1.01)))

    monkeypatch.setattr(_shaped, "centred_target", misread)
    with pytest.raises(xb.UnsupportedModelError, match="Two readings of this model disagree"):
        xb.certify(CASES["kernel_by_hand_from_distances"]().model)


def test_a_proof_that_runs_out_of_its_budget_gives_way_and_says_so(monkeypatch):
    monkeypatch.setitem(posterior._TRIAL_BOXES, 2, 10)
    trace = xb.sample(50, model=CASES[SERIES]().model, random_seed=0, progressbar=False)
    assert trace.attrs["method"] == "estimate"
    assert "ran out of its budget of 10 boxes" in trace.attrs["why_no_proof"]


@pytest.mark.parametrize("seed", range(12 if IS_THOROUGH else 3))
def test_a_kernel_on_calendar_years_is_read_though_two_of_them_nearly_tie(seed):
    rng = np.random.default_rng(seed)
    years = np.append([1990.3, 1990.3 + 10.0 ** -rng.uniform(2, 4)], rng.uniform(1990, 2020, 8))
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=pm.gp.cov.Matern52(1, pm.Gamma("length", 3, 2)))
        process.marginal_likelihood("y", years[:, None], rng.normal(size=10), sigma=1.0)
    family = read_shaped(model).shaped.family
    assert family.rate * np.ptp(family.points) ** 2 == pytest.approx(5 * np.ptp(years) ** 2)


def test_boxes_beyond_doubles_are_cut_while_that_lowers_their_ceilings():
    target = posterior.centred_target(read_shaped(CASES["matern_with_heavy_tails"]().model).shaped)
    lo, hi = target.centre + np.array([[[40.0, -30.0, 8.0]], [[80.0, 10.0, 16.0]]])
    assert target.evaluate(np.vstack([lo, (lo + hi) / 2]))[1].min() == np.inf
    assert not _is_down_to_rounding(target, Partition(lo, hi, target.bound(lo, hi)))
    assert _is_down_to_rounding(target, Partition(lo, lo + 1e-6, target.bound(lo, lo + 1e-6)))


NEARLY_ALIKE = 1 + np.outer([0, 1e-7], np.arange(10))


def _process(n=10, noise=lambda: pm.HalfNormal("noise"), level=0.0, jitter=1e-6):
    x, y = curve_data(n, noise=0.0)
    with pm.Model() as model:
        mean = pm.gp.mean.Constant(level() if callable(level) else level)
        kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 30, 10))
        process = pm.gp.Marginal(mean_func=mean, cov_func=kernel)
        process.marginal_likelihood("y", x, y, sigma=noise(), jitter=jitter)
    return model


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": lambda: pm.HalfFlat("noise")}, "proper prior on noise"),
        ({"n": 401}, "a proof takes 400 effects"),
        ({"n": 30, "noise": lambda: 1e-6, "jitter": 0.0}, "not precise enough"),
        ({"level": lambda: pm.Flat("level", shape=2).sum()}, "determine every flat coefficient"),
        (
            {"level": lambda: pm.Flat("b", shape=2) @ NEARLY_ALIKE},
            "determine every flat coefficient",
        ),
    ],
)
def test_each_limit_is_refused_by_name(options, cause):
    with pytest.raises(xb.UnsupportedModelError, match=cause):
        xb.certify(_process(**options))


@pytest.mark.parametrize("spelling", ["marginal", "latent", "slope"])
def test_rows_that_can_be_fitted_with_no_error_are_refused(spelling):
    (x, y), at = curve_data(8), np.arange(10) % 8
    with pm.Model() as model:
        noise, shape = pm.HalfNormal("noise"), pm.Gamma("shape", 3, 2)
        kernel = pm.gp.cov.ExpQuad(1, shape)
        if spelling == "marginal":
            pm.MvNormal("y", np.zeros(10), kernel(x[at]) + noise**2 * np.eye(10), observed=y[at])
        elif spelling == "latent":
            pm.Normal("y", pm.gp.Latent(cov_func=kernel).prior("f", x)[at], noise, observed=y[at])
        else:
            pm.Normal("y", shape * y, noise, observed=2 * y)
    with pytest.raises(xb.UnsupportedModelError, match="fit these rows with no error"):
        xb.certify(model)


@thorough
def test_an_unknown_length_scale_among_the_spellings_is_proved():
    model = shared_files.module("model_spellings").CONDITIONAL["unknown_length_scale"]()
    cert, estimate = xb.certify(model), xb.estimate(model, random_seed=0)
    assert cert.converged and cert.verify(model)
    assert estimate.log_evidence.lower < cert.log_evidence.upper
    assert cert.log_evidence.lower < estimate.log_evidence.upper


def test_a_file_of_this_format_still_opens_and_verifies():
    loaded = xb.load(Path(__file__).parent / "certificate" / "format_2_shape.xb")
    assert loaded.verify(CASES["log_length_alone"]().model)
    assert loaded.quantile("log_length", 0.5).upper < loaded.quantile("log_length", 0.6).lower
