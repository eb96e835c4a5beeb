"""The evidence behind a run of chains, by annealing both ways and Bennett's (1976) bridge.

Each particle keeps its point, and its `z` is led from the standard normal to the true conditional,
or back. One weight for all the effects at once would be worthless with thousands of them, and the
forward weights alone have tails so heavy that their mean is confidently too low.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import special

from pymc_exactbox.estimation.chains import ChainRun, hamiltonian_step
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.estimation.interweaving import Integrand
from pymc_exactbox.estimation.pool import Measured
from pymc_exactbox.estimation.proposal import log_sum
from pymc_exactbox.estimation.search import NEGLIGIBLE, FoundMode

_SECONDS = 4.0
_LEAST_OVERLAP = 25


def bridged_evidence(run: ChainRun, rng: np.random.Generator) -> Measured:
    """Its error is infinite if too few particles from the two ends look alike."""
    integral, n_levels = run.integral, 1 if run.integral.is_gaussian else 2
    while True:
        seconds = 3 * integral.seconds + 8 * n_levels * integral.gradient_seconds + 1e-5
        if integral.is_gaussian or n_levels >= 256 or seconds > 0.05 * _SECONDS:
            break
        if _bridged(run, n_levels, 1, rng)[1] > 0.25 * run.n_chains:
            break
        n_levels *= 3
    count = np.clip(_SECONDS / seconds, 300, 1500)
    found, overlap = _bridged(run, n_levels, math.ceil(count / run.n_chains), rng)
    return found if overlap >= _LEAST_OVERLAP else Measured(found.value, np.inf)


def _bridged(
    run: ChainRun, n_levels: int, n_sweeps: int, rng: np.random.Generator
) -> tuple[Measured, float]:
    powers, rows = _powers(n_levels), []
    for points, z in run.further_states(n_sweeps, rng):
        fresh = run.proposal.draw(len(points), rng), rng.standard_normal(z.shape)
        rows.append(
            [
                _annealed(run.integral, start, normals, run.angle, path, rng)
                - run.proposal.log_density(start)
                for (start, normals), path in ((fresh, powers), ((points, z), powers[::-1]))
            ]
        )
    forward, backward = np.array(rows).swapaxes(0, 1)
    value = float(np.median(backward))
    for _ in range(200):
        shares = special.expit(forward - value), special.expit(value - backward)
        step = math.log((shares[0].mean() + 1e-300) / (shares[1].mean() + 1e-300))
        value += step if abs(step) < 1 else step / 2
        if abs(step) < 1e-6:
            break
    variance = sum(x.mean(axis=0).var(ddof=1) / x.mean() ** 2 for x in shares) / run.n_chains
    return Measured(value, math.sqrt(variance)), float(shares[0].sum())


def reweighed(
    integral: EffectIntegral, modes: list[FoundMode], rng: np.random.Generator
) -> list[FoundMode]:
    """With the true density at each peak, roughly, in place of the guide's."""
    found = []
    for point, root, _ in modes:
        height = annealed_height(integral.settled_at(point), point, rng)
        found.append(FoundMode(point, root, height + float(np.linalg.slogdet(root)[1])))
    found.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in found if mode.log_mass >= found[0].log_mass - NEGLIGIBLE]


def annealed_height(integral: EffectIntegral, point: np.ndarray, rng: np.random.Generator) -> float:
    """The log density at one point, roughly."""
    powers = _powers(int(np.clip(math.sqrt(integral.n_effects), 4, 12)))
    z = rng.standard_normal((8, integral.n_effects))
    logs = _annealed(integral, np.tile(point, (len(z), 1)), z, 0.5, powers, rng)
    return float(log_sum(logs) - math.log(len(logs)))


def _powers(n_levels: int) -> np.ndarray:
    return np.linspace(0, 1, n_levels + 1)


def _annealed(
    integral: Integrand,
    points: np.ndarray,
    z: np.ndarray,
    angle: float,
    powers: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The log weight of each path through these powers of the remainder."""
    given = integral.given(points)
    logs, state = given.log_mass.copy(), (z, *integral.remainder(given, z))
    for before, power in itertools.pairwise(powers):
        logs += abs(power - before) * state[1]
        if 0 < power < 1:
            hamiltonian_step(integral, given, state, angle, rng, power)
    return np.where(np.isnan(logs), -np.inf, logs)
