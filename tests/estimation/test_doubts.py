"""Each of the estimate's own tests fires, on a hard model or on a part that is made to fail."""

import numpy as np
import pymc as pm
import pymc_models
import pytest

import pymc_exactbox as xb
from pymc_exactbox.estimation import chains, estimated, importance, scans
from pymc_exactbox.estimation.pool import pareto_k
from pymc_exactbox.estimation.proposal import Proposal


def doubts_of(model):
    found = xb.estimate(model, random_seed=0, progressbar=False)
    assert not found.reliable
    assert repr(found).startswith("NOT RELIABLE")
    with pytest.warns(RuntimeWarning, match="not reliable"):
        found.summary()
    return " ".join(found.doubts)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(chains, "_PATIENCE_SECONDS", 0.0)


@pytest.fixture
def only_chains(monkeypatch, impatient):
    monkeypatch.setattr(importance.WeightedRun, "has_light_tails", False)


def test_an_improper_posterior(impatient):
    with pm.Model() as model:
        own = pm.Normal("own", pm.Flat("centre"), pm.HalfFlat("spread"), shape=2)
        pm.Normal("y", own, 1.0, observed=[1.0, -1.0])
    assert "'spread' does not die away" in doubts_of(model)


def test_outcomes_that_a_flat_coefficient_separates(impatient):
    x = np.linspace(-1, 1, 10)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Flat("slope") * x, observed=x > 0)
    assert "disagree" in doubts_of(model)


def test_a_mode_that_rounding_hides():
    def build(is_centred):
        with pm.Model() as model:
            spread, centre = pm.LogNormal("spread", -25, 1.5), pm.Normal("centre")
            if is_centred:
                own = pm.Normal("own", centre, spread, shape=8)
            else:
                own = centre + spread * pm.Normal("own", shape=8)
            pm.Normal("y", own, 1.0, observed=np.resize([6.62, -6.62], 8))
        return model

    assert "Rounding leaves no digits at values of 'spread'" in doubts_of(build(True))
    advised = xb.estimate(build(False), random_seed=0, progressbar=False)
    assert advised.reliable and len(advised.modes) == 2


def test_more_peaks_than_the_search_can_see(monkeypatch, impatient):
    monkeypatch.setattr(scans, "_SCAN_SECONDS", 0.0)
    with pm.Model() as model:
        wave = pm.math.sin(pm.Uniform("frequency", 0, 100) * np.array([1.0, 1.7]))
        pm.Normal("y", pm.Normal("height") * wave, 1.0, observed=[1.0, -1.0])
    assert "still finding new ones" in doubts_of(model)


def test_heavy_tailed_weights_are_not_used(monkeypatch, only_chains):
    posterior = estimated.EstimatedPosterior.of(pymc_models.two_modes(), 0)
    assert posterior.reliable
    assert np.ptp(posterior.pool.weights) == 0
    proof = xb.certify(pymc_models.two_modes(), progressbar=False)
    value, error = posterior.log_evidence
    assert abs(value - proof.log_evidence.lower) < 4 * error + 0.01 < 0.1
    proved = proof.probability({"var_s": (None, 0.05)})
    share, error = posterior.pool.share(posterior.elements(posterior.pool.points)["var_s"] < 0.05)
    assert proved.lower - 4 * error < share < proved.upper + 4 * error


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_pareto_k_is_the_shape_of_the_tail(shape):
    logs = shape * np.random.default_rng(0).exponential(size=200_000)
    assert pareto_k(logs) == pytest.approx(shape, abs=0.15)


def test_chains_that_do_not_move(monkeypatch, only_chains):
    monkeypatch.setattr(Proposal, "move", lambda self, points, sizes, rng: points.copy())
    assert "independent repeats disagree: together" in doubts_of(pymc_models.intercepts())


def test_effects_that_do_not_move(monkeypatch, impatient):
    monkeypatch.setattr(chains, "hamiltonian_step", lambda *_, reach: np.array([0.85]))
    assert "disagree about 'centre', 'odds'" in doubts_of(pymc_models.centred_odds())


