"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import importlib
import importlib.metadata
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor import subtensor

Seed: TypeAlias = int | Sequence[int] | np.random.Generator | np.random.RandomState | None
# An InferenceData or a DataTree. Users' code is written for one, so a union would fail its checks.
Trace: TypeAlias = Any

# ArviZ takes as long to import as PyMC 6 does, so it waits until a trace is made.
# PyMC 5 has a wrong constant in its LKJ densities.
LKJ_IS_NORMALISED = int(importlib.metadata.version("pymc").split(".")[0]) >= 6
_TRACES_ARE_TREES = int(importlib.metadata.version("arviz").split(".")[0]) >= 1


def make_trace(groups: dict[str, xr.Dataset]) -> Trace:
    """The groups as the type that `pm.sample` returns."""
    if _TRACES_ARE_TREES:
        return xr.DataTree.from_dict(groups)
    return importlib.import_module("arviz").InferenceData(**groups)


def group(trace: Trace, name: str) -> xr.Dataset | None:
    """One group of an InferenceData or a DataTree, if it is there."""
    if isinstance(trace, xr.DataTree):
        return trace[name].to_dataset() if name in trace.children else None
    return trace[name] if name in trace.groups() else None


def dict_to_dataset(
    arrays: Mapping[str, np.ndarray],
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Sequence[str]] | None,
    sample_dims: bool,
) -> xr.Dataset:
    """Label arrays, which begin with (chain, draw) if `sample_dims`."""
    options: dict[str, list[str]] = {}
    if not sample_dims:
        options["sample_dims" if _TRACES_ARE_TREES else "default_dims"] = []
    listed = {name: list(names) for name, names in (dims or {}).items()}
    base = importlib.import_module("arviz_base" if _TRACES_ARE_TREES else "arviz")
    return base.dict_to_dataset(dict(arrays), coords=dict(coords or {}), dims=listed, **options)


def indexing_op(update: Apply) -> Op:
    """The op that reads the entries which an `inc_subtensor` node writes."""
    reader = getattr(subtensor, type(update.op).__name__.replace("Inc", ""))
    takes_indices = "idx_list" in getattr(reader, "__props__", ())
    return reader(update.op.idx_list) if takes_indices else reader()


class ChainHooks:
    """For a step method: PyMC 5 calls `set_rng` before each chain, and PyMC 6 `setup_chain`."""

    def begin_chain(self, rng: Seed) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Seed) -> None:
        """Begin a chain, as PyMC 5 does.

        Parameters
        ----------
        rng : int or Generator
            The source of the chain's draws.
        """
        self.begin_chain(rng)

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Begin a chain, as PyMC 6 does.

        Parameters
        ----------
        rng : int or Generator
            The source of the chain's draws.
        tune, draws : int
            The chain's length, which makes no difference here.
        """
        self.begin_chain(rng)
