"""Hold each stored bound against what ball arithmetic proves."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_exactbox.certificate.verify.arrays import ArbBalls, Balls
from pymc_exactbox.certificate.verify.balls import PRECISIONS
from pymc_exactbox.certificate.verify.batch import REACH, Batch, Proved
from pymc_exactbox.certificate.verify.couplings import Tangents
from pymc_exactbox.certificate.verify.doubles import DoubleBalls
from pymc_exactbox.certificate.verify.evaluations import Evaluations
from pymc_exactbox.certificate.verify.expansion import Choices
from pymc_exactbox.certificate.verify.planes import by_expansion
from pymc_exactbox.certificate.verify.rows import StackedRows
from pymc_exactbox.certificate.verify.series import density_of
from pymc_exactbox.certificate.verify.third_order import by_third_order
from pymc_exactbox.certificate.verify.wide import by_cones, by_corners, by_tangents
from pymc_exactbox.model import LogPrior
from pymc_exactbox.model.scales import Coupling
from pymc_exactbox.runtime.precision import precision

if TYPE_CHECKING:
    from pymc_exactbox.bounds.partition import Partition

TANGENTS, EXPANSION, NO_BOUND, THIRD_ORDER, CORNERS = range(-3, 2)
# Each bound, and the value with which it says nothing.
_EMPTY = {"top": math.inf, "gap": math.inf, "mass_lower": -math.inf, "mass_upper": math.inf}
# A bound takes absolute values, so it need not fall when the padding of the kernels is left out.
_PADDINGS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
# Third moments in one batch of boxes, and the boxes in one batch of flint's balls.
_ENTRIES_AT_ONCE, _SLOW_AT_ONCE = 2**17, 16


def check_boxes(
    rows: StackedRows,
    priors: Sequence[LogPrior],
    centre: np.ndarray,
    boxes: Partition,
    couplings: Sequence[Coupling] = (),
) -> None:
    """Raise a ValueError at a bound that cannot be proved."""

    @functools.cache
    def evaluations(bits: int, kind: type[Balls]) -> Evaluations:
        return Evaluations(density_of(rows, priors), kind)

    unproved = np.array([getattr(boxes, name) != empty for name, empty in _EMPTY.items()])

    def tangents(some: np.ndarray, kind: type[Balls]) -> Tangents:
        return Tangents(couplings, kind, boxes.lo[some], boxes.hi[some], boxes.touches[some])

    # Where the density is zero, any upper bound holds and no lower one does.
    for start in range(0, len(boxes) if couplings else 0, _ENTRIES_AT_ONCE):
        some = np.arange(start, min(start + _ENTRIES_AT_ONCE, len(boxes)))
        empty = some[tangents(some, DoubleBalls).is_empty()]
        _reject_any(boxes, unproved, empty[unproved[1:3, empty].any(axis=0)])
        unproved[:, empty] = False

    def prove(some: np.ndarray, bits: int, kind: type[Balls]) -> np.ndarray:
        """Returns the boxes that are left."""
        for attempt in attempts(float(boxes.rule[some[0]])) if len(some) else ():
            with precision(bits):
                arrays = boxes.lo[some], boxes.hi[some], boxes.slope[some], boxes.anchor[some]
                batch = Batch(evaluations(bits, kind), centre, *arrays)
                proved = tangents(some, kind).prove(batch, attempt) if couplings else attempt(batch)
                unproved[:, some] &= ~_holds(proved, boxes[some])
            if len(some := some[unproved[:, some].any(axis=0)]) == 0:
                break
        return some

    _prove_all(boxes, unproved, partial(_batches, rows, centre, boxes), prove)


def check_claims(
    boxes: Partition,
    batches: Callable[[np.ndarray], Iterator[np.ndarray]],
    proofs: Callable[[np.ndarray, int, type[Balls]], Iterator[Proved]],
) -> None:
    """As `check_boxes`, for other rules. `proofs` takes a batch, a precision and a kind of ball."""
    unproved = np.array([getattr(boxes, name) != empty for name, empty in _EMPTY.items()])

    def prove(some: np.ndarray, bits: int, kind: type[Balls]) -> np.ndarray:
        with precision(bits):
            for proved in proofs(some, bits, kind) if len(some) else ():
                unproved[:, some] &= ~_holds(proved, boxes[some])
                if not unproved[:, some].any():
                    break
        return some[unproved[:, some].any(axis=0)]

    _prove_all(boxes, unproved, batches, prove)


def _prove_all(
    boxes: Partition,
    unproved: np.ndarray,
    batches: Callable[[np.ndarray], Iterator[np.ndarray]],
    prove: Callable[[np.ndarray, int, type[Balls]], np.ndarray],
) -> None:
    # The rules measure from a finite end, and put the plane's top at a finite corner.
    is_usable = (np.isfinite(boxes.peak_corner) & np.isfinite(boxes.slope)).all(axis=1)
    is_open = unproved.any(axis=0)
    _reject_any(boxes, unproved, np.flatnonzero(is_open & ~is_usable))
    for batch in batches(np.flatnonzero(is_open)):
        left = prove(batch, PRECISIONS[0], DoubleBalls)
        for start in range(0, len(left), _SLOW_AT_ONCE):
            some = left[start : start + _SLOW_AT_ONCE]
            for bits in PRECISIONS:
                some = prove(some, bits, ArbBalls)
            _reject_any(boxes, unproved, some)


def attempts(rule: float) -> list[Callable[[Batch], Proved]]:
    """Each is a whole proof. A file does not say which of them the kernels took."""
    if rule == EXPANSION:
        choices = [Choices(padding, other) for padding in _PADDINGS for other in (False, True)]
        return [partial(by_expansion, choices=choice) for choice in choices]
    if rule == TANGENTS:
        tried = [(0.0, False), *((padding, True) for padding in _PADDINGS)]
        return [partial(by_tangents, choices=Choices(p), uses_corner=on) for p, on in tried]
    if rule == THIRD_ORDER:
        return [partial(by_third_order, widening=padding) for padding in _PADDINGS]
    if rule == CORNERS:
        return [partial(by_corners, is_mild=is_mild) for is_mild in (False, True)]
    return [partial(by_cones, depth=rule)] if rule > CORNERS else []


def _batches(
    rows: StackedRows, centre: np.ndarray, boxes: Partition, some: np.ndarray
) -> Iterator[np.ndarray]:
    """Boxes that take the same steps. Those with one anchor come together, whatever their rules."""
    d, step = len(centre), max(256, _ENTRIES_AT_ONCE // max(len(centre), 2) ** 3)
    some = some[np.lexsort([boxes.rule[some], *boxes.anchor[some].T])]
    for start in range(0, len(some), 4 * step):
        part = some[start : start + 4 * step]
        rule, vanishing = boxes.rule[part], rows.active & (boxes.lo[part] < centre - REACH)
        is_floored = (vanishing & ~rows.has_own_line).any(axis=1)
        is_endless = (rows.active & (boxes.hi[part] > centre + REACH)).any(axis=1)
        case = np.where(rule == TANGENTS, is_floored + 2 * is_endless, 0)
        case = np.where(rule > CORNERS, vanishing @ (1 << np.arange(d)), case)
        cases, labels = np.unique(np.column_stack([rule, case]), axis=0, return_inverse=True)
        for label in range(len(cases)):
            alike = part[labels.ravel() == label]
            yield from np.array_split(alike, max(1, -(-len(alike) // step)))


def _holds(proved: Proved, boxes: Partition) -> np.ndarray:
    margins = (
        boxes.top - proved.above,
        proved.below - boxes.top + boxes.gap,
        proved.mass_lower - boxes.mass_lower,
        boxes.mass_upper - proved.mass_upper,
    )
    return np.array([margin.is_nonnegative() for margin in margins])


def _reject_any(boxes: Partition, unproved: np.ndarray, some: np.ndarray) -> None:
    if len(some):
        i = some.min()
        names = [name for name, is_left in zip(_EMPTY, unproved[:, i], strict=True) if is_left]
        bounds = " and ".join(f"{name} = {float(getattr(boxes, name)[i])!r}" for name in names)
        raise ValueError(
            f"The certificate is not proved: ball arithmetic does not confirm {bounds} for box "
            f"{i}, from {boxes.lo[i].tolist()} to {boxes.hi[i].tolist()} in log variance, with "
            f"slope {boxes.slope[i].tolist()}."
        )
