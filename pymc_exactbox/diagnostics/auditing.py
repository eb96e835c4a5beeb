"""`audit`: did these chains find the posterior?"""

from __future__ import annotations

import html
import numbers
import textwrap
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_exactbox._certificate import Certifiable, Certificate, record_of
from pymc_exactbox.certificate.interval import percent_range
from pymc_exactbox.diagnostics.checks import Check, on_axes, run_checks
from pymc_exactbox.diagnostics.same_data import require_same_data
from pymc_exactbox.diagnostics.traces import TraceLike, find_posterior, read_draws
from pymc_exactbox.diagnostics.verdict import checked_set, leniency, percent, verdict

_LARGEST_ESS = 10**9
_LINE_WIDTH = 100


class Audit:
    """How a trace compares with the certified posterior. `audit` makes one.

    Attributes
    ----------
    passed : bool
        Whether every check passed. The audit itself has the same truth value.
    max_error : float
        The largest distance from a scale's empirical CDF to its certified band.
    certificate : Certificate
    ess : int
        The number of independent draws whose accuracy was asked for.
    """

    def __init__(
        self, certificate: Certificate, draws: np.ndarray, ess: int, doubts: Sequence[str] = ()
    ) -> None:
        self.certificate, self.ess, self._draws = certificate, ess, draws
        record = record_of(certificate)
        points = on_axes(record, draws).reshape(-1, draws.shape[-1])
        modes = record.modes.assign(points).reshape(draws.shape[:2])
        self._checks = run_checks(record, draws, modes, ess)
        self._paragraphs = [*verdict(record, self._checks, modes, ess), *doubts]
        self.passed = all(check.passed for check in self._checks)
        self.max_error = max(check.error for check in self._checks if check.kind == "CDF")

    @property
    def table(self) -> pd.DataFrame:
        """A row per check: the `share` of the draws in some set, beside that set's mass."""
        rows = {}
        for check in self._checks:
            of = "" if check.kind == "mode" else f"{self.certificate.names[check.subject]} "
            columns = "share", "mass_lower", "mass_upper", "error", "allowed", "passed"
            row = {"set": checked_set(record_of(self.certificate), check)}
            rows[of + check.title] = row | {column: getattr(check, column) for column in columns}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("check")

    def __bool__(self) -> bool:
        return self.passed

    def _readable_table(self) -> pd.DataFrame:
        table = self.table
        masses = zip(table["mass_lower"], table["mass_upper"], strict=True)
        columns = {
            "set": table["set"],
            "draws": table["share"].map(percent),
            "posterior": ["under 0.1%" if m[1] < 0.001 else percent_range(*m) for m in masses],
            "error": table["error"].map("{:.3f}".format),
            "allowed": table["allowed"].map("{:.3f}".format),
            "": np.where(table["passed"], "ok", "FAILED"),
        }
        return pd.DataFrame(columns).set_axis([check.title for check in self._checks])

    def __repr__(self) -> str:
        # The verdict stays on one line, so that a log search finds it whole.
        first, *rest = self._paragraphs
        wrapped = (textwrap.fill(text, _LINE_WIDTH, break_long_words=False) for text in rest)
        return "\n".join([first, *wrapped, "", self._readable_table().to_string()])

    def _repr_html_(self) -> str:
        first, *rest = map(html.escape, self._paragraphs)
        word, _, finding = first.partition(":")
        text = "".join(f"<p>{part}</p>" for part in [f"<strong>{word}</strong>:{finding}", *rest])
        with pd.option_context("display.max_colwidth", None):
            return f"<div>{text}{self._readable_table().to_html()}</div>"


def findings_of(result: Audit) -> tuple[np.ndarray, list[Check]]:
    """The declared values, with shape (chain, draw, scale), and the checks of them."""
    return result._draws, result._checks


def audit(
    trace: TraceLike,
    model: Certificate | Certifiable = None,
    *,
    ess: int = 400,
    var_names: Mapping[str, str] | None = None,
) -> Audit:
    """Test a trace against proved bounds on the posterior of the model's variances.

    It passes if it is as close to the truth as `ess` independent draws are, 99 times in 100,
    jointly over each scale's CDF, the mass beyond its most extreme draws, and each mode's share.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset or dict of (chain, draw) arrays
    model : PyMC model, Bambi model or Certificate, optional
        By default, the model of the ``with`` block.
    ess : int
        The accuracy to ask for. A trace with fewer draws than this is held to it all the same.
    var_names : dict, optional
        The trace's name for each variable that the model names differently.

    Returns
    -------
    Audit

    Raises
    ------
    ValueError
        If the trace lacks a scale, holds impossible values, or was sampled from other data.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> with pm.Model() as model:
    ...     sigma = pm.HalfNormal("sigma", 2)
    ...     y = pm.Normal("y", pm.Normal("mu", 0, 5), sigma, observed=[1.2, 0.4, 2.9, 1.7, 2.2])
    >>> trace = xb.sample(model=model, random_seed=1)
    >>> xb.audit(trace, model).passed
    True
    >>> xb.audit({"sigma": 2 * trace.posterior["sigma"]}, model).passed
    False
    """
    check_options(ess, var_names)
    find_posterior(trace)
    return audit_against(as_certificate(model), trace, ess, var_names or {})


def check_options(ess: float, var_names: Mapping[str, str] | None) -> None:
    is_number = isinstance(ess, numbers.Real) and not isinstance(ess, bool)
    if not (is_number and 1 <= ess <= _LARGEST_ESS):
        raise ValueError(f"ess must be a number of draws from 1 to 1e9, such as 400, not {ess!r}")
    if var_names is not None and not isinstance(var_names, Mapping):
        raise TypeError(
            "var_names must be a dict from the model's names to the trace's, such as "
            f"{{'tau': 'sigma_school'}}, not {var_names!r}"
        )


def as_certificate(model: Certificate | Certifiable) -> Certificate:
    if not isinstance(model, Certificate):
        # Imported here, so that a loaded certificate never waits for PyMC.
        from pymc_exactbox._certify import certify

        model = certify(model)
    record_of(model).origin.warn_if_stale(stacklevel=4)
    return model


def audit_against(
    certificate: Certificate, trace: TraceLike, ess: int, var_names: Mapping[str, str]
) -> Audit:
    record = record_of(certificate)
    draws = read_draws(trace, record.scales, var_names)
    doubts = require_same_data(trace, record.origin.digests, var_names)
    stale = record.origin.stale_note()
    result = Audit(certificate, draws, int(ess), [*doubts, stale] if stale else doubts)
    if result.passed and not certificate.converged:
        doubts += leniency(record, findings_of(result)[1])
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return result
