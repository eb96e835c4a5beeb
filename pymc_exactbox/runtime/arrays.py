"""Sizes at which another way of working on an array becomes the quicker."""

# Below this many entries, SciPy's sparse arrays cost more than the zeros do.
SMALL_ENTRIES = 20_000
_CHUNK_ROWS = 2**15


def row_chunks(n_rows: int) -> list[slice]:
    """Consecutive runs of rows, each short enough to stay in the processor's cache."""
    return [slice(start, start + _CHUNK_ROWS) for start in range(0, n_rows, _CHUNK_ROWS)]
