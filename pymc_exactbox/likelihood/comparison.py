"""Likelihood ratio tests between nested fits."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from pymc_exactbox.likelihood.best_fit import BestFit, deviance_for
from pymc_exactbox.likelihood.inference.prediction import simulate
from pymc_exactbox.likelihood.messages import check_count, warn
from pymc_exactbox.likelihood.result import Fit, best_fit_of
from pymc_exactbox.likelihood.specification import Specification
from pymc_exactbox.runtime.threads import one_blas_thread


@one_blas_thread()
def anova(
    *fits: Fit, bootstrap: int = 0, random_seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Test each fit against the next smaller one by likelihood ratio.

    REML fits are refitted by ML unless all have the same fixed effects. Given one fit, this
    returns its `Fit.f_tests`.

    Parameters
    ----------
    *fits : Fit
        Nested models of the same rows, in any order.
    bootstrap : int
        How many responses to simulate from the smaller model of each pair, to refit both.
    random_seed : int or Generator, optional

    Returns
    -------
    DataFrame
        A row per fit, smallest first. `p` is from the plain chi-squared distribution. Where one
        variance is added, its null value is on the boundary, and `p_boundary` is from the equal
        mixture of chi-squared with `df` and `df - 1` degrees of freedom (Stram and Lee 1994).
        `p_bootstrap` is present if asked for.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_exactbox as xb
    >>> y = [1.0, 2.4, 2.9, 4.2, 4.8, 6.3, 2.1, 3.6, 4.0, 6.1, 6.9, 8.4]
    >>> data = pd.DataFrame({"y": y, "x": [0, 1, 2] * 4, "g": list("aaabbbcccddd")})
    >>> table = xb.anova(xb.fit("y ~ 1 + (1 | g)", data), xb.fit("y ~ x + (1 | g)", data))
    >>> table[["method", "statistic", "df"]].round(1)
                    method  statistic   df
    y ~ 1 + (1 | g)     ML        NaN  NaN
    y ~ x + (1 | g)     ML       21.6  1.0
    """
    if not fits or not all(isinstance(one, Fit) for one in fits):
        raise TypeError("anova takes results of fit(), as in anova(smaller, larger)")
    check_count("bootstrap", bootstrap, 0)
    if len(fits) == 1:
        return fits[0].f_tests()
    found = [best_fit_of(one) for one in fits]
    specs = [one.spec for one in found]
    for spec in specs:
        _check_comparable(specs[0], spec)
    if not all(spec.is_restricted and _same_fixed_effects(specs[0], spec) for spec in specs):
        found = [one.by_ml for one in found]
    found.sort(key=lambda one: one.n_parameters)

    rows = [(one.spec.method, one.n_parameters, one.loglik, *one.criteria()) for one in found]
    table = pd.DataFrame(rows, columns=["method", "n_parameters", "loglik", "aic", "bic"])
    rng = np.random.default_rng(random_seed)
    tests = [_test(smaller, larger, bootstrap, rng) for smaller, larger in pairwise(found)]
    names = ["statistic", "df", "p", "p_boundary"] + ["p_bootstrap"] * bool(bootstrap)
    table = table.join(pd.DataFrame([{}, *tests], columns=names, dtype=float))
    return table.set_axis([_label(one.spec) for one in found])


def _label(spec: Specification) -> str:
    extras = [structure.description for structure in spec.errors.structures] if spec.errors else []
    extras += [term.shape for term in spec.rows.terms if term.shape != "unstructured"]
    if spec.family and spec.family.name == "negative_binomial":
        extras.append(f"theta = {spec.family.theta:g}" if spec.holds_theta else "negative binomial")
    return ", ".join([spec.formula, *dict.fromkeys(extras)])


