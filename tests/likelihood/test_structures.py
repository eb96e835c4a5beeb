"""Each structure against a dense multivariate normal, written out from its definition."""

import numpy as np
import pytest
from likelihood.simulated import assert_is_maximum, dense_loglik, panel, same, with_intercept
from scipy import signal

from pymc_exactbox.likelihood import fit

DATA = panel(seed=4, groups=30)
X, EYE, GROUP = with_intercept(DATA.x), np.eye(len(DATA)), same(DATA.g)
T, ARM = DATA.t.to_numpy(), DATA.arm.map({"a": 0, "b": 1, "c": 2}).to_numpy()
LAG = np.abs(np.subtract.outer(T, T))
PLACE = DATA.groupby("g").cumcount().to_numpy()
DISTANCE = np.hypot(*(np.subtract.outer(v, v) for v in DATA[["east", "north"]].to_numpy().T))


def arma(phi, theta):
    impulse = signal.lfilter([1, *theta], [1, *np.negative(phi)], np.arange(3000) == 0)
    covariances = np.array([impulse[lag:] @ impulse[: 3000 - lag] for lag in range(6)])
    return covariances[LAG.astype(int)] / covariances[0]


def unstructured(values):
    matrix = np.zeros((6, 6))
    matrix[np.triu_indices(6, 1)] = values
    return (matrix + matrix.T)[np.ix_(T.astype(int) - 1, T.astype(int) - 1)]


CORRELATIONS = {
    "compound_symmetric(1 | g)": lambda p: p[0],
    "unstructured(t | g)": unstructured,
    "ar1(t | g)": lambda p: p[0] ** LAG,
    "ar1(1 | g)": lambda p: p[0] ** np.abs(np.subtract.outer(PLACE, PLACE)),
    "car1(t / 3 | g)": lambda p: p[0] ** (LAG / 3),
    "arma(t | g, p=2)": lambda p: arma(p, []),
    "arma(t | g, q=2)": lambda p: arma([], p),
    "arma(t | g, p=1, q=2)": lambda p: arma(p[:1], p[1:]),
    "exponential(east + north | g)": lambda p: np.exp(-DISTANCE / p[0]),
    "gaussian(t | g, nugget=True)": lambda p: (1 - p[1]) * np.exp(-((LAG / p[0]) ** 2)),
    "linear(t | g)": lambda p: (1 - LAG / p[0]) * (p[0] > LAG),
    "rational(east + north | g)": lambda p: 1 / (1 + (DISTANCE / p[0]) ** 2),
    "spherical(t | g)": lambda p: (1 - 1.5 * LAG / p[0] + 0.5 * (LAG / p[0]) ** 3) * (p[0] > LAG),
}
SCALES = {
    "by(arm)": lambda p: np.append(1, p)[ARM],
    "fixed(t)": lambda p: np.sqrt(T),
    "power(t)": lambda p: T ** p[0],
    "power(t | arm)": lambda p: T ** p[ARM],
    "constant_power(x)": lambda p: p[1] + np.abs(X[:, 1]) ** p[0],
    "exponential(x)": lambda p: np.exp(p[0] * X[:, 1]),
    "power(t) * by(arm) * power(w)": lambda p: (
        T ** p[0] * np.r_[1, p[1:3]][ARM] * DATA.w.to_numpy() ** p[3]
    ),
}


def correlation_matrix(name, parameters):
    return np.where(EYE, 1.0, GROUP * CORRELATIONS[name](parameters))


@pytest.mark.parametrize("name", CORRELATIONS)
def test_correlation_beside_a_crossed_effect(name):
    truth = correlation_matrix("ar1(t | g)", [0.6]) + 0.2 * EYE + same(DATA["item"])
    y = np.linalg.cholesky(truth) @ np.random.default_rng(1).normal(size=len(DATA))
    result = fit("y ~ x + (1 | item)", DATA.assign(y=y), correlation=name)

    def loglik(p):
        return dense_loglik(
            y, X, p[0] * same(DATA["item"]) + p[1] * correlation_matrix(name, p[2:])
        )

    assert result.converged and not result.certified
    assert_is_maximum(result, loglik, [*result.variances, *result.structure])


