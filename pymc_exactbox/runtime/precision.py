"""The precision of flint's ball arithmetic, of which a process has only one."""

import contextlib
import threading
from collections.abc import Iterator

from flint import ctx

_lock = threading.RLock()


@contextlib.contextmanager
def precision(bits: int) -> Iterator[None]:
    """An attempt at this precision, which a matrix that it cannot invert ends."""
    with _lock, contextlib.suppress(ZeroDivisionError):
        before = ctx.prec
        try:
            ctx.prec = bits
            yield
        finally:
            ctx.prec = before
