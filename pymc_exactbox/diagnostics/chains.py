"""What needs no model: repeated draws, too few effective ones, and divergences."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.diagnostics.rows import Check, Exhibit, percent
from pymc_exactbox.diagnostics.traces import TraceLike, find_group

_FEWEST_DISTINCT = 0.75


def check_repeats(draws: np.ndarray, label: str, ess: int, may_tie: np.ndarray) -> list[Check]:
    """A failed row if (chain, draw, quantity) holds copies, which look like more draws.

    Draws that `may_tie` are equal by rounding alone, and count as distinct.
    """
    chains, length, _ = draws.shape
    total = chains * length
    tags = np.where(may_tie.ravel(), np.arange(total), -1)
    rows = np.column_stack([draws.reshape(total, -1), tags])
    _, ids, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    worth, share = total**2 / (counts**2).sum(), 1 - len(counts) / total
    first: dict[bytes, int] = {}
    twins = [(first.setdefault(x.tobytes(), c), c) for c, x in enumerate(ids.reshape(chains, -1))]
    twins = [pair for pair in twins if pair[0] != pair[1]]
    if worth < _FEWEST_DISTINCT * min(ess, total):
        finding = (
            f"{percent(share)} of the draws repeat others, so that the {total:,} are worth at most "
            f"{worth:,.0f} independent ones, where {ess:,} are asked for."
        )
    elif twins:
        finding = "chain {1} is a copy of chain {0}. Give each its own seed.".format(*twins[0])
    else:
        return []
    numbers, exhibit = (share, 0.0, 0.0, np.nan), Exhibit(label, draws[..., 0])
    where = "a copy of another draw"
    return [Check("repeats", "", "repeats", where, *numbers, False, finding, exhibit=exhibit)]


def fewest_effective(total: int, ess: int) -> float:
    """The bulk ESS below which a trace fails. Chance never takes independent draws so low."""
    return min(ess / 2, total / 10)


def count_divergences(trace: TraceLike) -> float:
    stats = find_group(trace, "sample_stats")
    return int(np.asarray(stats["diverging"]).sum()) if "diverging" in stats else np.nan
