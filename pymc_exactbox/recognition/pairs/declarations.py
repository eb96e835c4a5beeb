"""The free variables that make a 2 x 2 covariance, and their priors."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import scipy
from pytensor.graph.basic import Variable

from pymc_exactbox.model import Curve, LogPrior, Term
from pymc_exactbox.model.pairs import CORRELATION, PairScale, cholesky_entries
from pymc_exactbox.recognition.algebra.interpreter import Interpreter
from pymc_exactbox.recognition.graph.densities import log_density
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.graph.nodes import family_name, kind, quoted, upstream
from pymc_exactbox.recognition.graph.refusals import Obstacle, Unreadable
from pymc_exactbox.recognition.variables.latents import is_gaussian
from pymc_exactbox.recognition.variables.scale_variables import ScaleVariables, find_density
from pymc_exactbox.recognition.variables.transforms import reach

_PACKED = "_LKJCholeskyCovRV"
_TRANSFORMS = "CholeskyCovPacked", "CholeskyCorrTransform", "MultivariateIntervalTransform"
# PyMC's constant must be found to within this. A narrow prior is magnified so many times for it.
_COARSEST, _ZOOMS = 1e-3, 3


@dataclass(frozen=True, eq=False)
class Declaration:
    """`variables` hold the three `scales`. The last has the correlation, and has this `shape`."""

    variables: tuple[Variable, ...]
    scales: tuple[PairScale, ...]
    shape: tuple[int, ...]
    notes: tuple[str, ...] = ()

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Of the variables, with a row for each point."""
        if packed := self.scales[0].packed:
            return {packed: np.column_stack(cholesky_entries(points))}
        values = {}
        for name in {scale.variable for scale in self.scales[:CORRELATION]}:
            own = [k for k in range(CORRELATION) if self.scales[k].variable == name]
            shape = np.max([self.scales[k].index for k in own], axis=0).astype(int) + 1
            values[name] = np.exp(points[:, own] / 2).reshape(len(points), *shape)
        _, rho, rest = cholesky_entries(points[:, :3] * [0, 0, 1])
        if self.shape == (2, 2):
            rho = np.column_stack([np.ones(len(rho)), np.zeros(len(rho)), rho, rest])
        return values | {self.variables[-1].name: rho.reshape(len(points), *self.shape)}


def correlations_in(model: pm.Model) -> list[Variable]:
    """The variables with an LKJ prior, or else those that are Uniform from -1 to 1."""

    def is_plain(rv: Variable) -> bool:
        if kind(rv.owner.op) != "UniformRV" or rv.ndim or _parents(model, rv):
            return False
        return [x.item() for x in _parameters(rv)] == [-1, 1]

    lkj = [rv for rv in model.free_RVs if kind(rv.owner.op) in (_PACKED, "LKJCorrRV", "_LKJCorr")]
    return lkj or list(filter(is_plain, model.free_RVs))


def declarations(model: pm.Model, point: dict[str, np.ndarray]) -> Iterator[Declaration]:
    """Each way in which the variables might make the covariance."""
    *others, rv = correlations_in(model)
    if others:
        raise Obstacle(f"{quoted([*others, rv])} each hold a correlation, and a proof takes one")
    is_packed, size = kind(rv.owner.op) == _PACKED, point[model.rvs_to_values[rv].name].size
    if size != (3 if is_packed else 1):
        raise Obstacle(f"'{rv.name}' holds several correlations, and a proof takes one")
    if parents := _parents(model, rv):
        raise Obstacle(f"the prior of '{rv.name}' depends on {quoted(parents)}")
    if not _has_default_transform(model, rv) or rv.dtype != "float64":
        raise Obstacle(f"'{rv.name}' needs its default transform, and float64")
    eta = 1.0
    if kind(rv.owner.op) != "UniformRV":
        eta = float(np.ravel(Program([], [rv.owner.inputs[2 if is_packed else 3]])()[0])[0])
    if not 0 < eta < math.inf:
        raise ValueError(f"the eta of '{rv.name}' must be positive, not {eta:g}")
    # The correlation's (1 + rho) / 2 is Beta(eta, eta), and the axis is its log odds.
    bend = Term(Curve.SOFTPLUS, 2 * eta, 1.0)
    prior = LogPrior(-float(scipy.special.betaln(eta, eta)), eta, (bend,))
    if is_packed:
        scales = [
            PairScale(f"{rv.name}_stds[{k}]", own, 0.5, False, f"{rv.name}_stds", (k,), axis=k)
            for k, own in enumerate(_packed_priors(rv))
        ]
        scales.append(_correlation(f"{rv.name}_corr", (0, 1), prior))
        packed = tuple(replace(scale, packed=rv.name) for scale in scales)
        yield _as_pymc_has_it(model, Declaration((rv,), packed, (3,)))
        return

    shape = ((), (1,), (2, 2))[rv.ndim]
    correlation = _correlation(rv.name, ((), (0,), (1, 0))[rv.ndim], prior)
    candidates = [x for x in model.free_RVs if x is not rv and not is_gaussian(x)]
    for noise in [None, *reversed(candidates)]:
        spreads = [x for x in candidates if x is not noise]
        if sum(point[model.rvs_to_values[x].name].size for x in spreads) == 2:
            scales = _declared_scales(model, spreads)
            for order in (scales, scales[::-1])[: len(spreads)]:
                own = [replace(scale, axis=k) for k, scale in enumerate(order)]
                found = Declaration((*spreads, rv), (*own, correlation), shape)
                yield _as_pymc_has_it(model, found)


