"""`fit` and `fit.from_arrays`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import ParamSpec, Protocol, cast

import pandas as pd
from numpy.typing import ArrayLike

from pymc_exactbox.likelihood.arrays import Matrices, MatrixLike, specify_arrays
from pymc_exactbox.likelihood.best_fit import find_best_fit
from pymc_exactbox.likelihood.building import specify
from pymc_exactbox.likelihood.checks import check_specification
from pymc_exactbox.likelihood.design import Data
from pymc_exactbox.likelihood.messages import warn
from pymc_exactbox.likelihood.options import Options
from pymc_exactbox.likelihood.result import Fit
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.runtime.threads import one_blas_thread

_P = ParamSpec("_P")
_Q = ParamSpec("_Q")


class _FitFunction(Protocol[_P, _Q]):
    """How a type checker sees `fit`, which stays a plain function for `help` and pickle."""

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> Fit: ...
    def from_arrays(self, *args: _Q.args, **kwargs: _Q.kwargs) -> Fit: ...


def _attach(from_arrays: Callable[_Q, Fit]) -> Callable[[Callable[_P, Fit]], _FitFunction[_P, _Q]]:
    def decorate(function: Callable[_P, Fit]) -> _FitFunction[_P, _Q]:
        vars(function)["from_arrays"] = from_arrays
        return cast("_FitFunction[_P, _Q]", function)

    return decorate


@one_blas_thread()
def from_arrays(
    y: ArrayLike,
    X: MatrixLike | None,
    Z: Matrices,
    *,
    effect_cov: Matrices = None,
    method: str | None = None,
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    sampling_variance: ArrayLike | None = None,
    family: str = "gaussian",
    link: str | None = None,
    certify: bool = True,
) -> Fit:
    """Fit ``y = X b + sum(Z[k] u[k]) + e``, with one variance for each ``u[k]``.

    Parameters
    ----------
    y : array
        The response; for a binomial, also two columns of successes and failures.
    X : array, DataFrame or None
        The fixed effects' design, with a column of ones if an intercept is wanted.
    Z : matrix, or a list or dict of matrices
        Dense or sparse. A single matrix is named "Z", those of a list "Z0", "Z1" and so on.
    effect_cov : matrix, or dict of matrices by name, optional
        The covariance of ``u[k]``, up to its variance. The identity by default.
    method, weights, offset, sampling_variance, family, link, certify
        As in `fit`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_exactbox as xb
    >>> y = np.array([1.0, 3.0, 4.0, 6.0, 10.0, 12.0])
    >>> result = xb.fit.from_arrays(y, np.ones(6), {"pair": np.eye(3).repeat(2, axis=0)})
    >>> result.variances.round(2).to_dict()
    {'pair': 20.0, 'Residual': 2.0}
    """
    options = Options(
        method=method,
        weights=weights,
        offset=offset,
        sampling_variance=sampling_variance,
        family=family,
        link=link,
    )
    return _solve(specify_arrays(y, X, Z, effect_cov, options), certify)


@_attach(from_arrays)
@one_blas_thread()
def fit(
    formula: str,
    data: Data,
    *,
    method: str | None = None,
    weights: str | ArrayLike | None = None,
    offset: str | ArrayLike | None = None,
    sampling_variance: str | ArrayLike | None = None,
    family: str = "gaussian",
    link: str | None = None,
    n_quad: int | None = None,
    survey_weights: Sequence[str] | None = None,
    conditional_weights: bool = False,
    variance: str | None = None,
    correlation: str | None = None,
    effect_cov: Mapping[str, str | Sequence[str]] | None = None,
    hold: Mapping[str, float] | pd.Series | None = None,
    mean: Callable[..., ArrayLike] | None = None,
    start: Mapping[str, float] | None = None,
    certify: bool = True,
) -> Fit:
    """Fit a mixed model by likelihood.

    A linear model with up to six variances, or with one correlated pair such as ``(x | g)``, is
    solved by branch and bound, and `Fit.certified` says that its maximum is proved to be the
    global one. Other models get the best of several local searches.

    Parameters
    ----------
    formula : str
        In lme4's syntax, such as ``"Reaction ~ Days + (Days | Subject)"``.
    data : DataFrame or dict of columns
        Rows with a missing value in a column that the model uses are dropped and counted.
    method : {"REML", "ML"}, optional
        REML by default. Families, survey weights and non-linear means have only ML, which may
        also be spelled "Laplace" where that approximation is used.
    weights : str or array, optional
        Precision weights: a row's residual variance is divided by its weight. For a binomial
        proportion, the number of trials. A string is a column or an expression in columns.
    offset : str or array, optional
        A known part of the linear predictor.
    sampling_variance : str or array, optional
        Known residual variances, for meta-analysis. No residual variance is then estimated.
    family : {"gaussian", "binomial", "poisson", "negative_binomial"}
        A negative binomial has the variance ``mean + mean**2 / theta``; see `Fit.structure`.
    link : {"logit", "probit", "cloglog", "log"}, optional
    n_quad : int, optional
        Points of adaptive quadrature, for a family with one scalar random effect. The default
        is 1 (Laplace), or 25 with survey weights.
    survey_weights : list of str, optional
        A column of sampling weights for each level of a nested model, the rows' first.
    conditional_weights : bool
        Whether each survey weight is conditional on the selection of the level above.
    variance : str, optional
        A product of ``by(g)``, ``fixed(x)``, ``power(x)``, ``constant_power(x)`` and
        ``exponential(x)``.
    correlation : str, optional
        Such as ``"ar1(time | g)"``. The kinds are compound_symmetric, unstructured, ar1, car1,
        arma, exponential, gaussian, linear, rational and spherical.
    effect_cov : dict, optional
        For a group, "diagonal", "identity", "compound_symmetric" or "unstructured"; or a list
        of those, one for each of the group's terms.
    hold : dict, optional
        Known values of structure parameters, named as in `Fit.structure`.
    mean : callable, optional
        A non-linear mean. Each argument is named after a column or a key of `start`.
    start : dict, optional
        The parameters of a non-linear mean, and their starting values.
    certify : bool
        False skips the proof, which can take much longer than the search on a large design.

    Returns
    -------
    Fit

    See Also
    --------
    fit.from_arrays : The same from design matrices.
    anova : Likelihood ratio tests between fits.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_exactbox as xb
    >>> y = [1.0, 2.4, 2.9, 4.2, 4.8, 6.3, 2.1, 3.6, 4.0, 6.1, 6.9, 8.4]
    >>> data = pd.DataFrame({"y": y, "x": [0, 1, 2] * 4, "g": list("aaabbbcccddd")})
    >>> result = xb.fit("y ~ x + (1 | g)", data)
    >>> result.certified
    True
    >>> result.fixed.round(2).to_dict()
    {'Intercept': 3.37, 'x': 1.02}
    >>> result.variances.round(2).to_dict()
    {'g|Intercept': 4.84, 'Residual': 0.09}
    """
    options = Options(
        method=method,
        weights=weights,
        offset=offset,
        sampling_variance=sampling_variance,
        family=family,
        link=link,
        n_quad=n_quad,
        survey_weights=survey_weights,
        conditional_weights=conditional_weights,
        variance=variance,
        correlation=correlation,
        effect_cov=effect_cov,
        hold=hold,
        mean=mean,
        start=start,
    )
    return _solve(specify(formula, data, options), certify)


def _solve(spec: Specification, certify: bool) -> Fit:
    try:
        check_specification(spec)
    except ValueError as error:
        if spec.n_dropped < 0.2 * spec.n_rows:
            raise
        raise ValueError(f"{str(error).rstrip('.')}. {spec.dropped_rows()}") from None
    found = find_best_fit(spec, certify=certify)
    for problem in found.problems:
        warn(problem)
    return Fit(found)
