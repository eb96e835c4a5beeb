"""From a PyMC graph to a `LatentModel`: Gaussian effects, given a few hyperparameters.

No distribution is known by name, except the responses that are counts. `walk` follows PyMC's own
log density with the `values` and `rules` here, and finds it to be quadratic in the effects.
Whatever stands in the way becomes a hyperparameter, and `tape` records how the quadratic's
coefficients depend on those. `agreement` checks the result against the model's logp.
"""

from pymc_exactbox.recognition.latent.reader import LatentModel, read_latent

__all__ = ["LatentModel", "read_latent"]
