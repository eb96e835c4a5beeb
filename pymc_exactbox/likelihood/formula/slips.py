"""The slips that spreadsheets leave in cells, and cures that work."""

import re
import unicodedata
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd

from pymc_exactbox.likelihood.formula.dates import AS_DAYS, date_advice, is_date
from pymc_exactbox.likelihood.formula.labels import Labels, spelled
from pymc_exactbox.likelihood.formula.syntax import in_formula
from pymc_exactbox.likelihood.formula.words import MISSING_MARKS, MISSING_WORDS, SUMMARIES
from pymc_exactbox.likelihood.messages import counted, listed, warn

# Digits with any separators, sign, currency or unit: "1,5", "1 200", "(3.2)", "$4", "12 kg".
_NUMBER_LIKE = re.compile(
    r"['(<>]?\s*[-+\u2212]?[$\u20ac\u00a3]?\s*[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?"
    r"\s*([-)%$\u20ac\u00a3]|[a-zA-Z]{1,3})?"
)
_WITH_ANY_UNIT = re.compile(r"[-+]?\d+(\.\d+)?\s*[^\d\s.,-]\D{0,11}")
# "#REF!", "#N/A", "#WERT!", "#¡DIV/0!" and "Err:502", but neither "#12" nor "#blue".
_ERROR_CELL = re.compile(r"#[¡¿]?[^\W\d][\w./\s]*[!?]|#[^\W\d]/[^\W\d]|(Err|Fehler):\s?5\d\d")
_NUMBERED_NAME = re.compile(r"[^\W\d][\w -]*\d")
_FILLER = re.compile(r"[xX]+|0|-?9+|-1|#[A-Z_]+|[=~^+\u00d7]+|N[CDKR]")
# Terminal colours, HTML and Markdown's bold.
_MARKUP = re.compile(
    r"\x1b\[[\d;]*m|</?(b|i|u|p|em|br|span|strong)( [^<>]*)?/?>|&nbsp;|^\*\*(.+)\*\*$"
)
_MISSING_CODES = {-9, *(sign * (10**digits - 1) for sign in (1, -1) for digits in range(2, 7))}
# Text with more distinct numbers than this is a measurement, not a set of labels.
_MOST_NUMBERED_LEVELS = 20


def _bare(text: str) -> str:
    return (
        "".join(unicodedata.normalize("NFKC", text).casefold().split()).strip("<>()[]").rstrip(".*")
    )


def _is_mark(text: str) -> bool:
    """Punctuation alone, a spreadsheet's error, or a usual abbreviation of "missing"."""
    kinds = {unicodedata.category(symbol)[0] for symbol in text.replace("\u2212", "-")}
    is_punctuation = kinds <= set("PZC") or text.strip() == "\ufffd"
    return (
        is_punctuation or bool(_ERROR_CELL.fullmatch(text.strip())) or _bare(text) in MISSING_MARKS
    )


def check_labels(labels: Labels, *, is_group: bool) -> None:
    if labels.levels.dtype.kind not in "iufbMm":
        _warn_of_marks(labels, is_group)
        _warn_of_near_duplicates(labels)
        if is_group:
            _warn_of_margins(labels)


def _warn_of_margins(labels: Labels) -> None:
    """A pivot table's "All" or "Total". A single such row is found with the layout."""
    for text, count in zip(labels.texts(), np.bincount(labels.codes).tolist(), strict=True):
        if count > 1 and text.casefold().strip(" :") in SUMMARIES:
            warn(
                f"column {labels.name!r} has {text!r} in {count:,} rows, taken as a group like any "
                f"other. If they are totals or means, use "
                f"data = data[data[{labels.name!r}] != {text!r}]."
            )


def _warn_of_marks(labels: Labels, is_group: bool) -> None:
    texts = labels.texts()
    suspects = [text for text in texts if not _NUMBERED_NAME.fullmatch(text)]
    marks = [text for text in suspects if _is_mark(text)]
    if is_group:
        marks += [text for text in suspects if _bare(text) in MISSING_WORDS and text not in marks]
        # Among names, "0", "xx" or "#SPILL" is none; among "1", "aa" or "#RED" it may be.
        odd = [text for text in suspects if _FILLER.fullmatch(text.strip()) and text not in marks]
        rest = set(texts).difference(odd, marks)
        marks += odd * all(len(t) > 3 and t[0].isalpha() for t in rest) * (len(rest) > len(odd))
    others = set(texts).difference(marks)
    # Beside "+", a "-" is a result; beside "EU" or "Ca", "NA" is a place or an element.
    if any(text.strip() == "+" for text in others):
        marks = [text for text in marks if _bare(text).strip("-\u2212\u2013")]
    if all(text.isalpha() and len(text) <= 4 for text in others) and any(
        len(t) == 2 for t in others
    ):
        marks = [text for text in marks if text not in ("NA", "Na")]
    if marks and others:
        count = int(np.isin(labels.codes, [texts.index(mark) for mark in marks[:20]]).sum())
        column = f"data[{labels.name!r}]"
        warn(
            f"column {labels.name!r} has {listed(marks, 20)} in {counted(count, 'row')}, taken as "
            f"a {'group' if is_group else 'level'} like any other. If that means missing, use "
            f"{column} = {column}.mask({column}.isin({marks[:20]!r})); if it means the same as "
            "above, add .ffill()."
        )


