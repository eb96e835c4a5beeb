"""Standard errors of predictions, against dense formulas."""

import numpy as np
import pandas as pd
import pytest
from likelihood.simulated import panel, same, with_intercept
from scipy import linalg

from pymc_exactbox.likelihood import fit

DATA = panel(seed=1)
X = with_intercept(DATA.x)
NEW = pd.DataFrame({"x": [-2.0, 0.3, 4.0, np.nan], "g": [0, 5, 77, 1], "item": [2, 9, 1, 1]})


def kriging_errors(V, fixed, new_fixed, cross, own):
    """Given the covariance of the data, theirs with the new means, and the new means' variances."""
    weights = np.linalg.solve(V, cross)
    left = new_fixed - weights.T @ fixed
    covariance = np.linalg.inv(fixed.T @ np.linalg.solve(V, fixed))
    return np.sqrt(own - np.sum(cross * weights, axis=0) + np.sum(left @ covariance * left, axis=1))


@pytest.mark.parametrize("correlation", [None, "ar1(t | g)"])
def test_slopes_crossed_effects_and_new_groups(correlation):
    result = fit("y ~ x + (x | g) + (1 | item)", DATA, weights="w", correlation=correlation)
    v, covariance = result.variances, result.covariances.iloc[0]
    G = np.array([[v["g|Intercept"], covariance], [covariance, v["g|x"]]])

    def shared(a, b):
        of_g, of_item = (np.equal.outer(a[k].to_numpy(), b[k].to_numpy()) for k in ("g", "item"))
        return (
            of_g * (with_intercept(a.x) @ G @ with_intercept(b.x).T) + of_item * v["item|Intercept"]
        )

    lags, sd = np.abs(DATA.t.to_numpy() - DATA.t.to_numpy()[:, None]), DATA.w.to_numpy() ** -0.5
    noise = same(DATA.g) * result.structure.get("phi", 0.0) ** lags * np.outer(sd, sd)
    V = shared(DATA, DATA) + v["Residual"] * noise
    for new, found in ((NEW, result.predict_se(NEW)), (DATA, result.predict_se())):
        own = shared(new, new).diagonal()
        expected = kriging_errors(V, X, with_intercept(new.x), shared(DATA, new), own)
        np.testing.assert_allclose(found, expected, rtol=1e-8)
    expected = np.sqrt(np.sum(X @ result.fixed_cov.to_numpy() * X, axis=1))
    np.testing.assert_allclose(result.predict_se(DATA[["x"]], effects=False), expected)


def test_a_fit_from_arrays():
    Z, K = np.eye(12)[DATA.g], linalg.toeplitz(0.6 ** np.arange(12))
    result = fit.from_arrays(DATA.y.to_numpy(), X, Z, effect_cov=K)
    shared = result.variances["Z"] * Z @ K @ Z.T
    V = shared + result.variances["Residual"] * np.eye(len(X))
    expected = kriging_errors(V, X, X, shared, shared.diagonal())
    np.testing.assert_allclose(result.predict_se({"X": X, "Z": Z}), expected, rtol=1e-8)


def test_a_family_on_both_scales():
    result = fit("cbind(hits, 8 - hits) ~ x + (1 | g)", DATA, family="binomial", link="cloglog")
    hazard = np.exp(result.predict(scale="link").to_numpy())
    slope, p = hazard * np.exp(-hazard), -np.expm1(-hazard)
    shared = result.variances.iloc[0] * same(DATA.g)
    weights = np.linalg.solve(shared + np.diag(p * (1 - p) / (8 * slope**2)), shared)
    left = X - weights.T @ X
    variance = shared.diagonal() - np.sum(shared * weights, axis=0)
    variance += np.sum(left @ result.fixed_cov.to_numpy() * left, axis=1)
    np.testing.assert_allclose(result.predict_se(scale="link"), np.sqrt(variance), rtol=1e-7)
    np.testing.assert_allclose(result.predict_se(), slope * np.sqrt(variance), rtol=1e-7)


def test_a_non_linear_mean_that_is_linear():
    curve = fit("y ~ a + b * x ~ (b | g)", DATA, start={"a": 1, "b": 1})
    line = fit("y ~ x + (0 + x | g)", DATA, method="ML")
    np.testing.assert_allclose(curve.predict_se(NEW), line.predict_se(NEW), rtol=1e-4)


def test_without_fixed_or_random_effects():
    only_effects = fit("y ~ 0 + (1 | g)", DATA)
    expected = only_effects.blup_sds["g|Intercept"][DATA.g]
    np.testing.assert_allclose(only_effects.predict_se(), expected)
    np.testing.assert_allclose(fit("y ~ 1", DATA).predict_se(), DATA.y.sem())


def test_survey_weights_have_errors_only_for_the_fixed_part():
    result = fit("y ~ 1 + (1 | g)", DATA.assign(one=1.0), survey_weights=["w", "one"])
    np.testing.assert_allclose(result.predict_se(effects=False), result.fixed_se.iloc[0])
    with pytest.raises(ValueError, match="only effects=False"):
        result.predict_se()