def _has_default_transform(model: pm.Model, rv: Variable) -> bool:
    transform = model.rvs_to_transforms[rv]
    if kind(transform) in ("Interval", "IntervalTransform"):
        ends = reach(Interpreter(model, [rv]), rv, transform)
        return bool(np.all(np.equal(ends[0], -1)) and np.all(np.equal(ends[1], 1)))
    return kind(transform) in _TRANSFORMS


def _correlation(variable: str, index: tuple[int, ...], prior: LogPrior) -> PairScale:
    name = f"{variable}[{', '.join(map(str, index))}]" if index else variable
    return PairScale(name, prior, 1.0, True, variable, index, axis=CORRELATION)


def _parents(model: pm.Model, rv: Variable) -> set[Variable]:
    known = set(model.basic_RVs)
    return known.intersection(upstream(rv.owner.inputs, known))


def _parameters(rv: Variable) -> list[np.ndarray]:
    node = rv.owner
    inputs = node.inputs[2:] if kind(node.op) == "TruncatedRV" else node.op.dist_params(node)
    return [np.asarray(x, dtype=float) for x in Program([], list(inputs))()]


def _packed_priors(rv: Variable) -> list[LogPrior]:
    spread = rv.owner.inputs[-1]
    if kind(spread.owner.op) == "HalfFlatRV":
        raise Obstacle(f"the sd_dist of '{rv.name}' is HalfFlat, and needs to be a proper prior")
    if (density := find_density(spread, is_log=False)) is None:
        raise Obstacle(
            f"the sd_dist of '{rv.name}' is {family_name(spread)}, which is not among the priors "
            "accepted for scales"
        )
    numbers = np.array([np.broadcast_to(x.ravel(), 2) for x in _parameters(spread)]).reshape(-1, 2)
    try:
        return [density(*own.tolist()).substitute(0.5) for own in numbers.T]
    except Unreadable as reason:
        raise Obstacle(f"the sd_dist of '{rv.name}' has {reason}") from None
    except (ValueError, ArithmeticError):
        raise ValueError(
            f"the sd_dist of '{rv.name}' has parameters that are not valid: {numbers.T.tolist()}"
        ) from None


def _declared_scales(model: pm.Model, spreads: list[Variable]) -> list[PairScale]:
    reader = ScaleVariables(Interpreter(model, spreads))
    for rv in spreads:
        if find_density(rv, is_log=False) is None or _parents(model, rv) or rv.dtype != "float64":
            raise Obstacle(f"'{rv.name}' needs one of the priors accepted for scales, in float64")
        reader.add(rv, False)
    if any(x.above is not None for x in reader.declared):
        raise Obstacle(f"beside a correlation, {quoted(spreads)} cannot be ordered")
    return [
        PairScale(x.name, x.prior.substitute(0.5), 0.5, False, x.variable.name, x.index)
        for x in reader.declared
    ]


def _as_pymc_has_it(model: pm.Model, found: Declaration) -> Declaration:
    """Check the priors against PyMC's logp, and take its constant."""
    priors, rng = [scale.prior for scale in found.scales], np.random.default_rng(0)
    points = np.column_stack([_likely(prior, rng) for prior in priors])
    points[:, CORRELATION] = points[:, CORRELATION].clip(-6, 6)
    if found.scales[0].packed:
        # PyMC finds the second variance as a difference, which cancels if the first is far larger.
        inside = np.minimum(points[:, 0], points[:, 1] + 16)
        points[:, 0] = np.where(np.isfinite(priors[0](inside)), inside, points[:, 0])
    logp = Program(list(found.variables), [log_density(model, rv) for rv in found.variables])
    values = found.values(points)
    theirs = np.array(
        [
            sum(map(np.sum, logp(*(np.asarray(values[rv.name][i]) for rv in found.variables))))
            for i in range(len(points))
        ]
    )
    log_rest = -2 * np.log(np.cosh(points[:, CORRELATION] / 2))
    theirs += points[:, :CORRELATION].sum(axis=1) / 2 + log_rest - 3 * math.log(2)
    if found.scales[0].packed:
        theirs += points[:, 1] / 2 - log_rest / 2
    excess = theirs - sum(prior(x) for prior, x in zip(priors, points.T, strict=True))
    # PyMC 5 rounds some constants to single precision.
    allowed = 1e-5 * (1 + np.abs(theirs))
    constant, finest = float(excess[allowed.argmin()]), allowed.min()
    if not (allowed.max() < math.inf and finest <= _COARSEST):
        raise Obstacle(
            f"the logp of {quoted(found.variables)} loses too many digits to be checked. Scale "
            "the predictor, so that the two standard deviations are nearer in size"
        )
    if not (np.abs(excess - constant) <= allowed + finest).all():
        raise Obstacle(f"the logp of {quoted(found.variables)} is not that of the priors declared")
    if abs(constant) <= finest:
        return found
    *spreads, last = found.scales
    note = f"PyMC's density for '{found.variables[-1].name}' integrates to {math.exp(constant):.4g}"
    scales = *spreads, replace(last, prior=last.prior + LogPrior(constant))
    return replace(found, scales=scales, notes=(note,))


def _likely(prior: LogPrior, rng: np.random.Generator) -> np.ndarray:
    """A few points at which the prior is not far below its top."""
    lower, upper = (
        max(prior.lower, min(-60, prior.upper - 60)),
        min(prior.upper, max(60, prior.lower + 60)),
    )
    grid = np.linspace(lower, upper, 2003)[1:-1]
    density = prior(grid)
    for _ in range(_ZOOMS):
        if (density >= density.max() - 5).sum() < 8:
            grid = grid[density.argmax()] + (grid[1] - grid[0]) * np.linspace(-8, 8, 2001)
            density = prior(grid)
    return rng.choice(grid[density >= density.max() - 5], 6)
