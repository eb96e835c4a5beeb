"""Tests, intervals and predictions against textbook results and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from likelihood.simulated import dense_loglik, maximum, panel, same, with_intercept
from scipy import stats

from pymc_exactbox.likelihood import anova, fit

DATA = panel()
X, EYE = with_intercept(DATA.x), np.eye(len(DATA))
DROP = stats.chi2.ppf(0.9, 1) / 2


def test_balanced_split_plot_has_the_classical_f_tests():
    data = panel(keep=1.0)
    result = fit("y ~ factor(top) * factor(t) + (1 | g)", data)

    def mean(*keys):
        return data.groupby(list(keys)).y.transform("mean")

    whole = np.sum((mean("g") - mean("top")) ** 2) / 8
    within = np.sum((data.y - mean("g") - mean("top", "t") + mean("top")) ** 2) / 40
    between, by_time = (np.sum((mean(key) - data.y.mean()) ** 2) for key in ("top", "t"))
    table = result.f_tests()
    assert table["num_df"].tolist() == [3, 5, 15]
    assert table["den_df"].tolist() == pytest.approx([8, 40, 40], rel=1e-5)
    assert table["F"].iloc[:2].tolist() == pytest.approx(
        [between / 3 / whole, by_time / 5 / within]
    )
    assert table["p"].iloc[0] == pytest.approx(stats.f.sf(between / 3 / whole, 3, 8), rel=1e-4)
    pd.testing.assert_frame_equal(anova(result), table)


def test_type_three_tests_are_those_of_sum_contrasts():
    treatment = fit("y ~ arm * factor(top) + (1 | g)", DATA).f_tests()
    summed = fit("y ~ C(arm, Sum) * C(top, Sum) + (1 | g)", DATA)
    arms = [name for name in summed.fixed.index if name.startswith("C(arm") and ":" not in name]
    assert treatment.loc["arm", "F"] == pytest.approx(summed.wald(arms).statistic / 2, rel=1e-5)
    assert treatment["F"].tolist() == pytest.approx(summed.f_tests()["F"].tolist(), rel=1e-5)


def test_satterthwaite_gives_welchs_degrees_of_freedom():
    data = DATA[DATA.arm != "c"]
    row = fit("y ~ arm", data, variance="by(arm)").t_tests().loc["arm[b]"]
    welch = stats.ttest_ind(data.y[data.arm == "b"], data.y[data.arm == "a"], equal_var=False)
    assert row[["t", "df", "p"]].tolist() == pytest.approx(
        [welch.statistic, welch.df, welch.pvalue], rel=1e-5
    )


def test_profile_ends_are_where_the_likelihood_has_dropped():
    result = fit("y ~ x + (1 | g)", DATA)
    table, top = result.confint(level=0.9), fit("y ~ x + (1 | g)", DATA, method="ML").loglik

    def covariance(between, within):
        return between**2 * same(DATA.g) + within**2 * EYE

    for end in table.loc["sd(g|Intercept)", ["lower", "upper"]]:
        best = maximum(
            lambda p, end=end: dense_loglik(DATA.y, X, covariance(end, p[0]), False), [1]
        )
        assert best == pytest.approx(top - DROP, abs=1e-4)
    for end in table.loc["x", ["lower", "upper"]]:
        held = fit("y ~ (1 | g)", DATA, offset=end * DATA.x, method="ML")
        assert held.loglik == pytest.approx(top - DROP, abs=1e-4)


def test_profile_of_a_structure_parameter():
    options = {"correlation": "ar1(t | g)", "method": "ML", "certify": False}
    result = fit("y ~ x + (1 | g)", DATA, **options)
    for end in result.confint("phi", level=0.9).loc["phi", ["lower", "upper"]]:
        held = fit("y ~ x + (1 | g)", DATA, hold={"phi": end}, **options)
        assert held.loglik == pytest.approx(result.loglik - DROP, abs=1e-4)


def test_intervals_stop_at_the_boundary():
    result = fit(
        "y ~ x + (1 | arm)", DATA.assign(y=DATA.y - DATA.groupby("arm").y.transform("mean"))
    )
    _, lower, upper = result.confint("arm|Intercept").iloc[0]
    assert lower == 0 < upper
    assert result.confint("arm|Intercept", method="wald")["upper"].isna().all()
    with pytest.raises(ValueError, match="boundary"):
        result.wald("arm|Intercept")


def test_wald_intervals_of_a_regression():
    result = fit("y ~ x", DATA, method="ML")
    table, z = result.confint(method="wald"), np.array([-1.959964, 1.959964])
    sd = np.sqrt(result.variances["Residual"]) * np.exp(z / np.sqrt(2 * len(DATA)))
    assert table.iloc[0, 1:].tolist() == pytest.approx(sd)
    assert table.loc["x"].iloc[1:].tolist() == pytest.approx(
        result.fixed["x"] + z * result.fixed_se["x"]
    )


def test_anova_refits_by_ml_only_when_the_fixed_effects_differ():
    small, large = fit("y ~ (1 | g)", DATA), fit("y ~ x + (1 | g)", DATA)
    table = anova(large, small)
    by_ml = [fit(one.formula, DATA, method="ML").loglik for one in (small, large)]
    assert table["method"].tolist() == ["ML", "ML"]
    assert table["loglik"].tolist() == pytest.approx(by_ml)
    assert table["p"].iloc[1] == pytest.approx(stats.chi2.sf(2 * np.diff(by_ml)[0], 1))
    assert table["p_boundary"].isna().all()

    row = anova(large, fit("y ~ x + (x | g)", DATA)).iloc[1]
    assert (row["method"], row["df"]) == ("REML", 2)
    assert row["p_boundary"] == pytest.approx(stats.chi2.sf(row["statistic"], [1, 2]).mean())


def test_bootstrap_finds_the_exact_p_value_of_a_balanced_design():
    """There the likelihood ratio is a monotone function of the analysis of variance's F."""
    groups = np.repeat(np.arange(6), 4)
    y = np.random.default_rng(0).normal(size=24) + 0.1 * groups
    exact = stats.f_oneway(*y.reshape(6, 4)).pvalue
    fits = [fit(formula, {"y": y, "g": groups}) for formula in ("y ~ 1", "y ~ (1 | g)")]
    p = anova(*fits, bootstrap=300, random_seed=1)["p_bootstrap"].iloc[1]
    assert 0.03 < exact < 0.4
    assert p == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 300))


