"""Check a reading against the model's own logp. This guards against our bugs; it proves nothing."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import ancestors
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, lsqr, splu

from pymc_exactbox.model import (
    FLAT,
    LOG_2PI,
    Matrix,
    MixedModel,
    Scale,
    UnsupportedModelError,
    mixtures,
)
from pymc_exactbox.model.parameters import draw_signs, into_support, shown
from pymc_exactbox.model.scales import Link, couplings_of
from pymc_exactbox.recognition.algebra import forms
from pymc_exactbox.recognition.algebra.forms import Form, Innovations
from pymc_exactbox.recognition.algebra.staging import Tape, current, defer_tuple
from pymc_exactbox.recognition.blocks.block import Block
from pymc_exactbox.recognition.blocks.recovery import Snapshot
from pymc_exactbox.recognition.graph.densities import log_density
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.nodes import quoted

_SEED = 20150601
_POINTS = 3
_POINTS_FOR_LONG_DATA = 2
_LONG_DATA = 100_000
# Relative to the sum of the magnitudes of the logp's terms.
_TOLERANCE = 1e-10
_FLOAT32_TOLERANCE = 1e-6
# A vague prior or large data make those terms so large at a random point that they hide an error.
# If they could hide this much, a point that fits the data is checked too.
_COARSE, _COARSE_PER_ROW = 1e-2, 1e-5
# Ill-conditioned covariances may round the logp by this much there.
_FITTED_ALLOWANCE = 1e-4
_FITTING_ROUNDS, _FITTING_STEPS = 3, 10

# Log variances, and the innovations of each source.
Probe = tuple[np.ndarray, dict[Innovations, np.ndarray]]


def check_against_logp(block: Block, point: Mapping[str, np.ndarray]) -> ModelLogp:
    """Refuse the block unless both densities agree at a few seeded points around `point`.

    Returns PyMC's own density, which is slow to build.
    """
    logp = ModelLogp(block)
    redundant = defer_tuple(*(form.snapshot() for form in block.latents.redundant))
    log_volume = forms.add(Form(()), *block.latents.log_volumes).snapshot()
    tape = Tape(defer_tuple(block.snapshot, log_volume, redundant, block.given_values()))
    auxiliary = set(block.observations.innovations)
    rng = np.random.default_rng(_SEED)
    sources = [[source for source, _ in form.terms] for form in block.latents.redundant]
    rows = len(current(block.snapshot).mixed.response)

    def compare(state: tuple[Any, ...], fitted: bool) -> float:
        """The largest error that could have passed."""
        snapshot, volume, spreads, given = state
        with np.errstate(all="ignore"):
            x, draws = (_fitted_point if fitted else _random_point)(snapshot, rng)
            draws.update({source: np.zeros(source.size) for source in auxiliary})
            pairs = list(zip(spreads, sources, strict=True))
            ours, values = _log_density(snapshot, volume, pairs, auxiliary, x, draws, rng)
        theirs, allowance = logp(given, values)
        if (fitted or (state is not first and block.given)) and not math.isfinite(theirs):
            return math.inf
        gap = abs(ours - theirs) - fitted * _FITTED_ALLOWANCE
        if not (gap <= allowance or gap <= 10 * logp.sensitivity(given, values, rng)):
            raise UnsupportedModelError(
                f"The mixed model read from {quoted(block.terms)} has log density {ours:.12g} "
                f"at a point where the model's logp is {theirs:.12g}, so it is not used. Check "
                "for invalid parameters and nearly singular covariances; if there are none, "
                "please report this as a bug."
            )
        return allowance

    first = tape(point)
    finest = compare(first, fitted=False)
    for _ in range((_POINTS_FOR_LONG_DATA if rows > _LONG_DATA else _POINTS) - 1):
        try:
            state = tape(_jitter(point, rng))
        except ValueError:
            continue  # the jitter left the support of a given variable
        finest = min(finest, compare(state, fitted=False))
    if finest > max(_COARSE, _COARSE_PER_ROW * rows):
        compare(first, fitted=True)
    return logp


class ModelLogp:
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

    def __call__(
        self, given: tuple[np.ndarray, ...], values: dict[str, np.ndarray]
    ) -> tuple[float, float]:
        """The logp, and the error allowed in it."""
        try:
            terms = self._program(*(np.asarray(values[name]) for name in self._names), *given)
        except (ParameterValueError, np.linalg.LinAlgError):
            return -math.inf, 0.0
        total = sum(float(np.sum(term, dtype=float)) for term in terms)
        magnitude = sum(float(np.abs(term).sum()) + np.size(term) for term in terms)
        return total, self._tolerance * magnitude if math.isfinite(total) else 0.0

    def sensitivity(
        self, given: tuple[np.ndarray, ...], values: dict[str, np.ndarray], rng: np.random.Generator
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


def _plausible(
    scales: Sequence[Scale],
    x: np.ndarray,
    k: int,
    rng: np.random.Generator,
    normals: np.ndarray | tuple[()] = (),
) -> float:
    """A place on axis k at which neither the prior nor these normal values drown the rest."""
    prior = scales[k].prior
    low = max(prior.lower, min(prior.upper - 1, -100.0))
    high = min(prior.upper, max(prior.lower + 1, 100.0))
    grid = low + (high - low) * (np.arange(400) + rng.uniform(0.1, 0.9)) / 400
    fit = -0.5 * (len(normals) * np.maximum(grid, 0) + np.square(normals).sum() * np.exp(-grid))
    for own, of in couplings_of(scales):
        line = np.where(np.arange(len(x)) == k, grid[:, None], x)
        fit += own(np.clip(of(line), own.lower, own.upper))
    return float(grid[np.argmax(prior(grid) + fit - grid**2 / 16 + rng.gumbel(size=400))])


def _random_point(snapshot: Snapshot, rng: np.random.Generator) -> Probe:
    scales = snapshot.mixed.scales
    x = np.zeros(len(scales))
    for k in [*range(len(scales))] * (2 if couplings_of(scales) else 1):
        x[k] = _plausible(scales, x, k, rng)
    x = into_support(scales, x)
    sources = dict.fromkeys(placement.innovations for placement in snapshot.placements)
    return x, {source: rng.normal(size=source.size) for source in sources}


def _fitted_point(snapshot: Snapshot, rng: np.random.Generator) -> Probe:
    """A point at which the logp's terms are about as small as they are in the posterior."""
    mixed = snapshot.mixed
    x, draws = _random_point(snapshot, rng)
    scale_of = np.concatenate(
        [*(np.full(b.size, b.scale) for b in mixed.effects), mixed.noise_scale]
    )
    for _ in range(_FITTING_ROUNDS):
        effects, residual = _rough_fit(mixed, x, rng)
        normals = np.concatenate([*effects, residual / np.sqrt(mixed.noise_weight)])
        for k in range(len(x)):
            x[k] = _plausible(mixed.scales, x, k, rng, normals[scale_of == k])
    x = into_support(mixed.scales, x)
    for (source, columns, monomial), values in zip(snapshot.placements, effects, strict=True):
        unit = np.exp(snapshot.log_monomial(monomial, x))
        draws[source][slice(None) if columns is None else columns] = values / unit
    return x, draws


