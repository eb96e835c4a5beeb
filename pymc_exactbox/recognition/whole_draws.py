"""The model's own log densities at draws of all its free variables."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable

from pymc_exactbox.recognition import frontends
from pymc_exactbox.recognition.algebra.forms import Form
from pymc_exactbox.recognition.deterministics import Programs, for_each_draw
from pymc_exactbox.recognition.graph.densities import log_density
from pymc_exactbox.recognition.graph.evaluation import Program
from pymc_exactbox.recognition.source import SourceModel


class WholeDraws(SourceModel, ABC):
    """A reading that is no mixed model, and so has no quicker way to them.

    `forms` has those free variables that may be coefficients.
    """

    forms: dict[str, Form]

    def __init__(self, model: pm.Model, bambi_model: frontends.BambiModel | None) -> None:
        super().__init__(model, bambi_model)
        self._programs: Programs = {}

    @abstractmethod
    def weights_of(self, source: object, row: np.ndarray) -> np.ndarray | None:
        """From weights on a source to those on the columns, if they are all coefficients."""

    @cached_property
    def terms(self) -> dict[Variable, Variable]:
        """The log density of each random variable and Potential."""
        model = self.model
        return {x: log_density(model, x) for x in (*model.basic_RVs, *model.potentials)}

    def log_densities(self, free: Mapping[str, np.ndarray]) -> np.ndarray:
        """The model's own, as (term, draw), with their total last."""
        draws = [free[rv.name] for rv in self.model.free_RVs]
        terms = for_each_draw(self.model, self._sums, draws, self._programs)
        return np.array([*terms, np.sum(terms, axis=0)], dtype=float)

    @cached_property
    def _sums(self) -> list[Variable]:
        return [term.sum() for term in self.terms.values()]

    @cached_property
    def _logp(self) -> Program:
        data = {rv: self.observed[rv.name] for rv in self.model.observed_RVs}
        return Program(self.model.free_RVs, list(self.terms.values()), data)

    def logp(self, given: tuple[()], values: Mapping[str, np.ndarray]) -> tuple[float, float]:
        """As `ModelLogp`, but with no allowance."""
        try:
            terms = self._logp(*(np.asarray(values[rv.name]) for rv in self.model.free_RVs))
        except (ParameterValueError, np.linalg.LinAlgError):
            return -np.inf, 0.0
        return sum(float(np.sum(term)) for term in terms), 0.0
