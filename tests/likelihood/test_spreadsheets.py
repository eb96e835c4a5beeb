"""Each slip gets the clean fit or a message that names it, and the message's advice is followed."""

# ruff: noqa: RUF001

import io
import re
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
import shared_files
from likelihood.sheets import gappy_sheet, sheet

from pymc_exactbox.likelihood import fit
from pymc_exactbox.likelihood.building import specify
from pymc_exactbox.likelihood.options import Options

DATA = sheet().drop(columns="z")
FORMULA = "y ~ x + (1 | g)"
DAYS = pd.Timestamp("2024-01-28") + pd.to_timedelta(DATA.x, "D")
# logLik(lmer(y ~ x + (1 | g), sheet))
CLEAN = -154.424186

pytestmark = pytest.mark.filterwarnings("error")


def said(data, formula=FORMULA, **options):
    """The warnings and the error of reading the data."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            specify(formula, data, Options(**options))
        except ValueError as error:
            return [str(warning.message) for warning in caught] + [str(error)]
    return [str(warning.message) for warning in caught]


def followed(data, formula=FORMULA):
    """The data after running the line of code that the first message gives."""
    line = re.search(r"data(\['\w+'\])? = .*?[)\]](?=[.;] |, or |\.?$)", said(data, formula)[0])[0]
    names = {"data": data.copy(), "pd": pd, "np": np}
    exec(line, names)
    return names["data"]


def reread(text, message, **options):
    """The file, read with the options that the message gives."""
    advice = re.search(r"[Rr]ead the file with (\w+=('.*?'|\".\"|\[.*?\]|\d+)(, )?)+", message)[0]
    return pd.read_csv(io.StringIO(text), **eval(f"dict({advice[19:]})"), **options)


def loglik(data, formula=FORMULA):
    return pytest.approx(fit(formula, data, certify=False).loglik, abs=1e-5)


def with_rows(*rows, data=DATA):
    return pd.concat([data, pd.DataFrame(rows)], ignore_index=True)


@pytest.mark.parametrize(
    "dates",
    [
        *(
            DAYS.dt.strftime(form)
            for form in (
                *("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y"),
                *("%d %B %Y", "%b %d, %Y", "%A, %B %d, %Y", "%Y-%m-%dT08:30:00Z", "%Y%m%d"),
                *("%d/%m/%Y 08:30", "%Y年%m月%d日", "%Y-%m-%d 08:30:00.5+01:00"),
            )
        ),
        DAYS.dt.strftime("%Y%m%d").astype(int),
    ],
    ids=lambda dates: str(dates[0]),
)
def test_dates_as_text_become_a_trend(dates):
    data = DATA.assign(x=dates)
    (message,) = said(data)
    assert re.search(f"dates.*{re.escape(str(dates[0]))}.*as.numeric.x.", message)
    assert loglik(followed(data), "y ~ as.numeric(x) + (1 | g)") == CLEAN


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.dt.date,
        DAYS.astype(object),
        DAYS.dt.to_period("D"),
        DAYS.dt.tz_localize("Asia/Tokyo"),
        DAYS - DAYS[0],
        (DAYS - DAYS[0]).astype(object),
    ],
)
def test_date_objects_become_a_trend(dates):
    assert "as.numeric(x)" in said(DATA.assign(x=dates))[0]
    assert loglik(DATA.assign(x=dates), "y ~ as.numeric(x) + (1 | g)") == CLEAN


@pytest.mark.parametrize(
    "form",
    [
        *("{}. März 2024", "{} de enero de 2024", "{} janv. 2024", "{} января 2024 г.", "{}-Okt"),
        *("2024년 3월 {}일", "3月{}日", "2024. március {}.", "{} tammikuuta 2024", "Mar {}"),
        *("2024-{:02}", "{:02}/2024", "20{:02}Q3", "Sept-{:02}", "{:02}:30", "{}:15 PM", "{}.3."),
        *("{}th March 2024", "lundi {} mars 2024", "2024-W{:02}", "2024. 3. {}.", "{}/3/2567"),
        *("2024년 3월 {}일 (금)", "٢٠٢٤/٠٣/{}", "{}.03.24 г.", "Mon Mar {} 00:00:00 UTC 2024"),
        *("2024_03_{:02}", "Fri, {} Mar 2024 10:00:00 GMT", "2024-03-{:02}T10", "{}h30"),
    ],
)
def test_dates_in_other_languages(form):
    data = DATA.assign(x=[form.format(int(x) + 1) for x in DATA.x])
    assert "dates or times" in said(data)[0]
    assert "dates or times" in said(data, "y ~ scale(x)")[0]
    assert said(data, "y ~ factor(x) + (1 | x)") == []


def test_dates_with_a_mark_among_them():
    data = DATA.assign(x=DAYS.dt.strftime("%d.%m.%Y").mask(DATA.index == 4, "?"))
    assert loglik(followed(data), "y ~ as.numeric(x) + (1 | g)") == loglik(DATA.drop(4)).expected


def test_an_ambiguous_date_is_not_guessed():
    (message,) = said(DATA.assign(x=[f"{x + 1:02.0f}/02/2024" for x in DATA.x]))
    assert "'%d/%m/%Y'" in message and "'%m/%d/%Y'" in message


@pytest.mark.parametrize(
    "form", ["site {}", "{0}0-{0}9", "v1.2.{}", "plot {} 2019", "A{}-2019", "1:{}0", "#{} lane"]
)
def test_labels_that_are_not_dates(form):
    assert said(DATA.assign(x=[form.format(int(x) + 1) for x in DATA.x])) == []


TOTAL = {"x": DATA.x.sum(), "y": DATA.y.sum()}
MEAN = {"x": DATA.x.mean(), "y": round(DATA.y.mean(), 2)}
SUBTOTALS = DATA.groupby("g", as_index=False)[["x", "y"]].sum()


@pytest.mark.parametrize(
    ("data", "label"),
    [
        (with_rows(TOTAL | {"g": "Jumla"}), "Jumla"),
        (with_rows(TOTAL | {"g": "site5"}), "site5"),
        (with_rows({"x": 4.5, "y": round(TOTAL["y"], -1), "g": "รวม"}), "รวม"),
        (with_rows(TOTAL | {"g": "Jumla"}).iloc[::-1], "Jumla"),
        (with_rows(TOTAL | {"g": "site2"}).sample(frac=1, random_state=0), "site2"),
        (with_rows(TOTAL | {"g": "Jumla"}).set_axis([7] * 61), "Jumla"),
        (with_rows(TOTAL | {"g": "Jumla"}).astype(object), "Jumla"),
        (with_rows(TOTAL | {"g": "Jumla"}).convert_dtypes().astype({"g": "category"}), "Jumla"),
        (with_rows(TOTAL | {"y": 55.0, "g": "Jumla"}), "Jumla"),
        (
            with_rows(*SUBTOTALS.assign(x=4.5, y=SUBTOTALS.y / 10, g="All").to_dict("records")),
            "All",
        ),
        (with_rows(MEAN | {"g": "Wastani"}), "Wastani"),
        (with_rows(MEAN | {"g": "Wastani"}, TOTAL | {"g": "Jumla"}), "Wastani"),
        (with_rows({"x": 1, "y": 9000, "g": "Grand Total"}), "Grand Total"),
        (with_rows({"x": 1, "y": 9000, "g": "Итого:"}), "Итого:"),
        (pd.concat([DATA, SUBTOTALS]).sort_values("g", kind="stable"), "site0"),
        (with_rows(*SUBTOTALS.assign(g="both").to_dict("records")), "both"),
        (with_rows(*SUBTOTALS.to_dict("records"), TOTAL | {"g": "Jumla"}), "site0"),
    ],
)
def test_rows_of_totals(data, label):
    (message,) = said(data)
    assert repr(label) in message and "totals" in message
    assert loglik(followed(data)) == CLEAN


def test_a_total_of_counts_or_behind_a_transform():
    data = with_rows(TOTAL | {"k": DATA.k.sum(), "g": "Jumla"})
    assert "'Jumla'" in said(data, "k ~ (1 | g)", family="poisson")[0]
    assert "'Jumla'" in said(data, "log(y) ~ x")[0]


def test_a_total_without_a_group_matters_only_to_transforms():
    assert loglik(with_rows(TOTAL)) == CLEAN
    assert "row 60 looks like" in said(with_rows(TOTAL), "y ~ scale(x) + (1 | g)")[0]


@pytest.mark.parametrize("label", ["site6", "All Saints"])
@pytest.mark.parametrize("y", [61.0, 900.0, 50000.0])
def test_an_outlier_in_a_group_of_its_own_is_no_total(label, y):
    assert said(with_rows({"x": 3, "y": y, "g": label})) == []


@pytest.mark.parametrize(
    "mark",
    [
        *("?", "??", "-", "\u2013", ".", "…", "\uff1f", "*", "####", '"', "#REF!", "#N/A", "#NV"),
        *("#¡VALOR!", "#BEZUG!", "#ССЫЛКА!", "#NOM?", "#DIV/0!", "Err:502", "n/a", "N.D.", "k. A."),
        *(
            "(blank)",
            "Unknown",
            "inconnu",
            "不明",
            "NULL",
            "nan",
            "<NA>",
            "-999",
            "0",
            "xxx",
            "=",
            "#SPILL",
            *("\\N", "n/a*", "not collected", "ND"),
        ),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_marks_in_a_group(mark, dtype):
    is_marked = DATA.index % 20 == 3
    data = DATA.assign(g=DATA.g.mask(is_marked, mark).astype(dtype))
    (message,) = said(data)
    assert f"{mark!r} in 3 rows" in message
    assert followed(data).g.isna().tolist() == is_marked.tolist()


@pytest.mark.parametrize("column", ["g", "x", "y"])
@pytest.mark.parametrize("code", [-99, 9999])
def test_numeric_codes_for_missing(column, code):
    data = DATA.assign(g=DATA.index // 10)
    data.loc[[7, 30], column] = code
    assert f"'{column}' is {code} in 2 rows, first in row 7" in said(data)[0]
    assert loglik(followed(data)) == loglik(DATA.drop([7, 30])).expected


@pytest.mark.parametrize(
    "levels", [("-", "+", "++"), ("none", "low", "high"), ("NA", "EU", "AS"), ("♀", "♂", "juv")]
)
def test_levels_that_are_not_marks(levels):
    assert said(DATA.assign(f=DATA.f.map(dict(zip("abc", levels, strict=True)))), "y ~ f") == []


def test_a_mark_in_a_fixed_factor():
    assert "'?' in 1 row" in said(DATA.assign(f=["?", *DATA.f[1:]]), "y ~ f")[0]


@pytest.mark.parametrize(
    "units", ["ms,days,", "(s),[d],name", "мс,дни,", "%,-,", "mg/L,,", ",Tage,", "ms,d,\n[1],t,"]
)
def test_rows_of_units(units):
    text = DATA[["y", "x", "g"]].to_csv(index=False).replace("\n", f"\n{units}\n", 1)
    message = said(pd.read_csv(io.StringIO(text)))[-1]
    assert "row of units" in message
    assert any(repr(unit) in message for unit in units.split(",") if unit)
    assert loglik(reread(text, message)) == CLEAN


def test_notes_in_dropped_rows_of_a_workbook_do_no_harm():
    assert loglik(with_rows({"y": "ms", "x": "days"}, {"y": "Source: our own"})) == CLEAN


def test_a_repeated_header():
    data = pd.read_csv(io.StringIO(DATA[:30].to_csv(index=False) + DATA[30:].to_csv(index=False)))
    assert "row 30. That row repeats the header" in said(data, "y ~ (1 | g)")[0]


def test_a_title_above_the_header():
    text = "Report,,,,\n\nMay,,,,\n" + DATA.to_csv(index=False)
    assert loglik(reread(text, said(pd.read_csv(io.StringIO(text)))[0])) == CLEAN


def test_spaces_around_the_names():
    assert loglik(DATA.rename(columns=" {} ".format)) == CLEAN


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "\u00a0,", "'."])
def test_separators_of_thousands(marks):
    table = str.maketrans(",.", marks)
    text = DATA.assign(y=[f"{y + 2000:,.2f}".translate(table) for y in DATA.y], x=DATA.index % 10)
    text = text.to_csv(sep=";", index=False)
    message = said(pd.read_csv(io.StringIO(text), sep=";"))[0]
    assert loglik(reread(text, message, sep=";")) == CLEAN


@pytest.mark.parametrize("form", ["{} kg", "${}", "{}%", "'{}", "{}", "{} °C", "{}円"])
@pytest.mark.parametrize("column", ["x", "y"])
def test_numbers_with_a_unit(form, column):
    assert loglik(followed(DATA.assign(**{column: DATA[column].map(form.format)}))) == CLEAN


@pytest.mark.parametrize(
    "once",
    [
        DATA.g.mask(DATA.x > 0),
        DATA.g.mask(DATA.x > 0, " "),
        DATA.g.mask(DATA.x < 9),
        DATA.g.mask(DATA.x > 0).astype("category"),
        pd.Series((DATA.index // 10 * 5) % 7).mask(DATA.x > 0),
    ],
)
def test_a_group_written_once(once):
    data = DATA.assign(g=once)
    assert "'g' is blank in 54 of 60 rows" in said(data)[0]
    assert loglik(followed(data)) == CLEAN
    with pytest.warns(UserWarning), pytest.raises(ValueError, match=r"Dropped 54 rows.*g: 54"):
        fit("y ~ (1 | g)", data)


def test_a_group_written_again_at_the_top_of_a_page():
    data = DATA.assign(g=DATA.g.mask((DATA.x > 0) & ~DATA.index.isin([25, 51])))
    assert loglik(followed(data)) == CLEAN


def test_a_fixed_factor_written_once_for_each_block():
    data, formula = DATA.assign(f=np.array(list("abab"))[DATA.index // 15]), "y ~ f + (1 | g)"
    once = data.assign(f=data.f.mask(data.index % 15 > 0))
    assert loglik(followed(once, formula), formula) == loglik(data, formula).expected


def test_ordinary_gaps_get_no_warning():
    assert said(gappy_sheet().assign(g=DATA.g.mask(DATA.index % 3 == 1)), "y ~ z + (1 | g)") == []


@pytest.mark.parametrize(
    ("usual", "slip"),
    [
        *(("a b", slip) for slip in ("a b ", "A B", "a\u00a0b", "a  b", "a b.", "a\u200b b")),
        *(("a b", slip) for slip in ("ab", "<b>a b</b>", "**a b**", "\x1b[1ma b\x1b[0m")),
        ("Zürich", unicodedata.normalize("NFD", "Zürich")),
        ("Straße", "STRASSE"),
        ("7", "007"),
        (7, "7.0"),
    ],
)
def test_the_advice_merges_labels(usual, slip):
    data = DATA.assign(g=[slip] * 3 + [usual] * 7 + DATA.g[10:].tolist())
    assert loglik(followed(data)) == CLEAN


@pytest.mark.parametrize(
    "name", shared_files.cases(lambda: sorted({c["data"] for c in shared_files.reference("fits")}))
)
def test_real_data_get_no_warnings(name):
    data = shared_files.data(name)
    groups = [f"(1 | `{column}`)" for column in data if data[column].nunique() < 500]
    for response in data.select_dtypes("number"):
        assert said(data, " + ".join([f"`{response}` ~ 1", *groups])) == []
