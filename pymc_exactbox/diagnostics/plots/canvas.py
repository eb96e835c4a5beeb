"""Axes, grids and labels, in whatever style the user has set."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

    Panels: TypeAlias = Axes | np.ndarray | Sequence[Axes] | Sequence[Sequence[Axes]] | None

# A name such as "cost_$" is neither mathtext nor TeX.
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# Matplotlib's log axes overflow not far beyond this.
LARGEST_SHOWN = 1e100
_PANEL_IN_EMS = 21
_RECTANGLES_PER_PATH = 1000
_MOST_AS_VECTORS = 5000


@dataclass(frozen=True)
class View:
    """How one variable is laid along an axis."""

    name: str
    low: float
    high: float
    plot_scale: str

    def position(self, values: np.ndarray) -> np.ndarray:
        """0 at the low end of the axis, and 1 at the high end."""
        with np.errstate(divide="ignore", over="ignore"):
            if self.plot_scale == "log":
                return (np.log(values) - math.log(self.low)) / math.log(self.high / self.low)
            return (values - self.low) / (self.high - self.low)

    def value(self, positions: np.ndarray) -> np.ndarray:
        if self.plot_scale == "log":
            logs = math.log(self.low) + positions * math.log(self.high / self.low)
            return np.exp(np.clip(logs, -700, 700))
        return self.low + positions * (self.high - self.low)

    def apply(self, ax: Axes, which: str) -> None:
        from matplotlib import ticker

        ax.set(**{f"{which}scale": self.plot_scale, f"{which}lim": (self.low, self.high)})
        axis = getattr(ax, f"{which}axis")
        axis.set_label_text(self.name, **PLAIN_TEXT)
        if self.plot_scale != "log":
            return
        # The default labels of a short log axis, such as 4 x 10^2, run into each other.
        decades = math.log10(self.high / self.low)
        if decades < 0.7:
            axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
        else:
            steps = (1, 2, 5) if decades < 1.6 else (1, 3) if decades < 2.6 else (1,)
            axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=6 if decades < 8 else 4))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())


def chosen_axes(
    available: Sequence[str], names: Sequence[str] | str | None, declared: Sequence[str] = ()
) -> list[int]:
    """The positions of the scales to draw. Each may also go by its name in `declared`."""
    if not available:
        raise ValueError("the model has no unknown variance, so there is none to draw")
    names = available if names is None else [names] if isinstance(names, str) else list(names)
    aliases = dict(zip(declared, available, strict=False))
    names = [aliases.get(name, name) if isinstance(name, str) else name for name in names]
    if not names or len(set(names)) < len(names) or not set(names) <= set(available):
        raise ValueError(f"names must be distinct scales out of {list(available)}, not {names}")
    return [available.index(name) for name in names]


def is_single(ax: object) -> bool:
    from matplotlib.axes import Axes

    return isinstance(ax, Axes)


def panels(ax: Panels, rows: int, columns: int) -> np.ndarray:
    """The user's axes or new ones, as an array of this shape."""
    if ax is None:
        import matplotlib.pyplot as plt
        from matplotlib.font_manager import FontProperties

        em = FontProperties(size=plt.rcParams["xtick.labelsize"]).get_size_in_points() / 72
        side = _PANEL_IN_EMS * em * (1.25 if rows == 1 else 0.9)
        size = None if rows == columns == 1 else (side * columns, side * max(rows, 1.15))
        return plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1]
    given = np.array(ax, dtype=object)
    if not all(map(is_single, given.flat)):
        raise TypeError(f"ax must be a Matplotlib Axes or an array of them, not {ax!r}")
    if given.size != rows * columns:
        raise ValueError(
            f"ax must be one Axes, or {rows} x {columns} of them for this plot, not {given.size}"
        )
    return given.reshape(rows, columns)


def lower_triangle(grid: np.ndarray) -> Iterator[tuple[int, int, Axes]]:
    """Each (row, column, axes) on or below the diagonal. The rest are left blank."""
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
        else:
            yield row, column, ax


def pair_panels(ax: Panels, axes: Sequence[int]) -> tuple[np.ndarray, list[tuple[int, int, Axes]]]:
    """A grid, and the (x scale, y scale, axes) of each pair. One Axes takes the first pair."""
    size = 1 if is_single(ax) else len(axes) - 1
    grid = panels(ax, size, size)
    return grid, [(axes[j], axes[i + 1], panel) for i, j, panel in lower_triangle(grid)]


def returned(grid: np.ndarray) -> Any:
    """An Axes or an array of them. A union would make every caller's type checker ask which."""
    return grid.item() if grid.size == 1 else grid.squeeze()


def tint(ax: Axes, colour: str, strength: float) -> np.ndarray:
    """An opaque colour, part of the way from the background to `colour`."""
    from matplotlib.colors import to_rgb

    background = np.array(to_rgb(ax.get_facecolor()))
    return background + strength * (np.array(to_rgb(colour)) - background)


def ink() -> str:
    from matplotlib import rcParams

    return rcParams["text.color"]


def add_rectangles(
    ax: Axes, x: np.ndarray, y: np.ndarray, shades: np.ndarray | None = None, **style: Any
) -> PathCollection:
    """Draw rows of (low, high) on each axis, in order, coloured by their `shades` if given."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    # A log axis transforms one path at a time, so neighbours of one shade share a path.
    corners = np.stack([x[:, [0, 1, 1, 0, 0]], y[:, [0, 0, 1, 1, 0]]], axis=-1)
    starts = np.arange(0, len(x), _RECTANGLES_PER_PATH)
    if shades is not None:
        starts = np.union1d(starts, np.flatnonzero(np.diff(shades)) + 1)
        style["array"] = shades[starts]
    codes = [Path.MOVETO, Path.LINETO, Path.LINETO, Path.LINETO, Path.CLOSEPOLY]
    paths = [Path(c.reshape(-1, 2), np.tile(codes, len(c))) for c in np.split(corners, starts)[1:]]
    # Snapping to pixels would hide lines that are thinner than one.
    boxes = PathCollection(paths, rasterized=len(x) > _MOST_AS_VECTORS, snap=False, **style)
    ax.add_collection(boxes, autolim=False)
    return boxes


def add_legend(grid: np.ndarray, *sources: Axes, below: bool = False) -> None:
    """The key to some panels: in a grid's blank corner, else under the figure or in each panel."""
    keys = [dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True)) for ax in sources]
    merged = {label: handle for key in keys for label, handle in key.items()}
    options: dict[str, Any]
    if len(grid) > 1:
        homes, options = [(grid[0, -1], merged)], {"loc": "upper right"}
    elif below:
        columns = 2 if grid.size == 1 else 2 * grid.size - 1
        homes = [(grid[0, 0].figure, merged)]
        options = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    else:
        homes, options = list(zip(sources, keys, strict=True)), {"loc": "best"}
    for home, key in (pair for pair in homes if pair[1]):
        legend = home.legend(list(key.values()), list(key), fontsize="small", **options)
        for text in legend.get_texts():
            text.set(**PLAIN_TEXT)
