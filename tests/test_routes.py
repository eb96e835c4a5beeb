"""When a proof gives way to an estimate, and what a refusal says."""

import functools
import re

import numpy as np
import pandas as pd
import pymc as pm
import pymc_models
import pytest

import pymc_exactbox as xb
from pymc_exactbox import _posterior
from pymc_exactbox._compat import group
from pymc_exactbox.estimation import EstimatedPosterior
from pymc_exactbox.runtime.errors import LooseBoundsError

GROUP, X, Y = pymc_models.grouped_data()
ROUTES = {
    "sample": lambda model, **options: xb.sample(model=model, **options),
    "starts": lambda model, **options: xb.starts(model=model, **options),
    "audit": lambda model, **options: xb.audit({"x": np.ones((1, 9))}, model, **options),
    "compare": lambda model, **options: xb.compare({0: {"x": np.ones((1, 9))}}, model, **options),
    "compare_models": lambda model, **options: xb.compare_models({0: model}, **options),
}


def refusal(call, *arguments, **options):
    with pytest.raises(xb.UnsupportedModelError) as caught:
        call(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("route", ROUTES)
def test_require_proof_refuses_without_estimating(route, monkeypatch):
    monkeypatch.setattr(EstimatedPosterior, "of", None)
    message = refusal(ROUTES[route], pymc_models.centred_odds(), require_proof=True)
    assert re.search("'y' has a Binomial.*require_proof is left out", message, re.DOTALL)


def test_a_model_that_can_be_proved_always_is(monkeypatch):
    monkeypatch.setattr(EstimatedPosterior, "of", None)
    model = pymc_models.intercepts()
    trace = xb.sample(model=model, random_seed=0)
    assert trace.attrs["method"] == "exact"
    assert xb.audit(trace, model).proved
    assert xb.compare_models({0: model})["proved"].all()


def test_a_proof_that_runs_out_of_boxes_gives_way_and_says_so(monkeypatch, caplog):
    model, enclose = pymc_models.intercepts(), _posterior.Posterior.enclose
    trace = xb.sample(model=model, random_seed=0)
    proved = xb.certify(model).log_evidence
    monkeypatch.setattr(
        _posterior.Posterior, "enclose", functools.partialmethod(enclose, max_boxes=5)
    )
    result = xb.audit(trace, model)
    assert (result.passed, result.proved) == (True, False)
    assert "No proof: The proof stopped at" in str(result)
    with pytest.warns(UserWarning, match="estimated. The proof stopped"):
        (row,) = xb.compare_models({0: model}).itertuples()
    assert row.log_evidence_lower < proved.upper < row.log_evidence_upper + 1e-3
    with caplog.at_level("INFO", "pymc"):
        xb.starts(model=model)
    assert "The proof stopped at" in caplog.text

    with pytest.warns(UserWarning, match="certify stopped"):
        assert xb.compare_models({0: model}, require_proof=True)["proved"].all()
    monkeypatch.setattr(EstimatedPosterior, "reliable", False)
    with pytest.warns(UserWarning, match="wider, and still true"):
        assert xb.compare_models({0: model})["proved"].all()


def test_draws_that_cannot_be_bounded_give_way_and_say_so(monkeypatch):
    def too_loose(*_):
        raise LooseBoundsError("The boxes ran out.")

    monkeypatch.setattr(_posterior.Posterior, "draw_variances", too_loose)
    attrs = xb.sample(50, model=pymc_models.intercepts()).attrs
    assert (attrs["method"], attrs["why_no_proof"]) == ("estimate", "The boxes ran out.")
    with pytest.raises(LooseBoundsError):
        xb.sample(model=pymc_models.intercepts(), require_proof=True)


def test_a_model_that_is_too_large_to_prove_gives_way_and_says_so():
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=4)
        pm.Normal("y", u[GROUP % 4], pm.HalfNormal("sigma", shape=10)[GROUP], observed=Y)
    assert "11 unknown variances" in xb.sample(50, model=model).attrs["why_no_proof"]
    assert "11 unknown variances" in refusal(xb.certify, model)


def test_an_estimated_evidence_is_ranked_beside_a_proved_one():
    model = pymc_models.intercepts()
    table = xb.compare_models({"proved": model, "estimated": xb.estimate(model, random_seed=0)})
    assert table["proved"].to_dict() == {"proved": True, "estimated": False}
    assert (table["probability_lower"] < 0.5).all()
    assert (table["probability_upper"] > 0.5).all()
    assert "estimate" in str(table).partition("\n")[0]


def many_obstacles(response):
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(size=3))[0]
        own = (pm.Normal("z", shape=(10, 3)) @ root.T)[GROUP].sum(axis=1)
        kernel = pm.gp.cov.Matern52(2, ls=pm.Gamma("length", 3, 1, shape=2))
        smooth = pm.gp.Latent(cov_func=kernel).prior("f", np.c_[X, X**2][:10])[GROUP]
        slopes = pm.Gumbel("slope", 0, 1, shape=12)[GROUP] * X
        response(own + smooth + slopes)
    return model


