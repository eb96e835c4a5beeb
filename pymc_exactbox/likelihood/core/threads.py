"""Keeps BLAS on one thread.

A fit makes many short calls. Threads then cost more than they save, many times more on a busy
machine, and they would make the last digits depend on their number.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield
