"""Functions of y from -1 to 1, each a cubic and a bound on what that leaves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# [i, j, k] is one where y^i times y^j is y^k.
_PRODUCTS = (np.add.outer(range(4), range(4))[..., None] == np.arange(4)).astype(float)


class Cubics(NamedTuple):
    """``terms @ [1, y, y**2, y**3]``, give or take ``rest * y**4 + loose``."""

    terms: np.ndarray
    rest: np.ndarray
    loose: np.ndarray

    @classmethod
    def exponential(cls, rate: np.ndarray) -> Cubics:
        """exp(rate * y), for a rate from 0 to 2."""
        terms = rate[..., None] ** np.arange(4) / [1, 1, 2, 6]
        return cls(terms, rate**4 / (24 - 4.8 * rate), 0 * rate)

    @property
    def size(self) -> np.ndarray:
        """Without `loose`."""
        return np.abs(self.terms).sum(axis=-1) + self.rest

    def beyond(self, other: Cubics) -> tuple[np.ndarray, np.ndarray]:
        """`rest` and `loose` for a product, even if the two have a y each."""
        ours, theirs = np.abs(self.terms), np.abs(other.terms)
        rest = np.einsum("...i,...j,ij->...", ours, theirs, 1 - _PRODUCTS.sum(axis=2))
        rest += self.rest * other.size + ours.sum(axis=-1) * other.rest
        return rest, self.loose * (other.size + other.loose) + self.size * other.loose

    def times(self, other: Cubics) -> Cubics:
        terms = np.einsum("...i,...j,ijk->...k", self.terms, other.terms, _PRODUCTS)
        return Cubics(terms, *self.beyond(other))