def _rough_fit(
    mixed: MixedModel, x: np.ndarray, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """Effects scattered about a few steps towards their conditional mean, and the residuals."""
    if not mixed.effects:
        return [], mixed.response
    sds = np.exp(0.5 * np.append(x, 0.0))
    weights = 1 / (np.sqrt(mixed.noise_weight) * sds[mixed.noise_scale])
    blocks, rows = mixed.effects, len(weights)
    ridge = np.concatenate([np.full(b.size, b.scale != FLAT and 1 / sds[b.scale]) for b in blocks])
    squares = np.concatenate([weights**2 @ (b.design * b.design) for b in blocks]) + ridge**2
    units = np.where(squares > 0, squares, 1.0) ** -0.5
    ends = np.cumsum([b.size for b in blocks])[:-1]

    def mean(effects: np.ndarray) -> np.ndarray:
        parts = zip(blocks, np.split(effects, ends), strict=True)
        return np.sum([b.design @ part for b, part in parts], axis=0)

    def forward(steps: np.ndarray) -> np.ndarray:
        return np.concatenate([weights * mean(units * steps), ridge * units * steps])

    def backward(misfit: np.ndarray) -> np.ndarray:
        pull = np.concatenate([b.design.T @ (weights * misfit[:rows]) for b in blocks])
        return units * (pull + ridge * misfit[rows:])

    system = LinearOperator((rows + len(units), len(units)), forward, backward, dtype=float)
    target = np.concatenate([weights * mixed.response, np.zeros(len(units))])
    steps = lsqr(system, target, atol=0, btol=0, iter_lim=_FITTING_STEPS)[0]
    effects = units * (steps + rng.normal(size=len(units)))
    return np.split(effects, ends), mixed.response - mean(effects)


def _log_density(
    snapshot: Snapshot,
    log_volume: Form,
    redundant: list[tuple[Form, list[Any]]],
    auxiliary: set[Innovations],
    x: np.ndarray,
    draws: dict[Innovations, np.ndarray],
    rng: np.random.Generator,
) -> tuple[float, dict[str, np.ndarray]]:
    """The log density according to the mixed model, and the values of the variables."""
    mixed, placements = snapshot.mixed, snapshot.placements
    correction = sum(_shorten(snapshot, *spread, x, draws) for spread in redundant)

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
    correction -= _log_jacobian(mixed.scales, x)
    for block, values in zip(mixed.effects, effects, strict=True):
        if block.scale >= 0 and mixed.scales[block.scale].is_hidden:
            prior = mixed.scales[block.scale].prior
            correction -= mixtures.log_density_given(prior, values.item(), x[block.scale])
    signs = draw_signs(mixed.scales, 1, rng)
    drawn = {name: value[0] for name, value in snapshot.values(*one_draw, signs).items()}
    return mixed.log_joint(x, effects) + correction, drawn


def _log_jacobian(scales: Sequence[Scale], x: np.ndarray) -> float:
    """Of the declared values by the axes. Two values of a signed scale share each place."""
    slopes, total = np.eye(len(x)), 0.0
    for k, scale in enumerate(shown(scales)):
        if scale.parameter is None or scale.is_signed:
            slopes[k, k] = scale.power
            total += (not scale.is_log) * scale.power * x[k] + scale.is_signed * math.log(2)
            continue
        link, w = scale.parameter.link, float(scale.parameter.of(x))
        slopes[k] = scale.parameter.of.derivatives(x[None])[0][0]
        total += w * (link != Link.LOG) - 2 * np.logaddexp(0.0, w) * (link == Link.SHARE)
    return total + float(np.linalg.slogdet(slopes)[1])


def _shorten(
    snapshot: Snapshot, spread: Form, every_source: list[Any], x: np.ndarray, draws: dict[Any, Any]
) -> float:
    """Make redundant innovations the shortest that give the same value, and discount the rest.

    `spread` lacks the sources that the given variables multiply by zero here.
    """
    sources = [source for source, _ in spread.terms]
    factors = [m * math.exp(snapshot.log_monomial(key[1], x)) for key, m in spread.terms.items()]
    value = np.sum([f @ draws[source] for source, f in zip(sources, factors, strict=True)], axis=0)
    shortest, log_determinant = _least_norm(factors, np.zeros(spread.size), value)
    draws.update({source: np.zeros(source.size) for source in every_source})
    draws.update(zip(sources, shortest, strict=True))
    surplus = sum(source.size for source in every_source) - spread.size
    return surplus * 0.5 * LOG_2PI - 0.5 * log_determinant


def _integrate_out(
    snapshot: Snapshot,
    extra: list[int],
    log_units: list[float],
    x: np.ndarray,
    effects: list[np.ndarray],
) -> float:
    """Move the effects that the model lacks to their mode, and give the log of their volume."""
    mixed = snapshot.mixed
    noise = mixed.noise_weight * np.exp(np.append(x, 0.0)[mixed.noise_scale])
    fitted = sum(block.design @ e for block, e in zip(mixed.effects, effects, strict=True))
    factors = [mixed.effects[i].design * math.exp(log_units[i]) for i in extra]
    shortest, log_determinant = _least_norm(factors, noise, mixed.response - fitted)
    for i, innovations in zip(extra, shortest, strict=True):
        effects[i] = innovations * math.exp(log_units[i])
    return sum(map(len, shortest)) * 0.5 * LOG_2PI + 0.5 * (np.log(noise).sum() - log_determinant)


def _least_norm(
    factors: list[Matrix], diagonal: np.ndarray, target: np.ndarray
) -> tuple[list[np.ndarray], float]:
    """``F' C^-1 target`` for each factor F, and log det C, where ``C = diagonal + sum(F F')``."""
    cov = sum((factor @ factor.T for factor in factors), start=sparse.diags_array(diagonal))
    try:
        # A sparse array's size counts only its stored entries.
        if sparse.issparse(cov) and cov.size == len(target) and cov.diagonal().all():
            solution, pivots = target / cov.diagonal(), cov.diagonal()
        elif sparse.issparse(cov):
            decomposition = splu(sparse.csc_array(cov))
            solution, pivots = decomposition.solve(target), np.abs(decomposition.U.diagonal())
        else:
            root = linalg.cho_factor(cov)
            solution, pivots = linalg.cho_solve(root, target), root[0].diagonal() ** 2
    except (RuntimeError, np.linalg.LinAlgError):
        solution, pivots = np.zeros(len(target)), np.array([np.nan])
    return [factor.T @ solution for factor in factors], float(np.log(pivots).sum())
