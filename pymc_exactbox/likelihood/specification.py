"""A model and its data, checked and ready to be fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from pymc_exactbox.likelihood.core.effects import Term

if TYPE_CHECKING:
    from pymc_exactbox.likelihood.objectives.families import Family
    from pymc_exactbox.likelihood.objectives.nonlinear import Mean
    from pymc_exactbox.likelihood.structures.errors import Errors
    from pymc_exactbox.likelihood.survey import SurveyWeights


@dataclass(frozen=True, eq=False)
class Rows:
    """All that the mean depends on. `inputs` are the columns that a non-linear mean reads.

    `is_complete` marks, among the rows that were given, those that are here.
    """

    index: pd.Index
    is_complete: np.ndarray
    fixed: np.ndarray
    offset: np.ndarray
    terms: tuple[Term, ...]
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)


class Encoder(Protocol):
    """Turns new data into the columns that were fitted."""

    names: list[str]
    dropped: list[str]

    def encode(self, data: Any, *, with_terms: bool) -> tuple[Rows, pd.Index]:
        """The complete rows, and the index of all of them."""


@dataclass(frozen=True, eq=False)
class Specification:
    """`weights` are precisions, or prior weights in a family; a binomial response is a proportion.

    With `has_known_variance`, the residual variance of a row is one over its weight.
    """

    formula: str
    encoder: Encoder
    rows: Rows
    response: np.ndarray
    weights: np.ndarray
    is_restricted: bool
    has_known_variance: bool = False
    trials: np.ndarray | None = None
    family: Family | None = None
    mean: Mean | None = None
    errors: Errors | None = None
    survey: SurveyWeights | None = None
    n_quad: int = 1
    missing: Mapping[str, int] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return len(self.response)

    @property
    def is_linear(self) -> bool:
        return self.family is None and self.mean is None

    @property
    def has_residual_variance(self) -> bool:
        return self.family is None and not self.has_known_variance

    @property
    def method(self) -> str:
        if self.is_restricted:
            return "REML"
        return "ML" if self.is_linear or self.n_quad > 1 or not self.rows.terms else "Laplace"
