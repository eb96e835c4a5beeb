"""The plots. Matplotlib is imported only when one is drawn."""

from pymc_exactbox.diagnostics.plots.boxes import plot_boxes
from pymc_exactbox.diagnostics.plots.chains import plot_audit
from pymc_exactbox.diagnostics.plots.lines import plot_lines
from pymc_exactbox.diagnostics.plots.posterior import plot_posterior

__all__ = ["plot_audit", "plot_boxes", "plot_lines", "plot_posterior"]
