"""`audit`: did these chains find the posterior?"""

from __future__ import annotations

import html
import numbers
import textwrap
import warnings
import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from pymc_exactbox._certificate import Certifiable, Certificate, record_of
from pymc_exactbox.diagnostics.checks import mass_in_words
from pymc_exactbox.diagnostics.estimated import EstimatedRecord, Yardstick
from pymc_exactbox.diagnostics.examination import Examination
from pymc_exactbox.diagnostics.frames import frame_as_trace
from pymc_exactbox.diagnostics.rows import Check, percent
from pymc_exactbox.diagnostics.same_data import explain_new_data, require_same_data
from pymc_exactbox.diagnostics.traces import TraceLike, find_posterior
from pymc_exactbox.diagnostics.verdict import causes, coverage, leniency, verdict
from pymc_exactbox.lines.line_form import LineForm
from pymc_exactbox.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from pymc_exactbox._estimate import Estimate

Auditable: TypeAlias = "Certificate | Estimate | Certifiable"
Draws: TypeAlias = TraceLike | pd.DataFrame
VarNames: TypeAlias = Mapping[str, str] | Sequence[str] | None

_LARGEST_ESS = 10**9
_LINE_WIDTH = 100
_MOST_ROWS = 8
_BANNER = "padding:0.6em 0.9em;color:#fff;background:{}"
_GREEN, _AMBER, _RED = "#1a7f37", "#8a6100", "#c0262d"
# An estimate that is worth less than this part of `ess` would set the accuracy itself.
_LEAST_WORTH = 0.75
_records: weakref.WeakKeyDictionary[Estimate, tuple[int, EstimatedRecord]] = (
    weakref.WeakKeyDictionary()
)


class Audit:
    """How a trace compares with the posterior. `audit` makes one.

    Attributes
    ----------
    passed : bool or None
        Whether every check passed. None if there is only an estimate, and it is not reliable.
        The audit itself is true only if it passed.
    proved : bool
        Whether the trace was set against a certificate, and not an estimate.
    max_error : float
        The largest distance from a scale's empirical CDF to its certified band, or to its estimate.
    certificate, estimate : Certificate or None, Estimate or None
        The one that was used.
    ess : int
        The number of independent draws whose accuracy was asked for.
    """

    def __init__(
        self,
        answer: Certificate | Estimate,
        found: Examination | None,
        ess: int,
        paragraphs: Sequence[str],
    ) -> None:
        self.proved = isinstance(answer, Certificate)
        self.certificate = answer if isinstance(answer, Certificate) else None
        self.estimate = None if isinstance(answer, Certificate) else answer
        self.ess, self._found, self._paragraphs = ess, found, list(paragraphs)
        self._checks = checks = found.checks if found else []
        self.passed = all(check.passed for check in checks) if found else None
        errors = (check.error for check in checks if check.kind == "CDF")
        self.max_error = max(errors, default=0.0 if found else np.nan)

    @property
    def table(self) -> pd.DataFrame:
        """A row per check: the `share` of the draws in some set, beside that set's mass."""
        columns = "share", "mass_lower", "mass_upper", "error", "allowed", "passed"
        checks = self._checks
        rows = [{"set": c.where} | {name: getattr(c, name) for name in columns} for c in checks]
        index = pd.Index([c.label for c in checks], name="check")
        return pd.DataFrame(rows, index, ["set", *columns])

    def __bool__(self) -> bool:
        return bool(self.passed)

    @cached_property
    def _coverage(self) -> dict[str, str]:
        return coverage(self._found) if self._found else {}

    def _shown(self) -> tuple[pd.DataFrame, str]:
        """The rows to print, causes first, and a note of the rest."""
        if self._found is None:
            return pd.DataFrame(), ""
        checks = shown = self._checks
        if len(checks) > _MOST_ROWS:
            first = causes(self._found)
            shown = [*first, *(c for c in checks if not c.passed and c not in first)][:_MOST_ROWS]
        table = pd.DataFrame(
            [_readable(self._found.record, check) for check in shown],
            index=[check.label for check in shown],
        )
        failed = sum(not check.passed for check in checks)
        count = f"{failed} of {len(checks)} checks failed" if failed else "All checks passed"
        return table, f"{count}; .table has every row." * (len(shown) < len(checks))

    def __repr__(self) -> str:
        # The verdict stays on one line, so that a log search finds it whole.
        first, *rest = self._paragraphs
        facts = [f"{heading}: {text}" for heading, text in self._coverage.items()]
        table, note = self._shown()
        lines = [first, *map(_wrapped, rest), "", *(_wrapped(fact, "  ") for fact in facts), ""]
        return "\n".join([*lines, *[table.to_string()] * (len(table) > 0), note]).rstrip()

    def _repr_html_(self) -> str:
        first, *rest = map(html.escape, self._paragraphs)
        word, _, finding = first.partition(":")
        is_whole = self._found is not None and not self._found.skipped
        colour = _RED if self.passed is False else _GREEN if is_whole else _AMBER
        banner = f'<strong style="font-size:1.3em">{word}</strong>:{finding}'
        rest += [f"<strong>{key}:</strong> {html.escape(x)}" for key, x in self._coverage.items()]
        table, note = self._shown()
        with pd.option_context("display.max_colwidth", None):
            rows = table.to_html() if len(table) else ""
        text = "".join(f"<p>{part}</p>" for part in rest)
        return f'<div><p style="{_BANNER.format(colour)}">{banner}</p>{text}{rows}{note}</div>'


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, _LINE_WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _readable(record: Yardstick, check: Check) -> dict[str, str]:
    is_bounded = check.subject >= 0 or check.kind == "stray"
    mass = check.mass_lower, check.mass_upper
    return {
        "set": check.where,
        "draws": percent(check.share),
        "posterior": mass_in_words(record, *mass) if is_bounded else f"about {percent(mass[0])}",
        "error": f"{check.error:.3f}",
        "allowed": "" if np.isnan(check.allowed) else f"{check.allowed:.3f}",
        "": "ok" if check.passed else "FAILED",
    }


