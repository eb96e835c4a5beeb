"""The columns that a model reads, and the rows in which they are complete."""

import unicodedata
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_exactbox.likelihood.design import Data
from pymc_exactbox.likelihood.formula.dates import AS_DAYS
from pymc_exactbox.likelihood.formula.labels import Labels, as_labels
from pymc_exactbox.likelihood.formula.syntax import in_formula
from pymc_exactbox.likelihood.messages import listed, nearest, suggestion

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal"}


def as_frame(data: Data) -> pd.DataFrame:
    if isinstance(data, Mapping):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas DataFrame, not {type(data).__name__}")
    if len(data) == 0:
        raise ValueError("the data are empty: there are no rows")
    return data


def column_keys(data: pd.DataFrame) -> dict[str, Hashable]:
    """Formulas are read in composed Unicode, and need not repeat the spaces around a name."""
    keys = {unicodedata.normalize("NFC", str(key)): key for key in data.columns.tolist()}
    return {name.strip().lstrip("\ufeff"): key for name, key in keys.items()} | keys


class Columns:
    """`is_required` says for each name whether a row without it is dropped at once.

    `arrays` are further columns that came as arguments, by the argument's name. Values cover all
    rows; `kept`, `index` and the length are those of the complete ones.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        is_required: Mapping[str, bool],
        arrays: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        keys, arrays = column_keys(data), arrays or {}
        self.series = {
            name: _aligned(name, arrays[name], data.index)
            if name in arrays
            else find(data, keys, name)
            for name in is_required
        }
        self.is_missing = {name: _is_missing(series) for name, series in self.series.items()}
        self.missing: dict[str, int] = {}
        self.kept, self.index, self._all = np.ones(len(data), bool), data.index, data.index
        for name, rows in self.is_missing.items():
            if is_required[name]:
                self.drop(name, rows)
        self._labels: dict[str, Labels] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.series

    def drop(self, cause: str, rows: np.ndarray) -> None:
        if rows.any():
            self.missing[cause] = max(int(rows.sum()), self.missing.get(cause, 0))
            self.kept = self.kept & ~rows
            self.index = self._all[self.kept]

    def require_rows(self) -> None:
        if not len(self):
            worst = sorted(self.missing, key=self.missing.__getitem__, reverse=True)
            raise ValueError(f"no rows are left: each has a missing value, in {listed(worst)}")

    def _cells(self, name: str) -> tuple[pd.Series, str]:
        """A column without its blanks, and what it holds. A note in a dropped row does no harm."""
        series, is_blank = self.series[name], self.is_missing[name]
        content = ""
        if series.dtype == object:
            content = pd.api.types.infer_dtype(series[self.kept & ~is_blank])
            if content != "string" and not content.endswith("mixed") and self.missing:
                is_note = np.array([isinstance(cell, str) for cell in series])
                is_blank = is_blank | (is_note & ~self.kept)
        has_blank_text = series.dtype.kind == "O" and is_blank.any()
        return series.mask(is_blank) if has_blank_text else series, content

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            series = self._cells(name)[0]
            is_text = series.dtype.kind == "O" and not isinstance(series.dtype, pd.CategoricalDtype)
            self._labels[name] = replace(as_labels(name, series), cells=series if is_text else None)
        return self._labels[name]

    def value(self, name: str) -> np.ndarray | Labels:
        """Floats, truth values or labels."""
        series, content = self._cells(name)
        kind = (
            "f"
            if content in _NUMERIC_OBJECTS
            else "b"
            if content == "boolean"
            else series.dtype.kind
        )
        if kind in "Mmc":
            cure = "Take its real part" if kind == "c" else AS_DAYS.format(in_formula(name))
            raise ValueError(f"column {name!r} has type {series.dtype}. {cure}.")
        if kind not in "iufb":
            return self.labels(name)
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return np.ma.masked_array(values == 1, np.isnan(values)) if kind == "b" else values

    def days(self, name: str) -> np.ndarray | None:
        """Of a duration, or from 1970 to a date; None for any other column."""
        series, content = self._cells(name)
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if series.dtype.kind == "M" or content in ("date", "datetime"):
            series = pd.to_datetime(series, utc=True) - pd.Timestamp(0, tz="UTC")
        elif series.dtype.kind != "m" and content != "timedelta":
            return None
        seconds = pd.to_timedelta(series).dt.total_seconds()
        return seconds.to_numpy(float, na_value=np.nan) / 86400.0


def find(data: pd.DataFrame, keys: dict[str, Hashable], name: str) -> pd.Series:
    if name not in keys:
        hint = suggestion(name, data.columns.tolist(), "columns")
        top = enumerate(data.head(20).reset_index(allow_duplicates=True).to_numpy().tolist(), 1)
        below = [place for place, row in top if name in (str(cell).strip() for cell in row)]
        if len(data.columns) == 1 and any(mark in str(data.columns[0]) for mark in ";,\t|"):
            hint += " It looks as if the file was read with the wrong sep=."
        elif data.columns.nlevels > 1:
            hint = "The header has several rows: keep one with data.columns.get_level_values."
        elif name in data.index.names:
            hint = "It is in the index: use data.reset_index()."
        elif below and not nearest(name, keys):
            hint += f" The names may be below the header: read the file with header={below[0]}."
        elif name in ("T", "F"):
            hint += " For a truth value, write TRUE or FALSE."
        raise ValueError(f"the data have no column {name!r}. {hint}")
    series = data[keys[name]]
    if isinstance(series, pd.DataFrame):
        raise ValueError(f"the data have {series.shape[1]} columns named {name!r}")
    return series


def _aligned(name: str, values: ArrayLike, index: pd.Index) -> pd.Series:
    if np.shape(values) != index.shape:
        is_names = isinstance(values, list | tuple) and all(isinstance(v, str) for v in values)
        hint = "; sampling weights by level go in survey_weights=" * is_names
        raise ValueError(
            f"{name.rstrip('=')} must be a column name or hold one value per row: it has shape "
            f"{np.shape(values)}, and the data have {len(index):,} rows{hint}"
        )
    if not isinstance(values, pd.Series):
        return pd.Series(values, index=index)
    if not values.index.equals(index):
        if not (values.index.is_unique and index.isin(values.index).all()):
            raise ValueError(
                f"{name} is a Series whose index differs from the data's; pass its .to_numpy() "
                "to match the rows by position"
            )
        return values.reindex(index)
    return values


def _is_missing(series: pd.Series) -> np.ndarray:
    """Blank text counts: it is how a spreadsheet leaves a label out."""
    if series.dtype.kind != "O":
        return np.asarray(pd.isna(series.array))
    codes, levels = pd.factorize(series)
    blank = [isinstance(level, str) and not level.strip() for level in levels.tolist()]
    return np.array([*blank, True])[codes]
