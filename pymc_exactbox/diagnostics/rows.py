"""A row of an audit, and how the rows share one rate of false alarms."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

# The rows of each kind fail together at most this often. The sum is under the promised 1 in 100.
FALSE_ALARMS = {
    "scales": 0.005,
    "stray": 0.0005,
    "variables": 0.0015,
    "dependence": 0.0012,
    "chains": 0.0005,
    "mixing": 0.0003,
}
_MOST_NAMED = 8

Kind = Literal[
    "mode", "tail", "CDF", "stray", "repeats", "values", "formula", "dependence", "chain", "mixing"
]


class Exhibit(NamedTuple):
    """What a plot needs of one quantity.

    `draws` is (chain, draw). Those of `source` have the CDF `cdf` at `cuts`, which may be empty.
    """

    label: str
    draws: np.ndarray
    cuts: np.ndarray = np.empty(0)
    cdf: np.ndarray = np.empty(0)
    plot_scale: str = "linear"
    source: str = "exact draws"


@dataclass(frozen=True)
class Check:
    """The `share` of the draws in the set `where`, beside that set's mass.

    `name` is the variable, if there is one, and `finding` the sentence to print on failure. A row
    of the certificate's numbers its scale or mode in `subject`, and its set is that mode or one
    `side` of `edge`. `severity` orders the failures of one kind.
    """

    kind: Kind
    name: str
    title: str
    where: str
    share: float
    mass_lower: float
    mass_upper: float
    allowed: float
    passed: bool
    finding: str
    severity: float = 0.0
    subject: int = -1
    side: Literal["below", "above", ""] = ""
    edge: float = np.nan
    exhibit: Exhibit | None = field(default=None, compare=False)

    @property
    def error(self) -> float:
        """The distance from `share` to the nearer bound on the mass, and 0 between them."""
        return max(self.mass_lower - self.share, self.share - self.mass_upper, 0.0)

    @property
    def label(self) -> str:
        return f"{self.name} {self.title}".strip()


def percent(share: float) -> str:
    return f"{100 * share:.1f}%" if share >= 0.001 else f"{100 * share:.1g}%"


def listed(names: list[str], most: int = _MOST_NAMED) -> str:
    rest = len(names) - most
    return (", ".join(names[:most]) or "nothing") + (f" and {rest:,} more" * (rest > 0))
