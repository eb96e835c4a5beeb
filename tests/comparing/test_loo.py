"""`loo` against refitting without each row and each group."""

import arviz as az
import numpy as np
import pymc as pm
import pymc_models
import pytest
import quadrature as dense
import shared_files
from scipy import sparse, stats

import pymc_exactbox as xb
from pymc_exactbox.comparing import cross_validation
from pymc_exactbox.comparing.held_out import HeldOut
from pymc_exactbox.model import FLAT, KNOWN, Effects, MixedModel, Scale

Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SE = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
GRID = np.arange(-14, 9, 0.2)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pointwise(result):
    return result.elpd_i if hasattr(result, "elpd_i") else result.loo_i


def total(result):
    return result.elpd if hasattr(result, "elpd") else result.elpd_loo


def schools(observe=lambda theta: pm.Normal("y", theta, SE, observed=Y, dims="school")):
    with pm.Model(coords={"school": list("abcdefgh")}) as model:
        observe(pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8))
    return model


def refitted_schools(labels, y=Y):
    priors = [stats.halfcauchy(scale=5)]
    return dense.refitted(y, lambda tau: 25 + np.diag(SE**2 + tau**2), priors, [GRID], labels)


@pytest.fixture(scope="module")
def by_school():
    return refitted_schools(np.arange(8))


def test_eight_schools_agree_with_refitting_and_arviz_compares_them(by_school):
    result = xb.loo(schools(), random_seed=0)
    assert pointwise(result).to_numpy() == pytest.approx(by_school, abs=0.015)
    assert list(pointwise(result)["school"]) == list("abcdefgh")
    assert result.pareto_k.max() < 0.7 and not result.warning
    assert total(xb.loo(schools(), random_seed=0)) == total(result)

    with pm.Model(coords={"school": list("abcdefgh")}):
        pm.Normal("y", pm.Normal("mu", 0, 5), SE, observed=Y, dims="school")
        common = xb.loo()
    true = dense.refitted(Y, lambda: 25 + np.diag(SE**2), [], [], np.arange(8))
    assert pointwise(common).to_numpy() == pytest.approx(true, abs=1e-8)
    assert not common.warning
    assert list(az.compare({"varying": result, "common": common}).index) == ["common", "varying"]


def test_groups_are_left_out_whole():
    labels = np.array(list("zzxyxyyw"))
    result = pointwise(xb.loo(schools(), groups=labels, random_seed=0))
    assert list(result["group"]) == list("wxyz")
    assert result.to_numpy() == pytest.approx(refitted_schools(labels), abs=0.02)


def test_an_outlier_is_refitted(monkeypatch):
    y = np.r_[150.0, Y[1:]]
    model = schools(lambda theta: pm.Normal("y", theta, SE, observed=y))
    result, true = xb.loo(model, random_seed=0), refitted_schools(np.arange(8), y)
    assert pointwise(result)[0] == pytest.approx(true[0], abs=1e-3)
    assert total(result) == pytest.approx(pointwise(result).sum())
    assert result.pareto_k[0] == 0 and not result.warning
    monkeypatch.setattr(cross_validation, "_MOST_REFITS", 0)
    with pytest.warns(UserWarning, match="1 rows or groups still have a Pareto k"):
        assert xb.loo(model, random_seed=0).warning


def test_radon_agrees_with_refitting_without_a_county():
    data = shared_files.data("radon")
    data = data[data["county"].isin(data["county"].unique()[2:14])]
    y, floor = data["log_radon"].to_numpy(), data["floor"].to_numpy(float)
    county = np.unique(data["county"], return_inverse=True)[1]
    with pm.Model():
        alpha = pm.Normal("alpha", pm.Normal("mu", 0, 10), pm.Exponential("tau", 1), shape=12)
        mean = alpha[county] + pm.Normal("beta", 0, 10) * floor
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=y)
        result = pointwise(xb.loo(groups=county, random_seed=0)).to_numpy()

    def covariance(tau, sigma):
        same = county[:, None] == county
        return 100 + 100 * np.outer(floor, floor) + tau**2 * same + sigma**2 * np.eye(len(y))

    grids = [np.arange(-9, 1.5, 0.4), np.arange(-0.9, 0.3, 0.1)]
    true = dense.refitted(y, covariance, [stats.expon()] * 2, grids, county)
    assert result == pytest.approx(true, abs=0.05)


@pytest.mark.parametrize("n_folds", [60, 12, 3])
@pytest.mark.parametrize("blocks", ["", "x", "g", "gsx", "ghsxf", "d"])
def test_held_out_densities_are_those_of_the_dense_covariance(blocks, n_folds):
    rng, n = np.random.default_rng(1), 60
    g, h, x = np.eye(9)[rng.integers(9, size=n)], np.eye(30)[np.arange(n) % 30], rng.normal(size=n)
    available = {
        "g": Effects(sparse.csr_array(g), 0),
        "s": Effects(g * (x * (x > -1))[:, None], 1),
        "h": Effects(sparse.csr_array(h), 1),
        "x": Effects(x[:, None], KNOWN),
        "f": Effects(np.ones((n, 1)), FLAT),
        "d": Effects(rng.normal(size=(n, 70)), 0),
    }
    effects = tuple(available[name] for name in blocks)
    y, weight, noise = rng.normal(size=n), rng.uniform(1, 2, n), rng.choice([KNOWN, 2], n)
    model = MixedModel(y, effects, weight, noise, tuple(map(Scale, "abc")))
    fold, points = np.r_[rng.permutation(n) % n_folds], rng.normal(size=(2, 3))
    for point, found in zip(points, HeldOut(model, fold).log_density(points), strict=True):
        v = np.r_[np.exp(point), 1e7, 1.0]
        cov = np.diag(weight * v[noise])
        cov = cov + sum(v[b.scale] * (b.design @ b.design.T) for b in effects)
        rests = [
            dense.log_normal(y[fold != k], cov[fold != k][:, fold != k]) for k in range(n_folds)
        ]
        assert found == pytest.approx(dense.log_normal(y, cov) - np.array(rests), abs=1e-5)


