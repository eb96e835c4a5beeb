"""Wherever there is a proof, the estimate agrees with it within its own errors."""

import os

import numpy as np
import pymc as pm
import pymc_models
import pytest
import shared_files

import pymc_exactbox as xb

thorough = pytest.mark.skipif(
    not os.environ.get("EXACTBOX_THOROUGH"), reason="set EXACTBOX_THOROUGH=1"
)


def overlap(a, b):
    return a.lower <= b.upper and b.lower <= a.upper


def assert_agree(model):
    proof = xb.certify(model, progressbar=False)
    found = xb.estimate(model, random_seed=0, progressbar=False)
    assert found.doubts == []
    assert overlap(proof.log_evidence, found.log_evidence)
    assert found.log_evidence.error < 0.02
    for name in proof.names:
        for q in (0.05, 0.5, 0.95):
            assert overlap(proof.quantile(name, q), found.quantile(name, q)), (name, q)
    return proof, found


def test_a_centred_model_with_a_funnel():
    rng = np.random.default_rng(0)
    group = rng.integers(8, size=40)
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("centre", 0, 5), pm.HalfCauchy("spread", 2), shape=8)
        pm.Normal("y", level[group], pm.HalfNormal("noise", 2), observed=rng.normal(size=40))
    assert_agree(model)


def test_two_modes_are_found_and_weighed():
    proof, found = assert_agree(pymc_models.two_modes())
    assert len(found.modes) == 2
    event = {"var_s": (None, 0.05)}
    assert overlap(proof.probability(event), found.probability(event))
    assert 0.01 < found.probability(event).value < 0.99


def nested(prior, origin=0.0):
    rng = np.random.default_rng(1)
    y = origin + sum(rng.normal(size=n).repeat(72 // n) for n in (72, 24, 6))
    with pm.Model() as model:
        batch = pm.Normal("batch", pm.Normal("centre", origin, 100), prior("batch_sd"), shape=6)
        cask = pm.Normal("cask", batch[np.arange(24) // 4], prior("cask_sd"))
        pm.Normal("y", cask[np.arange(72) // 3], pm.HalfNormal("noise", 3), observed=y)
    return model


def test_centred_nested_effects_far_from_zero():
    assert_agree(nested(lambda name: pm.LogNormal(name, -2, 3), 1e6))


def test_the_long_shelf_where_a_scale_is_all_but_zero_is_weighed():
    model, event = nested(lambda name: pm.Gamma(name, 0.3, 0.3)), {"batch_sd": (None, 1e-3)}
    proved = xb.certify(model, progressbar=False).probability(event)
    for seed in range(4):
        found = xb.estimate(model, random_seed=seed, progressbar=False)
        assert found.reliable and overlap(proved, found.probability(event))


@thorough
@pytest.mark.parametrize(
    "name", shared_files.cases(lambda: shared_files.module("real_models").SCALES)
)
def test_real_data(name):
    models = shared_files.module("real_models")
    assert_agree((models.TWO | models.MORE)[name]())


@thorough
@pytest.mark.parametrize(
    "name",
    ["four_conflict", "crossed_40x40", "splines_3x20", "local_linear_trend_100", "four_slopes_50"],
)
def test_hard_models(name):
    assert_agree(shared_files.module("hard_models").MODELS[name]())
