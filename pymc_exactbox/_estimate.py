"""`estimate` and `Estimate`: a certificate's questions, answered without a proof."""

from __future__ import annotations

import html
import numbers
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import overload

import numpy as np
import pandas as pd

from pymc_exactbox._certificate import checked_limits, checked_shares
from pymc_exactbox.estimation import EstimatedPosterior, nearest_mode
from pymc_exactbox.estimation.estimated import elements_of
from pymc_exactbox.estimation.interval import N_ERRORS, EstimatedInterval
from pymc_exactbox.estimation.pool import Pool
from pymc_exactbox.recognition.deterministics import count_entries, with_deterministics
from pymc_exactbox.recognition.frontends import ModelLike, intercept_shifts
from pymc_exactbox.runtime.limits import require_output_memory

_DRAWS = 4000
_LARGEST_COEFFICIENTS = 12
_SMALLEST_MODE = 1e-4


class Estimate:
    """The posterior of a model, with standard errors and no proof. `estimate` makes one.

    Its intervals have `lower` and `upper` at four standard errors each way, and print as their
    `value` and one standard `error`. If it is not `reliable`, every answer comes with a warning.
    """

    def __init__(self, posterior: EstimatedPosterior) -> None:
        self._posterior = posterior
        self._hyperparameters = posterior.elements(posterior.pool.points)
        model = posterior.source.model
        # Those added to the model later may depend on variables that were not estimated.
        self._variables = [variable.name for variable in (*model.free_RVs, *model.deterministics)]

    @property
    def proved(self) -> bool:
        """Always False: an estimate can miss a mode that its search did not find."""
        return False

    @property
    def reliable(self) -> bool:
        """Whether it passed all its own tests."""
        return self._posterior.reliable

    @property
    def doubts(self) -> list[str]:
        """A sentence for each of its own tests that it failed."""
        return list(self._posterior.doubts)

    @property
    def names(self) -> list[str]:
        """The hyperparameters, element by element: all but the Normal effects."""
        return list(self._hyperparameters)

    @property
    def effective_size(self) -> float:
        """How many independent draws it is worth, for the worst hyperparameter."""
        return self._posterior.pool.n_effective

    @property
    def log_evidence(self) -> EstimatedInterval:
        """The log of the integral of exp(logp) over all free variables, untransformed."""
        self._warn()
        return EstimatedInterval.around(*self._posterior.log_evidence)

    def probability(
        self, event: Mapping[str, tuple[float | None, float | None]]
    ) -> EstimatedInterval:
        """The posterior probability that each named variable lies in its ``(low, high)``.

        Parameters
        ----------
        event : dict
            ``{name: (low, high)}``, for elements of free variables or Deterministics, such as
            ``"b[0]"``. None, like an infinity, leaves that end open.

        Returns
        -------
        Interval
        """
        self._warn()
        pool, columns = self._columns(list(event))
        is_inside = np.ones(len(pool.weights), bool)
        for name, limits in event.items():
            low, high = checked_limits(name, limits)
            is_inside &= (low <= columns[name]) & (columns[name] <= high)
        return _chance(pool, is_inside)

    @overload
    def quantile(self, name: str, q: float) -> EstimatedInterval: ...
    @overload
    def quantile(self, name: str, q: Sequence[float] | np.ndarray) -> list[EstimatedInterval]: ...
    def quantile(
        self, name: str, q: float | Sequence[float] | np.ndarray
    ) -> EstimatedInterval | list[EstimatedInterval]:
        """The value below which a share `q` of the variable's posterior lies.

        Parameters
        ----------
        name : str
            One of `names`, or any other element of a free variable or a Deterministic.
        q : float or list of float
            From 0 to 1. Too far into a tail, that end of the interval is infinite.

        Returns
        -------
        Interval, or a list of them if `q` is a list
        """
        self._warn()
        pool, columns = self._columns([name])
        found = [_quantile(pool, columns[name], share) for share in checked_shares(q)]
        return found if np.ndim(q) else found[0]

    def summary(
        self,
        var_names: str | Sequence[str] | None = None,
        *,
        q: Sequence[float] = (0.025, 0.5, 0.975),
    ) -> pd.DataFrame:
        """The mean, standard deviation and quantiles of each hyperparameter and coefficient.

        Parameters
        ----------
        var_names : str or list of str, optional
            Any free variables or Deterministics. By default the hyperparameters, with an LKJ
            factor as its standard deviations and correlations, and the Normal variables of up to
            12 elements.
        q : list of float
            The quantiles, from 0 to 1.

        Returns
        -------
        DataFrame
            `mean`, `sd`, a column for each quantile, such as ``2.5%``, and `quantile_error`, which
            is four standard errors of the least certain one. `moments_from` and `quantiles_from`
            say "estimated".
        """
        self._warn()
        shares, rows = checked_shares(q), {}
        chosen = [var_names] if isinstance(var_names, str) else var_names
        for variable in self._reported() if chosen is None else chosen:
            pool, columns = self._variable(variable)
            if chosen is None and variable not in self._posterior.latent.effects:
                columns = _informative(columns)
            for name, values in columns.items():
                mean = pool.weights @ values
                found = [_quantile(pool, values, share) for share in shares]
                error = N_ERRORS * max((x.error for x in found), default=0.0)
                with np.errstate(over="ignore"):
                    spread = np.sqrt(pool.weights @ (values - mean) ** 2)
                rows[name] = [mean, spread, *map(float, found), error, "estimated", "estimated"]
        labels = [f"{100 * share:.10g}%" for share in shares]
        titles = ["mean", "sd", *labels, "quantile_error", "moments_from", "quantiles_from"]
        return pd.DataFrame(list(rows.values()), index=list(rows), columns=titles)

    @property
    def modes(self) -> pd.DataFrame:
        """Each mode that was found and its mass, heaviest first.

        A column for each hyperparameter gives the peak of the density on PyMC's unconstrained
        scale. `mass_lower` and `mass_upper` are four standard errors either side of `mass`.
        """
        self._warn()
        return self._modes

    @cached_property
    def _modes(self) -> pd.DataFrame:
        posterior = self._posterior
        modes, pool = posterior.landscape.modes, posterior.pool
        homes = nearest_mode(modes, pool.points)
        masses = [_chance(pool, homes == k) for k in range(len(modes))]
        table = pd.DataFrame(
            posterior.elements(np.array([mode.point for mode in modes]))
            | {
                "mass": [x.value for x in masses],
                "mass_lower": [x.lower for x in masses],
                "mass_upper": [x.upper for x in masses],
            }
        )
        table = table[table["mass"] >= _SMALLEST_MODE].sort_values("mass", ascending=False)
        return table.reset_index(drop=True).rename_axis("mode")

    @cached_property
    def _drawn(self) -> tuple[Pool, dict[str, np.ndarray]]:
        draws = self._posterior.own_draws(_DRAWS)
        return Pool.of_sequence(draws.points, draws.n_effective), draws.values

    def _variable(self, name: str) -> tuple[Pool, dict[str, np.ndarray]]:
        latent, pool = self._posterior.latent, self._posterior.pool
        if name not in self._variables:
            raise ValueError(f"{name!r} is not a variable of this model. It has {self._variables}.")
        if name in latent.hyperparameters and name not in self._shifted:
            return pool, elements_of(latent, name, latent.declared(pool.points)[name])
        return self._drawn[0], elements_of(latent, name, self._draws_of(name))

    def _draws_of(self, name: str) -> np.ndarray:
        source, free = self._posterior.source, self._drawn[1]
        if name in free:
            own = [(slope, means) for intercept, slope, means in self._shifts if intercept == name]
            return free[name] - sum(free[slope].reshape(_DRAWS, -1) @ means for slope, means in own)
        if changed := ", ".join(source.watch()):
            raise ValueError(
                f"The data in {changed} changed after this estimate was made, so {name!r} may no "
                "longer be the same quantity. Call estimate again."
            )
        model, wanted = source.model, [source.model[name]]
        one_draw = {variable: draws[0] for variable, draws in free.items()}
        require_output_memory(_DRAWS, count_entries(model, wanted, one_draw))
        computed = with_deterministics(model, wanted, source.labelled(free))
        return computed[name].to_numpy()[0].astype(float)

    def _reported(self) -> list[str]:
        """A packed LKJ factor is reported as its standard deviations and correlations."""
        latent = self._posterior.latent
        names = []
        for name in latent.hyperparameters:
            unpacked = [f"{name}_stds", f"{name}_corr"]
            names += unpacked if set(unpacked) <= set(self._variables) else [name]
        hidden = ("_unobserved", "_offset") if latent.bambi_model else ("_unobserved",)
        small = [k for k, x in latent.effects.items() if np.prod(x.shape) <= _LARGEST_COEFFICIENTS]
        return [*names, *(name for name in small if not name.endswith(hidden))]

    @property
    def _shifts(self) -> list[tuple[str, str, np.ndarray]]:
        """For the intercepts that Bambi reports for predictors that are not centred."""
        bambi_model = self._posterior.latent.bambi_model
        return intercept_shifts(bambi_model) if bambi_model else []

    @property
    def _shifted(self) -> set[str]:
        return {name for name, _, _ in self._shifts}

    def _columns(self, names: list[str]) -> tuple[Pool, dict[str, np.ndarray]]:
        """Elements, all on the same draws."""
        if all(name in self._hyperparameters and name not in self._shifted for name in names):
            return self._posterior.pool, self._hyperparameters
        columns: dict[str, np.ndarray] = {}
        for variable in self._variables:
            if any(name == variable or str(name).startswith(f"{variable}[") for name in names):
                columns |= elements_of(self._posterior.latent, variable, self._draws_of(variable))
        if unknown := [name for name in names if name not in columns]:
            like = f", such as {next(iter(columns))!r}" if columns else ""
            raise ValueError(
                f"{unknown[0]!r} is not a single number of this model. Name one element{like}. "
                f"Its variables are {self._variables}."
            )
        return self._drawn[0], columns

    def _warn(self) -> None:
        if not self.reliable:
            message = f"This estimate is not reliable. {' '.join(self.doubts)}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _printout(self) -> tuple[str, pd.DataFrame, list[str]]:
        title = "Estimated posterior quantiles, each with its standard error. This is no proof."
        if not self.reliable:
            title = f"NOT RELIABLE: do not use this estimate. {' '.join(self.doubts)}"
        pool, columns = self._columns(self.names)
        quantiles = {
            label: [repr(_quantile(pool, columns[name], q)) for name in self.names]
            for label, q in {"median": 0.5, "5%": 0.05, "95%": 0.95}.items()
        }
        lines = ["One mode was found."]
        if len(self._modes) > 1:
            lines = [f"{len(self._modes)} modes were found, with peaks at"]
            for _, mode in self._modes.iterrows():
                place = ", ".join(f"{name} = {mode[name]:.3g}" for name in self.names)
                lines.append(f"  {place}, with about {mode['mass']:.1%} of the mass")
        worth = f"It is worth {self.effective_size:,.0f} independent draws"
        passed = ", and passed its own tests" if self.reliable else ""
        lines.append(f"{worth}{passed}. summary() gives a table to report.")
        return title, pd.DataFrame(quantiles, index=self.names), lines

    def __repr__(self) -> str:
        title, table, lines = self._printout()
        return "\n".join([title, *([table.to_string()] if len(table) else []), *lines])

    def _repr_html_(self) -> str:
        title, table, lines = self._printout()
        text = "<br>".join(map(html.escape, lines))
        rows = table.to_html() if len(table) else ""
        return f"<div><p>{html.escape(title)}</p>{rows}<p>{text}</p></div>"


