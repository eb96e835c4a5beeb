"""Categorical columns, and the slips that spreadsheets leave in them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from formulae.categorical import Encoding, Treatment

from pymc_exactbox.likelihood.messages import listed, warn

# Digits with any separators, sign, currency or unit: "1,5", "1 200", "(3.2)", "$4", "12 kg".
_NUMBER_LIKE = re.compile(
    r"['(<>]?\s*[-+\u2212]?[$\u20ac\u00a3]?\s*[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?"
    r"\s*([-)%$\u20ac\u00a3]|[a-zA-Z]{1,3})?"
)
_COMMA_NUMBER = re.compile(r"[-+\u2212]?[\d.\s]*,\d[\d,.]*([eE][-+]?\d+)?")
_MISSING_MARKS = {"na", "n/a", "n.a.", "nan", "null", "none", "missing", ".", "-", "?"}
# Text with more distinct numbers than this is a measurement, not a set of labels.
_MOST_NUMBERED_LEVELS = 20


@dataclass(frozen=True, eq=False)
class Labels:
    """A code per row into sorted `levels`, all of which occur.

    `is_declared` is False for plain text, which may be numbers that were misread.
    """

    name: str
    codes: np.ndarray
    levels: pd.Index
    is_declared: bool = True
    encoding: Encoding = field(default_factory=Treatment)

    def texts(self) -> list[str]:
        return [str(level) for level in self.levels.tolist()]

    def values(self) -> np.ndarray:
        return self.levels.to_numpy()[self.codes]

    def codes_among(self, levels: pd.Index) -> np.ndarray:
        """Codes into other levels, or -1. Matching by text lets 308 find "308"."""
        position = {str(level): code for code, level in enumerate(levels.tolist())}
        return np.array([position.get(text, -1) for text in self.texts()], np.int64)[self.codes]


def as_labels(name: str, values: pd.Series | np.ndarray, *, is_declared: bool = True) -> Labels:
    if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
        values = pd.Series(values).map(str)
    codes, found = pd.factorize(values, sort=True)
    levels = pd.Index(np.asarray(found) if isinstance(found.dtype, pd.CategoricalDtype) else found)
    # One missing value turns a column of whole numbers into floats.
    if levels.dtype.kind == "f" and np.all((levels % 1 == 0) & (np.abs(levels) < 2**53)):
        levels = levels.astype(np.int64)
    return Labels(name, codes.astype(np.int64, copy=False), levels, is_declared)


def interaction(name: str, parts: Sequence[Labels]) -> Labels:
    """The combinations that occur, labelled "a:b"."""
    joint = parts[0]
    for part in parts[1:]:
        size = len(part.levels)
        codes, pairs = pd.factorize(joint.codes * size + part.codes, sort=True)
        first, second = joint.texts(), part.texts()
        levels = pd.Index([f"{first[pair // size]}:{second[pair % size]}" for pair in pairs])
        joint = Labels(name, codes.astype(np.int64, copy=False), levels)
    return joint


def warn_of_near_duplicates(labels: Labels) -> None:
    if labels.levels.dtype.kind in "iufbMm":
        return
    spellings: dict[str, list[str]] = {}
    for text in labels.texts():
        key = "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")
        key = key if key.isprintable() else "".join(filter(str.isprintable, key))
        spellings.setdefault(key, []).append(text)
    clashes = [texts for texts in spellings.values() if len(texts) > 1]
    if clashes:
        more = f" (and {len(clashes) - 1} more such sets)" if len(clashes) > 1 else ""
        warn(
            f"column {labels.name!r} has labels that differ only in case or spaces (or dots): "
            f"{listed(clashes[0])}{more}. They are kept as different levels; if they are the "
            "same, clean them with .str.strip().str.lower()."
        )


def check_not_numbers(labels: Labels) -> None:
    """Refuse a predictor whose text is plainly numbers, and warn where it may be."""
    if labels.is_declared:
        return
    texts = [text.strip() for text in labels.texts()]
    numbers = [text for text in texts if _NUMBER_LIKE.fullmatch(text)]
    others = [text for text in texts if not _NUMBER_LIKE.fullmatch(text)]
    words = [text for text in others if text.casefold() not in _MISSING_MARKS and text[0] != "#"]
    if len(numbers) < max(4 * len(words), 1):
        return
    counts = dict(zip(texts, np.bincount(labels.codes).tolist(), strict=True))
    are_slips = any(counts[text] == 1 for text in words)
    advice = f"If they are labels, write factor({labels.name})."
    has_comma = any(_COMMA_NUMBER.fullmatch(text) for text in numbers)
    if has_comma or are_slips or len(words) < len(others) or len(numbers) > _MOST_NUMBERED_LEVELS:
        raise ValueError(f"{not_numeric(labels)} {advice}")
    warn(
        f"column {labels.name!r} holds numbers as text ({listed(texts, 3)}), and is treated as "
        f"categorical. If they are numbers, convert them with pd.to_numeric. {advice}"
    )


def not_numeric(labels: Labels) -> str:
    """Why this column cannot be used as numbers, and the likely cure."""
    name, texts = labels.name, labels.texts()
    unreadable = [text for text in texts if not _is_float(text)]
    if not unreadable:
        held = "is categorical" if labels.is_declared else "holds numbers as text"
        return f"column {name!r} {held}, such as {texts[0]!r}. Convert it with pd.to_numeric."
    commas = [text for text in unreadable if _COMMA_NUMBER.fullmatch(text.strip())]
    if commas:
        return (
            f"column {name!r} holds numbers as text, such as {commas[0]!r}. Read the file with "
            "decimal=',' or thousands=',', whichever the comma means."
        )
    return (
        f"column {name!r} holds text where numbers are needed: {listed(unreadable, 3)}. Correct "
        "those values, or name them in na_values= if they mean missing."
    )


def _is_float(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False
