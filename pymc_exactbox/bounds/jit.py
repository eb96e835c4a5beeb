"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# No fastmath: the rounding allowances assume IEEE arithmetic in the order written. No parallel:
# numba's OpenMP layer does not survive a fork, so threads are started from Python instead.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache the result on disk if any folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
