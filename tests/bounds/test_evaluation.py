"""Each route's values and moments are within their allowances of the user's own arrays."""

import math
from dataclasses import replace
from unittest import mock

import numpy as np
import oracle
import pytest
import raw_units
import series
from hypothesis import given, settings
from raw_units import Truth
from scipy import sparse
from strategies import seeds

from pymc_exactbox.bounds.evaluation import evaluate_rows, seconds_per_evaluation
from pymc_exactbox.bounds.kernels import routes, table
from pymc_exactbox.bounds.kernels.packing import pack
from pymc_exactbox.model import FLAT, KNOWN, Effects, LogPrior, MixedModel, Scale
from pymc_exactbox.reduction import reduce_model, reduce_series

short_series = series.short_series
ROUTES = {"narrow": (np.inf, 0.0), "reflections": (0.0, 0.0), "gram": (0.0, 1e-5)}


def packed_for(route, model, restricted=True):
    seconds, gram_loss = ROUTES[route]
    form, d = reduce_model(model, restricted=restricted).form, len(model.scales)
    with mock.patch.object(routes, "_dense_seconds", lambda *_: seconds):
        packed = pack(form, [LogPrior()] * d, np.zeros(d), restricted, None)
    assert routes.is_dense(packed.regression) == (route != "narrow" and form.n_columns > 0)
    return packed._replace(gram_loss=gram_loss)


def excess(packed, truth, point):
    """The largest error as a share of its allowance, or None if the point is not trusted."""
    (row,), d = evaluate_rows(packed, point[None], np.zeros(1, int), 1), len(point)
    Q, *expected = truth.moments(point)
    # The lines of a single variance are not in the table.
    counts, squares = -2 * packed.line_slope, packed.line_squares * np.exp(-point)
    if row[table.G_ERROR] == np.inf:
        assert row[table.Q] <= Q
        return None
    ratio = row[table.XI] / np.sqrt(np.where(squares > 0, squares, 1.0))
    slack = squares @ (np.minimum(packed.line_error, 2 * packed.zeta + ratio * (2 + ratio)) + 1e-15)
    traces, square = row[table.TRACE_ERROR] + 1e-15 * counts.sum(), row[table.Q_ERROR] + slack
    shares = [abs(row[table.Q] + squares.sum() - Q) / square]
    for start, moment, own, allowance in zip(
        table.MOMENTS + np.cumsum([0, d, d, d * d, d * d]),
        expected,
        (counts, squares, counts, squares, squares),
        (traces, square, traces, square, 2 * square),
        strict=True,
    ):
        found = row[start : start + moment.size].reshape(moment.shape).copy()
        found[(np.arange(d),) * moment.ndim] += own
        shares.append(np.abs(found - moment).max() / allowance)
    value = packed.constant - (row[table.G] + row[table.Q] + counts @ point + squares.sum()) / 2
    allowance = (row[table.G_ERROR] + square) / 2 + packed.constant_error + 1e-15 * abs(value)
    return max(*shares, abs(value - truth.at(point)) / allowance)


