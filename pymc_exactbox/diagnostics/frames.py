"""A table with a row per draw, as Stan, brms and ArviZ export it, as a trace."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pymc_exactbox.diagnostics.traces import TraceLike

_CHAIN = ("chain", "chain__", ".chain", "chain_id__")
_DRAW = ("draw", "iter__", ".iteration", "iteration", "draw__", ".draw")
_DIVERGENT = ("divergent__", "diverging")
_BRACKETS, _DOTS = re.compile(r"(.+?)\[(.*)\]"), re.compile(r"(.+?)\.(\d+(?:\.\d+)*)")
_INTEGER = re.compile(r"\d+")


def frame_as_trace(frame: pd.DataFrame, aliases: Collection[str]) -> TraceLike:
    """Columns such as ``u[1]`` or ``u.1`` become arrays.

    One of `aliases` may also name a single column, or a slice such as ``r_g[,Intercept]``.
    """
    import xarray as xr

    if any(name in (*_CHAIN, *_DRAW) for name in frame.index.names):
        frame = frame.reset_index()
    if frame.empty:
        raise ValueError("the trace is empty")
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"the table of draws has more than one column {twice!r}")
    order = _rows_by_chain(frame)
    diverging = dict(zip(["diverging"], (frame[x] for x in _DIVERGENT if x in frame), strict=False))
    posterior: dict[str, Any] = {}
    families: dict[str, dict[tuple[str, ...], Any]] = {}
    for column in frame.columns:
        name = str(column)
        if name in (*_CHAIN, *_DRAW, *_DIVERGENT) or name.endswith("__"):
            continue
        parts = _BRACKETS.fullmatch(name) or _DOTS.fullmatch(name)
        index = tuple(map(str.strip, parts[2].split("," if "]" in name else "."))) if parts else ()
        # Stan counts from 1, so its sigma[1] must not be taken for the model's.
        if name in aliases or not (index and all(map(_INTEGER.fullmatch, index))):
            posterior[name] = frame[column].to_numpy()[order]
        if parts:
            families.setdefault(parts[1], {})[index] = column
    for alias in aliases:
        if (parts := _BRACKETS.fullmatch(alias)) and alias not in posterior:
            families[alias] = _slice(families.get(parts[1], {}), parts[2].split(","))

    for name, members in families.items():
        if len(set(map(len, members))) != 1 or name in posterior:
            continue
        labels = [_in_order(axis) for axis in zip(*members, strict=True)]
        if len(members) != np.prod([len(axis) for axis in labels]):
            continue
        # brms gives a lone term an axis of its own, as in r_g[a,Intercept].
        kept = [axis for axis in labels if len(axis) > 1 or _INTEGER.fullmatch(axis[0])]
        columns = [members[index] for index in pd.MultiIndex.from_product(labels)]
        values = frame[columns].to_numpy()[order].reshape(*order.shape, *map(len, kept))
        dims = [f"{name}_{k}" for k in range(len(kept))]
        coords = dict(zip(dims, kept, strict=True))
        posterior[name] = xr.DataArray(values, coords, ["chain", "draw", *dims])
    return {"posterior": posterior, "sample_stats": diverging}


def _rows_by_chain(frame: pd.DataFrame) -> np.ndarray:
    """Row numbers, as (chain, draw)."""
    chain, draw = (next((frame[x] for x in names if x in frame), None) for names in (_CHAIN, _DRAW))
    if chain is None:
        return np.arange(len(frame))[None]
    codes = pd.factorize(chain, sort=True, use_na_sentinel=False)[0]
    lengths = np.bincount(codes)
    if np.ptp(lengths):
        raise ValueError(
            f"the chains in the column {chain.name!r} have from {lengths.min():,} to "
            f"{lengths.max():,} draws. Cut them to one length, or drop that column to pool them"
        )
    return np.lexsort([codes] if draw is None else [draw, codes]).reshape(len(lengths), -1)


def _slice(members: dict[tuple[str, ...], Any], places: list[str]) -> dict[tuple[str, ...], Any]:
    fixed = {k: place.strip() for k, place in enumerate(places) if place.strip()}
    return {
        tuple(label for k, label in enumerate(index) if k not in fixed): column
        for index, column in members.items()
        if len(index) == len(places) and all(index[k] == label for k, label in fixed.items())
    }


def _in_order(labels: tuple[str, ...]) -> list[str]:
    distinct = list(dict.fromkeys(labels))
    return sorted(distinct, key=int) if all(map(_INTEGER.fullmatch, distinct)) else distinct