def _check_comparable(first: Specification, other: Specification) -> None:
    if other.survey:
        raise ValueError(
            "ratios of survey pseudo-likelihoods are not chi-squared; use the larger fit's .wald()"
        )
    if first.n_rows != other.n_rows:
        raise ValueError(
            f"the fits use different rows ({first.n_rows:,} and {other.n_rows:,}); drop the rows "
            "with missing values from the data first, then fit both"
        )
    if not np.allclose(first.response, other.response, rtol=1e-12, atol=0.0):
        raise ValueError("the fits have different responses, so their likelihoods do not compare")
    are_counts = first.family and other.family and first.family.link == other.family.link == "log"
    if first.family != other.family and not are_counts:
        raise ValueError("the fits have different families or links, so they are not nested")
    if first.n_quad != other.n_quad and first.rows.terms and other.rows.terms:
        raise ValueError("the fits have different n_quad, so their likelihoods do not compare")


def _same_fixed_effects(first: Specification, other: Specification) -> bool:
    """The restricted likelihood changes with the coding too, so the columns must be the same."""
    left, right = (spec.rows.fixed[:, np.argsort(spec.encoder.names)] for spec in (first, other))
    return np.array_equal(left, right) and np.array_equal(first.rows.offset, other.rows.offset)


def _spans(larger: Specification, smaller: Specification) -> bool:
    if larger.mean or smaller.mean:
        return True
    needed = np.column_stack([smaller.rows.fixed, smaller.rows.offset - larger.rows.offset])
    basis = np.linalg.qr(larger.rows.fixed)[0]
    left_over = np.linalg.norm(needed - basis @ (basis.T @ needed), axis=0)
    return bool(np.all(left_over <= 1e-7 * np.linalg.norm(needed, axis=0)))


def _test(
    smaller: BestFit, larger: BestFit, bootstrap: int, rng: np.random.Generator
) -> dict[str, float]:
    statistic = 2.0 * (larger.loglik - smaller.loglik)
    df = larger.n_parameters - smaller.n_parameters
    is_same_family = smaller.family == larger.family and not smaller.spec.estimates_theta
    is_nested = (is_same_family or larger.spec.estimates_theta) and _spans(
        larger.spec, smaller.spec
    )
    if df == 0 or statistic < -1e-4 or not is_nested:
        warn(
            f"{_label(smaller.spec)!r} is not nested in {_label(larger.spec)!r}, so there is no "
            "test between them; compare their AIC or BIC"
        )
        return {"statistic": statistic, "df": df}
    statistic = statistic if statistic > 1e-8 else 0.0
    test = {"statistic": statistic, "df": df, "p": _tail(df, statistic)}
    # The Poisson family is the negative binomial with no extra variance.
    leaves_poisson = larger.spec.estimates_theta and not (
        smaller.spec.estimates_theta or smaller.spec.holds_theta
    )
    if _count_variances(larger) + leaves_poisson == _count_variances(smaller) + 1:
        test["p_boundary"] = 0.5 * (_tail(df, statistic) + _tail(df - 1, statistic))
    if bootstrap:
        draws = np.array([_simulated_statistic(smaller, larger, rng) for _ in range(bootstrap)])
        valid = draws[~np.isnan(draws)]
        if len(valid) < bootstrap:
            warn(f"{bootstrap - len(valid)} of {bootstrap} simulated responses could not be fitted")
        test["p_bootstrap"] = (1 + np.sum(valid >= statistic - 1e-8)) / (1 + len(valid))
    return test


def _count_variances(one: BestFit) -> int:
    """Compound symmetry has two scales, but the second only adds a correlation."""
    effects = one.deviance.effects
    return sum(
        1 if term.shape == "compound_symmetric" else int(covariance.is_scale.sum())
        for term, covariance in zip(effects.terms, effects.covariances, strict=True)
    )


def _tail(df: int, statistic: float) -> float:
    return float(special.chdtrc(df, statistic)) if df else float(statistic == 0)


def _simulated_statistic(smaller: BestFit, larger: BestFit, rng: np.random.Generator) -> float:
    specs = smaller.spec, larger.spec
    response = simulate(smaller, 1, rng, new_effects=True)[:, 0].astype(float)
    if specs[0].trials is not None:
        response /= np.maximum(specs[0].trials, 1.0)
    try:
        null, alternative = (
            deviance_for(replace(spec, response=response)).minimise()[0].deviance for spec in specs
        )
    except ValueError:
        return math.nan
    return max(null - alternative, 0.0)
