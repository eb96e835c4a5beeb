"""Formulas as R users write them, on data as people have it."""

import io
import unicodedata

import formulae
import numpy as np
import pandas as pd
import pytest
from likelihood.simulated import panel

from pymc_exactbox.likelihood import fit
from pymc_exactbox.likelihood.building import specify
from pymc_exactbox.likelihood.options import Options

DATA = panel().reset_index(drop=True).assign(side=lambda d: np.where(d.east > 1.5, "l", "r"))
FORMULA = "y ~ x + arm + (1 | g)"


def fixed_design(formula, data=DATA):
    spec = specify(formula, data, Options())
    return pd.DataFrame(spec.rows.fixed, columns=spec.encoder.names)


def assert_same_fit(result, expected):
    assert result.loglik == pytest.approx(expected.loglik)
    assert result.fixed.tolist() == pytest.approx(expected.fixed.tolist())


@pytest.mark.parametrize(
    "right",
    [
        "x * arm",
        "0 + arm + x",
        "arm * side * x",
        "x + I(x ** 2) + np.log(w)",
        "C(item) + center(x)",
        "C(arm, Sum) + poly(x, 2)",
        "bs(x, df=4)",
    ],
)
def test_columns_and_names_are_those_of_formulae(right):
    expected = formulae.design_matrices(f"y ~ {right}", DATA).common.as_dataframe()
    design = fixed_design(f"y ~ {right}")
    assert set(design) == set(expected)
    assert design[expected.columns].to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("I(-x^2)", -(DATA.x**2)),
        ("I(2^t^-1)", 2 ** (1 / DATA.t)),
        ("I((x - 1)^2 * 1e-2)", (DATA.x - 1) ** 2 / 100),
        ("sin(2*pi*x)", np.sin(2 * np.pi * DATA.x)),
        ("log(w, base=2)", np.log2(DATA.w)),
        ("scale(x)", (DATA.x - DATA.x.mean()) / DATA.x.std()),
        ("I(x - mean(x))", DATA.x - DATA.x.mean()),
        ("I(t %% 2 == 1 & arm != 'a')", (DATA.t % 2 == 1) & (DATA.arm != "a")),
        ("ifelse(x > 0, pmin(x, 1), 0)", DATA.x.clip(0, 1)),
        ("relevel(side, ref='r')", DATA.side == "l"),
    ],
)
def test_expressions(expression, expected):
    assert fixed_design(f"y ~ {expression}").iloc[:, 1].tolist() == pytest.approx(
        expected.astype(float).tolist()
    )


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(x + t + w)^2 - x:t - 1", "x t w x:w t:w"),
        ("-1 + side:x + t", "t side[l]:x side[r]:x"),
        ("side / x", "Intercept side[r] side[l]:x side[r]:x"),
        ("x + offset(t) + x", "Intercept x"),
        ("0 + (1 | g) + side", "side[l] side[r]"),
    ],
)
def test_term_algebra(right, names):
    assert list(fixed_design(f"y ~ {right}")) == names.split()


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(x || g)", [["g|Intercept"], ["g|x"]]),
        ("(x - 1 | g)", [["g|x"]]),
        ("(side | factor(g))", [["factor(g)|Intercept", "factor(g)|side[r]"]]),
        ("(1 | top/g/side)", [["side:(g:top)|Intercept"], ["g:top|Intercept"], ["top|Intercept"]]),
        ("(1 | top:arm)", [["top:arm|Intercept"]]),
    ],
)
def test_random_terms(right, names):
    assert [term.names for term in specify(f"y ~ {right}", DATA, Options()).rows.terms] == names


def test_names_answer_to_their_r_spelling():
    result = fit("y ~ arm + I(x^2) + (1 | g)", DATA)
    assert [result.fixed[name] for name in ("(Intercept)", "armb", "armc", "I(x^2)")] == list(
        result.fixed
    )
    assert result.blups["g|(Intercept)"].name == "g|Intercept"
    with pytest.raises(KeyError, match="Did you mean 'Residual'"):
        result.variances["residual"]


