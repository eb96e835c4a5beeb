"""`plot_posterior`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pymc_exactbox._certificate import Certificate
from pymc_exactbox.diagnostics.auditing import Auditable, as_answer, yardstick_of
from pymc_exactbox.diagnostics.plots import canvas
from pymc_exactbox.diagnostics.plots.density import DensityPicture
from pymc_exactbox.model.parameters import declared_names

_MOST_SHOWN = 6


def plot_posterior(
    model: Auditable = None,
    *,
    names: Sequence[str] | None = None,
    marginals: bool = False,
    ax: canvas.Panels = None,
) -> Any:
    """Draw the posterior of the scales, with each mode and its mass.

    A model that cannot be certified is estimated, and the title says so.

    Parameters
    ----------
    model : Certificate, Estimate, PyMC model or Bambi model, optional
        By default, the model of the ``with`` block.
    names : list of str, optional
        The scales to draw, in order. By default all, or an estimate's first six.
    marginals : bool
        Draw each scale alone, as the model declares it and on a linear axis, in a row of d axes.
        By default the density is of the log variances, whose modes lie elsewhere. Where a total, a
        share or a ratio is declared, those are labelled by their formulas.
    ax : Axes or array of Axes, optional
        d > 2 scales take a (d - 1) x (d - 1) grid of pairs. A single Axes gets the first pair.

    Returns
    -------
    Axes, or an array of them for a grid

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import pymc_exactbox as xb
    >>> cert = xb.certify(xb.LineForm(a=[5, 0], b=[1, 1], c=[9, 40], d=[90, 40]))
    >>> xb.plot_posterior(cert, ax=Figure().subplots()).get_xlabel()
    'var_e'
    """
    answer = as_answer(model)
    record = yardstick_of(answer)
    axes = canvas.chosen_axes(record.names, names, declared_names(record.scales))
    title = ""
    if not isinstance(answer, Certificate):
        title = "Posterior, from an estimate" + " that is NOT RELIABLE" * (not answer.reliable)
        axes = axes[:_MOST_SHOWN] if names is None else axes
    density = DensityPicture(record, 0 if marginals else min(len(axes), 2))
    if marginals:
        grid = canvas.panels(ax, 1, 1 if canvas.is_single(ax) else len(axes))
        for axis, panel in zip(axes, grid[0], strict=False):
            density.draw_marginal(panel, axis)
    elif len(axes) == 1:
        grid = canvas.panels(ax, 1, 1)
        density.draw_curve(grid[0, 0], axes[0])
    else:
        grid, pairs = canvas.pair_panels(ax, axes)
        for across, up, panel in pairs:
            density.draw_contours(panel, across, up)
    canvas.add_legend(grid, grid[0, 0], below=ax is None)
    if title and ax is None:
        grid[0, 0].figure.suptitle(title, fontsize="medium")
    elif title:
        grid[0, 0].set_title(title, fontsize="medium")
    return canvas.returned(grid)
