"""From a PyMC graph to a `MixedModel`, and from its draws back to the model's variables.

`interpreter` walks the graph with the allow-list in `operations`, giving each tensor as a form
(`forms`). `latents`, `scale_variables` and `observations` read the distributions, `assembly`
collects them, and `guard` checks the result against the model's logp.
"""

from pymc_exactbox.recognition.conditional import ConditionalReading, read_conditional
from pymc_exactbox.recognition.reading import Reading, read_model

__all__ = ["ConditionalReading", "Reading", "read_conditional", "read_model"]
