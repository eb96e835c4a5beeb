import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb

import pymc_exactbox as xb
from pymc_exactbox.lines.subdivision import Subdivision

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
LINES = xb.LineForm(a=[2, 4, 0, 1, 1], b=[1, 1, 1, 0, 1], c=[1, 2, 10, 4, 1], d=[6, 4, 20, 2, 0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def plotters(certified, exact_trace):
    def of(kind):
        certificate = certified(kind)
        return {
            "posterior": lambda **options: xb.plot_posterior(certificate, **options),
            "audit": lambda **options: xb.plot_audit(
                exact_trace(certificate), certificate, **options
            ),
            "boxes": lambda **options: xb.plot_boxes(certificate, **options),
        }

    return of


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    column, row = ax.transData.transform((x, y)).astype(int)
    return pixels[row, column]


@pytest.mark.parametrize(
    ("kind", "shapes"),
    [("one", [(), (2,), ()]), ("awkward", [(), (3,), ()]), ("four", [(3, 3), (4, 4), (3, 3)])],
)
def test_each_plot_shows_every_scale_by_its_own_name(certified, plotters, kind, shapes):
    for plot, shape in zip(plotters(kind).values(), shapes, strict=True):
        axes = plot()
        assert np.shape(axes) == shape
        labels = {text for ax in np.ravel(axes) for text in (ax.get_xlabel(), ax.get_ylabel())}
        assert labels >= set(certified(kind).names)
        if kind != "four":
            np.ravel(axes)[0].figure.canvas.draw()


@pytest.mark.parametrize("kind", ["one", "two_modes", "three"])
def test_a_single_axes_is_drawn_on_and_returned(plotters, kind):
    for plot in plotters(kind).values():
        ax = plt.subplots()[1]
        figures = plt.get_fignums()
        assert plot(ax=ax) is ax
        assert ax.collections and plt.get_fignums() == figures


def test_a_grid_of_axes_is_used_and_checked(plotters):
    plot = plotters("three")["posterior"]
    grid = plt.subplots(2, 2)[1]
    assert (plot(ax=grid, names=["v2", "v0", "v1"]) == grid).all()
    assert (grid[0, 0].get_xlabel(), grid[1, 1].get_ylabel()) == ("v2", "v1")
    with pytest.raises(ValueError, match="2 x 2"):
        plot(ax=grid[0])
    with pytest.raises(ValueError, match="names must be"):
        plot(names=["v0", "tau"])


@pytest.mark.parametrize("names", [["var_e", "var_s"], ["var_s", "var_e"]])
def test_modes_are_marked_on_the_densest_shade_with_their_masses(certified, names):
    modes = certified("two_modes").modes
    ax = xb.plot_posterior(certified("two_modes"), names=names)
    np.testing.assert_allclose(labelled(ax, "mode").get_xydata(), modes[names])
    assert [text.get_text()[:3] for text in ax.texts] == ["84.", "15."]
    for artist in [*ax.lines, *ax.texts]:
        artist.remove()
    valley = np.sqrt(modes[names].prod())
    assert colour_at(ax, *modes[names].iloc[0])[0] < 0.4 < 0.7 < colour_at(ax, *valley)[0]


def test_the_cdf_of_a_precision_rises_with_the_precision(certified, exact_trace):
    certificate = certified("awkward")
    result = xb.audit(exact_trace(certificate), certificate)
    ax = xb.plot_audit(result, names=["$p_$"], ax=plt.subplots()[1])
    quartile = certificate.quantile("$p_$", 0.25).lower
    x, y = labelled(ax, "all chains").get_data()
    assert np.interp(quartile, x, y) == pytest.approx(0.25, abs=0.03)
    band = ax.collections[0].get_paths()[0]
    assert band.contains_point((quartile, 0.25)) and not band.contains_point((quartile, 0.75))


def test_plots_take_their_colours_from_the_style_and_leave_it_alone(plotters):
    style = {"axes.prop_cycle": plt.cycler(color=["#00ff00", "#ff00ff"])}
    with plt.style.context(["dark_background", style]):
        before = dict(plt.rcParams)
        drawn = {name: plot() for name, plot in plotters("two_modes").items()}
        assert to_hex(labelled(drawn["audit"][0], "draws").get_color()) == "#ff00ff"
        assert to_hex(labelled(drawn["posterior"], "mode").get_color()) == "#ffffff"
        red, green, blue = colour_at(drawn["boxes"], 110, 0.05)
        assert green > 0.6 and max(red, blue) < 0.3
        assert dict(plt.rcParams) == before


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize("shade", [True, False])
def test_boxes_that_reach_zero_and_infinity_are_drawn_with_the_top_marked(log, shade):
    subdivision = xb.subdivide(LINES, ((0, np.inf), (0, np.inf)), eps=0.3, drop=3)
    ax = xb.plot_boxes(subdivision, log=log, shade=shade, drop=3)
    ax.figure.canvas.draw()
    (top,) = labelled(ax, "highest lower bound").get_xydata()
    assert LINES.log_density(*top) >= subdivision.boxes["lower"].max()
    corners = np.vstack([path.vertices for path in ax.collections[0].get_paths()])
    assert np.isfinite(corners).all() and len(corners) >= 5 * 0.9 * len(subdivision.boxes)


def test_a_hundred_thousand_boxes_keep_their_shades_in_few_paths():
    edges = np.geomspace(1, 100, 321)
    i, j = np.divmod(np.arange(320**2), 320)
    height = -10 * np.hypot(i - 80, j - 240) / 160
    table = {"e_lo": edges[i], "e_hi": edges[i + 1], "s_lo": edges[j], "s_hi": edges[j + 1]}
    boxes = pd.DataFrame(table | {"lower": height, "upper": height})
    ax = xb.plot_boxes(Subdivision(LINES, boxes, True, pd.DataFrame()))
    assert len(ax.collections[0].get_paths()) < 500 and ax.collections[0].get_rasterized()
    halfway = (1 + np.array(to_rgb("C0"))) / 2
    np.testing.assert_allclose(colour_at(ax, edges[160], edges[240]), halfway, atol=0.05)


def test_a_region_is_drawn_under_its_own_names(certified):
    ax = xb.plot_boxes(certified("awkward").region(4))
    assert (ax.get_xlabel(), ax.get_xscale()) == ("$p_$", "log")
    assert (ax.get_ylabel(), ax.get_yscale()) == ("<b>log_sd", "linear")
    assert ax.collections[0].get_clim() == (-4, 0)


def test_lines_lie_where_their_terms_are_highest():
    ax = xb.plot_lines(LINES)
    first, second = ax.collections[0].get_segments()
    np.testing.assert_allclose(first @ [1, 2], 6)
    np.testing.assert_allclose(second @ [1, 4], 2)
    vertical, horizontal = ax.lines
    assert (vertical.get_xdata()[0], horizontal.get_ydata()[0]) == (2, 0.5)


def test_lines_go_over_boxes_without_moving_the_view():
    subdivision = xb.subdivide(LINES, ((1, 3), (1, 2)))
    ax = xb.plot_boxes(subdivision)
    view = ax.axis(), ax.get_xscale()
    assert xb.plot_lines(subdivision, ax=ax) is ax
    assert (ax.axis(), ax.get_xscale()) == view


def test_the_wrong_object_is_named():
    with pytest.raises(TypeError, match="not LineForm"):
        xb.plot_boxes(LINES)
    with pytest.raises(TypeError, match="not dict"):
        xb.plot_lines({})


def test_marginals_are_of_the_declared_values(certified):
    certificate = certified("awkward")
    axes = xb.plot_posterior(certificate, marginals=True)
    for name, ax in zip(certificate.names, axes, strict=True):
        assert (ax.get_xlabel(), ax.get_xscale()) == (name, "linear")
        height, edges, _ = ax.patches[0].get_data()
        mass = certificate.probability({name: (edges[0], edges[20])})
        assert (height * np.diff(edges))[:20].sum() == pytest.approx(mass.lower, abs=0.01)


def test_a_missed_tail_is_marked_and_contours_lie_over_the_draws(certified, exact_trace):
    trace = exact_trace(certified("two"))
    kept = trace["v0"] > np.quantile(trace["v0"], 0.06)
    pair, cdf, _ = xb.plot_audit({name: x[kept] for name, x in trace.items()}, certified("two"))
    for ax in (pair, cdf):
        assert any(patch.get_label().startswith("never reached: ") for patch in ax.patches)
    assert max(c.get_zorder() for c in pair.collections) > labelled(pair, "draws").get_zorder()
    allowed, proved = (to_hex(band.get_facecolor()[0]) for band in cdf.collections)
    assert allowed != proved
