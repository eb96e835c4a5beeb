"""Formulas mean what they do in R. The values are from lme4 1.1-31 and lmerTest 3.1-3."""

import pickle
import subprocess
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from likelihood.sheets import gappy_sheet, sheet

from pymc_exactbox.likelihood import fit

DATA = gappy_sheet()
# m <- lmer(y ~ <terms> + (1 | g), gappy_sheet); nobs(m), logLik(m) and tail(fixef(m), 1)
LMER = [
    ("scale(x)", 48, -123.03289, 5.79717),
    ("scale(z, scale=F)", 41, -130.62433, -1.01604),
    ("poly(x, 3)", 48, -115.03446, 5.79443),
    ("poly(x, degree=2, raw=T)", 48, -125.76064, -0.03667),
    ("bs(x)", 48, -116.09469, 20.20227),
    ("bs(x, df=6)", 48, -110.19616, 20.49205),
    ("bs(z, df=5, degree=2)", 41, -117.74244, 1.92300),
    ("bs(x, knots=c(2, 5), Boundary.knots=c(-1, 12))", 48, -108.15827, 63.38919),
    ("bs(pmax(x, 4), df=6)", 48, -124.60227, -5.84516),
    ("bs(pmin(x, 4), df=5)", 48, -122.35179, 12.40044),
    ("0 + bs(x, 5, intercept=TRUE)", 48, -114.36182, 69.70516),
    ("ns(x)", 48, -121.67826, 22.46594),
    ("ns(x, 3)", 48, -116.76425, 14.62221),
    ("splines::ns(log(z), df=4)", 41, -120.54015, -3.98779),
    ("ns(x, knots=quantile(x, c(0.2, 0.6)))", 48, -117.08062, 15.15639),
    ("ns(x, df=3, Boundary.knots=c(1, 7))", 48, -118.46553, 8.34678),
    ("ns(pmax(x, 4), 3)", 48, -132.99329, -92.25214),
    ("0 + ns(x, 4, intercept=TRUE)", 48, -116.59601, 27.42416),
    ("f * ns(x, 2)", 48, -103.89051, 0.95810),
    ("I(x - mean(x))", 48, -124.09640, 2.00142),
    ("I(z / sd(z, na.rm=TRUE))", 41, -130.79550, -0.85619),
    ("x %in% f", 48, -123.58366, 1.85713),
    ("f + x %in% f", 48, -119.54720, 1.70206),
    ("(x + z) %in% f", 41, -101.22595, -0.31520),
    ("I(f %in% c('a', 'c'))", 48, -150.36340, -5.37557),
    ("I(!x %in% 2:4)", 48, -153.12076, 1.03199),
    ("I(2 * x %% 3)", 48, -154.50208, 0.12389),
    (". - g", 41, -84.50941, 0.30507),
    (". - g - k - z + z:x", 41, -103.07925, -0.14478),
    ("(. - g - k - f)^2", 41, -105.83187, -0.13320),
    ("x + (z - x)", 41, -105.40783, -0.50522),
    ("x + (z - 1)", 41, -124.10194, -0.44397),
    ("(1 + x) * f", 48, -119.54720, -0.38750),
    ("cut(x, 3)", 48, -131.90533, 13.03252),
    ("cut(z, 4)", 41, -124.79763, -2.30981),
    ("cut(x, c(0, 3, 6))", 36, -96.24230, 5.04056),
    ("cut(x, breaks=c(0, 3, 6, 9), include.lowest=TRUE)", 48, -131.90533, 13.03252),
    ("cut(x, c(-Inf, 3, Inf), right=FALSE, labels=c('lo', 'hi'))", 48, -134.45402, 8.82393),
    ("cut(x, seq(0, 9, by=3), right=FALSE, include.lowest=TRUE)", 48, -128.43622, 11.49047),
    ("cut(x, quantile(x), include.lowest=T, ordered_result=T)", 48, -123.56225, 1.69479),
    ("cut(x, 3, labels=FALSE)", 48, -133.77148, 6.52375),
    ("as.numeric(cut(x, 4))", 48, -128.07466, 4.59659),
    ("as.numeric(factor(f))", 48, -153.39514, 0.96217),
    ("as.numeric(factor(f, levels=c('c', 'q', 'a', 'b')))", 48, -153.87961, 0.52842),
    ("as.numeric(as.character(factor(x)))", 48, -124.09640, 2.00142),
    ("as.numeric(x > 4)", 48, -140.75628, 7.80552),
    ("as.integer(z * 2)", 41, -131.17119, -0.58345),
    ("is.na(z)", 48, -152.95328, -0.53114),
    ("I(!is.na(z)) * x", 48, -122.85466, -0.11711),
    ("ifelse(is.na(z), 0, z) + is.na(z)", 48, -151.42297, -1.96818),
    ("ifelse(x > 4, z, 0)", 46, -142.06973, 3.30282),
    ("ifelse(x > 1, x, NA)", 36, -91.47824, 1.82273),
    ("ifelse(z > 1, 'hi', 'lo')", 41, -130.38750, 0.97596),
    ("I(x > 4 & z > 1)", 46, -143.40043, 5.02443),
    ("factor(z > 1)", 41, -130.38750, -0.97596),
    ("factor(is.na(z))", 48, -152.95328, -0.53114),
    ("ordered(f)", 48, -148.90476, -4.33592),
    ("ordered(x)", 48, -107.89321, 1.24015),
    ("ordered(f, levels=c('c', 'a', 'b')) * x", 48, -120.64581, -0.01892),
    ("factor(f, ordered=TRUE)", 48, -148.90476, -4.33592),
    ("factor(f, levels=c('c', 'a', 'b'))", 48, -148.35545, 4.41099),
    ("factor(f, c('c', 'a'))", 41, -127.85328, -1.71572),
    ("factor(x %/% 4, levels=2:0, labels=c('hi', 'mid', 'lo'))", 48, -132.36608, -13.84310),
    ("factor(f, labels=c('u', 'v', 'v'))", 48, -151.72668, 3.14396),
    ("dummy(f)", 48, -148.35545, 1.79880),
    ("dummy(f, 'c'):x", 48, -152.47415, 0.74925),
    ("dummy(f, c('a', 'c'))", 48, -148.35545, -4.41099),
    ("x + (0 + dummy(f, 'b') | g)", 48, -122.44052, 1.93385),
    ("C(factor(f), contr.sum)", 48, -149.45406, 3.54026),
    ("C(factor(f), sum) * x", 48, -121.74442, 0.35661),
    ("C(factor(f), 'contr.helmert')", 48, -150.14721, -0.43537),
    ("C(factor(f), contr=contr.poly)", 48, -148.90476, -4.33592),
    ("C(factor(f), contr.SAS)", 48, -148.35545, 4.41099),
    ("C(factor(f), contr.treatment(3, base=2))", 48, -148.35545, -4.41099),
    ("C(factor(f), base=3)", 48, -148.35545, 4.41099),
    ("C(factor(f), contr.sum(3))", 48, -149.45406, 3.54026),
    ("C(relevel(factor(f), 'c'), contr.sum)", 48, -149.45406, -2.66953),
    ("relevel(factor(f), ref=2)", 48, -148.35545, -4.41099),
    ("round(z, digits=1) + I(x * 2L)", 41, -106.10809, 0.99716),
    ("offset(z) + offset(z)", 41, -133.23589, 56.32293),
]


