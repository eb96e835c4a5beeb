"""Check a reading against the model's own logp. This guards against our bugs; it proves nothing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import ancestors
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pymc_exactbox.model import LogPrior, UnsupportedModelError
from pymc_exactbox.recognition import forms
from pymc_exactbox.recognition.block import Block
from pymc_exactbox.recognition.densities import log_density
from pymc_exactbox.recognition.evaluation import Program
from pymc_exactbox.recognition.forms import Form
from pymc_exactbox.recognition.graph import quoted
from pymc_exactbox.recognition.recovery import Snapshot
from pymc_exactbox.recognition.staging import Tape, current, defer_tuple

_SEED = 20150601
_POINTS = 3
_POINTS_FOR_LONG_DATA = 2
_LONG_DATA = 100_000
# Relative to the sum of the magnitudes of the logp's terms.
_TOLERANCE = 1e-10
_FLOAT32_TOLERANCE = 1e-6
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def check_against_logp(block: Block, point: Mapping[str, np.ndarray]) -> None:
    """Refuse the block unless both densities agree at a few seeded points around `point`."""
    logp = _ModelLogp(block)
    redundant = defer_tuple(*(form.snapshot() for form in block.latents.redundant))
    log_volume = forms.add(Form(()), *block.latents.log_volumes).snapshot()
    tape = Tape(defer_tuple(block.snapshot, log_volume, redundant, block.given_values()))
    auxiliary = set(block.observations.innovations)
    rng = np.random.default_rng(_SEED)
    is_long = len(current(block.snapshot).mixed.response) > _LONG_DATA

    for attempt in range(_POINTS_FOR_LONG_DATA if is_long else _POINTS):
        try:
            snapshot, volume, spreads, given = tape(_jitter(point, rng) if attempt else point)
        except ValueError:
            continue  # the jitter left the support of a given variable; the first point cannot
        with np.errstate(all="ignore"):
            ours, values = _log_density(snapshot, volume, spreads, auxiliary, rng)
        theirs, allowance = logp(given, values)
        if attempt and block.given and not math.isfinite(theirs):
            continue
        gap = abs(ours - theirs)
        if not (gap <= allowance or gap <= 10 * logp.sensitivity(given, values, rng)):
            raise UnsupportedModelError(
                f"The mixed model read from {quoted(block.terms)} has log density {ours:.12g} "
                f"at a point where the model's logp is {theirs:.12g}, so it is not used. Check "
                "for invalid parameters and nearly singular covariances; if there are none, "
                "please report this as a bug."
            )


class _ModelLogp:
    """The sum of the block's terms as PyMC computes it, with no Jacobians."""

    def __init__(self, block: Block) -> None:
        model = block.model
        terms = [log_density(model, term) for term in block.terms]
        self._names = [rv.name for rv in block.variables]
        inputs = [*block.variables, *block.given]
        self._program = Program(inputs, terms, fixed=block.data())
        rounds = any(
            x.owner and getattr(x.type, "dtype", "") == "float32" and not all(x.type.broadcastable)
            for x in ancestors(terms, blockers=inputs)
        )
        self._tolerance = _FLOAT32_TOLERANCE if rounds else _TOLERANCE

    def __call__(self, given: tuple[Any, ...], values: dict[str, Any]) -> tuple[float, float]:
        """The logp, and the error allowed in it."""
        try:
            terms = self._program(*(np.asarray(values[name]) for name in self._names), *given)
        except (ParameterValueError, np.linalg.LinAlgError):
            return -math.inf, 0.0
        total = sum(float(np.sum(term, dtype=float)) for term in terms)
        magnitude = sum(float(np.abs(term).sum()) + np.size(term) for term in terms)
        return total, self._tolerance * magnitude if math.isfinite(total) else 0.0

    def sensitivity(
        self, given: tuple[Any, ...], values: dict[str, Any], rng: np.random.Generator
    ) -> float:
        """How far the logp moves when the last digits of the values do."""
        start = self(given, values)[0]
        moves = []
        for _ in range(4):
            shaken = {k: x * (1 + 1e-15 * rng.normal(size=np.shape(x))) for k, x in values.items()}
            moves.append(abs(self(given, shaken)[0] - start))
        return max(moves) if np.isfinite(moves).all() else 0.0


