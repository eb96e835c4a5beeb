"""From log variances and effects back to the model's own variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_exactbox.model import MixedModel
from pymc_exactbox.recognition.algebra.forms import Form, Innovations, Logarithm, Monomial


class Placement(NamedTuple):
    """A block of effects is ``monomial * innovations[columns]``; None stands for all columns."""

    innovations: Innovations
    columns: np.ndarray | None
    monomial: Monomial


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A mixed model, and the way back to the variables that it was read from."""

    mixed: MixedModel
    placements: tuple[Placement, ...]
    names: tuple[str, ...]
    forms: tuple[Form, ...]

    def log_monomial(self, monomial: Monomial, log_variances: np.ndarray) -> np.ndarray:
        total = np.zeros(log_variances.shape[:-1])
        for scale, exponent in monomial:
            total = total + exponent * self.mixed.scales[scale].power * log_variances[..., scale]
        return total

    def values(
        self, log_variances: np.ndarray, effects: Sequence[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Each variable on its natural scale, for S draws.

        `log_variances` has shape (S, d); `effects` holds an (S, size) array for each block.
        """
        log_variances = np.asarray(log_variances, dtype=float)
        pairs = zip(self.names, self.forms, strict=True)
        return {name: self.evaluate(form, log_variances, effects) for name, form in pairs}

    def evaluate(
        self, form: Form, log_variances: np.ndarray, effects: Sequence[np.ndarray]
    ) -> np.ndarray:
        result = np.zeros((len(log_variances), form.size))
        for (source, monomial), matrix in form.terms.items():
            log_factor = self.log_monomial(monomial, log_variances)[:, None]
            if source is None:
                rows = np.flatnonzero(matrix)  # so that one infinite scale spoils no other
                result[:, rows] += np.exp(log_factor) * matrix[rows].T
            elif isinstance(source, Logarithm):
                log_base = self.log_monomial(((source.scale, 1.0),), log_variances)[:, None]
                result += np.exp(log_factor) * log_base * matrix.T
            else:
                for placement, draws in zip(self.placements, effects, strict=True):
                    if placement.innovations is not source:
                        continue
                    used = matrix if placement.columns is None else matrix[:, placement.columns]
                    part = (used @ draws.T).T
                    if placement.monomial != monomial:
                        log_unit = self.log_monomial(placement.monomial, log_variances)[:, None]
                        part *= np.exp(log_factor - log_unit)
                    result += part
        return result.reshape(len(log_variances), *form.shape)
