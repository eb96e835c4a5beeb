"""Read a model as whichever kind has a proof."""

from __future__ import annotations

from pymc_exactbox.model import UnsupportedModelError
from pymc_exactbox.recognition.frontends import ModelLike
from pymc_exactbox.recognition.pairs import PairedReading, read_paired
from pymc_exactbox.recognition.reading import Reading, read_model
from pymc_exactbox.recognition.shapes import ShapedReading, read_shaped


def read_any(model: ModelLike) -> Reading | PairedReading | ShapedReading:
    """As a mixed model if it is one, and otherwise as one with a correlation or a shape."""
    try:
        return read_model(model)
    except UnsupportedModelError:
        if (reading := read_paired(model) or read_shaped(model)) is None:
            raise
        return reading
