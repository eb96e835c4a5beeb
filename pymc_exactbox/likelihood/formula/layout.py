"""Signs that a table was laid out for reading: rows of totals, and labels written only once."""

import re

import numpy as np
import pandas as pd

from pymc_exactbox.likelihood.formula.columns import Columns
from pymc_exactbox.likelihood.formula.slips import check_numbers
from pymc_exactbox.likelihood.formula.words import SUMMARIES
from pymc_exactbox.likelihood.messages import counted, warn

# A cell may show a total to fewer digits than it has.
_ROUNDING = 3e-3
_LAST_ROWS = 5
_STANDS_OUT = 1.5


@np.errstate(all="ignore")
def check_layout(data: pd.DataFrame, columns: Columns, responses: set[str], uses_all: bool) -> None:
    """With `uses_all`, a transform has read the incomplete rows too."""
    is_odd, is_named = _odd_labels(columns)
    found = dict.fromkeys(np.flatnonzero(is_named).tolist(), "by its label")
    for name, series in columns.series.items():
        is_missing = columns.is_missing[name]
        if name not in responses and name in columns.missing:
            _warn_if_written_once(name, series, is_missing)
        if series.dtype.kind not in "iuf" and (series.dtype != object or name not in responses):
            continue
        values = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
        rows = np.flatnonzero(np.isfinite(values))
        if len(kept := rows[columns.kept[rows]]):
            check_numbers(name, values[kept], data.index[kept])
        if len(rows) > 4 and (name in responses or is_odd.any()):
            odd, values = is_odd[rows], values[rows]
            is_sum = _sums(values, odd)
            # A design can make a covariate the sum or the mean of others.
            kinds = {"sum": is_sum & odd}
            if name in responses:
                kinds = {"sum": is_sum, "mean": _means(values, odd, is_sum)}
            for kind, is_found in kinds.items():
                reason = f"as its {name} is the {kind} of others"
                found = dict.fromkeys(rows[is_found].tolist(), reason) | found
    if places := sorted(place for place in found if uses_all or columns.kept[place]):
        _warn_of_totals(data, columns, places, found[places[0]])


def _at_an_edge(size: int) -> np.ndarray:
    is_edge = np.zeros(size, bool)
    is_edge[:1] = is_edge[-_LAST_ROWS:] = True
    return is_edge


