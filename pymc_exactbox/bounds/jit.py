"""How every kernel is compiled."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# No fastmath: the rounding allowances assume IEEE arithmetic in the order written. No parallel:
# numba's OpenMP layer does not survive a fork, so threads are started from Python instead.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache the result on disk if any folder is writable."""
    # Numba notices edits to a kernel's own file, but not to the kernels it calls. The cache is
    # keyed by name, so a digest of the neighbouring files keeps stale bounds from being loaded.
    function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)).parent)
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that allocates nothing.

    Leaving out the Python entry and the counting of references halves its run time.
    """
    return numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)


@functools.cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(text for text in sources if b".jit " in text)).hexdigest()[:8]