@pytest.mark.parametrize("name", SCALES)
def test_variance_function(name):
    result = fit("y ~ x + (1 | g)", DATA, variance=name, method="ML")

    def loglik(p):
        return dense_loglik(
            DATA.y, X, p[0] * GROUP + np.diag(p[1] * SCALES[name](p[2:]) ** 2), False
        )

    assert result.certified == (name == "fixed(t)")
    assert_is_maximum(result, loglik, [*result.variances, *result.structure])


def test_one_long_series():
    result = fit("y ~ x", DATA, correlation="exponential(east + north, nugget=True)")

    def loglik(p):
        return dense_loglik(DATA.y, X, p[0] * ((1 - p[2]) * np.exp(-DISTANCE / p[1]) + p[2] * EYE))

    assert_is_maximum(result, loglik, [*result.variances, *result.structure])


@pytest.mark.parametrize("scale", ["weights", "sampling_variance"])
def test_held_structure_is_certified_and_whitens_the_residuals(scale):
    options = {"variance": "power(t)", "correlation": "ar1(t | g)", scale: "w"}
    result = fit("y ~ x + (1 | g)", DATA, hold={"power": 0.3, "phi": 0.4}, **options)
    sd = T**0.3 * DATA.w.to_numpy() ** (-0.5 if scale == "weights" else 0.5)
    errors = np.outer(sd, sd) * correlation_matrix("ar1(t | g)", [0.4])

    def loglik(v):
        return dense_loglik(DATA.y, X, v[0] * GROUP + v[1:].prod() * errors)

    assert result.certified
    assert result.n_parameters == 2 + len(result.variances)
    assert_is_maximum(result, loglik, result.variances)
    order = np.lexsort((T, DATA.g))
    root = np.linalg.cholesky(result.variances.get("Residual", 1.0) * errors[np.ix_(order, order)])
    expected = np.linalg.solve(root, result.residuals().to_numpy()[order])
    assert result.residuals("normalized").to_numpy()[order] == pytest.approx(expected)


def test_holding_the_estimates_proves_the_rest():
    options = {"variance": "by(arm)", "correlation": "arma(t | g, p=1, q=1)"}
    free = fit("y ~ x + (1 | g)", DATA, **options)
    held = fit("y ~ x + (1 | g)", DATA, hold=free.structure, **options)
    partly = fit("y ~ x + (1 | g)", DATA, hold=free.structure.iloc[:1], **options)
    assert held.certified and not partly.certified
    assert [held.loglik, partly.loglik] == pytest.approx([free.loglik] * 2, abs=1e-6)


@pytest.mark.parametrize(
    ("shape", "hold", "build", "certified"),
    [
        ("diagonal", None, lambda p: np.diag(p[:3]), True),
        ("identity", None, lambda p: p[0] * np.eye(3), True),
        ("compound_symmetric", None, lambda p: p[0] * np.where(np.eye(3), 1, p[4]), False),
        ("compound_symmetric", {"g|rho": 0.3}, lambda p: p[0] * np.where(np.eye(3), 1, 0.3), True),
    ],
)
def test_effect_covariance(shape, hold, build, certified):
    data = DATA.assign(y=DATA.y + np.random.default_rng(0).normal(size=(30, 3))[DATA.g, ARM])
    result = fit("y ~ x + (0 + arm | g)", data, effect_cov={"g": shape}, hold=hold)

    def loglik(p):
        return dense_loglik(data.y, X, GROUP * build(p)[np.ix_(ARM, ARM)] + p[3] * EYE)

    assert result.certified == certified
    assert_is_maximum(result, loglik, [*result.variances, *result.correlations.iloc[:1]])


