"""The bounds on a 2 x 2 covariance, against a calculation through the original arrays."""

import math
from dataclasses import replace

import numpy as np
import pytest
from flint import arb, ctx
from hypothesis import given
from hypothesis import strategies as st
from pair_oracle import precise_density, quadrature

from pymc_exactbox.bounds.pairs.posterior import centred_target, pair_posterior
from pymc_exactbox.bounds.pairs.rules import CEILING, FEATURES
from pymc_exactbox.bounds.partition import Partition, enclose_mass
from pymc_exactbox.certificate.record import Origin, Record
from pymc_exactbox.certificate.verify.arrays import ArbBalls
from pymc_exactbox.certificate.verify.batch import AxisBatch
from pymc_exactbox.certificate.verify.pairs import features
from pymc_exactbox.certificate.verify.pairs.boxes import check_pair_boxes
from pymc_exactbox.certificate.verify.pairs.moments import axis_evaluations
from pymc_exactbox.model import Curve, ImproperPosteriorError, LogPrior, Scale, Term
from pymc_exactbox.model.pairs import CorrelationAxis, PairedModel
from pymc_exactbox.reduction.pairs import reduce_pairs
from pymc_exactbox.runtime.errors import PairError

SEEDS = st.integers(0, 2**32)
# The axis of a correlation of 1 - 1e-12.
EDGE = math.log(2e12)


def spread_prior(rng, size):
    shift = -2 * math.log(size)
    terms = [Term(Curve.SOFTPLUS, 1.0, 1.0, shift), Term(Curve.EXP, 0.5, 1.0, shift - 2)]
    square = LogPrior(0.0, 0.0, (Term(Curve.SQUARE, 0.1, 1.0, shift),))
    return [*(LogPrior(0.0, 0.5, (term,)) for term in terms), square][rng.integers(3)]


def random_model(rng, signal=None, rho=None, sizes=None):
    """In any units, with single rows, constant predictors, rows of no group, and weights."""
    sizes = [5, 4, *rng.integers(1, 4, rng.integers(1, 9))] if sizes is None else sizes
    group = np.append(np.repeat(np.arange(len(sizes)), sizes), [-1] * rng.integers(3)).astype(int)
    # Powers of two keep dependent columns exactly so, which the far tails take them to be.
    n, unit, step = len(group), *2.0 ** np.round(rng.uniform(-20, 20, 2))
    x = np.where(group == 2, rng.integers(2), rng.normal(rng.choice([0, 3]), 1, n))
    signal = 10.0 ** rng.uniform(-1.5, 2, 2) if signal is None else np.array(signal)
    rho = rng.uniform(-1, 1) if rho is None else rho
    effects = signal * rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], len(sizes) + 1)
    weight, pair = rng.uniform(0.5, 2, n), np.column_stack([np.ones(n), x])
    y = (pair * effects[group]).sum(axis=1) * (group >= 0) + rng.normal(0, weight**0.5)
    design = np.column_stack([pair, rng.normal(size=n)])[:, : rng.integers(4)]
    eta, is_known = rng.choice([0.5, 1.0, 4.0]), rng.random() < 0.3
    priors = [spread_prior(rng, size) for size in unit * np.maximum(signal, 1) / [1, step]]
    priors += [LogPrior(0.0, eta, (Term(Curve.SOFTPLUS, 2 * eta, 1.0),)), spread_prior(rng, unit)]
    return PairedModel(
        unit * y,
        unit * design * 2.0 ** round(rng.uniform(-3, 10)),
        int(rng.integers(design.shape[1] + 1)),
        group,
        pair * [1, step],
        weight * unit ** (2 * is_known),
        tuple(Scale(str(k), prior) for k, prior in enumerate(priors[: 4 - is_known])),
    )


def target_of(model):
    return centred_target(reduce_pairs(model), [scale.prior for scale in model.scales])


