"""What the rules ask of the density, each computed once however many boxes ask for it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import arb

from pymc_exactbox.certificate.verify import quick
from pymc_exactbox.certificate.verify.arrays import Balls
from pymc_exactbox.certificate.verify.axis import ZERO, AxisFunction
from pymc_exactbox.certificate.verify.density import Density
from pymc_exactbox.certificate.verify.doubles import DoubleBalls

# Entries of the arrays that one step works on, and of the answers that are kept.
_AT_ONCE, _MOST_KEPT = 2**17, 2**22


class Moments(NamedTuple):
    """The last axis of each runs over the boxes."""

    G: Balls
    g: Balls
    Q: Balls
    q: Balls
    T: Balls
    R: Balls
    S: Balls


class AxisBounds(NamedTuple):
    """Of each u, by [axis, box]: the two halves of "One axis" in docs/proofs.md."""

    value: Balls
    slope: Balls
    least_bend: Balls
    most_bend: Balls
    cubic: Balls
    least_second: Balls  # the range of u'', which is the bend's if the cubic is left out
    most_second: Balls
    majorant_value: Balls
    majorant_slope: Balls
    majorant_gap: Balls


class AxisEvaluations:
    """Of the constant and the functions of one axis, in balls of one kind."""

    def __init__(
        self, functions: list[AxisFunction], active: np.ndarray, constant: arb, kind: type[Balls]
    ) -> None:
        self._functions, self.active, self.kind = functions, active, kind
        self.constant = kind.from_arb(constant)
        self._kept: dict[tuple[str, int], dict[bytes, np.ndarray]] = {}

    def axes(self, near: np.ndarray, far: np.ndarray) -> AxisBounds:
        tables = [self.kind.exact(np.zeros((len(AxisBounds._fields), 0, near.shape[1])))]
        for k, axis in enumerate(self._functions):

            def compute(ends: np.ndarray, bounds: Callable = axis.bounds) -> Balls:
                return self.kind.from_arb([bounds(*pair) for pair in ends.tolist()])

            tables.append(self._recall(("axis", k), np.array([near[k], far[k]]), compute)[:, None])
        table = self.kind.join(tables, 1)
        return AxisBounds._make(table[i] for i in range(table.shape[0]))

    def _recall(
        self, name: tuple[str, int], points: np.ndarray, compute: Callable[[np.ndarray], Balls]
    ) -> Balls:
        """`compute` takes new points as rows, and gives a row for each. This gives columns."""
        kept, rows = self._kept.setdefault(name, {}), np.ascontiguousarray(points.T)
        if kept and len(kept) * next(iter(kept.values())).size > _MOST_KEPT:
            kept.clear()
        keys = [row.tobytes() for row in rows]
        new = {key: i for i, key in enumerate(keys) if key not in kept}
        if new:
            answers = np.stack(compute(rows[list(new.values())]).parts, axis=1)
            kept.update(zip(new, answers, strict=True))
        table = np.array([kept[key] for key in keys]).transpose(1, 2, 0)
        return self.kind(*np.ascontiguousarray(table))


class Evaluations(AxisEvaluations):
    """In balls of one kind, at the density's precision. Points are by [axis, box]."""

    def __init__(self, density: Density, kind: type[Balls]) -> None:
        super().__init__(density.axes, density.rows.active, density.constant, kind)
        self.density, self.rows = density, density.rows
        self._is_quick = kind is DoubleBalls and self.rows.form.chain is None

    @cached_property
    def counts(self) -> Balls:
        """n_k, the count of the rows that depend on each axis."""
        counts = self.rows.count[:, None] * self.rows.reaches[:, :-1]
        return self.kind.exact(counts).sum()[:, None]

    def moments(self, points: np.ndarray) -> Moments:
        d, size = points.shape
        shapes = [(), (d,), (), (d,), (d, d), (d, d), (d, d, d)]
        ends = np.cumsum([0, *map(math.prod, shapes)])
        table = self._recall(("moments", 0), points, lambda x: self._moments(x, ends[-1]))
        return Moments._make(
            table[start:stop].reshape(*shape, size)
            for start, stop, shape in zip(ends, ends[1:], shapes, strict=False)
        )

    def tangent(self, points: np.ndarray) -> tuple[Balls, Balls]:
        """G and g."""
        table = self._recall(("tangent", 0), points, lambda x: self._moments(x, 1 + len(points)))
        return table[0], table[1:]

    def least_Q(self, points: np.ndarray, dropped: np.ndarray) -> Balls:
        """At most Q without the rows that reach each point's set, and at least zero."""

        def compute(keys: np.ndarray) -> Balls:
            sets = keys[:, -1].astype(int)
            pieces = [self._least_Q(keys[sets == s, :-1], s) for s in np.unique(sets).tolist()]
            return self.kind.join(pieces)[np.argsort(np.argsort(sets, kind="stable"))]

        least = self._recall(("Q", 0), np.vstack([points, dropped]), compute)[0].lower()
        return least.where(least.is_nonnegative(), 0.0)

    def _moments(self, points: np.ndarray, width: int) -> Balls:
        is_full = width > 1 + points.shape[1]
        if self._is_quick:
            return self._in_batches(lambda x: quick.moments(self.rows, x, is_full), points)
        table = np.full((len(points), width), arb.nan())
        for row, point in zip(table, points.tolist(), strict=True):
            with contextlib.suppress(ZeroDivisionError):
                pieces = (self.density.derivatives if is_full else self.density.tangent)(point)
                row[:] = np.concatenate([np.ravel(piece) for piece in pieces])
        return self.kind.from_arb(table)

    def _least_Q(self, points: np.ndarray, dropped: int) -> Balls:
        if self._is_quick:
            return self._in_batches(lambda x: quick.least_Q(self.rows, x, dropped), points)
        table = np.full((len(points), 1), ZERO)
        for row, point in zip(table, points.tolist(), strict=True):
            with contextlib.suppress(ZeroDivisionError):
                row[0] = self.density.quadratic(point, dropped)
        return self.kind.from_arb(table)

    def _in_batches(self, compute: Callable[[np.ndarray], Balls], points: np.ndarray) -> Balls:
        entries = sum(stack.entries.size for stack in self.rows.stacks) + self.rows.variance.size
        step = max(1, _AT_ONCE // (1 + entries))
        return self.kind.join([compute(points[i : i + step]) for i in range(0, len(points), step)])
