"""Chains beside a certificate: the audit, a table of several, and the plots."""

from pymc_exactbox.diagnostics.auditing import Audit, audit
from pymc_exactbox.diagnostics.comparison import compare

__all__ = ["Audit", "audit", "compare"]