def _odd_labels(columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Rows with a label of their own where labels repeat, and those whose label says "total"."""
    is_odd, is_named = np.zeros((2, len(columns.kept)), bool)
    for name, series in columns.series.items():
        if series.dtype.kind == "O":
            labels = columns.labels(name)
            counts = np.bincount(labels.codes + 1)[labels.codes + 1]
            is_alone = (counts == 1) & (labels.codes >= 0)
            is_odd |= is_alone & (is_alone.mean() < 0.25)
            for row in np.flatnonzero(is_alone & _at_an_edge(len(counts))):
                # A whole word, since "All Saints" and "Mean Creek" are names.
                text = str(series.iloc[row]).casefold().strip(" :.*")
                is_named[row] |= text in SUMMARIES or bool(re.search(r"\b(sub)?total", text))
    return is_odd, is_named


def _sums(values: np.ndarray, is_odd: np.ndarray) -> np.ndarray:
    """The rows that are the sum of others, where that is too much for chance."""
    size, total, unit = np.abs(values), values.sum(), _last_digit(values)
    ranked, noise = np.sort(size)[::-1], 1e-12 * size.sum()
    above = np.append(np.full(4, np.inf), np.maximum.accumulate(size)[3:-1])
    is_apart = is_odd.copy()
    is_apart[[0, -1]] = True
    rows = np.flatnonzero(is_apart | (size > _STANDS_OUT * above) | (size > ranked[1]))
    own, is_sum = values[rows], np.zeros(len(values), bool)
    # Against all other rows, those above, and those with ordinary labels.
    for others, largest, may_be_rounded in (
        (total - own, ranked[1], is_apart[rows]),
        (np.cumsum(values)[rows] - own, above[rows], is_apart[rows]),
        (total - values[is_odd].sum(), size[~is_odd].max(initial=0.0), is_odd[rows]),
    ):
        gap, stands_out = np.abs(own - others), size[rows] > _STANDS_OUT * largest
        is_near = (gap <= _ROUNDING * size[rows]) & (size[rows] > 9 * unit)
        is_exact = (gap <= noise) & (size[rows] >= 1000 * unit)
        is_sum[rows] |= is_near & may_be_rounded & stands_out
        is_sum[rows] |= is_exact & (may_be_rounded | stands_out)
    # Subtotals: the largest rows add up to all the rest, with or without a grand total.
    top = ranked[1 : len(values) // 3 + 1]
    for least in top[:-1][top[:-1] > _STANDS_OUT * top[1:]]:
        is_large = size >= least
        gaps = np.abs(values[is_large].sum() - np.array([1 / 2, 2 / 3]) * total)
        if gaps.min() <= noise and len(np.unique(size[~is_large])) > 4:
            is_sum |= is_large
    return is_sum


def _means(values: np.ndarray, is_odd: np.ndarray, is_sum: np.ndarray) -> np.ndarray:
    is_suspect = is_odd & _at_an_edge(len(values))
    if not is_suspect.any() or len(body := values[~is_odd & ~is_sum]) < 5:
        return np.zeros(len(values), bool)
    reach = _ROUNDING * body.std()
    return is_suspect & (np.abs(values - body.mean()) < reach) & (reach > 0.1 * _last_digit(values))


def _last_digit(values: np.ndarray) -> float:
    ends = np.append(values[:200], values[-200:])
    return 10.0 ** -next((d for d in range(7) if np.array_equal(ends, ends.round(d))), 7)


def _warn_of_totals(data: pd.DataFrame, columns: Columns, places: list[int], reason: str) -> None:
    first = places[0]
    cells = {name: series.iloc[first] for name, series in columns.series.items()}
    cells |= {str(name): cell for name, cell in data.iloc[first].items() if str(name) not in cells}
    texts = [f"{name} = {str(cell)!r}" for name, cell in cells.items() if isinstance(cell, str)]
    label = f" ({', '.join(texts[:4])})" if texts else ""
    more = f" (with {counted(len(places) - 1, 'more such row')})" if len(places) > 1 else ""
    cure = f"drop(index={data.index[places[:50]].tolist()})"
    if not (data.index.is_unique and data.index.dtype.kind in "iuO"):
        cure = f"iloc[np.delete(np.arange(len(data)), {places[:50]})]"
    warn(
        f"row {data.index[first]}{label} looks like a row of totals or means, {reason}{more}. It "
        f"is fitted as data. If it is not, use data = data.{cure}."
    )


def _warn_if_written_once(name: str, series: pd.Series, is_missing: np.ndarray) -> None:
    """As merged cells leave it: on the first row of each run, or on the last."""
    written = series[~is_missing]
    if len(written) < 2 or is_missing.mean() < 0.2:
        return
    is_label = series.dtype.kind == "O" or written.is_monotonic_increasing
    is_isolated = np.mean(np.append(is_missing[1:], True)[~is_missing]) > 0.7
    if (is_label and written.is_unique) or (is_isolated and not is_missing[[0, 1, -1]].all()):
        column = f"data[{name!r}]"
        blanks = f".mask({column}.str.strip() == '')" * bool(series.isna().sum() < is_missing.sum())
        where, fill = (
            ("last", "bfill") if is_missing[0] and not is_missing[-1] else ("first", "ffill")
        )
        warn(
            f"column {name!r} is blank in {is_missing.sum():,} of {len(series):,} rows, which are "
            f"dropped. If each value, such as {str(written.iloc[0])!r}, is written only on "
            f"the {where} of its rows, use {column} = {column}{blanks}.{fill}()."
        )
