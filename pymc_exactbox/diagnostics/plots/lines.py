"""`plot_lines`: as in Figures 5, 8 and 11 of Lavine, Bray and Hodges."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.diagnostics.plots import canvas
from pymc_exactbox.lines.line_form import LineForm
from pymc_exactbox.lines.subdivision import Subdivision

# Shares of a line's length, dense at both ends, so that it also curves smoothly on log axes.
_ALONG = 1 / (1 + np.exp(-np.r_[-60, -30, -15, np.linspace(-8, 8, 49), 15, 30, 60]))


def plot_lines(
    lines: LineForm | Subdivision, *, log: bool = False, ax: canvas.Axes | None = None
) -> canvas.Axes:
    """Draw the line ``a var_s + b var_e = d / c`` along which each term of log f is highest.

    A line of one variance is dashed. A term that has no highest point is left out.

    Parameters
    ----------
    lines : LineForm or Subdivision
    log : bool
        Use log axes, for intercepts that lie orders of magnitude apart.
    ax : Axes, optional
        If it holds a plot already, such as `plot_boxes`, its scales and limits are kept.

    Returns
    -------
    Axes
    """
    from matplotlib.collections import LineCollection

    lines = lines.lines if isinstance(lines, Subdivision) else lines
    if not isinstance(lines, LineForm):
        raise TypeError(f"plot_lines takes a LineForm or a Subdivision, not {type(lines).__name__}")
    has_top = (lines.c > 0) & (lines.d > 0)
    with np.errstate(divide="ignore"):
        top = lines.d[has_top] / lines.c[has_top]
        on_e, on_s = top / lines.b[has_top], top / lines.a[has_top]
    panel = canvas.panels(ax, 1, 1)[0, 0]
    if panel.has_data():
        panel.autoscale(False)
    else:
        _view("var_e", on_e, log).apply(panel, "x")
        _view("var_s", on_s, log).apply(panel, "y")

    slopes = np.isfinite(on_e) & np.isfinite(on_s)
    paths = np.stack(
        [np.outer(on_e[slopes], _ALONG), np.outer(on_s[slopes], _ALONG[::-1])], axis=-1
    )
    width = float(np.clip(6 / np.sqrt(max(len(paths), 1)), 0.15, 1.2))
    panel.add_collection(LineCollection(list(paths), color="C0", linewidth=width), autolim=False)
    for e in on_e[np.isinf(on_s)]:
        panel.axvline(e, color="C1", linestyle="--")
    for s in on_s[np.isinf(on_e)]:
        panel.axhline(s, color="C1", linestyle="--")
    return panel


def _view(name: str, intercepts: np.ndarray, log: bool) -> canvas.View:
    finite = intercepts[np.isfinite(intercepts)]
    low, high = (finite.min(), finite.max()) if len(finite) else (1.0, 1.0)
    # A margin below zero keeps a line that hugs the axis in sight.
    view = (low / 3, high * 3, "log") if log else (-0.02 * high, 1.05 * high, "linear")
    return canvas.View(name, *view)
