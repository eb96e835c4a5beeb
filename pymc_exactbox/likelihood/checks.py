"""Designs that cannot be fitted, and fits that should not be trusted as they stand."""

from itertools import combinations, compress

import numpy as np
import pandas as pd
from scipy import optimize

from pymc_exactbox.likelihood.core.effects import RandomTerm
from pymc_exactbox.likelihood.messages import counted, listed
from pymc_exactbox.likelihood.specification import Specification

_MOST_COVARIANCES = 300


def check_positive(name: str, values: np.ndarray, index: pd.Index) -> np.ndarray:
    bad = np.flatnonzero(values <= 0)
    if len(bad):
        raise ValueError(
            f"{name} must be positive, but is {values[bad[0]]:g} in row {index[bad[0]]} "
            f"({counted(len(bad), 'such row')}). Correct or drop those rows."
        )
    return values


def check_specification(spec: Specification) -> None:
    n, terms = spec.n_rows, spec.rows.terms
    n_fixed = len(spec.encoder.names)
    if n < n_fixed + spec.has_residual_variance or (n == n_fixed and spec.is_restricted):
        raise ValueError(
            f"there are too few rows: {n:,}, for {counted(n_fixed, 'fixed effect')} and a variance"
        )
    largest = np.abs(spec.response).max()
    if largest and not 1e-60 < largest < 1e60:
        raise ValueError(f"the response is of size {largest:.0e}; change its unit")
    if not (n_fixed or terms or spec.has_residual_variance):
        raise ValueError("the model has no parameters")
    if spec.family and np.ptp(spec.response) == 0:
        raise ValueError(f"the response is constant: it is {spec.response[0]:g} in every row")
    if spec.n_quad > 1 and [term.width for term in terms] != [1]:
        raise ValueError(
            "adaptive quadrature, which a family with survey weights also uses, needs exactly "
            "one scalar random effect, such as (1 | group); n_quad=1 is Laplace's approximation"
        )
    if spec.survey and spec.family and spec.n_quad == 1:
        raise ValueError("a family with survey weights needs n_quad of 2 or more")
    is_homoscedastic = spec.has_residual_variance and not spec.errors and np.ptp(spec.weights) == 0
    for term in terms:
        if term.matrix is not None:
            continue
        entries = term.width * (term.width + 1) // 2
        if term.shape == "unstructured" and entries > min(n, _MOST_COVARIANCES):
            raise ValueError(
                f"the random term on {term.group} has {term.width:,} correlated effects, so "
                f"{entries:,} variances and covariances: too many to fit. Check that its "
                "covariates are numeric, or constrain them with effect_cov=."
            )
        if len(term.levels) < 2:
            raise ValueError(
                f"the group {term.group} has only one level, so its variance cannot be estimated"
            )
        has_intercept = np.any(np.ptp(term.values, axis=0) == 0)
        if len(term.levels) == n and has_intercept and is_homoscedastic and not spec.survey:
            raise ValueError(
                f"the group {term.group} has a level for every row, so its variance cannot be "
                "told from the residual's. For a meta-analysis, give sampling_variance=."
            )
        for name, column in zip(term.names, term.values.T, strict=True):
            if not column.any():
                raise ValueError(f"the covariate of {name} is zero in every row")


def unidentified_variances(spec: Specification) -> list[str]:
    """A sentence for each plain reason why the likelihood is level along a variance."""
    problems = []
    if absorbed := _absorbed_effects(spec):
        problems.append(
            f"the variance of {listed(absorbed)} is not identified, because the same columns are "
            "among the fixed effects. Keep the group in one of the two places."
        )
    for first, second in combinations(spec.rows.terms, 2):
        if twins := _twin_effects(first, second):
            problems.append(
                f"only the sum of the variances of {listed(twins)} is identified, because they "
                "are the same effect on the same groups of rows. Keep one; (0 + x | g) is a "
                "slope without an intercept."
            )
    return problems


def _twin_effects(first: RandomTerm, second: RandomTerm) -> list[str]:
    if first.matrix is not None or second.matrix is not None:
        return []
    if len(first.levels) != len(second.levels):
        return []
    partner = np.empty(len(first.levels), np.int64)
    partner[first.codes] = second.codes
    if not np.array_equal(partner[first.codes], second.codes):
        return []
    for i, j in np.ndindex(first.width, second.width):
        is_same_slot = first.slots[i : i + 1] == second.slots[j : j + 1]
        if is_same_slot and np.array_equal(first.values[:, i], second.values[:, j]):
            return [first.names[i], second.names[j]]
    return []


def _absorbed_effects(spec: Specification) -> list[str]:
    """Random effects that the fixed effects reproduce, about which the data then say nothing."""
    fixed = spec.rows.fixed
    suspects = [term for term in spec.rows.terms if term.size <= fixed.shape[1] * term.width]
    if not suspects:
        return []
    (basis, triangle), names = np.linalg.qr(fixed), []
    for term in suspects:
        design = term.design().toarray()
        inside = basis.T @ design
        # Column by column, so that a long one inside the fixed effects hides no short one.
        cancelled = np.linalg.norm(triangle, axis=0) @ np.abs(np.linalg.solve(triangle, inside))
        is_inside = np.linalg.norm(design - basis @ inside, axis=0) <= 1e-12 * cancelled
        names += list(compress(term.names, is_inside.reshape(-1, term.width).all(axis=0)))
    return names


def separation(spec: Specification, coefficients: np.ndarray) -> str | None:
    """Says which coefficients can grow for ever without making any row less likely."""
    fixed, y, family = spec.rows.fixed, spec.response, spec.family
    if family is None:
        return None
    is_binomial = family.name == "binomial"
    sign = np.where(y == 0, -1.0, np.where(is_binomial & (y == 1), 1.0, 0.0))
    is_informative = np.ones(len(y), bool) if spec.trials is None else spec.trials > 0
    mean = family.mean(fixed @ coefficients + spec.rows.offset)
    if fixed.size and np.any((sign != 0) & (np.abs(y - mean) < 1e-5)):
        scaled = (fixed / np.abs(fixed).max(axis=0))[is_informative]
        side = sign[is_informative]
        signed = np.unique((side[:, None] * scaled)[side != 0], axis=0)
        pinned = np.linalg.qr(scaled[side == 0], mode="r") if np.any(side == 0) else scaled[:0]
        found = optimize.linprog(
            -signed.sum(axis=0),
            A_ub=-signed,
            b_ub=np.zeros(len(signed)),
            A_eq=pinned,
            b_eq=np.zeros(len(pinned)),
            bounds=(-1.0, 1.0),
        )
        if found.success and (signed @ found.x).max() > 1e-5:
            names = [spec.encoder.names[j] for j in np.flatnonzero(np.abs(found.x) > 1e-6)]
            return (
                f"separation: {listed(names)} can predict some responses perfectly, so those "
                "coefficients have no finite estimate and their standard errors mean nothing. "
                "Merge or drop the levels or predictors concerned."
            )
    for term in spec.rows.terms if is_binomial else ():
        if term.matrix is None and len(term.levels) < len(y):
            counts, agreement = np.bincount(term.codes), np.bincount(term.codes, sign)
            if np.all(np.abs(agreement) == counts):
                return (
                    f"separation: the response is constant within every level of {term.group}, "
                    "so its variance has no finite estimate."
                )
    return None
