"""A chain's covariance V in flint's balls, at a cost in proportion to its rows.

See "Checking a chain" in docs/proofs.md. Columns are lists of matrices, one for each segment.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat

from pymc_exactbox.certificate.verify.axis import ZERO
from pymc_exactbox.certificate.verify.balls import balls, to_array, to_matrix
from pymc_exactbox.reduction.chain import ROW, Chain

_SEGMENT = 4
_EITHER_WAY = arb(0, 1)

Columns = list[arb_mat]


class _Segment(NamedTuple):
    """A few rows, H times the state before them, and the next state, A times it.

    Their own sources add the covariances `rows`, `across` and `state`, by variance.
    """

    H: arb_mat
    A: arb_mat
    rows: dict[int, arb_mat]
    across: dict[int, arb_mat]
    state: dict[int, arb_mat]


class Filtered(NamedTuple):
    """logdet V and X' V^-1 X. `steps` has what the way back needs of each segment."""

    log_determinant: arb
    gram: np.ndarray
    steps: list[tuple[arb_mat, arb_mat]]


class ChainCovariance:
    """Of the `kept` among a chain's rows and then some independent rows, of variances `extra`.

    It keeps the precision in force when it is made. Where that is too low to invert a matrix, it
    raises ZeroDivisionError.
    """

    def __init__(self, chain: Chain, extra: np.ndarray, kept: np.ndarray) -> None:
        self._p, self.size = len(chain.is_sum), int(kept.sum())
        self._segments = list(_segments(chain, extra, kept))
        noises = np.vstack([chain.variance[chain.state == ROW], extra])[kept]
        axes = noises.argmax(axis=1)
        self._least = {k: float(noises[axes == k, k].min()) for k in np.unique(axes).tolist()}
        # At least the sum of squares of the map from any state to the later rows.
        self._reach, later = ZERO, arb_mat(self._p, self._p)
        for H, A, *_ in reversed(self._segments):
            later = H.transpose() * H + A.transpose() * later * A
            self._reach = self._reach.max(later.trace())

    def split(self, columns: np.ndarray) -> Columns:
        return [to_matrix(columns[i : i + _SEGMENT]) for i in range(0, self.size, _SEGMENT)]

    def whiten(self, v: np.ndarray, columns: Columns) -> Filtered:
        """By a Kalman filter, whose balls would grow with each step if they were carried on.

        So it goes on from their midpoints, which is exact for a slightly different V and X.
        """
        p, width, half = self._p, columns[0].ncols(), arb(0.5)
        P, mean, gram = arb_mat(p, p), arb_mat(p, width), arb_mat(width, width)
        lost_P, lost_mean, determinant, steps = P, mean, arb(1), []
        for (H, A, rows, across, state), data in zip(self._segments, columns, strict=True):
            seen = P * H.transpose()
            S, X = _plus(H * seen, rows, v), _plus(A * seen, across, v)
            inverse, surprise = S.inv(), data - H * mean
            weights, gain = inverse * surprise, inverse * X.transpose()
            determinant *= S.det()
            gram += surprise.transpose() * weights
            steps.append((weights, gain))
            P = _plus(A * P * A.transpose(), state, v) - X * gain
            new_mean, new_P = A * mean + X * weights, (P + P.transpose()) * half
            mean, P = new_mean.mid(), new_P.mid()
            lost_mean, lost_P = lost_mean + (new_mean - mean), lost_P + (new_P - P)

        share = self._reach / self._least_eigenvalue(v)
        off, moved = share * _radii(lost_P).sum(), share.sqrt() * _radii(lost_mean).sum(axis=0)
        if not off < 0.25:
            raise ZeroDivisionError
        entries = to_array(gram)
        length = np.array([x.abs_upper().sqrt() for x in entries.diagonal()], dtype=object)
        far = length + 2 * moved
        error = 2 * off * np.outer(far, far) + 2 * (np.outer(moved, far) + np.outer(far, moved))
        total = determinant.log() + 2 * self.size * off * _EITHER_WAY
        return Filtered(total, entries + error * _EITHER_WAY, steps)

    def parts_of(
        self, v: np.ndarray, columns: Columns, whitened: Filtered, combination: np.ndarray
    ) -> tuple[np.ndarray, arb]:
        """As columns, each variance's part of V times V^-1 X combination; and their error."""
        pick = to_matrix(combination[:, None])
        guess, pull = [], arb_mat(self._p, 1)
        for (H, A, *_), (weights, gain) in zip(
            self._segments[::-1], whitened.steps[::-1], strict=True
        ):
            guess.append((weights * pick - gain * pull).mid())
            pull = (H.transpose() * guess[-1] + A.transpose() * pull).mid()
        parts = self._times(v, guess[::-1])
        residual = _joined([data * pick for data in columns])[:, 0] - parts.sum(axis=1)
        # This is the guess's error in the norm of V, which bounds that of every part in V^-1's.
        error = sum(x.abs_upper() for x in residual) / self._least_eigenvalue(v).sqrt()
        return parts, error

    def _times(self, v: np.ndarray, vector: Columns) -> np.ndarray:
        pulls = [arb_mat(self._p, 1)]
        for (H, A, *_), w in zip(self._segments[::-1], vector[::-1], strict=True):
            pulls.append(H.transpose() * w + A.transpose() * pulls[-1])
        parts = []
        for k in range(len(v)):
            carried, pieces = arb_mat(self._p, 1), []
            for segment, w, pull in zip(self._segments, vector, pulls[-2::-1], strict=True):
                piece, carried = segment.H * carried, segment.A * carried
                if k in segment.rows:
                    piece += segment.rows[k] * w
                if k in segment.state:
                    carried += segment.state[k] * pull
                if k in segment.across:
                    piece += segment.across[k].transpose() * pull
                    carried += segment.across[k] * w
                pieces.append(piece * v[k])
            parts.append(_joined(pieces))
        return np.hstack(parts)

    def _least_eigenvalue(self, v: np.ndarray) -> arb:
        """At most that, as each row has a noise of its own."""
        return min((v[k] * least).lower() for k, least in self._least.items())


