"""What the reduction rounded or dropped. See "The reduction" in docs/proofs.md."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

# Sums run over chunks of at most about this many rows, so their errors grow no further.
_LONGEST_SUM = 2**15
# The layers of `Rounding.noises`.
RESIDUAL, LEAST, UNSEEN = range(3)


def rounding_unit(n_rows: int) -> float:
    """The most, as a share of its length, by which rotating these rows moves a column."""
    return 2.0**-52 * (12 + 0.5 * math.sqrt(min(n_rows, _LONGEST_SUM)))


def rank_tolerance(n_rows: int) -> float:
    """What is left of a column counts as zero up to this share of its length."""
    return 4 * rounding_unit(n_rows)


@dataclass(frozen=True, eq=False)
class Rounding:
    """Bounds on the difference between a row form and the arrays that it came from.

    A *noise* is a residual variance, known or not. Among the rows that have noise f, column j (the
    response last) is wrong by a vector of length at most ``columns[f, j]``, and besides that by the
    share `relative` of its weighted length.

    `noises` has three layers of variances, written as in `RowForm.variance`: each noise itself, the
    least variance of any row that has it, and the most that dropped directions could add to one.

    Row i has the noise `row_noise[i]`. Its variance is wrong by the share `stretch[i]`, and its
    direction by the angle `tilt[i]`. `constant` is an error in the log density itself.
    """

    relative: float
    constant: float
    noises: np.ndarray
    columns: np.ndarray
    row_noise: np.ndarray
    stretch: np.ndarray
    tilt: np.ndarray

    @classmethod
    def none(cls, n_rows: int, n_columns: int, n_scales: int) -> Rounding:
        """For a form that is taken as it stands."""
        noises, columns = np.zeros((3, 0, n_scales + 1)), np.zeros((0, n_columns + 1))
        return cls(0.0, 0.0, noises, columns, np.zeros(n_rows, dtype=int), *np.zeros((2, n_rows)))

    @classmethod
    def of_rotations(cls, n_rows: int, n_columns: int, n_scales: int) -> Rounding:
        """Before any projection: each variance, the known one last, can be a noise."""
        noises = np.array([np.eye(n_scales + 1)] * 3)
        noises[UNSEEN] = 0.0
        return replace(
            cls.none(0, n_columns, n_scales),
            relative=rounding_unit(n_rows),
            noises=noises,
            columns=np.zeros((n_scales + 1, n_columns + 1)),
        )

    def with_variances(self, change: Callable[[np.ndarray], np.ndarray]) -> Rounding:
        """After the change that the form's own variances went through."""
        return replace(self, noises=np.array([change(layer) for layer in self.noises]))

    def with_response_over(self, divisor: float) -> Rounding:
        """After the response was divided by this."""
        columns = self.columns.copy()
        columns[:, -1] /= divisor
        return replace(self, columns=columns)

    def without_rows(self, gone: np.ndarray, count: np.ndarray, response: np.ndarray) -> Rounding:
        """With the errors of some lines moved to the constant and the response, at their worst."""
        kept = replace(
            self,
            row_noise=self.row_noise[~gone],
            stretch=self.stretch[~gone],
            tilt=self.tilt[~gone],
        )
        errors = (self.stretch + 2 * self.tilt)[gone]
        if not errors.any():
            return kept
        columns = self.columns.copy()
        squares = np.bincount(self.row_noise[gone], (errors * response[gone]) ** 2, len(columns))
        columns[:, -1] += np.sqrt(squares)
        return replace(kept, columns=columns, constant=self.constant + count[gone] @ errors)
