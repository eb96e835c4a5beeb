"""The certificate: boxes that enclose a posterior, and the questions they answer."""

from __future__ import annotations

import hashlib
import html
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_exactbox.bounds.partition import Partition
from pymc_exactbox.bounds.target import Target
from pymc_exactbox.certificate.interval import Interval, percent_range
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.modes import ModeMap, find_modes
from pymc_exactbox.certificate.region import Region, find_region
from pymc_exactbox.model import Scale

# The relative error of converting between a declared value and its log variance.
_CONVERSION = 2.0**-49


def data_digest(values: ArrayLike) -> str:
    """A fingerprint of an array's numbers, whatever their type or layout."""
    return hashlib.sha256((np.asarray(values, dtype="<f8") + 0.0).tobytes()).hexdigest()


@dataclass(frozen=True)
class Origin:
    """What a certificate knows of the model it came from.

    `digests` fingerprints each observed variable and data container. `watch` names the containers
    that have changed since, for as long as the model lives in this process.
    """

    notes: tuple[str, ...] = ()
    digests: Mapping[str, str] = field(default_factory=dict)
    watch: Callable[[], Sequence[str]] = tuple


class Certificate:
    """Proved bounds on the posterior of a model's variances. `certify` and `load` make one.

    Names and values are the model's own: a standard deviation, a variance or a precision.
    """

    def __init__(
        self, scales: Sequence[Scale], target: Target, boxes: Partition, rtol: float, origin: Origin
    ) -> None:
        self._scales, self._target, self._boxes = tuple(scales), target, boxes
        self._rtol, self._origin = rtol, origin

    @property
    def names(self) -> list[str]:
        """The scale variables."""
        return [scale.name for scale in self._scales]

    @property
    def n_boxes(self) -> int:
        return len(self._boxes)

    @property
    def rtol(self) -> float:
        """The ratio of upper to lower mass that was asked for, less one."""
        return self._rtol

    @property
    def converged(self) -> bool:
        """Whether the bounds are within `rtol`. They are true either way."""
        lower, upper = self._boxes.log_mass()
        return upper - lower <= math.log1p(self._rtol)

    @property
    def log_evidence(self) -> Interval:
        """The log of the integral of exp(logp) over all free variables, untransformed."""
        self._warn_if_stale()
        return Interval(*self._boxes.log_mass())

    def probability(self, event: Mapping[str, tuple[float | None, float | None]]) -> Interval:
        """The posterior probability that each named variable lies in its ``(low, high)``.

        None, like an infinity, leaves that end open.
        """
        self._warn_if_stale()
        ends = np.tile([[-np.inf], [np.inf]], len(self._scales))
        for name, limits in event.items():
            axis = self._axis(name)
            ends[:, axis] = np.sort(self._scales[axis].log_variance(_limits(name, limits)))
        outward = _conversion_error(ends) * [[-1], [1]]

        def bounds(measure: Measure) -> tuple[float, float]:
            inner, outer = ends - outward, ends + outward
            return measure.of_rectangle(*inner)[0], measure.of_rectangle(*outer)[1]

        lower, upper = bounds(self._measure)
        if upper - lower > self._rtol and self.converged:
            # Whole boxes have tighter bounds than parts do, so make the event one of whole boxes.
            boxes = self._boxes
            for (_, axis), end in np.ndenumerate(ends):
                boxes = boxes.cut_along(self._target, axis, end)
            finer = bounds(Measure(boxes))
            lower, upper = max(lower, finer[0]), min(upper, finer[1])
        return Interval(lower, upper)

    def quantile(self, name: str, q: float) -> Interval:
        """The value below which a share `q` of the variable's posterior lies."""
        self._warn_if_stale()
        axis = self._axis(name)
        if np.ndim(q) != 0 or not 0 <= q <= 1:
            raise ValueError(f"q must be one number from 0 to 1, not {q!r}")
        scale = self._scales[axis]
        if scale.power < 0:
            q = min(1 - q, np.nextafter(1, 0)) if q else 1
        ends = np.array(self._measure.quantile(axis, q))
        values = scale.declared(ends + _conversion_error(ends) * [-1, 1])
        # A finite end whose value underflows or overflows must still round outwards.
        ends, values = (a[:: 1 if scale.power > 0 else -1] for a in (ends, values))
        lower, upper = np.where(np.isfinite(ends), np.nextafter(values, [-np.inf, np.inf]), values)
        return Interval(lower if scale.is_log else max(lower, 0.0), upper)

    @property
    def modes(self) -> pd.DataFrame:
        """Each mode of the density of the log variances and its mass, heaviest first."""
        self._warn_if_stale()
        found = self._mode_map
        places = {s.name: s.declared(found.peaks[:, k]) for k, s in enumerate(self._scales)}
        masses = {"mass_lower": found.mass_lower, "mass_upper": found.mass_upper}
        return pd.DataFrame(places | masses).rename_axis("mode")

    def region(self, drop: float = 10, *, density: str = "log") -> Region:
        """Boxes that cover every point within `drop` log units of the top, and the mass outside.

        The density is that of the log variances, or with ``density="variance"`` that of the
        variances, as in Lavine, Bray and Hodges (2015).
        """
        self._warn_if_stale()
        return find_region(self._target, self._boxes, self._scales, drop, density)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned file, which `load` opens without the model or the data."""
        from pymc_exactbox.certificate.storage import save

        self._warn_if_stale()
        save(self, path)

    def verify(self) -> bool:
        """Prove the bounds again in ball arithmetic. Returns True, or raises ValueError."""
        from pymc_exactbox.certificate.verify import verify

        return verify(self)

    def _axis(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"{name!r} is not a scale of this model. They are: {self.names}")
        return self.names.index(name)

    @cached_property
    def _measure(self) -> Measure:
        return Measure(self._boxes)

    @cached_property
    def _mode_map(self) -> ModeMap:
        return find_modes(self._target, self._boxes, self._rtol)

    def _stale_note(self) -> str:
        changed = ", ".join(self._origin.watch())
        return changed and (
            f"The data in {changed} changed after this certificate was made. It describes the "
            "old data; call certify again for the new."
        )

    def _warn_if_stale(self) -> None:
        if note := self._stale_note():
            warnings.warn(note, stacklevel=3)

    def _summary(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        with warnings.catch_warnings(action="ignore"):
            quantiles = {
                f"{q:.0%}": [repr(self.quantile(name, q)) for name in self.names]
                for q in (0.05, 0.5, 0.95)
            }
            evidence, modes = self.log_evidence, self.modes
        state = "converged to" if self.converged else "true, but NOT converged to"
        head = [
            f"Certificate of {self.n_boxes:,} boxes, {state} rtol {self.rtol:g}",
            f"log evidence {evidence!r}",
        ]
        tail = [f"{len(modes)} modes:" if len(modes) > 1 else "One mode:"]
        for _, mode in modes.iterrows():
            place = ", ".join(f"{name} = {mode[name]:.4g}" for name in self.names)
            tail.append(f"  {place}, with {percent_range(*mode.iloc[-2:])} of the mass")
        tail += filter(None, [*self._origin.notes, self._stale_note()])
        return head, pd.DataFrame(quantiles, index=self.names), tail

    def __repr__(self) -> str:
        head, table, tail = self._summary()
        return "\n".join([*head, table.to_string(), *tail])

    def _repr_html_(self) -> str:
        head, table, tail = self._summary()
        before, after = ("<br>".join(map(html.escape, lines)) for lines in (head, tail))
        return f"<div><p>{before}</p>{table.to_html()}<p>{after}</p></div>"


def _conversion_error(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), _CONVERSION * (1 + np.abs(x)), 0.0)


def _limits(name: str, limits: tuple[float | None, float | None]) -> tuple[float, float]:
    try:
        low, high = limits
        low, high = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"the limits of {name} must be a pair (low, high), not {limits!r}"
        ) from None
    if not low <= high:
        raise ValueError(f"the limits of {name} must be numbers in order, not {limits!r}")
    return low, high
