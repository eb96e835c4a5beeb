"""Whether a variable in a trace is what the model computes from the rest of the same draw."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.diagnostics.rows import Check, Exhibit, percent
from pymc_exactbox.diagnostics.tallies import HALF, QUARTILES

# A variable may differ from its formula by this part of its posterior's interquartile range.
_TOLERANCE = 0.002
# In a rounded trace, a steep formula may also be further out in this share of the draws.
ROUNDED, _STEEP_SHARE = 1e-12, 0.05


def formula_gaps(
    traced: np.ndarray, implied: np.ndarray, cuts: np.ndarray, rounding: float
) -> np.ndarray:
    """Each draw's largest difference that is too large, or 0."""
    ours, theirs = (x.reshape(len(traced), -1) for x in (traced, implied))
    spread = _TOLERANCE * np.ptp(cuts[:, QUARTILES], axis=1) + cuts[:, HALF] - cuts[:, HALF - 1]
    gap = np.nan_to_num(np.abs(ours - theirs), nan=np.inf, posinf=np.inf)
    is_equal = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    slack = spread + 10 * rounding * np.nan_to_num(np.abs(theirs), posinf=0.0)
    return np.where(is_equal | (gap <= slack), 0.0, gap).max(axis=1)


def failed_formula(name: str, gaps: np.ndarray, rounding: float) -> list[Check]:
    """`gaps` is (chain, draw)."""
    share, allowed = float(np.mean(gaps > 0)), _STEEP_SHARE if rounding > ROUNDED else 0.0
    if share <= allowed:
        return []
    finding = (
        f"{name} is not what the model computes from the rest of the same draw, in "
        f"{percent(share)} of the draws."
    )
    row = f"{name} is off its formula", share, 0.0, 0.0, allowed, False, finding, share
    return [Check("formula", name, "formula", *row, exhibit=Exhibit(f"error in {name}", gaps))]
