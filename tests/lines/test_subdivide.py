import numpy as np
import oracle
import pytest
import shared_files
from hypothesis import given, settings
from strategies import seeds, units

import pymc_exactbox as xb


def simulated_lines(kind="intercepts", seed=0, unit=1.0):
    model = oracle.random_model(kind, seed, unit)
    lines = xb.LineForm.from_arrays(
        model.response, model.effects[1].design, model.effects[0].design
    )
    return lines.with_priors((1, unit**2), (1, 0.1 * unit**2))


def equation_5(lines, e, s):
    t = np.multiply.outer(s, lines.a) + np.multiply.outer(e, lines.b)
    return -0.5 * (lines.c * np.log(t) + lines.d / t).sum(axis=-1)


@pytest.mark.parametrize("method", ["tight", "paper"])
@pytest.mark.parametrize("kind", oracle.DESIGNS[:7])
@settings(max_examples=settings().max_examples // 6)
@given(seed=seeds, unit=units)
def test_boxes_tile_the_start_and_hold_the_density(method, kind, seed, unit):
    lines = simulated_lines(kind, seed, unit)
    result = xb.subdivide(
        lines, method=method, eps=2, drop=5, maxit=8 if method == "paper" else None
    )
    boxes = result.boxes
    area = ((boxes.e_hi - boxes.e_lo) * (boxes.s_hi - boxes.s_lo)).sum()
    assert area == pytest.approx(boxes.e_hi.max() * boxes.s_hi.max(), rel=1e-12)
    share = np.clip(np.random.default_rng(seed).uniform(-0.3, 1.3, (2, len(boxes))), 1e-12, 1)
    e = (boxes.e_lo + share[0] * (boxes.e_hi - boxes.e_lo)).to_numpy()
    s = (boxes.s_lo + share[1] * (boxes.s_hi - boxes.s_lo)).to_numpy()
    truth = equation_5(lines, e, s)
    assert ((boxes.lower <= truth) & (truth <= boxes.upper)).all()
    if method == "tight":
        assert result.converged
        assert ((boxes.upper - boxes.lower < 2) | (boxes.upper < boxes.lower.max() - 5)).all()


@pytest.mark.parametrize("kind", ["intercepts", "no_residual_df", "spline", "singletons"])
@given(seed=seeds, unit=units)
def test_the_default_box_satisfies_d1(kind, seed, unit):
    model = oracle.random_model(kind, seed, unit)
    lines = xb.LineForm.from_arrays(
        model.response, model.effects[1].design, model.effects[0].design
    )
    boxes = xb.subdivide(lines, drop=7, maxit=0).boxes
    steps = np.geomspace(1e-14, 1e4, 181)
    e, s = np.meshgrid(boxes.e_hi.max() * steps, boxes.s_hi.max() * steps)
    height = equation_5(lines, e, s)
    outside = (e > boxes.e_hi.max()) | (s > boxes.s_hi.max())
    assert height[outside].max() <= height.max() - 7 + 0.1


def test_b1_reaches_the_largest_intercepts():
    lines = xb.LineForm(a=[2, 0.5, 0], b=[1, 1, 1], c=[1, 2, 4], d=[6, 5, 28])
    box = xb.subdivide(lines, "B1", method="paper", maxit=0).boxes.iloc[0]
    assert (box.e_lo, box.e_hi, box.s_lo, box.s_hi) == (0, 7, 0, 5)


def test_the_published_rule_quarters_boxes_and_keeps_its_table():
    result = xb.subdivide(
        simulated_lines(), ((1, 3), (0, 8)), eps=0, drop=np.inf, maxit=3, method="paper"
    )
    assert not result.converged
    assert result.history["active"].tolist() == [4, 16, 64]
    assert result.history["inactive"].tolist() == [0, 0, 0]
    assert result.history["L"].is_monotonic_increasing
    assert set(result.boxes.s_hi - result.boxes.s_lo) == {1.0}
    assert "NOT converged" in repr(result)


@pytest.mark.parametrize("method", ["tight", "paper"])
@pytest.mark.parametrize("ratio", [False, True])
def test_delta_stops_division_as_a_difference_or_a_ratio(method, ratio):
    options = {"eps": 0, "drop": np.inf, "delta": (0.3, 0.2), "ratio": ratio, "method": method}
    result = xb.subdivide(simulated_lines(), ((1, 9), (1, 5)), **options)
    edges = result.boxes.iloc[:, :4].to_numpy()
    widths = np.diff(np.log(edges) if ratio else edges)[:, ::2]
    assert result.converged
    assert (widths < [0.3, 0.2]).any(axis=1).all()
    assert (np.median(widths, axis=0) > 0.04).all()


@pytest.mark.parametrize("method", ["tight", "paper"])
def test_running_out_of_boxes_warns(method):
    with pytest.warns(UserWarning, match="still true"):
        result = xb.subdivide(simulated_lines(), eps=0, method=method, max_boxes=500)
    assert not result.converged
    assert len(result.boxes) <= 500


def test_the_tight_method_covers_the_whole_quadrant():
    result = xb.subdivide(simulated_lines(), ((0, np.inf), (0, np.inf)))
    assert result.converged
    assert result.boxes.e_hi.max() == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": ((2, 1), (0, 1))}, "0 <= low < high"),
        ({"box": ((-1, 1), (0, 1))}, "0 <= low < high"),
        ({"box": (1, 2)}, "box must be"),
        ({"box": ((0, np.inf), (0, 1)), "method": "paper"}, "bounded box"),
        ({"eps": np.nan}, "eps must be"),
        ({"delta": 1}, "delta must be a pair"),
        ({"method": "fast"}, "method must be"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        xb.subdivide(simulated_lines(), **options)


def test_a_density_that_ignores_a_variance_has_no_default_box():
    with pytest.raises(ValueError, match="does not depend on var_s"):
        xb.subdivide(xb.LineForm(a=[0], b=[1], c=[5], d=[3]))


@pytest.mark.parametrize(
    ("arrays", "priors", "box", "settings", "most"),
    [
        ("hmo_arrays", (), ((300, 1000), (0, 1000)), {"eps": 1, "maxit": 15}, 2500),
        (
            "hmo_arrays",
            ((1, 0), (1.1, 0.1)),
            ((300, 1000), (0, 1000)),
            {"eps": 1, "maxit": 20},
            2500,
        ),
        ("gmst_arrays", (), ((50, 500), (0, 1e6)), {"eps": 2, "maxit": 20}, 1000),
    ],
)
def test_the_papers_hard_runs_converge(arrays, priors, box, settings, most):
    lines = xb.LineForm.from_arrays(*getattr(shared_files.module("real_models"), arrays)())
    result = xb.subdivide(lines.with_priors(*priors), box, drop=10, **settings)
    assert result.converged
    assert len(result.boxes) <= most


def test_the_published_rule_reaches_the_papers_level():
    y, X, Z = shared_files.module("real_models").hmo_arrays()
    assert xb.LineForm.from_arrays(y, X, Z).log_density(494.74, 98.79) == pytest.approx(
        -1234.06, abs=0.005
    )
    # The paper's run left out the first state's column.
    result = xb.subdivide(
        xb.LineForm.from_arrays(y, X, Z[:, 1:]), ((300, 1000), (0, 1000)), method="paper"
    )
    assert result.converged
    assert result.history["L"].iloc[-1] == pytest.approx(-1235.88, abs=0.02)