def natural_point(model, rng):
    """Each variance where one of its columns matters."""
    point = np.zeros(len(model.scales))
    for block in model.effects:
        lengths = np.linalg.norm(oracle.dense(block.design), axis=0)
        if block.scale >= 0:
            point[block.scale] = -2 * np.log(rng.choice(lengths[lengths > 0]))
    return point


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("d", [2, 4])
@settings(max_examples=settings().max_examples // 3)
@given(seed=seeds)
def test_every_allowance_holds_when_each_column_has_its_own_unit(route, d, seed):
    model, rng = raw_units.random_model(seed, d, n=16), np.random.default_rng(seed)
    packed, truth = packed_for(route, model), Truth(model)
    for spread in (1, 20):
        assert (
            excess(packed, truth, natural_point(model, rng) + rng.normal(0, spread, d)) or 0
        ) < 1


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", oracle.DESIGNS)
def test_every_allowance_holds_on_each_design_and_at_stiff_points(route, kind):
    restricted = kind not in ("slopes", "crossed", "weights")
    model = oracle.random_model(kind, 2, n=20, flat=None if restricted else True)
    packed, truth = packed_for(route, model, restricted), Truth(model, restricted)
    d, rng = len(model.scales), np.random.default_rng(0)
    for step in (0, -20, 20):
        point = rng.normal(size=d) + step * np.eye(d)[rng.integers(d)]
        assert excess(packed, truth, point) < 1


@pytest.mark.parametrize("route", ["narrow", "gram"])
@pytest.mark.parametrize("has_mean", [False, True])
def test_long_sums_of_like_terms_are_within_their_allowances(route, has_mean):
    n, rng = 60_000, np.random.default_rng(0)
    y, noise = rng.normal(size=n), rng.uniform(0.5, 2, n)
    y[[noise.argmin(), noise.argmax()]] = 2e8, -2e8
    effects = Effects(sparse.eye_array(n, format="csr"), 0), Effects(np.ones((n, 1)), FLAT)
    model = MixedModel(y, effects[: 1 + has_mean], noise, np.full(n, KNOWN), (Scale("tau"),))
    points, (g, q, T, _, _) = np.arange(24.0, 29.0)[:, None], table.offsets(1)
    rows = evaluate_rows(packed_for(route, model), points, np.zeros(len(points), int), 2)
    for v, row in zip(np.exp(points), rows, strict=True):
        share = v / (v + noise)
        leverage = has_mean * share / math.fsum(share)
        squares = (y - math.fsum(leverage * y)) ** 2 / (v + noise)
        pairs = math.fsum(share**2 * (1 - 2 * leverage)) + math.fsum(share * leverage) ** 2
        assert abs(row[g] - math.fsum(share * (1 - leverage))) < row[table.TRACE_ERROR] / 2
        assert abs(row[T] - pairs) < row[table.TRACE_ERROR] / 2
        assert abs(row[table.Q] - math.fsum(squares)) < row[table.Q_ERROR] / 2
        assert abs(row[q] - math.fsum(squares * share)) < row[table.Q_ERROR] / 2


def crossed_slopes(n, sizes=(12, 7)):
    rng = np.random.default_rng(0)
    (g, h), x = (rng.integers(size, size=n) for size in sizes), rng.normal(size=n)
    designs = oracle.indicators(g), oracle.indicators(g, x), oracle.indicators(h)
    effects = (*(Effects(Z, k + 1) for k, Z in enumerate(designs)), Effects(np.c_[x, x**0], FLAT))
    scales = tuple(Scale(name) for name in "eabc")
    return MixedModel(rng.normal(size=n), effects, np.ones(n), np.zeros(n, int), scales)


def test_the_gram_matrix_is_charged_for_and_avoided_at_a_stiff_point():
    model, point = crossed_slopes(30), np.array([[0.0, 18.0, 0.0, 18.0]])
    packed = packed_for("gram", model)
    tolerant, usual, never = (packed._replace(gram_loss=loss) for loss in (1e-4, 5e-8, 0.0))
    rough, chosen, precise = (
        evaluate_rows(each, point, np.zeros(1, int), 1)[0] for each in (tolerant, usual, never)
    )
    assert precise[table.G_ERROR] < abs(rough[table.G] - precise[table.G])
    assert excess(tolerant, Truth(model), point[0]) < 1
    np.testing.assert_array_equal(chosen, precise)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("order", [0, 1])
def test_a_row_does_not_depend_on_its_batch_or_on_threads(route, order, monkeypatch):
    packed, rng = packed_for(route, crossed_slopes(200)), np.random.default_rng(1)
    points = rng.normal(0, rng.choice([1, 30, 400], (40, 1)), (40, 4))
    left_out = rng.integers(16, size=40) * (rng.random(40) < 0.5) * (order == 0)
    alone = [evaluate_rows(packed, points[[i]], left_out[[i]], order)[0] for i in range(40)]
    np.testing.assert_array_equal(evaluate_rows(packed, points, left_out, order), alone)
    monkeypatch.setattr("pymc_exactbox.runtime.running._CHUNK_WORK", 1)
    np.testing.assert_array_equal(evaluate_rows(packed, points, left_out, order), alone)


@pytest.mark.parametrize("route", ["narrow", "reflections"])
@pytest.mark.parametrize("kind", ["crossed_slopes", "aliased_x", "z_inside_x", "nested", "four"])
def test_leaving_out_rows_is_the_limit_of_large_variances(route, kind):
    model = crossed_slopes(36) if kind == "crossed_slopes" else oracle.random_model(kind, 4, n=24)
    packed, d, truth = packed_for(route, model), len(model.scales), Truth(model)
    sets = np.arange(1, 2**d)
    rows = evaluate_rows(packed, np.zeros((len(sets), d)), sets, 0)
    for row, is_out in zip(rows, sets[:, None] >> np.arange(d) & 1, strict=True):
        limit = truth.Q(36.0 * is_out) - packed.line_squares @ (1 - is_out)
        assert row[table.Q] == pytest.approx(limit, abs=1e-7)
        assert row[table.Q_ERROR] < 1e-8


@given(seed=seeds)
@settings(max_examples=settings().max_examples // 3)
def test_both_routes_find_the_same_ranks(seed):
    rng, n = np.random.default_rng(seed), 150
    first, second = rng.normal(size=(n, 75)), rng.normal(size=(n, 40))
    second[:, rng.integers(40, size=5)] = first[:, rng.integers(75, size=5)]
    third = np.c_[second[:, :30], first[:, :3], rng.normal(size=(n, 37))][:, rng.permutation(70)]
    effects = tuple(Effects(Z, k + 1) for k, Z in enumerate((first, second, third)))
    scales = tuple(Scale(name) for name in "eabc")
    model = MixedModel(rng.normal(size=n), effects, np.ones(n), np.zeros(n, int), scales)
    narrow, dense = (packed_for(route, model).independent for route in ("narrow", "reflections"))
    np.testing.assert_array_equal(narrow, dense)
    rank = np.linalg.matrix_rank(np.c_[first, second, third])
    assert dense[0b1110].sum() == rank - 75


def test_the_estimate_of_time_grows_with_the_design():
    small, large = (packed_for("narrow", crossed_slopes(20 * k, (k, 5))) for k in (30, 300))
    assert 8 < seconds_per_evaluation(large) / seconds_per_evaluation(small) < 12
    assert seconds_per_evaluation(large, 0) < seconds_per_evaluation(large)


@settings(max_examples=settings().max_examples // 2)
@given(seed=seeds)
def test_every_allowance_holds_when_the_known_priors_are_eliminated(seed):
    model, rng = raw_units.random_model(seed, 3, n=16, flat=False), np.random.default_rng(seed)
    with mock.patch("pymc_exactbox.reduction.factor._MANY_COEFFICIENTS", -100):
        packed = packed_for("narrow", model)
    point = natural_point(model, rng) + rng.normal(0, 5, 3)
    assert (excess(packed, Truth(model), point) or 0) < 1


@pytest.mark.parametrize("seed", range(3))
def test_every_allowance_holds_when_many_blocks_are_rotated_together(seed):
    rng, group = np.random.default_rng(seed), np.arange(36) // 3
    units = 10.0 ** rng.uniform(-8, 8, (3, 12))[:, group]
    designs = [oracle.indicators(group, x) for x in (rng.normal(size=(3, 36)) + 1e3) * units]
    effects = (*(Effects(Z, k + 1) for k, Z in enumerate(designs)), Effects(units[:1].T, FLAT))
    scales = tuple(Scale(name) for name in "eabc")
    model = MixedModel(rng.normal(size=36), effects, np.ones(36), np.zeros(36, int), scales)
    with mock.patch("pymc_exactbox.reduction.designs._SMALL_DESIGN", 0):
        packed = packed_for("narrow", model)
    assert packed.regression.n_shared == 2
    assert excess(packed, Truth(model), np.array([0.0, -20, -25, -30])) < 1


def packed_chain(model):
    form, d = reduce_series(model).form, len(model.scales)
    return pack(form, [LogPrior()] * d, np.zeros(d), True, None)


@pytest.mark.parametrize("kind", series.KINDS)
@pytest.mark.parametrize("seed", range(max(2, settings().max_examples // 15)))
def test_a_chain_is_within_its_allowances_at_any_ratio_of_variances(kind, seed, short_series):
    rng = np.random.default_rng(seed)
    unit = 10.0 ** rng.uniform(-9, 9) if seed else 1.0
    model = series.model(kind, seed, unit=unit)
    packed, truth, centre = packed_chain(model), Truth(model), np.array([0, 0, -2 * np.log(unit)])
    for step in (np.zeros(3), *(-40 * np.eye(3)), rng.normal(0, 10, 3)):
        assert excess(packed, truth, centre + step + rng.normal(size=3)) < 1
    assert (excess(packed, truth, centre + rng.normal(0, 60, 3)) or 0) < 1


def test_a_chains_allowance_covers_a_design_that_is_nearly_a_recurrence(short_series):
    model, rng = series.model("trend", 0), np.random.default_rng(0)
    first, second, *rest = model.effects
    rough = replace(second, design=second.design * (1 + 5e-12 * rng.random(second.design.shape)))
    model, point = replace(model, effects=(first, rough, *rest)), np.array([-8.0, -8.0, 5.0])
    packed = packed_chain(model)
    blind = packed._replace(chain=packed.chain._replace(mismatch=0 * packed.chain.mismatch))
    assert excess(packed, Truth(model), point) < 1 < excess(blind, Truth(model), point)


@pytest.mark.parametrize("kind", series.KINDS)
def test_a_chain_without_some_rows_is_the_limit_of_large_variances(kind, short_series):
    model, sets = series.model(kind, 2), np.arange(8)
    packed, points = packed_chain(model), np.random.default_rng(0).normal(size=(8, 3))
    rows = evaluate_rows(packed, points, sets, 0)
    for i, is_out in enumerate(sets[:, None] >> np.arange(3) & 1):
        limit = Truth(model).Q(points[i] + 40.0 * is_out)
        assert rows[i, table.Q] == pytest.approx(limit, abs=1e-7)
        np.testing.assert_array_equal(evaluate_rows(packed, points[[i]], sets[[i]], 0)[0], rows[i])
    assert rows[:, table.Q_ERROR].max() < 1e-6
