"""Hidden variances for the draws of a trace, which holds none."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.diagnostics.estimated import SEED
from pymc_exactbox.diagnostics.variables import TraceVariables
from pymc_exactbox.model.mixtures import draw_log_variance
from pymc_exactbox.recognition import Reading
from pymc_exactbox.recognition.inversion import find_inversion


def with_hidden_variances(
    reading: Reading, variables: TraceVariables, points: np.ndarray, signs: np.ndarray
) -> np.ndarray | None:
    """`points` are (chain, draw, scale). The new axes are exact draws given the coefficients.

    So the result follows the posterior just if the trace does. None if it lacks some effects.
    """
    layout, mixed, (chains, draws, n_shown) = variables.layout, reading.mixed, points.shape
    if (inversion := find_inversion(reading, layout.convertible(variables.arrays))) is None:
        return None
    whole, rng = np.zeros((chains * draws, len(mixed.scales))), np.random.default_rng(SEED + 2)
    whole[:, :n_shown], signs = (x.reshape(len(whole), n_shown) for x in (points, signs))
    for rows, values in variables.batches():
        with np.errstate(all="ignore"):
            effects, _ = inversion.effects(whole[rows], layout.in_graph(values), signs[rows])
        for block, own in zip(mixed.effects, effects, strict=True):
            if block.scale >= n_shown:
                prior = mixed.scales[block.scale].prior
                whole[rows, block.scale] = draw_log_variance(prior, own[:, 0], rng)
    return whole.reshape(chains, draws, -1)
