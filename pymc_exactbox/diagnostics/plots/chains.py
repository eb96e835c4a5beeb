"""`plot_audit`: draws over the posterior, and each CDF in its certified band."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_exactbox._certificate import Certifiable, Certificate, record_of
from pymc_exactbox.diagnostics.auditing import Audit, audit, findings_of
from pymc_exactbox.diagnostics.checks import declared_cdf, on_axes
from pymc_exactbox.diagnostics.plots import canvas
from pymc_exactbox.diagnostics.plots.density import DensityPicture
from pymc_exactbox.diagnostics.traces import TraceLike

_MOST_DOTS = 4000
_MOST_CHAINS = 16
_CDF_POINTS = 300
_BINS = 50


def plot_audit(
    trace: Audit | TraceLike,
    model: Certificate | Certifiable = None,
    *,
    ess: int = 400,
    var_names: Mapping[str, str] | None = None,
    names: Sequence[str] | None = None,
    ax: canvas.Panels = None,
) -> Any:
    """Draw a trace over the posterior, beside each scale's CDF in its certified band.

    Parameters
    ----------
    trace : Audit, or a trace to audit first
    model, ess, var_names
        As for `audit`. An `Audit` needs none of them.
    names : list of str, optional
        The scales to draw, in order. By default all, or the worst two if `ax` is a single Axes.
    ax : Axes or array of Axes, optional
        One scale takes two axes, two take three, and d > 2 take a d x d grid. A single Axes gets
        the CDF of one scale, or the draws of a pair.

    Returns
    -------
    Array of Axes, or the single Axes that was given
    """
    if isinstance(trace, Audit):
        record_of(trace.certificate).origin.warn_if_stale()
        result = trace
    else:
        result = audit(trace, model, ess=ess, var_names=var_names)
    axes = canvas.chosen_axes(result.certificate.names, names)
    is_single = canvas.is_single(ax)
    if is_single and names is None:
        errors = [check.error for check in findings_of(result)[1] if check.kind == "CDF"]
        axes = sorted(np.argsort(errors)[-2:].tolist())
    picture, n = _AuditPicture(result, min(len(axes), 2)), len(axes)

    grid = canvas.panels(ax, *((1, 1) if is_single else (1, n + 1) if n <= 2 else (n, n)))
    if len(grid) > 1:
        for row, column, panel in canvas.lower_triangle(grid):
            if row == column:
                picture.draw_cdf(panel, axes[row])
            else:
                picture.draw_pair(panel, axes[column], axes[row])
        keyed = [grid[1, 0], grid[0, 0]]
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
        keyed = [first, *others[:1]]
    canvas.add_legend(grid, *keyed, below=ax is None)
    title = f"Audit {'passed' if result.passed else 'FAILED'}"
    if ax is None:
        grid[0, 0].figure.suptitle(title)
    elif not grid[0, 0].get_title():
        grid[0, 0].set_title(title, fontsize="medium")
    return canvas.returned(grid)


class _AuditPicture:
    def __init__(self, result: Audit, n_shown: int) -> None:
        self._record = record_of(result.certificate)
        self._draws, self._checks = findings_of(result)
        self._pooled = self._draws.reshape(-1, self._draws.shape[-1])
        self._points = on_axes(self._record, self._pooled)
        self._density = DensityPicture(self._record, n_shown, self._points)

    def draw_pair(self, ax: canvas.Axes, across: int, up: int) -> None:
        if len(self._record.names) == 2:
            self._density.draw_region(ax, across, up)
        self._density.draw_contours(ax, across, up, strength=0.6)
        dots = self._pooled[:: -(-len(self._pooled) // _MOST_DOTS)]
        plot = functools.partial(ax.plot, linestyle="none", marker=".", mew=0, color="C1")
        alpha = min(1.0, 40 / len(dots) ** 0.5)
        plot(dots[:, across], dots[:, up], markersize=3.5, alpha=alpha, rasterized=True)
        plot([], [], label="draws")

    def draw_histogram(self, ax: canvas.Axes, axis: int) -> None:
        self._density.draw_curve(ax, axis)
        view, scale = self._density.view(axis), self._record.scales[axis]
        edges = view.value(np.linspace(0, 1, _BINS + 1))
        counts = np.histogram(self._pooled[:, axis], edges)[0]
        height = counts / len(self._pooled) / np.abs(np.diff(scale.coordinate.on_axis(edges)))
        ax.stairs(height, edges, color="C1", linewidth=1.5, label="draws", zorder=3)
        ax.set_ylim(0, max(ax.get_ylim()[1], 1.05 * height.max()))

    def draw_cdf(self, ax: canvas.Axes, axis: int) -> None:
        view = self._density.view(axis)
        own = [check for check in self._checks if check.kind != "mode" and check.subject == axis]
        check = next(check for check in own if check.kind == "CDF")
        values = view.value(np.linspace(0, 1, _CDF_POINTS))
        lower, upper = declared_cdf(self._record, axis, values)
        allowed = np.clip([lower - check.allowed, upper + check.allowed], 0, 1)
        ax.fill_between(values, *allowed, color="C0", alpha=0.2, linewidth=0, label="allowed error")
        ax.fill_between(values, lower, upper, color="C0", linewidth=2)
        ax.plot([], [], color="C0", linewidth=2, linestyle="-", label="certified CDF")

        def empirical(draws: np.ndarray) -> np.ndarray:
            return np.searchsorted(np.sort(draws), values, side="right") / len(draws)

        if 1 < len(self._draws) <= _MOST_CHAINS:
            chains = np.column_stack([empirical(chain) for chain in self._draws[..., axis]])
            thin = ax.plot(values, chains, color="C1", linewidth=0.6, alpha=0.6, linestyle="-")
            thin[0].set_label("each chain")
        pooled = empirical(self._pooled[:, axis])
        ax.plot(values, pooled, color="C1", linestyle="--", label="all chains")
        view.apply(ax, "x")
        ax.set(ylim=(-0.03, 1.03), ylabel="CDF")
        title = f"error {check.error:.3f}, allowed {check.allowed:.3f}"
        if check.passed and not all(check.passed for check in own):
            title = "a tail was missed"
        ax.set_title(title, fontsize="medium")
