"""From log variances and effects back to the model's own variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_exactbox.model import MixedModel
from pymc_exactbox.model.combinations import Combination
from pymc_exactbox.recognition.algebra.forms import Form, Innovations, Logarithm, Monomial, unsigned


class Placement(NamedTuple):
    """A block of effects is ``monomial * innovations[columns]``; None stands for all columns."""

    innovations: Innovations
    columns: np.ndarray | None
    monomial: Monomial


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A mixed model, and the way back to the variables that it was read from.

    `logs` has the log of each base, and `sign_axes` the axis of each base that is a sign. Where a
    method takes `signs`, they are by [draw, axis], and by default all are positive.
    """

    mixed: MixedModel
    placements: tuple[Placement, ...]
    names: tuple[str, ...]
    forms: tuple[Form, ...]
    logs: Mapping[int, Combination]
    sign_axes: Mapping[int, int]

    def log_monomial(self, monomial: Monomial, log_variances: np.ndarray) -> np.ndarray:
        total = np.zeros(log_variances.shape[:-1])
        for base, exponent in unsigned(monomial):
            total = total + exponent * self.logs[base](log_variances)
        return total

    def ratio(
        self, one: Monomial, other: Monomial, log_variances: np.ndarray, signs: np.ndarray | None
    ) -> np.ndarray:
        """Of two monomials, as a column with a row for each draw."""
        logs = (self.log_monomial(monomial, log_variances) for monomial in (one, other))
        ratio = np.exp(np.subtract(*logs))
        for base, _ in one + other:
            if signs is not None and base in self.sign_axes:
                ratio = ratio * signs[:, self.sign_axes[base]]
        return ratio[:, None]

    def values(
        self,
        log_variances: np.ndarray,
        effects: Sequence[np.ndarray],
        signs: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        """Each variable on its natural scale, for S draws.

        `log_variances` has shape (S, d); `effects` holds an (S, size) array for each block.
        """
        log_variances = np.asarray(log_variances, dtype=float)
        pairs = zip(self.names, self.forms, strict=True)
        return {name: self.evaluate(form, log_variances, effects, signs) for name, form in pairs}

    def evaluate(
        self,
        form: Form,
        log_variances: np.ndarray,
        effects: Sequence[np.ndarray],
        signs: np.ndarray | None = None,
    ) -> np.ndarray:
        result = np.zeros((len(log_variances), form.size))
        for (source, monomial), matrix in form.terms.items():
            if source is None:
                rows = np.flatnonzero(matrix)  # so that one infinite scale spoils no other
                result[:, rows] += self.ratio(monomial, (), log_variances, signs) * matrix[rows].T
            elif isinstance(source, Logarithm):
                log_base = self.log_monomial(((source.scale, 1.0),), log_variances)[:, None]
                result += self.ratio(monomial, (), log_variances, signs) * log_base * matrix.T
            else:
                for placement, draws in zip(self.placements, effects, strict=True):
                    if placement.innovations is not source:
                        continue
                    used = matrix if placement.columns is None else matrix[:, placement.columns]
                    part = (used @ draws.T).T
                    if placement.monomial != monomial:
                        part *= self.ratio(monomial, placement.monomial, log_variances, signs)
                    result += part
        return result.reshape(len(log_variances), *form.shape)
