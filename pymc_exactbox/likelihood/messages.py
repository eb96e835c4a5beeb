"""Warnings, and the wording that errors share."""

import contextlib
import difflib
import functools
import inspect
import warnings
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path

_OWN_FRAMES = str(Path(__file__).parents[1]), contextlib.__file__, functools.__file__


def warn(message: str) -> None:
    """A `UserWarning` that points at the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FRAMES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 8) -> str:
    texts = [repr(str(item)) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: object, known: Iterable[object], noun: str) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_key = {str(item).strip().casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_key, n=1, cutoff=0.75)
    if close:
        return f"Did you mean {by_key[close[0]]!r}?"
    return f"The {noun} are {listed(by_key.values(), 12)}." if by_key else f"There are no {noun}."


def check_count(option: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}")


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{option} must be one of {listed(choices, 20)}, not {value!r}")
