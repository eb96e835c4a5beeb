"""Likelihood ratio tests between nested fits."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from pymc_exactbox.likelihood.estimation import deviance_for
from pymc_exactbox.likelihood.inference.prediction import simulate
from pymc_exactbox.likelihood.messages import check_count, warn
from pymc_exactbox.likelihood.result import Fit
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
    """
    if not fits or not all(isinstance(one, Fit) for one in fits):
        raise TypeError("anova takes results of fit(), as in anova(smaller, larger)")
    check_count("bootstrap", bootstrap, 0)
    if len(fits) == 1:
        return fits[0].f_tests()
    specs = [one._estimate.spec for one in fits]
    for spec in specs:
        _check_comparable(specs[0], spec)
    if not all(spec.is_restricted and _same_fixed_effects(specs[0], spec) for spec in specs):
        fits = tuple(one._by_ml for one in fits)
    ordered, rng = (
        sorted(fits, key=lambda one: one.n_parameters),
        np.random.default_rng(random_seed),
    )

    columns = ["method", "n_parameters", "loglik", "aic", "bic"]
    table = pd.DataFrame([{name: getattr(one, name) for name in columns} for one in ordered])
    tests = [_test(smaller, larger, bootstrap, rng) for smaller, larger in pairwise(ordered)]
    names = ["statistic", "df", "p", "p_boundary"] + ["p_bootstrap"] * bool(bootstrap)
    table = table.join(pd.DataFrame([{}, *tests], columns=names, dtype=float))
    return table.set_axis([_label(one._estimate.spec) for one in ordered])


def _label(spec: Specification) -> str:
    extras = [structure.description for structure in spec.errors.structures] if spec.errors else []
    extras += [term.shape for term in spec.rows.terms if term.shape != "unstructured"]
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
    if first.family != other.family:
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


def _test(smaller: Fit, larger: Fit, bootstrap: int, rng: np.random.Generator) -> dict[str, float]:
    null, alternative = smaller._estimate, larger._estimate
    statistic = 2.0 * (larger.loglik - smaller.loglik)
    df = larger.n_parameters - smaller.n_parameters
    if df == 0 or statistic < -1e-4 or not _spans(alternative.spec, null.spec):
        warn(
            f"{_label(null.spec)!r} is not nested in {_label(alternative.spec)!r}, so there is no "
            "test between them; compare their AIC or BIC"
        )
        return {"statistic": statistic, "df": df}
    statistic = statistic if statistic > 1e-8 else 0.0
    test = {"statistic": statistic, "df": df, "p": _tail(df, statistic)}
    if _count_variances(larger) == _count_variances(smaller) + 1:
        test["p_boundary"] = 0.5 * (_tail(df, statistic) + _tail(df - 1, statistic))
    if bootstrap:
        draws = np.array([_simulated_statistic(smaller, larger, rng) for _ in range(bootstrap)])
        valid = draws[~np.isnan(draws)]
        if len(valid) < bootstrap:
            warn(f"{bootstrap - len(valid)} of {bootstrap} simulated responses could not be fitted")
        test["p_bootstrap"] = (1 + np.sum(valid >= statistic - 1e-8)) / (1 + len(valid))
    return test


def _count_variances(one: Fit) -> int:
    """Compound symmetry has two scales, but the second only adds a correlation."""
    effects = one._estimate.deviance.effects
    return sum(
        1 if term.shape == "compound_symmetric" else int(covariance.is_scale.sum())
        for term, covariance in zip(effects.terms, effects.covariances, strict=True)
    )


def _tail(df: int, statistic: float) -> float:
    return float(special.chdtrc(df, statistic)) if df else float(statistic == 0)


def _simulated_statistic(smaller: Fit, larger: Fit, rng: np.random.Generator) -> float:
    specs = smaller._estimate.spec, larger._estimate.spec
    response = simulate(smaller._estimate, 1, rng, new_effects=True)[:, 0].astype(float)
    if specs[0].trials is not None:
        response /= np.maximum(specs[0].trials, 1.0)
    try:
        null, alternative = (
            deviance_for(replace(spec, response=response)).minimise()[0].deviance for spec in specs
        )
    except ValueError:
        return math.nan
    return max(null - alternative, 0.0)
