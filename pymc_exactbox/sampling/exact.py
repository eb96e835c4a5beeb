"""`sample`: independent draws from the exact posterior."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants

from pymc_exactbox._compat import Seed, Trace, dict_to_dataset, make_trace
from pymc_exactbox._posterior import Posterior
from pymc_exactbox.recognition.deterministics import count_entries
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.runtime.limits import require_output_memory
from pymc_exactbox.runtime.progress import progress
from pymc_exactbox.runtime.threads import one_blas_thread
from pymc_exactbox.runtime.version import VERSION
from pymc_exactbox.sampling.arguments import generator, require_count
from pymc_exactbox.sampling.keywords import TraceOptions, check_keywords
from pymc_exactbox.sampling.log_densities import JointDensity, pointwise
from pymc_exactbox.sampling.multitrace import as_multitrace


def sample(
    draws: int = 1000,
    *,
    chains: int | None = 4,
    model: ModelLike = None,
    random_seed: Seed = None,
    progressbar: bool | str = True,
    var_names: str | Sequence[str] | None = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    return_inferencedata: bool = True,
    **kwargs: Any,
) -> Trace:
    """Draw independently from the exact posterior of a Gaussian mixed model.

    The variances are drawn by rejection under a proved upper bound, then the coefficients and
    effects from their Gaussian conditional. There is no tuning, and no error but Monte Carlo's.

    Parameters
    ----------
    draws, chains : int
        The shape of the result. Every draw is independent of every other.
    model : PyMC model or Bambi model, optional
        By default, the model of the ``with`` block.
    random_seed : int or Generator, optional
        The same seed gives the same draws.
    progressbar : bool
        Show a bar once the work has taken a second.
    var_names : list of str, optional
        The variables to keep. By default, every free variable and Deterministic.
    idata_kwargs : dict, optional
        `log_likelihood`, `log_prior`, `coords` and `dims`, as for `pm.sample`.
    return_inferencedata : bool
        If False, return a PyMC `MultiTrace`.
    **kwargs
        Keywords of `pm.sample` that only tune NUTS, start it or choose cores, such as `tune`,
        `target_accept` and `cores`. They make no difference here.

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`. Its `sample_stats` hold `lp`, `n_proposals` and `diverging`.

    Raises
    ------
    UnsupportedModelError, ImproperPosteriorError
        As `certify` does.
    ValueError
        If the draws, with their Deterministics, would take more than 16 GiB.
    TypeError
        If a keyword cannot be honoured, such as `step` or `callback`. The message names it.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> with pm.Model() as model:
    ...     theta = pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=4)
    ...     y = pm.Normal("y", theta, 0.5, observed=[0.1, 1.2, -0.7, 0.4])
    >>> trace = xb.sample(100, chains=2, model=model, random_seed=0)
    >>> trace.posterior["theta"].shape
    (2, 100, 4)
    """
    chains = 4 if chains is None else chains
    require_count("draws", draws)
    require_count("chains", chains)
    check_keywords(kwargs)
    names = [var_names] if isinstance(var_names, str) else var_names
    rng, began, total = generator(random_seed), time.perf_counter(), chains * draws
    with one_blas_thread(), progress(bool(progressbar) and not kwargs.get("quiet")) as report:
        posterior = Posterior.of(model)
        options = TraceOptions.of(posterior.reading.model, idata_kwargs)
        entries = _entries_per_draw(posterior, names, options)
        require_output_memory(total, max(posterior.size, entries))
        values: dict[str, np.ndarray] = {}
        proposals, joint = np.empty(total, dtype=int), JointDensity(posterior)
        for batch in posterior.batches(total, rng):
            for name, drawn in batch.values.items():
                if name not in values:
                    values[name] = np.empty((total, *drawn.shape[1:]))
                values[name][batch.rows] = drawn
            proposals[batch.rows] = batch.proposals
            joint.add(batch)
            report(f"Drawing: {batch.rows.stop:,}", batch.rows.stop / total)

        stats: dict[str, np.ndarray] = {
            "n_proposals": proposals,
            "diverging": np.zeros(total, dtype=bool),
        }
        if (lp := joint.lp(values)) is not None:
            stats["lp"] = lp
        stats = {name: array.reshape(chains, draws) for name, array in stats.items()}
        if not return_inferencedata:
            return as_multitrace(posterior.reading.model, values, stats, names)
        groups = _groups(posterior, values, stats, names, options)
    for dataset in groups.values():
        dataset.attrs["inference_library"] = "pymc_exactbox"
        dataset.attrs["inference_library_version"] = VERSION
    groups["posterior"].attrs.update(sampling_time=time.perf_counter() - began, tuning_steps=0)
    return make_trace(groups)


def _entries_per_draw(
    posterior: Posterior, names: Sequence[str] | None, options: TraceOptions
) -> int:
    centre, reading = posterior.target.centre[None], posterior.reading
    effects = [np.ones((1, block.size)) for block in reading.mixed.effects]
    draw = {name: x[0] for name, x in reading.values(centre, effects).items()}
    arrays = reading.observed | draw
    densities = [arrays[rv.name] for rvs in options.densities.values() for rv in rvs]
    computed = count_entries(reading.model, reading.deterministics(names), draw)
    return sum(map(np.size, [*draw.values(), *densities])) + computed


def _groups(
    posterior: Posterior,
    values: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    names: Sequence[str] | None,
    options: TraceOptions,
) -> dict[str, xr.Dataset]:
    reading, chains = posterior.reading, len(stats["diverging"])
    coords, dims = coords_and_dims_for_inferencedata(reading.model)
    coords, dims = {**coords, **options.coords}, {**dims, **options.dims}
    drawn = reading.finish_posterior(reading.labelled(values, chains, coords, dims), names)
    if options.coords or options.dims:  # The Deterministics came with the model's own labels.
        arrays = {str(name): array.to_numpy() for name, array in drawn.items()}
        axes = {str(name): list(map(str, array.dims[2:])) for name, array in drawn.items()}
        drawn = dict_to_dataset(arrays, coords, {**axes, **options.dims}, True).assign_attrs(
            drawn.attrs
        )
    groups = {
        "posterior": drawn,
        "sample_stats": dict_to_dataset(stats, None, None, True),
        "observed_data": dict_to_dataset(reading.observed, coords, dims, False),
    }
    if constants := find_constants(reading.model):
        groups["constant_data"] = dict_to_dataset(constants, coords, dims, False)
    for group, variables in options.densities.items():
        arrays = pointwise(reading.model, variables, values)
        # The density of a vector has no axis for its elements.
        kept = {name: dims.get(name, [])[: x.ndim - 1] for name, x in arrays.items()}
        groups[group] = reading.labelled(arrays, chains, coords, kept)
    return groups
