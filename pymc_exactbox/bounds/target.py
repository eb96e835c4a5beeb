"""The log density of the log variances, packed for the kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_exactbox.bounds.kernels import batch
from pymc_exactbox.bounds.kernels.layout import KNOWN_AXIS, MAX_SCALES, SLOPE, Packed, scratch_for
from pymc_exactbox.model import LOG_2PI, Curve, LogPrior
from pymc_exactbox.reduction import RANK_TOLERANCE, RowForm
from pymc_exactbox.runtime.running import compile_once, in_threads


@dataclass(frozen=True, eq=False)
class Target:
    """A row form times a prior for each axis.

    `packed.centre` is any point where the density is high. The bounds hold whatever it is.
    """

    form: RowForm
    priors: tuple[LogPrior, ...]
    packed: Packed

    @classmethod
    def build(
        cls,
        form: RowForm,
        priors: Sequence[LogPrior],
        centre: np.ndarray,
        restricted: bool = True,
        alive: np.ndarray | None = None,
    ) -> Target:
        """Unless `restricted`, the flat coefficients are maximised over, not integrated out.

        `alive` repeats the rank decisions of an earlier build.
        """
        packed = _pack(form, priors, centre, restricted)
        if alive is not None:
            packed.alive[:] = alive
        else:
            _decide_ranks(form, packed)
        return cls(form, tuple(priors), packed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Dask hands back read-only arrays, for which numba would compile the kernels again.
        fields = (np.array(x) if isinstance(x, np.ndarray) else x for x in state["packed"])
        self.__dict__.update(state, packed=Packed._make(fields))

    def centred(self, centre: np.ndarray) -> Target:
        return replace(self, packed=self.packed._replace(centre=np.array(centre, dtype=float)))

    @property
    def centre(self) -> np.ndarray:
        return self.packed.centre

    @property
    def lower(self) -> np.ndarray:
        return np.array([prior.lower for prior in self.priors])

    @property
    def upper(self) -> np.ndarray:
        return np.array([prior.upper for prior in self.priors])

    @property
    def work(self) -> int:
        """Roughly the number of multiplications in one evaluation."""
        packed = self.packed
        overlaps = packed.offset[1:] - packed.offset[packed.first]
        return 400 + 40 * len(packed.counts) + 200 * len(packed.first) + 4 * int(overlaps.sum())

    def low_mass_guess(self) -> float:
        """The log mass if the density were as narrow as this many rows could make it."""
        narrowest = -0.5 * math.log(1.0 + np.abs(self.form.count).sum())
        return float(self.evaluate(self.centre[None])[0][0]) + len(self.priors) * narrowest

    def bound(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """One row of results for each box, in the columns that `layout` names."""

        def run(rows: slice) -> np.ndarray:
            corners = [np.array(corner[rows], order="C") for corner in (lo, hi)]
            results = np.empty((len(corners[0]) + 1, SLOPE + lo.shape[1]))
            compile_once(batch.bound_boxes)(
                self.packed, scratch_for(self.packed), *corners, results
            )
            return results[:-1]

        return in_threads(run, len(lo), self.work)

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density at each row of `points`, and its rounding allowance.

        Where rounding leaves nothing known, these are -inf and inf.
        """
        results = self._at(points, 0)
        return results[:, 0], results[:, 1]

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log density, its gradient and its Hessian, at each row of `points`."""
        results, d = self._at(points, 2), len(self.priors)
        return results[:, 0], results[:, 2 : 2 + d], results[:, 2 + d :].reshape(-1, d, d)

    def expansion(
        self, point: np.ndarray
    ) -> tuple[float, float, np.ndarray, np.ndarray, np.ndarray]:
        """At one point: the log density, its allowance, gradient and Hessian, and the matrix T."""
        d, work = len(point), scratch_for(self.packed)
        (row,) = results = np.empty((1, 2 + d + d * d))
        compile_once(batch.evaluate_points)(self.packed, work, np.array([point]), 2, results)
        return row[0], row[1], row[2 : 2 + d], row[2 + d :].reshape(d, d), work.T[:d, :d]

    def _at(self, points: np.ndarray, order: int) -> np.ndarray:
        d = len(self.priors)

        def run(rows: slice) -> np.ndarray:
            some = np.array(points[rows], dtype=float, order="C")
            results = np.empty((len(some), 2 + (d + d * d if order else 0)))
            work = scratch_for(self.packed)
            compile_once(batch.evaluate_points)(self.packed, work, some, order, results)
            return results

        results = in_threads(run, len(points), self.work)
        results[~(np.isfinite(results[:, 0]) & np.isfinite(results[:, 1])), :2] = -np.inf, np.inf
        return results

    def null_space(self, axes: np.ndarray) -> tuple[float, bool]:
        """Of the contrasts whose variance comes from these axes alone: how many there are, and
        whether the data have any part in them."""
        dropped = ~_bits(np.append(axes, np.zeros(MAX_SCALES + 1 - len(axes), dtype=bool)))
        return _left_over(self.form, self.packed, dropped & (len(self.packed.alive) - 1))

    def rank(self, axes: np.ndarray) -> float:
        """The number of contrasts that these axes add variance to."""
        everything = self.form.count.sum() - self.packed.n_determinant
        return everything - _left_over(self.form, self.packed, _bits(axes))[0]


def _bits(mask: np.ndarray) -> int:
    return int(mask @ (1 << np.arange(len(mask))))


def _padded(variance: np.ndarray) -> np.ndarray:
    padded = np.zeros((len(variance), MAX_SCALES + 1))
    padded[:, : variance.shape[1] - 1], padded[:, KNOWN_AXIS] = variance[:, :-1], variance[:, -1]
    return padded


def _reach(variance: np.ndarray) -> np.ndarray:
    return (_padded(variance) > 0) @ (1 << np.arange(MAX_SCALES + 1, dtype=np.int64))


def _pack(
    form: RowForm, priors: Sequence[LogPrior], centre: np.ndarray, restricted: bool
) -> Packed:
    d, n = form.n_scales, form.n_coupled
    terms = [(k, *term) for k, prior in enumerate(priors) for term in prior.terms]
    constants = [form.log_constant, *(prior.constant for prior in priors)]
    constants.append(0.0 if restricted else -0.5 * LOG_2PI * form.n_flat)
    line_slope = np.zeros(d)
    # A line of one variance is a function of one axis, and has an exact bound of its own.
    single = np.count_nonzero(form.variance[:, :-1], axis=1) == 1
    single &= (form.variance[:, -1] == 0) & (np.arange(len(single)) >= n)
    for i in np.flatnonzero(single):
        k = int(form.variance[i].argmax())
        line_slope[k] -= 0.5 * form.count[i]
        constants.append(-0.5 * form.count[i] * math.log(form.variance[i, k]))
        if form.response[i]:
            terms.append((k, Curve.EXP, 0.5 * form.response[i] ** 2 / form.variance[i, k], -1, 0))

    spans = [
        (rows.start, rows.stop, columns.start)
        for block, rows, columns in form.spans()
        for _ in range(block.shape[1])
    ]
    spans += [(0, n, 0)] * (form.border.shape[1] + 1)
    start, stop, first = np.array(spans, dtype=np.int64).T.copy()
    pieces = [*form.blocks, form.border, form.response[:n]]
    variance = form.variance[~single]
    return Packed(
        variance=_padded(variance),
        counts=form.count[~single].astype(float),
        response=form.response[~single],
        reach=_reach(variance),
        entries=np.concatenate([piece.ravel(order="F") for piece in pieces]),
        start=start,
        stop=stop,
        first=first,
        offset=np.append(0, np.cumsum(stop - start)),
        inverse_offset=np.append(0, np.cumsum(np.arange(1, len(first) + 1) - first)),
        alive=np.ones((2 ** (MAX_SCALES + 1), form.n_columns), dtype=bool),
        n_determinant=form.n_columns - (0 if restricted else form.n_flat),
        terms=np.array(terms, dtype=float).reshape(-1, 5),
        prior_slope=np.array([prior.slope for prior in priors], dtype=float),
        line_slope=line_slope,
        constant=math.fsum(constants),
        constant_size=math.fsum(map(abs, constants)) + 1.0,
        active=variance[:, :-1].any(axis=0),
        centre=np.array(centre, dtype=float),
        rounding=2.0**-52 * (32 + 4 * math.sqrt(len(variance) + form.n_columns)),
    )


def _decide_ranks(form: RowForm, packed: Packed) -> None:
    """For each set of dropped axes, find the columns that the remaining rows cannot tell apart."""
    if form.n_columns == 0:
        return
    present = int(np.bitwise_or.reduce(packed.reach[: form.n_coupled]))
    for dropped in range(1, len(packed.alive)):
        if dropped & ~present:
            packed.alive[dropped] = packed.alive[dropped & present]
        else:
            _regress_free_columns(form, packed, dropped)


def _regress_free_columns(form: RowForm, packed: Packed, dropped: int) -> None:
    """A column that keeps its prior row is independent, so only the others are put to the test.

    The rows are unweighted, as they were when the reduction left its rounding noise in them.
    """
    kept = (packed.reach & dropped) == 0
    prior_rows = form.prior_rows()
    anchored = np.append(kept[prior_rows], np.zeros(form.n_flat, dtype=bool))
    packed.alive[dropped] = ~anchored
    if not anchored.all():
        work = scratch_for(packed)
        work.weight[:] = kept
        compile_once(batch.find_rank)(packed, work, dropped, RANK_TOLERANCE)
    packed.alive[dropped] |= anchored


def _left_over(form: RowForm, packed: Packed, dropped: int) -> tuple[float, bool]:
    kept = (_reach(form.variance) & dropped) == 0
    dimension = form.count[kept].sum() - np.count_nonzero(
        packed.alive[dropped, : packed.n_determinant]
    )
    if form.response[form.n_coupled :][kept[form.n_coupled :]].any():
        return dimension, True
    work = scratch_for(packed)
    work.weight[:] = (packed.reach & dropped) == 0
    return dimension, dimension > 0 and compile_once(batch.find_rank)(
        packed, work, dropped, 0.0
    ) > 0
