"""A user's model, read and reduced, and exact draws of its free variables."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pytensor.graph.basic import Variable

from pymc_exactbox._compat import dict_to_dataset
from pymc_exactbox.bounds.posterior import reduce_posterior
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.certificate.draws import draw_from
from pymc_exactbox.certificate.enclose import DEFAULT_MAX_BOXES, enclose
from pymc_exactbox.certificate.record import SEVERAL_OBSERVED, Live, Origin, Record, data_digest
from pymc_exactbox.model import KNOWN
from pymc_exactbox.recognition import Reading, frontends, read_model
from pymc_exactbox.recognition.deterministics import with_deterministics
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.recognition.graph.watch import density_containers
from pymc_exactbox.reduction import Reduction
from pymc_exactbox.reduction.effects import EffectsSampler

_EFFECTS_AT_ONCE = 2**21


class DrawBatch(NamedTuple):
    """Some of a run's exact draws. Every array has a row for each draw."""

    rows: slice
    log_variances: np.ndarray
    proposals: np.ndarray
    # Of the response, the log variances x and the effects drawn, less a linear function of x.
    log_density: np.ndarray
    values: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Posterior:
    """A user's model, read, reduced and checked."""

    reading: Reading
    reduction: Reduction
    target: RowTarget

    @classmethod
    def of(cls, model: ModelLike, precise: bool = False) -> Posterior:
        reading = read_model(model)
        values = np.concatenate([np.ravel(data) for data in reading.observed.values()])
        if len(values) > 1 and np.ptp(values) == 0 and (reading.mixed.noise_scale != KNOWN).all():
            raise ValueError(
                f"The response {', '.join(reading.observed)} is constant (every value is "
                f"{values[0]:g}), so it says nothing about any variance."
            )
        return cls(reading, *reduce_posterior(reading.mixed, precise))

    @staticmethod
    def behind(record: Record) -> Posterior | None:
        """What `certify` read, unless the record is of lines, or was loaded or unpickled."""
        return record.origin.live.posterior

    def origin(self) -> Origin:
        arrays = _data(self.reading.model) | self.reading.observed
        digests = {name: data_digest(values) for name, values in arrays.items()}
        notes = list(self.reading.notes)
        if self.reading.bambi_model is not None and _has_default_priors(self.reading.bambi_model):
            notes.append(
                "Bayes factors from this evidence mean little: Bambi scaled its default priors "
                "from the data. Give every term a prior of your own."
            )
        if len(self.reading.observed) > 1:
            notes.append(SEVERAL_OBSERVED.format(len(self.reading.observed)))
        return Origin(tuple(notes), digests, self.reading.watch, Live(self))

    @property
    def size(self) -> int:
        """The number of effects and variances."""
        return len(self.reduction.effect_scale) + len(self.target.priors)

    def enclose(
        self,
        rtol: float | None = None,
        max_boxes: int = DEFAULT_MAX_BOXES,
        progressbar: bool = False,
    ) -> Record:
        scales = self.reading.mixed.scales
        return enclose(self.target, scales, self.origin(), rtol, max_boxes, progressbar)

    def draw_variances(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Exact draws of the log variances, and the proposals that each took."""
        return draw_from(self.target, draws, rng)

    def batches(self, draws: int, rng: np.random.Generator) -> Iterator[DrawBatch]:
        """Independent exact draws of the free variables, some 16 MB at a time.

        A seed fixes them only under `one_blas_thread`.
        """
        log_variances, proposals = self.draw_variances(draws, rng)
        sampler = EffectsSampler(self.reduction, log_variances, self._hidden_blocks())
        step = max(1, _EFFECTS_AT_ONCE // sampler.entries)
        for start in range(0, draws, step):
            rows = slice(start, min(start + step, draws))
            x = log_variances[rows]
            effects, squares = sampler.draw(x, rng)
            density = sampler.log_density(x, squares)
            with np.errstate(all="ignore"):
                density += sum(p(x[:, k]) for k, p in enumerate(self.target.priors))
            yield DrawBatch(rows, x, proposals[rows], density, self.reading.values(x, effects))

    def _hidden_blocks(self) -> list[int]:
        """Effects that stand for a part of a covariance, and enter no free variable."""
        snapshot = self.reading.snapshot
        used = {id(source) for form in snapshot.forms for source, _ in form.terms}
        return [i for i, x in enumerate(snapshot.placements) if id(x.innovations) not in used]

    def deterministics(self, names: Collection[str] | None) -> list[Variable]:
        """Those among `names`, which must be variables of a trace. By default, all of a trace's."""
        model = self.reading.model
        if names is None:
            return frontends.recorded_deterministics(model, self.reading.bambi_model)
        known = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        if self.reading.bambi_model is not None:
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
        own_coords, own_dims = coords_and_dims_for_inferencedata(self.reading.model)
        by_chain = {
            name: array.reshape(chains, len(array) // chains, *array.shape[1:])
            for name, array in values.items()
        }
        return dict_to_dataset(
            by_chain, {**own_coords, **(coords or {})}, {**own_dims, **(dims or {})}, True
        )

    def finished(self, free: xr.Dataset, names: Collection[str] | None = None) -> xr.Dataset:
        """From draws of the free variables to these variables, as sampling the model gives them."""
        if names is None:
            return self.reading.finish_posterior(free)
        draws = with_deterministics(self.reading.model, self.deterministics(names), free)
        if self.reading.bambi_model is not None:
            draws = frontends.as_bambi_posterior(self.reading.bambi_model, draws)
        return draws[[name for name in draws.data_vars if name in names]]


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
