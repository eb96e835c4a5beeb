"""From a PyMC graph with one shape parameter to a `ShapedModel`.

`families` finds the kernel or spectrum that a length-scale passes through. `block` reads the model
with a symbol in its place, and `reading` turns that into arrays.
"""

from pymc_exactbox.recognition.shapes.reading import ShapedReading, read_shaped

__all__ = ["ShapedReading", "read_shaped"]
