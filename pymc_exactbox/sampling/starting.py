"""`starts`: starting points that put a chain in every mode."""

from __future__ import annotations

import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

from pymc_exactbox._compat import Seed
from pymc_exactbox._routes import announce, enclose_or_estimate, require_reliable
from pymc_exactbox.certificate.interval import percent_range
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.estimation import EstimatedPosterior, nearest_mode
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.runtime.threads import one_blas_thread
from pymc_exactbox.sampling.arguments import generator, require_count

_DRAWS_AMONG_MODES = 4000


def starts(
    chains: int = 4,
    *,
    model: ModelLike = None,
    random_seed: Seed = None,
    require_proof: bool = False,
) -> dict[str, Any]:
    """Keyword arguments with which ``pm.sample(**xb.starts())`` starts a chain in every mode.

    Each start is a draw from the posterior within its mode. The first chains take one mode each,
    heaviest first; the rest go where they best match the modes' masses. A model that cannot be
    certified gets the modes that `estimate` finds. It warns if there are more modes than chains.

    Parameters
    ----------
    chains : int
    model : PyMC model or Bambi model, optional
        By default, the model of the ``with`` block.
    random_seed : int or Generator, optional
    require_proof : bool
        Refuse a model that cannot be certified, in place of estimating it.

    Returns
    -------
    dict
        `initvals` (a dict for each chain), `chains`, and an `init` that adds no jitter.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> with pm.Model() as model:
    ...     sigma = pm.HalfNormal("sigma", 2)
    ...     y = pm.Normal("y", pm.Normal("mu", 0, 5), sigma, observed=[1.2, 0.4, 2.9, 1.7, 2.2])
    >>> options = xb.starts(2, model=model, random_seed=1)
    >>> [sorted(start) for start in options["initvals"]]
    [['mu', 'sigma'], ['mu', 'sigma']]
    """
    require_count("chains", chains)
    rng = generator(random_seed)
    with one_blas_thread():
        found = enclose_or_estimate(model, require_proof, rng, for_draws=False)
        if isinstance(found, EstimatedPosterior):
            values, n_modes, left = _estimated_starts(found, chains, rng)
        else:
            values, n_modes, left = _exact_starts(found, chains, rng)
    if n_modes > chains:
        warnings.warn(
            f"The posterior has {n_modes} modes, more than the {chains} chain(s), so none "
            f"starts where {left} of the mass lies. Use chains={n_modes} or more.",
            stacklevel=2,
        )
    initvals = [{name: np.array(x[chain]) for name, x in values.items()} for chain in range(chains)]
    return {"initvals": initvals, "chains": chains, "init": "adapt_diag"}


class _Placed(NamedTuple):
    """`values` have a row for each chain. `left` is the mass of the modes that have none."""

    values: dict[str, np.ndarray]
    n_modes: int
    left: str


def _exact_starts(record: Record, chains: int, rng: np.random.Generator) -> _Placed:
    posterior, modes = record.origin.live.posterior, record.modes
    allotted = _allot(chains, (modes.mass_lower + modes.mass_upper) / 2)
    log_variances = np.array([record.draw_in_mode(mode, rng) for mode in allotted])
    left = percent_range(modes.mass_lower[chains:].sum(), min(modes.mass_upper[chains:].sum(), 1))
    # The chains of each mode take turns with the signs, so that its mirror images get chains too.
    turns = np.array([allotted[:chain].count(mode) for chain, mode in enumerate(allotted)])
    places = np.cumsum([scale.is_signed for scale in record.scales], dtype=int) - 1
    signs = 1.0 - 2 * (turns[:, None] >> places.clip(0) & 1)
    return _Placed(posterior.values_at(log_variances, rng, signs), len(modes.peaks), left)


def _estimated_starts(
    estimated: EstimatedPosterior, chains: int, rng: np.random.Generator
) -> _Placed:
    require_reliable(estimated)
    modes = estimated.landscape.modes
    drawn = estimated.draws(max(chains, _DRAWS_AMONG_MODES * (len(modes) > 1)), rng)
    homes = nearest_mode(modes, drawn.points)
    counts = np.bincount(homes)
    order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    masses = counts[order] / len(homes)
    members = [itertools.cycle(rng.permutation(np.flatnonzero(homes == mode))) for mode in order]
    rows = [next(members[mode]) for mode in _allot(chains, masses)]
    announce(f"These starts come from an estimate, which found {len(order)} mode(s).", estimated)
    values = {name: x[rows] for name, x in drawn.values.items()}
    return _Placed(values, len(order), f"an estimated {masses[chains:].sum():.1%}")


def _allot(chains: int, masses: np.ndarray) -> list[int]:
    modes = list(range(min(chains, len(masses))))
    while len(modes) < chains:
        modes.append(int(np.argmax(masses * (len(modes) + 1) - np.bincount(modes))))
    return modes
