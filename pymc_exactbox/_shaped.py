"""A user's model with a shape parameter, read and reduced, and exact draws of its variables."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pymc_exactbox._whole import WholePosterior
from pymc_exactbox.bounds.shapes.covariance import factored
from pymc_exactbox.bounds.shapes.posterior import SHAPE_RTOL, centred_target, require_within_reach
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.certificate.enclose import DEFAULT_MAX_BOXES, enclose
from pymc_exactbox.certificate.record import Record
from pymc_exactbox.estimation.integral import EffectIntegral
from pymc_exactbox.model import LOG_2PI, UnsupportedModelError
from pymc_exactbox.model.pinning import pinned_shape, supports
from pymc_exactbox.recognition.latent import read_latent
from pymc_exactbox.recognition.latent.tape import Routine
from pymc_exactbox.recognition.shapes import ShapedReading
from pymc_exactbox.recognition.variables.transforms import ToPoint
from pymc_exactbox.reduction.shapes import reduce_shaped
from pymc_exactbox.runtime.errors import ShapeError
from pymc_exactbox.runtime.threads import one_blas_thread

# The default budget of boxes, by the number of axes.
_MOST_BOXES = {1: 20_000, 2: 50_000, 3: 100_000, 4: 300_000}
# The readings are compared at points about this far from the centre, where both have the digits.
_SPREADS, _PRECISE = (0.0, 0.1, 0.3, 0.3, 1.0, 1.0, 1.0, 2.0, 2.0, 3.0, 3.0), 1e-5
_AGREEMENT, _AGREEMENT_SHARE = 1e-4, 1e-5


class ShapedPosterior(WholePosterior):
    """Given the axes the effects are Gaussian.

    They are drawn through the reading that estimates use, which shares no code with this one, and
    so also checks it.
    """

    reading: ShapedReading
    target: ShapeTarget

    def __init__(self, reading: ShapedReading) -> None:
        self.reading, self._name = reading, reading.shaped.scales[-1].name
        self.target = centred_target(reading.shaped)
        try:
            self._latent = latent = read_latent(reading.model)
        except UnsupportedModelError as objection:
            raise ShapeError(
                f"The effects cannot be drawn given {self._name}. {objection}"
            ) from None
        if set(latent.hyperparameters) != {scale.variable for scale in reading.shaped.scales}:
            raise ShapeError(f"A proof needs the other variables to be linear, given {self._name}.")
        self._integral = EffectIntegral(latent)
        self._to_point = ToPoint(reading.model, [reading.model[x] for x in latent.hyperparameters])
        with one_blas_thread(), np.errstate(all="ignore"):
            self._compare_readings()
        require_within_reach(self.target)

    @property
    def size(self) -> int:
        return self._latent.n_effects + len(self._latent.start)

    @property
    def seconds_per_density(self) -> float:
        """Roughly, for the model's own log density at one draw."""
        return 1e-7 * len(self.reading.shaped.response) + self._integral.seconds

    def enclose(
        self,
        rtol: float | None = None,
        max_boxes: int = DEFAULT_MAX_BOXES,
        progressbar: bool = False,
    ) -> Record:
        scales = self.reading.shaped.scales
        rtol = SHAPE_RTOL[len(scales)] if rtol is None else rtol
        max_boxes = _MOST_BOXES[len(scales)] if max_boxes == DEFAULT_MAX_BOXES else max_boxes
        return enclose(self.target, scales, self.origin(), rtol, max_boxes, progressbar, 4)

    def _slices(self, draws: int) -> Iterable[slice]:
        return self._integral.batches(draws)

    def values_at(
        self, points: np.ndarray, rng: np.random.Generator, signs: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        latent = self._latent
        with one_blas_thread(), np.errstate(all="ignore"):
            mean, sd = self._beside(points)
            declared = self.reading.declared(points, mean + sd * rng.standard_normal(mean.shape))
            if not latent.n_effects:
                return {rv.name: declared[rv.name] for rv in latent.model.free_RVs}
            unconstrained = self._unconstrained(declared)
            given = self._integral.given(unconstrained)
            effects = self._integral.effects(
                given, rng.standard_normal((len(points), latent.n_effects))
            )
            values = latent.values(unconstrained, effects) | declared
        if not (np.isfinite(given.log_mass).all() and np.isfinite(effects).all()):
            raise ShapeError(
                f"At some likely values of {self._name}, doubles leave no digits in the effects. "
                "Write them as a scale times standard Normals."
            )
        return values

    def pinned(self, weights: np.ndarray, value: float) -> ShapeTarget:
        """Its likelihood, with a linear function of the coefficients held at a value."""
        form = reduce_shaped(pinned_shape(self.reading.shaped, weights, value))
        return replace(self.target, form=form, priors=supports(self.target.priors))

    def apart_in_effects(self) -> dict[str, np.ndarray]:
        """Two rows of values, that differ in just the variables that are many effects."""
        first, second = (
            self.values_at(self.target.centre[None], np.random.default_rng(i)) for i in (0, 1)
        )
        return {
            name: np.concatenate([x, second[name] if name in self.reading.effects else x])
            for name, x in first.items()
        }

    def _beside(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the effect beside the shape, if there is one."""
        form, covariance = self.target.form, self.target.covariance
        found = np.full((2, len(points), self.reading.shaped.n_beside), np.nan)
        for i, x in enumerate(points if found.size else ()):
            s, variances = float(covariance.own_variable(x[-1])), np.exp(np.append(x[:-1], 0.0))
            if (at := factored(*covariance.at(variances, s))) is not None:
                column, response = (
                    at.whitener @ (y[0] + s * y[1]) for y in (form.columns[:, :, 0], form.response)
                )
                found[:, i, 0] = column @ response, math.sqrt(max(1 - column @ column, 0.0))
        return found[0], found[1]

    def _unconstrained(self, declared: dict[str, np.ndarray]) -> np.ndarray:
        count = len(next(iter(declared.values())))
        points = (
            self._to_point({name: x[i] for name, x in declared.items()}) for i in range(count)
        )
        return np.array([np.concatenate([x.ravel() for x in point.values()]) for point in points])

    def _compare_readings(self) -> None:
        """This guards against our own bugs. It proves nothing."""
        target, scales, rng = self.target, self.reading.shaped.scales, np.random.default_rng(0)
        steps = np.array(_SPREADS)[:, None] * rng.normal(size=(len(_SPREADS), len(scales)))
        # A prior's own ends are no points of its transform.
        margin = 1e-3 * np.minimum(target.upper - target.lower, 1.0)
        points = np.clip(target.centre + steps, target.lower + margin, target.upper - margin)
        ours, allowance = target.evaluate(points)
        mean, sd = self._beside(points)
        unconstrained = self._unconstrained(self.reading.declared(points, mean))
        theirs = self._integral.log_density(unconstrained)
        theirs -= Routine(self._latent.tape, self._latent.jacobian)(unconstrained)
        theirs += self._latent.effects_volume
        theirs += (np.log(sd * self.reading.beside[1]) + LOG_2PI / 2).sum(axis=1)
        for scale, x in zip(scales, points.T, strict=True):
            theirs += math.log(abs(scale.power)) + (0.0 if scale.is_log else scale.power * x)
        allowed = _AGREEMENT + 10 * allowance + _AGREEMENT_SHARE * np.abs(ours - ours[0])
        is_compared = (allowance < _PRECISE) & np.isfinite(theirs)
        is_compared[0] = True
        if (is_wrong := is_compared & ~(np.abs(ours - theirs) <= allowed)).any():
            i = is_wrong.argmax()
            raise ShapeError(
                f"Two readings of this model disagree: at {self._name} = "
                f"{scales[-1].declared(points[i, -1]):.4g}, its log density is {ours[i]:.8g} in "
                f"one and {theirs[i]:.8g} in the other. Inputs of a kernel that are far from zero "
                "do this, since PyMC's distances then lose their digits: centre them."
            )
        self._integral.check(unconstrained[:1], rng.standard_normal((1, self._latent.n_effects)))
