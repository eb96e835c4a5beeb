"""The options of `fit`, and which of them go together."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import pandas as pd
from numpy.typing import ArrayLike

from pymc_exactbox.likelihood.messages import check_choice
from pymc_exactbox.model.families import LINKS, ResponseFamily

_SURVEY_NODES = 25
_MOST_NODES = 200
_GAUSSIAN_ONLY = ("sampling_variance", "variance", "correlation")


@dataclass
class Options:
    method: str | None = None
    weights: str | ArrayLike | None = None
    offset: str | ArrayLike | None = None
    sampling_variance: str | ArrayLike | None = None
    family: str = "gaussian"
    link: str | None = None
    n_quad: int | None = None
    survey_weights: Sequence[str] | None = None
    conditional_weights: bool = False
    variance: str | None = None
    correlation: str | None = None
    effect_cov: Mapping[str, str | Sequence[str]] | None = None
    hold: Mapping[str, float] | pd.Series | None = None
    mean: Callable[..., ArrayLike] | None = None
    start: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.family, str):
            self.family = self.family.lower()
            if re.sub(r"[\W_]", "", self.family) in ("negativebinomial", "negbin", "nbinom2"):
                self.family = "negative_binomial"
        if self.method is not None:
            spellings = {"reml": "REML", "ml": "ML", "laplace": "Laplace"}
            self.method = spellings.get(str(self.method).lower(), self.method)
            check_choice("method", self.method, spellings.values())
        for name, example in (("variance", "power(x)"), ("correlation", "ar1(time | group)")):
            if not isinstance(getattr(self, name), str | None):
                raise TypeError(f"{name} must be a string such as {example!r}")
        if self.survey_weights is not None:
            is_list = isinstance(self.survey_weights, list | tuple)
            if not is_list or any(column is None for column in self.survey_weights):
                raise TypeError("survey_weights must list a column for each level, the rows' first")
            if self.weights is not None and self.family != "binomial":
                raise ValueError(
                    "weights= are precision weights and survey_weights= are sampling weights; "
                    "give one or the other"
                )
            self._refuse(_GAUSSIAN_ONLY, "survey_weights=")
        elif self.conditional_weights:
            raise ValueError("conditional_weights= describes survey_weights=, which are not given")
        if self.family != "gaussian":
            self._refuse((*_GAUSSIAN_ONLY, "start"), f"family={self.family!r}")
        elif self.n_quad is not None:
            raise ValueError("n_quad= is for binomial responses and counts, which need family=")
        if self.family == "negative_binomial":
            self._refuse(("survey_weights",), f"family={self.family!r}")
        if self.start is not None:
            self._refuse((*_GAUSSIAN_ONLY, "survey_weights"), "a non-linear mean")
        if self.sampling_variance is not None:
            self._refuse(("weights",), "sampling_variance=")

    def _refuse(self, names: tuple[str, ...], other: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name}= cannot be combined with {other}")

    def response_family(self) -> ResponseFamily | None:
        """None stands for the Gaussian."""
        check_choice("family", self.family, LINKS)
        link = LINKS[self.family][0] if self.link is None else self.link
        check_choice(f"the link of the {self.family} family", link, LINKS[self.family])
        return None if self.family == "gaussian" else ResponseFamily(self.family, link)

    def is_restricted(self) -> bool:
        is_linear = self.family == "gaussian" and self.start is None
        has_reml = is_linear and self.survey_weights is None
        if self.method == "REML" and not has_reml:
            raise ValueError(
                "REML exists only for linear Gaussian models without survey weights; leave "
                "method= out"
            )
        if self.method == "Laplace" and is_linear:
            raise ValueError("a linear Gaussian model needs no approximation: use 'REML' or 'ML'")
        return has_reml and self.method != "ML"

    def nodes(self) -> int:
        if self.n_quad is None:
            is_weighted_family = self.survey_weights is not None and self.family != "gaussian"
            return _SURVEY_NODES if is_weighted_family else 1
        if not isinstance(self.n_quad, Integral) or not 1 <= self.n_quad <= _MOST_NODES:
            raise ValueError(f"n_quad must be a whole number from 1 to {_MOST_NODES}")
        return int(self.n_quad)
