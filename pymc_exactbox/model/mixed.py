"""A Gaussian linear mixed model as arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pymc_exactbox.model.scales import Scale, couplings_of
from pymc_exactbox.runtime.arrays import row_chunks

Matrix: TypeAlias = np.ndarray | sparse.sparray

# Where the index of a scale is expected: a variance of one, and an infinite variance.
KNOWN = -1
FLAT = -2

LOG_2PI = math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Effects:
    """Independent N(0, v) variables that add ``design @ effects`` to the mean.

    `scale` is the index of v among the model's scales, `KNOWN` for v = 1, or `FLAT` for
    coefficients of density 1. `name` is for messages.
    """

    design: Matrix
    scale: int
    name: str = ""

    @property
    def size(self) -> int:
        return self.design.shape[1]


@dataclass(frozen=True, eq=False)
class MixedModel:
    """``response = sum(design @ effects) + noise``, times ``exp(log_constant)``.

    The noise of row i is N(0, ``noise_weight[i] * v``), where v is scale ``noise_scale[i]``, or 1
    if that is `KNOWN`. Offsets and prior means are already subtracted from `response`. A scale
    may serve the noise and any number of `Effects`.
    """

    response: np.ndarray
    effects: tuple[Effects, ...]
    noise_weight: np.ndarray
    noise_scale: np.ndarray
    scales: tuple[Scale, ...]
    log_constant: float = 0.0

    def __post_init__(self) -> None:
        n = len(self.response)
        if n == 0:
            raise ValueError("the data are empty: the response has no rows")
        if not np.isfinite(self.response).all():
            raise ValueError("the response, or an offset, holds NaN or infinite values")
        if self.noise_weight.shape != (n,) or self.noise_scale.shape != (n,):
            raise ValueError(f"the response has {n} rows, but the residual variances do not")
        if not (np.isfinite(self.noise_weight) & (self.noise_weight > 0)).all():
            raise ValueError("every residual variance or weight must be positive and finite")
        for block in self.effects:
            label = f"the design of {block.name}" if block.name else "a design matrix"
            if block.design.ndim != 2 or block.design.shape[0] != n:
                raise ValueError(
                    f"{label} has shape {block.design.shape}, but the response has {n} rows"
                )
            entries = block.design.data if sparse.issparse(block.design) else block.design
            if not np.isfinite(entries).all():
                raise ValueError(f"{label} holds NaN or infinite values")

    def log_joint(self, log_variances: np.ndarray, effects: Sequence[np.ndarray]) -> float:
        """Log density of the response, the log variances and the effects (a vector per block)."""
        log_v = np.append(log_variances, 0.0)  # so that KNOWN indexes a variance of one
        total = self.log_constant
        total += sum(float(scale.prior(x)) for scale, x in zip(self.scales, log_v, strict=False))
        total += sum(float(coupling(log_v)) for coupling in couplings_of(self.scales))
        residual = self.response
        for block, values in zip(self.effects, effects, strict=True):
            residual = residual - block.design @ values
            if block.scale != FLAT:
                total += _log_normal(values, np.full(block.size, log_v[block.scale]))
        for rows in row_chunks(len(residual)):
            log_noise = np.log(self.noise_weight[rows]) + log_v[self.noise_scale[rows]]
            total += _log_normal(residual[rows], log_noise)
        return total


def _log_normal(values: np.ndarray, log_variance: np.ndarray) -> float:
    squares = values**2 * np.exp(-log_variance)
    return -0.5 * float(np.sum(LOG_2PI + log_variance + squares))
