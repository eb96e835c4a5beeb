"""A progress bar that appears only once the work has taken a while."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress(show: bool) -> Iterator[Callable[[str, float], None]]:
    """Yields a function that takes a description and the fraction done."""
    if not show:
        yield lambda text, done: None
        return
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    # Redirecting output would swap sys.stdout, which belongs to every thread.
    quiet = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
    bar = Progress(*columns, console=Console(stderr=True), **quiet)  # type: ignore[arg-type]
    task, began = bar.add_task("", total=1.0), None

    def report(text: str, done: float) -> None:
        nonlocal began
        # Counted from the first report, so that compiling is not taken for long work.
        began = began or time.monotonic()
        if time.monotonic() - began >= QUIET_SECONDS:
            bar.start()
            bar.update(task, completed=done, description=text, refresh=True)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
