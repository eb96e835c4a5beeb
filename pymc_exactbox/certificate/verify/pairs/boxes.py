"""Prove the boxes of a 2 x 2 covariance."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from pymc_exactbox.certificate.record import Record
from pymc_exactbox.certificate.verify.arrays import ArbBalls, Balls
from pymc_exactbox.certificate.verify.balls import PRECISIONS
from pymc_exactbox.certificate.verify.batch import AxisBatch, Proved
from pymc_exactbox.certificate.verify.claims import check_claims
from pymc_exactbox.certificate.verify.evaluations import AxisEvaluations
from pymc_exactbox.certificate.verify.pairs.ceiling import STIFFEST, by_ceiling
from pymc_exactbox.certificate.verify.pairs.features import by_features
from pymc_exactbox.certificate.verify.pairs.moments import axis_evaluations, times
from pymc_exactbox.reduction.pairs import PairForm
from pymc_exactbox.runtime.precision import precision

FEATURES, CEILING = -5, -4
_ENTRIES_AT_ONCE, _MOST_AT_ONCE = 2**18, 1024


def check_pair_boxes(record: Record, form: PairForm) -> None:
    boxes, priors = record.boxes, [scale.prior for scale in record.scales]
    _check_least_error(form)

    @functools.cache
    def evaluations(bits: int, kind: type[Balls]) -> AxisEvaluations:
        return axis_evaluations(form, priors, kind)

    def attempts(some: np.ndarray, bits: int, kind: type[Balls]) -> Iterator[Proved]:
        arrays = boxes.lo[some], boxes.hi[some], boxes.slope[some], boxes.anchor[some]
        batch = AxisBatch(evaluations(bits, kind), record.target.centre, *arrays)
        if (rule := boxes.rule[some[0]]) == FEATURES:
            yield by_features(batch, form)
        elif rule == CEILING:
            yield from (by_ceiling(batch, form, stiffest) for stiffest in STIFFEST)

    def batches(some: np.ndarray) -> Iterator[np.ndarray]:
        entries = 4 * (form.n_rows + form.n_columns) * (form.n_columns + 1)
        step = min(1 + _ENTRIES_AT_ONCE // entries, _MOST_AT_ONCE)
        for rule in np.unique(boxes.rule[some]):
            alike = some[boxes.rule[some] == rule]
            yield from np.array_split(alike, -(-len(alike) // step))

    check_claims(boxes, batches, attempts)


def _check_least_error(form: PairForm) -> None:
    with precision(PRECISIONS[0]):
        roots = ArbBalls.exact(form.roots)
        rest = np.eye(2) - times(times(roots, ArbBalls.exact(form.least_error[None])), roots.swap())
        minors = (
            rest[:, 0, 0],
            rest[:, 1, 1],
            rest[:, 0, 0] * rest[:, 1, 1] - rest[:, 0, 1] * rest[:, 1, 0],
        )
        if not all(minor.is_nonnegative().all() for minor in minors):
            raise ValueError(
                "The certificate is not proved: some group measures its effects more closely "
                "than pairs/least_error says."
            )
