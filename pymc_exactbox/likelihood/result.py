"""The one result type of every likelihood fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_exactbox.likelihood.estimation import Estimate, estimate
from pymc_exactbox.likelihood.inference import intervals, parameters, prediction, residuals
from pymc_exactbox.likelihood.inference.curvature import Surface
from pymc_exactbox.likelihood.inference.hypotheses import Hypotheses, WaldTest
from pymc_exactbox.likelihood.messages import check_choice, check_count
from pymc_exactbox.likelihood.names import ByName, Estimates, resolve
from pymc_exactbox.likelihood.report import plots, summary
from pymc_exactbox.runtime.limits import require_output_memory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """A fitted mixed model. Print it for a summary.

    Attributes
    ----------
    certified : bool
        Whether `loglik` is proved to be within 1e-6 of the global maximum.
    loglik, aic, bic : float
        On lme4's scale, constants included.
    loglik_upper : float
        A proved bound on the log likelihood; infinite where there is no proof.
    converged : bool
        False after separation, or if the search found no maximum.
    boundary : bool
        Whether a variance is zero or a covariance matrix is singular.
    n_obs, n_dropped, n_parameters : int
        Rows used, rows dropped for missing values, and parameters estimated.
    dropped_columns : list of str
        Fixed effects left out because they are collinear with earlier ones.
    """

    def __init__(self, found: Estimate) -> None:
        spec, solution, effects = found.spec, found.solution, found.deviance.effects
        self._estimate = found
        self.formula, self.method = spec.formula, spec.method
        self.family = spec.family.name if spec.family else "gaussian"
        self.link = spec.family.link if spec.family else "identity"
        self.certified = found.proof.is_certified
        self.loglik, self.loglik_upper = -0.5 * solution.deviance, found.proof.upper
        self.converged = found.is_converged
        scales = solution.point[: effects.n_parameters][effects.is_scale]
        self.boundary = found.proof.has_zero_residual or not scales.all()
        self.n_obs, self.n_dropped = spec.n_rows, len(spec.rows.is_complete) - spec.n_rows
        self.dropped_columns = list(spec.encoder.dropped)
        self.n_parameters = len(solution.point) + len(solution.coefficients)
        self.aic = solution.deviance + 2.0 * self.n_parameters
        self.bic = solution.deviance + math.log(self.n_obs) * self.n_parameters

    def summary(self) -> str:
        """The text that printing the fit shows."""
        return summary.as_text(self)

    __repr__ = summary

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    @cached_property
    def _surface(self) -> Surface:
        return Surface(self._estimate.deviance, self._estimate.solution)

    @cached_property
    def _hypotheses(self) -> Hypotheses:
        return Hypotheses(self._surface, is_maximum=self.converged)

    @cached_property
    def _by_ml(self) -> Fit:
        spec = self._estimate.spec
        if not spec.is_restricted:
            return self
        return Fit(estimate(replace(spec, is_restricted=False), certify=self.certified))

    @property
    def fixed(self) -> pd.Series:
        """The coefficients."""
        return self._by_coefficient(self._estimate.solution.coefficients)

    @property
    def fixed_cov(self) -> pd.DataFrame:
        """Their covariance: cluster-robust with survey weights; else, for a family, from the
        Hessian in all parameters; else given the variances.
        """
        names = self._estimate.spec.encoder.names
        return pd.DataFrame(self._hypotheses.covariance, index=names, columns=names, copy=True)

    @property
    def fixed_se(self) -> pd.Series:
        """The roots of `fixed_cov`'s diagonal."""
        return self._by_coefficient(np.sqrt(self._hypotheses.covariance.diagonal()))

    @property
    def fixed_se_conditional(self) -> pd.Series:
        """Model-based standard errors that treat the variances as known."""
        return self._by_coefficient(np.linalg.norm(self._estimate.solution.root, axis=1))

    def _by_coefficient(self, values: np.ndarray) -> pd.Series:
        return Estimates(values, index=self._estimate.spec.encoder.names, copy=True)

    @property
    def variances(self) -> pd.Series:
        """By names such as "Subject|Days" and "Residual"."""
        found = parameters.variances(self._estimate.deviance, self._estimate.solution.point)
        if self._estimate.proof.has_zero_residual:
            found[parameters.RESIDUAL] = 0.0
        return Estimates(found, dtype=float)

    @property
    def covariances(self) -> pd.Series:
        """Between effects, by names such as "Subject|Intercept,Days"."""
        deviance, point = self._estimate.deviance, self._estimate.solution.point
        return Estimates(parameters.covariances(deviance, point, scaled=False), dtype=float)

    @property
    def correlations(self) -> pd.Series:
        """The same as correlations; NaN beside a variance of zero."""
        deviance, point = self._estimate.deviance, self._estimate.solution.point
        return Estimates(parameters.covariances(deviance, point, scaled=True), dtype=float)

    @property
    def structure(self) -> pd.Series:
        """The parameters of `variance=` and `correlation=`."""
        found = parameters.structure(self._estimate.deviance, self._estimate.solution.point)
        return Estimates(found, dtype=float)

    @property
    def rivals(self) -> pd.DataFrame:
        """The other peaks that the proof met, highest first: their variances and `loglik`."""
        names = [*self.variances.index, "loglik"]
        return pd.DataFrame(
            self._estimate.proof.rivals(self._estimate.deviance), columns=names, dtype=float
        )

    @property
    def blups(self) -> dict[str, pd.Series]:
        """Conditional modes of the effects: a Series by level for each name of `variances`."""
        found = self._estimate
        pairs = zip(found.spec.rows.terms, prediction.estimated_effects(found), strict=True)
        return self._by_level([b if term.root is None else term.root @ b for term, b in pairs])

    @property
    def blup_sds(self) -> dict[str, pd.Series]:
        """Their standard deviations given the data and the estimates, as lme4's `condVar`."""
        solution, effects = self._estimate.solution, self._estimate.deviance.effects
        parts = effects.split(solution.factor.effect_variances())
        for i, term in enumerate(effects.terms):
            if term.root is not None:
                parts[i] = solution.factor.combination_variances(effects.columns[i], term.root)
        scale = self._estimate.deviance.scale(solution.point)
        return self._by_level([scale * np.sqrt(np.maximum(part, 0.0)) for part in parts])

    def _by_level(self, parts: list[np.ndarray]) -> dict[str, pd.Series]:
        return ByName(
            (name, pd.Series(column + 0.0, index=term.levels.rename(term.group), name=name))
            for term, part in zip(self._estimate.spec.rows.terms, parts, strict=True)
            for name, column in zip(term.names, part.reshape(-1, term.width).T, strict=True)
        )

    @property
    def fitted(self) -> pd.Series:
        """The mean of each row that was used, given its estimated effects."""
        return self.predict()

    def residuals(self, kind: str = "response") -> pd.Series:
        """Of the kind "response"; "pearson", in standard deviations; "normalized", which is
        decorrelated as well; or "deviance".
        """
        values = residuals.residuals(self._estimate, kind)
        return pd.Series(values, index=self._estimate.spec.rows.index)

    def predict(
        self, data: pd.DataFrame | None = None, *, effects: bool = True, scale: str = "response"
    ) -> pd.Series:
        """The mean for new rows, or for the fitted ones.

        A group that the fit did not see has effects of zero; with ``effects=False`` all do, and
        the group columns are not needed. A row with a missing value gives NaN. ``scale="link"``
        returns the linear predictor.
        """
        check_choice("scale", scale, ("response", "link"))
        found, spec = self._estimate, self._estimate.spec
        rows, index = spec.rows, spec.rows.index
        if data is not None:
            rows, index = spec.encoder.encode(data, with_terms=effects)
        modes = prediction.estimated_effects(found) if effects else None
        values = np.full(len(index), np.nan)
        values[slice(None) if data is None else rows.is_complete] = prediction.predictor(
            found, rows, modes
        )
        if spec.family and scale == "response":
            values = spec.family.mean(values)
        return pd.Series(values, index=index)

    def simulate(
        self,
        draws: int = 1,
        *,
        new_effects: bool = True,
        random_seed: int | np.random.Generator | None = None,
    ) -> pd.DataFrame:
        """Responses for the fitted rows, a column per draw. Binomial draws count successes."""
        check_count("draws", draws, 1)
        require_output_memory(draws, self.n_obs)
        rng = np.random.default_rng(random_seed)
        values = prediction.simulate(self._estimate, draws, rng, new_effects=new_effects)
        return pd.DataFrame(values, index=self._estimate.spec.rows.index)

    def t_tests(self) -> pd.DataFrame:
        """Each coefficient against zero, with Satterthwaite's `df`; infinite `df` is a z test."""
        return self._hypotheses.t_tests()

    def f_tests(self) -> pd.DataFrame:
        """A type III test of each term, with Satterthwaite's `den_df`."""
        return self._hypotheses.f_tests()

    def wald(self, hypothesis: str | Sequence[str] | Mapping[str, float]) -> WaldTest:
        """Test that several coefficients or variances are all zero, or equal a dict's values."""
        return self._hypotheses.wald(hypothesis)

    def confint(
        self,
        names: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        method: str | None = None,
    ) -> pd.DataFrame:
        """Intervals for standard deviations, correlations, structure and coefficients.

        `method` is "profile", which profiles the ML fit, or "wald". The default is "profile",
        and with survey weights "wald".
        """
        method = method or ("wald" if self._estimate.spec.survey else "profile")
        check_choice("method", method := method.lower(), ("profile", "wald"))
        z = intervals.normal_quantile(level)
        surface = self._surface if method == "wald" else self._profile_surface()
        known = intervals.parameter_names(surface)
        names = known if names is None else [names] if isinstance(names, str) else names
        ends = intervals.Quantity.wald_interval if method == "wald" else intervals.profile_interval
        chosen = [self._parameter(name, known) for name in names]
        return intervals.interval_table(surface, chosen, partial(ends, z=z))

    def profile(self, name: str, *, level: float = 0.99) -> pd.DataFrame:
        """The ML profile of a row of `confint`. `zeta` is the signed root of the statistic."""
        surface = self._profile_surface()
        name = self._parameter(name, intervals.parameter_names(surface))
        curve = intervals.Profile(intervals.Quantity(surface, name))
        return curve.curve(intervals.normal_quantile(level)).rename_axis(columns=name)

    def _profile_surface(self) -> Surface:
        if self._estimate.spec.survey:
            raise ValueError("a survey pseudo-likelihood has no valid profile; use method='wald'")
        return self._by_ml._surface

    def _parameter(self, name: str, known: list[str]) -> str:
        """A variance's name stands for its standard deviation."""
        return resolve(f"sd({name})" if name in self.variances.index else name, known)

    def autocorrelation(
        self, form: str | None = None, *, max_lag: int = 10, kind: str = "normalized"
    ) -> pd.DataFrame:
        """Of the residuals within groups. `form`, such as "time | g", gives order and groups."""
        return residuals.autocorrelation(self._estimate, form, max_lag, kind)

    def variogram(
        self, form: str | None = None, *, bins: int = 15, kind: str = "normalized"
    ) -> pd.DataFrame:
        """Of the residuals within groups. `form` is such as "x + y | g"."""
        return residuals.variogram(self._estimate, form, bins, kind)

    def plot_residuals(self, *, kind: str = "normalized", ax: Axes | None = None) -> Axes:
        """Residuals against fitted values."""
        return plots.residuals(self.fitted, self.residuals(kind), kind, ax)

    def plot_qq(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Normal quantiles of the residuals, or of the named effects."""
        if name is not None:
            return plots.quantiles(self.blups[name], name, ax)
        kind = "normalized" if self.family == "gaussian" else "deviance"
        return plots.quantiles(self.residuals(kind), f"{kind} residual", ax)

    def plot_caterpillar(
        self, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """The named effects, by default the first, in order and with intervals."""
        blups = self.blups
        if not blups:
            raise ValueError("the model has no random effects to plot")
        name = resolve(name or next(iter(blups)), blups)
        reach = intervals.normal_quantile(level) * self.blup_sds[name]
        return plots.caterpillar(blups[name], reach, level, ax)

    def plot_profile(
        self, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """The profile of one row of `confint`, by default the first."""
        z = intervals.normal_quantile(level)
        name = name or intervals.parameter_names(self._profile_surface())[0]
        return plots.profile(self.profile(name, level=1.0 - 0.2 * (1.0 - level)), z, level, ax)

    def plot_autocorrelation(
        self,
        form: str | None = None,
        *,
        max_lag: int = 10,
        kind: str = "normalized",
        ax: Axes | None = None,
    ) -> Axes:
        """With the band that holds 95% of the values for independent residuals."""
        return plots.autocorrelation(
            self.autocorrelation(form, max_lag=max_lag, kind=kind), kind, ax
        )

    def plot_variogram(
        self,
        form: str | None = None,
        *,
        bins: int = 15,
        kind: str = "normalized",
        ax: Axes | None = None,
    ) -> Axes:
        """It is level where the residuals are independent."""
        return plots.variogram(self.variogram(form, bins=bins, kind=kind), kind, ax)
