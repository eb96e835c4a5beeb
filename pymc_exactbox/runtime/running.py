"""Running kernels: a notice while they compile, threads, and prompt Ctrl-C."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from numba.core import event

# Nanoseconds in one call of a kernel, after which Python can interrupt.
_CHUNK_WORK = 4_000_000
_announced = threading.Event()


class _Notice(event.Listener):
    def on_start(self, _: Any) -> None:
        if not _announced.is_set():
            _announced.set()
            print(
                "pymc-exactbox is compiling its kernels, which can take a minute. "
                "Later runs load them from a cache.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, _: Any) -> None:
        pass


def compile_once(kernel: Any) -> Callable[..., Any]:
    """The kernel, wrapped so as to tell the user if its first call has to compile."""
    if numba.config.DISABLE_JIT or kernel.overloads:
        return kernel

    def first_call(*arguments: Any) -> Any:
        with event.install_listener("numba:compile", _Notice()):
            return kernel(*arguments)

    return first_call


def in_threads(
    run: Callable[[slice], np.ndarray], size: int, work: int, unit: int = 1, compiles: bool = True
) -> np.ndarray:
    """Stack `run` over consecutive slices. Each row stands alone, so threads change nothing.

    `work` is the nanoseconds that a row takes, roughly. Slices are multiples of `unit` long.
    """
    step = unit * max(1, _CHUNK_WORK // (work * unit))
    if size <= step:
        return run(slice(None))
    # The first rows go alone, so that any compiling happens in this thread.
    results = [run(slice(0, unit))] if compiles else []
    chunks = [slice(start, start + step) for start in range(unit * compiles, size, step)]
    # A pool that lives for one call leaves no thread behind for a fork to lose.
    pool = ThreadPoolExecutor(
        int(os.environ.get("NUMBA_NUM_THREADS", numba.config.NUMBA_NUM_THREADS))
    )
    try:
        results.extend(pool.map(run, chunks))
    finally:
        pool.shutdown(cancel_futures=True)
    return np.concatenate(results)
