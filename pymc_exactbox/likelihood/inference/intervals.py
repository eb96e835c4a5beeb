"""Wald intervals, and likelihood profiles with the intervals that they give."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_exactbox.likelihood import parameters
from pymc_exactbox.likelihood.core.search import LocalSearch
from pymc_exactbox.likelihood.messages import warn
from pymc_exactbox.likelihood.objectives.surface import Surface
from pymc_exactbox.runtime.threads import one_blas_thread

# The spring that holds a parameter is this many times as stiff as the deviance itself.
_STIFFNESS = 50.0


def normal_quantile(level: float) -> float:
    if not 0.0 < level < 1.0:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return float(special.ndtri(0.5 + 0.5 * level))


def parameter_names(surface: Surface) -> list[str]:
    deviance = surface.deviance
    return [
        *parameters.interval_scale(deviance, surface.solution.point),
        *deviance.spec.encoder.names,
    ]


class _Stop(NamedTuple):
    """A point of a profile: `zeta` is the root of the rise in deviance."""

    anchor: float
    value: float
    zeta: float
    x: np.ndarray


class Quantity:
    """One reported parameter, as a function of the surface's coordinates.

    Theta is followed as ``theta**-0.5``, which behaves as a standard deviation does.
    """

    def __init__(self, surface: Surface, name: str) -> None:
        self.surface, self.name = surface, name
        fixed_names = surface.deviance.spec.encoder.names
        self.column = fixed_names.index(name) if name in fixed_names else None
        self.limits = (-math.inf, math.inf)
        if self.column is None:
            self.limits = parameters.limits(surface.deviance, name)
        self.estimate, self.slope = self.at(surface.centre)

    @property
    def is_theta(self) -> bool:
        return self.column is None and self.name == "theta"

    def reported(self, estimate: float, lower: float, upper: float) -> tuple[float, ...]:
        if not self.is_theta:
            return estimate, lower, upper
        return tuple(value**-2 if value else math.inf for value in (estimate, upper, lower))

    def at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        surface, slope = self.surface, np.zeros(len(x))
        if self.column is not None:
            slope[surface.n_point :] = surface.axes[self.column]
            return surface.coefficients(x)[self.column], slope

        def value(point: np.ndarray) -> np.ndarray:
            found = parameters.interval_scale(surface.deviance, point)[self.name]
            return np.array(found**-0.5 if self.is_theta else found)

        slope[: surface.n_point] = surface.jacobian(value, x)
        return float(value(x[: surface.n_point])), slope

    def standard_error(self) -> float:
        if self.column is not None:
            return math.sqrt(self.surface.fixed_covariance()[self.column, self.column])
        return float(np.sqrt(np.abs(self.slope @ self.surface.covariance @ self.slope)))

    def wald_interval(self, z: float) -> tuple[float, float]:
        """Symmetric on the scale that removes the limits; undefined on a limit."""
        (lower, upper), reach = self.limits, np.array([-z, z]) * self.standard_error()
        if not lower + 1e-12 * (upper < math.inf) < self.estimate < upper - 1e-12:
            return math.nan, math.nan
        if upper < math.inf:
            share = (self.estimate - lower) / (upper - lower)
            shifted = special.logit(share) + reach / ((upper - lower) * share * (1.0 - share))
            return tuple(lower + (upper - lower) * special.expit(shifted))
        if lower > -math.inf:
            with np.errstate(over="ignore"):
                return tuple(self.estimate * np.exp(reach / self.estimate))
        return tuple(self.estimate + reach)


class Profile:
    """The deviance, minimised over everything but one quantity.

    The quantity is tied to an anchor by a spring. Wherever deviance plus spring is least, the
    deviance is the least that the quantity's value there allows, so every stop lies exactly on
    the profile, and no constraint or change of coordinates is needed.
    """

    def __init__(self, quantity: Quantity) -> None:
        self.quantity, self.surface = quantity, quantity.surface
        surface = self.surface
        self.spread = self._typical_spread()
        self.origin = _Stop(quantity.estimate, quantity.estimate, 0.0, surface.centre)
        self.floor = surface(surface.centre)[0]
        self.has_warned = False

    def _nudged(self, x: np.ndarray) -> np.ndarray:
        """A scale of zero is a stationary point, from which no descent would move."""
        effects, x = self.surface.deviance.effects, x.copy()
        scales = np.flatnonzero([*effects.is_scale, self.surface.deviance.spec.estimates_theta])
        least = 0.3 / np.sqrt(self.surface.curvature[scales])
        x[scales] = np.where(np.abs(x[scales]) < 0.1 * least, least, x[scales])
        return x

    def _typical_spread(self) -> float:
        quantity, surface = self.quantity, self.surface
        slope = quantity.at(self._nudged(surface.centre))[1]
        least = math.sqrt(2.0 * np.sum(slope**2 / surface.curvature))
        error = quantity.standard_error()
        spread = error if error > 0.01 * least else least
        lower, upper = quantity.limits
        return min(spread, 0.2 * (upper - lower)) if spread > 0 else 0.2

    @one_blas_thread()
    def stop_at(self, anchor: float, near: _Stop) -> _Stop:
        stiffness = _STIFFNESS / max(self.spread, 0.3 * abs(anchor - self.origin.value)) ** 2

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            (deviance, gradient), (value, slope) = self.surface(x), self.quantity.at(x)
            stretch = stiffness * (value - anchor)
            return deviance + stretch * (value - anchor), gradient + 2.0 * stretch * slope

        search = LocalSearch(objective, self.surface.curvature)
        start = search.at(self._nudged(near.x))
        slope = self.quantity.at(start.point)[1]
        inverse = np.linalg.inv(
            np.diag(search.curvature) + 2.0 * stiffness * np.outer(slope, slope)
        )
        end = search.descend(start, 1e-10, inverse)
        value = self.quantity.at(end.point)[0]
        rise = end.value - stiffness * (value - anchor) ** 2 - self.floor
        if rise < -1e-4 and not self.has_warned:
            self.has_warned = True
            warn(f"profiling {self.quantity.name} found a higher likelihood than the fit's")
        return _Stop(anchor, value, math.sqrt(max(rise, 0.0)), end.point)

    def walk(self, direction: int, z: float, stride: float) -> list[_Stop]:
        """Stops about `stride` apart in zeta, until zeta passes z or the quantity's limit."""
        limit = self.quantity.limits[direction > 0]
        stops, step = [self.origin], stride * self.spread
        for _ in range(40):
            last = stops[-1]
            if last.zeta >= z or last.anchor == limit:
                break
            stop = self.stop_at(
                float(np.clip(last.anchor + direction * step, *self.quantity.limits)), last
            )
            if not math.isfinite(stop.zeta):
                step *= 0.25
                continue
            stops.append(stop)
            step *= min(2.0, stride / max(stop.zeta - last.zeta, 1e-9))
        return stops

    def end(self, direction: int, z: float) -> float:
        """Where zeta reaches z; the quantity's limit if it never does."""
        limit = self.quantity.limits[direction > 0]
        if math.isnan(self.origin.value):
            return limit
        stops = self.walk(direction, z, 0.55 * z)
        if stops[-1].zeta < z:
            return limit
        inside, outside = stops[-2:]
        for _ in range(30):
            share = (z - inside.zeta) / (outside.zeta - inside.zeta)
            if min(z - inside.zeta, outside.zeta - z) < 1e-4:
                break
            share = min(max(share, 0.02), 0.98)
            nearer = inside if share < 0.5 else outside
            stop = self.stop_at(inside.anchor + share * (outside.anchor - inside.anchor), nearer)
            inside, outside = (stop, outside) if stop.zeta < z else (inside, stop)
        share = (z - inside.zeta) / (outside.zeta - inside.zeta)
        return inside.value + share * (outside.value - inside.value)

    def curve(self, z: float) -> pd.DataFrame:
        if math.isnan(self.origin.value):
            raise ValueError(f"{self.quantity.name} is undefined, because a variance is zero")
        points = [(s.value, -s.zeta) for s in self.walk(-1, z, 0.25)[:0:-1]]
        points += [(s.value, s.zeta) for s in self.walk(1, z, 0.25)]
        if self.quantity.is_theta:
            points = [(value**-2, -zeta) for value, zeta in points[::-1] if value > 1e-3]
        return pd.DataFrame(points, columns=["value", "zeta"])


def profile_interval(quantity: Quantity, z: float) -> tuple[float, float]:
    profile = Profile(quantity)
    return profile.end(-1, z), profile.end(1, z)
