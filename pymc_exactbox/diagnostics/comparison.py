"""`compare`: the usual diagnostics of several traces, beside their audits."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_exactbox.diagnostics.auditing import (
    Auditable,
    Draws,
    VarNames,
    as_answer,
    as_trace,
    audit_against,
    check_options,
    findings_of,
)
from pymc_exactbox.diagnostics.chains import count_divergences
from pymc_exactbox.diagnostics.mixing import bulk_ess, r_hat
from pymc_exactbox.diagnostics.traces import TraceLike, find_group, find_posterior


def compare(
    traces: Mapping[Any, Draws],
    model: Auditable = None,
    *,
    ess: int = 400,
    var_names: VarNames = None,
    require_proof: bool = False,
) -> pd.DataFrame:
    """Audit several traces of one model, which is certified or estimated once.

    Parameters
    ----------
    traces : dict
        A label for each trace.
    model, ess, require_proof
        As for `audit`.
    var_names : list or dict, optional
        As for `audit`. A trace that lacks the other name is read under the model's own.

    Returns
    -------
    DataFrame
        A row per label. `r_hat` and `ess_bulk` are as in ArviZ, for the worst scale. They and
        `divergences` are NaN where a trace cannot give them. `max_error` and `passed` are the
        audit's. Against an estimate the heading says so, and there are two more columns: `proved`,
        which is False, and `judged`. If that is False, the trace has neither passed nor failed.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> with pm.Model() as model:
    ...     sigma = pm.HalfNormal("sigma", 2)
    ...     y = pm.Normal("y", pm.Normal("mu", 0, 5), sigma, observed=[1.2, 0.4, 2.9, 1.7, 2.2])
    >>> sigma = xb.sample(model=model, random_seed=1).posterior["sigma"]
    >>> table = xb.compare({"exact": {"sigma": sigma}, "doubled": {"sigma": 2 * sigma}}, model)
    >>> table["passed"].to_dict()
    {'exact': True, 'doubled': False}
    """
    check_options(ess, var_names)
    if not isinstance(traces, Mapping) or hasattr(traces, "to_netcdf"):
        raise TypeError(
            "compare takes a dict of traces, such as {'NUTS': trace, 'exact': other}, "
            f"not {type(traces).__name__}"
        )
    if not traces:
        raise ValueError("compare needs at least one trace, but the dict is empty")
    rows, answer = [], None
    for label, draws in traces.items():
        with _naming(label):
            trace = as_trace(draws, var_names)
        answer = answer or as_answer(model, require_proof, trace, var_names)
        with _naming(label):
            result = audit_against(answer, trace, ess, _names_in(trace, var_names))
        row = {"r_hat": np.nan, "ess_bulk": np.nan, "divergences": count_divergences(trace)}
        if result.passed is not None:
            found = findings_of(result)
            shown = np.stack([found.watched[name] for name in found.record.names or found.watched])
            row |= {"r_hat": r_hat(shown).max(), "ess_bulk": bulk_ess(shown).min()}
        # Never None, which `table["passed"].all()` would skip.
        row |= {"max_error": result.max_error, "passed": bool(result)}
        if not result.proved:
            row |= {"proved": False, "judged": result.passed is not None}
        rows.append(row)
    if result.passed is None:
        warnings.warn(" ".join(str(result).split()), stacklevel=2)
    table = pd.DataFrame(rows, index=pd.Index(list(traces)))
    return table if result.proved else table.rename_axis(columns="against an estimate")


@contextlib.contextmanager
def _naming(label: object) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"In the trace {label!r}: {error}") from None


def _names_in(trace: TraceLike, var_names: VarNames) -> VarNames:
    if not isinstance(var_names, Mapping):
        return var_names
    groups = (find_group(trace, name) for name in ("observed_data", "constant_data"))
    present = set(find_posterior(trace)).union(*groups)
    return {name: alias for name, alias in var_names.items() if alias in present}
