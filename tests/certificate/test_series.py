"""Certificates of several series: true bounds, files, and the checker."""

import numpy as np
import oracle
import pytest
import series
from raw_units import Truth

import pymc_exactbox as xb
from pymc_exactbox._certificate import record_of
from pymc_exactbox.bounds.partition import enclose_mass
from pymc_exactbox.bounds.posterior import posterior_target, reduce_posterior
from pymc_exactbox.certificate.neighbours import BoxIndex
from pymc_exactbox.reduction import reduce_model

from .forgery import certify, read, write

pytestmark = pytest.mark.usefixtures("short_series")
short_series = series.short_series


@pytest.mark.parametrize("kind", ["trend", "switched", "known", "bare"])
def test_the_planes_hold_out_to_the_tails_and_the_mass_is_the_dense_forms(kind):
    model, rng = series.model(kind, 1), np.random.default_rng(0)
    target = reduce_posterior(model)[1]
    assert target.form.chain is not None
    boxes, converged = enclose_mass(target, 0.3, 50_000)
    dense = enclose_mass(posterior_target(reduce_model(model).form, model.scales), 0.3, 50_000)[0]
    assert converged
    assert max(boxes.log_mass()[0], dense.log_mass()[0]) < min(
        boxes.log_mass()[1], dense.log_mass()[1]
    )
    points = target.centre + rng.normal(0, rng.choice([2, 25], (40, 3)))
    truth, boxes = Truth(model).log_density(points), boxes[BoxIndex(boxes).locate(points)]
    plane = boxes.top + (boxes.slope * (points - boxes.peak_corner)).sum(axis=1)
    slack = 1e-13 * np.abs(truth)
    assert not ((truth > plane + slack) | (truth < plane - boxes.gap - slack)).any()


@pytest.mark.parametrize("kind", series.KINDS)
def test_written_out_it_has_the_same_density(kind):
    model, points = series.model(kind, 3), np.random.default_rng(0).normal(size=(3, 3))
    target = reduce_posterior(model)[1]
    assert target.form.has_sound_chain()
    for each in (target, target.unchained()):
        np.testing.assert_allclose(each.evaluate(points)[0], oracle.log_density(model, points))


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


def test_the_checker_takes_short_series_and_says_why_not_long_ones(saved, monkeypatch):
    assert saved[0].verify()
    monkeypatch.setattr("pymc_exactbox.certificate.verify._MOST_CHAINED_EFFECTS", 15)
    with pytest.raises(xb.UnsupportedModelError, match="their 16 effects"):
        saved[0].verify()
