"""`BoxGibbs` where it moves every hyperparameter with the effects integrated out."""

import functools

import numpy as np
import pymc as pm
import pymc_models
import pytest
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox.estimation import EstimatedPosterior
from pymc_exactbox.estimation.proposal import Proposal
from pymc_exactbox.estimation.search import FoundMode
from pymc_exactbox.sampling import collapsed

TIMES = np.linspace(0, 3, 12)
Y = 3 * np.exp(-0.8 * TIMES) + np.random.default_rng(0).normal(0, 0.3, 12)
ROOTS, LOG_SDS = np.linspace(-3, 3, 1200), np.linspace(-3, 1.5, 300)


def decay():
    """The rate is a square, so it has two modes, to which its prior gives unequal masses."""
    with pm.Model() as model:
        curve = pm.math.exp(-(pm.Normal("root", 0.2, 0.7) ** 2) * TIMES)
        pm.Normal("y", pm.Normal("height", 0, 5) * curve, pm.HalfNormal("sd"), observed=Y)
    return model


def given(root, log_sd):
    """The log marginal density, and the mean and precision of the height."""
    curve, variance = np.exp(-np.multiply.outer(root**2, TIMES)), np.exp(2 * log_sd)
    precision = 1 / 25 + (curve**2).sum(axis=-1) / variance
    mean = curve @ Y / variance / precision
    fit = Y @ Y / variance - mean**2 * precision + np.log(precision) + 24 * log_sd
    return log_sd - (fit + variance + ((root - 0.2) / 0.7) ** 2) / 2, mean, precision


def least_p_value(points):
    root, log_sd, height = (
        np.array([p[k] for p in points]) for k in ("root", "sd_log__", "height")
    )
    mass = np.exp(given(ROOTS[:, None], LOG_SDS)[0])
    mass /= mass.sum()
    _, mean, precision = given(root, log_sd)
    shares = [
        np.interp(x, grid, np.cumsum(m) - m / 2)
        for x, grid, m in [(root, ROOTS, mass.sum(1)), (log_sd, LOG_SDS, mass.sum(0))]
    ]
    shares.append(stats.norm.cdf((height - mean) * np.sqrt(precision)))
    return min(stats.kstest(x, "uniform").pvalue for x in shares)


def run(step, count, between=lambda point: point):
    point = step.model.initial_point()
    return [point := between(step.step(point)[0]) for _ in range(count)]


@functools.cache
def fitted():
    return EstimatedPosterior.of(decay(), 0)


def with_poor_proposals(length):
    """They are off centre, and weigh the modes the wrong way round."""
    step = xb.BoxGibbs(model=decay(), rng=0)
    kernel, modes = step._kernel, fitted().landscape.modes
    kernel._proposal = Proposal.around(
        [FoundMode(x.point + x.root.sum(axis=1), 1.3 * x.root, -x.log_mass) for x in modes[::-1]]
    )
    kernel._tries, kernel._length = 3, length
    return step


def test_the_chain_weighs_both_modes_and_mixes_almost_at_once():
    step = xb.BoxGibbs(model=decay(), rng=0)
    assert set(step.var_names) == {"root", "height", "sd_log__"}
    points = run(step, 4000)
    assert least_p_value(points[20::2]) > 0.001
    signs = np.sign([point["root"] for point in points])
    assert np.corrcoef(signs[1:], signs[:-1])[0, 1] < 0.15


def test_poor_proposals_change_only_the_speed():
    assert least_p_value(run(with_poor_proposals(64), 9000)[60::6]) > 0.001


def test_that_test_fails_if_the_proposals_are_taken_on_trust(monkeypatch):
    step = with_poor_proposals(64)
    monkeypatch.setattr(step._kernel, "_log_weights", lambda points: np.zeros(len(points)))
    assert least_p_value(run(step, 2000)[60::6]) < 1e-6


def test_the_local_move_alone_keeps_the_posterior():
    kernel, rng = with_poor_proposals(1)._kernel, np.random.default_rng(0)
    points, n_moved = [], 0
    for row in rng.permutation(fitted().draws(600, rng).points):
        place = kernel._place_of(row)
        for _ in range(2):
            place, values, _ = kernel._nearby(place, rng)
        points.append(kernel._entries(place.row, values))
        n_moved += not np.allclose(place.row, row)
    assert n_moved > 500
    assert least_p_value(points) > 0.001


def test_another_step_may_move_the_same_variables():
    rng = np.random.default_rng(1)

    def flip(point):
        """Metropolis: only the prior tells the root from its negative."""
        is_taken = np.log(rng.random()) < -0.4 * point["root"] / 0.49
        return point | {"root": -point["root"]} if is_taken else point

    assert least_p_value(run(with_poor_proposals(64), 4000, flip)[60::6]) > 0.001


def hierarchical_noise():
    group, _, y = pymc_models.grouped_data(groups=4)
    with pm.Model() as model:
        noise = pm.LogNormal("noise", pm.Normal("typical"), pm.HalfNormal("spread"), shape=4)
        pm.Normal("y", pm.ZeroSumNormal("u", shape=4)[group], noise[group], observed=y)
    return model


@pytest.mark.parametrize("build", [pymc_models.three_correlated, hierarchical_noise])
def test_a_point_that_comes_from_elsewhere_gets_its_own_weight(build):
    step = xb.BoxGibbs(model=build(), rng=0)
    run(step, 3)
    known = step._kernel.memory.place
    step.begin_chain(0)
    found = step._kernel._place_of(known.row)
    np.testing.assert_allclose(found.charted, known.charted, atol=1e-9)
    assert found.log_weight == pytest.approx(known.log_weight)


def test_the_chain_follows_set_data():
    with pymc_models.robust_slope():
        step = xb.BoxGibbs(rng=0)
        run(step, 3)
        state = step.sampling_state
        pm.set_data({"y_data": 1e-3 * pymc_models.grouped_data(groups=4, n=12)[2]})
        step.sampling_state = state
        assert run(step, 5)[-1]["sigma_log__"] < np.log(0.01)


def test_an_estimate_that_is_not_reliable_leaves_the_exact_block(monkeypatch):
    with decay():
        early = xb.BoxGibbs()
        monkeypatch.setattr(EstimatedPosterior, "reliable", False)
        assert set(xb.BoxGibbs().var_names) == {"height", "sd_log__"}
    with pytest.warns(UserWarning, match="not reliable.*Make a new step"):
        collapsed.CollapsedChain.refitted(early.model)
