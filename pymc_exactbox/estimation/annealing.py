"""The evidence of a model with counts, by annealed importance sampling (Neal 2001).

Each particle keeps a point from the proposal, and its `z` is led from the standard normal to the
true conditional. One weight for all the effects at once would be worthless with thousands of them.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from pymc_exactbox.estimation.chains import hamiltonian_step
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.estimation.pool import Measured
from pymc_exactbox.estimation.proposal import Proposal, effective_size

_SECONDS = 4.0


def annealed_evidence(
    integral: EffectIntegral, proposal: Proposal, angle: float, rng: np.random.Generator
) -> tuple[Measured, float]:
    """The log evidence, and the effective number of particles behind it."""
    n_levels = 4
    while True:
        seconds = integral.seconds + 3 * n_levels * integral.gradient_seconds + 1e-5
        pilot = _log_weights(integral, proposal, angle, n_levels, 100, rng)
        if n_levels >= 256 or effective_size(np.exp(pilot - pilot.max())) > 25:
            break
        if seconds > 0.05 * _SECONDS:
            break
        n_levels *= 4
    count = int(np.clip(_SECONDS / seconds, 300, 6000))
    logs = _log_weights(integral, proposal, angle, n_levels, count, rng)
    weights = np.exp(logs - logs.max())
    error = weights.std(ddof=1) / weights.mean() / math.sqrt(count)
    value = float(logs.max() + np.log(weights.mean()))
    return Measured(value, float(error)), effective_size(weights)


def _log_weights(
    integral: EffectIntegral,
    proposal: Proposal,
    angle: float,
    n_levels: int,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    points = proposal.draw(count, rng)
    logs = -proposal.log_density(points)
    # Closer together at first, where the remainder's tails are not yet held in.
    powers = np.linspace(0, 1, n_levels + 1) ** 1.5
    for rows in integral.batches(count):
        given = integral.given(points[rows])
        z = rng.standard_normal(given.spreads.shape)
        state = z, *integral.remainder(given, z)
        logs[rows] += given.log_mass
        for before, power in itertools.pairwise(powers):
            logs[rows] += (power - before) * state[1]
            if power < 1:
                hamiltonian_step(integral, given, state, angle, rng, power)
    return np.where(np.isnan(logs), -np.inf, logs)