def _informative(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Less the constants and the copies, such as half of a correlation matrix."""
    kept: dict[str, np.ndarray] = {}
    for name, values in columns.items():
        others = [values[0], *kept.values()]
        if not any(np.allclose(values, other, rtol=1e-12, atol=0) for other in others):
            kept[name] = values
    return kept


def _chance(pool: Pool, is_inside: np.ndarray) -> EstimatedInterval:
    found = EstimatedInterval.around(*pool.share(is_inside))
    return EstimatedInterval(max(found.lower, 0.0), min(found.upper, 1.0), found.value)


def _quantile(pool: Pool, values: np.ndarray, q: float) -> EstimatedInterval:
    lower, middle, upper = pool.quantile(values, q, N_ERRORS)
    return EstimatedInterval(lower, upper, middle)


def posterior_of(found: Estimate) -> EstimatedPosterior:
    return found._posterior


def estimate(
    model: ModelLike = None,
    *,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Estimate:
    """Estimate the posterior of a model that is Normal effects, given a few hyperparameters.

    It integrates the effects out, searches widely for modes, weighs them, and tests itself. The
    response may be Normal, Bernoulli, binomial, Poisson or negative binomial, and the
    hyperparameters may have any priors. Unlike `certify`, it proves nothing.

    Parameters
    ----------
    model : PyMC model or Bambi model, optional
        By default, the model of the ``with`` block.
    random_seed : int or Generator, optional
        The same seed gives the same estimate.
    progressbar : bool
        Show a bar once the work has taken a second.

    Returns
    -------
    Estimate
        Look at its `reliable` before using it.

    Raises
    ------
    UnsupportedModelError
        If the model is of another kind. The message lists every obstacle.
    ImproperPosteriorError
        If effects with flat priors are not determined by the data.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_exactbox as xb
    >>> with pm.Model() as model:
    ...     spread = pm.HalfNormal("spread", 1)
    ...     rate = pm.Normal("rate", 2, spread, shape=6)
    ...     y = pm.Poisson("y", pm.math.exp(rate), observed=[3, 9, 14, 5, 22, 7])
    >>> found = xb.estimate(model, random_seed=1)
    >>> found.reliable, round(found.quantile("spread", 0.25).value, 1)
    (True, 0.5)
    """
    if not isinstance(random_seed, numbers.Integral | np.random.Generator | Sequence | None):
        raise TypeError(f"random_seed must be a whole number or a Generator, not {random_seed!r}")
    return Estimate(EstimatedPosterior.of(model, random_seed, progressbar))
