"""Whether pairs of quantities rise and fall together as the reference's do. It needs no other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_exactbox.diagnostics.judging import Contest
from pymc_exactbox.diagnostics.rows import Check, percent
from pymc_exactbox.diagnostics.tallies import HALF, QUARTILES, surprise

_MOST_ELEMENTS = 200
_SIGNS = ("is above its median", "is in the outer half of its posterior")


def paired_elements(sizes: Mapping[str, int]) -> dict[str, np.ndarray]:
    """All elements if they are few, or else some of each variable, the small ones first."""
    chosen, room = {}, _MOST_ELEMENTS
    for done, name in enumerate(sorted(sizes, key=sizes.__getitem__)):
        count = min(sizes[name], -(-room // (len(sizes) - done)))
        chosen[name], room = np.arange(count) * sizes[name] // max(count, 1), room - count
    return {name: chosen[name] for name in sizes}


def signs(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Of (draw, element), whether each of `_SIGNS` holds, as 1 or -1: two columns an element."""
    low, high = cuts[:, QUARTILES].T
    both = np.stack([values > cuts[:, HALF], (values < low) | (values > high)], axis=-1)
    return np.where(both, np.float32(1), np.float32(-1)).reshape(len(values), 2 * len(cuts))


def failed_pairs(
    contests: Sequence[Contest], products: np.ndarray, ess: int, alpha: float
) -> list[Check]:
    """`products` are the reference's: see `ReferenceCounts`."""
    chosen = paired_elements({contest.name: len(contest.reference) for contest in contests})
    places = [(contest, int(j)) for contest in contests for j in chosen[contest.name]]
    values = np.column_stack([contest.column(j).ravel() for contest, j in places])
    ours = signs(values, np.array([contest.tally.cuts[j] for contest, j in places]))
    m = float(contests[0].m)
    shares, masses = (1 + (ours.T @ ours).astype(float) / len(ours)) / 2, (1 + products / m) / 2
    # Each variable has an equal part of alpha, which its columns share.
    parts = np.repeat([2 * len(contests) * len(chosen[c.name]) for c, _ in places], 2)
    limits = np.log(np.outer(parts, parts) / alpha)
    common = (ess * shares + m * masses) / (ess + m)
    may_fail = ess * m * (shares - masses) ** 2 > limits * (ess + m) * common * (1 - common)
    found = [
        (surprise(shares[a, b], masses[a, b], float(ess), m) - limits[a, b], a, b)
        for a, b in np.argwhere(np.triu(may_fail, 1))
    ]
    if not found or max(found)[0] <= 0:
        return []
    excess, a, b = max(found)
    first, second = (places[k // 2][0].label(places[k // 2][1]) for k in (a, b))
    numbers = shares[a, b], masses[a, b], masses[a, b], np.nan
    finding = (
        f"'{first} {_SIGNS[a % 2]}' and '{second} {_SIGNS[b % 2]}' are both true or both false in "
        f"{percent(shares[a, b])} of the draws, against {percent(masses[a, b])} of "
        f"{contests[0].source}."
    )
    where = f"{first} agrees with {second}"
    return [Check("dependence", "pairwise", "dependence", where, *numbers, False, finding, excess)]