def random_boxes(rng, target, count):
    shape = count, len(target.centre)
    middle = target.centre + rng.normal(size=shape) * rng.choice([0.3, 2, 8], (count, 1))
    is_far = rng.random(shape) < 0.04
    middle += is_far * rng.choice([-150, -30, 30, 150], shape)
    at_edge = rng.random(count) < 0.25
    middle[at_edge, 2] = rng.choice([-EDGE, EDGE, -10, 10], at_edge.sum())
    half = 10.0 ** (rng.uniform(-2.5, 0.6, (count, 1)) + rng.uniform(-1, 0.3, shape))
    lo, hi, is_endless = middle - half, middle + half, rng.random(shape) < 0.15
    lo[is_endless & (hi < target.centre)] = -np.inf
    hi[is_endless & (lo > target.centre)] = np.inf
    return Partition(lo, hi, target.bound(lo, hi))


def points_in(rng, boxes):
    """Corners as often as not."""
    reach = 10.0 ** rng.uniform(-1, 2, boxes.lo.shape)
    lo = np.where(np.isinf(boxes.lo), boxes.hi - reach, boxes.lo)
    hi = np.where(np.isinf(boxes.hi), boxes.lo + reach, boxes.hi)
    return np.clip(lo + (hi - lo) * rng.uniform(-0.7, 1.7, lo.shape), lo, hi)


def assert_within_planes(boxes, points, least, most):
    with np.errstate(invalid="ignore"):
        fall = np.where(boxes.slope == 0, 0, boxes.slope * (boxes.peak_corner - points)).sum(axis=1)
        plane, slack = boxes.top - fall, 1e-14 * (np.abs(boxes.top) + np.abs(fall))
        assert not (least > plane + slack).any()
        assert not (most < plane - boxes.gap - slack).any()


def prove(model, target, boxes):
    with np.errstate(all="ignore"):
        check_pair_boxes(Record(model.scales, target, boxes, 1.0, Origin()), target.form)


