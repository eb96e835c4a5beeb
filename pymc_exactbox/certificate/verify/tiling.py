"""The proof that boxes cover a support exactly once."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np


def check_tiling(lo: np.ndarray, hi: np.ndarray, support: Sequence[tuple[float, float]]) -> None:
    """A half-open box's indicator is a signed sum of those of the orthants at its corners.

    So if the boxes' signed corners add up to the support's, their indicators add up to its own.
    """
    is_box = (lo < hi).all(axis=1)
    if not is_box.all():
        raise ValueError(f"The certificate is not proved: box {is_box.argmin()} is empty.")
    signs = [(-1) ** sum(ends) for ends in itertools.product((0, 1), repeat=len(support))]
    balance: Counter[tuple[float, ...]] = Counter()

    def add(sides: Iterable[tuple[float, float]], weight: int) -> None:
        for corner, sign in zip(itertools.product(*sides), signs, strict=True):
            balance[corner] += weight * sign
            if not balance[corner]:
                del balance[corner]

    add(support, -1)
    for low, high in zip(lo, hi, strict=True):
        add(zip(low.tolist(), high.tolist(), strict=True), 1)
    if balance:
        corner = min(balance)
        touching = np.flatnonzero(((lo <= corner) & (corner <= hi)).all(axis=1))
        raise ValueError(
            "The certificate is not proved: its boxes do not tile the priors' support. There is a "
            f"hole or an overlap at the log variances {corner}"
            + (f", next to box {touching[0]}." if len(touching) else ".")
        )