def _spelling(text: str) -> str:
    if text.isascii() and text.isalnum() and text[0] != "0":
        return text.lower()
    text = _MARKUP.sub(lambda found: found[3] or "", text)
    key = "".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".?")
    key = key if key.isprintable() else "".join(filter(str.isprintable, key))
    return whole[1] if (whole := re.fullmatch(r"'?0*(\d+)(\.0)?", key)) else key


def _warn_of_near_duplicates(labels: Labels) -> None:
    spellings: dict[str, list[str]] = {}
    for text in labels.texts():
        spellings.setdefault(_spelling(text), []).append(text)
    clashes = [texts for texts in spellings.values() if len(texts) > 1]
    if not clashes:
        return
    cures: dict[str, Callable[[str], str]] = {
        ".str.strip()": str.strip,
        ".str.strip().str.lower()": lambda text: text.strip().lower(),
        ".str.normalize('NFKC')": lambda text: unicodedata.normalize("NFKC", text),
    }
    merged = {text: texts[0] for texts in clashes[:20] for text in texts[1:]}
    working = (c for c, f in cures.items() if all(len({*map(f, texts)}) == 1 for texts in clashes))
    cure = next(working, f".replace({merged!a})")
    more = f" (and {len(clashes) - 1} more such sets)" if len(clashes) > 1 else ""
    column = f"data[{labels.name!r}]"
    warn(
        f"column {labels.name!r} has labels that differ only in case or spaces (or formatting): "
        f"{listed(clashes[0])}{more}. They are kept as different levels; if they are the same, "
        f"use {column} = {column}.astype('string'){cure}"
    )


def check_numbers(name: str, values: np.ndarray, index: pd.Index) -> None:
    """Warn of a code such as -999 that lies far from all the other values."""
    for code in _MISSING_CODES.intersection([values.min(), values.max()]):
        rest = values[values != code]
        gap = np.abs(rest - code).min(initial=np.inf)
        if len(np.unique(rest)) > 3 and (
            gap > 3.0 * np.ptp(rest) or (code < -9 and rest.min() >= 0)
        ):
            column = f"data[{name!r}]"
            warn(
                f"column {name!r} is {code:.0f} in {counted(len(values) - len(rest), 'row')}, "
                f"first in row {index[np.argmax(values == code)]}, far from its other values. If "
                f"it means missing, use {column} = {column}.replace({code:.0f}, np.nan)."
            )


