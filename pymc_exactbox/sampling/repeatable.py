"""What makes one seed give one result, and the checks on a sampler's arguments."""

from __future__ import annotations

import contextlib
import functools
import numbers
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[Any] = []


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """BLAS rounds differently with more threads, which can rotate an eigenbasis and all draws.

    The limit is the process's, so it is lifted only when the last overlapping call ends.
    """
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


def generator(random_seed: Any) -> np.random.Generator:
    """A generator from anything that `pm.sample` takes as a seed."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed must be an integer of at least 0 or a Generator, not {random_seed!r}"
        ) from None


def require_count(name: str, value: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive whole number, not {value!r}")
