"""From a PyMC graph with a 2 x 2 covariance to a `PairedModel`, and values back.

Given the covariance, the rest is a mixed model that `blocks` can read. `declarations` finds the
covariance's variables and priors, `columns` finds the effects that follow it, and `reading` checks
that they follow it at covariances of every size.
"""

from pymc_exactbox.recognition.pairs.reading import PairedReading, read_paired

__all__ = ["PairedReading", "read_paired"]
