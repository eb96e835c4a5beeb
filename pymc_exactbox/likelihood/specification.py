"""A model and its data, checked and ready to be fitted."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pymc_exactbox.likelihood.design import Design, Encoder
from pymc_exactbox.likelihood.formula.mean import MeanFunction
from pymc_exactbox.likelihood.messages import counted
from pymc_exactbox.likelihood.structures.errors import Errors
from pymc_exactbox.likelihood.survey import SurveyWeights
from pymc_exactbox.model.families import ResponseFamily


@dataclass(frozen=True, eq=False)
class Specification:
    """`weights` are precisions, or prior weights in a family; a binomial response is a proportion.

    With `has_known_variance`, the residual variance of a row is one over its weight.
    """

    formula: str
    encoder: Encoder
    rows: Design
    response: np.ndarray
    weights: np.ndarray
    is_restricted: bool
    has_known_variance: bool = False
    trials: np.ndarray | None = None
    family: ResponseFamily | None = None
    holds_theta: bool = False
    mean: MeanFunction | None = None
    errors: Errors | None = None
    survey: SurveyWeights | None = None
    n_quad: int = 1
    missing: Mapping[str, int] = field(default_factory=dict)

    @property
    def n_rows(self) -> int:
        return len(self.response)

    @property
    def n_dropped(self) -> int:
        return len(self.rows.is_complete) - self.n_rows

    def dropped_rows(self) -> str:
        causes = ", ".join(f"{name}: {count:,}" for name, count in self.missing.items())
        return f"Dropped {counted(self.n_dropped, 'row')} with missing values ({causes})."

    @property
    def is_linear(self) -> bool:
        return self.family is None and self.mean is None

    @property
    def has_residual_variance(self) -> bool:
        return self.family is None and not self.has_known_variance

    @property
    def estimates_theta(self) -> bool:
        is_dispersed = self.family is not None and self.family.name == "negative_binomial"
        return is_dispersed and not self.holds_theta

    @property
    def method(self) -> str:
        if self.is_restricted:
            return "REML"
        return "ML" if self.is_linear or self.n_quad > 1 or not self.rows.terms else "Laplace"
