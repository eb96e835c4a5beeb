"""The posterior density of one scale or a pair, drawn with its modes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_exactbox.certificate.region import Region
from pymc_exactbox.diagnostics.checks import mode_mass_in_words
from pymc_exactbox.diagnostics.estimated import EstimatedRecord, Yardstick, draws_in_words
from pymc_exactbox.diagnostics.plots import canvas
from pymc_exactbox.model.parameters import declared_values, draw_signs

_SHARES = (0.99, 0.9, 0.5)
_MASS_OUT_OF_VIEW = 0.001
_MARGIN = 0.08
_GRID = 120
_DRAWS_FOR_A_VIEW = 10_000
_DRAWS_FOR_A_MARGINAL = 100_000
_BLUR_IN_CELLS = 2.5
_REGION_DROP = 10
# Modes within this share of a panel show as one.
_SAME_PLACE = 0.03
_LABEL_INCHES = (1.2, 0.16)


class DensityPicture:
    """A posterior, on axes that also hold any `others` (points on the axes).

    The few most extreme of those are left out of view, except along the axes in `whole`.

    The density is that of the axes, so equal areas in the picture compare fairly. It is a
    certificate's own if no scale is left out of the picture, and otherwise smoothed from draws.
    """

    def __init__(
        self,
        record: Yardstick,
        n_shown: int,
        others: np.ndarray | None = None,
        whole: Sequence[int] = (),
    ) -> None:
        self._record, self._scales = record, record.scales
        self._modes = record.modes
        self._regions: dict[tuple[int, ...], Region] = {}
        size = _DRAWS_FOR_A_VIEW if n_shown >= len(self._scales) else _DRAWS_FOR_A_MARGINAL
        self._points = record.draw(size, np.random.default_rng(0))
        ends = [_MASS_OUT_OF_VIEW, 1 - _MASS_OUT_OF_VIEW]
        d = len(record.names)
        clouds = [self._points[:, :d], *([] if others is None else [others])]
        held = np.vstack(
            [self._modes.peaks[:, :d], *(np.quantile(c, ends, axis=0) for c in clouds)]
        )
        for axis in whole if others is not None else ():
            held[-2:, axis] = clouds[1][:, axis].min(), clouds[1][:, axis].max()
        farthest = math.log(canvas.LARGEST_SHOWN)
        held = np.clip(held, -farthest, farthest)
        margin = _MARGIN * np.ptp(held, axis=0) + 1e-9
        self._low, self._high = held.min(axis=0) - margin, held.max(axis=0) + margin

    def view(self, axis: int) -> canvas.View:
        scale = self._scales[axis]
        low, high = np.sort(scale.declared([self._low[axis], self._high[axis]]))
        return canvas.View(scale.name, low, high, scale.coordinate.plot_scale)

    def draw_curve(self, ax: canvas.Axes, axis: int) -> None:
        """The density per unit of the axis."""
        (nodes,), height = self._on_grid([axis])
        height = height / (height * np.gradient(nodes)).sum() / self._scales[axis].coordinate.unit
        values = self._scales[axis].declared(nodes)
        ax.fill_between(values, height, color="C0", alpha=0.3, linewidth=0)
        ax.plot(values, height, color="C0", label="posterior")
        self.view(axis).apply(ax, "x")
        label = f"density of the {self._scales[axis].coordinate.quantity}"
        ax.set(ylim=(0, 1.25 * height.max()), ylabel=label)
        peaks = self._modes.peaks[:, axis]
        self._mark_modes(ax, self._scales[axis].declared(peaks), np.interp(peaks, nodes, height))

    def draw_marginal(self, ax: canvas.Axes, axis: int) -> None:
        """The density of the declared value itself, on a linear axis."""
        scale, rng = self._scales[axis], np.random.default_rng(0)
        signs, name = draw_signs(self._scales, len(self._points), rng), scale.source.name
        values = declared_values(self._scales, self._points, signs)[name]
        values = values.clip(max=canvas.LARGEST_SHOWN)
        low, first, median, last, high = np.quantile(values, [0.001, 0.05, 0.5, 0.95, 0.995])
        # A heavy tail must not squeeze the rest into one bin.
        high = min(high, 2 * last - first)
        if 0 < low < 0.1 * high:
            low = float(scale.declared([scale.prior.lower, scale.prior.upper]).min())
        counts, edges = np.histogram(values, _GRID // 2, (max(low, 2 * first - last), high))
        height = counts / len(values) / np.diff(edges)
        ax.stairs(
            height, edges, fill=True, color="C0", alpha=0.4, label=draws_in_words(self._record)
        )
        ax.plot([first, last], [0, 0], color="C0", linewidth=6, clip_on=False, label="central 90%")
        ax.plot(median, 0, "o", color=canvas.ink(), clip_on=False, zorder=5, label="median")
        canvas.View(name, edges[0], edges[-1], "linear").apply(ax, "x")
        ax.set(ylim=(0, None), ylabel="density")

    def draw_contours(
        self, ax: canvas.Axes, across: int, up: int, strength: float = 0.8, outlined: bool = False
    ) -> None:
        """The densest regions that hold each of `_SHARES`. Their outlines lie over any dots."""
        nodes, height = self._on_grid([across, up])
        order = np.argsort(-height, axis=None)
        mass = np.cumsum((height * np.outer(*map(np.gradient, nodes))).flat[order])
        levels = height.flat[order[np.searchsorted(mass, mass[-1] * np.array(_SHARES))]]
        x, y = self._scales[across].declared(nodes[0]), self._scales[up].declared(nodes[1])
        for share, level, part in zip(_SHARES, levels, (0.35, 0.65, 1.0), strict=True):
            colour = canvas.tint(ax, "C0", part * strength)
            ax.contourf(x, y, height.T, [level, 2 * height.max()], colors=[colour])
            ax.fill([], [], color=colour, label=f"{share:.0%} of the posterior")
        if outlined:
            colour = canvas.tint(ax, "C0", 1.0)
            ax.contour(x, y, height.T, np.unique(levels), colors=[colour], linewidths=1, zorder=4)
        self.view(across).apply(ax, "x")
        self.view(up).apply(ax, "y")
        places = (self._scales[k].declared(self._modes.peaks[:, k]) for k in (across, up))
        self._mark_modes(ax, *places)

    def draw_region(self, ax: canvas.Axes, across: int, up: int) -> None:
        """Boxes that are proved to cover every point within `_REGION_DROP` of the top."""
        assert not isinstance(self._record, EstimatedRecord)
        # The other parts are at their tops wherever the region reaches furthest in these.
        record, own = self._record.holding([across, up])
        if (axes := tuple(own.tolist())) not in self._regions:
            self._regions[axes] = record.region(_REGION_DROP, "log", coarse=True)
        boxes = self._regions[axes].boxes
        edges = boxes.to_numpy().reshape(len(boxes), -1, 2)
        x, y = (
            edges[:, axes.index(k)].clip(self.view(k).low, self.view(k).high) for k in (across, up)
        )
        colour = canvas.tint(ax, "C0", 0.09)
        canvas.add_rectangles(ax, x, y, color=colour, linewidth=0.4, zorder=0.9)
        ax.fill([], [], color=colour, label="certified region")

    def _on_grid(self, axes: Sequence[int]) -> tuple[list[np.ndarray], np.ndarray]:
        even = [np.linspace(self._low[k], self._high[k], _GRID + 1) for k in axes]
        if isinstance(self._record, EstimatedRecord) or len(axes) < len(self._scales):
            from scipy.ndimage import gaussian_filter

            counts = np.histogramdd(self._points[:, axes], even)[0]
            centres = [(edges[1:] + edges[:-1]) / 2 for edges in even]
            fewer = _DRAWS_FOR_A_MARGINAL / len(self._points)
            return centres, gaussian_filter(counts, _BLUR_IN_CELLS * fewer ** (len(axes) / 12))
        # Nodes at the quantiles too, for a mode that is narrow beside the view.
        shares = np.linspace(0.005, 0.995, _GRID // 2)
        nodes = [
            np.union1d(edges, np.clip(np.quantile(self._points[:, k], shares), edges[0], edges[-1]))
            for k, edges in zip(axes, even, strict=True)
        ]
        mesh = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)[..., np.argsort(axes)]
        logs = self._record.target.evaluate(mesh.reshape(-1, len(axes)))[0]
        return nodes, np.exp(logs - logs.max()).reshape(mesh.shape[:-1])

    def _mark_modes(self, ax: canvas.Axes, x: np.ndarray, y: np.ndarray) -> None:
        ax.plot(x, y, linestyle="none", marker="x", color=canvas.ink(), zorder=5, label="mode")
        if len(x) == 1:
            return
        backing = {
            "facecolor": canvas.tint(ax, "C0", 0.0),
            "edgecolor": "none",
            "alpha": 0.8,
            "pad": 1.5,
        }
        places = np.column_stack([x, y])
        shown = ax.transAxes.inverted().transform(ax.transData.transform(places))
        # Modes that differ only in scales left out of the picture share a label.
        first = (np.abs(shown[:, None] - shown).max(axis=2) < _SAME_PLACE).argmax(axis=1)
        room = ax.figure.dpi * np.divide(_LABEL_INCHES, ax.bbox.size)
        labelled: list[int] = []
        for mode in np.unique(first):
            n_near = (np.abs(shown[labelled] - shown[mode]) < room).all(axis=1).sum()
            labelled.append(mode)
            across = shown[mode, 0]
            ax.annotate(
                mode_mass_in_words(self._record, np.flatnonzero(first == mode)),
                places[mode],
                xytext=(0, -14 if n_near % 2 else 8),
                textcoords="offset points",
                ha="left" if across < 0.2 else "right" if across > 0.8 else "center",
                fontsize="small",
                bbox=backing,
                zorder=6,
                **canvas.PLAIN_TEXT,
            )
