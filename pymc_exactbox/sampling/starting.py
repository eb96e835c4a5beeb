"""`starts`: starting points that put a chain in every mode."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from pymc_exactbox._compat import Seed
from pymc_exactbox._posterior import Posterior
from pymc_exactbox.certificate.interval import percent_range
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.reduction import draw_effects
from pymc_exactbox.runtime.threads import one_blas_thread
from pymc_exactbox.sampling.arguments import generator, require_count


def starts(chains: int = 4, *, model: ModelLike = None, random_seed: Seed = None) -> dict[str, Any]:
    """Keyword arguments with which ``pm.sample(**xb.starts())`` starts a chain in every mode.

    Each start is an exact draw from the posterior within its mode. The first chains take one mode
    each, heaviest first; the rest go where they best match the modes' masses.

    Parameters
    ----------
    chains : int
    model : PyMC model or Bambi model, optional
        By default, the model of the ``with`` block.
    random_seed : int or Generator, optional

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
        posterior = Posterior.of(model)
        record = posterior.enclose()
        modes = record.modes
        allotted = _allot(chains, (modes.mass_lower + modes.mass_upper) / 2)
        log_variances = np.array([record.draw_in_mode(mode, rng) for mode in allotted])
        effects = draw_effects(posterior.reduction, log_variances, rng)
        values = posterior.reading.values(log_variances, effects)
    if len(modes.peaks) > chains:
        left = percent_range(
            modes.mass_lower[chains:].sum(), min(modes.mass_upper[chains:].sum(), 1)
        )
        warnings.warn(
            f"The posterior has {len(modes.peaks)} modes, more than the {chains} chain(s), so none "
            f"starts where {left} of the mass lies. Use chains={len(modes.peaks)} or more.",
            stacklevel=2,
        )
    initvals = [{name: np.array(x[chain]) for name, x in values.items()} for chain in range(chains)]
    return {"initvals": initvals, "chains": chains, "init": "adapt_diag"}


def _allot(chains: int, masses: np.ndarray) -> list[int]:
    modes = list(range(min(chains, len(masses))))
    while len(modes) < chains:
        modes.append(int(np.argmax(masses * (len(modes) + 1) - np.bincount(modes))))
    return modes
