"""`plot_audit`: draws over the posterior, and each CDF beside the true one."""

from __future__ import annotations

import functools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_exactbox._certificate import record_of
from pymc_exactbox.diagnostics.auditing import Audit, Auditable, Draws, VarNames, audit, findings_of
from pymc_exactbox.diagnostics.checks import declared_cdf, on_axes
from pymc_exactbox.diagnostics.plots import canvas
from pymc_exactbox.diagnostics.plots.density import DensityPicture
from pymc_exactbox.diagnostics.plots.exhibit import ExhibitPicture, draw_empirical_cdfs
from pymc_exactbox.diagnostics.rows import Check, percent
from pymc_exactbox.diagnostics.verdict import causes
from pymc_exactbox.model.parameters import declared_names

_MOST_DOTS = 4000
_TITLE_WIDTH = 40
_CDF_POINTS = 300
_BINS = 50
_MOST_SCALES = 4


def plot_audit(
    trace: Audit | Draws,
    model: Auditable = None,
    *,
    ess: int = 400,
    var_names: VarNames = None,
    names: Sequence[str] | None = None,
    ax: canvas.Panels = None,
) -> Any:
    """Draw a trace over the posterior, beside each scale's certified or estimated CDF.

    If the audit failed on anything but the scales' own distributions, the quantity that failed is
    drawn in their place: beside the posterior, chain by chain, and as a CDF.

    Parameters
    ----------
    trace : Audit, or a trace to audit first
    model, ess, var_names
        As for `audit`. An `Audit` needs none of them.
    names : list of str, optional
        The scales to draw, in order. By default all, but only the worst two if `ax` is a single
        Axes, or the worst four of more. Or one other variable, whose worst element is drawn.
    ax : Axes or array of Axes, optional
        One scale takes two axes, two take three, and d > 2 take a d x d grid. A single Axes gets
        the CDF of one scale, or the draws of a pair.

    Returns
    -------
    Array of Axes, or the single Axes that was given
    """
    if isinstance(trace, Audit):
        if trace.certificate:
            record_of(trace.certificate).origin.warn_if_stale()
        result = trace
    else:
        result = audit(trace, model, ess=ess, var_names=var_names)
    if check := _exhibited(result, names):
        return _plot_exhibit(result, check, ax)
    record = findings_of(result).record
    axes = canvas.chosen_axes(record.names, names, declared_names(record.scales))
    is_single = canvas.is_single(ax)
    if names is None:
        found = findings_of(result)
        blamed = {check.subject for check in causes(found) if check.kind != "mode"}
        errors = [c.error + (c.subject in blamed) for c in found.checks if c.kind == "CDF"]
        axes = sorted(np.argsort(errors)[-2 if is_single else -_MOST_SCALES :].tolist())
    picture, n = _AuditPicture(result, min(len(axes), 2)), len(axes)

    grid = canvas.panels(ax, *((1, 1) if is_single else (1, n + 1) if n <= 2 else (n, n)))
    if len(grid) > 1:
        for row, column, panel in canvas.lower_triangle(grid):
            if row == column:
                picture.draw_cdf(panel, axes[row])
            else:
                picture.draw_pair(panel, axes[column], axes[row])
        keyed = [grid[1, 0], *grid.diagonal()]
    else:
        first, *others = grid[0]
        if n > 1:
            picture.draw_pair(first, *axes[:2])
        elif others:
            picture.draw_histogram(first, axes[0])
        else:
            picture.draw_cdf(first, axes[0])
        for axis, panel in zip(axes, others, strict=False):
            picture.draw_cdf(panel, axis)
        keyed = [first, *others]
    canvas.add_legend(grid, *keyed, below=ax is None)
    _add_title(result, grid, owns_figure=ax is None)
    return canvas.returned(grid)


def _exhibited(result: Audit, names: Sequence[str] | None) -> Check | None:
    """The row to draw in place of the scales, if any."""
    found = findings_of(result)
    shown = [check for check in found.checks if check.exhibit]
    if names is None:
        first = (causes(found) or ([] if found.record.names else shown))[:1]
        return next((check for check in first if check.exhibit), None)
    wanted = [names] if isinstance(names, str) else list(names)
    own = [check for check in shown if [check.name] == wanted and check.name in found.sizes]
    return min(own, key=lambda check: check.passed, default=None)


def _plot_exhibit(result: Audit, check: Check, ax: canvas.Panels) -> Any:
    assert check.exhibit is not None
    picture = ExhibitPicture(check.exhibit)
    painters = [picture.draw_histogram, picture.draw_chains, picture.draw_cdf]
    if ax is None:
        grid = canvas.panels(ax, 1, 2 if len(findings_of(result).record.names) < 2 else 3)
    else:
        grid = canvas.panels(ax, *np.atleast_2d(np.array(ax, dtype=object)).shape)
    if grid.size == 1 and check.kind in ("chain", "mixing", "repeats", "stray"):
        painters.pop(0)
    for paint, panel in zip(painters, grid.flat, strict=False):
        paint(panel)
    for panel in grid.flat[len(painters) :]:
        panel.set_axis_off()
    used = grid.reshape(1, -1)[:, : len(painters)]
    canvas.add_legend(used, *used[0], below=ax is None)
    _add_title(result, grid, owns_figure=ax is None)
    return canvas.returned(grid)


