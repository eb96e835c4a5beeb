"""Proved answers for a coefficient that the user names, from the model with it held fixed."""

from __future__ import annotations

import math
import weakref
from dataclasses import dataclass, replace

import numpy as np

from pymc_exactbox._paired import PairedPosterior
from pymc_exactbox._posterior import Posterior, ReducedPart
from pymc_exactbox._shaped import ShapedPosterior
from pymc_exactbox.bounds.cross_check import cross_check
from pymc_exactbox.bounds.posterior import build_target
from pymc_exactbox.bounds.prior_target import OwnAnchorTarget
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.certificate import declared
from pymc_exactbox.certificate.averages import MOST_CUTS, Condition, joint_probability, quantile_of
from pymc_exactbox.certificate.coefficient import Coefficient, OwnPrior
from pymc_exactbox.certificate.declared import Event
from pymc_exactbox.certificate.interval import Interval
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.model import Scale
from pymc_exactbox.model.pinning import Contrast, lone_scale, pinned, supports
from pymc_exactbox.recognition.contrasts import find_coefficient_weights, find_linear_value
from pymc_exactbox.recognition.graph.watch import Watch
from pymc_exactbox.reduction import draw_effects, reduce_model, reduce_series
from pymc_exactbox.runtime.threads import one_blas_thread

_PILOT_DRAWS, _PILOT_ROUNDS = 40, 3
# The coefficient is held about this many standard deviations to each side.
_STEP = 3.0
# Roughly the nanoseconds that one question may spend on evaluations.
_MOST_WORK = 3e9
# A cut costs about this many times more where each box has an anchor of its own.
_OWN_ANCHORS = 8
_CONVERSION = 2.0**-50
_latest: weakref.WeakKeyDictionary[Record, tuple[str, Watch, NamedCoefficient]] = (
    weakref.WeakKeyDictionary()
)


@dataclass(frozen=True)
class NamedCoefficient:
    """Its value is ``offset + middle + step * t``. It lies in `own`, one of the `parts`."""

    parts: tuple[tuple[Record, list[int]], ...]
    own: Record
    quantity: Coefficient
    offset: float
    middle: float
    step: float

    def probability(self, limits: tuple[float, float], event: Event) -> Interval:
        """With an event of the scales."""
        ends = (np.array(limits) - self.offset - self.middle) / self.step
        outward = self._error(np.array(limits)) / self.step * [-1, 1]
        within, lower, upper = Condition(self.quantity, ends - outward, ends + outward), 1.0, 1.0
        for record, axes in self.parts:
            own = {axes.index(k): pair for k, pair in event.items() if k in axes}
            if record is self.own:
                cases = declared.unsigned_events(record.scales, own)
                each = [[within, *declared.conditions(record.scales, case)] for case in cases]
                with one_blas_thread():
                    found = [Interval(*joint_probability(record, x, self._cuts)) for x in each]
                least, most = declared.mean_of(found)
            elif own:
                least, most = declared.probability(record, own)
            else:
                continue
            lower, upper = lower * least * (1 - _CONVERSION), upper * most * (1 + _CONVERSION)
        return Interval(lower, min(max(upper, 1e-290), 1.0))

    def quantile(self, q: float) -> Interval:
        if q in (0, 1):
            return Interval(*[math.inf if q else -math.inf] * 2)
        with one_blas_thread():
            steps = np.array(quantile_of(self.own, self.quantity, q, self._cuts))
        values = self.offset + self.middle + self.step * steps
        return Interval(*(values + self._error(values) * [-1, 1]))

    @property
    def _cuts(self) -> float:
        target = self.quantity.pinned[1]
        work = target.work * (_OWN_ANCHORS if isinstance(target, OwnAnchorTarget) else 1)
        return min(MOST_CUTS, max(_MOST_WORK / work, self.own.n_boxes))

    def _error(self, values: np.ndarray) -> np.ndarray:
        size = abs(self.offset) + abs(self.middle) + np.abs(values)
        return np.where(np.isfinite(values), _CONVERSION * size, 0.0)


