"""Wherever there is a proof, the estimate agrees with it within its own errors."""

import numpy as np
import pymc as pm

import pymc_exactbox as xb


def overlap(a, b):
    return a.lower <= b.upper and b.lower <= a.upper


def assert_agree(model, seed=0):
    proof, found = xb.certify(model), xb.estimate(model, random_seed=seed)
    assert found.reliable, found.doubts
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
