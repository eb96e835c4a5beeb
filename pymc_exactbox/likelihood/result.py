"""The one result type of every likelihood fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_exactbox.likelihood import parameters
from pymc_exactbox.likelihood.best_fit import BestFit
from pymc_exactbox.likelihood.design import Data
from pymc_exactbox.likelihood.inference import intervals, prediction, residuals
from pymc_exactbox.likelihood.inference.hypotheses import Hypotheses, WaldTest
from pymc_exactbox.likelihood.messages import check_choice, check_count
from pymc_exactbox.likelihood.names import ByName, Estimates, resolve_name
from pymc_exactbox.likelihood.objectives.surface import Surface
from pymc_exactbox.likelihood.report import plots, summary
from pymc_exactbox.runtime.limits import require_output_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """A fitted mixed model, as `fit` returns it. Print it for a summary.

    Attributes
    ----------
    formula, method, family, link : str
        What was fitted, and how.
    certified : bool
        Whether `loglik` is proved to be within 1e-6 of the global maximum.
    loglik, aic, bic : float
        On lme4's scale, constants included.
    loglik_upper : float
        A proved bound on the log likelihood; infinite where there is no proof.
    converged : bool
        False after separation, or if the search found no maximum.
    boundary : bool
        Whether a variance is zero, a covariance matrix is singular or theta is infinite.
    n_obs, n_dropped, n_parameters : int
        Rows used, rows dropped for missing values, and parameters estimated.
    dropped_columns : list of str
        Fixed effects left out because they are collinear with earlier ones.
    """

    def __init__(self, found: BestFit) -> None:
        self._found, spec = found, found.spec
        self.formula, self.method = spec.formula, spec.method
        self.family = spec.family.name if spec.family else "gaussian"
        self.link = spec.family.link if spec.family else "identity"
        self.certified = found.proof.is_certified
        self.loglik, self.loglik_upper = found.loglik, found.proof.upper
        self.converged, self.boundary = found.is_converged, found.is_boundary
        self.n_obs, self.n_dropped = spec.n_rows, spec.n_dropped
        self.dropped_columns = list(spec.encoder.dropped)
        self.n_parameters = found.n_parameters
        self.aic, self.bic = found.criteria()

    def summary(self) -> str:
        """The text that printing the fit shows.

        Returns
        -------
        str
        """
        return summary.as_text(self._found, self._hypotheses)

    __repr__ = summary

    def _repr_html_(self) -> str:
        return summary.as_html(self._found, self._hypotheses)

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self._found.deviance, self._found.solution)

    @cached_property
    def _hypotheses(self) -> Hypotheses:
        return Hypotheses(self._surface, is_maximum=self.converged)

    @cached_property
    def _profile_surface(self) -> Surface:
        if self._found.spec.survey:
            raise ValueError("a survey pseudo-likelihood has no valid profile; use method='wald'")
        found = self._found.by_ml
        return self._surface if found is self._found else Surface(found.deviance, found.solution)

    @property
    def fixed(self) -> pd.Series:
        """The coefficients."""
        return self._by_coefficient(self._found.solution.coefficients)

    @property
    def fixed_cov(self) -> pd.DataFrame:
        """Their covariance: cluster-robust with survey weights; else, for a family, from the
        Hessian in all parameters; else given the variances.
        """
        names = self._found.spec.encoder.names
        return pd.DataFrame(self._hypotheses.covariance, index=names, columns=names, copy=True)

    @property
    def fixed_se(self) -> pd.Series:
        """The roots of `fixed_cov`'s diagonal."""
        return self._by_coefficient(np.sqrt(self._hypotheses.covariance.diagonal()))

    @property
    def fixed_se_conditional(self) -> pd.Series:
        """Model-based standard errors that treat the variances as known."""
        return self._by_coefficient(np.linalg.norm(self._found.solution.root, axis=1))

    def _by_coefficient(self, values: np.ndarray) -> pd.Series:
        return Estimates(values, index=self._found.spec.encoder.names, copy=True)

    @property
    def variances(self) -> pd.Series:
        """By names such as "Subject|Days" and "Residual"."""
        return Estimates(self._found.variances(), dtype=float)

    @property
    def covariances(self) -> pd.Series:
        """Between effects, by names such as "Subject|Intercept,Days"."""
        deviance, point = self._found.deviance, self._found.solution.point
        return Estimates(parameters.covariances(deviance, point, scaled=False), dtype=float)

    @property
    def correlations(self) -> pd.Series:
        """The same as correlations; NaN beside a variance of zero."""
        deviance, point = self._found.deviance, self._found.solution.point
        return Estimates(parameters.covariances(deviance, point, scaled=True), dtype=float)

    @property
    def structure(self) -> pd.Series:
        """The parameters of `variance=` and `correlation=`, or a negative binomial's theta."""
        found = parameters.structure(self._found.deviance, self._found.solution.point)
        return Estimates(found, dtype=float)

    @property
    def rivals(self) -> pd.DataFrame:
        """The other peaks that the proof met, highest first: their variances and `loglik`."""
        peaks = self._found.proof.rivals(self._found.deviance)
        return pd.DataFrame(peaks, columns=[*self.variances.index, "loglik"], dtype=float)

    @property
    def blups(self) -> dict[str, pd.Series]:
        """Conditional modes of the effects: a Series by level for each name of `variances`."""
        found = self._found
        pairs = zip(found.spec.rows.terms, prediction.estimated_effects(found), strict=True)
        return self._by_level([b if term.root is None else term.root @ b for term, b in pairs])

    @property
    def blup_sds(self) -> dict[str, pd.Series]:
        """Their standard deviations given the data and the estimates, as lme4's `condVar`."""
        solution, effects = self._found.solution, self._found.deviance.effects
        parts = effects.split(solution.factor.effect_variances())
        for i, term in enumerate(effects.terms):
            if term.root is not None:
                parts[i] = solution.factor.combination_variances(effects.columns[i], term.root)
        scale = self._found.deviance.scale(solution.point)
        return self._by_level([scale * np.sqrt(np.maximum(part, 0.0)) for part in parts])

    def _by_level(self, parts: list[np.ndarray]) -> dict[str, pd.Series]:
        return ByName(
            (name, pd.Series(column + 0.0, index=term.levels.rename(term.group), name=name))
            for term, part in zip(self._found.spec.rows.terms, parts, strict=True)
            for name, column in zip(term.names, part.reshape(-1, term.width).T, strict=True)
        )

    @property
    def fitted(self) -> pd.Series:
        """The mean of each row that was used, given its estimated effects."""
        return self.predict()

    def residuals(self, kind: str = "response") -> pd.Series:
        """What the fitted means leave of the response.

        Parameters
        ----------
        kind : {"response", "pearson", "normalized", "deviance"}
            "pearson" is in standard deviations, and "normalized" is decorrelated as well.

        Returns
        -------
        Series
            With the index of the rows that were used.
        """
        values = residuals.residuals(self._found, kind)
        return pd.Series(values, index=self._found.spec.rows.index)

    def predict(
        self, data: Data | None = None, *, effects: bool = True, scale: str = "response"
    ) -> pd.Series:
        """The mean for new rows, or for the fitted ones.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows. A fit from arrays takes a dict with "X", "Z" and, if it had one, "offset".
        effects : bool
            False sets all random effects to zero, and the group columns are then not needed. A
            group that the fit did not see always has effects of zero.
        scale : {"response", "link"}
            "link" gives the linear predictor.

        Returns
        -------
        Series
            A row with a missing value gives NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> import pymc_exactbox as xb
        >>> y = [1.0, 2.4, 2.9, 4.2, 4.8, 6.3, 2.1, 3.6, 4.0, 6.1, 6.9, 8.4]
        >>> data = pd.DataFrame({"y": y, "x": [0, 1, 2] * 4, "g": list("aaabbbcccddd")})
        >>> result = xb.fit("y ~ x + (1 | g)", data)
        >>> result.predict({"x": [1, 1], "g": ["a", "new"]}).round(2).tolist()
        [2.11, 4.39]
        """
        return self._predict(data, effects, scale, wants_errors=False)

    def predict_se(
        self, data: Data | None = None, *, effects: bool = True, scale: str = "response"
    ) -> pd.Series:
        """The standard errors of `predict`, with the variances taken as known.

        They cover the error in the coefficients and the effects, and not the noise of a new
        observation.

        Parameters
        ----------
        data : DataFrame or dict, optional
            As in `predict`.
        effects : bool
            False leaves the coefficients' error alone. With True, a group that the fit did not
            see adds the whole variance of its effects.
        scale : {"response", "link"}
            "response" uses the delta method. Build intervals on the "link" scale.

        Returns
        -------
        Series

        Examples
        --------
        >>> import pandas as pd
        >>> import pymc_exactbox as xb
        >>> y = [1.0, 2.4, 2.9, 4.2, 4.8, 6.3, 2.1, 3.6, 4.0, 6.1, 6.9, 8.4]
        >>> data = pd.DataFrame({"y": y, "x": [0, 1, 2] * 4, "g": list("aaabbbcccddd")})
        >>> result = xb.fit("y ~ x + (1 | g)", data)
        >>> result.predict_se({"x": [1, 1], "g": ["a", "new"]}).round(2).tolist()
        [0.17, 2.46]
        """
        return self._predict(data, effects, scale, wants_errors=True)

    def _predict(
        self, data: Data | None, effects: bool, scale: str, *, wants_errors: bool
    ) -> pd.Series:
        check_choice("scale", scale, ("response", "link"))
        found, spec = self._found, self._found.spec
        rows, index = spec.rows, spec.rows.index
        if data is not None:
            rows, index = spec.encoder.encode(data, with_terms=effects)
        modes = prediction.estimated_effects(found) if effects else None
        family = spec.family if scale == "response" else None
        link = prediction.predictor(found, rows, modes)
        values = family.mean(link) if family else link
        if wants_errors:
            if modes and spec.survey:
                raise ValueError("with survey weights, only effects=False has standard errors")
            errors = prediction.predictor_variance(found, rows, modes, self._hypotheses.covariance)
            if family:
                # The information is the squared slope of the mean, over the variance.
                errors *= family.derivatives(link, values).information * family.variance(values)
            values = np.sqrt(errors)
        padded = np.full(len(index), np.nan)
        padded[slice(None) if data is None else rows.is_complete] = values
        return pd.Series(padded, index=index)

    def simulate(
        self,
        draws: int = 1,
        *,
        new_effects: bool = True,
        random_seed: int | np.random.Generator | None = None,
    ) -> pd.DataFrame:
        """Draw responses for the fitted rows, at the estimates.

        Parameters
        ----------
        draws : int
        new_effects : bool
            Whether each draw has new random effects, or keeps the estimated ones.
        random_seed : int or Generator, optional

        Returns
        -------
        DataFrame
            A column per draw. Binomial draws count successes.
        """
        check_count("draws", draws, 1)
        require_output_memory(draws, self.n_obs)
        rng = np.random.default_rng(random_seed)
        values = prediction.simulate(self._found, draws, rng, new_effects=new_effects)
        return pd.DataFrame(values, index=self._found.spec.rows.index)

    def t_tests(self) -> pd.DataFrame:
        """Test each coefficient against zero.

        Returns
        -------
        DataFrame
            `estimate`, `se`, Satterthwaite's `df`, `t` and `p`. Infinite `df` is a z test.
        """
        return self._hypotheses.t_tests()

    def f_tests(self) -> pd.DataFrame:
        """Test each fixed term, with type III hypotheses.

        Returns
        -------
        DataFrame
            `F`, `num_df`, Satterthwaite's `den_df` and `p`.
        """
        return self._hypotheses.f_tests()

    def wald(self, hypothesis: str | Sequence[str] | Mapping[str, float]) -> WaldTest:
        """Test several coefficients or variance parameters at once.

        Parameters
        ----------
        hypothesis : str, list of str or dict
            The names of parameters that are all zero, or a dict of their values.

        Returns
        -------
        WaldTest
        """
        return self._hypotheses.wald(hypothesis)

    def confint(
        self,
        names: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Intervals for standard deviations, correlations, structure and coefficients.

        Parameters
        ----------
        names : str or list of str, optional
            Such as "sd(g|Intercept)" or "x". By default, all.
        level : float
        method : {"profile", "wald"}, optional
            "profile" profiles the ML fit. It is the default, except with survey weights.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper`, with a row per name.

        Examples
        --------
        >>> import pandas as pd
        >>> import pymc_exactbox as xb
        >>> y = [1.0, 2.4, 2.9, 4.2, 4.8, 6.3, 2.1, 3.6, 4.0, 6.1, 6.9, 8.4]
        >>> data = pd.DataFrame({"y": y, "x": [0, 1, 2] * 4, "g": list("aaabbbcccddd")})
        >>> xb.fit("y ~ x + (1 | g)", data).confint("x").round(2)
           estimate  lower  upper
        x      1.02   0.81   1.24
        """
        method = method or ("wald" if self._found.spec.survey else "profile")
        check_choice("method", method := method.lower(), ("profile", "wald"))
        z = intervals.normal_quantile(level)
        surface = self._surface if method == "wald" else self._profile_surface
        known = intervals.parameter_names(surface)
        names = known if names is None else [names] if isinstance(names, str) else names
        ends = intervals.Quantity.wald_interval if method == "wald" else intervals.profile_interval
        chosen = [intervals.Quantity(surface, self._parameter(name, known)) for name in names]
        rows = [quantity.reported(quantity.estimate, *ends(quantity, z)) for quantity in chosen]
        return pd.DataFrame(rows, [q.name for q in chosen], ["estimate", "lower", "upper"])

    def profile(self, name: str, *, level: float = 0.99) -> pd.DataFrame:
        """The profile of the ML likelihood in one parameter.

        Parameters
        ----------
        name : str
            A row of `confint`.
        level : float
            The profile goes on until it covers an interval of this level.

        Returns
        -------
        DataFrame
            `value`, and `zeta`, the signed root of the likelihood ratio statistic.
        """
        surface = self._profile_surface
        name = self._parameter(name, intervals.parameter_names(surface))
        curve = intervals.Profile(intervals.Quantity(surface, name))
        return curve.curve(intervals.normal_quantile(level)).rename_axis(columns=name)

    def _parameter(self, name: str, known: list[str]) -> str:
        """A variance's name stands for its standard deviation."""
        return resolve_name(f"sd({name})" if name in self.variances.index else name, known)

    def autocorrelation(
        self, form: str | None = None, *, max_lag: int = 10, kind: str = "normalized"
    ) -> pd.DataFrame:
        """The autocorrelation of the residuals within groups.

        Parameters
        ----------
        form : str, optional
            Positions and groups, such as ``"time | g"``. By default those of `correlation=`, or
            else the order of the rows within the innermost group.
        max_lag : int
            In rows, once each group is sorted by position.
        kind : {"normalized", "pearson", "response", "deviance"}
            As in `residuals`.

        Returns
        -------
        DataFrame
            `autocorrelation` and `n_pairs`, by lag.
        """
        return residuals.autocorrelation(self._found, form, max_lag, kind)

    def variogram(
        self, form: str | None = None, *, bins: int = 15, kind: str = "normalized"
    ) -> pd.DataFrame:
        """The semivariogram of the residuals within groups.

        Parameters
        ----------
        form : str, optional
            Positions and groups, such as ``"time | g"``. By default those of `correlation=`, or
            else the order of the rows within the innermost group.
        bins : int
            The most classes of distance; they hold about equally many pairs.
        kind : {"normalized", "pearson", "response", "deviance"}
            As in `residuals`.

        Returns
        -------
        DataFrame
            `distance`, `semivariance` and `n_pairs`, with a row per class.
        """
        return residuals.variogram(self._found, form, bins, kind)

    def plot_residuals(self, *, kind: str = "normalized", ax: Axes | None = None) -> Axes:
        """Plot residuals against fitted values.

        Parameters
        ----------
        kind : {"normalized", "pearson", "response", "deviance"}
            As in `residuals`.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
        """
        return plots.draw_residuals(self.fitted, self.residuals(kind), kind, ax)

    def plot_qq(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the residuals, or one random effect, against normal quantiles.

        Parameters
        ----------
        name : str, optional
            A key of `blups`. By default, the residuals.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
        """
        if name is not None:
            return plots.draw_quantiles(self.blups[name], name, ax)
        kind = "normalized" if self.family == "gaussian" else "deviance"
        return plots.draw_quantiles(self.residuals(kind), f"{kind} residual", ax)

    def plot_caterpillar(
        self, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Plot one random effect's levels in order, with intervals.

        Parameters
        ----------
        name : str, optional
            A key of `blups`. By default, the first.
        level : float
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
        """
        blups = self.blups
        if not blups:
            raise ValueError("the model has no random effects to plot")
        name = resolve_name(name or next(iter(blups)), blups)
        reach = intervals.normal_quantile(level) * self.blup_sds[name]
        return plots.draw_caterpillar(blups[name], reach, level, ax)

    def plot_profile(
        self, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Plot the profile log likelihood of one parameter.

        Parameters
        ----------
        name : str, optional
            A row of `confint`. By default, the first.
        level : float
            Of the interval that is marked.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
        """
        z = intervals.normal_quantile(level)
        name = name or intervals.parameter_names(self._profile_surface)[0]
        return plots.draw_profile(self.profile(name, level=1.0 - 0.2 * (1.0 - level)), z, level, ax)

    def plot_autocorrelation(
        self,
        form: str | None = None,
        *,
        max_lag: int = 10,
        kind: str = "normalized",
        ax: Axes | None = None,
    ) -> Axes:
        """Plot `autocorrelation`, with the band that holds 95% of it for independent residuals.

        Parameters
        ----------
        form : str, optional
            Positions and groups, such as ``"time | g"``. By default those of `correlation=`, or
            else the order of the rows within the innermost group.
        max_lag : int
            In rows, once each group is sorted by position.
        kind : {"normalized", "pearson", "response", "deviance"}
            As in `residuals`.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
        """
        table = self.autocorrelation(form, max_lag=max_lag, kind=kind)
        return plots.draw_autocorrelation(table, kind, ax)

    def plot_variogram(
        self,
        form: str | None = None,
        *,
        bins: int = 15,
        kind: str = "normalized",
        ax: Axes | None = None,
    ) -> Axes:
        """Plot `variogram`, which is level where the residuals are independent.

        Parameters
        ----------
        form : str, optional
            Positions and groups, such as ``"time | g"``. By default those of `correlation=`, or
            else the order of the rows within the innermost group.
        bins : int
            The most classes of distance; they hold about equally many pairs.
        kind : {"normalized", "pearson", "response", "deviance"}
            As in `residuals`.
        ax : Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
        """
        return plots.draw_variogram(self.variogram(form, bins=bins, kind=kind), kind, ax)


def best_fit_of(fit: Fit) -> BestFit:
    """For the rest of the package; a method would be public."""
    return fit._found