def _jitter(point: Mapping[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {
        key: np.asarray(x + rng.uniform(-0.5, 0.5, x.shape)) if x.dtype.kind == "f" else x
        for key, x in point.items()
    }


def _plausible(prior: LogPrior, rng: np.random.Generator) -> float:
    """A log variance at which the prior is not so small as to drown the other terms."""
    low = max(prior.lower, min(prior.upper - 1, -100.0))
    high = min(prior.upper, max(prior.lower + 1, 100.0))
    grid = low + (high - low) * (np.arange(400) + rng.uniform(0.1, 0.9)) / 400
    return float(grid[np.argmax(prior(grid) - grid**2 / 16 + rng.gumbel(size=400))])


def _log_density(
    snapshot: Snapshot,
    log_volume: Form,
    redundant: tuple[Form, ...],
    auxiliary: set[Any],
    rng: np.random.Generator,
) -> tuple[float, dict[str, np.ndarray]]:
    """Random values of the variables, and their log density according to the mixed model."""
    mixed, placements = snapshot.mixed, snapshot.placements
    x = np.array([_plausible(scale.prior, rng) for scale in mixed.scales])
    draws: dict[Any, np.ndarray] = {
        source: np.zeros(source.size) if source in auxiliary else rng.normal(size=source.size)
        for source in dict.fromkeys(placement.innovations for placement in placements)
    }
    correction = sum(_project(snapshot, spread, x, draws) for spread in redundant)

    log_units = [float(snapshot.log_monomial(placement.monomial, x)) for placement in placements]
    effects = [
        math.exp(log_unit) * draws[source][slice(None) if columns is None else columns]
        for (source, columns, _), log_unit in zip(placements, log_units, strict=True)
    ]
    correction += sum(len(e) * log_unit for e, log_unit in zip(effects, log_units, strict=True))
    extra = [i for i, placement in enumerate(placements) if placement.innovations in auxiliary]
    if extra:
        correction += _integrate_out(snapshot, extra, log_units, x, effects)

    one_draw = x[None], [values[None] for values in effects]
    correction -= snapshot.evaluate(log_volume, *one_draw).item()
    for scale, log_variance in zip(mixed.scales, x, strict=True):
        correction -= math.log(abs(scale.power)) + (not scale.is_log) * scale.power * log_variance
    values = {name: value[0] for name, value in snapshot.values(*one_draw).items()}
    return mixed.log_joint(x, effects) + correction, values


def _project(snapshot: Snapshot, spread: Form, x: np.ndarray, draws: dict[Any, Any]) -> float:
    """Make redundant innovations the shortest that give the same value, and discount the rest."""
    sources = [source for source, _ in spread.terms]
    factors = [m * math.exp(snapshot.log_monomial(key[1], x)) for key, m in spread.terms.items()]
    value = np.sum([f @ draws[source] for source, f in zip(sources, factors, strict=True)], axis=0)
    shortest, log_determinant = _least_norm(factors, np.zeros(spread.size), value)
    draws.update(zip(sources, shortest, strict=True))
    return (sum(map(len, shortest)) - spread.size) * _HALF_LOG_TWO_PI - 0.5 * log_determinant


def _integrate_out(
    snapshot: Snapshot, extra: list[int], log_units: list[float], x: np.ndarray, effects: list[Any]
) -> float:
    """Move the effects that the model lacks to their mode, and give the log of their volume."""
    mixed = snapshot.mixed
    noise = mixed.noise_weight * np.exp(np.append(x, 0.0)[mixed.noise_scale])
    fitted = sum(block.design @ e for block, e in zip(mixed.effects, effects, strict=True))
    factors = [mixed.effects[i].design * math.exp(log_units[i]) for i in extra]
    shortest, log_determinant = _least_norm(factors, noise, mixed.response - fitted)
    for i, innovations in zip(extra, shortest, strict=True):
        effects[i] = innovations * math.exp(log_units[i])
    return sum(map(len, shortest)) * _HALF_LOG_TWO_PI + 0.5 * (
        np.log(noise).sum() - log_determinant
    )


def _least_norm(
    factors: list[Any], diagonal: np.ndarray, target: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """``F' C^-1 target`` for each factor F, and log det C, where ``C = diagonal + sum(F F')``."""
    cov = sum((factor @ factor.T for factor in factors), start=sparse.diags_array(diagonal))
    try:
        if sparse.issparse(cov):
            decomposition = splu(sparse.csc_array(cov))
            solution, pivots = decomposition.solve(target), np.abs(decomposition.U.diagonal())
        else:
            root = linalg.cho_factor(cov)
            solution, pivots = linalg.cho_solve(root, target), root[0].diagonal() ** 2
    except (RuntimeError, np.linalg.LinAlgError):
        solution, pivots = np.zeros(len(target)), np.array([np.nan])
    return [factor.T @ solution for factor in factors], float(np.log(pivots).sum())
