"""The columns that a model reads, on the rows where none of them is missing."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_exactbox.likelihood.design import Data
from pymc_exactbox.likelihood.formula.labels import Labels, as_labels
from pymc_exactbox.likelihood.messages import listed, suggestion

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
    """Formulas are read in composed Unicode, so column names must be too."""
    return {unicodedata.normalize("NFC", str(key)): key for key in data.columns.tolist()}


class Columns:
    """`arrays` are further columns that came as arguments, by the argument's name."""

    def __init__(
        self,
        data: pd.DataFrame,
        names: Iterable[str],
        arrays: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        keys = column_keys(data)
        self._series = {name: _find(data, keys, name) for name in dict.fromkeys(names)}
        for name, values in (arrays or {}).items():
            self._series[name] = _aligned(name, values, data.index)
        missing = {name: _is_missing(series) for name, series in self._series.items()}
        self.missing = {name: int(rows.sum()) for name, rows in missing.items() if rows.any()}
        self.kept = np.ones(len(data), bool)
        self.index = data.index
        if self.missing:
            self.kept = ~np.any(list(missing.values()), axis=0)
            self.index = data.index[self.kept]
            self._series = {name: series[self.kept] for name, series in self._series.items()}
        self._labels: dict[str, Labels] = {}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._series

    def require_rows(self) -> None:
        if not len(self):
            worst = sorted(self.missing, key=self.missing.__getitem__, reverse=True)
            raise ValueError(f"no rows are left: each has a missing value, in {listed(worst)}")

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            series = self._series[name]
            is_declared = isinstance(series.dtype, pd.CategoricalDtype) or series.dtype.kind != "O"
            self._labels[name] = as_labels(name, series, is_declared=is_declared)
        return self._labels[name]

    def value(self, name: str) -> np.ndarray | Labels:
        """Floats, booleans or labels."""
        series = self._series[name]
        kind = series.dtype.kind
        if series.dtype == object:
            content = pd.api.types.infer_dtype(series)
            kind = "f" if content in _NUMERIC_OBJECTS else "b" if content == "boolean" else kind
        if kind in "Mmc":
            cure = "Take its real part" if kind == "c" else "Convert it to a number, such as days"
            raise ValueError(f"column {name!r} has type {series.dtype}. {cure}.")
        if kind in "iufb":
            return series.to_numpy(dtype=bool if kind == "b" else float, copy=True)
        return self.labels(name)


def _find(data: pd.DataFrame, keys: dict[str, Hashable], name: str) -> pd.Series:
    if name not in keys:
        hint = suggestion(name, keys, "columns")
        if len(keys) == 1 and any(mark in next(iter(keys)) for mark in ";,\t|"):
            hint += " It looks as if the file was read with the wrong sep=."
        elif name in data.index.names:
            hint = "It is in the index: use data.reset_index()."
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