def fitted(terms, data=DATA):
    return fit(f"y ~ {terms} + (1 | g)", data, certify=False)


@pytest.mark.filterwarnings("ignore:.*(collinear|has no level)")
@pytest.mark.parametrize(("terms", "n_obs", "loglik", "last"), LMER, ids=[r[0] for r in LMER])
def test_fits_are_those_of_lmer(terms, n_obs, loglik, last):
    result = fitted(terms)
    assert result.n_obs == n_obs
    assert [result.loglik, result.fixed.iloc[-1]] == pytest.approx([loglik, last], abs=1e-4)
    few = result.fitted.iloc[[-1, 4]]
    assert result.predict(DATA.loc[few.index]).tolist() == pytest.approx(few.tolist())


# predict(m, data.frame(g = "site1", x = c(2, 9, 11.5)))
@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("poly(x, 3)", [58.1387, 72.2419, 86.1732]),
        ("bs(x, df=6)", [57.5515, 72.4699, 70.7588]),
        ("ns(x, 3)", [58.0754, 72.1152, 79.5978]),
    ],
)
def test_predictions_beyond_the_data(terms, expected):
    result = pickle.loads(pickle.dumps(fitted(terms)))
    new = {"g": ["site1"] * 3, "x": [2, 9, 11.5]}
    assert result.predict(new).tolist() == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("poly(x, 3)", "poly(x, 3)1"),
        ("ns(x, df=3)", "ns(x, df = 3)1"),
        ("ordered(f)", "ordered(f).L"),
        ("C(f, contr.sum)", "C(f, contr.sum)1"),
        ("cut(x, 3)", "cut(x, 3)(3,6]"),
        ("is.na(z)", "is.na(z)TRUE"),
        ("dummy(f)", "dummy(f)b"),
        ("factor(x)", "factor(x)1"),
    ],
)
def test_the_name_in_r_of_the_second_coefficient(terms, name):
    coefficients = fitted(terms).fixed
    assert coefficients[name] == coefficients.iloc[1]


