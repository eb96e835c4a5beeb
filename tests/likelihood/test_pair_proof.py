"""The proved maximum of (x | g), against a likelihood from the whole covariance matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from pymc_exactbox import fit
from pymc_exactbox.bounds.pairs import optimum
from pymc_exactbox.likelihood.objectives.gaussian import GaussianDeviance

FORMULA = "y ~ x + (x | g)"


def simulated(seed, root):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(10), 5)
    x, effects = rng.normal(2, 1, 50), rng.normal(size=(10, 2)) @ np.transpose(root)
    return pd.DataFrame({"g": g, "x": x, "y": rng.normal(effects[g, 0] + effects[g, 1] * x)})


def highest(data, is_restricted):
    X, g, y = np.column_stack([np.ones(50), data.x]), data.g.to_numpy(), data.y.to_numpy()

    def deviance(entries):
        scaled, n = X @ [[entries[0], 0], entries[1:]], 50 - 2 * is_restricted
        V = np.eye(50) + scaled @ scaled.T * (g[:, None] == g)
        both = np.column_stack([X, y])
        pivots = np.linalg.cholesky(both.T @ np.linalg.solve(V, both)).diagonal() ** 2
        total = np.linalg.slogdet(V)[1] + is_restricted * np.log(pivots[:2]).sum()
        return total + n * (1 + np.log(2 * np.pi * pivots[2] / n))

    return -min(optimize.minimize(deviance, x).fun for x in ([1, 0, 1], [2, -1, 0.1])) / 2


@pytest.mark.parametrize(
    ("method", "root"), [("REML", [[2, 0], [0.5, 1]]), ("ML", [[1, 0], [0, 0]])]
)
def test_the_bound_is_just_above_the_maximum(method, root):
    data = simulated(0, root)
    result, truth = fit(FORMULA, data, method=method), highest(data, method == "REML")
    assert result.certified
    assert truth <= result.loglik_upper <= result.loglik + 1e-6
    assert result.loglik == pytest.approx(truth, abs=1e-6)


def test_a_search_that_stops_short_is_put_right(monkeypatch):
    data = simulated(0, [[2, 0], [0.5, 1]])
    monkeypatch.setattr(
        GaussianDeviance, "minimise", lambda self: (self.solution(np.array([0.3, 0, 0.3])), True)
    )
    result = fit(FORMULA, data)
    assert result.certified and result.loglik == pytest.approx(highest(data, True), abs=1e-6)


def test_without_a_proof_the_fit_says_why(monkeypatch):
    data = simulated(0, [[2, 0], [0.5, 1]])
    assert "one pair alone" in str(fit(f"{FORMULA} + (1 | h)", data.assign(h=np.arange(50) % 7)))
    monkeypatch.setattr(optimum, "_MOST_BOXES", 500)
    assert "too large for a proof" in str(fit(FORMULA, data))
    monkeypatch.setattr(optimum, "_FEWEST_BOXES", 1)
    result = fit(FORMULA, data)
    assert not result.certified and "boxes left a gap" in str(result)