def test_awkward_column_names():
    names = {
        "y": "yield",
        "x": "body mass ($)",
        "arm": unicodedata.normalize("NFD", "région"),
        "g": "_class",
    }
    result = fit("yield ~ `body mass ($)` + région + (1 | _class)", DATA.rename(columns=names))
    assert_same_fit(result, fit(FORMULA, DATA))
    assert list(result.fixed.index[1:3]) == ["body mass ($)", "région[b]"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.assign(g="id" + d.g.astype(str)),
        lambda d: d.assign(g=d.g + 2**60),
        lambda d: d.assign(g=pd.Categorical(d.g, categories=range(20, -1, -1))),
        lambda d: d.assign(g=pd.to_datetime(d.g, unit="D")),
        lambda d: d.assign(g=[g if g % 2 else f"s{g}" for g in d.g]),
        lambda d: d.assign(arm=pd.Categorical(d.arm, categories=list("zabc"))),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: d.to_dict("list"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_column_types(convert):
    result = fit(FORMULA, convert(DATA))
    assert_same_fit(result, fit(FORMULA, DATA))
    assert len(result.blups["g|Intercept"]) == 12


def test_missing_rows_are_dropped_and_counted():
    data, weights = DATA.assign(unused=np.nan), DATA.w.to_numpy(copy=True)
    data.loc[0, "y"], data.loc[1, "g"], data.loc[2, "arm"], weights[3] = np.nan, np.nan, " ", np.nan
    result = fit(FORMULA, data, weights=weights)
    assert_same_fit(result, fit(FORMULA, DATA.iloc[4:], weights="w"))
    assert (result.n_dropped, result.n_obs) == (4, len(DATA) - 4)
    assert result.fitted.index.equals(DATA.index[4:])
    assert "Dropped 4 rows" in str(result)
    assert result.predict(DATA.iloc[4:]).tolist() == pytest.approx(result.fitted.tolist())


def test_a_series_of_weights_is_matched_by_index():
    assert_same_fit(fit(FORMULA, DATA, weights=DATA.w[::-1]), fit(FORMULA, DATA, weights="w"))


def test_collinear_columns_are_dropped_by_name():
    with pytest.warns(UserWarning, match="dropped 'twice'") as caught:
        result = fit("y ~ x + twice + arm + (1 | g)", DATA.assign(twice=2 * DATA.x - 1))
    assert caught[0].filename == __file__
    assert result.dropped_columns == ["twice"]
    assert_same_fit(result, fit(FORMULA, DATA))


@pytest.mark.parametrize("column", ["x", "y", "w"])
def test_decimal_commas_are_refused_by_name(column):
    text = DATA[column].round(1).clip(0.5, 1).astype(str).str.replace(".", ",")
    with pytest.raises(ValueError, match=f"'{column}' holds numbers as text.*decimal=','"):
        fit(FORMULA, DATA.assign(**{column: text}), weights="w")


@pytest.mark.parametrize("mark", ["-", "#DIV/0!", "about 3"])
def test_a_stray_mark_among_numbers_is_named(mark):
    with pytest.raises(ValueError, match=f"'t' holds text where numbers are needed: '{mark}'"):
        fit("y ~ t + (1 | g)", DATA.assign(t=[mark, *DATA.t.astype(str)[1:]]))


def test_few_numbers_as_text_are_labels_with_a_warning():
    data = DATA.assign(item=DATA["item"].astype(str))
    with pytest.warns(UserWarning, match="'item' holds numbers as text"):
        result = fit("y ~ item + (1 | g)", data)
    assert_same_fit(result, fit("y ~ factor(item) + (1 | g)", data))


@pytest.mark.parametrize("formula", ["y ~ arm + (1 | g)", "y ~ (1 | arm)"])
@pytest.mark.parametrize("slip", ["A", "a ", "a.", "a\u200b"])
def test_labels_that_differ_in_case_or_spaces_get_a_warning(formula, slip):
    with pytest.warns(UserWarning, match="'arm' has labels that differ only in case or spaces"):
        fit(formula, DATA.assign(arm=[slip, *DATA.arm[1:]]))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ armm + (1 | g)", "no column 'armm'. Did you mean 'arm'"),
        ("y ~ body mass + (1 | g)", "backticks"),
        ("y ~ `x + (1 | g)", "backtick is not closed"),
        ("y ~ x + (1 | g", r"Expect '\)'"),
        ("y ~ x +", "ends where"),
        ("~ x", "empty"),
        ("y + x", "response ~"),
        ("y ~ x + 1 | g", "parentheses"),
        ("y ~ x^2", r"I\(x \*\* 2\)"),
        ("y ~ 2 * x", "not a term"),
        ("y ~ x * (1 | g)", "only be added"),
        ("y ~ (0 | g)", "no effects"),
        ("y ~ s(x, k=foo)", r"calls s\(\)"),
        ("y ~ exp(x, t)", "exp takes 1"),
        ("y ~ np.save('a', x)", "does not know"),
        ("log(x) ~ (1 | g)", r"log\(x\) is infinite or undefined"),
        ("y ~ poly(t, 6)", "number of distinct values"),
        ("y ~ (factor(x) | g)", "too many to fit"),
        ("I(y * 1e99) ~ x", "change its unit"),
        ("y ~ (1 | x)", "level for every row"),
        ("y ~ (1 | I(t > 0))", "only one level"),
        ("y ~ factor(x)", "too few rows"),
        ("I(2 * x) ~ x + (1 | g)", "fit it exactly"),
        ("arm ~ x", "'arm' holds text"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, DATA)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.iloc[:0], {}, "no rows"),
        (DATA.assign(x=np.nan), {}, "missing value, in 'x'"),
        (DATA.assign(y=[np.inf, *DATA.y[1:]]), {}, "y is infinite.*row 0"),
        (DATA.assign(arm="a"), {}, "only one level"),
        (DATA.assign(x=pd.Timestamp(0)), {}, "'x' has type datetime"),
        (DATA.set_index("g"), {}, "reset_index"),
        (pd.concat([DATA, DATA.x], axis=1), {}, "2 columns named 'x'"),
        (pd.read_csv(io.StringIO(DATA.to_csv(sep=";"))), {}, "wrong sep="),
        (DATA.to_numpy(), {}, "must be a pandas DataFrame"),
        (DATA, {"weights": "x"}, "weights='x' must be positive"),
        (DATA, {"weights": np.ones(3)}, "one value per row"),
        (DATA, {"weights": "w", "sampling_variance": "w"}, "cannot be combined"),
        (DATA, {"method": "GLS"}, "method must be one of"),
    ],
)
def test_bad_data_and_options(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(FORMULA, data, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": []}, "empty"),
        ({"y": [1, 2, np.nan, 4]}, "y holds NaN"),
        ({"X": np.ones(3)}, "X has shape"),
        ({"Z": np.zeros((4, 2))}, "all zero"),
        ({"effect_cov": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"effect_cov": {"K": np.eye(2)}}, "names 'K'"),
    ],
)
def test_bad_arrays(arguments, message):
    valid = {"y": [1, 2, 4, 8], "X": np.ones(4), "Z": np.eye(2).repeat(2, axis=0)}
    with pytest.raises(ValueError, match=message):
        fit.from_arrays(**valid | arguments)
