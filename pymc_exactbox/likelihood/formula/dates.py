"""Dates and times that arrive as text, in any language."""

import re
import unicodedata
import warnings

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pymc_exactbox.likelihood.formula.words import MONTHS

AS_DAYS = "For a trend, write as.numeric({}), which counts days"

_YEAR, _DAY, _MONTH = r"(1[6-9]|2[0-6])\d\d", r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])"
_SEP, _ANY_WORD = r"\s?[-/.\s]\s?", r"[^\d\s,./-]{3,}"
_NAME = rf"({'|'.join(MONTHS)})[^\W\d]{{0,7}}\.?"
_NTH, _OF = _DAY + r"(st|nd|rd|th|er|º|o|\.)?", r"[-/\s]*(de |of )?"
_FORMS = [
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])|-?\d+ days?,? \+?\d\d?:\d\d:[\d.]+",
    rf"{_YEAR}{_SEP}{_MONTH}({_SEP}{_DAY})?\.?",
    rf"({_DAY}{_SEP}{_MONTH}|{_MONTH}{_SEP}{_DAY}){_SEP}({_YEAR}|\d\d)\.?",
    rf"\d\d[-/]{_MONTH}[-/]{_DAY}|{_MONTH}[-/.]{_YEAR}|[0-3]\d/[0-3]\d|{_DAY}\.{_MONTH}\.",
    rf"{_NTH}{_OF}{_ANY_WORD}\.?,?{_OF}{_YEAR}(\s?[^\W\d]\.?)?|{_ANY_WORD}\.? {_NTH}, ?{_YEAR}",
    rf"{_YEAR}\.?[-/\s]{_ANY_WORD}\.?[-/\s]{_NTH}|{_YEAR}[-/\s]{_NAME}",
    rf"{_NTH}{_OF}{_NAME}({_OF}\d\d)?|{_NAME}[-/\s']+(de )?({_NTH}(,? {_YEAR})?|\d\d|{_YEAR})",
    rf"{_YEAR}[-\s]?([qtk][1-4]|m{_MONTH}|-w[0-5]\d(-\d)?)|[qtk][1-4][-/\s]{_YEAR}",
    rf"(\D{{0,2}}\d+\s?[年년]\s?{_MONTH}\s?[月월]|{_MONTH}\s?[月월](?=.))(\s?{_DAY}\s?[日일号])?",
]
_CLOCK = r"[0-2]?\d[:h][0-5]\d(:[0-5]\d([.,]\d+)?)?\s?([ap]\.?m\.?)?\s?(z|utc|[-+]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"([^\d\s]{{2,13}}[.,] |[^\d\s]{{2,13}} (?=\d+\D+\d+\D+\d|\d+\.? \D+ \d{{4}}|{_NAME} \d+ ))?"
    rf"({'|'.join(_FORMS)})([t,\s]+{_CLOCK})?|(?=[0-2]\d:|.*:.*:|.*[mh]){_CLOCK}"
)
# A day, a month and a year leave no doubt, whatever follows: a weekday, an hour or a zone.
_WHOLE_DATE = re.compile(
    rf"([^\d\s]{{2,13}} )?({_YEAR}\s?[-/._年년]\s?{_MONTH}\s?[-/._月월]\s?{_DAY}"
    rf"|{_DAY}[-/._]{_DAY}[-/._]({_YEAR}|\d\d(?= ))|{_NTH}{_OF}{_NAME}{_OF}{_YEAR}"
    rf"|{_NAME} +{_NTH},? (.* )?{_YEAR})([t\s,(日일].*)?"
)


def is_date(text: str) -> bool:
    text = unicodedata.normalize("NFKC", text).strip().casefold()
    if not text.isascii():
        text = "".join(str(unicodedata.decimal(symbol, symbol)) for symbol in text)
    # "2019.5" is a number.
    if len(text) > 80 or re.fullmatch(r"\d+\.\d+", text):
        return False
    return bool(_DATE.fullmatch(text) or _WHOLE_DATE.fullmatch(text))


def date_advice(name: str, written: str, cells: pd.Series) -> str:
    """How to turn a column of dates into days. `written` is its name in a formula."""
    as_days = AS_DAYS.format(written)
    if pd.api.types.infer_dtype(cells) in ("date", "datetime", "timedelta", "period"):
        return f"{as_days}."
    every = cells.dropna().astype(str).unique()
    texts = pd.Series([text for text in every if is_date(text)])
    rest = ", errors='coerce'" * (len(texts) < len(every))
    guesses = ["%Y-%m-%d", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%b-%y", "%H:%M"]
    guesses += ["%d%b%y", "%d/%b/%Y", "%Y_%m_%d", "%Hh%M"]
    guesses += ["%H:%M:%S", "%I:%M %p", "%Y年%m月%d日", "%Y년 %m월 %d일"]
    readings: dict[tuple[pd.Timestamp, ...], str] = {}
    with warnings.catch_warnings(action="ignore"):
        for is_day_first in (False, True):
            guess = guess_datetime_format(texts[0], dayfirst=is_day_first)
            guesses += [guess] if guess and not re.match("%Y.%d", guess) else []
        for guess in guesses:
            dates = pd.to_datetime(texts, format=guess, errors="coerce", utc=True)
            if dates.notna().all():
                readings.setdefault(tuple(dates), guess)
    first, *others = [*map(repr, readings.values())] or ["..."]
    step = f"data[{name!r}] = pd.to_datetime(data[{name!r}], format={first}{rest})"
    if others:
        step += f", or with format={others[0]} if that is the order of day and month"
    elif not readings:
        step += ", after writing them all in one way, with months as numbers"
    return f"{as_days}, after {step}."