@given(SEEDS)
def test_no_point_lies_outside_its_box_or_its_allowance(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    target = target_of(model)
    boxes = random_boxes(rng, target, 8)
    points = points_in(rng, boxes)
    truth = np.array([precise_density(model, x) for x in points.tolist()])
    assert_within_planes(boxes, points, truth, truth)
    lower, upper = target.enclose(points)
    assert (lower <= truth).all() and (truth <= upper).all()
    # The maximised likelihood has other derivatives.
    target = replace(target, restricted=rng.random() < 0.6)
    many = random_boxes(rng, target, 300)[np.arange(3000) // 10]
    points = points_in(rng, many)
    values, allowance = target.evaluate(points)
    is_known = np.isfinite(allowance)
    values, allowance = values[is_known], allowance[is_known]
    assert_within_planes(many[is_known], points[is_known], values - allowance, values + allowance)


@given(SEEDS)
def test_the_mass_of_a_box_lies_between_its_bounds(seed):
    rng = np.random.default_rng(seed)
    target = target_of(random_model(rng))
    boxes = random_boxes(rng, target, 40)

    def density(*axes):
        points = np.stack(np.broadcast_arrays(*axes), axis=-1)
        return target.evaluate(points.reshape(-1, len(axes)))[0].reshape(points.shape[:-1])

    is_smooth = (boxes.gap < 3) & (boxes.fall < 3).all(1) & (boxes.hi - boxes.lo < 3).all(1)
    for i in np.flatnonzero(is_smooth)[:3]:
        mass, _ = quadrature(density, list(zip(boxes.lo[i], boxes.hi[i], strict=True)), 7)
        assert boxes.mass_lower[i] - 1e-9 <= mass <= boxes.mass_upper[i] + 1e-9


@pytest.mark.parametrize(("signal", "rho"), [((60, 40), 0.3), ((3, 3), 0.97), ((0.01, 0.01), 0)])
def test_every_box_of_a_whole_proof_holds(signal, rho):
    rng = np.random.default_rng(5)
    model = random_model(rng, signal, rho, [5] * 16)
    target = pair_posterior(model)
    boxes, converged = enclose_mass(target, 1.0, 60_000)
    assert converged and set(boxes.rule) == {FEATURES, CEILING}
    for _ in range(3):
        points = points_in(rng, boxes)
        assert_within_planes(boxes, points, *target.enclose(points))
    prove(model, target, boxes[rng.permutation(len(boxes))[:500]])


@pytest.mark.parametrize("seed", range(4))
def test_the_checker_proves_what_the_kernels_claim_and_no_more(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    target = target_of(model)
    boxes = random_boxes(rng, target, 150)
    prove(model, target, boxes)
    for rule in (FEATURES, CEILING):
        is_modest = np.abs(boxes.middle - target.centre).max(axis=1) < 6
        box = boxes[np.flatnonzero((boxes.rule == rule) & is_modest)[:1]]
        box.results[:, 0] -= 0.01
        with pytest.raises(ValueError, match="does not confirm top"):
            prove(model, target, box)


@pytest.mark.parametrize("step", [-0.5, 0.5])
def test_the_checker_allows_for_the_coefficients_wherever_the_anchor_is(step):
    """Their part of the covariance never changes, though all the rest may rise, or fall."""
    target = target_of(random_model(np.random.default_rng(5), (2, 2), 0.3, [5] * 16))
    x = np.append(target.centre, 0.0)[None, :4]
    at = axis_evaluations(target.form, [LogPrior()] * 4, ArbBalls)
    anchor = x + step * np.array([1, 1, 0, 1])
    batch = AxisBatch(at, x[0] + 200, x, x + 1e-6, 0 * x, anchor)
    fall, rise = features._eigenvalue_range(target.form, features.Anchored(batch, target.form))
    assert fall.mid >= max(-math.expm1(-step), 0) and rise.mid >= max(math.expm1(-step), 0)


def test_the_checker_tests_the_least_error():
    rng = np.random.default_rng(0)
    model = random_model(rng)
    target = target_of(model)
    boxes = random_boxes(rng, target, 5)
    form = replace(target.form, least_error=1.01 * target.form.least_error)
    with pytest.raises(ValueError, match="least_error"):
        prove(model, replace(target, form=form), boxes)


def test_the_derivatives_are_those_of_the_density():
    rng = np.random.default_rng(1)
    for _ in range(4):
        target = target_of(random_model(rng))
        x, steps = target.centre + rng.normal(size=len(target.centre)), np.eye(len(target.centre))
        _, (gradient,), (hessian,) = target.derivatives(x[None])
        up, down = (target.derivatives(x + sign * 1e-4 * steps) for sign in (1, -1))
        np.testing.assert_allclose((up[0] - down[0]) / 2e-4, gradient, atol=1e-4)
        np.testing.assert_allclose((up[1] - down[1]) / 2e-4, hessian, atol=1e-4)


def test_what_has_no_proof_is_refused_by_name():
    model = random_model(np.random.default_rng(5), (2, 2), 0.3, [5] * 16)
    scales = *model.scales[:3], Scale("noise", LogPrior(slope=-1.0))
    model, n = replace(model, scales=scales), len(model.response)
    cases = {
        "proper prior on flat": {"scales": (Scale("flat", LogPrior(slope=0.5)), *scales[1:])},
        "more than two rows": {"group": np.arange(n) // 2},
        "reaches no data": {"pair": model.pair * [1, 0]},
        "not precise enough": {
            "design": 1 + 1e-11 * np.outer(np.cos(np.arange(n)), [0, 1]),
            "n_flat": 2,
        },
    }
    for words, change in cases.items():
        with pytest.raises(PairError, match=words):
            pair_posterior(replace(model, **change))
    with pytest.raises(ImproperPosteriorError, match="collinear"):
        pair_posterior(replace(model, design=np.ones((n, 2)), n_flat=2))
    with pytest.raises(PairError, match="ran out of its budget"):
        pair_posterior(random_model(np.random.default_rng(5), (3e4, 3e4), 0.3, [3] * 9))


@given(st.floats(-60, 60))
def test_a_correlation_is_right_to_its_last_digit(x):
    value = float(CorrelationAxis(1.0, True).declared(x))
    with ctx.workprec(200):
        error = float(abs((arb(x) / 2).tanh() - value))
    assert error <= np.spacing(abs(value)) + 2.0**-51 * (1 - value**2)