def test_a_side_that_decides_an_or_keeps_the_row():
    expected = fitted("v", DATA.assign(v=~(DATA.z <= 1)))
    assert fitted("I(is.na(z) | z > 1)").loglik == pytest.approx(expected.loglik)


def test_rows_without_a_level_are_named():
    with pytest.warns(UserWarning, match="no level for 7 rows, where f is 'b'"):
        fitted("factor(f, levels=c('c', 'a', 'B'))")


def test_the_numbers_of_a_factor_are_not_its_labels():
    data = DATA.assign(x=pd.Categorical(10 * DATA.x))
    with pytest.warns(UserWarning, match=r"as.numeric\(as.character\(x\)\)"):
        places = fitted("as.numeric(x)", data)
    labels, slope = fitted("as.numeric(as.character(x))", data), fitted("x").fixed["x"]
    assert [places.fixed.iloc[1], labels.fixed.iloc[1]] == pytest.approx([slope, slope / 10])


def test_a_relevelled_response_changes_what_success_is():
    data = DATA.assign(ok=np.where(DATA.k > 4, "yes", "no"))
    plain, turned = (
        fit(f"{response} ~ x", data, family="binomial") for response in ("ok", "relevel(ok, 'yes')")
    )
    assert turned.fixed.tolist() == pytest.approx((-plain.fixed).tolist())


def test_names_and_labels_in_other_scripts():
    data = DATA.assign(f=DATA.f.replace("b", unicodedata.normalize("NFD", "é")))
    result = fitted("I(f == 'é') + मात्रा", data.rename(columns={"x": "मात्रा"}))
    assert result.loglik == pytest.approx(fitted("I(f == 'b') + x").loglik)


def test_whole_numbers_find_their_levels_among_fractions():
    result = fitted("factor(x)", DATA.assign(x=DATA.x / 2))
    assert result.predict({"x": [1], "g": ["site0"]})[0] == pytest.approx(result.fitted[2])


