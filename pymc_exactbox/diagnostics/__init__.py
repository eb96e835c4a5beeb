"""Chains beside a certificate: the audit, a table of several, and the plots."""

from pymc_exactbox.diagnostics.auditing import Audit, audit
from pymc_exactbox.diagnostics.comparison import compare
from pymc_exactbox.diagnostics.plots.boxes import plot_boxes
from pymc_exactbox.diagnostics.plots.chains import plot_audit
from pymc_exactbox.diagnostics.plots.lines import plot_lines
from pymc_exactbox.diagnostics.plots.posterior import plot_posterior

__all__ = ["Audit", "audit", "compare", "plot_audit", "plot_boxes", "plot_lines", "plot_posterior"]
