"""Refuse numbers whose squares, and so whose variances, doubles cannot hold."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.model import FLAT, MixedModel
from pymc_exactbox.runtime.errors import RoundingError

# A design's entries below this count as zero, as their squares soon would.
SMALLEST, _LARGEST = 1e-145, 1e145


def require_representable(model: MixedModel) -> None:
    least, most = model.noise_weight.min() ** 0.5, model.noise_weight.max() ** 0.5
    arrays = [("The response", model.response)]
    for block in model.effects:
        design, name = block.design, f"The design of {block.name or 'an effect'}"
        if not isinstance(design, np.ndarray):
            arrays.append((name, design.data))
        elif block.scale == FLAT and np.abs(design[0]).min(initial=1) < SMALLEST:
            arrays += [(name, column) for column in design.T]
        else:
            arrays.append((name, design))
    for name, values in arrays:
        size = float(max(values.max(initial=0), -values.min(initial=0)))
        if size and not SMALLEST * max(least, 1) < size < _LARGEST * min(most, 1):
            raise RoundingError(
                f"{name} has numbers of size {size:.0e}, and their squares, or those of their "
                "ratios to the residual standard deviations, are beyond the range of doubles. "
                "Change their unit."
            )
