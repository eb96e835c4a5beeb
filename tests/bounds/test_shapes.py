"""The bounds for a shape parameter, against each model's own density in 400 digits."""

import functools

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shape_models import CASES, exp, log_density, matern, squared

from pymc_exactbox.bounds.kernels.roofs import CEILING, FEATURES
from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.shapes.families import KernelCurve
from pymc_exactbox.bounds.shapes.posterior import centred_target
from pymc_exactbox.certificate.verify.shapes.families import kernel_floor
from pymc_exactbox.model.shapes import SMOOTHNESSES, Kernel
from pymc_exactbox.recognition.shapes import read_shaped

# Far enough for a length-scale to be 1e-11 or 1e11 times the data's range.
DISTANCES = (0.0, 0.5, 2.0, 8.0, 50.0)
WIDTHS = (1e-6, 0.02, 0.1, 0.3, 1.0, 5.0, np.inf)


@functools.cache
def prepared(name):
    own = CASES[name]()
    model = read_shaped(own.model).shaped
    return own, model.scales, centred_target(model)


def truth(name, point):
    own, scales, _ = prepared(name)
    with mpmath.workdps(400):
        return float(log_density(own, scales, [mpmath.mpf(x) for x in point]))


def random_boxes(target, rng, count):
    d = len(target.centre)
    start = target.centre + rng.choice(DISTANCES, (count, 1)) * rng.uniform(-1, 1, (count, d))
    widths = np.minimum(rng.choice(WIDTHS, (count, d)), rng.choice(WIDTHS, (count, 1)) * 3)
    # A box is endless only away from the centre, as the subdivider's are.
    other = start + widths * np.where(start < target.centre, -1, 1)
    lo, hi = np.clip(np.sort([start, other], axis=0), target.lower, target.upper)
    lo, hi = (x[(lo < hi).all(axis=1)] for x in (lo, hi))
    return Partition(lo, hi, target.bound(lo, hi))


def point_in(boxes, i, rng):
    lo, hi = boxes.lo[i], boxes.hi[i]
    lo, hi = (
        np.maximum(lo, np.where(hi < np.inf, hi - 30, lo)),
        np.minimum(hi, np.where(lo > -np.inf, lo + 30, hi)),
    )
    # Bounds are tightest at corners. The very end of a prior's support may have no density.
    return lo + (hi - lo) * np.clip(rng.uniform(-1, 2, len(lo)), 1e-9, 1 - 1e-9)


def assert_holds(name, boxes, rng):
    for i in np.flatnonzero(boxes.top < np.inf):
        point = point_in(boxes, i, rng)
        plane = boxes.top[i] + boxes.slope[i] @ (point - boxes.peak_corner[i])
        value = truth(name, point)
        # The oracle's priors are in doubles.
        doubt = 1e-12 * (1 + abs(plane) + abs(boxes.top[i]))
        assert plane - boxes.gap[i] - doubt <= value <= plane + doubt, (boxes[[i]], point)


