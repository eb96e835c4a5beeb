"""`plot_boxes`: the boxes themselves, as in Figures 6, 7 and 9 of Lavine, Bray and Hodges."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_exactbox._certificate import Certificate, record_of
from pymc_exactbox.certificate.region import Region, box_table
from pymc_exactbox.diagnostics.plots import canvas
from pymc_exactbox.diagnostics.plots.canvas import LARGEST_SHOWN, View
from pymc_exactbox.lines.subdivision import Subdivision
from pymc_exactbox.model.parameters import shown

_MARGIN = 0.1
# Boxes are cut off this many widths outside the view, since some reach infinity.
_REACH = 10.0
# Beyond this many boxes, edges move outwards to a lattice finer than a screen, and twins merge.
_MOST_EXACT = 50_000
_LATTICE = 1000
_SHADES = 100
_MOST_SHADED_WITH_OUTLINES = 10_000


def plot_boxes(
    source: Subdivision | Certificate | Region,
    *,
    shade: bool = True,
    drop: float | None = None,
    log: bool = True,
    names: Sequence[str] | None = None,
    ax: canvas.Panels = None,
) -> Any:
    """Draw the boxes of a subdivision, a certificate or a region, and mark the top.

    Parameters
    ----------
    source : Subdivision, Certificate or Region
    shade : bool
        Shade each box by its upper bound on the log density, so that what is pale is proved to be
        low. If False, draw outlines only.
    drop : float, optional
        The view and the shades cover this many log units below the top. By default 10, or the
        region's own. ``np.inf`` shows every box.
    log : bool
        Use log axes. The paper's figures have linear ones.
    names : list of str, optional
        The scales to draw, in order. Where boxes hide each other, the highest shows.
    ax : Axes or array of Axes, optional
        d > 2 scales take a (d - 1) x (d - 1) grid of pairs. A single Axes gets the first pair.

    Returns
    -------
    Axes, or an array of them for a grid
    """
    available, plot_scales = _scales(source)
    if drop is None:
        drop = source.drop if isinstance(source, Region) else 10.0
    if not (isinstance(drop, numbers.Real) and drop > 0):
        raise ValueError(f"drop must be a positive number of log units, not {drop!r}")
    axes = canvas.chosen_axes(available, names)
    plot_scales = plot_scales if log else ["linear"] * len(available)

    @functools.cache
    def picture_of(held: tuple[int, ...]) -> _BoxPicture:
        scales = {k: (available[k], plot_scales[k]) for k in held if k < len(available)}
        return _BoxPicture(_table(source, held), scales, drop, shade)

    def picture(*shown: int) -> _BoxPicture:
        if isinstance(source, Certificate):
            return picture_of(tuple(record_of(source).holding(shown).axes.tolist()))
        return picture_of(tuple(range(len(available))))

    if len(axes) == 1:
        grid = canvas.panels(ax, 1, 1)
        picture(*axes).draw_bounds(grid[0, 0], axes[0])
    else:
        grid, pairs = canvas.pair_panels(ax, axes)
        for across, up, panel in pairs:
            boxes = picture(across, up).draw_pair(panel, across, up)
        if shade:
            label = "log density - top, at most"
            panel.figure.colorbar(boxes, ax=list(grid.flat), label=label, aspect=30)
    canvas.add_legend(grid, grid[0, 0], below=ax is None)
    return canvas.returned(grid)


def _table(source: Subdivision | Certificate | Region, axes: Sequence[int]) -> pd.DataFrame:
    """Edges then bounds. Of a certificate, only the independent parts that have these axes."""
    if isinstance(source, Subdivision):
        return source.boxes
    if isinstance(source, Region):
        return source.boxes.drop(columns=[x + end for x in source.hidden for end in ("_lo", "_hi")])
    record = record_of(source).holding(axes).record
    return box_table(record.boxes, record.scales)


def _scales(source: Subdivision | Certificate | Region) -> tuple[list[str], list[str]]:
    """Their names, and the plot scale that suits each."""
    if isinstance(source, Subdivision):
        return ["var_e", "var_s"], ["log", "log"]
    if isinstance(source, Certificate):
        record = record_of(source)
        record.origin.warn_if_stale()
        return record.names, [scale.coordinate.plot_scale for scale in shown(record.scales)]
    if isinstance(source, Region):
        lows = [x for x in source.boxes.columns[:-2:2] if x[:-3] not in source.hidden]
        plot_scales = ["linear" if (source.boxes[low] < 0).any() else "log" for low in lows]
        return [low.removesuffix("_lo") for low in lows], plot_scales
    raise TypeError(
        "plot_boxes takes the result of subdivide, a certificate or a region, "
        f"not {type(source).__name__}"
    )


def _view(name: str, edges: np.ndarray, high: np.ndarray, plot_scale: str) -> View:
    """A little more than the `high` boxes, but no more than all of them."""
    log = plot_scale == "log"
    is_shown = (np.abs(edges) < LARGEST_SHOWN) & ((edges > 1 / LARGEST_SHOWN) | (not log))
    ends = edges[high][is_shown[high]]
    ends = ends if len(ends) else edges[is_shown] if is_shown.any() else np.ones(1)
    low, top = float(ends.min()), float(ends.max())
    if low == top:
        low, top = (low / 10, top * 10) if log else (low - abs(low) - 1, top + abs(top) + 1)
    low, top = View(name, low, top, plot_scale).value(np.array([-_MARGIN, 1 + _MARGIN]))
    return View(name, max(low, edges.min()), min(top, edges.max()), plot_scale)


class _BoxPicture:
    def __init__(
        self,
        table: pd.DataFrame,
        scales: dict[int, tuple[str, str]],
        drop: float,
        shade: bool,
    ) -> None:
        """`scales` has the name and the plot scale of each of the table's axes."""
        values = table.to_numpy(float)
        self._shade, self._lower, self._upper = shade, values[:, -2], values[:, -1]
        self._best = int(np.lexsort([self._upper, self._lower])[-1])
        bounds = values[:, -2:][np.isfinite(values[:, -2:])]
        level = self._lower[self._best]
        self._level = level if math.isfinite(level) else bounds.max() if len(bounds) else 0.0
        everything = max(self._level - bounds.min(initial=np.inf), 1)
        self._drop = drop if math.isfinite(drop) else everything
        high = self._upper >= self._level - drop
        self._views: dict[int, View] = {}
        self._positions: dict[int, np.ndarray] = {}
        for i, (axis, (name, plot_scale)) in enumerate(scales.items()):
            edges = values[:, 2 * i : 2 * i + 2]
            self._views[axis] = view = _view(name, edges, high, plot_scale)
            self._positions[axis] = np.clip(view.position(edges), -_REACH, 1 + _REACH)

    def draw_pair(self, ax: canvas.Axes, across: int, up: int) -> canvas.PathCollection:
        from matplotlib.colors import LinearSegmentedColormap

        rows, x, y = self._distinct(np.arange(len(self._lower)), across, up)
        # Lines thin out as they multiply, so that dense parts read as darker, not as a blot.
        width = float(np.clip(20 / math.sqrt(len(rows)), 0.06, 0.6))
        if self._shade:
            ends = [canvas.tint(ax, "C0", 0.03), canvas.tint(ax, "C0", 1.0)]
            depth = np.clip((self._level - self._upper[rows]) / self._drop, 0, 1)
            shades = -self._drop * np.floor(depth * _SHADES) / _SHADES
            boxes = canvas.add_rectangles(
                ax, x, y, shades, cmap=LinearSegmentedColormap.from_list("boxes", ends)
            )
            boxes.set(clim=(-self._drop, 0), edgecolor="face", linewidth=0.4)
            if len(rows) <= _MOST_SHADED_WITH_OUTLINES:
                boxes.set(edgecolor=(*canvas.tint(ax, canvas.ink(), 0.5), 0.5), linewidth=width / 2)
        else:
            boxes = canvas.add_rectangles(
                ax, x, y, linewidth=width, facecolor="none", edgecolor="C0"
            )
        _, x, y = self._distinct(np.flatnonzero(self._upper >= self._level), across, up)
        canvas.add_rectangles(
            ax, x, y, linewidth=min(2 * width, 0.8), facecolor="none", edgecolor="C1"
        )
        ax.fill([], [], facecolor="none", edgecolor="C1", label="may hold the top")
        self._mark_best(ax, self._middle_of_best(across), self._middle_of_best(up))
        self._views[across].apply(ax, "x")
        self._views[up].apply(ax, "y")
        ax.grid(False)
        return boxes

    def draw_bounds(self, ax: canvas.Axes, axis: int) -> None:
        """Each box from its lower to its upper bound."""
        x = self._views[axis].value(self._positions[axis])
        reach = self._level + _REACH * self._drop * np.array([-1, 1])
        y = np.clip(np.column_stack([self._lower, self._upper]), *reach)
        for rows, colour, label in (
            (self._upper < self._level, "C0", "bounds"),
            (self._upper >= self._level, "C1", "may hold the top"),
        ):
            face = canvas.tint(ax, colour, 0.3) if self._shade else "none"
            canvas.add_rectangles(
                ax, x[rows], y[rows], facecolor=face, edgecolor=colour, linewidth=0.6
            )
            ax.fill([], [], facecolor=face, edgecolor=colour, label=label)
        self._mark_best(ax, self._middle_of_best(axis), self._level)
        self._views[axis].apply(ax, "x")
        top = min(y.max(), self._level + self._drop) + _MARGIN * self._drop
        ax.set(ylim=(self._level - self._drop, top), ylabel="log density")

    def _distinct(
        self, rows: np.ndarray, across: int, up: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The highest box of each outline, lowest first, and its edges on both axes."""
        outlines = np.hstack([self._positions[k][rows] for k in (across, up)])
        if len(rows) > _MOST_EXACT:
            outward = np.array([-1, 1, -1, 1])
            outlines = outward * np.ceil(outward * outlines * _LATTICE) / _LATTICE
        order = np.argsort(self._upper[rows], kind="stable")
        kept = order[~pd.DataFrame(outlines[order]).duplicated(keep="last").to_numpy()]
        x = self._views[across].value(outlines[kept, :2])
        return rows[kept], x, self._views[up].value(outlines[kept, 2:])

    def _middle_of_best(self, axis: int) -> np.ndarray:
        return self._views[axis].value(np.clip(self._positions[axis][self._best], 0, 1).mean())

    @staticmethod
    def _mark_best(ax: canvas.Axes, x: np.ndarray, y: np.ndarray | float) -> None:
        face, edge = canvas.ink(), canvas.tint(ax, "C0", 0.0)
        ax.plot(x, y, "o", mfc=face, mec=edge, zorder=5, label="highest lower bound")
