"""One quantity of an audit: its draws beside the reference's, and chain by chain."""

from __future__ import annotations

import numpy as np
from scipy import special

from pymc_exactbox.diagnostics.plots import canvas
from pymc_exactbox.diagnostics.rows import Exhibit

_BINS = 50
_CDF_POINTS = 300
_MOST_DOTS = 8000
_MOST_CHAINS = 16
_MOST_LABELLED = 8
# Every cut would show the noise of the exact draws. These levels outline their density.
_KNOTS = np.array([0.005, 0.025, 0.1, 0.32, 0.68, 0.9, 0.975, 0.995])


class ExhibitPicture:
    def __init__(self, exhibit: Exhibit) -> None:
        self._exhibit = exhibit
        draws = exhibit.draws[np.isfinite(exhibit.draws)]
        if exhibit.plot_scale == "log":
            draws = draws[draws > 0]
        cuts = exhibit.cuts[np.abs(exhibit.cuts) < canvas.LARGEST_SHOWN]
        ends = np.concatenate([cuts, np.quantile(draws, [0.001, 0.999]) if len(draws) else [1.0]])
        ends = ends.clip(-canvas.LARGEST_SHOWN, canvas.LARGEST_SHOWN)
        low, high = ends.min(), ends.max()
        if exhibit.plot_scale == "log":
            low, high = max(low, 1 / canvas.LARGEST_SHOWN) / 1.05, high * 1.05
        else:
            margin = 0.05 * (high - low) or 0.05 * abs(high) or 1.0
            low, high = low - margin, high + margin
        self._view = canvas.View(exhibit.label, low, high, exhibit.plot_scale)
        self._has_exact = len(exhibit.cuts) > 0

    def draw_histogram(self, ax: canvas.Axes) -> None:
        edges, draws = self._view.value(np.linspace(0, 1, _BINS + 1)), self._exhibit.draws
        if self._has_exact:
            exact = np.diff(self._exact_cdf(edges))
            ax.stairs(exact, edges, fill=True, color="C0", alpha=0.4, label=self._exhibit.source)
        shares = np.histogram(draws[np.isfinite(draws)], edges)[0] / draws.size
        ax.stairs(shares, edges, color="C1", linewidth=1.5, label="draws")
        self._view.apply(ax, "x")
        ax.set_ylabel("share of the draws")

    def draw_chains(self, ax: canvas.Axes) -> None:
        """The chains end to end, over the band in which nine in ten of the reference's lie."""
        draws, exhibit = self._exhibit.draws, self._exhibit
        chains, length = draws.shape
        at = np.arange(0, draws.size, -(-draws.size // _MOST_DOTS))
        shown = draws.ravel()[at]
        if self._has_exact:
            band = np.interp([0.05, 0.95], exhibit.cdf, exhibit.cuts)
            label = f"90% of {exhibit.source}"
            ax.axhspan(*band, color="C0", alpha=0.25, linewidth=0, label=label)
        ax.plot(at / length, shown, ".", color="C1", markersize=2.5, mew=0, rasterized=True)
        if exhibit.plot_scale == "log":
            self._view.apply(ax, "y")
        ax.set_ylabel(exhibit.label, **canvas.PLAIN_TEXT)
        ax.set(xlim=(0, chains), xlabel="chain, from its first draw to its last")
        if chains <= _MOST_LABELLED:
            ax.set_xticks(np.arange(chains) + 0.5, [str(chain) for chain in range(chains)])
            for end in range(1, chains):
                ax.axvline(end, color=canvas.ink(), linewidth=0.5)

    def draw_cdf(self, ax: canvas.Axes) -> None:
        values = self._view.value(np.linspace(0, 1, _CDF_POINTS))
        if self._has_exact:
            ax.plot(values, self._exact_cdf(values), color="C0", linewidth=2)
        draw_empirical_cdfs(ax, self._exhibit.draws, values)
        self._view.apply(ax, "x")
        ax.set(ylim=(-0.03, 1.03), ylabel="CDF")

    def _exact_cdf(self, values: np.ndarray) -> np.ndarray:
        """A smooth curve through the normal scores of a few cuts."""
        from scipy.interpolate import PchipInterpolator

        cdf = self._exhibit.cdf
        chosen = np.abs(cdf[:, None] - _KNOTS).argmin(axis=0)
        knots, first = np.unique(self._view.position(self._exhibit.cuts[chosen]), return_index=True)
        at, scores = self._view.position(values), special.ndtri(cdf[chosen][first])
        if len(knots) < len(_KNOTS) or not np.isfinite([knots, scores]).all():
            return np.append(0.0, cdf)[np.searchsorted(self._exhibit.cuts, values)]
        inside, slopes = at.clip(knots[0], knots[-1]), np.diff(scores) / np.diff(knots)
        beyond = (at - inside) * np.where(at < inside, slopes[0], slopes[-1])
        return special.ndtr(PchipInterpolator(knots, scores)(inside) + beyond)


def draw_empirical_cdfs(ax: canvas.Axes, draws: np.ndarray, values: np.ndarray) -> None:
    """Of each chain of (chain, draw), and of all together."""

    def empirical(some: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(some), values, side="right") / len(some)

    if 1 < len(draws) <= _MOST_CHAINS:
        chains = np.column_stack([empirical(chain) for chain in draws])
        thin = ax.plot(values, chains, color="C1", linewidth=0.6, alpha=0.6, linestyle="-")
        thin[0].set_label("each chain")
    ax.plot(values, empirical(draws.ravel()), color="C1", linestyle="--", label="all chains")
