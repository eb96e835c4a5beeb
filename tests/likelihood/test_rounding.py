"""Data on which rounding, rather than the search, could make a certificate false."""

import numpy as np
import pandas as pd
import pytest

import pymc_exactbox as xb


def grouped(n=600):
    rng = np.random.default_rng(1)
    g, x = rng.integers(n // 6, size=n), rng.integers(21, size=n)
    # On a grid, so that adding a large number to y or to x is exact.
    y = np.round(256 * (rng.normal(size=n // 6)[g] + 0.3 * x + rng.normal(size=n))) / 256
    return pd.DataFrame({"y": y, "x": x, "g": g})


@pytest.mark.parametrize("mean", [1e8, 1.7e12])
def test_a_large_mean_does_not_move_the_likelihood(mean):
    data = grouped()
    plain, shifted = (xb.fit("y ~ x + (1|g)", d) for d in (data, data.assign(y=data["y"] + mean)))
    assert shifted.certified
    assert shifted.loglik == pytest.approx(plain.loglik, abs=1e-8)


def test_no_certificate_rests_on_a_rounded_response():
    data = grouped()
    result = xb.fit("y ~ x + (1|g)", data.assign(y=data["y"] + 1e10 * data["x"]))
    assert not result.certified
    assert "rounding" in repr(result)


@pytest.mark.parametrize("mean", [0, 100])
def test_a_repeated_record_that_makes_the_likelihood_unbounded_is_not_certified(mean):
    rng = np.random.default_rng(0)
    w = np.exp(3 * rng.normal(size=60))
    y = mean + 0.3 * rng.normal(size=60) + rng.normal(size=60) / w**0.5
    data = pd.DataFrame({"y": y, "w": w, "g": np.arange(60)}).iloc[np.r_[0, :60]]
    result = xb.fit("y ~ 1 + (1|g)", data.reset_index(), weights="w", method="ML")
    assert not result.certified
    summary = " ".join(repr(result).split())
    assert "grows without limit as the residual variance goes to 0" in summary


def test_a_repeated_record_is_noticed_in_an_ill_conditioned_design():
    rng, rows = np.random.default_rng(3), np.r_[0, :30]
    Z = np.tri(30) * np.exp(3 * rng.normal(size=30))
    y = 0.1 * Z @ rng.normal(size=30) + rng.normal(size=30)
    assert xb.fit.from_arrays(y, np.ones(30), Z).certified
    assert not xb.fit.from_arrays(y[rows], np.ones(31), Z[rows]).certified


def test_the_units_of_the_effects_do_not_matter():
    rng = np.random.default_rng(0)
    X, Z, units = np.ones((60, 1)), rng.normal(size=(60, 10)), np.r_[[1e8] * 3, [1.0] * 7]
    y = Z @ rng.normal(size=10) + rng.normal(size=60)
    scaled = xb.fit.from_arrays(y, X, Z * units, effect_cov=np.diag(units**-2))
    assert scaled.loglik == pytest.approx(xb.fit.from_arrays(y, X, Z).loglik, abs=1e-8)


def test_a_large_ill_conditioned_design_keeps_the_proofs_accuracy():
    rng, n, q = np.random.default_rng(0), 400, 300
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (n, q))
    singular = np.geomspace(1, 1e-8, q)
    Z, X = left[:, :q] * singular @ right.T, np.ones((n, 1))
    y = 3e5 * Z @ rng.normal(size=q) + rng.normal(size=n)
    result = xb.fit.from_arrays(y, X, Z)
    effect, residual = result.variances
    sd = np.sqrt(np.r_[effect * singular**2, np.zeros(n - q)] + residual)
    pivots = np.abs(np.linalg.qr(left.T @ np.c_[X, y] / sd[:, None], mode="r").diagonal())
    deviance = 2 * np.log([*sd, pivots[0]]).sum() + pivots[1] ** 2 + (n - 1) * np.log(2 * np.pi)
    assert result.certified
    assert result.loglik == pytest.approx(-deviance / 2, abs=5e-8)
