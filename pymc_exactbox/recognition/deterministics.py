"""Compute a model's Deterministics for many draws at once."""

from __future__ import annotations

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from pymc_exactbox._compat import dict_to_dataset
from pymc_exactbox.recognition.algebra import matrices
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.nodes import is_random

Programs = dict[tuple[Variable, ...], Program]

# Draws are taken in batches, so that no intermediate array holds more numbers than this.
_INTERMEDIATE_ENTRIES = 4_000_000


def count_entries(model: pm.Model, wanted: list[Variable], draw: dict[str, np.ndarray]) -> int:
    """How many numbers these Deterministics hold at one draw. A known shape is not computed."""
    shapes: dict[Variable, tuple] = {x: getattr(x.type, "shape", (None,)) for x in wanted}
    unknown = [x for x in wanted if None in shapes[x]]
    values = _at_one_draw(model, unknown)(*(np.asarray(draw[rv.name]) for rv in model.free_RVs))
    shapes.update(zip(unknown, map(np.shape, values), strict=True))
    return sum(map(math.prod, shapes.values()))


def is_noisy(model: pm.Model, wanted: list[Variable]) -> bool:
    """Whether any of these Deterministics takes random draws of its own."""
    upstream = ancestors(wanted, blockers=model.basic_RVs)
    return any(x.owner and is_random(x.owner) and x not in model.basic_RVs for x in upstream)


def with_deterministics(
    model: pm.Model, wanted: list[Variable], posterior: xr.Dataset
) -> xr.Dataset:
    if not wanted:
        return posterior.copy()
    if is_noisy(model, wanted):
        names = [variable.name for variable in wanted]
        drawn = pm.compute_deterministics(
            posterior, var_names=names, model=model, progressbar=False
        )
        return posterior.assign(drawn.data_vars)

    lead = (posterior.sizes["chain"], posterior.sizes["draw"])
    arrays = [
        posterior[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in model.free_RVs
    ]
    draws = [array.reshape(math.prod(lead), *array.shape[2:]) for array in arrays]
    results = for_each_draw(model, wanted, draws)

    coords, dims = coords_and_dims_for_inferencedata(model)
    named = {v.name: x.reshape(lead + x.shape[1:]) for v, x in zip(wanted, results, strict=True)}
    computed = dict_to_dataset(named, coords, dims, sample_dims=True)
    computed = computed.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    return posterior.assign(computed.data_vars)


def _at_one_draw(model: pm.Model, outputs: list[Variable]) -> Program:
    data = Program([], [model.rvs_to_values[rv] for rv in model.observed_RVs])()
    return Program(model.free_RVs, outputs, dict(zip(model.observed_RVs, data, strict=True)))


def for_each_draw(
    model: pm.Model,
    outputs: list[Variable],
    draws: list[np.ndarray],
    programs: Programs | None = None,
) -> list[np.ndarray]:
    """A caller that comes back with the same outputs can keep their vectorised `programs`."""
    programs = {} if programs is None else programs
    try:
        return _in_batches(model, outputs, draws, programs)
    except Exception:  # Ops fail in many ways to vectorise. A true error comes again below.
        pass
    if len(outputs) > 1:
        return [for_each_draw(model, [output], draws, programs)[0] for output in outputs]
    program = _at_one_draw(model, outputs)
    for i in range(len(draws[0])):
        value = np.asarray(matrices.dense(program(*(np.asarray(x[i]) for x in draws))[0]))
        if i == 0:
            result = np.empty((len(draws[0]), *value.shape), dtype=value.dtype)
        if value.shape != result.shape[1:]:
            raise ValueError(
                f"The Deterministic '{outputs[0].name}' has shape {result.shape[1:]} in one draw "
                f"and {value.shape} in another, so a trace cannot hold it. Keep its shape with "
                "pm.math.where."
            )
        result[i] = value
    return [result]


def _vectorised(model: pm.Model, outputs: list[Variable]) -> Program:
    stacked = [pt.tensor(dtype=x.type.dtype, shape=(None, *x.type.shape)) for x in model.free_RVs]
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    replacements = dict(zip(model.free_RVs, stacked, strict=True)) | data
    return Program(stacked, vectorize_graph(outputs, replacements))


def _in_batches(
    model: pm.Model, outputs: list[Variable], draws: list[np.ndarray], programs: Programs
) -> list[np.ndarray]:
    upstream = ancestors(outputs, blockers=model.basic_RVs)
    between = [x for x in upstream if x.owner and isinstance(x.type, TensorType)]
    first = _at_one_draw(model, outputs + between)(*(np.asarray(x[0]) for x in draws))
    step = max(1, _INTERMEDIATE_ENTRIES // max(1, *map(np.size, first)))
    first = [np.asarray(x) for x in first[: len(outputs)]]

    if tuple(outputs) not in programs:
        programs[tuple(outputs)] = _vectorised(model, outputs)
    batched = programs[tuple(outputs)]
    results = [np.empty((len(draws[0]), *x.shape), dtype=x.dtype) for x in first]
    for start in range(0, len(draws[0]), step):
        batch = slice(start, start + step)
        for result, x in zip(results, batched(*(x[batch] for x in draws)), strict=True):
            if np.shape(x) not in (result[batch].shape, result.shape[1:]):
                raise ValueError("the shape depends on the draw")
            result[batch] = x
    for result, x in zip(results, first, strict=True):
        if not np.allclose(result[0], x, atol=0, equal_nan=True):
            raise ValueError("the vectorised graph computes something else")
    return results
