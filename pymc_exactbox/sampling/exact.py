"""`sample`: independent draws from the exact posterior."""

from __future__ import annotations

import time

import numpy as np
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants

from pymc_exactbox._compat import Seed, Trace, dict_to_dataset, make_trace
from pymc_exactbox._posterior import Posterior
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.reduction import draw_effects
from pymc_exactbox.runtime.limits import require_output_memory
from pymc_exactbox.runtime.progress import progress
from pymc_exactbox.runtime.threads import one_blas_thread
from pymc_exactbox.runtime.version import VERSION
from pymc_exactbox.sampling.arguments import generator, require_count


def sample(
    draws: int = 1000,
    *,
    chains: int = 4,
    model: ModelLike = None,
    random_seed: Seed = None,
    progressbar: bool = True,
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

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`, with every free variable and Deterministic.

    Raises
    ------
    UnsupportedModelError, ImproperPosteriorError
        As `certify` does.
    ValueError
        If the draws, with their Deterministics, would take more than 16 GiB.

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
    require_count("draws", draws)
    require_count("chains", chains)
    rng, began = generator(random_seed), time.perf_counter()
    with one_blas_thread(), progress(progressbar) as report:
        posterior = Posterior.of(model)
        total = chains * draws
        require_output_memory(total, max(posterior.size, _entries_per_draw(posterior)))
        values: dict[str, np.ndarray] = {}
        proposals = np.empty(total, dtype=int)
        for batch in posterior.batches(total, rng):
            for name, drawn in batch.values.items():
                if name not in values:
                    values[name] = np.empty((total, *drawn.shape[1:]))
                values[name][batch.rows] = drawn
            proposals[batch.rows] = batch.proposals
            report(f"Drawing: {batch.rows.stop:,}", batch.rows.stop / total)
        return _as_trace(posterior, values, proposals, chains, time.perf_counter() - began)


def _entries_per_draw(posterior: Posterior) -> int:
    centre = posterior.target.centre[None]
    effects = draw_effects(posterior.reduction, centre, np.random.default_rng(0))
    return posterior.reading.entries_per_draw(posterior.reading.values(centre, effects))


def _as_trace(
    posterior: Posterior,
    values: dict[str, np.ndarray],
    proposals: np.ndarray,
    chains: int,
    seconds: float,
) -> Trace:
    reading = posterior.reading
    coords, dims = coords_and_dims_for_inferencedata(reading.model)
    by_chain = {
        name: array.reshape(chains, len(proposals) // chains, *array.shape[1:])
        for name, array in values.items()
    }
    stats = {"n_proposals": proposals.reshape(chains, -1)}
    stats["diverging"] = np.zeros_like(stats["n_proposals"], dtype=bool)
    groups = {
        "posterior": reading.finish_posterior(dict_to_dataset(by_chain, coords, dims, True)),
        "sample_stats": dict_to_dataset(stats, None, None, True),
        "observed_data": dict_to_dataset(reading.observed, coords, dims, False),
    }
    if constants := find_constants(reading.model):
        groups["constant_data"] = dict_to_dataset(constants, coords, dims, False)
    for dataset in groups.values():
        dataset.attrs["inference_library"] = "pymc_exactbox"
        dataset.attrs["inference_library_version"] = VERSION
    groups["posterior"].attrs.update(sampling_time=seconds, tuning_steps=0)
    return make_trace(groups)
