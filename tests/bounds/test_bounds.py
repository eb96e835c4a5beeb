"""The promise itself: in each box the density lies between the planes, the mass in its bounds."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from random_boxes import assert_between_planes, points_in, random_boxes
from raw_units import Truth
from scipy.special import logsumexp
from strategies import seeds, units

from pymc_exactbox.bounds import bounder
from pymc_exactbox.bounds.climb import climb
from pymc_exactbox.bounds.kernels.boxes import CORNERS, EXPANSION, TANGENTS
from pymc_exactbox.bounds.partition import Partition, enclose_mass
from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.bounds.summit import bound_summit
from pymc_exactbox.model import LogPrior, Scale
from pymc_exactbox.reduction import reduce_model

fewer = settings(max_examples=settings().max_examples // 6)


@pytest.mark.parametrize("kind", oracle.DESIGNS)
@given(seed=seeds, unit=units)
def test_the_density_lies_between_the_planes(kind, seed, unit):
    model = oracle.random_model(kind, seed, unit)
    target, rng = reduce_posterior(model)[1], np.random.default_rng(seed)
    boxes = random_boxes(target, rng, 300, reach=3.0)
    points = points_in(boxes, rng, 3.0)
    mild = np.ptp(np.c_[points, np.full(len(points), 2 * np.log(unit))], axis=1) < 14
    truth = oracle.log_density(model, points[mild])
    assert_between_planes(boxes[mild], points[mild], truth, 1e-7)


@pytest.mark.parametrize("kind", [*oracle.DESIGNS, "five", "six"])
@fewer
@given(seed=seeds, unit=units)
def test_a_box_is_bounded_truly_from_an_anchor_outside_it(kind, seed, unit):
    model = oracle.random_model(kind, seed, unit, n=20)
    target, rng = reduce_posterior(model)[1], np.random.default_rng(seed)
    boxes = random_boxes(target, rng, 400, reach=3.0, unbounded=0.1, anchor_distance=2.0)
    is_outside = ((boxes.anchor < boxes.lo) | (boxes.anchor > boxes.hi)).any(axis=1)
    assume(is_outside.any())
    assert np.isin(boxes.rule[is_outside], [EXPANSION, TANGENTS]).any()
    points = points_in(boxes, rng, 3.0)
    mild = np.ptp(np.c_[points, np.full(len(points), 2 * np.log(unit))], axis=1) < 14
    truth = oracle.log_density(model, points[mild])
    assert_between_planes(boxes[mild], points[mild], truth, 1e-7)


@pytest.mark.parametrize(("kind", "rtol"), [("five", 0.2), ("six", 1.0)])
def test_five_and_six_variances_hold_the_evidence_of_importance_sampling(kind, rtol):
    model, rng = oracle.random_model(kind, 1, n=40), np.random.default_rng(0)
    scales = tuple(Scale(s.name, oracle.log_normal(0.0, 0.3)) for s in model.scales)
    model = replace(model, scales=scales)
    boxes, converged = enclose_mass(reduce_posterior(model)[1], rtol, 200_000)
    lower, upper = boxes.log_mass()
    share = np.exp(boxes.mass_lower - lower)
    pilot = boxes.middle[rng.choice(len(boxes), 2000, p=share / share.sum())]
    weights = oracle.importance_sample(model, pilot, lower, 8000, rng)[0]
    error = 4 * weights.std() / len(weights) ** 0.5
    assert converged
    assert error < 0.05
    assert 1 - error < weights.mean() < np.exp(upper - lower) + error


def test_forgetting_evaluations_changes_no_bound(monkeypatch):
    model = oracle.random_model("crossed", 0)
    target = reduce_posterior(model)[1]
    kept = enclose_mass(target, 0.01, 10_000)[0]
    monkeypatch.setattr(bounder, "_MOST_ENTRIES", 1)
    forgetful = reduce_posterior(model)[1]
    np.testing.assert_array_equal(enclose_mass(forgetful, 0.01, 10_000)[0].results, kept.results)
    assert forgetful.bounder.n_evaluations > target.bounder.n_evaluations


@pytest.mark.parametrize("kind", ["no_residual_df", "singletons", "local_trend"])
@fewer
@given(seed=seeds, restricted=st.booleans())
def test_a_variance_that_is_all_but_zero_is_enclosed(kind, seed, restricted):
    model, rng = oracle.random_model(kind, seed, n=8, flat=True), np.random.default_rng(seed)
    d = len(model.scales)
    target = RowTarget.build(reduce_model(model).form, [LogPrior()] * d, np.zeros(d), restricted)
    points = np.c_[rng.uniform(-90, -20, 6), rng.normal(size=(6, d - 1))]
    lower, upper = target.enclose(points)
    truth = np.array([Truth(model, restricted).at(x) for x in points])
    assert ((lower <= truth + 1e-13) & (truth - 1e-13 <= upper)).all()


@pytest.mark.parametrize("kind", oracle.DESIGNS)
@fewer
@given(seed=seeds, unit=units)
def test_far_tails_lie_between_the_planes(kind, seed, unit):
    model = oracle.random_model(kind, seed, unit, n=8)
    target, rng = reduce_posterior(model)[1], np.random.default_rng(seed)
    boxes = random_boxes(target, rng, 10, reach=12.0, unbounded=0.7)
    points = points_in(boxes, rng, 15.0)
    truth = np.array([oracle.precise_log_likelihood(model, x) for x in points])
    assert_between_planes(boxes, points, truth + oracle.log_prior(model, points), 1e-7)


@pytest.mark.parametrize("kind", ["no_residual_df", "singletons", "local_trend"])
def test_the_corner_at_zero_is_bounded_without_a_residual_line(kind):
    model = oracle.random_model(kind, 2, n=8, flat=False)
    model = replace(
        model, scales=tuple(Scale(s.name, oracle.half_normal(2.0)) for s in model.scales)
    )
    target = reduce_posterior(model)[1]
    boxes, converged = enclose_mass(target, 0.1, 50_000)
    corner = boxes[np.repeat(np.flatnonzero(np.isinf(boxes.lo).all(axis=1)), 25)]
    assert converged
    assert corner.rule[0] > CORNERS
    points = points_in(corner, np.random.default_rng(0), np.geomspace(0.1, 30, 25)[:, None])
    truth = np.array([oracle.precise_log_likelihood(model, x) for x in points])
    assert_between_planes(corner, points, truth + oracle.log_prior(model, points), 1e-9)


@pytest.mark.parametrize("kind", oracle.DESIGNS)
@fewer
@given(seed=seeds, unit=units)
def test_the_mass_of_a_box_lies_between_its_bounds(kind, seed, unit):
    model = oracle.random_model(kind, seed, unit, n=10)
    target = reduce_posterior(model)[1]
    boxes = random_boxes(target, np.random.default_rng(seed), 40, reach=2.0, unbounded=0)
    boxes = boxes[np.flatnonzero(boxes.gap + boxes.fall.max(axis=1) < 2)[:6]]
    for i in range(len(boxes)):
        edges = np.column_stack([boxes.lo[i], boxes.hi[i]])
        order = {1: 20, 2: 14, 3: 8, 4: 6}[len(edges)]
        mass = logsumexp(oracle.quadrature(lambda x: oracle.log_density(model, x), edges, order)[1])
        assert boxes.mass_lower[i] - 1e-8 <= mass <= boxes.mass_upper[i] + 1e-8


@pytest.mark.parametrize("kind", ["intercepts", "spline", "known_noise", "crossed", "slopes"])
@given(seed=seeds, unit=units)
def test_the_unrestricted_likelihood_lies_between_the_planes(kind, seed, unit):
    model, rng = oracle.random_model(kind, seed, unit, flat=True), np.random.default_rng(seed)
    d = len(model.scales)
    centre = np.full(d, 2 * np.log(unit))
    target = RowTarget.build(reduce_model(model).form, [LogPrior()] * d, centre, restricted=False)
    boxes = random_boxes(target, rng, 200, reach=2.0)
    points = points_in(boxes, rng, 3.0)
    mild = np.abs(points - centre).max(axis=1) < 7
    truth = oracle.log_likelihood(model, points[mild], restricted=False)
    assert_between_planes(boxes[mild], points[mild], truth, 1e-7)


@pytest.mark.parametrize("kind", ["intercepts", "known_noise", "crossed", "slopes", "two_noises"])
@given(seed=seeds, unit=units, restricted=st.booleans())
def test_one_bound_covers_the_neighbourhood_of_a_peak(kind, seed, unit, restricted):
    model, rng = oracle.random_model(kind, seed, unit, n=40, flat=True), np.random.default_rng(seed)
    d = len(model.scales)
    centre = np.full(d, 2 * np.log(unit))
    target = RowTarget.build(reduce_model(model).form, [LogPrior()] * d, centre, restricted)
    # It must hold from a point that is only near the peak, too.
    near = np.maximum(climb(target, centre[None])[0][0], centre - 6) + rng.normal(0, 0.03, d)
    summit = bound_summit(target, near)
    assume(summit is not None)
    points = summit.lo + (summit.hi - summit.lo) * np.clip(rng.uniform(-0.1, 1.1, (200, d)), 0, 1)
    assert oracle.log_likelihood(model, points, restricted).max() <= summit.top + 1e-9


@pytest.mark.parametrize("kind", ["intercepts", "crossed", "four"])
def test_the_gap_in_mass_is_of_third_order(kind):
    model = oracle.random_model(kind, 0)
    model = replace(
        model, scales=tuple(Scale(s.name, oracle.half_cauchy(1.0)) for s in model.scales)
    )
    target = reduce_posterior(model)[1]
    lo = np.tile(target.centre + 0.2, (2, 1))
    hi = lo + np.array([[0.1], [0.05]])
    boxes = Partition(lo, hi, target.bound(lo, hi))
    wide, narrow = boxes.mass_upper - boxes.mass_lower
    assert (boxes.rule == EXPANSION).all()
    assert 7 < wide / narrow < 10


@pytest.mark.parametrize("kind", oracle.DESIGNS)
def test_derivatives_match_differences_of_the_dense_density(kind):
    model = oracle.random_model(kind, 5)
    model = replace(
        model, scales=tuple(Scale(s.name, oracle.half_cauchy(1.0)) for s in model.scales)
    )
    target = reduce_posterior(model)[1]
    point, steps = target.centre + 0.3, 1e-4 * np.eye(len(model.scales))
    _, (gradient,), (hessian,) = target.derivatives(point[None])
    up, down = (oracle.log_density(model, point + sign * steps) for sign in (1, -1))
    assert gradient == pytest.approx((up - down) / 2e-4, abs=1e-6)
    up, down = (target.derivatives(point + sign * steps)[1] for sign in (1, -1))
    assert hessian == pytest.approx((up - down) / 2e-4, abs=1e-6)


@given(size=st.integers(1, 3000))
@fewer
def test_threads_do_not_change_a_bound(size):
    target = reduce_posterior(oracle.random_model("local_trend", 0, n=20))[1]
    boxes = random_boxes(target, np.random.default_rng(size), size)
    singly = [
        target.bound(boxes.lo[i : i + 7], boxes.hi[i : i + 7]) for i in range(0, len(boxes), 7)
    ]
    np.testing.assert_array_equal(np.vstack([boxes.results[:0], *singly]), boxes.results)