def find_coefficient(record: Record, name: str) -> NamedCoefficient | None:
    """A certificate keeps its latest, since questions about one coefficient come in runs."""
    if record in _latest and _latest[record][0] == name and not _latest[record][1]():
        return _latest[record][2]
    posterior = Posterior.behind(record)
    if not isinstance(posterior, Posterior):
        if (found := _plain_coefficient(record, name)) is not None:
            _latest[record] = name, Watch(), found
        return found
    if (value := find_linear_value(posterior.reading, name)) is None:
        return None
    shares = [_share_of(part, value.contrast) for part in posterior.parts]
    i, *others = [i for i, share in enumerate(shares) if share]
    if others:
        raise ValueError(
            f"{name!r} mixes independent parts of the model, which are proved apart. summary() "
            "gives its quantiles from exact draws."
        )
    part, own = posterior.parts[i], record.parts[i].record
    with one_blas_thread():
        middle, step = _place(part, own, shares[i])
        quantity = pinned_coefficient(part, shares[i], middle, step)
    parts = tuple((x.record, x.axes.tolist()) for x in record.parts)
    found = NamedCoefficient(parts, own, quantity, value.offset, middle, step)
    _latest[record] = name, value.watch, found
    return found


def _share_of(part: ReducedPart, contrast: Contrast) -> Contrast:
    sources = enumerate(part.source.sources)
    own = {i: contrast[block][columns] for i, (block, columns) in sources if block in contrast}
    return {i: weights for i, weights in own.items() if weights.any()}


def _plain_coefficient(record: Record, name: str) -> NamedCoefficient | None:
    """Beside a correlation or a shape parameter."""
    posterior: PairedPosterior | ShapedPosterior = record.origin.live.posterior
    if (found := find_coefficient_weights(posterior.reading, name)) is None:
        return None
    points, middle, step = _pilot_points(record), 0.0, float(np.abs(found[1]).max())
    with one_blas_thread(), np.errstate(all="ignore"):
        # Its log density is a parabola, which is measured the better the nearer it is held.
        for _ in range(_PILOT_ROUNDS):
            held = (posterior.pinned(found[1], middle + t * step) for t in (-1, 0, 1))
            below, at, above = (target.evaluate(points)[0] for target in held)
            precision = np.fmax(2 * at - below - above, 1e-8)
            means = (above - below) / 2 / precision
            noise = np.random.default_rng(0).normal(size=len(points)) / np.sqrt(precision)
            middle, step = _placed(middle + step * np.nan_to_num(means + noise))
        quantity = Coefficient([posterior.pinned(found[1], middle + t * step) for t in (-1, 0, 1)])
    axes = list(range(len(record.scales)))
    return NamedCoefficient(((record, axes),), record, quantity, found[0], middle, step)


def _pilot_points(record: Record) -> np.ndarray:
    masses, centre = np.cumsum(record.measure.lower), record.target.centre
    rows = np.searchsorted(masses, masses[-1] * (np.arange(_PILOT_DRAWS) + 0.5) / _PILOT_DRAWS)
    return centre + np.clip(record.boxes[rows].middle - centre, -20, 20)


def _place(part: ReducedPart, record: Record, contrast: Contrast) -> tuple[float, float]:
    effects = draw_effects(part.reduction, _pilot_points(record), np.random.default_rng(0))
    return _placed(np.sum([effects[i] @ weights for i, weights in contrast.items()], axis=0))


def _placed(values: np.ndarray) -> tuple[float, float]:
    """A typical value and a step, both with so few digits that their sums are exact."""
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84]).tolist()
    step = max(_STEP * (high - low) / 2, 1e-12 * abs(middle), 1e-300)
    unit = 2.0 ** math.floor(math.log2(step / 4))
    return round(middle / unit) * unit, round(step / unit) * unit


def pinned_coefficient(
    part: ReducedPart, contrast: Contrast, middle: float, step: float
) -> Coefficient:
    lone = lone_scale(part.source.model, contrast)
    own = OwnPrior(lone[0], (step / lone[1]) ** 2, -middle / step) if lone else None
    return Coefficient([_target(part, contrast, middle + t * step) for t in (-1, 0, 1)], own)


def _target(part: ReducedPart, contrast: Contrast, value: float) -> RowTarget:
    model = part.source.model
    bare = tuple(
        map(Scale, (s.name for s in model.scales), supports(s.prior for s in model.scales))
    )
    model = pinned(replace(model, scales=bare), contrast, value)
    reduction = reduce_series(model) or reduce_model(model)
    target = build_target(reduction.form, [scale.prior for scale in bare]).centred(
        part.target.centre
    )
    cross_check(reduction, target)
    return target
