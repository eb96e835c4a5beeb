"""The bounds are true of the user's own arrays, whatever their units, or the model is refused."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import raw_units
from hypothesis import given, settings
from hypothesis import strategies as st
from raw_units import Truth
from scipy import sparse
from scipy.interpolate import BSpline
from strategies import seeds

from pymc_exactbox.bounds import cross_check, posterior
from pymc_exactbox.bounds.partition import Partition, enclose_mass
from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.certificate.neighbours import BoxIndex
from pymc_exactbox.model import FLAT, KNOWN, Effects, MixedModel, Scale, UnsupportedModelError
from pymc_exactbox.reduction import Rounding, reduce_model

N = 60
_rng = np.random.default_rng(0)
X, NOISE, ONES = _rng.normal(size=(N, 3)), _rng.normal(size=N), np.ones((N, 1))
GROUPS = oracle.indicators(np.arange(N) % 5).toarray()


def model_of(y, *effects, prior=None, weight=None):
    d = 1 + max(block.scale for block in effects)
    priors = [oracle.half_normal(5.0), *[prior or oracle.half_cauchy(1.0)] * (d - 1)]
    scales = tuple(Scale(f"v{k}", prior) for k, prior in enumerate(priors))
    return MixedModel(
        y, effects, ONES[:, 0] if weight is None else weight, np.zeros(N, int), scales
    )


def assert_between_planes(model, boxes, points):
    truth, boxes = Truth(model).log_density(points), boxes[BoxIndex(boxes).locate(points)]
    with np.errstate(invalid="ignore"):
        plane = boxes.top + (boxes.slope * (points - boxes.peak_corner)).sum(axis=1)
        slack = 1e-13 * (1 + np.abs(truth))
        assert not (truth > plane + slack).any()
        assert not (truth < plane - boxes.gap - slack).any()


def assert_true_out_to_the_tails(model):
    boxes, converged = enclose_mass(reduce_posterior(model)[1], 0.3, 50_000)
    d = len(model.scales)
    axes = [np.arange(-3, 9, 3.0), *[np.arange(-90, 110, 8.0 * (d - 1))] * (d - 1)]
    assert converged
    assert_between_planes(model, boxes, np.stack(np.meshgrid(*axes), -1).reshape(-1, d) + 0.1)


@pytest.mark.parametrize("d", [1, 2, 3, 4])
@given(seed=seeds)
def test_no_bound_is_false_when_each_column_has_its_own_unit(d, seed):
    model, rng = raw_units.random_model(seed, d), np.random.default_rng(seed)
    target = reduce_posterior(model)[1]
    boxes = enclose_mass(target, 0.05, 2000)[0]
    some = boxes[np.r_[np.argsort(-boxes.mass_upper)[:8], rng.integers(len(boxes), size=16)]]
    depth = rng.choice([3, 40], some.lo.shape)
    lo = np.where(np.isinf(some.lo), some.hi - depth, some.lo)
    hi = np.where(np.isinf(some.hi), lo + depth, some.hi)
    points = np.clip(lo + rng.uniform(-0.3, 1.3, lo.shape) * (hi - lo), lo, hi)
    points = points[np.abs(points).max(axis=1) < 250]
    assert_between_planes(model, boxes, points)
    lower, upper = target.enclose(points)
    truth = Truth(model).log_density(points)
    slack = 1e-14 * np.abs(truth)
    assert not ((truth < lower - slack) | (truth > upper + slack)).any()


@pytest.mark.parametrize("d", [1, 2])
@settings(max_examples=settings().max_examples // 6)
@given(seed=seeds)
def test_the_heaviest_boxes_hold_their_true_mass(d, seed):
    model = raw_units.random_model(seed, d)
    boxes, converged = enclose_mass(reduce_posterior(model)[1], 1e-3, 100_000)
    boxes = boxes[np.flatnonzero(boxes.fall.max(axis=1) + boxes.gap < 2)]
    assert converged
    for i in np.argsort(-boxes.mass_upper)[:3]:
        edges = np.column_stack([boxes.lo[i], boxes.hi[i]])
        mass = np.logaddexp.reduce(oracle.quadrature(Truth(model).log_density, edges)[1])
        assert boxes.mass_lower[i] - 1e-9 <= mass <= boxes.mass_upper[i] + 1e-9


def near_twins(share):
    """A column, one that differs from it by this share, and the difference, which is the signal."""
    first = np.random.default_rng(1).uniform(1, 2, N) / share
    second = first + X[:, 0]
    return first, second, 20 * (second - first) + NOISE


def nearly_constant(share):
    column = 1 + share * X[:, 0]
    return column[:, None], 20 * (column - 1) / share + NOISE


SHARES = [1e-9, 1e-13, 3e-15]


@pytest.mark.parametrize("share", SHARES)
@pytest.mark.parametrize(
    "kind", ["twins", "offset", "slopes", "beside_flat", "known", "in_groups", "sparse"]
)
def test_a_signal_in_the_last_digits_is_kept(kind, share):
    first, second, y = near_twins(share)
    pair, flat = np.c_[first, second], Effects(ONES, FLAT)
    grouped = np.hstack([GROUPS * first[:, None], GROUPS * second[:, None]])
    effects = {
        "twins": (Effects(np.c_[pair, X[:, 1]], 1), flat),
        "offset": (Effects(np.c_[nearly_constant(share)[0], X[:, 1]], 1), flat),
        "slopes": (Effects(GROUPS * nearly_constant(share)[0], 1), flat),
        "beside_flat": (Effects(pair[:, :1], 1), Effects(np.c_[ONES, second], FLAT)),
        "known": (Effects(GROUPS, 1), Effects(pair[:, :1], KNOWN), Effects(pair[:, 1:], KNOWN)),
        "in_groups": (Effects(grouped, 1), flat),
        "sparse": (Effects(sparse.csr_array(np.c_[grouped, 0 * grouped]), 1), flat),
    }[kind]
    y = nearly_constant(share)[1] if kind in ("offset", "slopes") else y
    assert_true_out_to_the_tails(model_of(y, *effects))


@pytest.mark.parametrize("share", SHARES[1:])
def test_a_signal_that_doubles_cannot_resolve_is_refused(share):
    first, second, y = near_twins(share)
    effects = [Effects(first[:, None], 1), Effects(second[:, None], 2)]
    with pytest.raises(UnsupportedModelError, match=r"not precise enough.*Centre and scale"):
        enclose_mass(reduce_posterior(model_of(y, *effects, Effects(ONES, FLAT)))[1], 0.1, 200_000)


@pytest.mark.parametrize("prior", [oracle.half_cauchy(1.0), oracle.inverse_gamma(1e-3, 1e-3)])
@pytest.mark.parametrize("kind", ["b_spline", "copies", "inside_flat", "tiny_column"])
def test_dependent_columns_are_certified_under_heavy_tails(kind, prior):
    knots = np.r_[0, 0, 0, np.linspace(0, 1, 6), 1, 1, 1]
    design, flat = {
        "b_spline": (BSpline.design_matrix(np.linspace(0, 1, N), knots, 3).toarray(), ONES),
        "copies": (X[:, [0, 0, 1]] * [1e14, 1e14, 1], ONES),
        "inside_flat": (0.125 * X[:, :1], np.c_[ONES, X[:, 0]]),
        "tiny_column": (X * [1, 1, 1e-200], ONES),
    }[kind]
    effects = Effects(design, 1), Effects(flat, FLAT)
    assert_true_out_to_the_tails(model_of(NOISE, *effects, prior=prior))


def tiny_boxes(target, size=40):
    lo = target.centre + np.random.default_rng(0).normal(0, 0.1, (size, len(target.centre)))
    return Partition(lo, lo + 1e-12, target.bound(lo, lo + 1e-12))


def misses(model, boxes):
    """How many boxes, each all but a point, do not hold the true density."""
    truth = Truth(model).log_density(boxes.lo)
    return np.count_nonzero((truth > boxes.top + 1e-11) | (truth < boxes.bottom - 1e-11))


def test_the_reductions_allowance_is_needed_and_enough():
    """The mean is rounded before any kernel sees it."""
    weight = np.linspace(1, 2, N)
    effects = Effects(GROUPS, 1), Effects(1e10 * ONES, KNOWN)
    model = model_of(1e9 + NOISE + GROUPS[:, 0], *effects, weight=weight)
    target = reduce_posterior(model)[1]
    form = target.form
    bare = replace(form, rounding=Rounding.none(len(form.count), form.n_columns, 2))
    assert misses(model, tiny_boxes(target)) == 0
    target = RowTarget.build(bare, target.priors, target.centre)
    assert misses(model, tiny_boxes(replace(target, packed=target.packed._replace(eta=0.0)))) > 20


def test_the_kernels_allowance_is_needed_and_enough():
    """These rows are the model's own, with nothing reduced, and the regression cancels."""
    design = np.c_[1e9 + X[:6, 0], np.ones(6)]
    scale = Scale("v", oracle.half_normal(2.0))
    model = MixedModel(NOISE[:6], (Effects(design, FLAT),), np.ones(6), np.zeros(6, int), (scale,))
    form = replace(
        reduce_model(model).form,
        variance=np.tile([1.0, 0.0], (6, 1)),
        count=np.ones(6),
        response=model.response,
        border=design,
        rounding=Rounding.none(6, 2, 1),
    )
    target = RowTarget.build(form, [scale.prior], np.zeros(1))
    assert misses(model, tiny_boxes(target)) == 0
    assert misses(model, tiny_boxes(replace(target, packed=target.packed._replace(eta=0.0)))) > 20


