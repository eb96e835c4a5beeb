"""A model's likelihood in balls of doubles, which settles the points where it is well conditioned.

With N the normal matrix of the designs and the response, plain arithmetic finds a triangular C, and
balls enclose ``E = C' N C - I``. The determinant and the residual's square are then nearly C's.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from flint import arb
from scipy import sparse
from scipy.linalg import lapack

from pymc_exactbox.certificate.verify.doubles import DoubleBalls, lengths, product
from pymc_exactbox.certificate.verify.likelihood import ModelLikelihood

_MOST_COLUMNS, _MOST_DENSE_ENTRIES = 1500, 2**24


def rough_seconds(likelihood: ModelLikelihood) -> float:
    m = likelihood.table.shape[1]
    return 2e-3 + m * m * (1e-7 + 4e-10 * m) if m <= _MOST_COLUMNS else np.inf


class RoughLikelihood:
    def __init__(self, exact: ModelLikelihood) -> None:
        self._exact, weight = exact, exact.model.noise_weight
        with np.errstate(all="ignore"):
            scaled = sparse.csr_array(exact.table * (1 / np.sqrt(weight))[:, None])
            self._grams = {k: _gram(scaled[exact.noise == k]) for k in np.unique(exact.noise)}
            self._logs = DoubleBalls.exact(weight).log().sum()

    def __call__(self, point: Sequence[float]) -> arb:
        """Not finite where doubles do not serve."""
        exact, x = self._exact, np.append(point, 0.0)
        with np.errstate(all="ignore"):
            precisions, proper = DoubleBalls.exact(-x).exp(), ~exact.is_flat
            N = precisions[exact.scale * proper].where(np.diag(proper), 0.0)
            for k, gram in self._grams.items():
                N += gram * precisions[k]
            logs = DoubleBalls.exact(x[np.r_[exact.noise, exact.scale[proper]]]).sum()
            total = _deviance(N) + logs + self._logs
        if not np.isfinite(total.mid + total.rad):
            return arb.nan()
        return exact.from_deviance(arb(float(total.mid), float(total.rad)))


def _gram(rows: sparse.csr_array) -> DoubleBalls:
    """Each entry of `rows` may be wrong by three units. A product with zero is not rounded."""
    counts = np.bincount(rows.indices, minlength=rows.shape[1])
    is_full = np.prod(rows.shape) <= min(10 * rows.nnz, _MOST_DENSE_ENTRIES)
    table = rows.toarray() if is_full else rows
    mid, size = (x.T @ x if is_full else (x.T @ x).toarray() for x in (table, abs(table)))
    share = 1.01 * 2.0**-53 * (np.minimum.outer(counts, counts) + 8)
    return DoubleBalls(mid, size * share + 2.0**-500)


def _deviance(N: DoubleBalls) -> DoubleBalls:
    """The log determinant without the last column, plus what the others leave of that."""
    R, failed = lapack.dpotrf(N.mid)
    if failed or not np.isfinite(R).all():
        return DoubleBalls.exact(np.nan)
    C = lapack.dtrtri(R)[0]
    E = product(C.T, product(N, C)) - np.eye(len(C))
    size = lengths(E.reshape(-1, 1))[0]
    # While that is below 1/2, its square bounds the second order of both terms.
    doubt = (2 * size * size).where((0.5 - size).is_nonnegative())
    pivots, diagonal = DoubleBalls.exact(np.abs(C.diagonal())), E.moved(np.diagonal)
    determinant = (diagonal - 2 * pivots.log())[:-1].sum().widened(doubt)
    return determinant + (1 + diagonal[-1]).widened(doubt) / pivots[-1] / pivots[-1]
