"""t, F and Wald tests."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_exactbox.likelihood import parameters
from pymc_exactbox.likelihood.formula.encoder import FormulaEncoder
from pymc_exactbox.likelihood.inference.contrasts import type_three_contrasts
from pymc_exactbox.likelihood.messages import listed
from pymc_exactbox.likelihood.names import resolve_name
from pymc_exactbox.likelihood.objectives.gaussian import GaussianDeviance
from pymc_exactbox.likelihood.objectives.surface import Surface
from pymc_exactbox.runtime.threads import one_blas_thread


class WaldTest(NamedTuple):
    """A chi-squared test, as `Fit.wald` returns it.

    Attributes
    ----------
    statistic : float
    df : int
        How many parameters were tested.
    p : float
    """

    statistic: float
    df: int
    p: float


class Hypotheses:
    """Degrees of freedom are Satterthwaite's where a residual variance is estimated in a linear
    model without survey weights. Elsewhere they are infinite, which gives z and chi-squared tests.
    """

    def __init__(self, surface: Surface, *, is_maximum: bool) -> None:
        self.surface, self.spec = surface, surface.deviance.spec
        self.estimates = surface.solution.coefficients
        self.covariance = surface.fixed_covariance()
        self.has_df = (
            is_maximum
            and self.spec.is_linear
            and self.spec.has_residual_variance
            and not self.spec.survey
        )

    @cached_property
    def _covariance_slopes(self) -> np.ndarray:
        deviance = self.surface.deviance
        assert isinstance(deviance, GaussianDeviance)

        def covariance(point: np.ndarray) -> np.ndarray:
            root = deviance.solution(point).root
            return root @ root.T

        with one_blas_thread():
            return self.surface.jacobian(covariance, self.surface.centre)

    def degrees_of_freedom(self, contrasts: np.ndarray) -> np.ndarray:
        """For each row of `contrasts` by itself."""
        if not self.has_df:
            return np.full(len(contrasts), np.inf)
        size = self.surface.n_point
        variances = np.sum(contrasts @ self.covariance * contrasts, axis=1)
        slopes = np.einsum(
            "ci,cik->ck", contrasts, np.tensordot(contrasts, self._covariance_slopes, 1)
        )
        spreads = np.sum(slopes @ self.surface.covariance[:size, :size] * slopes, axis=1)
        with np.errstate(divide="ignore"):
            return 2.0 * variances**2 / spreads

    def t_tests(self) -> pd.DataFrame:
        errors = np.sqrt(self.covariance.diagonal())
        with np.errstate(divide="ignore", invalid="ignore"):
            t = self.estimates / errors
        df = self.degrees_of_freedom(np.eye(len(t)))
        p = [_f_tail(value**2, 1, freedom) for value, freedom in zip(t, df, strict=True)]
        table = {"estimate": self.estimates, "se": errors, "df": df, "t": t, "p": p}
        return pd.DataFrame(table, index=self.spec.encoder.names)

    def f_tests(self) -> pd.DataFrame:
        encoder = self.spec.encoder
        if isinstance(encoder, FormulaEncoder) and not self.spec.mean:
            terms = type_three_contrasts(encoder)
        else:
            terms = dict(zip(encoder.names, np.eye(len(encoder.names))[:, None], strict=True))
        rows = [self._f_test(contrasts) for contrasts in terms.values()]
        return pd.DataFrame(rows, index=list(terms), columns=["F", "num_df", "den_df", "p"])

    def _f_test(self, contrasts: np.ndarray) -> tuple[float, int, float, float]:
        """Fai and Cornelius (1996): match the mean of a sum of independent squared t statistics."""
        variances, vectors = np.linalg.eigh(contrasts @ self.covariance @ contrasts.T)
        independent, count = vectors.T @ contrasts, len(contrasts)
        statistic = float(np.mean((independent @ self.estimates) ** 2 / variances))
        each = self.degrees_of_freedom(independent)
        if not np.isfinite(each).all() or np.ptp(each) < 1e-6 * each[0]:
            df = float(each.min())
        elif each.min() <= 2.0:
            df = 2.0
        else:
            mean = np.sum(each / (each - 2.0))
            df = float(2.0 * mean / (mean - count))
        return statistic, count, df, _f_tail(statistic, count, df)

    def wald(self, hypothesis: str | Sequence[str] | Mapping[str, float]) -> WaldTest:
        surface, deviance = self.surface, self.surface.deviance
        if not isinstance(hypothesis, Mapping):
            hypothesis = dict.fromkeys(
                [hypothesis] if isinstance(hypothesis, str) else hypothesis, 0
            )
        if not hypothesis:
            raise ValueError("name at least one coefficient or variance to test")

        def named(point: np.ndarray) -> dict[str, float]:
            found = parameters.variances(deviance, point) | parameters.structure(deviance, point)
            return found | parameters.covariances(deviance, point, scaled=False)

        others = named(surface.solution.point)
        names = [*self.spec.encoder.names, *others]
        picked = [names.index(resolve_name(name, names)) for name in hypothesis]
        gaps = np.append(self.estimates, list(others.values()))[picked] - list(hypothesis.values())
        if max(picked) < len(self.estimates):
            covariance = self.covariance[np.ix_(picked, picked)]
        else:
            slopes = np.zeros((len(names), len(surface.centre)))
            slopes[: len(self.estimates), surface.n_point :] = surface.axes
            slopes[len(self.estimates) :, : surface.n_point] = surface.jacobian(
                lambda point: np.nan_to_num(list(named(point).values())), surface.centre
            )
            covariance = slopes[picked] @ surface.covariance @ slopes[picked].T
        errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        if not errors.all() or np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] < 1e-10:
            raise ValueError(
                f"the covariance of {listed(hypothesis)} is singular, so there is no Wald test: "
                "one is held or on its boundary, they are tied, or there are too few groups"
            )
        statistic = float(gaps @ np.linalg.solve(covariance, gaps))
        return WaldTest(statistic, len(gaps), float(special.chdtrc(len(gaps), statistic)))


def _f_tail(statistic: float, num_df: int, den_df: float) -> float:
    if math.isinf(den_df):
        return float(special.chdtrc(num_df, statistic * num_df))
    return float(special.fdtrc(num_df, den_df, statistic))
