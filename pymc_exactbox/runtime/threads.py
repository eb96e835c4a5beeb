"""Keeping BLAS on one thread.

BLAS rounds differently with more threads, which can rotate an eigenbasis and so change every draw.
And over many short calls threads cost more than they save.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (only a library that is loaded can be found)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []


@functools.cache
def _controller() -> ThreadpoolController:
    blas = ThreadpoolController().select(user_api="blas")
    if not blas.info() and os.environ.get("VECLIB_MAXIMUM_THREADS") != "1":
        warnings.warn(
            "threadpoolctl finds no BLAS library that it can hold to one thread, so a seed may "
            "give other draws when the number of threads changes. Upgrade threadpoolctl or, with "
            "Apple's Accelerate, set VECLIB_MAXIMUM_THREADS=1 before starting Python.",
            RuntimeWarning,
            stacklevel=1,
        )
    return blas


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the process's, so it is lifted only when the last overlapping call ends."""
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()
