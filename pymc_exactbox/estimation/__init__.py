"""The unproved route: integrate the effects out, search for modes, and weigh them.

``posterior = EstimatedPosterior.of(model, random_seed, progressbar)`` does all the work, or raises
`UnsupportedModelError` (or `ImproperPosteriorError`). It then has:

- `hyperparameters`: the names of the free variables that are not integrated out.
- `draws(count, rng)`: `EstimatedDraws`, whose `values` are all the free variables by name, as
  declared, with a row for each draw, and whose `n_effective` is that of the worst hyperparameter.
  Later calls reuse the same run, so they are not independent of earlier ones.
- `reliable`, and `doubts`: a sentence for an analyst about each test that failed.
- `log_evidence`: `Measured(value, error)`, with one standard error, which is infinite if the
  evidence alone cannot be trusted. For counts it is computed when first asked for.
- `pool`: the weighted unconstrained points behind every answer, with `mean`, `share`, `quantile`
  and `n_effective`. `elements(pool.points)` gives their declared values, by element.
- `landscape.modes`: each mode's unconstrained `point`. `nearest_mode(modes, points)` sorts points.
- `latent`: the reading, with `model`, `bambi_model`, `observed` (the data by name), `effects` (by
  name), `entries` and `declared(points)`.
"""

from pymc_exactbox.estimation.estimated import EstimatedDraws, EstimatedPosterior
from pymc_exactbox.estimation.pool import Measured
from pymc_exactbox.estimation.proposal import nearest_mode
from pymc_exactbox.recognition.latent import read_latent

__all__ = [
    "EstimatedDraws",
    "EstimatedPosterior",
    "Measured",
    "nearest_mode",
    "read_latent",
]