@pytest.mark.parametrize("field", ["columns", "tilt", "stretch", "unseen", "relative", "constant"])
@given(seed=seeds, size=st.sampled_from([1e-9, 1e-6]))
@settings(max_examples=settings().max_examples // 6)
def test_each_recorded_error_covers_a_fault_of_that_size(field, seed, size):
    """Change the arrays behind the reduction's back, and tell the kernels only how much."""
    rng, Z = np.random.default_rng(seed), np.linalg.qr(X)[0] * [9.0, 5.0, 3.0]
    y, null = Z @ [3.0, -2.0, 1.0] + NOISE, np.linalg.qr(np.c_[X, NOISE])[0][:, 3]
    model = model_of(y, Effects(Z, 1))
    target = reduce_posterior(model)[1]
    rounding, is_effect = target.form.rounding, target.form.variance[:, 1] > 0
    unseen, columns = rounding.noises.copy(), rounding.columns.copy()
    unseen[2, 0, 1], columns[0, -1] = size, size
    changed, recorded = {
        "columns": (model_of(y + size * null, Effects(Z, 1)), {"columns": columns}),
        "tilt": (
            model_of(y, Effects(Z + np.outer(null, [9 * size, 0, 0]), 1)),
            {"tilt": size * is_effect},
        ),
        "stretch": (model_of(y, Effects(Z * (1 + size / 2), 1)), {"stretch": size * is_effect}),
        "unseen": (model_of(y, Effects(np.c_[Z, size**0.5 * null], 1)), {"noises": unseen}),
        "relative": (model_of(y * (1 + size), Effects(Z, 1)), {"relative": size}),
        "constant": (replace(model, log_constant=size), {"constant": size}),
    }[field]
    points = target.centre + rng.normal(0, 0.7, (8, 2))
    form = replace(target.form, rounding=replace(rounding, **recorded))
    told = RowTarget.build(form, target.priors, target.centre)
    truth = Truth(changed).log_density(points)
    for knows, chosen in ((True, told), (False, target)):
        values, allowance = chosen.evaluate(points)
        boxes = Partition(points, points + 1e-12, chosen.bound(points, points + 1e-12))
        assert (np.abs(values - truth) <= allowance).all() == knows
        assert not knows or misses(changed, boxes) == 0


def test_a_box_beyond_every_anchor_is_bounded_from_a_milder_one():
    effects = Effects(GROUPS, 1), Effects(ONES, FLAT)
    model = model_of(NOISE, *effects, weight=np.linspace(1, 2, N))
    target = reduce_posterior(model)[1]
    lo, hi = target.centre + np.array([[[0.0, 70.0]], [[1.0, np.inf]]])
    boxes = Partition(lo, hi, target.bound(lo, hi))
    assert target.evaluate(lo)[1] == np.inf
    assert boxes.mass_upper < target.low_mass_guess() - 30
    assert_between_planes(model, boxes, lo + np.array([[0.1, 0.1], [0.9, 3.0]]))


def test_a_reduction_that_drops_short_columns_is_caught_away_from_its_own_peak(monkeypatch):
    model = model_of(X @ [0, 2, -3] + NOISE, Effects(X * [1e13, 1, 1], 1), Effects(ONES, FLAT))

    def truncated(model, **options):
        effects = (replace(model.effects[0], design=X * [1e13, 0, 0]), model.effects[1])
        return replace(reduce_model(replace(model, effects=effects), **options), model=model)

    cross_check.cross_check(reduce_model(model))
    monkeypatch.setattr(posterior, "reduce_model", truncated)
    with pytest.raises(UnsupportedModelError, match=r"Two routes.*rounding does not explain"):
        reduce_posterior(model)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_numbers_whose_squares_do_not_fit_are_named(size):
    with pytest.raises(UnsupportedModelError, match="The response has numbers of size"):
        reduce_posterior(model_of(size * NOISE, Effects(GROUPS, 1)))
    for scale, design in ((1, size * GROUPS), (FLAT, X * [1, size, 1])):
        with pytest.raises(UnsupportedModelError, match="The design of b has numbers of size"):
            reduce_posterior(model_of(NOISE, Effects(GROUPS, 1), Effects(design, scale, "b")))


@pytest.mark.parametrize("seed", [14, 31])
def test_three_variances_converge_when_a_short_column_matters_far_out(seed):
    """The tail that must be cut is far from the centre, and thin slices beside it gain nothing."""
    target = reduce_posterior(raw_units.random_model(seed, 3))[1]
    assert enclose_mass(target, 0.05, 10_000)[1]


@pytest.mark.parametrize("lost", ["tilt", "null_space", "remainder"])
def test_what_the_reduction_loses_is_inside_the_allowance(lost, monkeypatch):
    """As for a design that is too large to be combined in twice the precision."""
    monkeypatch.setattr("pymc_exactbox.reduction.accurate.MOST_COLUMNS", 0)
    first, second, y = near_twins({"tilt": 1e-9, "null_space": 1e-14, "remainder": 1e-7}[lost])
    effects, point = [Effects(np.c_[first, second], 1)], [0.0, 5.0]
    if lost == "null_space":
        point = [5.0, -12.0]
    if lost == "remainder":
        monkeypatch.setattr("pymc_exactbox.reduction.reduce.rank_tolerance", lambda rows: 1e-6)
        effects, y = [Effects(first[:, None], 1), Effects(1e-5 * second[:, None], KNOWN)], NOISE
    model, points = model_of(y, *effects), np.array([point])
    priors = [scale.prior for scale in model.scales]
    target = RowTarget.build(reduce_model(model).full_form, priors, points[0])
    (value,), (allowance,) = target.evaluate(points)
    assert 1e-10 < abs(value - Truth(model).log_density(points)[0]) <= allowance < 0.1


@pytest.mark.parametrize("flat", [True, False])
@pytest.mark.parametrize("kind", ["dummies", "copy", "also_fixed", "weighted", "shared", "slope"])
@settings(max_examples=settings().max_examples // 6)
@given(seed=seeds)
def test_rounding_never_fits_a_pattern_that_the_model_omits(kind, flat, seed):
    """Rounding errors are the same throughout a cell, and so is a missing interaction."""
    rng, n = np.random.default_rng(seed), 600
    g, h = rng.integers(4, size=n), rng.integers(3, size=n)
    first, second, x = oracle.indicators(g), oracle.indicators(h), 15 + 1.7 * (3 * g + h)
    designs, covariates = {
        "dummies": ([np.c_[first.toarray(), second.toarray()]], []),
        "copy": ([np.c_[x, x, x * x]], []),
        "also_fixed": ([np.c_[x, np.log(x)]], [x]),
        "weighted": ([first], [rng.normal(size=4)[g]]),
        "shared": ([first, 0.3 * second], []),
        "slope": ([oracle.indicators(g, 1 + 1.1 * h)], [1 + 1.1 * h]),
    }[kind]
    fixed = np.column_stack([np.ones(n), *covariates])
    effects = (*(Effects(Z, 1) for Z in designs), Effects(8 * fixed, FLAT if flat else KNOWN))
    y = rng.normal(size=12)[3 * g + h] + 0.3 * rng.normal(size=n)
    weight = 0.3 * (1 + h) if kind in ("weighted", "shared") else np.ones(n)
    scales = tuple(Scale(name, oracle.half_cauchy(1.0)) for name in "es")
    model = MixedModel(y, effects, weight, np.zeros(n, int), scales)
    target = reduce_posterior(model)[1]
    boxes, converged = enclose_mass(target, 0.1, 5000)
    assert converged
    assert boxes.middle[boxes.mass_upper.argmax(), 1] < 20
    assert_between_planes(model, boxes, target.centre + np.array([[0.01, 0.01], [0.1, 15.0]]))


def test_overlapping_spans_with_an_offset_leave_the_residual_known():
    """The first columns that span the design are nearly dependent, and later ones are not."""
    rng = np.random.default_rng(0)
    first, second = np.eye(2)[np.arange(N) % 2], np.eye(4)[rng.integers(4, size=N)]
    year, size = 2000 + first[:, 1:], second @ [[3.0], [17.0], [29.0], [44.0]]
    designs = np.c_[first, first, 3 * year, second], np.c_[year + size, first * size]
    model = model_of(NOISE, Effects(designs[0], 1), Effects(designs[1], 2), Effects(ONES, FLAT))
    assert reduce_posterior(model)[1].packed.line_error.max() < 1e-6
    assert_true_out_to_the_tails(model)
