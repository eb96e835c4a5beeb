"""Hold a certificate against the model that it is said to describe."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from flint import arb

from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.verify.axis import ZERO, AxisFunction
from pymc_exactbox.certificate.verify.batch import REACH
from pymc_exactbox.certificate.verify.couplings import value_at
from pymc_exactbox.certificate.verify.likelihood import LineLikelihood, ModelLikelihood
from pymc_exactbox.certificate.verify.points import POINTS_PER_AXIS, Point, choose_points
from pymc_exactbox.certificate.verify.rough import RoughLikelihood, rough_seconds
from pymc_exactbox.certificate.verify.rows import StackedRows
from pymc_exactbox.certificate.verify.series import density_of
from pymc_exactbox.model import LogPrior, Scale
from pymc_exactbox.model.combinations import Combination
from pymc_exactbox.model.scales import couplings_of
from pymc_exactbox.reduction import RowForm
from pymc_exactbox.runtime.precision import precision

Likelihood = LineLikelihood | ModelLikelihood

# About this many of an axis's points are beyond doubles.
_STIFF_PER_AXIS = 5
_PRECISIONS = (256, 1024, 4096, 16384)
# Two log likelihoods agree within this, and this share of their distance from the peak's.
_AGREEMENT, _AGREEMENT_SHARE = 1e-4, 1e-6
# The planes get only the rounding of sums, as a share of the log density.
_PLANE_SHARE = 1e-11
# Rounding in the reduction may do what a jitter of the arrays does, with a margin. A point that
# the jitter moves by more than `_UNDETERMINED` is not fixed by the data.
_JITTER, _TRIALS, _MARGIN, _UNDETERMINED = 1e-13, 3, 10.0, 0.1
# Another machine's logarithms may differ in their last digits.
_PRIOR_ROUNDING = 1e-12


def check_scales(stated: Sequence[Scale], true: Sequence[Scale]) -> None:
    names = [[scale.name for scale in scales] for scales in (stated, true)]
    if names[0] != names[1]:
        _reject(f"its scales are {names[0]}, and the model's are {names[1]}")
    for ours, theirs in zip(stated, true, strict=True):
        if (ours.variable, ours.index) != (theirs.variable, theirs.index):
            _reject(
                f"it takes {ours.name} for the variable {ours.variable!r} at index {ours.index}, "
                f"and the model for {theirs.variable!r} at {theirs.index}"
            )
        if ours.coordinate != theirs.coordinate:
            _reject(f"it declares {ours.name} as {ours.coordinate}, not as {theirs.coordinate}")
        if (ours.parameter, ours.is_hidden) != (theirs.parameter, theirs.is_hidden):
            _reject(f"what {ours.name} stands for is not the same in the model")
        pairs = zip(ours.couplings, theirs.couplings, strict=False)
        is_alike = all(
            _same_prior(a.prior, b.prior) and _same_combination(a.of, b.of) for a, b in pairs
        )
        is_alike &= len(ours.couplings) == len(theirs.couplings)
        if not (is_alike and _same_prior(ours.prior, theirs.prior)):
            _reject(f"its prior of {ours.name} is not the model's")


def _same_combination(a: Combination, b: Combination) -> bool:
    ours, theirs = (np.append(of.weights, of.bend) for of in (a, b))
    is_alike = a.odds == b.odds and len(ours) == len(theirs)
    return is_alike and np.allclose(ours, theirs, _PRIOR_ROUNDING, 0.0)


def _same_prior(a: LogPrior, b: LogPrior) -> bool:
    def numbers(prior: LogPrior) -> tuple[list[float], list[float]]:
        """Those that multiply, and those that add."""
        terms = sorted(prior.terms)
        factors = [prior.slope, *(number for term in terms for number in term[:3])]
        return factors, [prior.constant, prior.lower, prior.upper, *(t.shift for t in terms)]

    return len(a.terms) == len(b.terms) and all(
        np.allclose(x, y, _PRIOR_ROUNDING, floor)
        for x, y, floor in zip(numbers(a), numbers(b), (0.0, _PRIOR_ROUNDING), strict=True)
    )


def plan(record: Record, likelihood: Likelihood) -> tuple[RoughLikelihood | None, float]:
    """A quicker first try at each point, if doubles serve at the centre, and the time in all."""
    d, form = max(len(record.scales), 1), record.target.form
    assert isinstance(form, RowForm)
    width = form.border.shape[1] + int(form.block_shapes[:, 1].max(initial=0))
    own = d * _STIFF_PER_AXIS * form.n_coupled * width * (1e-5 + 3e-8 * width)
    if isinstance(likelihood, ModelLikelihood):
        each = POINTS_PER_AXIS * rough_seconds(likelihood) + _STIFF_PER_AXIS * likelihood.seconds
        if 2 * each < POINTS_PER_AXIS * likelihood.seconds:
            rough = RoughLikelihood(likelihood)
            with precision(_PRECISIONS[0]):
                if _is_narrow(rough(record.target.centre.tolist())):
                    return rough, own + d * each
    return None, own + d * POINTS_PER_AXIS * likelihood.seconds


def _is_narrow(ball: arb) -> bool:
    return bool(ball.is_finite() and ball.rad() < 0.5 * _AGREEMENT + 1e-8 * abs(ball.mid()))


def check_density(
    record: Record,
    rows: StackedRows,
    scales: Sequence[Scale],
    likelihood: Likelihood,
    rough: RoughLikelihood | None = None,
) -> None:
    """The boxes must be known to tile the support."""
    priors, rng = [scale.prior for scale in scales], np.random.default_rng(0)
    flat, couplings = [LogPrior()] * len(priors), couplings_of(scales)
    reduced = functools.cache(lambda bits: density_of(rows, flat))
    stated = _decided(lambda bits, x: reduced(bits).value(x), "the certificate's")
    true = _decided(lambda _, x: likelihood(x), "the model's")

    @functools.cache
    def jittered(trial: int) -> Callable[[Point], arb]:
        moved = likelihood.jittered(_JITTER, rng)
        return _decided(lambda _, x: moved(x), "the model's")

    @functools.cache
    def first_try(x: Point) -> arb:
        with precision(_PRECISIONS[0]):
            ball = arb.nan() if rough is None else rough(x)
        return ball if _is_narrow(ball) else true(x)

    def first_claim(x: Point) -> arb:
        with precision(_PRECISIONS[0]):
            ball = reduced(_PRECISIONS[0]).rough_value(x)
        return ball if _is_narrow(ball) else stated(x)

    def density(x: Point, truth: arb) -> arb:
        terms = zip(priors, x, strict=True)
        return sum((p.constant + AxisFunction.of(p).value(arb(at)) for p, at in terms), truth)

    def height(x: Point) -> float:
        joined = sum(float(p(np.clip(of(np.array(x)), p.lower, p.upper))) for p, of in couplings)
        own = sum(float(p(at)) for p, at in zip(priors, x, strict=True))
        return float(first_try(x)) + joined + own

    peak, points = choose_points(height, likelihood.marks, priors)
    centre = tuple(np.clip(record.target.centre, record.target.lower, record.target.upper).tolist())
    lower, upper = record.boxes.log_mass()
    heavy = record.boxes.middle[record.boxes.mass_lower.argmax()]
    heaviest = tuple((centre + np.clip(heavy - centre, -REACH, REACH)).tolist())

    def compared(x: Point, truth: arb, claim: arb) -> tuple[bool, arb, arb, int]:
        """Whether it is too far off for any excuse, and its excess over each tolerance."""
        top = first_try(peak)
        with precision(_PRECISIONS[0]):
            error, value, (box, above, below) = (
                abs(truth - claim),
                density(x, truth),
                _planes(record, x),
            )
            outside = ZERO
            if (joined := value_at(couplings, x)) is not None:
                value += joined
                outside = (value - above).max(below - value) - _PLANE_SHARE * (1 + abs(value))
            excess = error - _AGREEMENT - abs(truth - top) * _AGREEMENT_SHARE
        # No rounding excuses an error that would move the evidence out of its bounds: at the
        # model's peak, or where the certificate puts its mass.
        is_heavy = x in (centre, heaviest) or (x == peak and not likelihood.is_extreme(x))
        return is_heavy and not error <= upper - lower, excess, outside, box

    for x in dict.fromkeys([peak, centre, heaviest, *points]):
        for of_model, of_file in (first_try, first_claim), (true, stated):
            truth, claim = of_model(x), of_file(x)
            is_false, excess, outside, box = compared(x, truth, claim)
            if agrees := not is_false and excess <= 0 and outside <= 0:
                break
        if agrees:
            continue
        depth = _AGREEMENT_SHARE * abs(float(truth) - float(first_try(peak)))
        moved = [jittered(trial)(x) for trial in range(_TRIALS)]
        with precision(_PRECISIONS[0]):
            noise = max(abs(other - truth).upper() for other in moved)
            excused = math.inf if noise > _UNDETERMINED + depth else _MARGIN * noise
        place = ", ".join(
            f"{s.name} = {s.declared(at):.6g}" for s, at in zip(scales, x, strict=True)
        )
        place = place or "its known variances"
        if is_false or not excess <= excused:
            _reject(
                f"at {place} its log likelihood is {float(claim):.10g}, and the model's is "
                f"{float(truth):.10g}. It was made from other data, another design or other "
                "priors on the coefficients, or its reduction is wrong. Certify the model again"
            )
        if not outside <= excused:
            _reject(
                f"at {place} the model's log density lies {float(outside):.2g} outside the planes "
                f"of box {box}. Certify the model again"
            )


def _decided(function: Callable[[int, Point], arb], whose: str) -> Callable[[Point], arb]:
    """The function at the first precision that fixes its value to fifteen digits."""

    @functools.cache
    def value(x: Point) -> arb:
        for bits in _PRECISIONS:
            with precision(bits):
                ball = function(bits, x)
                if ball.is_finite() and ball.rad() < 1e-15 * (1 + abs(ball.mid())):
                    return ball
        _reject(
            f"{whose} likelihood has no finite value at {x}, as when flat columns are collinear"
        )

    return value


def _planes(record: Record, x: Point) -> tuple[int, arb, arb]:
    """A box that holds the point, and its upper and lower planes there."""
    boxes = record.boxes
    i = int(((boxes.lo <= x) & (x <= boxes.hi)).all(axis=1).argmax())
    if boxes.top[i] == math.inf:
        return i, arb(math.inf), arb(-math.inf)
    sides = zip(boxes.slope[i].tolist(), boxes.peak_corner[i].tolist(), x, strict=True)
    fall = sum((slope * (arb(at) - peak) for slope, peak, at in sides if slope), ZERO)
    return i, fall + float(boxes.top[i]), fall + float(boxes.top[i]) - float(boxes.gap[i])


def _reject(cause: str) -> NoReturn:
    raise ValueError(f"The certificate does not describe this model: {cause}.")
