"""Make a certificate's record from a target."""

import math
import numbers
import warnings
from collections.abc import Sequence
from dataclasses import replace

from pymc_exactbox.bounds.forecast import DEFAULT_RTOL, warn_if_long
from pymc_exactbox.bounds.pairs.target import PairTarget
from pymc_exactbox.bounds.partition import Partition, enclose_mass
from pymc_exactbox.bounds.row_target import RowTarget
from pymc_exactbox.bounds.shapes.target import ShapeTarget
from pymc_exactbox.certificate.record import Origin, Record
from pymc_exactbox.model import Scale
from pymc_exactbox.runtime.limits import require_box_count
from pymc_exactbox.runtime.progress import progress

DEFAULT_MAX_BOXES = 2_000_000


def check_settings(rtol: float | None, max_boxes: int) -> None:
    is_number = isinstance(rtol, numbers.Real) and not isinstance(rtol, bool)
    if rtol is not None and not (is_number and 0 < rtol < math.inf):
        raise ValueError(f"rtol must be a positive, finite number, such as 1e-3, not {rtol!r}")
    require_box_count(max_boxes)


def enclose(
    target: RowTarget | PairTarget | ShapeTarget,
    scales: Sequence[Scale],
    origin: Origin,
    rtol: float | None = None,
    max_boxes: int = DEFAULT_MAX_BOXES,
    progressbar: bool = False,
    stacklevel: int = 3,
) -> Record:
    rtol = DEFAULT_RTOL[len(scales)] if rtol is None else float(rtol)
    warn_if_long(target, rtol, max_boxes, stacklevel)
    with progress(progressbar) as show:

        def report(boxes: Partition) -> None:
            lower, upper = boxes.log_mass()
            # The number of boxes grows as gap^(-d/3).
            done = min(math.log1p(rtol) / (upper - lower), 1.0) ** (len(scales) / 3)
            show(f"Certifying: {len(boxes):,} boxes, gap {upper - lower:.2g} (to {rtol:g})", done)

        # With no variance there is one box, a point, which cannot be split.
        max_boxes = int(max_boxes) if scales else 1
        boxes, converged = enclose_mass(target, rtol, max_boxes, report=report)
    if not converged:
        lower, upper = boxes.log_mass()
        remedy = "Raise max_boxes"
        if len(boxes) < max_boxes or not scales:
            remedy = "Rounding prevents more. Centre the response and the predictors"
            origin = replace(origin, notes=(*origin.notes, f"{remedy}."))
        warnings.warn(
            f"certify stopped at {len(boxes):,} boxes with the log evidence known to "
            f"{upper - lower:.3g}, short of rtol {rtol:g}. The bounds are wider, and still true. "
            f"{remedy}, or ask for a larger rtol.",
            stacklevel=stacklevel,
        )
    return Record(tuple(scales), target, boxes, rtol, origin)
