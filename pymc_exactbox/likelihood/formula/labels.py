"""Categorical values, and their contrasts."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulae.transforms import Polynomial

from pymc_exactbox.likelihood.formula.limits import require
from pymc_exactbox.likelihood.messages import listed

CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")


class Contrast(NamedTuple):
    """One of R's `CONTRASTS`, or "Sum", which names columns by level. `base` is left out."""

    kind: str = "treatment"
    base: str | int | None = None

    def coding(self, name: str, levels: list[str]) -> tuple[np.ndarray, list[str]]:
        """A row for each level, and the names of the columns."""
        size = len(levels)
        numbers = [str(i) for i in range(1, size)]
        if self.kind == "helmert":
            return np.eye(size, size - 1, -1) * np.arange(1, size) - np.tri(
                size - 1, size
            ).T, numbers
        if self.kind == "poly":
            require(size - 1, "degrees in a polynomial or spline")
            names = [".L", ".Q", ".C", *(f"^{i}" for i in numbers[3:])]
            return Polynomial()(np.arange(float(size)), size - 1), names[: size - 1]
        base = 0 if self.kind == "treatment" else size - 1
        if self.base is not None:
            base = self.base if isinstance(self.base, int) else places(levels, [self.base])[0]
        if not 0 <= base < size:
            raise ValueError(f"the baseline of {name} is not among {listed(levels)}")
        matrix = np.delete(np.eye(size), base, axis=1)
        matrix[base] = -1.0 if self.kind.lower() == "sum" else 0.0
        return matrix, numbers if self.kind == "sum" else levels[:base] + levels[base + 1 :]


@dataclass(frozen=True, eq=False)
class Labels:
    """A code per row into `levels`, or -1 where the label is missing.

    `cells` is the column, if it is plain text: that may be numbers or dates that were misread.
    """

    name: str
    codes: np.ndarray
    levels: pd.Index
    cells: pd.Series | None = None
    contrast: Contrast = field(default_factory=Contrast)

    def texts(self) -> list[str]:
        return [str(level) for level in self.levels.tolist()]

    def values(self) -> np.ndarray:
        return pd.api.extensions.take(self.levels.to_numpy(), self.codes, allow_fill=True)

    def codes_among(self, levels: pd.Index) -> np.ndarray:
        """Codes into other levels, or -1. Matching by text lets 308 find "308"."""
        position = {_text(level): code for code, level in enumerate(levels.tolist())}
        codes = [position.get(_text(level), -1) for level in self.levels.tolist()]
        return self.recoded(codes, levels).codes

    def recoded(self, codes: Sequence[int] | np.ndarray, levels: pd.Index) -> Labels:
        """Given a new code for each old one."""
        return replace(self, codes=np.append(codes, -1).astype(np.int64)[self.codes], levels=levels)

    def on(self, rows: np.ndarray | None = None) -> Labels:
        """These rows, or all, with only the levels that occur in them."""
        part = self if rows is None or rows.all() else replace(self, codes=self.codes[rows])
        occurs = np.bincount(part.codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        if occurs.all():
            return part
        return part.recoded(np.cumsum(occurs) - 1, _whole(self.levels[occurs]))


def as_labels(name: str, values: pd.Series | np.ndarray) -> Labels:
    series = pd.Series(values, copy=False)
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, found = series.cat.codes.to_numpy(), series.cat.categories
    else:
        if series.dtype == object and pd.api.types.infer_dtype(series).startswith("mixed"):
            series = series.map(str, na_action="ignore")
        codes, found = pd.factorize(series, sort=True)
    levels = pd.Index(found.tolist()) if found.dtype == object else found
    return Labels(name, codes.astype(np.int64, copy=False), _whole(levels))


def _whole(levels: pd.Index) -> pd.Index:
    """One missing value turns a column of whole numbers into floats."""
    if levels.dtype.kind == "f" and np.all(np.abs(levels) < 2**53) and np.all(levels % 1 == 0):
        return levels.astype(np.int64)
    return levels


def interaction(name: str, parts: Sequence[Labels]) -> Labels:
    """The combinations that occur, labelled "a:b"."""
    joint = parts[0]
    for part in parts[1:]:
        size, is_known = len(part.levels), (joint.codes >= 0) & (part.codes >= 0)
        codes = np.full(len(is_known), -1)
        codes[is_known], pairs = pd.factorize(
            (joint.codes * size + part.codes)[is_known], sort=True
        )
        first, second = joint.texts(), part.texts()
        levels = pd.Index([f"{first[pair // size]}:{second[pair % size]}" for pair in pairs])
        joint = Labels(name, codes, levels)
    return joint


def _text(value: object) -> str:
    return f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value)


def spelled(value: object) -> str:
    """A level as a formula writes it: 2.0 is "2", and accents are composed."""
    return unicodedata.normalize("NFC", _text(value))


def places(levels: Sequence[object], wanted: Sequence[object]) -> np.ndarray:
    """Where each wanted value is among the levels, or -1."""
    position = {spelled(level): code for code, level in enumerate(levels)}
    return np.array([position.get(spelled(value), -1) for value in wanted], np.int64)
