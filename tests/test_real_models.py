"""The public calls on real data and on the usual spellings, against reference quadrature."""

import functools
import math

import arviz as az
import numpy as np
import oracle
import pytest
import shared_files
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._compat import group
from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.certificate.draws import draw_log_variances
from pymc_exactbox.certificate.enclose import enclose
from pymc_exactbox.certificate.record import Origin
from pymc_exactbox.model import Effects, MixedModel
from pymc_exactbox.recognition import read_model
from pymc_exactbox.reduction import draw_effects

LEVELS = (0.05, 0.5, 0.95)


def real(collection):
    return getattr(shared_files.module("real_models"), collection)


def builders():
    return real("TWO") | real("MORE") | shared_files.module("model_spellings").EXACT


def reference(name):
    is_real = name in real("SCALES")
    return shared_files.reference("posteriors" if is_real else "model_spellings")[name]


@functools.cache
def certified(name):
    model = builders()[name]()
    return model, xb.certify(model)


every_model = pytest.mark.parametrize("name", shared_files.cases(builders))


@every_model
def test_the_certificate_holds_the_reference(name):
    (_, cert), expected = certified(name), reference(name)
    accuracy = expected.get("accuracy", 1e-6)
    lower, upper = cert.log_evidence
    assert cert.converged
    assert upper - lower <= math.log1p({1: 1e-3, 2: 1e-3, 3: 1e-2, 4: 0.02}[len(cert.names)])
    assert lower - accuracy <= expected["log_evidence"] <= upper + accuracy
    assert set(cert.names) == set(expected["quantiles"])
    for variable, values in expected["quantiles"].items():
        for q, value in zip(LEVELS, values, strict=True):
            lower, upper = cert.quantile(variable, q)
            assert lower - accuracy * abs(value) <= value <= upper + accuracy * abs(value)


@every_model
def test_exact_draws_match_the_reference_and_pass_the_audit(name):
    model, cert = certified(name)
    trace = xb.sample(model=model, random_seed=0)
    posterior = group(trace, "posterior")
    assert xb.audit(trace, cert).passed
    for variable, values in reference(name)["quantiles"].items():
        assert az.ess(posterior[[variable]])[variable] >= 0.8 * 4000
        for q, value in zip(LEVELS, values, strict=True):
            assert stats.binomtest(int((posterior[variable] < value).sum()), 4000, q).pvalue > 1e-4


@pytest.mark.parametrize("name", shared_files.cases(lambda: real("TWO")))
def test_effects_match_the_dense_conditional(name):
    mixed = read_model(certified(name)[0]).mixed
    reduction, target = reduce_posterior(mixed)
    size, rng = 20_000, np.random.default_rng(0)
    effects = np.hstack(draw_effects(reduction, np.tile(target.centre, (size, 1)), rng))
    mean, covariance = oracle.conditional(mixed, target.centre)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (effects - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 5 / np.sqrt(size)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 7 / np.sqrt(size)


def test_hmo_has_two_modes():
    cert, expected = certified("hmo")[1], reference("hmo")
    assert len(cert.modes) == 2
    for (_, mode), known in zip(cert.modes.iterrows(), expected["modes"], strict=True):
        assert (
            mode["mass_lower"] <= known["mass"] <= mode["mass_upper"] < mode["mass_lower"] + 0.002
        )
        assert mode[cert.names].to_dict() == pytest.approx(known["location"], rel=1e-4)
    assert expected["probability"]["value"] in cert.probability(expected["probability"]["event"])


@pytest.mark.parametrize("name", shared_files.cases(lambda: real("MORE")))
def test_unbalanced_designs_hold_a_dense_importance_sample(name):
    full, rng = read_model(builders()[name]()).mixed, np.random.default_rng(0)
    rows = np.sort(rng.permutation(len(full.response))[: len(full.response) * 4 // 5])
    effects = tuple(Effects(oracle.dense(e.design)[rows], e.scale) for e in full.effects)
    noise = full.noise_weight[rows], full.noise_scale[rows]
    model = MixedModel(full.response[rows], effects, *noise, full.scales, full.log_constant)
    record = enclose(reduce_posterior(model)[1], model.scales, Origin())
    cert = xb.Certificate(record)
    draws = draw_log_variances(record.target, record.boxes, 4000, rng)[0]
    weights, points = oracle.importance_sample(model, draws, cert.log_evidence.lower, 12_000, rng)
    error = 4 * stats.sem(weights)
    assert cert.converged
    assert error < 0.06
    assert 1 - error <= weights.mean() <= 1 + cert.rtol + error
    for k, scale in enumerate(model.scales):
        for q in LEVELS:
            ends = scale.log_variance(list(cert.quantile(scale.name, q)))
            below, above = (weights * ((points[:, k] < end) - q) for end in ends)
            assert below.mean() < 4 * stats.sem(below)
            assert above.mean() > -4 * stats.sem(above)
    trace = {s.name: s.declared(draws[None, :, k]) for k, s in enumerate(model.scales)}
    assert xb.audit(trace, cert).passed