def _add_title(result: Audit, grid: np.ndarray, owns_figure: bool) -> None:
    title = f"Audit {'passed' if result.passed else 'FAILED'}"
    title += " against an estimate" * (not result.proved)
    if owns_figure:
        title += "".join(f": {check.finding}" for check in causes(findings_of(result))[:1])
        text = textwrap.fill(title, _TITLE_WIDTH * grid.shape[1])
        grid[0, 0].figure.suptitle(text, fontsize="medium", **canvas.PLAIN_TEXT)
    elif not (own := grid[0, 0].get_title()) or not result.proved:
        grid[0, 0].set_title(f"{title}\n{own}".strip(), fontsize="medium")


class _AuditPicture:
    def __init__(self, result: Audit, n_shown: int) -> None:
        found = findings_of(result)
        self._record, self._is_proved = found.record, result.proved
        self._draws, self._checks = found.draws, found.checks
        self._marked = [check for check in causes(found) if check.kind in ("tail", "stray")]
        self._pooled = self._draws.reshape(-1, self._draws.shape[-1])
        self._points = on_axes(self._record, self._pooled)
        whole = [check.subject for check in self._marked if check.kind == "stray"]
        self._density = DensityPicture(self._record, n_shown, self._points, whole)

    def draw_pair(self, ax: canvas.Axes, across: int, up: int) -> None:
        if self._is_proved and len(self._record.scales) == 2:
            self._density.draw_region(ax, across, up)
        self._density.draw_contours(ax, across, up, strength=0.6, outlined=True)
        dots = self._pooled[:: -(-len(self._pooled) // _MOST_DOTS)]
        plot = functools.partial(ax.plot, linestyle="none", marker=".", mew=0, color="C1")
        alpha = min(1.0, 40 / len(dots) ** 0.5)
        plot(dots[:, across], dots[:, up], markersize=3.5, alpha=alpha, rasterized=True)
        plot([], [], label="draws")
        self._mark_faults(ax, across, "x")
        self._mark_faults(ax, up, "y")

    def draw_histogram(self, ax: canvas.Axes, axis: int) -> None:
        self._density.draw_curve(ax, axis)
        view, scale = self._density.view(axis), self._record.scales[axis]
        edges = view.value(np.linspace(0, 1, _BINS + 1))
        counts = np.histogram(self._pooled[:, axis], edges)[0]
        height = counts / len(self._pooled) / np.abs(np.diff(scale.coordinate.on_axis(edges)))
        ax.stairs(height, edges, color="C1", linewidth=1.5, label="draws", zorder=3)
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.05 * height.max()))
        self._mark_faults(ax, axis, "x")

    def _mark_faults(self, ax: canvas.Axes, axis: int, which: str) -> None:
        """Shade a tail that the chains missed, or the place where draws strayed."""
        view = self._density.view(axis)
        for check in (check for check in self._marked if check.subject == axis):
            label = f"never reached: {percent(check.mass_lower)} of the posterior"
            place = float(view.position(np.array(check.edge)).clip(0, 1))
            if check.kind == "stray":
                label = f"stray draws: {percent(check.share)}"
                place += 0.02 if check.side == "below" else -0.02
            ends = view.value(np.array([place, float(check.side == "above")]))
            span = ax.axvspan if which == "x" else ax.axhspan
            span(*ends, color="C3", alpha=0.15, linewidth=0, label=label, zorder=1.5)

    def draw_cdf(self, ax: canvas.Axes, axis: int) -> None:
        view = self._density.view(axis)
        own = [check for check in self._checks if check.kind != "mode" and check.subject == axis]
        check = next(check for check in own if check.kind == "CDF")
        values = view.value(np.linspace(0, 1, _CDF_POINTS))
        lower, upper = declared_cdf(self._record, axis, values)
        allowed = np.clip([lower - check.allowed, upper + check.allowed], 0, 1)
        ax.fill_between(values, *allowed, color="C2", alpha=0.2, linewidth=0, label="allowed error")
        ax.fill_between(values, lower, upper, color="C0", linewidth=2)
        label = "certified CDF" if self._is_proved else "estimated CDF"
        ax.plot([], [], color="C0", linewidth=2, linestyle="-", label=label)
        draw_empirical_cdfs(ax, self._draws[..., axis], values)
        self._mark_faults(ax, axis, "x")
        view.apply(ax, "x")
        ax.set(ylim=(-0.03, 1.03), ylabel="CDF")
        title = f"error {check.error:.3f}, allowed {check.allowed:.3f}"
        if check.passed and (faults := {check.kind for check in own if not check.passed}):
            title = "a tail was missed" if "tail" in faults else "some draws have strayed"
        ax.set_title(title, fontsize="medium")
