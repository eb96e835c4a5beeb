"""Make a certificate from a target."""

from __future__ import annotations

import contextlib
import math
import numbers
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_exactbox.bounds.partition import Partition, enclose_mass
from pymc_exactbox.bounds.target import Target
from pymc_exactbox.certificate.certificate import Certificate, Origin
from pymc_exactbox.model import Scale
from pymc_exactbox.model.limits import require_box_count

DEFAULT_RTOL = {1: 1e-3, 2: 1e-3, 3: 1e-2, 4: 0.1}
DEFAULT_MAX_BOXES = 2_000_000
_QUIET_SECONDS = 1.0


def check_settings(rtol: float | None, max_boxes: int) -> None:
    is_number = isinstance(rtol, numbers.Real) and not isinstance(rtol, bool)
    if rtol is not None and not (is_number and 0 < rtol < math.inf):
        raise ValueError(f"rtol must be a positive, finite number, such as 1e-3, not {rtol!r}")
    require_box_count(max_boxes)


def enclose(
    target: Target,
    scales: Sequence[Scale],
    origin: Origin,
    rtol: float | None = None,
    max_boxes: int = DEFAULT_MAX_BOXES,
    progressbar: bool = False,
) -> Certificate:
    rtol = DEFAULT_RTOL[len(scales)] if rtol is None else float(rtol)
    with _progress(rtol) if progressbar else contextlib.nullcontext() as report:
        boxes, converged = enclose_mass(target, rtol, int(max_boxes), report=report)
    if not converged:
        lower, upper = boxes.log_mass()
        remedy = "Raise max_boxes" if len(boxes) >= max_boxes else "Rounding prevents more; rescale"
        warnings.warn(
            f"certify stopped at {len(boxes):,} boxes with the log evidence known to "
            f"{upper - lower:.3g}, short of rtol {rtol:g}. The bounds are wider, and still true. "
            f"{remedy}, or ask for a larger rtol.",
            stacklevel=3,
        )
    return Certificate(scales, target, boxes, rtol, origin)


@contextlib.contextmanager
def _progress(rtol: float) -> Iterator[Callable[[Partition], None]]:
    """A bar that appears only once the work has taken a while."""
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=Console(stderr=True), auto_refresh=False)
    task, began = bar.add_task("Certifying", total=1.0), None

    def report(boxes: Partition) -> None:
        nonlocal began
        began = began or time.monotonic()
        if time.monotonic() - began > _QUIET_SECONDS:
            bar.start()
            lower, upper = boxes.log_mass()
            # The number of boxes grows as gap^(-d/3).
            done = min(math.log1p(rtol) / (upper - lower), 1.0) ** (boxes.lo.shape[1] / 3)
            text = f"Certifying: {len(boxes):,} boxes, gap {upper - lower:.2g} (to {rtol:g})"
            bar.update(task, completed=done, description=text, refresh=True)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