@pytest.mark.parametrize("name", CASES)
def test_no_point_lies_outside_its_bounds(name):
    @given(st.integers(0, 2**32 - 1))
    @settings(max_examples=max(2, settings().max_examples // 15))
    def check(seed):
        rng = np.random.default_rng(seed)
        assert_holds(name, random_boxes(prepared(name)[2], rng, 8), rng)

    check()


@pytest.mark.parametrize("name", CASES)
def test_both_rules_are_used_and_the_mass_of_a_box_is_enclosed(name):
    own, scales, target = prepared(name)
    d, nodes_and_weights = len(scales), np.polynomial.legendre.leggauss(4)
    lo = np.minimum(target.centre - [[0.1], [0.5]], target.upper - 0.2)
    hi = np.array([lo[0] + 0.06, target.upper])
    boxes = Partition(lo, hi, target.bound(lo, hi))
    assert boxes.rule[0] == FEATURES
    assert boxes.rule[1] >= CEILING
    nodes, weights = (np.array(np.meshgrid(*[x] * d)).reshape(d, -1).T for x in nodes_and_weights)
    values = [log_density(own, scales, x) for x in lo[0] + 0.03 * (1 + nodes)]
    mass = np.logaddexp.reduce(values + np.log(0.03 * weights).sum(axis=1))
    assert boxes.mass_lower[0] <= mass <= boxes.mass_upper[0] < boxes.mass_lower[0] + 0.05


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_are_the_models(name):
    _, _, target = prepared(name)
    point, step = np.minimum(target.centre + 0.3, target.upper - 0.1), 1e-5
    (value,), (allowance,) = target.evaluate(point[None])
    assert abs(value - truth(name, point)) <= allowance < 1e-6
    steps = step * np.eye(len(point))
    (above, rising, _), (below, falling, _) = (
        target.derivatives(point + x) for x in (steps, -steps)
    )
    _, (gradient,), (hessian,) = target.derivatives(point[None])
    np.testing.assert_allclose(gradient, (above - below) / (2 * step), atol=1e-5)
    np.testing.assert_allclose(hessian, (rising - falling) / (2 * step), atol=1e-5)


def test_a_huge_height_over_no_noise_needs_many_digits_and_gets_them():
    name = "matern_with_heavy_tails"
    _, _, target = prepared(name)
    lo, hi = target.centre + np.array([[[44.0, -np.inf, 14.0]], [[45.0, -15.0, 14.25]]])
    boxes = Partition(lo, hi, target.bound(lo, hi))
    highest = truth(name, hi[0])
    assert highest <= boxes.top[0] < highest + 15
    with np.errstate(all="ignore"):
        in_doubles = target._bounder._ceilings(lo, hi)
    assert in_doubles[0, 0] > highest + 15


@given(st.integers(0, 2**32 - 1), st.sampled_from(SMOOTHNESSES), st.floats(-12, 25))
@settings(max_examples=settings().max_examples // 2)
def test_no_eigenvalue_of_a_kernel_is_below_its_floor(seed, smoothness, s):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(rng.integers(2, 6), rng.integers(1, 3))) * 10 ** rng.uniform(-3, 3)
    shift, rate = rng.choice([0.0, 1e-12, 0.9]), 10 ** rng.uniform(-2, 2)
    family = Kernel(points, smoothness, rate, shift, 1.0)
    floor = KernelCurve(family).log_floor(s)
    assert -np.inf < floor <= kernel_floor(family, s)
    with mpmath.workdps(300):
        a = squared(points, mpmath.exp(s)) * rate + shift
        entries = exp(-a) if smoothness == np.inf else matern(smoothness, a / (2 * smoothness), 0)
        least = min(mpmath.eigsy(mpmath.matrix(entries.tolist()), eigvals_only=True))
        assert kernel_floor(family, s) <= mpmath.log(least)


def test_a_kernel_with_no_jitter_is_bounded_where_its_length_is_endless_and_its_noise_zero():
    target = prepared("kernel_without_jitter")[2]
    lo = np.array([[-np.inf, -np.inf, 14.0], [0.0, -np.inf, 14.0], [-np.inf, -np.inf, 1.0]])
    hi = np.array([[-20.0, -20.0, np.inf], [1.0, -20.0, np.inf], [-25.0, -25.0, 2.0]])
    boxes = Partition(lo, hi, target.bound(lo, hi))
    assert (boxes.mass_upper < -100).all()
    assert_holds("kernel_without_jitter", boxes, np.random.default_rng(0))


def test_a_kernel_of_which_one_point_reaches_the_data_has_a_floor():
    family = Kernel(np.zeros((1, 1)), 2.5, 5.0, 0.0, 1.0)
    assert -3 < KernelCurve(family).log_floor(9.0) <= kernel_floor(family, 9.0) < 0
