"""`sample`: exact draws where there is a proof, and draws from an estimate elsewhere."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants

from pymc_exactbox._compat import Seed, Trace, dict_to_dataset, make_trace
from pymc_exactbox._kinds import AnyPosterior
from pymc_exactbox._routes import announce, prove_or_estimate, require_reliable
from pymc_exactbox.estimation import EstimatedPosterior
from pymc_exactbox.recognition.deterministics import count_entries
from pymc_exactbox.recognition.frontends import ModelLike, resolve
from pymc_exactbox.recognition.source import SourceModel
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
    require_proof: bool = False,
    **kwargs: Any,
) -> Trace:
    """Draw from the posterior of a latent Gaussian model, with no tuning and no funnel.

    Where `certify` would succeed, the draws are exact and independent: the variances by rejection
    under a proved upper bound, then the coefficients and effects from their Gaussian conditional.
    Otherwise they come from `estimate`, and neighbouring draws may depend on each other.

    Parameters
    ----------
    draws, chains : int
        The shape of the result.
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
    require_proof : bool
        Refuse a model that cannot be certified, in place of estimating it.
    **kwargs
        Keywords of `pm.sample` that only tune NUTS, start it or choose cores, such as `tune`,
        `target_accept` and `cores`. They make no difference here.

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`. In its `attrs` and each group's, `method` is "exact" or "estimate".
        Its `sample_stats` hold `diverging`, and for exact draws `lp` and `n_proposals`.

    Raises
    ------
    UnsupportedModelError, ImproperPosteriorError
        If the model can be neither certified nor estimated, or its estimate is not reliable.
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
    source = SourceModel(*resolve(model))
    options = TraceOptions.of(source.model, idata_kwargs)
    source.deterministics(names)
    is_shown = bool(progressbar) and not kwargs.get("quiet")

    def require_room(draw: dict[str, np.ndarray], size: int = 0) -> None:
        require_output_memory(total, max(size, _entries(source, draw, names, options)))

    with one_blas_thread():
        found = prove_or_estimate(
            lambda posterior: _exact_draws(posterior, total, rng, is_shown, require_room),
            model,
            require_proof,
            rng,
            is_shown,
        )
        if isinstance(found, EstimatedPosterior):
            found = _estimated_draws(found, total, rng, not kwargs.get("quiet"), require_room)
        values, stats, attrs = found
        stats["diverging"] = np.zeros(total, dtype=bool)
        stats = {name: array.reshape(chains, draws) for name, array in stats.items()}
        if not return_inferencedata:
            return as_multitrace(source.model, values, stats, names)
        groups = _groups(source, values, stats, names, options)
    for dataset in groups.values():
        dataset.attrs.update(attrs, inference_library="pymc_exactbox")
        dataset.attrs["inference_library_version"] = VERSION
    groups["posterior"].attrs.update(sampling_time=time.perf_counter() - began, tuning_steps=0)
    trace = make_trace(groups)
    trace.attrs = {**trace.attrs, **attrs}
    return trace


class _Drawn(NamedTuple):
    values: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    attrs: dict[str, Any]


def _exact_draws(
    posterior: AnyPosterior,
    total: int,
    rng: np.random.Generator,
    is_shown: bool,
    require_room: Callable[..., None],
) -> _Drawn:
    require_room(posterior.example(), posterior.size)
    values: dict[str, np.ndarray] = {}
    proposals, joint = np.empty(total, dtype=int), JointDensity(posterior)
    with progress(is_shown) as report:
        for batch in posterior.batches(total, rng):
            for name, drawn in batch.values.items():
                if name not in values:
                    values[name] = np.empty((total, *drawn.shape[1:]))
                values[name][batch.rows] = drawn
            proposals[batch.rows] = batch.proposals
            joint.add(batch)
            report(f"Drawing: {batch.rows.stop:,}", batch.rows.stop / total)
    stats: dict[str, np.ndarray] = {"n_proposals": proposals}
    if (lp := joint.lp(values)) is not None:
        stats["lp"] = lp
    return _Drawn(values, stats, {"method": "exact"})


def _estimated_draws(
    estimated: EstimatedPosterior,
    total: int,
    rng: np.random.Generator,
    is_told: bool,
    require_room: Callable[..., None],
) -> _Drawn:
    require_reliable(estimated)
    latent = estimated.latent
    require_room(latent.values(estimated.pool.points[:1], np.ones((1, latent.n_effects))))
    drawn = estimated.draws(total, rng)
    worth = round(drawn.n_effective)
    if is_told:
        text = f"Drawn from an estimate: {total:,} draws, worth about {worth:,} independent ones."
        announce(text, estimated)
    attrs = {"method": "estimate", "effective_draws": worth}
    if why := estimated.origin.why_no_proof:
        attrs["why_no_proof"] = why
    return _Drawn(drawn.values, {}, attrs)


def _entries(
    source: SourceModel,
    one_draw: dict[str, np.ndarray],
    names: Sequence[str] | None,
    options: TraceOptions,
) -> int:
    """How many numbers each draw adds to the trace."""
    draw = {name: x[0] for name, x in one_draw.items()}
    arrays = source.observed | draw
    densities = [arrays[rv.name] for rvs in options.densities.values() for rv in rvs]
    computed = count_entries(source.model, source.deterministics(names), draw)
    return sum(map(np.size, [*draw.values(), *densities])) + computed


def _groups(
    source: SourceModel,
    values: dict[str, np.ndarray],
    stats: dict[str, np.ndarray],
    names: Sequence[str] | None,
    options: TraceOptions,
) -> dict[str, xr.Dataset]:
    chains = len(stats["diverging"])
    coords, dims = coords_and_dims_for_inferencedata(source.model)
    coords, dims = {**coords, **options.coords}, {**dims, **options.dims}
    drawn = source.finish_posterior(source.labelled(values, chains, coords, dims), names)
    if options.coords or options.dims:  # The Deterministics came with the model's own labels.
        arrays = {str(name): array.to_numpy() for name, array in drawn.items()}
        axes = {str(name): list(map(str, array.dims[2:])) for name, array in drawn.items()}
        drawn = dict_to_dataset(arrays, coords, {**axes, **options.dims}, True).assign_attrs(
            drawn.attrs
        )
    groups = {
        "posterior": drawn,
        "sample_stats": dict_to_dataset(stats, None, None, True),
        "observed_data": dict_to_dataset(source.observed, coords, dims, False),
    }
    if constants := find_constants(source.model):
        groups["constant_data"] = dict_to_dataset(constants, coords, dims, False)
    for group, variables in options.densities.items():
        arrays = pointwise(source.model, variables, values)
        # The density of a vector has no axis for its elements.
        kept = {name: dims.get(name, [])[: x.ndim - 1] for name, x in arrays.items()}
        groups[group] = source.labelled(arrays, chains, coords, kept)
    return groups
