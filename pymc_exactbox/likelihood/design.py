"""The arrays that a mean is computed from, whether a formula or the user made them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from pymc_exactbox.likelihood.core.effects import RandomTerm

# A mapping holds columns, or for a fit from arrays the matrices.
Data: TypeAlias = pd.DataFrame | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Design:
    """All that the mean depends on. `inputs` are the columns that a non-linear mean reads.

    `is_complete` marks, among the rows that were given, those that are here.
    """

    index: pd.Index
    is_complete: np.ndarray
    fixed: np.ndarray
    offset: np.ndarray
    terms: tuple[RandomTerm, ...]
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)


class Encoder(Protocol):
    """Turns new data into the columns that were fitted."""

    names: list[str]
    dropped: list[str]

    def encode(self, data: Data, *, with_terms: bool) -> tuple[Design, pd.Index]:
        """The complete rows, and the index of all of them."""
