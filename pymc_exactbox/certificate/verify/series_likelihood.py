"""The likelihood of a model with long series, through a chain that is held against its designs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
from flint import arb
from scipy import sparse

from pymc_exactbox.certificate.verify.axis import ZERO
from pymc_exactbox.certificate.verify.likelihood import ModelLikelihood
from pymc_exactbox.certificate.verify.series import SeriesRegression
from pymc_exactbox.model import MixedModel
from pymc_exactbox.reduction.chain import ROW, Chain, Timeline, find_series

# The share of its length by which a row of one variance's design may differ from the chain's.
_MISMATCH = 2e-11
# Up to this time for an evaluation, the model's arrays are taken as they stand.
_QUICK = 0.02


def likelihood_of(model: MixedModel) -> ModelLikelihood:
    plain = ModelLikelihood(model)
    if plain.seconds > _QUICK and (series := find_series(model)) is not None:
        return SeriesLikelihood(model, series)
    return plain


class SeriesLikelihood(ModelLikelihood):
    """The `series` is only a guess. It raises a ValueError if that is not the model's."""

    def __init__(self, model: MixedModel, series: Timeline) -> None:
        super().__init__(model)
        self._series = series
        self._others = np.setdiff1d(np.arange(len(self.scale)), series.effects)
        if not self._has_the_chain():
            raise ValueError("The model's series do not follow the recurrences found for them.")
        self._regression = self._regress()
        self.seconds = seconds_to_filter(len(series.rows), len(self._others))

    def __call__(self, point: Sequence[float]) -> arb:
        return self.from_deviance(sum(self._regression.values(point), ZERO))

    def jittered(self, size: float, rng: np.random.Generator) -> Self:
        other = super().jittered(size, rng)
        other._regression = other._regress()
        return other

    def _regress(self) -> SeriesRegression:
        proper = ~self.is_flat[self._others]
        columns = self.table[:, self._others].toarray()[self._series.rows]
        columns = np.vstack([columns, np.eye(len(proper))[proper]])
        priors = np.eye(len(self.model.scales) + 1)[self.scale[self._others][proper]]
        return SeriesRegression(self._series.chain, priors, np.ones(len(columns), bool), columns)

    def _has_the_chain(self) -> bool:
        chain, rows, _, effects, _ = self._series
        units, is_row = np.eye(len(self.model.scales) + 1), chain.state == ROW
        noises = units[self.noise[rows]] * self.model.noise_weight[rows, None]
        if not (
            np.array_equal(np.sort(rows), np.arange(len(self.noise)))
            and len(effects) + len(self._others) == len(self.scale)
            and not self.is_flat[effects].any()
            and np.array_equal(chain.variance[is_row], noises)
            and np.array_equal(chain.variance[~is_row], units[self.scale[effects]])
        ):
            return False
        design, members = sparse.csr_array(self.table[:, effects]), chain.variance[~is_row]
        for i, row in zip(rows.tolist(), design_rows(chain), strict=True):
            own, given = slice(*design.indptr[i : i + 2]), np.zeros(len(effects))
            given[design.indices[own]] = design.data[own]
            if not ((given - row) ** 2 @ members <= _MISMATCH**2 * (given**2 @ members)).all():
                return False
        return True


def seconds_to_filter(rows: int, columns: int) -> float:
    return rows * (2.6e-5 + 1e-6 * columns + 1e-7 * columns**2)


def design_rows(chain: Chain) -> Iterator[np.ndarray]:
    """Each row's loading on each effect, in doubles."""
    states = np.zeros((len(chain.is_sum), np.count_nonzero(chain.state != ROW)))
    effect, loadings = 0, iter(chain.loading)
    for a, decay in zip(chain.state.tolist(), chain.decay, strict=True):
        if a == ROW:
            yield next(loadings) @ states
            continue
        states[a] *= decay
        states[a, effect], effect = 1.0, effect + 1
        if chain.is_sum[a + 1 : a + 2].any():
            states[a + 1] += states[a]
