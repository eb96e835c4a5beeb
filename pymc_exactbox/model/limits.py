"""Size limits, checked before anything large is allocated."""

from pymc_exactbox.model.errors import UnsupportedModelError

MAX_DENSE_BYTES = 2 * 1024**3


def require_memory(rows: int, columns: int, purpose: str) -> None:
    """Refuse a dense matrix of doubles that would pass the limit."""
    size = 8 * int(rows) * int(columns)
    if size > MAX_DENSE_BYTES:
        raise UnsupportedModelError(
            f"{purpose} needs a dense {rows:,} x {columns:,} matrix, which would take "
            f"{size / 1024**3:,.1f} GiB; the limit is {MAX_DENSE_BYTES / 1024**3:.0f} GiB. "
            "Use fewer effects, or effects that each belong to one group."
        )