def test_a_refusal_names_every_cause_in_the_authors_terms():
    model = many_obstacles(lambda mean: pm.Normal("y", mean, 1, observed=Y))
    message = refusal(xb.certify, model)
    for cause in ("'root'.*correlation", "'length'.*length-scale", "'slope'.*mean of 'y'.*Gumbel"):
        assert re.search(cause, message), message
    assert not re.search("operation|Clip|scale;", message)


def test_a_response_that_cannot_be_read_hides_no_other_cause():
    model = many_obstacles(lambda mean: pm.StudentT("y", 4, mu=mean, observed=Y))
    for call in (xb.certify, ROUTES["sample"]):
        message = refusal(call, model)
        assert re.search(
            "'y' has a StudentT.*'root'.*'slope'.*'length'.*estimated", message, re.DOTALL
        )
        assert "xb." not in message


def test_a_link_is_no_cause_and_hides_none():
    def causes(build):
        with pm.Model() as model:
            pm.Poisson("y", 3 * pm.math.exp(build()[GROUP]), observed=GROUP)
        return [line for line in refusal(xb.certify, model).split("\n") if line.startswith("-")]

    assert len(causes(lambda: pm.Normal("u", pm.Normal("a"), pm.HalfNormal("s"), shape=10))) == 1
    _, second = causes(lambda: pm.Uniform("a", -5, 5) + pm.Normal("u", shape=10))
    assert re.search("'a' is a term in the mean of 'y', and has a Uniform prior", second)


def follow(message, **names):
    """Run each call that a message spells out."""
    calls = re.findall(r"\b(?:xb|pm|model)\.\w+\([\w=, ]*\)", message)
    return {call.partition("(")[0]: eval(call, {"xb": xb, "pm": pm, **names}) for call in calls}


def from_bambi(family):
    bambi = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": (Y > 0) * 1 if family == "bernoulli" else Y, "x": X + 2, "g": GROUP})
    return bambi.Model("y ~ x + (1|g)", data, family=family)


@pytest.mark.parametrize("build", [pymc_models.centred_odds, lambda: from_bambi("bernoulli")])
def test_the_ways_forward_from_a_proof_work_as_written(build):
    model = build()
    trace = xb.sample(model=model, random_seed=0)
    found = follow(refusal(xb.certify, model), model=model, trace=trace)
    assert set(found) == {"xb.estimate", "xb.sample", "xb.audit"}
    assert found["xb.estimate"].reliable
    assert group(found["xb.sample"], "posterior").sizes["draw"] == 1000
    assert found["xb.audit"].passed
    assert "Not checked" not in str(found["xb.audit"])


def test_a_penalty_rewritten_as_advised_is_proved():
    def penalised(add):
        with pm.Model() as model:
            add(u := pm.Normal("u", 0, pm.HalfNormal("tau"), shape=10))
            pm.Normal("y", u[GROUP], 1, observed=Y)
        return model

    before = penalised(lambda u: pm.Potential("sum", pm.logp(pm.Normal.dist(0, 0.01), u.sum())))
    (advice,) = re.findall(r"pm\.Normal\(.*observed=0\)", refusal(xb.certify, before))
    after = xb.certify(penalised(lambda u: eval(advice, {"pm": pm, "u": u, "name": "sum"})))
    lower, upper = xb.estimate(before, random_seed=0).log_evidence
    assert lower < after.log_evidence.upper
    assert after.log_evidence.lower < upper


def test_the_way_forward_from_loo_works_as_written():
    model = pymc_models.centred_odds()
    (advice,) = re.findall(r"xb\.sample\(.*\)", refusal(xb.loo, model))
    assert group(eval(advice), "log_likelihood")["y"].shape == (4, 1000, 8)


def heavy_tailed():
    with pm.Model() as model:
        pm.StudentT("y", 4, mu=pm.Normal("mu"), observed=Y)
    return model


@pytest.mark.parametrize("build", [heavy_tailed, lambda: from_bambi("t")])
def test_the_way_forward_from_an_estimate_works_as_written(build, monkeypatch):
    model, sample = build(), pm.sample

    def briefly(model=None, **_):
        options = {"progressbar": False, "compute_convergence_checks": False, "tune": 0}
        with pm.modelcontext(model):
            step = pm.Metropolis(compile_kwargs={"mode": "FAST_COMPILE"})
            return sample(
                3, chains=1, step=step, compile_kwargs={"mode": "FAST_COMPILE"}, **options
            )

    monkeypatch.setattr(pm, "sample", briefly)
    (trace,) = follow(refusal(xb.sample, model=model), model=model).values()
    assert group(trace, "posterior").sizes["draw"] == 3
