"""Compute a model's Deterministics for many draws at once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_exactbox._compat import dict_to_dataset
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.nodes import is_random

# Draws are taken in batches of about this many numbers, to bound the intermediate arrays.
_BATCH_ENTRIES = 4_000_000


def with_deterministics(model: Any, wanted: list[Variable], posterior: xr.Dataset) -> xr.Dataset:
    if not wanted:
        return posterior.copy()
    upstream = list(ancestors(wanted, blockers=model.basic_RVs))
    if any(x.owner and is_random(x.owner) and x not in model.basic_RVs for x in upstream):
        names = [variable.name for variable in wanted]
        drawn = pm.compute_deterministics(
            posterior, var_names=names, model=model, progressbar=False
        )
        return posterior.assign(drawn.data_vars)

    free = [rv for rv in model.free_RVs if rv in upstream]
    lead = (posterior.sizes["chain"], posterior.sizes["draw"])
    count = math.prod(lead)
    arrays = [posterior[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in free]
    draws = [array.reshape(count, *array.shape[2:]) for array in arrays]

    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in upstream}
    results = _for_each_draw(free, data, wanted, draws, count)

    coords, dims = coords_and_dims_for_inferencedata(model)
    named = {v.name: x.reshape(lead + x.shape[1:]) for v, x in zip(wanted, results, strict=True)}
    computed = dict_to_dataset(named, coords, dims, sample_dims=True)
    computed = computed.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    return posterior.assign(computed.data_vars)


def _for_each_draw(
    inputs: list[Variable],
    data: dict[Variable, Variable],
    outputs: list[Variable],
    draws: list[np.ndarray],
    count: int,
) -> list[np.ndarray]:
    fixed = dict(zip(data, Program([], list(data.values()))(), strict=True))
    single = Program(inputs, outputs, fixed)
    first = [np.asarray(x) for x in single(*(np.asarray(x[0]) for x in draws))]
    results = [np.empty((count, *x.shape), dtype=x.dtype) for x in first]
    stacked = [pt.tensor(dtype=x.type.dtype, shape=(None, *x.type.shape)) for x in inputs]
    step = max(1, _BATCH_ENTRIES // max(1, sum(x.size for x in first)))
    try:
        replacements = dict(zip(inputs, stacked, strict=True)) | data
        batched = Program(stacked, vectorize_graph(outputs, replacements))
    except (NotImplementedError, TypeError, ValueError):  # sparse ops cannot be vectorised
        for i in range(count):
            for result, x in zip(results, single(*(np.asarray(x[i]) for x in draws)), strict=True):
                result[i] = x
        return results
    for start in range(0, count, step):
        batch = slice(start, start + step)
        for result, x in zip(results, batched(*(x[batch] for x in draws)), strict=True):
            result[batch] = x
    return results
