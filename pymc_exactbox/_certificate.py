"""`Certificate` and `load`: the questions that a record answers, in the user's own terms."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, overload

import numpy as np
import pandas as pd

from pymc_exactbox.certificate import declared
from pymc_exactbox.certificate.interval import Interval
from pymc_exactbox.certificate.printout import Printout
from pymc_exactbox.certificate.record import Record, data_digest
from pymc_exactbox.certificate.region import Region
from pymc_exactbox.certificate.storage import read_record, write_record
from pymc_exactbox.certificate.summary import draw_scales, summarise
from pymc_exactbox.certificate.verify import verify
from pymc_exactbox.lines.line_form import LineForm
from pymc_exactbox.model import MixedModel
from pymc_exactbox.model.parameters import declared_names, declared_values
from pymc_exactbox.model.parts import split_model
from pymc_exactbox.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from pymc_exactbox._pinned import NamedCoefficient
    from pymc_exactbox.recognition.frontends import ModelLike

Certifiable: TypeAlias = "ModelLike | LineForm"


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
        """The scale variables. An element of an array is named as in ArviZ: ``sigma[a]``."""
        return declared_names(self._record.scales)

    @property
    def n_boxes(self) -> int:
        """How many boxes tile the priors' support, or those of its independent parts."""
        return self._record.n_boxes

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
        """The log of the integral of exp(logp) over all free variables, untransformed.

        A `Flat` has density 1, and the printout then warns against Bayes factors.
        """
        return self._checked().log_evidence

    def probability(self, event: Mapping[str, tuple[float | None, float | None]]) -> Interval:
        """The posterior probability that each named variable lies in its ``(low, high)``.

        Parameters
        ----------
        event : dict
            ``{name: (low, high)}``. None, like an infinity, leaves that end open. Beside any
            of `names` it may have one coefficient, effect or linear Deterministic, such as "mu"
            or "b[age]", unless the certificate was loaded or unpickled.

        Returns
        -------
        Interval
        """
        record = self._checked()
        limits = {name: checked_limits(name, pair) for name, pair in event.items()}
        of_scales = {
            self.names.index(name): limits.pop(name) for name in self.names if name in event
        }
        if not limits:
            return declared.probability(record, of_scales)
        coefficient, *others = map(self._coefficient, limits)
        if others:
            raise ValueError(
                f"An event can have one coefficient, and this has {list(limits)}. Ask for each "
                "alone, or for a pm.Deterministic that is their difference, or count exact draws."
            )
        return coefficient.probability(next(iter(limits.values())), of_scales)

    @overload
    def quantile(self, name: str, q: float) -> Interval: ...
    @overload
    def quantile(self, name: str, q: Sequence[float] | np.ndarray) -> list[Interval]: ...
    def quantile(
        self, name: str, q: float | Sequence[float] | np.ndarray
    ) -> Interval | list[Interval]:
        """The value below which a share `q` of the variable's posterior lies.

        Parameters
        ----------
        name : str
            One of `names`, or a coefficient, as for `probability`.
        q : float or list of float
            From 0 to 1.

        Returns
        -------
        Interval, or a list of them if `q` is a list
        """
        record = self._checked()
        if name in self.names:
            find = partial(declared.quantile, record, self.names.index(name))
            found = [find(share) for share in checked_shares(q)]
        else:
            found = list(map(self._coefficient(name).quantile, checked_shares(q)))
        return found if np.ndim(q) else found[0]

    def summary(
        self,
        var_names: str | Sequence[str] | None = None,
        *,
        q: Sequence[float] = (0.025, 0.5, 0.975),
        draws: int = 10_000,
        random_seed: int | np.random.Generator | None = 0,
    ) -> pd.DataFrame:
        """The mean, standard deviation and quantiles of each variance parameter and coefficient.

        A certificate that was loaded or unpickled has only the variance parameters.

        Parameters
        ----------
        var_names : str or list of str, optional
            Any of the variables in a trace. By default the variance parameters, the coefficients
            and the scalar Deterministics, without the effects of groups.
        q : list of float
            The quantiles, from 0 to 1.
        draws : int
            The number of independent exact draws behind the figures that are not proved.
        random_seed : int or Generator, optional
            Fixed by default, so that the table is the same each time.

        Returns
        -------
        DataFrame
            `mean`, `sd` and a column for each quantile, such as ``2.5%``. `moments_from` and
            `quantiles_from` say "proved" or "exact draws". A proved quantile is within
            `quantile_error` of the truth. A mean or sd of a variance parameter is inf if its tail
            is too heavy to have one.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_exactbox as xb
        >>> with pm.Model() as model:
        ...     sigma = pm.HalfNormal("sigma", 2)
        ...     y = pm.Normal("y", pm.Normal("mu", 0, 5), sigma, observed=[1.2, 0.4, 2.9, 1.7, 2.2])
        >>> xb.certify(model).summary()[["50%", "quantiles_from"]].round(1)
               50% quantiles_from
        sigma  1.1         proved
        mu     1.7    exact draws
        """
        record, shares = self._checked(), checked_shares(q)
        if not isinstance(draws, numbers.Integral) or draws < 2:
            raise ValueError(f"draws must be a whole number of at least 2, not {draws!r}")
        rng = np.random.default_rng(random_seed)
        names = [var_names] if isinstance(var_names, str) else var_names
        with one_blas_thread():
            if record.origin.live.posterior is None:
                drawn = draw_scales(record, names, draws, rng)
            else:
                # Imported here, so that a loaded certificate never waits for PyMC.
                from pymc_exactbox._coefficients import draw_variables

                drawn = draw_variables(record, names, draws, rng)
        return summarise(record, drawn, shares)

    @property
    def modes(self) -> pd.DataFrame:
        """Each mode of the density of the log variances and its mass, heaviest first.

        A column for each scale gives the peak, and `mass_lower` and `mass_upper` bound the mass.
        A signed scale is given as positive, and the mass includes the mirror image.
        """
        found = self._checked().modes
        places = declared_values(self._record.scales, found.peaks)
        masses = {"mass_lower": found.mass_lower, "mass_upper": found.mass_upper}
        return pd.DataFrame(places | masses).rename_axis("mode")

    def region(self, drop: float = 10, *, density: str = "log") -> Region:
        """Boxes that cover every point within `drop` log units of the top, and the mass outside.

        Parameters
        ----------
        drop : float
        density : {"log", "variance"}
            The density of the log variances, or that of the variances, as in Lavine, Bray and
            Hodges (2015). The second raises a ValueError if it has no top.

        Returns
        -------
        Region
        """
        return self._checked().region(drop, density)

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
            return _verify_parts(self._record, model)
        # Imported here, so that a loaded certificate never waits for PyMC.
        from pymc_exactbox.recognition.kinds import read_any
        from pymc_exactbox.recognition.pairs import PairedReading
        from pymc_exactbox.recognition.shapes import ShapedReading

        reading, digests = read_any(model), self._record.origin.digests
        for name, values in reading.observed.items():
            if name in digests and digests[name] != data_digest(values):
                raise ValueError(
                    "The certificate does not describe this model: it was made from other data "
                    f"in {name!r}."
                )
        if isinstance(reading, PairedReading):
            return verify(self._record, reading.paired)
        if isinstance(reading, ShapedReading):
            return verify(self._record, reading.shaped)
        return _verify_parts(self._record, reading.mixed)

    def _checked(self) -> Record:
        self._record.origin.warn_if_stale(stacklevel=4)
        return self._record

    def _coefficient(self, name: str) -> NamedCoefficient:
        problem = f"{name!r} is not a scale of this model. They are: {self.names}"
        if self._record.origin.live.posterior is None or not isinstance(name, str):
            raise ValueError(
                f"{problem}. Only a certificate that has its model knows coefficients."
            )
        # Imported here, so that a loaded certificate never waits for PyMC.
        from pymc_exactbox._pinned import find_coefficient

        if (found := find_coefficient(self._record, name)) is None:
            raise ValueError(f"{problem}. Nor is it a coefficient.")
        return found

    def __repr__(self) -> str:
        return Printout.of(self._record).text()

    def _repr_html_(self) -> str:
        return Printout.of(self._record).html()


def _verify_parts(record: Record, model: MixedModel | LineForm | None) -> bool:
    if len(record.parts) == 1:
        return verify(record, model)
    if model is None:
        return all(verify(part.record) for part in record.parts)
    own = [] if isinstance(model, LineForm) else split_model(model)
    if [part.axes.tolist() for part in own] != [part.axes.tolist() for part in record.parts]:
        groups = " and ".join(str(part.record.names) for part in record.parts)
        raise ValueError(
            f"The certificate does not describe this model: it takes {groups} to be independent "
            "groups of variances, and the model's groups are others."
        )
    return all(verify(a.record, b.model) for a, b in zip(record.parts, own, strict=True))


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


def checked_shares(q: float | Sequence[float] | np.ndarray) -> list[float]:
    shares = np.atleast_1d(q)
    is_numeric = shares.ndim == 1 and shares.dtype.kind in "biuf"
    if not (is_numeric and ((shares >= 0) & (shares <= 1)).all()):
        raise ValueError(f"q must be one number from 0 to 1, or a list of them, not {q!r}")
    return shares.astype(float).tolist()


def checked_limits(name: str, limits: tuple[float | None, float | None]) -> tuple[float, float]:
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
