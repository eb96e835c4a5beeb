"""ArviZ's LOO result: a pandas Series in ArviZ 0, and a dataclass in ArviZ 1."""

from __future__ import annotations

import warnings
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_exactbox._compat import make_trace

_SERIES_NAMES = {"elpd": "elpd_loo", "p": "p_loo", "elpd_i": "loo_i"}
# No tail can be fitted to equal weights, which a fold has if no variance bears on it.
_TIE_BREAK = 1e-9


def smoothed_loo(log_density: np.ndarray, template: xr.DataArray) -> Any:
    """`az.loo` of independent draws, a row each, without its warnings. It alters the array."""
    spread = _TIE_BREAK * (1 + 1e-3 * np.abs(log_density[0]))
    log_density += np.linspace(-1, 1, len(log_density))[:, None] * spread
    coords = {"chain": [0], "draw": np.arange(len(log_density)), **template.coords}
    shaped = log_density.reshape(1, -1, *template.shape)
    draws = xr.Dataset({template.name: (("chain", "draw", *template.dims), shaped)}, coords)
    with warnings.catch_warnings(action="ignore"):
        return az.loo(make_trace({"log_likelihood": draws}), pointwise=True, reff=1.0)


def pareto_k(result: Any) -> np.ndarray:
    return result.pareto_k.to_numpy().ravel()


def good_k(result: Any) -> float:
    return float(getattr(result, "good_k", 0.7))


def put_refits(result: Any, refits: dict[int, float]) -> None:
    """Replace some folds' values, and give them a Pareto k of 0, as ArviZ's `reloo` does."""
    is_series = isinstance(result, pd.Series)
    names = _SERIES_NAMES if is_series else {}
    pointwise, p = (getattr(result, names.get(name, name)) for name in ("elpd_i", "p"))
    unit = {"log": 1, "negative_log": -1, "deviance": -2}[result.scale]
    values, k = pointwise.to_numpy().flatten(), pareto_k(result).copy()
    before = values.sum()
    values[list(refits)], k[list(refits)] = unit * np.array(list(refits.values())), 0.0
    fields = {
        "elpd": float(values.sum()),
        "se": float(np.sqrt(len(values) * values.var())),
        "p": float(p + (before - values.sum()) / unit),
        "warning": bool((k > good_k(result)).any()),
    }
    pointwise.data, result.pareto_k.data = (x.reshape(pointwise.shape) for x in (values, k))
    for name, value in fields.items():
        setattr(result, names.get(name, name), value)
