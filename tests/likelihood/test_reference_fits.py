"""The shared reference fits, which came from lme4, lmerTest, nlme, metafor and WeMix."""

import functools

import pytest
import shared_files

from pymc_exactbox.likelihood import anova, fit
from pymc_exactbox.likelihood.names import resolve_name

# Log likelihood (absolute), coefficients (in standard errors), and the rest (relative).
TOLERANCES = {"lmm": (1e-5, 1e-3, 1e-3), "meta": (1e-5, 1e-3, 1e-3), "nlmm": (1e-3, 2e-2, 2e-2)}
CLASSES = {
    "varIdent": "by",
    "varPower": "power",
    "varExp": "exponential",
    "corAR1": "ar1",
    "corARMA": "arma",
    "corExp": "exponential",
    "corCompSymm": "compound_symmetric",
    "pdDiag": "diagonal",
    "pdIdent": "identity",
    "pdCompSymm": "compound_symmetric",
}


def cases_with(key):
    return shared_files.cases(
        lambda: [case["name"] for case in shared_files.reference("fits") if key in case]
    )


def case_named(name):
    return next(case for case in shared_files.reference("fits") if case["name"] == name)


def tolerances(case):
    return TOLERANCES.get(case["kind"], (1e-4, 1e-2, 1e-2))


def structure_options(structure):
    options = {}
    for key in ("variance", "correlation"):
        if part := structure.get(key):
            orders = f", p={part['p']}, q={part['q']}" if "p" in part else ""
            options[key] = f"{CLASSES[part['class']]}({part['form'].lstrip('~')}{orders})"
    if part := structure.get("random"):
        blocks = [CLASSES[block["class"]] for block in part.get("blocks", [])]
        options["effect_cov"] = {part["group"]: blocks or CLASSES[part["class"]]}
    return options


@functools.cache
def fitted(name):
    case = case_named(name)
    data = shared_files.data(case["data"]).astype(dict.fromkeys(case["factors"], "category"))
    keys = "method", "family", "link", "sampling_variance", "start", "n_quad"
    options = {key: case[key] for key in keys if key in case}
    if "weights" in case:
        options["survey_weights" if "weighted" in case["kind"] else "weights"] = case["weights"]
    return fit(case["formula"], data, **options, **structure_options(case.get("structure", {})))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", cases_with("loglik"))
def test_estimates(name):
    case, result = case_named(name), fitted(name)
    in_loglik, in_errors, relative = tolerances(case)
    assert result.converged
    assert result.n_obs == case["n_obs"]
    assert result.loglik == pytest.approx(case["loglik"], abs=in_loglik)
    assert result.n_parameters == len(case["fixed"]) + case["n_variances"]
    assert result.boundary == case.get("boundary", result.boundary)
    for key in {"aic", "bic"} & set(case):
        assert getattr(result, key) == pytest.approx(case[key], abs=2 * in_loglik)
    for key, value in case["fixed"].items():
        assert result.fixed[key] == pytest.approx(value, abs=in_errors * case["fixed_se"][key])
    floor = 1e-4 * max(case["variances"].values())
    for group in ("variances", "covariances", "fixed_se", "fixed_se_conditional"):
        for key, value in case.get(group, {}).items():
            near_zero = floor if "variances" in group and abs(value) < floor else 0.0
            assert getattr(result, group)[key] == pytest.approx(value, rel=relative, abs=near_zero)


@pytest.mark.parametrize("name", cases_with("loglik"))
def test_certified_exactly_where_the_variances_are_few(name):
    case = case_named(name)
    structure = case.get("structure", {})
    is_linear = case["kind"] in ("lmm", "meta") or set(structure) == {"random"}
    is_provable = is_linear and not case.get("covariances") and case["n_variances"] <= 4
    is_provable |= (
        is_linear and len(case.get("covariances", ())) == 1 and len(case["variances"]) == 3
    )
    assert fitted(name).certified is is_provable


@pytest.mark.parametrize("name", cases_with("structure"))
def test_structure_parameters(name):
    expected = {}
    for part in case_named(name)["structure"].values():
        for key, value in part.get("parameters", {}).items():
            if part["class"] != "varIdent":
                expected[key.lower().replace("expon", "exponent")] = value
            elif value != 1:
                expected[f"ratio[{key}]"] = value
    assert fitted(name).structure.to_dict() == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("name", cases_with("blups"))
def test_blups(name):
    case = case_named(name)
    for key, expected in case["blups"].items():
        blups = fitted(name).blups[key].rename(str).to_dict()
        largest = max(map(abs, expected.values()))
        assert blups == pytest.approx(expected, rel=tolerances(case)[2], abs=1e-5 * largest + 1e-8)


@pytest.mark.parametrize("name", cases_with("satterthwaite_t"))
def test_satterthwaite(name):
    case, result = case_named(name), fitted(name)
    assert len(result.f_tests()) == len(case.get("satterthwaite_F", {}))
    for key, table in (
        ("satterthwaite_t", result.t_tests()),
        ("satterthwaite_F", result.f_tests()),
    ):
        for term, expected in case.get(key, {}).items():
            row = table.loc[resolve_name(term, table.index)]
            for column, value in expected.items():
                floor = 1e-6 if column in ("p", "t") else 0.0
                assert row[column] == pytest.approx(value, rel=1e-3, abs=floor), (term, column)


@pytest.mark.parametrize("name", cases_with("profile_ci"))
def test_profile_intervals(name):
    expected, table = case_named(name)["profile_ci"], fitted(name).confint()
    for kind in ("sd", "cor", "fixed"):
        for key, ends in expected.get(kind, {}).items():
            row = table.loc[resolve_name(key if kind == "fixed" else f"{kind}({key})", table.index)]
            assert [row["lower"], row["upper"]] == pytest.approx(ends, rel=1e-3), key


@pytest.mark.parametrize("name", cases_with("lrt"))
def test_likelihood_ratio(name):
    expected = case_named(name)["lrt"]
    row = anova(fitted(name), fitted(expected["null"])).iloc[1]
    for key in ("statistic", "df", "p"):
        assert row[key] == pytest.approx(expected[key], rel=1e-3, abs=0.0)


@pytest.mark.parametrize("name", cases_with("wald"))
def test_wald(name):
    for expected in case_named(name)["wald"]:
        test = fitted(name).wald(expected["coefs"])
        assert test.statistic == pytest.approx(expected["statistic"], rel=1e-2)
        assert test.df == expected["df"]


@pytest.mark.parametrize("name", shared_files.cases(lambda: shared_files.reference("two_peaks")))
def test_two_peaks(name):
    expected, data = shared_files.reference("two_peaks")[name], shared_files.data("two_peaks")
    result = fit("y ~ 1 + (1|group)", data[data["case"] == name])
    assert result.certified
    assert result.loglik == pytest.approx(expected["loglik"], abs=2e-6)
    assert result.rivals["loglik"].tolist() == pytest.approx([expected["lmer_loglik"]], abs=1e-4)
