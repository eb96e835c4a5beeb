"""Exact draws of the variables that a summary reports, an element at a time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_exactbox._kinds import AnyPosterior
from pymc_exactbox._posterior import Posterior
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.summary import chosen_scales
from pymc_exactbox.model.parameters import shown
from pymc_exactbox.model.shapes import has_others
from pymc_exactbox.runtime.limits import require_output_memory


def draw_variables(
    record: Record, names: Sequence[str] | None, draws: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """By the names that ArviZ gives to elements, the scales first."""
    posterior = Posterior.behind(record)
    assert posterior is not None
    is_stale = bool(record.origin.stale_note())
    scales = dict.fromkeys(x.source.variable for x in shown(record.scales) if not has_others(x))
    if names is None:
        scalars = [x.name for x in posterior.reading.deterministics(None) if x.type.ndim == 0]
        names = [*_parameters(posterior), *([] if is_stale else scalars)]
        # A packed factor is reported as its standard deviations and correlation.
        packed = {getattr(scale, "packed", "") for scale in record.scales}
        names = [*scales, *(name for name in names if name not in packed)]
    elif is_stale and posterior.reading.deterministics([x for x in names if x not in scales]):
        raise ValueError(
            "The model's data have changed, so its Deterministics are no longer those of this "
            "certificate. Call certify again."
        )
    if not names:
        return {}
    kept, points, signs = [], [], []
    for batch in posterior.batches(draws, rng):
        finished = posterior.reading.finish_posterior(
            posterior.reading.labelled(batch.values), [x for x in names if x not in scales]
        )
        kept.append(finished.drop_vars(list(scales), errors="ignore"))
        points.append(batch.log_variances)
        signs.append(batch.signs)
        if len(kept) == 1:
            require_output_memory(draws, sum(x.size for x in kept[0].values()) // len(points[0]))
    drawn = chosen_scales(record, names, np.concatenate(points), np.concatenate(signs))
    for name in filter(kept[0].__contains__, names):
        values = np.concatenate([part[name].to_numpy()[0] for part in kept], dtype=float)
        drawn.update(zip(_elements(kept[0][name]), values.reshape(draws, -1).T, strict=True))
    return drawn


def _parameters(posterior: AnyPosterior) -> list[str]:
    """The free variables, less the arrays of effects that have an unknown variance of their own."""
    values = posterior.apart_in_effects()
    hidden = ("_unobserved", "_offset") if posterior.reading.bambi_model else ("_unobserved",)
    return [
        name
        for name, (before, after) in values.items()
        if (np.ndim(before) == 0 or np.array_equal(before, after)) and not name.endswith(hidden)
    ]


def _elements(array: xr.DataArray) -> list[str]:
    labels = itertools.product(*(array[dim].to_numpy() for dim in array.dims[2:]))
    return [f"{array.name}[{', '.join(map(str, at))}]" if at else str(array.name) for at in labels]
