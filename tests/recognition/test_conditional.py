"""Blocks that are mixed models given the other variables."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition import read_conditional

from .oracle import PYTHON, LogpOracle, dense_posterior, log_variances
from .pieces import (
    KERNEL,
    PATH,
    J,
    K,
    N,
    build,
    effects,
    group,
    observe,
    scale,
    standard,
    with_sd,
    x,
    y,
)


def heavy(**shape):
    """Its initial value is zero, which hides whatever it multiplies."""
    return pm.Laplace("g", 0, 1, **shape)


def fraction():
    return pm.Beta("g", 2, 2)


def lkj(centred):
    chol, _, _ = pm.LKJCholeskyCov("g", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    u = pm.MvNormal("u", 0, chol=chol, shape=(2, 2)) if centred else (chol @ standard((2, 2))).T
    observe(u[group % 2, 0] + u[group % 2, 1] * x)


def bym():
    share = fraction()
    mixed = pt.sqrt(share) * pm.ICAR("phi", W=PATH) + pt.sqrt(1 - share) * standard()
    observe(scale() * mixed[group])


def hidden_by_zero():
    u = effects()
    observe(u[group] + heavy() * pt.tanh(u[group]))


def shared_with_counts():
    level = pm.Normal("g")
    pm.Poisson("counts", pt.exp(level), observed=[1, 2])
    observe(level + effects()[group])


def bounds_a_given_variable():
    s = scale()
    observe(pm.Uniform("g", -1, s) * x + s * standard()[group])


def unknown_kernel():
    cov = scale() ** 2 * KERNEL ** (1 / fraction()) + scale("e") ** 2 * np.eye(N)
    pm.MvNormal("y", pm.Normal("m") * x, cov, observed=y)


def change_point():
    return np.arange(N) < pm.DiscreteUniform("g", 1, N - 1)


CASES = {
    "offset": (lambda: observe(heavy() * x + effects()[group]), "g"),
    "loading": (lambda: observe(heavy() * effects()[group]), "g"),
    "loading_on_two_scales": (
        lambda: observe((heavy() * standard((2, 2)) * scale(shape=2)).flatten()[group]), "g",
    ),
    "smaller_factor": (lambda: observe(pm.Normal("g") * scale() * standard()[group]), "g"),
    "hyperprior": (lambda: with_sd(pm.Exponential("s", pm.Gamma("g", 2, 2))), "g"),
    "random_bound": (lambda: with_sd(pm.Uniform("s", 0, 3 + scale("g"))), "g s"),
    "random_location": (
        lambda: with_sd(pm.Truncated("s", pm.Cauchy.dist(heavy(), 1), lower=0, initval=1)), "g s",
    ),
    "variance_switched_off": (
        lambda: with_sd(pt.sqrt(scale() ** 2 + pm.Bernoulli("g", 0.3) * scale("t") ** 2)), "g",
    ),
    "heteroscedastic": (
        lambda: observe(effects()[group], pt.exp(pm.Normal("w") + pm.Normal("g") * x)), "g",
    ),
    "change_in_mean": (lambda: observe(pt.switch(change_point(), *effects(shape=2))), "g"),
    "change_in_variance": (
        lambda: observe(effects()[group], pt.sqrt(pt.switch(change_point(), scale(), scale("t")))),
        "g s t",
    ),
    "random_index": (lambda: observe(effects()[pm.Categorical("g", [0.25] * 4, shape=N)]), "g"),
    "random_slice": (
        lambda: observe(effects()[: pm.DiscreteUniform("g", 1, 3)].sum() + x), "g u",
    ),
    "correlation": (
        lambda: observe(pm.MvNormal("u", 0, scale() ** 2 * K ** (1 / fraction()))[group]), "g",
    ),
    "autoregression": (
        lambda: observe(
            pm.AR("u", heavy(shape=1), sigma=scale(), init_dist=pm.Normal.dist(), shape=J)[group]
        ),
        "g",
    ),
    "car": (lambda: observe(pm.CAR("u", np.zeros(J), PATH, fraction(), scale())[group]), "g"),
    "lkj_centred": (lambda: lkj(True), "g"),
    "lkj_non_centred": (lambda: lkj(False), "g"),
    "no_scales": (lambda: observe(standard()[group], fraction()), "g"),
    "bym": (bym, "g"),
    "hidden_by_zero": (hidden_by_zero, "g u"),
    "shared_with_counts": (shared_with_counts, "g"),
    "bounds_a_given_variable": (bounds_a_given_variable, "g s"),
    "unknown_kernel": (unknown_kernel, "g"),
}  # fmt: skip


def moved(point, rng):
    return {
        key: np.asarray(v + rng.normal(0, 0.5, v.shape) if v.dtype.kind == "f" else v + 1)
        for key, v in point.items()
    }


def assert_same_conditional(reading):
    """Away from the initial point, the block's density is the logp plus a constant."""
    model, rng = reading.model, np.random.default_rng(1)
    point = moved(model.initial_point(), rng)
    snapshot = reading.at(point)
    scales = snapshot.mixed.scales
    oracle = LogpOracle(model, reading.block, scales)
    first, second = (oracle.check(snapshot, point, log_variances(scales, rng)) for _ in range(2))
    assert first == pytest.approx(second, abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_largest_block(name):
    body, given = CASES[name]
    reading = read_conditional(build(body))
    assert sorted(rv.name for rv in reading.given) == given.split()
    assert_same_conditional(reading)


@pytest.mark.parametrize("names", [["u"], ["u_sd", "e"], ["u", "u_sd_log__"]])
def test_chosen_block(names):
    reading = read_conditional(build(lambda: observe(effects()[group])), names)
    assert len(reading.block) == len(names)
    assert_same_conditional(reading)


def test_chosen_variables_are_refused_by_name():
    model = build(CASES["offset"][0])
    with pytest.raises(UnsupportedModelError, match="'g' has a Laplace prior"):
        read_conditional(model, [model["g"], model["u"]])
    with pytest.raises(ValueError, match="'y' is not a free variable"):
        read_conditional(model, ["y"])


def test_a_potential_on_a_value_variable_is_not_overlooked():
    with pm.Model() as model:
        observe(effects()[group])
        pm.Potential("penalty", -(model.rvs_to_values[model["e"]] ** 4))
    with pytest.raises(ValueError, match=r"'penalty'.*'e_log__'"):
        read_conditional(model)


def test_a_model_with_no_block_is_refused():
    with pytest.raises(UnsupportedModelError, match="'y' has a StudentT"):
        read_conditional(build(lambda: pm.StudentT("y", 3, sigma=scale(), observed=y)))


def two_readings(body):
    reading = read_conditional(build(body))
    point = reading.model.initial_point()
    return [reading.at(moved(point, np.random.default_rng(seed))).mixed for seed in (1, 2)]


def test_only_what_the_given_variables_reach_is_remade():
    first, second = two_readings(lambda: observe(effects()[group] + heavy() * pm.Normal("b") * x))
    same = {
        a.name: a.design is b.design for a, b in zip(first.effects, second.effects, strict=True)
    }
    assert same == {"u": True, "b": False}
    for name in ("response", "noise_weight", "noise_scale"):
        assert getattr(first, name) is getattr(second, name)


def test_an_unrelated_variable_changes_nothing():
    first, second = two_readings(lambda: (heavy(), observe(effects()[group])))
    assert first is second


def test_a_point_changed_in_place_is_noticed():
    reading = read_conditional(build(CASES["offset"][0]))
    point = {"g": np.array(1.0)}
    before = reading.at(point).mixed.response
    point["g"] += 1
    np.testing.assert_allclose(reading.at(point).mixed.response, before - x)


def test_a_chol_must_stay_triangular():
    def body():
        root = np.linalg.cholesky(K) + pm.Bernoulli("g", 0.3) * np.eye(J, k=1)
        observe(pm.MvNormal("u", 0, chol=scale() * root)[group])

    reading = read_conditional(build(body))
    with pytest.raises(ValueError, match="not triangular"):
        reading.at({"g": np.array(1)})


def test_to_point_inverts_the_transforms():
    model = build(lambda: observe(pm.ZeroSumNormal("u", pm.Uniform("s", 1, 3), shape=J)[group]))
    values = {"u": np.array([1.0, -3.0, 0.5, 1.5]), "s": 2.5, "e": np.float64(0.3)}
    point = read_conditional(model).to_point(values)
    assert all(type(entry) is np.ndarray for entry in point.values())
    natural = model.replace_rvs_by_values([model[name] for name in values])
    back = model.compile_fn(natural, inputs=model.value_vars, mode=PYTHON)(point)
    for recovered, value in zip(back, values.values(), strict=True):
        np.testing.assert_allclose(recovered, value)


@pytest.mark.parametrize("name", ["lkj_centred", "unknown_kernel", "hyperprior"])
def test_survives_cloudpickle(name):
    reading = read_conditional(build(CASES[name][0]))
    copy = pickle.loads(cloudpickle.dumps(reading))
    point = moved(reading.model.initial_point(), np.random.default_rng(3))
    ours, theirs = (r.at(point).mixed for r in (reading, copy))
    at = np.zeros(len(ours.scales))
    assert dense_posterior(ours, at)[0] == dense_posterior(theirs, at)[0]
