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


def nearest(name: object, known: Iterable[object]) -> str | None:
    by_key = {str(item).strip().casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_key, n=1, cutoff=0.75)
    return by_key[close[0]] if close else None


def suggestion(name: object, known: Iterable[object], noun: str) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    known = list(dict.fromkeys(known))
    if close := nearest(name, known):
        return f"Did you mean {close!r}?"
    return f"The {noun} are {listed(known, 12)}." if known else f"There are no {noun}."


def check_count(option: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{option} must be a whole number of at least {least}, not {value!r}")


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{option} must be one of {listed(choices, 20)}, not {value!r}")
