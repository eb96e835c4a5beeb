"""`Certificate` and `load`: the questions that a record answers, in the user's own terms."""

from __future__ import annotations

import html
import math
import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from pymc_exactbox.certificate.interval import Interval, percent_range
from pymc_exactbox.certificate.measure import Measure
from pymc_exactbox.certificate.record import Record, data_digest
from pymc_exactbox.certificate.region import Region, find_region
from pymc_exactbox.certificate.storage import read_record, write_record
from pymc_exactbox.certificate.verify import verify
from pymc_exactbox.lines.line_form import LineForm

if TYPE_CHECKING:
    from pymc_exactbox.recognition.frontends import ModelLike

Certifiable: TypeAlias = "ModelLike | LineForm"

# The relative error of converting between a declared value and its axis.
_CONVERSION = 2.0**-49


class Certificate:
    """Proved bounds on the posterior of a model's variances. `certify` and `load` make one.

    Names and values are the model's own: a standard deviation, a variance or a precision.

    Examples
    --------
    >>> import pymc_exactbox as xb
    >>> cert = xb.certify(xb.LineForm(a=[5, 0], b=[1, 1], c=[9, 40], d=[90, 40]))
    >>> cert.names, cert.converged
    (['var_e', 'var_s'], True)
    >>> round(cert.quantile("var_e", 0.5).lower, 1)
    1.1
    >>> round(cert.probability({"var_s": (2, None)}).lower, 1)
    0.7
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def names(self) -> list[str]:
        """The scale variables."""
        return self._record.names

    @property
    def n_boxes(self) -> int:
        """How many boxes tile the priors' support."""
        return len(self._record.boxes)

    @property
    def rtol(self) -> float:
        """The ratio of upper to lower mass that was asked for, less one."""
        return self._record.rtol

    @property
    def converged(self) -> bool:
        """Whether the bounds are within `rtol`. They are true either way."""
        return self._record.converged

    @property
    def log_evidence(self) -> Interval:
        """The log of the integral of exp(logp) over all free variables, untransformed."""
        return Interval(*self._checked().boxes.log_mass())

    def probability(self, event: Mapping[str, tuple[float | None, float | None]]) -> Interval:
        """The posterior probability that each named variable lies in its ``(low, high)``.

        Parameters
        ----------
        event : dict
            ``{name: (low, high)}``. None, like an infinity, leaves that end open.

        Returns
        -------
        Interval
        """
        record = self._checked()
        ends = np.tile([[-np.inf], [np.inf]], len(record.scales))
        for name, limits in event.items():
            axis = self._axis(name)
            ends[:, axis] = np.sort(record.scales[axis].coordinate.on_axis(_limits(name, limits)))
        outward = _conversion_error(ends) * [[-1], [1]]

        def bounds(measure: Measure) -> tuple[float, float]:
            inner, outer = ends - outward, ends + outward
            return measure.of_rectangle(*inner)[0], measure.of_rectangle(*outer)[1]

        lower, upper = bounds(record.measure)
        if upper - lower > record.rtol and self.converged:
            # Whole boxes have tighter bounds than parts do, so make the event one of whole boxes.
            boxes = record.boxes
            for (_, axis), end in np.ndenumerate(ends):
                boxes = boxes.cut_along(record.target, axis, end)
            finer = bounds(Measure(boxes))
            lower, upper = max(lower, finer[0]), min(upper, finer[1])
        return Interval(lower, upper)

    def quantile(self, name: str, q: float) -> Interval:
        """The value below which a share `q` of the variable's posterior lies.

        Parameters
        ----------
        name : str
            One of `names`.
        q : float
            From 0 to 1.

        Returns
        -------
        Interval
        """
        record = self._checked()
        axis = self._axis(name)
        if np.ndim(q) != 0 or not 0 <= q <= 1:
            raise ValueError(f"q must be one number from 0 to 1, not {q!r}")
        coordinate = record.scales[axis].coordinate
        if coordinate.direction < 0:
            q = min(1 - q, np.nextafter(1, 0)) if q else 1
        ends = np.array(record.measure.quantile(axis, q))
        values = coordinate.declared(ends + _conversion_error(ends) * [-1, 1])
        # A finite end whose value underflows or overflows must still round outwards.
        ends, values = ends[:: coordinate.direction], values[:: coordinate.direction]
        lower, upper = np.where(np.isfinite(ends), np.nextafter(values, [-np.inf, np.inf]), values)
        return Interval(*np.clip([lower, upper], *coordinate.range))

    @property
    def modes(self) -> pd.DataFrame:
        """Each mode of the density of the log variances and its mass, heaviest first.

        A column for each scale gives the peak, and `mass_lower` and `mass_upper` bound the mass.
        """
        found = self._checked().modes
        places = {s.name: s.declared(found.peaks[:, k]) for k, s in enumerate(self._record.scales)}
        masses = {"mass_lower": found.mass_lower, "mass_upper": found.mass_upper}
        return pd.DataFrame(places | masses).rename_axis("mode")

    def region(self, drop: float = 10, *, density: str = "log") -> Region:
        """Boxes that cover every point within `drop` log units of the top, and the mass outside.

        Parameters
        ----------
        drop : float
        density : {"log", "variance"}
            The density of the log variances, or that of the variances, as in Lavine, Bray and
            Hodges (2015).

        Returns
        -------
        Region
        """
        record = self._checked()
        return find_region(record.target, record.boxes, record.scales, drop, density)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one versioned file, which `load` opens without the model or the data.

        Parameters
        ----------
        path : str or path
            Taken as it is, with no extension added. If saving fails, a file there is untouched.
        """
        write_record(self._checked(), path)

    def verify(self, model: Certifiable = None) -> bool:
        """Prove the bounds again in ball arithmetic, with code that the kernels do not share.

        Parameters
        ----------
        model : PyMC model, Bambi model or LineForm, optional
            Also confirm that the certificate describes this model: its scales, priors and observed
            data, and its density at points spread over the priors' range and the data's scales.
            The model of a ``with`` block is not taken unless it is passed.

        Returns
        -------
        bool
            True. Any failure raises.

        Raises
        ------
        ValueError
            If a bound is not proved, the model is another, or it is too large to check.

        Examples
        --------
        >>> import pymc_exactbox as xb
        >>> lines = xb.LineForm(a=[5, 0], b=[1, 1], c=[9, 40], d=[90, 40])
        >>> xb.certify(lines, rtol=0.1).verify(lines)
        True
        """
        if model is None or isinstance(model, LineForm):
            return verify(self._record, model)
        # Imported here, so that a loaded certificate never waits for PyMC.
        from pymc_exactbox.recognition import read_model

        reading, digests = read_model(model), self._record.origin.digests
        for name, values in reading.observed.items():
            if name in digests and digests[name] != data_digest(values):
                raise ValueError(
                    "The certificate does not describe this model: it was made from other data "
                    f"in {name!r}."
                )
        return verify(self._record, reading.mixed)

    def _checked(self) -> Record:
        self._record.origin.warn_if_stale(stacklevel=4)
        return self._record

    def _axis(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"{name!r} is not a scale of this model. They are: {self.names}")
        return self.names.index(name)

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
        for mode, masses in enumerate(modes.to_numpy()[:, -2:]):
            place = self._record.mode_place(mode)
            tail.append(f"  {place}, with {percent_range(*masses)} of the mass")
        tail += filter(None, [*self._record.origin.notes, self._record.origin.stale_note()])
        return head, pd.DataFrame(quantiles, index=self.names), tail

    def __repr__(self) -> str:
        head, table, tail = self._summary()
        return "\n".join([*head, table.to_string(), *tail])

    def _repr_html_(self) -> str:
        head, table, tail = self._summary()
        before, after = ("<br>".join(map(html.escape, lines)) for lines in (head, tail))
        return f"<div><p>{before}</p>{table.to_html()}<p>{after}</p></div>"


def record_of(certificate: Certificate) -> Record:
    return certificate._record


def load(path: str | os.PathLike[str]) -> Certificate:
    """Read a file that `Certificate.save` wrote. It needs neither the model nor the data.

    Loading checks that the file is whole and well formed. `Certificate.verify` checks that its
    bounds are true.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Certificate

    Raises
    ------
    ValueError
        If the file is cut, damaged, too large, of a newer format, or no certificate at all.

    Examples
    --------
    >>> import tempfile
    >>> import pymc_exactbox as xb
    >>> cert = xb.certify(xb.LineForm(a=[5, 0], b=[1, 1], c=[9, 40], d=[90, 40]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cert.save(f"{folder}/lines.xb")
    ...     loaded = xb.load(f"{folder}/lines.xb")
    >>> loaded.log_evidence == cert.log_evidence
    True
    """
    return Certificate(read_record(path))


def _conversion_error(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), _CONVERSION * (1 + np.abs(x)), 0.0)


def _limits(name: str, limits: tuple[float | None, float | None]) -> tuple[float, float]:
    try:
        low, high = limits
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        problem = f"the limits of {name} must be a pair (low, high), not {limits!r}"
        raise ValueError(problem) from None
    if not low <= high:
        raise ValueError(f"the limits of {name} must be numbers in order, not {limits!r}")
    return low, high
