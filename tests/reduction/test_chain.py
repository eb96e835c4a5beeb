"""Series are recognised by their designs alone, and their filter agrees with dense algebra."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import series
from scipy import linalg, sparse

from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.certificate.verify.series_likelihood import design_rows
from pymc_exactbox.model import Effects
from pymc_exactbox.reduction import draw_effects, log_density_by_effects, reduce_series

pytestmark = pytest.mark.usefixtures("short_series")
short_series = series.short_series


@pytest.mark.parametrize("kind", series.KINDS)
def test_the_chain_has_the_models_own_designs(kind):
    model = series.model(kind, 0)
    found = reduce_series(model).series
    design = np.hstack([oracle.dense(block.design) for block in model.effects])
    expected = design[np.ix_(found.rows, found.effects)]
    np.testing.assert_allclose(list(design_rows(found.chain)), expected, rtol=1e-13, atol=1e-300)


@pytest.mark.parametrize("kind", series.KINDS)
def test_effects_have_the_dense_conditional_mean_and_covariance(kind):
    model, draws = series.model(kind, 1, n=12), 4000
    reduction, point = reduce_series(model), np.linspace(-0.5, 0.5, len(model.scales))
    mean, covariance = oracle.conditional(model, point)
    means = np.hstack(draw_effects(reduction, point[None], None))[0]
    np.testing.assert_allclose(means, mean, atol=1e-8)
    points = np.tile(point, (draws, 1))
    effects = np.hstack(draw_effects(reduction, points, np.random.default_rng(0)))
    white = linalg.solve_triangular(np.linalg.cholesky(covariance), (effects - mean).T, lower=True)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 7 / np.sqrt(draws)
    expected = oracle.log_density(model, point)[0]
    assert log_density_by_effects(reduction, point)[0] == pytest.approx(expected, abs=1e-8)


def test_a_series_that_is_alone_is_filtered_only_if_it_is_very_long(monkeypatch):
    model, point = series.model("trend", 1), np.array([0.2, -0.3])
    model = replace(model, effects=model.effects[::2], scales=model.scales[:2])
    assert reduce_series(model) is None
    monkeypatch.setattr("pymc_exactbox.reduction.chain._LONG_ALONE", 15)
    reduction, target = reduce_posterior(model)
    assert reduction.series is not None
    np.testing.assert_allclose(target.evaluate(point[None])[0], oracle.log_density(model, point))


@pytest.mark.parametrize("fault", ["entry", "repeated_time", "other_order", "wide_border", "alone"])
def test_what_is_no_chain_is_left_to_the_other_reduction(fault):
    model = series.model("trend", 0)
    first, second, *rest = model.effects
    design, n = second.design.copy(), len(model.response)
    design[n - 2, 3] *= 1 + 1e-8
    others = {
        "entry": [replace(second, design=design)],
        "repeated_time": [replace(second, design=second.design[np.arange(n) // 2])],
        "other_order": [replace(second, design=second.design[np.roll(np.arange(n), 3)])],
        "wide_border": [second, *[Effects(sparse.csr_array((n, 5)), 1)] * 14],
        "alone": [],
    }[fault]
    assert reduce_series(model) is not None
    assert reduce_series(replace(model, effects=(first, *others, *rest))) is None