def check_not_packed_dates(name: str, values: np.ndarray) -> None:
    """20240131 and 20240201 are a day apart."""
    is_in_range = 19000101 <= values.min() <= values.max() <= 21001231 and np.ptp(values // 100)
    if is_in_range and all(is_date(spelled(value)) for value in np.unique(values)):
        column = f"data[{name!r}]"
        warn(
            f"column {name!r} seems to hold dates, such as {values[0]:.0f}, and is taken as plain "
            f"numbers. {AS_DAYS.format(in_formula(name))}, after {column} = pd.to_datetime("
            f"{column}.astype('Int64').astype('string'), format='%Y%m%d')."
        )


def _are_dates(texts: list[str]) -> bool:
    sample = [text for text in texts[:: 1 + len(texts) // 200] if not _is_mark(text)]
    return sum(map(is_date, sample)) > 0.7 * len(sample)


def check_not_numbers(labels: Labels) -> None:
    """Refuse a predictor whose text is plainly numbers, and warn where it may be, or is dates."""
    if labels.cells is None:
        return
    texts = [text.strip() for text in labels.texts()]
    advice = f"If they are labels, write factor({in_formula(labels.name)})."
    if _are_dates(texts):
        warn(f"{not_numeric(labels)} As it is, its {len(texts):,} values are categories. {advice}")
        return
    numbers = [text for text in texts if _NUMBER_LIKE.fullmatch(text)]
    others = [text for text in texts if not _NUMBER_LIKE.fullmatch(text)]
    words = [text for text in others if not _is_mark(text) and _bare(text) not in MISSING_WORDS]
    has_units = len(numbers) > 1 and _rows_of_units(labels.cells) > 0
    if len(numbers) < max(4 * len(words), 1) and not has_units:
        is_measured = len(texts) > _MOST_NUMBERED_LEVELS or any("." in text for text in texts)
        if is_measured and all(map(_WITH_ANY_UNIT.fullmatch, texts)) and _number_format("", texts):
            warn(f"{not_numeric(labels)} As it is, it is treated as categorical. {advice}")
        return
    counts = dict(zip(texts, np.bincount(labels.codes).tolist(), strict=True))
    are_slips = any(counts[text] == 1 for text in words)
    has_comma = any(re.search(r",\d", text) for text in numbers)
    if has_comma or are_slips or len(words) < len(others) or len(numbers) > _MOST_NUMBERED_LEVELS:
        raise ValueError(f"{not_numeric(labels)} {advice}")
    warn(f"{not_numeric(labels)} As it is, it is treated as categorical. {advice}")


def _is_number(texts: pd.Series) -> np.ndarray:
    return np.isfinite(pd.to_numeric(texts.astype(object), errors="coerce").to_numpy(float))


def _rows_of_units(cells: pd.Series) -> int:
    """How many rows of text come before a column that holds only numbers."""
    texts = [str(cell).strip() for cell in cells.head(200).astype(object).fillna("0")]
    words = [i for i, text in enumerate(texts) if not _NUMBER_LIKE.fullmatch(text)]
    words = [i for i in words if i == 0 or not _is_mark(texts[i])]
    is_above = words and words[-1] < min(2, len(texts) - 3) and texts.count(texts[words[0]]) == 1
    return words[-1] + 1 if is_above else 0


def not_numeric(labels: Labels) -> str:
    """Why this column cannot be used as numbers, and the likely cure."""
    name, cells, column = labels.name, labels.cells, f"data[{labels.name!r}]"
    if cells is None:
        return (
            f"{name} is categorical, with levels such as {labels.texts()[0]!r}, where numbers are "
            "needed. as.numeric() numbers the levels; as.numeric(as.character()) reads them."
        )
    texts = cells.dropna().astype(str)
    if _are_dates(labels.texts()):
        example = next(filter(is_date, texts))
        advice = date_advice(name, in_formula(name), cells)
        return f"column {name!r} holds dates or times, such as {example!r}. {advice}"
    convert = f"{column} = pd.to_numeric({column}, errors='coerce')"
    if count := _rows_of_units(cells):
        units = listed(cells.head(count).dropna())
        return (
            f"column {name!r} holds text where numbers are needed: {units}, at the top. If that is "
            f"a row of units, read the file with skiprows={[*range(1, count + 1)]}. Otherwise "
            f"correct it, or make it missing with {convert}."
        )
    bad = texts[~_is_number(texts)]
    if bad.empty:
        return f"column {name!r} holds numbers as text, such as {texts.iloc[0]!r}. Use {convert}."
    numbers = texts[
        [any(p.fullmatch(t.strip()) for p in (_NUMBER_LIKE, _WITH_ANY_UNIT)) for t in texts]
    ]
    if cure := _number_format(column, numbers.str.strip().unique().tolist()):
        return f"column {name!r} holds numbers as text, such as {bad.iloc[0]!r}. {cure}"
    if numbers.empty:
        return f"column {name!r} holds text where numbers are needed: {listed(bad.unique(), 3)}."
    cause = " That row repeats the header." * (bad.iloc[0].strip() == name)
    return (
        f"column {name!r} holds text where numbers are needed: {listed(bad.unique(), 3)}, first in "
        f"row {bad.index[0]}.{cause} Correct those values, or make them missing with {convert}."
    )


def _number_format(column: str, numbers: list[str]) -> str:
    """The options of `read_csv` that read all these numbers, or how to take off their one unit."""
    if not numbers or _is_number(pd.Series(numbers)).all():
        return ""
    cures = []
    for decimal, thousands in product(".,", ["", *",.' \u2019\u00a0\u202f"]):
        whole = rf"\d+|\d{{1,3}}({re.escape(thousands)}\d{{2,3}})*{re.escape(thousands)}\d{{3}}"
        pattern = re.compile(rf"[-+]?({whole})?({re.escape(decimal)}\d*)?([eE][-+]?\d+)?", re.ASCII)
        is_used = any(thousands in text for text in numbers)
        if decimal != thousands and is_used and all(map(pattern.fullmatch, numbers)):
            options = [f"decimal={decimal!r}"] * (decimal == ",")
            options += [f"thousands={thousands!r}"] * bool(thousands)
            # The fast reader takes only one byte.
            cures.append(", ".join(options + ["engine='python'"] * (not thousands.isascii())))
    if cures:
        choice = ", whichever is meant" * (len(cures) > 1)
        return f"Read the file with {' or with '.join(cures)}{choice}."
    units = {re.sub(r"[-+]?[\d.]+", "", text, count=1).strip() for text in numbers} - {""}
    if len(units) == 1 and not (unit := units.pop())[-1].isdigit() and unit not in "<>":
        return f"Use {column} = pd.to_numeric({column}.str.replace({unit!r}, ''), errors='coerce')."
    return ""
