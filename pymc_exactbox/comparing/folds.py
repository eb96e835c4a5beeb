"""Which of a mixed model's rows are left out together, in terms of the user's observations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pymc.backends.arviz import coords_and_dims_for_inferencedata

from pymc_exactbox._compat import dict_to_dataset
from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition import Reading
from pymc_exactbox.recognition.blocks.whole import whole_block
from pymc_exactbox.recognition.graph.nodes import family_name, kind, quoted

Groups: TypeAlias = ArrayLike | Mapping[str, ArrayLike | None] | None


class Folds(NamedTuple):
    """`of_row` is each row's fold, or -1 if it stays in. `log_jacobian` has an entry for each
    fold, with its labels, and takes a density of its rows to one of its observed values."""

    of_row: np.ndarray
    log_jacobian: xr.DataArray

    def name(self, fold: int) -> str:
        array = self.log_jacobian
        places = zip(array.dims, np.unravel_index(fold, array.shape), strict=True)
        return ", ".join(f"{dim} {array[dim].to_numpy()[at]}" for dim, at in places)


def make_folds(reading: Reading, groups: Groups) -> Folds:
    _require_plain_rows(reading)
    observed = {rv.name: reading.observed[rv.name] for rv in reading.model.observed_RVs}
    chosen = dict(groups) if isinstance(groups, Mapping) else dict.fromkeys(observed)
    if not chosen or not chosen.keys() <= observed.keys():
        raise ValueError(f"groups names {list(chosen)}, but the model observes {list(observed)}")
    names = [name for name in observed if name in chosen]
    given = [name for name in names if chosen[name] is not None]
    if given and given != names:
        raise ValueError("groups must give labels for all the variables that it names, or for none")

    if given:
        labels = np.concatenate([_labels(chosen[name], {name: observed[name]}) for name in names])
        fold, template = _by_label(labels)
    elif groups is None or isinstance(groups, Mapping):
        template = _by_row(reading, names)
        fold = np.arange(template.size)
    else:
        fold, template = _by_label(_labels(groups, observed))
    if template.size < 2:
        raise ValueError("loo needs at least two rows, or two groups, to leave out in turn")

    is_out = np.concatenate([np.full(x.size, name in chosen) for name, x in observed.items()])
    of_row = np.full(len(is_out), -1)
    of_row[is_out] = fold
    jacobians = [
        -np.log(observed[name].ravel(), dtype=float)
        if kind(reading.model[name].owner.op) == "LogNormalRV"
        else np.zeros(observed[name].size)
        for name in names
    ]
    totals = np.bincount(fold, np.concatenate(jacobians))
    return Folds(of_row, template.copy(data=totals.reshape(template.shape)))


def _require_plain_rows(reading: Reading) -> None:
    """Refuse a model unless its rows are its observed values, one to one and in order."""
    model = reading.model
    kinds = {rv: kind(rv.owner.op) for rv in model.observed_RVs}
    for rv in kinds:
        if kinds[rv] not in ("NormalRV", "LogNormalRV", "MvNormalRV"):
            raise UnsupportedModelError(
                f"loo cannot leave out part of '{rv.name}', which has a {family_name(rv)} "
                "distribution. It takes Normal, LogNormal and MvNormal observations."
            )
    if joint := [rv for rv in kinds if kinds[rv] == "MvNormalRV"]:
        # Whitening mixes the rows. It adds a Jacobian, as otherwise only a LogNormal does.
        jacobians = whole_block(model).observations.log_masses
        if len(jacobians) > list(kinds.values()).count("LogNormalRV"):
            raise UnsupportedModelError(
                f"loo cannot leave out part of {quoted(joint)}: it needs each MvNormal's "
                "covariance to be a sum with a diagonal term, such as K + sigma**2 * np.eye(n)."
            )


def _by_row(reading: Reading, names: list[str]) -> xr.DataArray:
    if len(names) > 1:
        rows = [f"{name}[{i}]" for name in names for i in range(reading.observed[name].size)]
        return xr.DataArray(np.zeros(len(rows)), {"row": rows}, ["row"], name="rows")
    coords, dims = coords_and_dims_for_inferencedata(reading.model)
    return dict_to_dataset({names[0]: reading.observed[names[0]]}, coords, dims, False)[names[0]]


def _by_label(labels: np.ndarray) -> tuple[np.ndarray, xr.DataArray]:
    fold, levels = pd.factorize(labels, sort=True)
    if (fold < 0).any():
        raise ValueError(f"groups has no label for row {fold.argmin()}")
    return fold, xr.DataArray(np.zeros(len(levels)), {"group": levels}, ["group"], name="groups")


def _labels(groups: Any, observed: Mapping[str, np.ndarray]) -> np.ndarray:
    labels, arrays = np.asarray(groups), list(observed.values())
    count = sum(array.size for array in arrays)
    if labels.shape not in [(count,), *([arrays[0].shape] if len(arrays) == 1 else [])]:
        imputed = any(name.endswith("_observed") for name in observed)
        raise ValueError(
            f"groups must have a label for each of the {count:,} values of "
            f"{', '.join(map(repr, observed))}, but has shape {labels.shape}."
            + imputed
            * " Leave out the labels of the missing values."
        )
    return labels.ravel()