def _segments(chain: Chain, extra: np.ndarray, kept: np.ndarray) -> Iterator[_Segment]:
    p, variance = len(chain.is_sum), np.vstack([chain.variance, extra])
    state = np.append(chain.state, np.full(len(extra), ROW))
    loading = balls(np.vstack([chain.loading, np.zeros((len(extra), p))]))
    row = np.cumsum(state == ROW) - 1
    ends = np.flatnonzero(state == ROW)[kept] + 1
    ends = np.unique(np.append(ends[_SEGMENT - 1 :: _SEGMENT], ends[-1:])).tolist()
    for start, stop in zip([0, *ends], ends, strict=False):
        # On the state before, and then on each source.
        entries, rows = balls(np.eye(p, p + stop - start)), []
        for column, j in enumerate(range(start, stop), p):
            if (a := state[j]) != ROW:
                entries[a] *= arb(chain.decay[j])
                entries[a, column] = arb(1)
                if a + 1 < p and chain.is_sum[a + 1]:
                    entries[a + 1] += entries[a]
            elif kept[row[j]]:
                rows.append(loading[row[j]] @ entries)
                rows[-1][column] = arb(1)
        seen = np.array(rows)
        segment = _Segment(to_matrix(seen[:, :p]), to_matrix(entries[:, :p]), {}, {}, {})
        for k, sizes in enumerate(variance[start:stop].T):
            own = np.flatnonzero(sizes)
            pairs = (seen, seen), (entries, seen), (entries, entries)
            for parts, (left, right) in zip(segment[2:], pairs, strict=True):
                part = to_matrix(left[:, p + own] * balls(sizes[own])) * to_matrix(
                    right[:, p + own].T
                )
                if not all(x.is_zero() for x in part.entries()):
                    parts[k] = part
        yield segment


def _plus(matrix: arb_mat, parts: dict[int, arb_mat], v: np.ndarray) -> arb_mat:
    for k, part in parts.items():
        matrix += part * v[k]
    return matrix


def _radii(matrix: arb_mat) -> np.ndarray:
    return np.frompyfunc(arb.rad, 1, 1)(to_array(matrix))


def _joined(columns: Columns) -> np.ndarray:
    return np.array([x for piece in columns for x in piece.entries()], dtype=object)[:, None]
