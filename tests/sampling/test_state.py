"""What `BoxGibbs` keeps between steps."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pymc_models
import pytest

import pymc_exactbox as xb
from pymc_exactbox.recognition import read_conditional


def run(step, point, start, stop):
    """The draws of these steps, while the other variables move at every fourth."""
    draws = []
    for i in range(start, stop):
        rng = np.random.default_rng(i // 4)
        given = {k: rng.normal(size=x.shape) for k, x in point.items() if k not in step.var_names}
        point = step.step(point | given)[0]
        draws.append(np.hstack([point[name].ravel() for name in step.var_names]))
    return point, np.array(draws)


def step_on(name, is_block, rng=0):
    model = getattr(pymc_models, name)()
    return xb.BoxGibbs(read_conditional(model).block if is_block else None, model=model, rng=rng)


@pytest.mark.parametrize(
    ("name", "is_block"),
    [
        *((name, False) for name in ("intercepts", "correlated_slopes", "centred_odds")),
        *((name, True) for name in ("robust_slope", "six_variances", "correlated_slopes")),
    ],
)
def test_a_state_restores_the_draws_in_the_same_step_a_copy_or_a_new_one(name, is_block):
    step = step_on(name, is_block)
    point, _ = run(step, step.model.initial_point(), 0, 6)
    state, copy = step.sampling_state, cloudpickle.loads(cloudpickle.dumps(step))
    _, expected = run(step, point, 6, 18)
    np.testing.assert_array_equal(run(copy, point, 6, 18)[1], expected)
    for other in (step, step, step_on(name, is_block, rng=1)):
        other.sampling_state = state if other is step else pickle.loads(pickle.dumps(state))
        np.testing.assert_array_equal(run(other, point, 6, 18)[1], expected)


def test_a_state_brings_no_draws_from_other_data():
    with pymc_models.intercepts() as model:
        step = xb.BoxGibbs(rng=0)
        point, _ = run(step, model.initial_point(), 0, 4)
        state = step.sampling_state
        pm.set_data({"y_data": 1e-3 * pymc_models.grouped_data()[2]})
        for other in (step, xb.BoxGibbs()):
            other.sampling_state = state
            assert other.step(point)[0]["sigma_log__"] < np.log(0.01)


def test_the_state_of_another_block_is_refused():
    step, other = (xb.BoxGibbs(model=pymc_models.intercepts(centred)) for centred in (True, False))
    with pytest.raises(ValueError, match=r"the state is of a step on .*'z'"):
        step.sampling_state = other.sampling_state


@pytest.mark.parametrize(
    ("name", "is_block", "steps"),
    [("intercepts", False, 0), ("robust_slope", False, 100), ("six_variances", True, None)],
)
def test_only_dependent_draws_ask_for_a_warm_up(name, is_block, steps):
    assert step_on(name, is_block).default_tune_steps == steps


@pytest.mark.skipif(pm.__version__.startswith("5."), reason="PyMC 5 has one default for all steps")
def test_pymc_takes_no_tuning_steps_for_independent_draws():
    with pymc_models.intercepts():
        trace = pm.sample(
            5, chains=1, step=xb.BoxGibbs(), progressbar=False, compute_convergence_checks=False
        )
    assert trace.posterior.attrs["tuning_steps"] == 0
