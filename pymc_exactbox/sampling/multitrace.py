"""Draws as the `MultiTrace` that ``pm.sample(return_inferencedata=False)`` gives."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray

from pymc_exactbox.recognition.variables.transforms import ToPoint


def as_multitrace(
    model: pm.Model,
    values: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    names: Sequence[str] | None,
) -> MultiTrace:
    """`values` have a row for each draw, and `stats` a row for each chain."""
    chains, draws = stats["diverging"].shape
    to_point = ToPoint(model, model.free_RVs)
    kept = [x for x in model.unobserved_value_vars if names is None or x.name in names]
    # PyMC 6 must be told that a draw is not one of a warm-up.
    phase = (
        {"in_warmup": False} if "in_warmup" in inspect.signature(NDArray.record).parameters else {}
    )
    traces = []
    for chain in range(chains):
        rows = range(chain * draws, (chain + 1) * draws)
        points = [to_point({name: x[row] for name, x in values.items()}) for row in rows]
        trace = NDArray(model=model, vars=kept, test_point=points[0])
        trace.setup(draws, chain, [{name: x.dtype for name, x in stats.items()}])
        for draw, point in enumerate(points):
            trace.record(point, [{name: x[chain, draw] for name, x in stats.items()}], **phase)
        trace.close()
        traces.append(trace)
    return MultiTrace(traces)