def findings_of(result: Audit) -> Examination:
    if result._found is None:
        raise ValueError(f"This audit has nothing to show. {' '.join(result._paragraphs)}")
    return result._found


def audit(
    trace: Draws,
    model: Auditable = None,
    *,
    ess: int = 400,
    var_names: VarNames = None,
    require_proof: bool = False,
) -> Audit:
    """Test a trace against the model's posterior.

    The variances are set against proved bounds, and every coefficient, effect and Deterministic
    against exact draws: alone, together, and chain by chain. The trace passes if it is as close
    to the truth as `ess` independent draws are, 99 times in 100, over all checks together.

    A model that cannot be certified is estimated, and the verdict says so. If the estimate is not
    reliable, the audit cannot judge: it neither passes nor fails.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, DataFrame or dict of (chain, draw) arrays
        A DataFrame has a row per draw, as Stan and brms export them.
    model : PyMC model, Bambi model, Certificate or Estimate, optional
        By default, the model of the ``with`` block. A certificate that was loaded or unpickled
        can check only the variances.
    ess : int
        The accuracy to ask for. A trace with fewer draws than this is held to it all the same.
    var_names : list or dict, optional
        A list of the variables to check beside the variances, where "~name" leaves one out. Or a
        dict of the trace's name for each variable that the model names differently.
    require_proof : bool
        Refuse a model that cannot be certified, in place of estimating it.

    Returns
    -------
    Audit

    Raises
    ------
    ValueError
        If the trace lacks a scale, holds impossible values, or was sampled from other data.
    UnsupportedModelError
        If the model can be neither certified nor estimated.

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
    trace = as_trace(trace, var_names)
    answer = as_answer(model, require_proof, trace, var_names)
    return audit_against(answer, trace, ess, var_names)


def check_options(ess: float, var_names: VarNames) -> None:
    is_number = isinstance(ess, numbers.Real) and not isinstance(ess, bool)
    if not (is_number and 1 <= ess <= _LARGEST_ESS):
        raise ValueError(f"ess must be a number of draws from 1 to 1e9, such as 400, not {ess!r}")
    is_list = isinstance(var_names, Sequence) and all(isinstance(x, str) for x in var_names)
    if not (var_names is None or is_list or isinstance(var_names, Mapping)):
        raise TypeError(
            "var_names must be a dict from the model's names to the trace's, such as "
            f"{{'tau': 'sigma_school'}}, or a list of names, not {var_names!r}"
        )


def _aliases(var_names: VarNames) -> Mapping[str, str]:
    return var_names if isinstance(var_names, Mapping) else {}


def as_trace(trace: Draws, var_names: VarNames) -> TraceLike:
    if isinstance(trace, pd.DataFrame):
        return frame_as_trace(trace, set(_aliases(var_names).values()))
    find_posterior(trace)
    return trace


def as_answer(
    model: Auditable,
    require_proof: bool = False,
    trace: TraceLike | None = None,
    var_names: VarNames = None,
) -> Certificate | Estimate:
    if not isinstance(model, Certificate):
        # Imported here, so that a loaded certificate never waits for PyMC.
        from pymc_exactbox._estimate import Estimate
        from pymc_exactbox._routes import certify_or_estimate
        from pymc_exactbox.recognition.frontends import resolve

        try:
            answer = certify_or_estimate(model, require_proof)
        except ValueError as error:
            if trace is not None and not isinstance(model, Certificate | Estimate | LineForm):
                explain_new_data(error, trace, resolve(model)[0], _aliases(var_names))
            raise
        return answer
    record_of(model).origin.warn_if_stale(stacklevel=4)
    return model


def yardstick_of(answer: Certificate | Estimate, ess: int = 400) -> Yardstick:
    """An estimate keeps its latest, since traces of one model come in runs."""
    if isinstance(answer, Certificate):
        return record_of(answer)
    from pymc_exactbox._estimate import posterior_of

    if answer not in _records or _records[answer][0] != ess:
        _records[answer] = ess, EstimatedRecord(posterior_of(answer), ess)
    return _records[answer][1]


def audit_against(
    answer: Certificate | Estimate, trace: TraceLike, ess: int, var_names: VarNames
) -> Audit:
    ess, aliases, selection = int(ess), _aliases(var_names), None
    if isinstance(var_names, Sequence):
        selection = [var_names] if isinstance(var_names, str) else list(var_names)
    if not isinstance(answer, Certificate) and (reasons := _cannot_judge(answer, ess)):
        return Audit(answer, None, ess, reasons)
    record = yardstick_of(answer, ess)
    doubts = require_same_data(trace, record.origin.digests, aliases)
    with one_blas_thread():
        found = Examination(record, trace, ess, aliases, selection)
    stale = record.origin.stale_note()
    result = Audit(answer, found, ess, [*verdict(found), *doubts, *[stale] * bool(stale)])
    if result.passed and isinstance(answer, Certificate) and not answer.converged:
        doubts += leniency(found)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return result


def _cannot_judge(answer: Estimate, ess: int) -> list[str]:
    """Paragraphs that say why, if this estimate is no test of a trace."""
    lead = "CANNOT JUDGE: the trace neither passes nor fails, since there is only an estimate, and"
    if not answer.reliable:
        advice = "Judge the chains by R-hat, ESS and divergences."
        return [f"{lead} it is not reliable.", *answer.doubts, advice]
    record = yardstick_of(answer, ess)
    assert isinstance(record, EstimatedRecord)
    if record.n_effective >= _LEAST_WORTH * ess:
        return []
    worth = f"{record.n_effective:,.0f}"
    return [
        f"{lead} it is worth {worth} independent draws, too few for ess={ess}.",
        "Ask for a smaller ess.",
    ]
