"""Certificates of several series: true bounds, files, and the checker."""

from dataclasses import replace

import numpy as np
import pytest
import series
from raw_units import Truth

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.bounds.partition import enclose_mass
from pymc_exactbox.bounds.posterior import posterior_target, reduce_posterior
from pymc_exactbox.certificate.neighbours import BoxIndex
from pymc_exactbox.certificate.verify import verify
from pymc_exactbox.certificate.verify.balls import balls
from pymc_exactbox.certificate.verify.covariance import ChainCovariance
from pymc_exactbox.certificate.verify.rows import StackedRows
from pymc_exactbox.certificate.verify.series import density_of
from pymc_exactbox.certificate.verify.series_likelihood import SeriesLikelihood
from pymc_exactbox.model import LogPrior
from pymc_exactbox.reduction import reduce_model, reduce_series
from pymc_exactbox.reduction.chain import find_series
from pymc_exactbox.runtime.precision import precision

from .forgery import certify, read, write

pytestmark = pytest.mark.usefixtures("short_series")
short_series = series.short_series


@pytest.mark.parametrize("kind", ["trend", "bare"])
def test_the_planes_hold_out_to_the_tails_and_the_mass_is_the_dense_forms(kind):
    model, rng = series.model(kind, 1), np.random.default_rng(0)
    target = reduce_posterior(model)[1]
    assert target.form.chain is not None
    boxes, converged = enclose_mass(target, 1.0, 50_000)
    dense = enclose_mass(posterior_target(reduce_model(model).form, model.scales), 1.0, 50_000)[0]
    assert converged
    assert max(boxes.log_mass()[0], dense.log_mass()[0]) < min(
        boxes.log_mass()[1], dense.log_mass()[1]
    )
    points = target.centre + rng.normal(0, rng.choice([2, 25], (40, 3)))
    truth, boxes = Truth(model).log_density(points), boxes[BoxIndex(boxes).locate(points)]
    plane = boxes.top + (boxes.slope * (points - boxes.peak_corner)).sum(axis=1)
    slack = 1e-13 * np.abs(truth)
    assert not ((truth > plane + slack) | (truth < plane - boxes.gap - slack)).any()


def checker(model):
    target = reduce_posterior(model)[1]
    return target, density_of(StackedRows(target.form, target.rank_decisions), [LogPrior()] * 3)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(series.KINDS)))
def test_the_checkers_balls_are_narrow_and_hold_the_moments_of_the_arrays(seed, kind):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.uniform(-6, 6)
    model = series.model(kind, seed, n=14, unit=unit)
    (target, density), truth = checker(model), Truth(model)
    assert target.form.has_sound_chain()
    for spread in (1, 8):
        point = rng.normal([0, 0, -2 * np.log(unit)], spread)
        _, g, Q, *others = density.derivatives(point.tolist())
        expected = truth.moments(point)
        for found, true in zip((Q, g, *others), expected, strict=True):
            np.testing.assert_allclose(np.array(found, float), true, 0, 1e-9 * (1 + expected[0]))
            assert max(ball.rad() for ball in np.ravel(found)) < 1e-15 * (1 + expected[0])
        assert float(density.value(point.tolist())) == pytest.approx(truth.at(point), rel=1e-9)
    for dropped in (1, 2, 4, 6):
        far = point + 100.0 * (dropped >> np.arange(3) & 1)
        assert float(density.quadratic(point.tolist(), dropped)) == pytest.approx(truth.Q(far))


@pytest.mark.parametrize("bits", [40, 64])
def test_the_balls_of_a_coarse_filter_hold_those_of_a_fine_one(bits):
    form = reduce_series(series.model("trend", 1, n=60)).form
    columns, found = balls(np.column_stack([form.border, form.response])), []
    for each in (bits, 400):
        with precision(each):
            V = ChainCovariance(form.chain, form.variance[60:], np.ones(len(columns), dtype=bool))
            v, split = balls([0.75, 0.125, 2.0**-12, 1.0]), V.split(columns)
            whitened = V.whiten(v, split)
            found.append([whitened.log_determinant, *whitened.gram.ravel()])
    assert all(a.is_finite() and a.contains(b) for a, b in zip(*found, strict=True))


def test_the_checker_refuses_rows_that_hide_a_variance_of_the_chain():
    target = checker(series.model("trend", 1))[0]
    variance = target.form.variance.copy()
    variance[5, 2] = 0
    with pytest.raises(ValueError, match="not marked with the variances"):
        StackedRows(replace(target.form, variance=variance), target.rank_decisions)


def test_a_model_is_held_against_the_chain_that_is_found_for_it():
    model, point = series.model("gaps", 1), [0.3, -0.2, -4.0]
    found = find_series(model)
    assert float(SeriesLikelihood(model, found)(point)) == pytest.approx(Truth(model).at(point))
    for name in ("loading", "decay", "variance"):
        chain = found.chain._replace(**{name: getattr(found.chain, name) * (1 + 1e-9)})
        with pytest.raises(ValueError, match="do not follow"):
            SeriesLikelihood(model, found._replace(chain=chain))


@pytest.fixture
def saved(tmp_path):
    certificate = certify(series.model("trend", 1, n=8), max_boxes=60)
    certificate.save(tmp_path / "file")
    return certificate, tmp_path / "file"


def test_a_file_keeps_the_chain(saved):
    first, second = (record_of(x).target for x in (saved[0], xb.load(saved[1])))
    points = np.random.default_rng(0).normal(size=(5, 3))
    np.testing.assert_array_equal(first.derivatives(points)[2], second.derivatives(points)[2])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("state", 3),
        ("state", -2),
        ("state", -1),
        ("decay", np.nan),
        ("variance", 1.0),
        ("is_sum", 1),
    ],
)
def test_a_chain_that_does_not_fit_is_refused(saved, name, value):
    header, arrays = read(saved[1])
    (member,) = (key for key in arrays if key.endswith(f"chain/{name}"))
    arrays[member][0] = value
    with pytest.raises(ValueError, match="its chain does not fit its rows"):
        xb.load(write(saved[1], header, arrays))


def test_the_checker_proves_a_chain_of_its_model_and_no_other(saved, monkeypatch):
    monkeypatch.setattr("pymc_exactbox.certificate.verify.series_likelihood._QUICK", 0)
    record, model = record_of(saved[0]), series.model("trend", 1, n=8)
    assert verify(record, model)
    with pytest.raises(ValueError, match="does not describe this model"):
        verify(record, replace(model, response=model.response[::-1]))
    header, arrays = read(saved[1])
    arrays["chain/loading"] *= 1.001
    with pytest.raises(ValueError, match="not proved"):
        xb.load(write(saved[1], header, arrays)).verify()
