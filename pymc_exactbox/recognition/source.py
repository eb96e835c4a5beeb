"""A user's model as the source of a trace, whichever way its posterior is then found."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations
from pytensor.graph.basic import Variable

from pymc_exactbox._compat import dict_to_dataset
from pymc_exactbox.certificate.record import SEVERAL_OBSERVED, Live, Origin, data_digest
from pymc_exactbox.recognition import frontends
from pymc_exactbox.recognition.deterministics import with_deterministics
from pymc_exactbox.recognition.graph.watch import Watch, density_containers


class SourceModel:
    """`observed` has the data as a trace holds them. `watch` names those that have changed."""

    def __init__(self, model: pm.Model, bambi_model: frontends.BambiModel | None) -> None:
        self.model, self.bambi_model = model, bambi_model
        self.observed = {name: np.array(x) for name, x in find_observations(model).items()}
        self.watch = Watch(density_containers(model))

    def origin(self, notes: Iterable[str] = (), posterior: Any = None) -> Origin:
        digests = {name: data_digest(x) for name, x in (_data(self.model) | self.observed).items()}
        notes = list(notes)
        if self.bambi_model is not None and _has_default_priors(self.bambi_model):
            notes.append(
                "Bayes factors from this evidence mean little: Bambi scaled its default priors "
                "from the data. Give every term a prior of your own."
            )
        if len(self.observed) > 1:
            notes.append(SEVERAL_OBSERVED.format(len(self.observed)))
        return Origin(tuple(notes), digests, self.watch, Live(posterior))

    def deterministics(self, names: Collection[str] | None) -> list[Variable]:
        """Those among `names`, which must be variables of a trace. By default, all of a trace's."""
        model = self.model
        if names is None:
            return frontends.recorded_deterministics(model, self.bambi_model)
        known = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        if self.bambi_model is not None:
            known = [name for name in known if not name.endswith("_offset")]
        if unknown := [name for name in names if name not in known]:
            raise ValueError(f"var_names has {unknown}, but the model's variables are {known}")
        return [variable for variable in model.deterministics if variable.name in names]

    def labelled(
        self,
        values: Mapping[str, np.ndarray],
        chains: int = 1,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> xr.Dataset:
        """Draws cut into chains, with the model's own labels and any others."""
        own_coords, own_dims = coords_and_dims_for_inferencedata(self.model)
        by_chain = {
            name: array.reshape(chains, len(array) // chains, *array.shape[1:])
            for name, array in values.items()
        }
        return dict_to_dataset(
            by_chain, {**own_coords, **(coords or {})}, {**own_dims, **(dims or {})}, True
        )

    def finish_posterior(
        self, free: xr.Dataset, names: Collection[str] | None = None
    ) -> xr.Dataset:
        """From draws of the free variables to these variables, as sampling the model gives them."""
        draws = with_deterministics(self.model, self.deterministics(names), free)
        if self.bambi_model is not None:
            draws = frontends.as_bambi_posterior(self.bambi_model, draws)
        return draws if names is None else draws[[x for x in draws.data_vars if x in names]]


def _has_default_priors(bambi_model: Any) -> bool:
    """Bambi leaves `auto_scale` set on just those priors that it scaled."""
    parts = getattr(bambi_model, "parameters", None) or bambi_model.components
    terms = [
        term for part in parts.values() for term in getattr(part, "terms", {"": part}).values()
    ]
    priors = (getattr(term, "prior", None) for term in terms)
    return bambi_model.auto_scale and any(getattr(p, "auto_scale", False) for p in priors)


def _data(model: pm.Model) -> dict[str, np.ndarray]:
    """The dense `pm.Data` that the density depends on. Those used only to predict may change."""
    used = [data for data in density_containers(model) if data in model.data_vars]
    values = {data.name: data.get_value(borrow=True) for data in used}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
