"""Prove the boxes of a model with a shape parameter."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np
from flint import arb

from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.verify.arrays import Balls
from pymc_exactbox.certificate.verify.axis import AxisFunction
from pymc_exactbox.certificate.verify.balls import PRECISIONS
from pymc_exactbox.certificate.verify.batch import AxisBatch, Proved
from pymc_exactbox.certificate.verify.claims import check_claims
from pymc_exactbox.certificate.verify.doubles import DoubleBalls
from pymc_exactbox.certificate.verify.evaluations import AxisEvaluations
from pymc_exactbox.certificate.verify.pairs.boxes import CEILING, FEATURES
from pymc_exactbox.certificate.verify.shapes.ceiling import CeilingProofs
from pymc_exactbox.certificate.verify.shapes.expansion import Expander
from pymc_exactbox.certificate.verify.shapes.rows import ShapeRows
from pymc_exactbox.certificate.verify.wide import top_with_axes
from pymc_exactbox.model import Curve
from pymc_exactbox.model.shapes import ShapeScale
from pymc_exactbox.reduction.shapes import ShapeForm

_AT_ONCE = 128


def check_shape_boxes(record: Record, form: ShapeForm, scale: ShapeScale) -> None:
    boxes, rows = record.boxes, ShapeRows(form, scale)
    expander, ceilings = Expander(rows), CeilingProofs(rows, record.target.centre)

    @functools.cache
    def evaluations(kind: type[Balls]) -> AxisEvaluations:
        priors = [scale.prior for scale in record.scales]
        axes, halves = list(map(AxisFunction.of, priors)), [arb(x) / 2 for x in form.line_squares]
        for k in np.flatnonzero(form.line_count[:-1] + form.line_squares[:-1]):
            axes[k].slope -= arb(form.line_count[k]) / 2
            axes[k].terms.append((Curve.EXP, halves[k], arb(-1), arb(0)))
        constant = sum((arb(prior.constant) for prior in priors), form.log_constant - halves[-1])
        return AxisEvaluations(axes, np.ones(len(priors), dtype=bool), constant, kind)

    def batch_of(some: np.ndarray, kind: type[Balls]) -> AxisBatch:
        arrays = boxes.lo[some], boxes.hi[some], boxes.slope[some], boxes.anchor[some]
        return AxisBatch(evaluations(kind), record.target.centre, *arrays)

    def by_ceiling(some: np.ndarray, kind: type[Balls]) -> Proved:
        """Each box with its best plane. The first pass leaves out those that take many digits."""
        each = [
            list(ceilings.planes(boxes.lo[i], boxes.hi[i], kind is not DoubleBalls)) for i in some
        ]
        each = [own or [(np.full(1, math.nan), np.zeros((1, rows.d)))] for own in each]
        heights, tilts = (np.concatenate([x[j] for own in each for x in own]) for j in (0, 1))
        counts = [sum(len(height) for height, _ in own) for own in each]
        batch = batch_of(np.repeat(some, counts), kind)
        slopes = kind.exact(tilts.T)
        tops = top_with_axes(batch, (slopes * batch.near).sum() + heights, slopes).upper()
        parts = np.split(np.nan_to_num(tops.mid, nan=math.inf), np.cumsum(counts)[:-1])
        best = np.cumsum(counts) - counts + [part.argmin() for part in parts]
        return batch_of(some, kind).from_above(tops[best])

    def attempts(some: np.ndarray, bits: int, kind: type[Balls]) -> Iterator[Proved]:
        rule = boxes.rule[some[0]]
        if rule == CEILING and bits == PRECISIONS[0]:
            yield by_ceiling(some, kind)
        elif (
            rule == FEATURES
            and kind is DoubleBalls
            and (found := expander.prove(batch_of(some, kind)))
        ):
            yield found

    def batches(some: np.ndarray) -> Iterator[np.ndarray]:
        some = some[np.lexsort([boxes.hi[some, -1], boxes.lo[some, -1]])]
        for rule in np.unique(boxes.rule[some]):
            alike = some[boxes.rule[some] == rule]
            yield from np.array_split(alike, -(-len(alike) // _AT_ONCE))

    check_claims(boxes, batches, attempts)
