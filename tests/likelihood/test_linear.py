"""Linear fits against dense matrices, and the claims of `.certified`."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from likelihood.simulated import (
    assert_is_maximum,
    dense_loglik,
    gls,
    maximum,
    panel,
    same,
    with_intercept,
)
from scipy import sparse

from pymc_exactbox.likelihood import fit, proof

DATA = panel()
X, EYE = with_intercept(DATA.x), np.eye(len(DATA))


@pytest.mark.parametrize("method", ["REML", "ML"])
def test_weighted_fit_with_offset_matches_dense_algebra(method):
    result = fit("y ~ x + (x || g)", DATA, method=method, weights="w", offset="t / 2")
    y, parts = DATA.y - DATA.t / 2, [same(DATA.g), same(DATA.g) * np.outer(DATA.x, DATA.x)]

    def covariance(v):
        return v[0] * parts[0] + v[1] * parts[1] + np.diag(v[2] / DATA.w)

    assert result.certified
    assert 0 <= result.loglik_upper - result.loglik <= 1e-6
    assert_is_maximum(
        result, lambda v: dense_loglik(y, X, covariance(v), method == "REML"), result.variances
    )
    coefficients, spread = gls(y, X, covariance(result.variances.to_numpy()))
    assert result.fixed.to_numpy() == pytest.approx(coefficients)
    assert result.fixed_cov.to_numpy() == pytest.approx(spread)


def test_blups_and_their_sds_are_the_gaussian_conditional():
    result = fit("y ~ x + (x | g) + (1 | item)", DATA)
    v, c = result.variances, result.covariances.iloc[0]
    G = np.array([[v["g|Intercept"], c], [c, v["g|x"]]])
    V = X @ G @ X.T * same(DATA.g) + v["item|Intercept"] * same(DATA["item"]) + v["Residual"] * EYE
    cross = np.array([(X @ G)[:, 1] * (DATA.g == level) for level in range(12)])
    modes = cross @ np.linalg.solve(V, DATA.y - X @ result.fixed)
    variances = G[1, 1] - np.diag(cross @ np.linalg.solve(V, cross.T))
    assert not result.certified
    assert result.loglik == pytest.approx(dense_loglik(DATA.y, X, V))
    assert result.blups["g|x"].to_numpy() == pytest.approx(modes)
    assert result.blup_sds["g|x"].to_numpy() == pytest.approx(np.sqrt(variances))


def test_balanced_one_way_has_the_anova_estimates_and_an_exact_zero():
    groups, within = np.repeat(np.arange(5), 4), np.tile([-3.0, -1.0, 1.0, 3.0], 5)
    for certify in (True, False):
        wide = fit("y ~ (1 | g)", {"g": groups, "y": 2.0 * groups + within}, certify=certify)
        assert wide.variances.tolist() == pytest.approx([10 - 5 / 3, 20 / 3])
        assert (wide.certified, wide.boundary) == (certify, False)
        narrow = fit("y ~ (1 | g)", {"g": groups, "y": 0.1 * groups + within}, certify=certify)
        assert narrow.variances["g|Intercept"] == 0.0
        assert narrow.boundary


def test_meta_analysis_with_two_peaks_is_certified_at_the_higher():
    data = pd.DataFrame({"y": [0, 0.01, -0.01, 7.5, -7.5], "v": [1e-3] * 3 + [3, 3], "s": range(5)})
    result = fit("y ~ (1 | s)", data, sampling_variance="v")
    grid = np.append(0, np.geomspace(1e-5, 1e3, 3000))
    heights = [dense_loglik(data.y, np.ones((5, 1)), np.diag(data.v + tau)) for tau in grid]
    assert result.certified
    assert max(heights) <= result.loglik_upper + 1e-9
    assert result.loglik == pytest.approx(max(heights), abs=1e-4)
    assert result.rivals["loglik"].tolist() == pytest.approx([heights[0]])
    assert "1 other peak" in str(result)


@pytest.mark.parametrize("seed", range(12))
def test_no_point_beats_a_certified_bound(seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(5), [1, 1, 2, 15, 20])
    y = rng.normal(size=len(g)) + (rng.normal(size=5) * [3, 3, 2, 0.1, 0.1])[g]
    result = fit("y ~ (1 | g)", {"y": y, "g": g}, method="ML" if seed % 2 else "REML")

    def loglik(logs):
        V = np.exp(logs[0]) * same(g) + np.exp(logs[1]) * np.eye(len(g))
        return dense_loglik(y, np.ones((len(g), 1)), V, seed % 2 == 0)

    best = max(maximum(loglik, [start, 0.0]) for start in (-5.0, 2.0))
    assert result.certified
    assert best <= result.loglik_upper + 1e-9
    assert result.loglik == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("fault", [{"proved": False, "reason": "out of boxes"}, {"loglik": 1.0}])
def test_an_unfinished_or_inconsistent_proof_certifies_nothing(monkeypatch, fault):
    honest, expected = proof.maximise_likelihood, fit("y ~ x + (1 | g)", DATA)
    monkeypatch.setattr(
        proof, "maximise_likelihood", lambda *a, **k: replace(honest(*a, **k), **fault)
    )
    result = fit("y ~ x + (1 | g)", DATA)
    assert not result.certified
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-8)


def test_seven_variances_are_not_certified():
    result = fit("y ~ x + (x || g) + (x || top) + (x || item)", DATA)
    assert not result.certified
    assert "7 variances" in " ".join(str(result).split())


@pytest.mark.parametrize("bar", ["|", "||"])
def test_units_do_not_matter(bar):
    formula, shift = f"y ~ x + (x {bar} g)", 2e7 * (bar == "|")
    plain = fit(formula, DATA, method="ML")
    scaled = fit(formula, DATA.assign(y=1e-6 * DATA.y + 1, x=1e4 * DATA.x + shift), method="ML")
    assert scaled.certified == plain.certified
    assert scaled.loglik == pytest.approx(plain.loglik + len(DATA) * np.log(1e6), abs=1e-5)
    assert scaled.variances["g|x"] == pytest.approx(1e-20 * plain.variances["g|x"], rel=1e-4, abs=0)


def test_without_random_terms_it_is_least_squares():
    result = fit("y ~ x", DATA)
    coefficients, (squares,) = np.linalg.lstsq(X, DATA.y, rcond=None)[:2]
    assert result.fixed.to_numpy() == pytest.approx(coefficients)
    assert result.variances["Residual"] == pytest.approx(squares / (len(DATA) - 2))
    assert result.t_tests()["df"].tolist() == pytest.approx([len(DATA) - 2] * 2)


def test_fixed_effect_meta_analysis_is_the_weighted_mean():
    result = fit("y ~ 1", DATA, sampling_variance="w")
    assert result.fixed["Intercept"] == pytest.approx(np.average(DATA.y, weights=1 / DATA.w))
    assert result.confint().loc["Intercept", "upper"] == pytest.approx(
        result.fixed["Intercept"] + 1.959964 * np.sum(1 / DATA.w) ** -0.5
    )


def test_arrays_give_the_formula_fit():
    designs = {"g": sparse.coo_matrix(pd.get_dummies(DATA.g)), "item": pd.get_dummies(DATA["item"])}
    result = fit.from_arrays(DATA.y, X, designs, weights=DATA.w)
    expected = fit("y ~ x + (1 | g) + (1 | item)", DATA, weights="w")
    assert result.certified
    assert result.loglik == pytest.approx(expected.loglik)
    listed = fit.from_arrays(DATA.y, X, list(designs.values()), weights=DATA.w)
    assert listed.variances["Z1"] == pytest.approx(result.variances["item"])
    assert result.variances.tolist() == pytest.approx(expected.variances.tolist(), rel=1e-5)
    assert result.predict({"X": X, "Z": designs}).to_numpy() == pytest.approx(
        expected.fitted.to_numpy(), abs=1e-5
    )


def test_arrays_with_a_known_covariance():
    K = np.exp(-np.abs(np.subtract.outer(DATA.x.to_numpy(), DATA.x.to_numpy())))
    ones = X[:, :1]
    result = fit.from_arrays(DATA.y, ones, EYE, effect_cov=K)
    assert result.certified
    assert_is_maximum(
        result, lambda v: dense_loglik(DATA.y, ones, v[0] * K + v[1] * EYE), result.variances
    )
    G = result.variances["Z"] * K
    gain = G @ np.linalg.inv(G + result.variances["Residual"] * EYE)
    assert result.blups["Z"].to_numpy() == pytest.approx(gain @ (DATA.y - result.fixed["X0"]))
    assert result.blup_sds["Z"].to_numpy() == pytest.approx(np.sqrt(np.diag(G - gain @ G)))


def test_residual_variance_can_be_exactly_zero():
    y = np.sin(np.arange(30) / 4)
    walk, ones = np.tri(30), np.ones((30, 1))
    result = fit.from_arrays(y, ones, walk)
    assert result.certified and result.boundary
    assert result.variances["Residual"] == 0.0
    assert result.loglik == pytest.approx(
        dense_loglik(y, ones, result.variances["Z"] * walk @ walk.T)
    )
    assert result.fitted.to_numpy() == pytest.approx(y, abs=1e-6)
    assert result.t_tests()["df"].iloc[0] == pytest.approx(29, rel=0.01)
    assert "'Residual' is 0" in str(result)


def test_a_response_constant_within_groups_is_reported():
    with pytest.warns(UserWarning, match="residual variance tends to zero"):
        result = fit("y ~ (1 | g)", DATA.assign(y=np.sin(DATA.g)))
    assert not result.certified and not result.converged
    assert "NOT CONVERGED" in str(result)


def test_a_group_among_the_fixed_effects_is_reported():
    with pytest.warns(UserWarning, match="'arm.Intercept' is not identified"):
        assert not fit("y ~ arm + (1 | arm)", DATA).certified


@pytest.mark.parametrize("terms", ["(1 | g) + (1 | g:top)", "(x | g) + (t | g)"])
def test_one_effect_written_twice_is_reported(terms):
    with pytest.warns(UserWarning, match="only the sum of the variances"):
        assert not fit(f"y ~ x + {terms}", DATA).certified


def test_a_fit_survives_pickling_and_later_edits_of_the_data():
    data = DATA.copy()
    result = fit("y ~ scale(x) * arm + (1 | g)", data, correlation="ar1(t | g)")
    expected = fit("y ~ scale(x) * arm + (1 | g)", DATA, correlation="ar1(t | g)").f_tests()
    data.loc[:, "x"] = 0.0
    restored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(restored.f_tests(), expected)
    pd.testing.assert_series_equal(restored.predict(DATA), result.fitted)


def test_importing_needs_no_bayesian_or_plotting_library():
    code = "import sys, pymc_exactbox.likelihood; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"pymc", "pytensor", "arviz", "matplotlib"} & set(loaded.stdout.split())
