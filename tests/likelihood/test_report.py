import io

import numpy as np
import pytest
from likelihood.simulated import panel
from matplotlib import pyplot
from matplotlib.figure import Figure

from pymc_exactbox.likelihood import fit

DATA = panel()
MARKUP = r"<img src=x> $\nonsense{$"


@pytest.fixture(scope="module")
def marked_up():
    data = DATA.assign(**{MARKUP: MARKUP + DATA.g.astype(str), "<b>x": DATA.x})
    return fit(f"y ~ `<b>x` + (1 | `{MARKUP}`)", data)


def test_summary_says_which_kind_of_answer_it_is():
    proved, searched = fit("y ~ x + (1 | g)", DATA), fit("y ~ x + (x | g)", DATA, certify=False)
    assert "Certified: this is the global maximum" in str(proved)
    assert "Not certified" in str(searched) and "Certified" not in str(searched)
    assert f"{proved.loglik:.4f}" in str(proved)
    assert f"{proved.fixed['x']:.5g}" in str(proved)
    assert "Not certified" in searched._repr_html_()


def test_notebook_view_escapes_names(marked_up):
    page = marked_up._repr_html_()
    assert "<img" not in page and "<b>x" not in page
    assert "&lt;img src=x&gt;" in page


@pytest.mark.parametrize(
    "name", ["residuals", "qq", "caterpillar", "profile", "autocorrelation", "variogram"]
)
def test_plots_draw_on_the_given_axes_and_keep_dollars_as_text(marked_up, name):
    ax = Figure().subplots()
    arguments = [marked_up.variances.index[0]] if name == "qq" else []
    assert getattr(marked_up, f"plot_{name}")(*arguments, ax=ax) is ax
    assert ax.lines and ax.get_xlabel() and ax.get_ylabel()
    ax.figure.savefig(io.BytesIO(), format="png")


def test_caterpillar_is_sorted_and_labelled():
    result = fit("y ~ x + (1 | g)", DATA)
    ax, blups = result.plot_caterpillar(), result.blups["g|Intercept"].sort_values()
    assert ax.lines[-1].get_xdata() == pytest.approx(blups.to_numpy())
    assert [text.get_text() for text in ax.get_yticklabels()] == list(map(str, blups.index))
    widths = [np.ptp(segment[:, 0]) for segment in ax.collections[0].get_segments()]
    assert widths == pytest.approx(
        2 * 1.959964 * result.blup_sds["g|Intercept"][blups.index].to_numpy()
    )
    pyplot.close(ax.figure)
