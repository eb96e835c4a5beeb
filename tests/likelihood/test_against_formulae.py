"""Why `formulae` does not expand and encode our formulas: the cases of docs/development.md.

If a release of the library mends one, its test fails, and that part of ours may be able to go.
"""

import tracemalloc

import formulae
import numpy as np
import pandas as pd
import pytest
from formulae.parser import ParseError
from formulae.scanner import ScanError
from likelihood.simulated import panel

from pymc_exactbox.likelihood.building import specify
from pymc_exactbox.likelihood.options import Options

DATA = panel().reset_index(drop=True).assign(side=lambda d: np.where(d.east > 1.5, "l", "r"))


def ours(right):
    spec = specify(f"y ~ {right}", DATA, Options())
    return pd.DataFrame(spec.rows.fixed, columns=spec.encoder.names).drop(columns="Intercept")


def theirs(right):
    design = formulae.design_matrices(f"y ~ {right}", DATA).common
    return design.as_dataframe().drop(columns="Intercept")


@pytest.mark.parametrize(
    ("right", "error", "names"),
    [
        ("(x + t)^2", ScanError, "x t x:t"),
        ("I(x * 1e-2)", ParseError, "I(x*0.01)"),
        ("x + (x || g)", ParseError, "x"),
        ("x + (x - 1 | g)", TypeError, "x"),
        ("side / x", ValueError, "side[r] side[l]:x side[r]:x"),
    ],
)
def test_formulas_that_it_refuses(right, error, names):
    assert [name.replace(" ", "") for name in ours(right)] == names.split()
    with pytest.raises(error):
        theirs(right)


@pytest.mark.parametrize(
    ("right", "our_names", "their_names"),
    [
        ("x * t - t:x", "x t", "x t x:t"),
        ("x:t + t:x", "x:t", "x:t t:x"),
        ("(x + t) * (x + t)", "x t x:t", "x t"),
        ("x:t + w", "w x:t", "x:t w"),
    ],
)
def test_terms_that_it_expands_otherwise(right, our_names, their_names):
    assert list(ours(right)) == our_names.split()
    assert list(theirs(right)) == their_names.split()


@pytest.mark.parametrize(
    ("right", "our_values", "their_values"),
    [
        ("I(-x**2)", -(DATA.x**2), DATA.x**2),
        ("I(2**t**2)", 2.0 ** (DATA.t**2), 4.0**DATA.t),
        ("scale(x)", *((DATA.x - DATA.x.mean()) / DATA.x.std(ddof=k) for k in (1, 0))),
    ],
)
def test_columns_that_it_computes_otherwise(right, our_values, their_values):
    assert ours(right).iloc[:, 0].tolist() == pytest.approx(our_values.tolist())
    assert theirs(right).iloc[:, 0].tolist() == pytest.approx(their_values.tolist())


def test_it_loses_a_term_that_differs_from_another_only_in_parentheses():
    right = "I((x - 1) * t) + I(x - 1 * t)"
    assert list(ours(right)) == ["I((x - 1) * t)", "I(x - 1 * t)"]
    assert list(theirs(right)) == ["I(x - 1 * t)"]


def test_it_ignores_what_follows_a_missing_operator():
    assert list(theirs("x t + w")) == ["x"]
    with pytest.raises(ValueError, match="'t' is not expected"):
        ours("x t + w")


def test_it_takes_a_dense_column_for_each_level_of_a_group():
    data = pd.DataFrame({"y": np.arange(5000.0), "g": np.arange(5000) % 500})

    def peak(build, *options):
        tracemalloc.start()
        build("y ~ (1 | g)", data, *options)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(formulae.design_matrices) > 8 * 5000 * 500 > 20 * peak(specify, Options())
