"""From a `ShapedModel` to a target that is known to have a finite mass."""

from __future__ import annotations

import math

import numpy as np

from pymc_exactbox.bounds.climb import climb, prior_peak
from pymc_exactbox.bounds.partition import is_within_reach
from pymc_exactbox.bounds.posterior import prior_rate
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.model.shapes import Kernel, ShapedModel, ShapeScale, Spectrum
from pymc_exactbox.reduction.shapes import reduce_shaped
from pymc_exactbox.runtime.errors import ShapeError

# By the number of axes: the default tolerance, and the boxes in which a trial must reach its own.
SHAPE_RTOL = {1: 1e-3, 2: 0.01, 3: 0.02, 4: 0.1}
_TRIAL_BOXES = {1: 1_000, 2: 4_000, 3: 12_000, 4: 40_000}
_WORST_ALLOWANCE, _FARTHEST_CENTRE = 1e-3, 100.0
_CANDIDATES, _CLIMBS = 15, 4
_GRIDS = np.array([1.0, 2.0, 4.0, 8.0])


def require_within_reach(target: ShapeTarget) -> None:
    """Refuses unless a trial bounds the mass to a small factor."""
    name, budget = target.scale.name, _TRIAL_BOXES[len(target.priors)]
    if not is_within_reach(target, budget):
        raise ShapeError(
            f"The proof for {name} ran out of its budget of {budget:,} boxes. That happens when "
            "the priors allow a fit with almost no noise, or have very heavy tails. HalfNormal "
            "priors on the standard deviations often cure it, as does a jitter on a kernel."
        )


def centred_target(model: ShapedModel) -> ShapeTarget:
    """The target, centred at the highest point that a few climbs reach."""
    for own in model.scales:
        if max(prior_rate(own.prior, direction) for direction in (-1, 1)) >= 0:
            name = model.scales[-1].name
            raise ShapeError(f"With {name} unknown, a proof needs a proper prior on {own.name}.")
    form, scale, priors = reduce_shaped(model), model.scales[-1], [x.prior for x in model.scales]
    assert isinstance(scale, ShapeScale)
    target = ShapeTarget(form, tuple(priors), scale, np.zeros(len(priors)))
    with np.errstate(all="ignore"):
        starts = _starts(target)
    best = np.argsort(-target.evaluate(starts)[0], kind="stable")[:_CLIMBS]
    points, values = climb(target, starts[best], longest_step=2.0, iterations=40, tolerance=1e-3)
    centre = points[values.argmax()]
    is_near = np.abs(centre).max() < _FARTHEST_CENTRE
    if not (is_near and target.evaluate(centre[None])[1][0] <= _WORST_ALLOWANCE):
        raise ShapeError(
            f"Doubles are not precise enough for a proof with {scale.name} unknown. That happens "
            "when the noise is under a thousandth of the signal, or of a coefficient's prior. "
            "Centre and scale the response and the predictors."
        )
    # Cuts then fall on the round numbers at which a kernel is factorised in many digits.
    rounded = np.tile(centre, (4, 1))
    rounded[:, -1] = np.round(centre[-1] * _GRIDS) / _GRIDS
    is_high = target.evaluate(rounded)[0] > values.max() - 0.3
    return target.centred(rounded[is_high.argmax()] if is_high.any() else centre)


def _starts(target: ShapeTarget) -> np.ndarray:
    """Shapes from the prior and from the data's own range, each with variances that suit it."""
    form, covariance, prior = target.form, target.covariance, target.priors[-1]
    grid = np.clip(np.linspace(-100, 100, 4001), prior.lower, prior.upper)
    mass = np.cumsum(np.exp(prior(grid) - prior(grid).max()) * np.gradient(grid))
    shapes = grid[np.searchsorted(mass, mass[-1] * np.linspace(0.01, 0.99, _CANDIDATES))]
    lengths = np.zeros(0)
    if isinstance(form.family, Kernel):
        lengths = np.ptp(form.family.points, axis=0).max() * np.geomspace(0.01, 1, 5)
    elif isinstance(form.family, Spectrum):
        lengths = np.quantile(form.family.frequencies, [0.02, 0.1, 0.5]) ** -0.5
    if len(lengths) and not target.scale.is_linear:
        shapes = np.append(
            shapes, np.nan_to_num(2 * np.log(lengths) / getattr(form.family, "exponent", 1))
        )
    count = form.n_rows + form.line_count.sum()
    peaks = [prior_peak(own, 0.0) for own in target.priors[:-1]]
    starts = []
    for x in np.clip(shapes, max(prior.lower, -100), min(prior.upper, 100)):
        s, guess = float(covariance.own_variable(np.array(x))), []
        total = np.sum((form.response[0] + s * form.response[1]) ** 2) + form.line_squares.sum()
        for k, unit in enumerate(np.eye(covariance.d)[:-1]):
            exposure = np.trace(covariance.at(unit, s)[0]) + form.line_count[k]
            guess.append(
                math.log(total / covariance.d / exposure)
                if 0 < exposure * total < math.inf
                else -math.log(count)
            )
        starts += [[*guess, x], [*peaks, x]]
    return np.clip(np.unique(starts, axis=0), target.lower, target.upper)