def test_anova_refuses_fits_that_do_not_compare():
    base = fit("y ~ x + (1 | g)", DATA)
    with pytest.raises(ValueError, match="different rows"):
        anova(base, fit("y ~ (1 | g)", DATA.iloc[1:]))
    with pytest.raises(ValueError, match="different responses"):
        anova(base, fit("w ~ (1 | g)", DATA))
    with pytest.warns(UserWarning, match="not nested"):
        assert (
            anova(fit("y ~ t + (1 | g)", DATA), fit("y ~ x + arm + (1 | g)", DATA))["p"]
            .isna()
            .all()
        )


def test_predict_for_known_new_and_missing_groups():
    result = fit("y ~ scale(x) + arm + offset(t) + (x | g)", DATA)
    new = pd.DataFrame({"x": 0.5, "arm": "c", "t": 2.0, "g": [3, 77, None]}, index=list("abc"))
    fixed = result.fixed @ [1, (0.5 - DATA.x.mean()) / DATA.x.std(), 0, 1] + 2.0
    own = result.blups["g|Intercept"][3] + 0.5 * result.blups["g|x"][3]
    expected = {"a": fixed + own, "b": fixed, "c": np.nan}
    assert dict(result.predict(new)) == pytest.approx(expected, nan_ok=True)
    assert result.predict(new.drop(columns="g"), effects=False).tolist() == pytest.approx(
        [fixed] * 3
    )
    assert (result.fitted + result.residuals()).tolist() == pytest.approx(DATA.y.tolist())
    with pytest.raises(ValueError, match="did not see: 'z'"):
        result.predict(new.assign(arm="z"))


def test_predict_with_a_boolean_and_a_level_that_is_alone():
    data = DATA.assign(flag=DATA.x > 0)
    result = fit("y ~ flag * factor(top) + poly(t, 2) + (1 | g)", data)
    assert result.predict(data.iloc[[5]]).iloc[0] == pytest.approx(result.fitted.iloc[5])


def test_simulation_is_seeded():
    result = fit("y ~ x + (1 | g)", DATA)
    first, again, other = (result.simulate(2, random_seed=seed) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert first.index.equals(DATA.index)