def test_blocks_can_differ():
    shapes = {"g": ["unstructured", "identity"]}
    result = fit("y ~ x + (x | g) + (0 + arm | g)", DATA, effect_cov=shapes)

    def loglik(p):
        first = X @ np.array([[p[0], p[6]], [p[6], p[1]]]) @ X.T
        return dense_loglik(DATA.y, X, GROUP * (first + p[2] * same(ARM)) + p[5] * EYE)

    assert_is_maximum(result, loglik, [*result.variances, *result.covariances])


def test_simulation_has_the_fitted_covariance():
    options = {"variance": "power(t)", "correlation": "ar1(t | g)", "weights": "w"}
    result = fit("y ~ x + (1 | item)", DATA, hold={"power": 0.5, "phi": 0.7}, **options)
    sd = np.sqrt(result.variances["Residual"] * T / DATA.w.to_numpy())
    V = np.outer(sd, sd) * correlation_matrix("ar1(t | g)", [0.7])
    V += result.variances["item|Intercept"] * same(DATA["item"])
    draws = result.simulate(4000, random_seed=0).to_numpy() - (X @ result.fixed)[:, None]
    white = np.linalg.solve(np.linalg.cholesky(V), draws)
    assert np.abs(white @ white.T / 4000 - EYE).max() < 0.09


def test_autocorrelation_and_variogram_by_their_definitions():
    result = fit("y ~ x", DATA)
    r = result.residuals("normalized").to_numpy()
    variogram = result.variogram("t | g")
    halves = 0.5 * np.subtract.outer(r, r) ** 2
    assert variogram["distance"].tolist() == [1, 2, 3, 4, 5]
    expected = [halves[(GROUP == 1) & (lag == LAG)].mean() for lag in range(1, 6)]
    assert variogram["semivariance"].tolist() == pytest.approx(expected)
    binned = result.variogram("east + north | g", bins=4)
    assert len(binned) == 4
    assert binned["n_pairs"].sum() == (GROUP.sum() - len(r)) / 2

    ordered = DATA.assign(r=r).sort_values("t")
    products = ordered.r * ordered.groupby("g").r.shift(2)
    row = result.autocorrelation("t | g").loc[2]
    assert row.tolist() == pytest.approx([products.mean() / np.mean(r**2), products.count()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "ar2(t | g)"}, "must be one of"),
        ({"correlation": "ar1"}, r"ar1\(position \| group\)"),
        ({"correlation": "ar1(t)"}, "same position"),
        ({"correlation": "ar1(x | g)"}, "whole-number times"),
        ({"correlation": "ar1(t | g, phi=0.5)"}, "hold="),
        ({"correlation": "ar1(east + north | g)"}, "one position"),
        ({"correlation": "ar1(1 | x)"}, "nothing to correlate"),
        ({"correlation": "arma(t | g)"}, "orders p= and q="),
        ({"correlation": "unstructured(x | g)"}, "positions"),
        ({"correlation": "arma(t | g, p=2)", "hold": {"phi1": 0.2}}, "or none; 'phi2'"),
        ({"correlation": "ar1(t | g)", "hold": {"phi": 1.5}}, "between -1 and 1"),
        ({"correlation": "ar1(t | g)", "hold": {"phi": 1.0}}, "not positive definite"),
        ({"correlation": "arma(t | g, p=1)", "hold": {"phi1": 1.5}}, "not positive definite"),
        ({"correlation": "ar1(t | g)", "hold": {"Phi": 0.5}}, "Did you mean 'phi'"),
        ({"variance": "power(t - 1)"}, "variance of zero"),
        ({"variance": "by(arm)", "hold": {"ratio[b]": 0}}, "zero or infinite"),
        ({"variance": "power(t) + by(arm)"}, "must be one of"),
        ({"variance": "power(arm)"}, "'arm' holds text"),
        ({"effect_cov": {"h": "diagonal"}}, "not a group"),
        ({"effect_cov": {"g": "pdDiag"}}, "must be one of"),
        ({"effect_cov": {"g": ["identity"] * 2}}, "lists 2 blocks"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        fit("y ~ x + (1 | g)", DATA, **options)