def test_nested_f_tests_do_not_depend_on_the_baseline_as_those_of_lmertest_do():
    data = sheet().assign(h=lambda d: np.where(d.k > 4, "hi", "lo"))
    nested = fitted("f / h", data)
    # anova(lmer(y ~ f * h + (1 | g), data))["f", ] and anova(lmer(y ~ f / h + (1 | g), data))
    assert nested.f_tests()["F"].tolist() == pytest.approx([0.866115, 8.899181], rel=1e-5)
    assert nested.wald(["f[b]", "f[c]"]).statistic / 2 == pytest.approx(1.235408, rel=1e-5)
    # anova(lmer(y ~ x + f:x + (1 | g), data))["x", ]
    assert fitted("x + f:x", data).wald("x").statistic == pytest.approx(141.01536, rel=1e-5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, bs=cr)", r"calls s\(\), which it does not know"),
        ("rcs(x, 3)", "does not know"),
        ("mgcv::s(x)", "'::', which fit does not know"),
        ("data$x", r"'\$', which fit does not know"),
        ("x %o% z", "'%o%', which fit does not know"),
        ("I(x > 1 && z > 1)", "'&&', which fit does not know"),
        ("x[1]", "does not know"),
        ("I(f == \u201ca\u201d)", "left double quotation mark"),
        ("C(f, contr.sdif)", "contrast must be one of"),
        ("C(f, contr.sdif(3))", "does not know"),
        ("cut(x, 3, size=2)", "unexpected keyword argument 'size'"),
        ("factor(f, labels=1:2)", "3 levels, but 2 labels"),
        ("dummy(f, 'q')", "must be among 'a', 'b', 'c'"),
        ("relevel(f, 'q')", "'q' is not among"),
        ("as.numeric(f)", r"as.numeric\(factor"),
        ("ns(x, knots=20)", "between two different ends"),
        ("poly(x, z, degree=2)", "cannot evaluate poly"),
        ("scale(x, T, F)", "write TRUE or FALSE"),
        (". - g - ff", "no column 'ff'"),
    ],
)
def test_what_is_unknown_is_said_to_be(terms, message):
    with pytest.raises(ValueError, match=message) as refusal:
        fitted(terms)
    assert "backtick" not in str(refusal.value)


@pytest.mark.parametrize("name", ["cost$", "mass(kg)", "x-ray", "n°", "2nd dose", "% fat"])
def test_backticks_are_advised_for_a_column_that_needs_them(name):
    data = DATA.rename(columns={"x": name})
    with pytest.raises(ValueError, match="use backticks") as refusal:
        fitted(name, data)
    advised = str(refusal.value).rpartition(": ")[2].removesuffix(".")
    assert fitted(advised, data).loglik == pytest.approx(fitted("x").loglik)


NAMES = [f"v{i}" for i in range(22)]
TOO_LARGE = [
    "bs(x, df=100000000)",
    "bs(x, degree=100000000)",
    "ns(x, 1e400)",
    "ns(x, " + "9" * 5000 + ")",
    "poly(x, 100000000, raw=TRUE)",
    "cut(x, 1e9)",
    "cut(x, seq(0, 9, by=1e-9))",
    "factor(x, levels=1:1000000000)",
    "bs(x, df=900):bs(z, df=900)",
    "+".join(f"bs(x, df={900 + i})" for i in range(99)),
    ":".join(f"factor(x + {i})" for i in range(9)),
    "(" * 3000 + "x" + ")" * 3000,
    "log(" * 3000 + "x" + ")" * 3000,
    "I(" + "-" * 3000 + "x)",
    "I(" + "x^" * 3000 + "x)",
    "I(" + "x*" * 3000 + "x)",
    "x" + " - x" * 3000,
    "x + " * 30000 + "x",
    "*".join(NAMES),
    f"({'+'.join(NAMES)})^22",
    f"({'*'.join(NAMES[:11])}):({'*'.join(NAMES[:11])})",
    f"({'*'.join(NAMES)} | g)",
    f"(1 | {'*'.join(NAMES)})",
]
UNDER_A_CAP = """
import pickle, resource, sys
from pymc_exactbox.likelihood import fit
data, formulas = pickle.load(sys.stdin.buffer)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
for terms in formulas:
    try:
        fit(f"y ~ {terms}", data)
    except ValueError as error:
        print(str(error)[-120:])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap reads /proc")
def test_formulas_that_are_too_large_are_refused_within_half_a_gigabyte():
    given = pickle.dumps((DATA.assign(**dict.fromkeys(NAMES, DATA.x)), TOO_LARGE))
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], input=given, capture_output=True, timeout=300
    )
    refusals = run.stdout.decode().splitlines()
    assert len(refusals) == len(TOO_LARGE), run.stderr.decode()
    assert [text for text in refusals if "too large: the limit is" not in text] == []


@pytest.mark.parametrize("terms", ["(" * 50 + "x" + ")" * 50, "+".join(["x"] * 2000)], ids=len)
def test_large_formulas_within_the_limits(terms):
    assert fitted(terms).loglik == pytest.approx(fitted("x").loglik)
