"""Simulation-based calibration: the truth ranks uniformly among draws from a right posterior."""

import os

import numpy as np
import pymc as pm
import pymc_models
import pytest
from scipy import stats

import pymc_exactbox as xb
from pymc_exactbox._compat import group
from pymc_exactbox.certificate import draws as box_draws
from pymc_exactbox.sampling import sweeps

SIMULATIONS = 1000 if os.environ.get("EXACTBOX_THOROUGH") else 100
GROUP, X, _ = pymc_models.grouped_data(groups=4, n=12)


def simulate(rng, slope):
    truth = {
        "sigma": abs(rng.normal()),
        "tau": rng.exponential(),
        "a": rng.normal(0, 2),
        "b": slope,
    }
    truth["u"] = rng.normal(truth["a"], truth["tau"], 4)
    return truth, rng.normal(truth["u"][GROUP] + slope * X, truth["sigma"])


def statistics(values, y):
    """Parameters, and the log likelihood, which is sensitive to how they go together."""
    mean = values["u"][..., GROUP] + np.multiply.outer(values["b"], X)
    loglik = stats.norm.logpdf(y, mean, np.asarray(values["sigma"])[..., None]).sum(axis=-1)
    return np.stack([values["sigma"], values["tau"], values["a"], values["u"][..., 0], loglik], -1)


def uniformity(posterior_draws, slopes):
    """The least p-value, corrected for their number, of tests that the ranks are uniform."""
    rng, ranks = np.random.default_rng(0), []
    for slope in slopes:
        truth, y = simulate(rng, slope)
        drawn = statistics(posterior_draws(y, truth, rng), y)
        ranks.append(
            ((drawn < statistics(truth, y)).sum(axis=0) + rng.random(5)) / (len(drawn) + 1)
        )
    return 5 * min(stats.cramervonmises(column, "uniform").pvalue for column in np.transpose(ranks))


def calibrate_sample():
    with pm.Model() as model:
        sigma, tau = pm.HalfNormal("sigma", 1.0), pm.Exponential("tau", 1.0)
        u = pm.Normal("u", pm.Normal("a", 0.0, 2.0), tau, shape=4)
        pm.Normal("y", u[GROUP] + pm.Normal("b") * X, sigma, observed=pm.Data("y_data", X))

    def posterior_draws(y, _, rng):
        pm.set_data({"y_data": y}, model=model)
        posterior = group(xb.sample(99, chains=1, model=model, random_seed=rng), "posterior")
        return {name: values.values[0] for name, values in posterior.items()}

    return uniformity(posterior_draws, np.random.default_rng(1).normal(size=SIMULATIONS))


def calibrate_gibbs():
    model = pymc_models.robust_slope()
    step = xb.BoxGibbs(["sigma", "tau", "a", "u"], model=model, rng=0)

    def posterior_draws(y, truth, rng):
        pm.set_data({"y_data": y}, model=model)
        # The true slope is a draw from its posterior, so the chain needs no warm-up.
        point, kept = model.initial_point() | {"b": np.array(truth["b"])}, []
        for _ in range(18):
            point = step.step(point)[0]
            # The slope's Gaussian likelihood as an independence proposal, against its prior.
            sd = np.exp(point["sigma_log__"]) / np.sqrt(X @ X)
            proposal = rng.normal(X @ (y - point["u"][GROUP]) / (X @ X), sd)
            if rng.random() < ((3 + point["b"] ** 2) / (3 + proposal**2)) ** 2:
                point["b"] = np.array(proposal)
            kept.append(point)
        values = {name: np.array([p[name] for p in kept[1::2]]) for name in point}
        return values | {name: np.exp(values[f"{name}_log__"]) for name in ("sigma", "tau")}

    return uniformity(posterior_draws, np.random.default_rng(1).standard_t(3, SIMULATIONS))


@pytest.mark.parametrize("calibrate", [calibrate_sample, calibrate_gibbs])
def test_the_samplers_are_calibrated(calibrate):
    assert calibrate() > 0.01


@pytest.mark.parametrize(
    ("calibrate", "module"), [(calibrate_sample, box_draws), (calibrate_gibbs, sweeps)]
)
def test_a_sampler_with_standard_deviations_a_fifth_too_large_is_caught(
    calibrate, module, monkeypatch
):
    def biased(*arguments, draw=box_draws.draw_log_variances):
        log_variances, proposals = draw(*arguments)
        return log_variances + 2 * np.log(1.2), proposals

    monkeypatch.setattr(module, "draw_log_variances", biased)
    assert calibrate() < 0.01
