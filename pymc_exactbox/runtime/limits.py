"""Size limits, checked before anything large is allocated."""

import math
import numbers

from pymc_exactbox.runtime.errors import UnsupportedModelError

MAX_DENSE_BYTES = 2 * 1024**3
MAX_OUTPUT_BYTES = 16 * 1024**3
MAX_BOXES = 20_000_000
# Two copies of a four-variance box while it is split, and the arrays that rank it.
_BYTES_PER_BOX = 400


def require_memory(rows: int, columns: int, purpose: str) -> None:
    """Refuse a dense matrix of doubles that would pass the limit."""
    size = 8 * int(rows) * int(columns)
    if size > MAX_DENSE_BYTES:
        raise UnsupportedModelError(
            f"{purpose} needs a dense {rows:,} x {columns:,} matrix, which would take "
            f"{size / 1024**3:,.1f} GiB; the limit is {MAX_DENSE_BYTES / 1024**3:.0f} GiB. "
            "Use fewer effects, or effects that each belong to one group."
        )


def require_box_count(max_boxes: int) -> None:
    """Refuse a budget of boxes that is no count, or that memory could not hold."""
    is_number = isinstance(max_boxes, numbers.Real) and not isinstance(max_boxes, bool)
    if not (is_number and 1 <= max_boxes < math.inf and max_boxes == int(max_boxes)):
        raise ValueError(f"max_boxes must be a positive whole number, not {max_boxes!r}")
    if max_boxes > MAX_BOXES:
        raise ValueError(
            f"max_boxes={int(max_boxes):,} could take {max_boxes * _BYTES_PER_BOX / 1024**3:,.0f} "
            f"GiB of memory; the limit is {MAX_BOXES:,} boxes"
        )


def require_output_memory(draws: int, size: int) -> None:
    """Refuse draws of `size` numbers each that would pass the limit."""
    needed = 8 * int(draws) * size
    if needed > MAX_OUTPUT_BYTES:
        raise ValueError(
            f"{draws:,} draws of {size:,} numbers would take {needed / 1024**3:,.0f} GiB; "
            f"the limit is {MAX_OUTPUT_BYTES / 1024**3:.0f} GiB. Ask for fewer draws at a time."
        )