def test_a_log_normal_has_the_density_of_the_observed_values(by_school):
    model = schools(lambda theta: pm.LogNormal("y", theta, SE, observed=np.exp(Y)))
    assert pointwise(xb.loo(model, random_seed=0)).data == pytest.approx(by_school - Y, abs=0.015)


def test_effects_written_into_a_covariance_give_the_same(by_school):
    with pm.Model():
        cov = np.diag(SE**2) + pm.HalfCauchy("tau", 5) ** 2 * np.eye(8)
        pm.MvNormal("y", pm.Normal("mu", 0, 5) * np.ones(8), cov, observed=Y)
        assert pointwise(xb.loo(random_seed=0)).data == pytest.approx(by_school, abs=0.015)


def test_several_observed_variables_are_left_out_together_or_by_name(by_school):
    def observe(theta):
        pm.Normal("late", theta[:3], SE[:3], observed=Y[:3])
        pm.LogNormal("early", theta[3:], SE[3:], observed=np.exp(Y[3:]))

    model, true = schools(observe), by_school - np.r_[0, 0, 0, Y[3:]]
    assert pointwise(xb.loo(model, random_seed=0)).data == pytest.approx(true, abs=0.015)
    for labels in (None, np.arange(5)):
        result = xb.loo(model, groups={"early": labels}, random_seed=0)
        assert pointwise(result).data == pytest.approx(true[3:], abs=0.015)
    with pytest.raises(ValueError, match="all the variables that it names, or for none"):
        xb.loo(model, groups={"early": None, "late": [0, 1, 2]})


def test_missing_values_are_not_rows(by_school):
    def observe(theta):
        pm.Normal("y", theta[np.r_[2, :8]], np.r_[4, SE], observed=np.r_[np.nan, Y])

    with pytest.warns(UserWarning, match="missing values"):
        model = schools(observe)
    assert pointwise(xb.loo(model, random_seed=0)).data == pytest.approx(by_school, abs=0.015)
    with pytest.raises(ValueError, match=r"each of the 8 values.*labels of the missing"):
        xb.loo(model, groups=np.arange(9))


def test_folds_that_cross_many_groups_are_refitted(monkeypatch):
    rng = np.random.default_rng(0)
    y, fold = rng.normal(size=240), np.arange(240) % 2
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=240)
        pm.LogNormal("y", u, 0.5, observed=np.exp(y))
    grids, priors = [np.arange(-0.6, 0.3, 0.03)], [stats.halfnorm()]
    true = dense.refitted(y, lambda tau: (tau**2 + 0.25) * np.eye(240), priors, grids, fold)
    result = pointwise(xb.loo(model, groups=fold, random_seed=0))
    assert result.data == pytest.approx(true - np.bincount(fold, y), abs=2e-3)
    monkeypatch.setattr(cross_validation, "_MOST_FORCED_REFITS", 1)
    with pytest.raises(xb.UnsupportedModelError, match="refit the model 2 times"):
        xb.loo(model, groups=fold)
    monkeypatch.undo()
    monkeypatch.setattr(cross_validation, "DEFAULT_MAX_BOXES", 4)
    with pytest.raises(xb.UnsupportedModelError, match="log evidence only to"):
        xb.loo(model, groups=fold)


@pytest.mark.parametrize(("spoilt", "refits", "draws"), [(2, False, 3998), (100, True, 4000)])
def test_rounding_drops_a_few_draws_or_forces_refits(spoilt, refits, draws, by_school, monkeypatch):
    log_density = HeldOut.log_density

    def spoil(self, points):
        return np.where(np.arange(4000)[:, None] < spoilt, np.nan, log_density(self, points))

    monkeypatch.setattr(HeldOut, "log_density", spoil)
    result = xb.loo(schools(), random_seed=0)
    assert (bool((result.pareto_k == 0).all()), result.n_samples) == (refits, draws)
    assert pointwise(result).data == pytest.approx(by_school, abs=0.015)


def test_a_group_that_alone_informs_a_flat_coefficient_is_named():
    labels = np.array(list("aabbbccc"))
    model = schools(lambda u: pm.Normal("y", u + pm.Flat("b") * (labels == "b"), SE, observed=Y))
    with pytest.raises(xb.ImproperPosteriorError, match="cannot predict group b"):
        xb.loo(model, groups=labels)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda u: pm.MvNormal("y", u, np.diag(SE**2) + 3, observed=Y), "'y'.*diagonal term"),
        (
            lambda u: pm.GaussianRandomWalk("y", u[0], 9, init_dist=pm.Normal.dist(), observed=Y),
            "part of 'y', which has a .*Walk",
        ),
    ],
)
def test_rows_that_are_not_observations_are_refused(observe, message):
    with pytest.raises(xb.UnsupportedModelError, match=message):
        xb.loo(schools(observe))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0, 1], "each of the 40 values of 'y'"),
        (np.zeros(40), "at least two"),
        ([None, *range(39)], "no label for row 0"),
        ({"z": None}, "observes \\['y'\\]"),
    ],
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises(ValueError, match=message):
        xb.loo(pymc_models.intercepts(), groups=groups)
