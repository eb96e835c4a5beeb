"""Each route to the effects gives their conditional law, to rounding."""

import numpy as np
import oracle
import pytest
from scipy import linalg

from pymc_exactbox.reduction import effects, reduce_model
from pymc_exactbox.reduction.effects import EffectsSampler
from pymc_exactbox.reduction.solvers import Householder, RowClasses, gradients
from pymc_exactbox.reduction.solvers.cholesky import Cholesky
from pymc_exactbox.reduction.solvers.gradients import ConjugateGradients


def iterative(safe, classes, middle):
    return ConjugateGradients(
        safe, middle, middle[:, None] * np.geomspace(1, 2, 3) ** (middle < 1)[:, None]
    )


ROUTES = {"safe": lambda safe, *_: safe, "direct": Cholesky, "iterative": iterative}


class UnitNormals:
    """Zeros, and then each unit vector: the draws are a mean and the columns of a root."""

    def standard_normal(self, shape):
        return np.eye(*shape, k=1)


def sampler_by(route, model, monkeypatch):
    middle = np.exp(np.append(np.linspace(0.7, -0.9, len(model.scales)), 0.0))
    monkeypatch.setattr(effects, "solver_for", lambda *given: ROUTES[route](*given[:2], middle))
    return EffectsSampler(reduce_model(model), np.zeros((1, len(model.scales))))


@pytest.fixture
def safe_draws(monkeypatch):
    """How many draws each call of the safe route took."""
    counts, solve = [], Householder.solve

    def counting(self, variances, *others, **options):
        counts.append(variances.shape[1])
        return solve(self, variances, *others, **options)

    monkeypatch.setattr(Householder, "solve", counting)
    return counts


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", oracle.DESIGNS)
def test_each_route_has_the_dense_mean_covariance_and_density(kind, route, monkeypatch, safe_draws):
    model = oracle.random_model(kind, 3, n=60 if kind in ("nested", "slopes") else 14)
    point = np.linspace(-0.5, 0.5, len(model.scales))
    sampler = sampler_by(route, model, monkeypatch)
    points = np.tile(point, (sampler.entries + 1, 1))
    blocks, squares = sampler.draw(points, UnitNormals())
    drawn, (mean, covariance) = np.hstack(blocks), oracle.conditional(model, point)
    white = linalg.solve_triangular(np.linalg.cholesky(covariance), (drawn - mean).T, lower=True)
    assert np.abs(white[:, 0]).max() < 1e-7
    assert np.abs(white @ white.T - np.eye(len(mean))).max() < 1e-7
    assert route == "safe" or max(safe_draws, default=1) == 1

    joint = [model.log_joint(point, [block[i] for block in blocks]) for i in range(len(points))]
    assert np.ptp(sampler.log_density(points, squares) - joint) < 1e-7


@pytest.mark.parametrize("route", ["direct", "iterative"])
@pytest.mark.parametrize("kind", ["crossed", "nested", "slopes", "four", "no_residual_df"])
def test_stiff_draws_are_handed_to_the_safe_route(kind, route, safe_draws):
    model = oracle.random_model(kind, 1, n=60 if kind in ("nested", "slopes") else 14)
    form, rng = reduce_model(model).full_form, np.random.default_rng(0)
    safe, logs = Householder(form), rng.normal(size=(form.n_scales + 1, 200))
    logs *= np.geomspace(0.1, 100, 200)
    logs[-1] = 0
    solver = ROUTES[route](safe, RowClasses(form.variance, False), np.ones(len(logs)))
    normals = rng.normal(size=(solver.n_normals, 200))
    drawn, squares = solver.solve(np.exp(logs), normals)
    assert 0 < safe_draws[-1] < 150
    expected, their_squares = safe.solve(np.exp(logs), normals, route == "iterative")
    others = safe.solve(np.exp(logs), -normals, route == "iterative")[0]
    assert (np.abs(drawn - expected).max(0) <= 1e-6 * np.abs(others - expected).max(0)).all()
    assert squares == pytest.approx(their_squares, rel=1e-6)


def test_a_draw_that_has_not_converged_is_the_same_draw(monkeypatch, safe_draws):
    form = reduce_model(oracle.random_model("four", 0)).full_form
    rng = np.random.default_rng(0)
    solver = iterative(Householder(form), None, np.ones(5))
    given = np.exp(rng.normal(size=(5, 20))), rng.normal(size=(solver.n_normals, 20))
    converged = solver.solve(*given)
    assert safe_draws == []
    monkeypatch.setattr(gradients, "_MOST_STEPS", 1)
    for ours, theirs in zip(solver.solve(*given), converged, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)
    assert safe_draws == [20]


@pytest.mark.parametrize("size", [1e-280, 1.0, 1e280])
def test_a_few_classes_give_every_row_to_the_last_digits(size):
    rng = np.random.default_rng(0)
    rows = np.exp(rng.normal(0, 2, (5000, 3))) * [size, 1, 1]
    rows[np.arange(4990), rng.integers(3, size=4990)] = 0
    rows[:10] = [0, 2, 0]
    classes = RowClasses(rows, interpolate=True)
    assert len(classes.variance) < 1000
    variances = np.exp(rng.normal(0, 10, (3, 50))) / [[size], [1], [1]]
    own, true = classes.variance @ variances, rows @ variances
    np.testing.assert_allclose(
        classes.members.T @ (1 / own) / classes.unit[:, None], 1 / true, 1e-12
    )
    logs = classes.members.T @ np.log(own) + np.log(classes.unit[:, None])
    np.testing.assert_allclose(logs, np.log(true), atol=1e-11)
