"""Sums over many rows, of terms in 1 / t or log t, from a few classes of variances t."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from pymc_exactbox.reduction.compress import classify

# For positive u and v, 1 / (u + exp(s) v) and its log are analytic within pi of the real s. So on a
# unit interval of s, the polynomial through this many Chebyshev points is right to the last digits.
_NODES = 15
_POINTS = chebyshev.chebpts1(_NODES)
_TO_WEIGHTS = np.linalg.inv(chebyshev.chebvander(_POINTS, _NODES - 1))
_FEWEST_INTERPOLATED = 1000


class RowClasses:
    """For any variances v, with ``t = rows @ v`` and ``c = variance @ v``, to rounding,

        1 / t = members.T @ (1 / c) / unit,      log t = members.T @ log c + log unit.

    Equal rows share a class. If `interpolate`, so do rows that mix two variances in like ratios.
    """

    def __init__(self, rows: np.ndarray, interpolate: bool) -> None:
        self._rows = rows
        self._interpolate = interpolate and len(rows) >= _FEWEST_INTERPOLATED

    @property
    def variance(self) -> np.ndarray:
        return self._classes[0]

    @property
    def members(self) -> sparse.csc_array:
        return self._classes[1]

    @property
    def unit(self) -> np.ndarray:
        return self._classes[2]

    @cached_property
    def _classes(self) -> tuple[np.ndarray, sparse.csc_array, np.ndarray]:
        rows, unit = self._rows, np.ones(len(self._rows))
        is_mixed = (np.count_nonzero(rows, axis=1) == 2) & self._interpolate
        nodes, first_node, weights, unit[is_mixed] = _interpolated(rows[is_mixed])
        plain = rows[~is_mixed]
        first, kind = classify(plain) if len(plain) else (first_node[:0], first_node[:0])
        starts = np.append(0, np.cumsum(np.where(is_mixed, _NODES, 1)))
        entries, classes = np.ones(starts[-1]), np.empty(starts[-1], dtype=int)
        is_weight = np.repeat(is_mixed, np.diff(starts))
        entries[is_weight], classes[~is_weight] = weights.ravel(), len(nodes) + kind
        classes[is_weight] = (first_node[:, None] + np.arange(_NODES)).ravel()
        variance = np.vstack([nodes, plain[first]])
        return (
            variance,
            sparse.csc_array((entries, classes, starts), (len(variance), len(rows))),
            unit,
        )


def _interpolated(rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """The nodes' variances, and each row's first node, weights and unit."""
    size, (each, place) = rows.shape[1], np.nonzero(rows)
    one, other = place[::2], place[1::2]
    unit, rest = rows[each[::2], one], rows[each[::2], other]
    log_ratio = np.log(rest) - np.log(unit)
    start = np.floor(log_ratio)
    keys, interval = np.unique((start.astype(int) * size + one) * size + other, return_inverse=True)
    nodes, at = np.zeros((len(keys), _NODES, size)), np.arange(len(keys))
    logs = (keys // size**2)[:, None] + (1 + _POINTS) / 2
    # The ratio is shared out between the two, lest either overflow.
    middle = np.floor(logs[:, :1] / 2)
    nodes[at, :, keys // size % size], nodes[at, :, keys % size] = (
        np.exp(-middle),
        np.exp(logs - middle),
    )
    weights = chebyshev.chebvander(2 * (log_ratio - start) - 1, _NODES - 1) @ _TO_WEIGHTS
    return nodes.reshape(-1, size), _NODES * interval, weights, unit * np.exp(middle[interval, 0])
