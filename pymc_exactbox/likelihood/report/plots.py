"""Diagnostic plots. Each draws on the axes given, or on new ones, and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 1.0, "zorder": 1}
_MOST_NAMED_LEVELS = 40


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    """Labels hold users' names, in which a dollar sign is not mathematics."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    return ax


def _points(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    is_crowded = len(x) > 2000
    size, alpha = (2.0, 0.25) if is_crowded else (4.0, 0.7)
    ax.plot(x, y, "o", markersize=size, markeredgewidth=0, alpha=alpha, rasterized=is_crowded)


def draw_residuals(fitted: pd.Series, values: pd.Series, kind: str, ax: Axes | None) -> Axes:
    ax = _axes(ax, "fitted value", f"{kind} residual")
    ax.axhline(0.0, **_GUIDE)
    _points(ax, fitted.to_numpy(), values.to_numpy())
    return ax


def draw_quantiles(values: pd.Series, name: str, ax: Axes | None) -> Axes:
    """The line passes through the quartiles."""
    ax = _axes(ax, "normal quantile", name)
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    low, high = np.quantile(values, [0.25, 0.75])
    slope = (high - low) / (2.0 * special.ndtri(0.75))
    ax.plot(normal[[0, -1]], 0.5 * (low + high) + slope * normal[[0, -1]], **_GUIDE)
    _points(ax, normal, np.sort(values))
    return ax


def draw_caterpillar(modes: pd.Series, reach: pd.Series, level: float, ax: Axes | None) -> Axes:
    is_named = len(modes) <= _MOST_NAMED_LEVELS
    group = str(modes.index.name) + ("" if is_named else ", by rank")
    ax = _axes(ax, f"{modes.name}, with {100 * level:g}% interval", group)
    order = np.argsort(modes.to_numpy(), kind="stable")
    centres, widths = modes.to_numpy()[order], reach.to_numpy()[order]
    ranks = np.arange(len(modes)) + 1
    ax.axvline(0.0, **_GUIDE)
    ax.hlines(ranks, centres - widths, centres + widths, linewidth=1.2 if is_named else 0.6)
    ax.plot(centres, ranks, "o", markersize=4.0 if is_named else 2.0)
    if is_named:
        size = "small" if len(modes) <= 25 else "x-small"
        ax.set_yticks(ranks, list(map(str, modes.index[order])), parse_math=False, fontsize=size)
    return ax


def draw_profile(curve: pd.DataFrame, z: float, level: float, ax: Axes | None) -> Axes:
    ax = _axes(ax, str(curve.columns.name), "profile log likelihood, from its maximum")
    values, zeta = curve["value"].to_numpy(), curve["zeta"].to_numpy()
    # Zeta is nearly linear, so interpolating it draws a smooth curve from few points.
    grid = np.union1d(np.linspace(values.min(), values.max(), 300), values)
    ax.plot(grid, -0.5 * np.interp(grid, values, zeta) ** 2)
    ax.axhline(-0.5 * z**2, linestyle="--", label=f"{100 * level:g}% interval", **_GUIDE)
    ax.legend(frameon=False, loc="upper right")
    return ax


def draw_autocorrelation(table: pd.DataFrame, kind: str, ax: Axes | None) -> Axes:
    ax = _axes(ax, "lag", f"autocorrelation of {kind} residuals")
    lags, band = table.index.to_numpy(), special.ndtri(0.975) / np.sqrt(table["n_pairs"])
    ax.fill_between(lags, -band, band, color="0.9", label="95% band if independent")
    ax.axhline(0.0, **_GUIDE)
    ax.vlines(lags, 0.0, table["autocorrelation"])
    ax.plot(lags, table["autocorrelation"], "o", markersize=4.0)
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def draw_variogram(table: pd.DataFrame, kind: str, ax: Axes | None) -> Axes:
    ax = _axes(ax, "distance", f"semivariance of {kind} residuals")
    ax.plot(table["distance"], table["semivariance"], "o-", markersize=4.0, linewidth=1.0)
    ax.set_ylim(0.0, 1.1 * table["semivariance"].max())
    return ax
