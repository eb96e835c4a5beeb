"""`compare`: the usual diagnostics of several traces, beside their audits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_exactbox._certificate import Certifiable, Certificate
from pymc_exactbox.diagnostics.auditing import (
    as_certificate,
    audit_against,
    check_options,
    findings_of,
)
from pymc_exactbox.diagnostics.traces import TraceLike, find_group, find_posterior

# ArviZ gives NaN below these, and logs a complaint.
_FEWEST_DRAWS = 4
_FEWEST_CHAINS_FOR_R_HAT = 2


def compare(
    traces: Mapping[Any, TraceLike],
    model: Certificate | Certifiable = None,
    *,
    ess: int = 400,
    var_names: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Audit several traces of one model, which is certified once.

    Parameters
    ----------
    traces : dict
        A label for each trace.
    model, ess
        As for `audit`.
    var_names : dict, optional
        As for `audit`. A trace that lacks the other name is read under the model's own.

    Returns
    -------
    DataFrame
        A row per label. `r_hat` and `ess_bulk` are ArviZ's, for the worst scale. They and
        `divergences` are NaN where a trace cannot give them. `max_error` and `passed` are the
        audit's.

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
    certificate = as_certificate(model)
    rows = []
    for label, trace in traces.items():
        try:
            result = audit_against(certificate, trace, ess, _names_in(trace, var_names or {}))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the trace {label!r}: {error}") from None
        verdict = {"max_error": result.max_error, "passed": result.passed}
        rows.append(
            _mixing(findings_of(result)[0]) | {"divergences": _divergences(trace)} | verdict
        )
    return pd.DataFrame(rows, index=pd.Index(list(traces)))


def _names_in(trace: TraceLike, var_names: Mapping[str, str]) -> dict[str, str]:
    groups = (find_group(trace, name) for name in ("observed_data", "constant_data"))
    present = set(find_posterior(trace)).union(*groups)
    return {name: alias for name, alias in var_names.items() if alias in present}


def _mixing(draws: np.ndarray) -> dict[str, float]:
    import arviz as az
    import xarray as xr

    row = dict.fromkeys(["r_hat", "ess_bulk"], np.nan)
    n_chains, n_draws, _ = draws.shape
    if n_draws < _FEWEST_DRAWS:
        return row
    dataset = xr.Dataset({"scales": (("chain", "draw", "scale"), draws)})
    # A stuck chain has no variance to divide by.
    with np.errstate(divide="ignore", invalid="ignore"):
        if n_chains >= _FEWEST_CHAINS_FOR_R_HAT:
            row["r_hat"] = az.rhat(dataset)["scales"].values.max()
        row["ess_bulk"] = az.ess(dataset, method="bulk")["scales"].values.min()
    return row


def _divergences(trace: TraceLike) -> float:
    stats = find_group(trace, "sample_stats")
    return int(np.asarray(stats["diverging"]).sum()) if "diverging" in stats else np.nan