def test_chains_that_drift(monkeypatch, only_chains):
    advance = chains.ChainRun._advance

    def drifting(run):
        advance(run)
        run._history[-1][:, 1] += 0.005 * len(run._history)

    monkeypatch.setattr(chains.ChainRun, "_advance", drifting)
    assert "still changing" in doubts_of(pymc_models.intercepts())


def test_a_mode_that_is_never_reached(monkeypatch, only_chains):
    given = estimated.EffectIntegral.given

    def blind(integral, points):
        found = given(integral, points)
        found.log_mass[points[:, 1] < -3] = -np.inf
        return found

    sampled = estimated.EstimatedPosterior._sampled

    def sampled_blindly(posterior, report):
        monkeypatch.setattr(estimated.EffectIntegral, "given", blind)
        return sampled(posterior, report)

    monkeypatch.setattr(estimated.EstimatedPosterior, "_sampled", sampled_blindly)
    assert "could not reach it" in doubts_of(pymc_models.two_modes())


def test_a_density_that_often_cannot_be_computed(monkeypatch):
    weighed = importance.WeightedRun._weighed

    def failing(run, count):
        points, logs = weighed(run, count)
        logs[::10] = np.nan
        return points, logs

    monkeypatch.setattr(importance.WeightedRun, "_weighed", failing)
    assert "no digits in the density at 10%" in doubts_of(pymc_models.intercepts())


def test_a_funnel_among_the_hyperparameters(impatient):
    with pm.Model() as model:
        own = pm.MvStudentT("own", nu=4, mu=np.zeros(4), scale=pm.HalfNormal("s") ** 2 * np.eye(4))
        pm.Normal("y", own, 1.0, observed=[2.0, -1.0, 0.5, 1.5])
    assert "fell into a funnel, where the prior of 'own'" in doubts_of(model)


def test_a_cap_is_not_read_as_the_plain_link():
    with pm.Model() as model:
        pm.Poisson("y", pm.math.minimum(pm.math.exp(pm.Normal("a", 3)), 30), observed=[28, 33])
    assert xb.estimate(model, random_seed=0, progressbar=False).names == ["a"]


def test_a_reading_that_differs_from_the_logp_is_refused():
    with pm.Model() as model:
        rate = pm.math.minimum(pm.math.exp(pm.Normal("a", 21)), 1e9)
        pm.Poisson("y", rate, observed=[1_000_100_000])
    with pytest.raises(xb.UnsupportedModelError, match="its own logp"):
        xb.estimate(model, random_seed=0)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    "declare, cause",
    [
        (lambda u: pm.Poisson("y", u**2, observed=[1, np.nan]), "'y' has counts that are missing"),
        (lambda u: pm.Normal("y", pm.VonMises("v", 0, 1) + u, observed=1), "'v' is an angle"),
        (lambda u: pm.StudentT("y", 4, mu=u, observed=1), "'y' has a StudentT distribution"),
        (lambda u: pm.Normal("y", pm.Poisson("k", 1) + u, observed=1), "'k' is an unknown that is"),
        (
            lambda u: pm.Normal("y", u + pm.Laplace("b", 0, 1, shape=41).sum(), observed=1),
            "'b', of",
        ),
    ],
)
def test_what_is_beyond_it_is_refused_by_name(declare, cause):
    with pm.Model() as model:
        declare(pm.Normal("u"))
    with pytest.raises(xb.UnsupportedModelError, match=cause):
        xb.estimate(model)


@pytest.mark.parametrize("outcomes", [[0, 0, 1, 1, 0, 0, 1, 1], [0, 1, 1, 1, 0, 0, 1, 1]])
def test_a_heavy_tailed_scale_of_effects_that_separate_the_outcomes(outcomes, impatient):
    def pairs(prior):
        with pm.Model() as model:
            own = prior("s", 5) * pm.Normal("z", shape=4)
            pm.Bernoulli(
                "y", logit_p=pm.Normal("a", 0, 2) + own[np.arange(8) // 2], observed=outcomes
            )
        return model

    assert "such as a HalfNormal" in doubts_of(pairs(pm.HalfCauchy))
    assert xb.estimate(pairs(lambda name, _: pm.HalfNormal(name, 2)), random_seed=0).reliable
