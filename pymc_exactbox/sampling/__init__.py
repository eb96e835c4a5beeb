"""Drawing from the certified posterior: exact draws, chain starts and a Gibbs step."""

from pymc_exactbox.sampling.exact import sample
from pymc_exactbox.sampling.gibbs import BoxGibbs
from pymc_exactbox.sampling.starting import starts

__all__ = ["BoxGibbs", "sample", "starts"]
