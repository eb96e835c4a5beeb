"""Checks on the arguments that the samplers share."""

from __future__ import annotations

import numbers

import numpy as np

from pymc_exactbox._compat import Seed


def generator(random_seed: Seed) -> np.random.Generator:
    """A generator from anything that `pm.sample` takes as a seed."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4).tolist()
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_seed must be an integer of at least 0 or a Generator, not {random_seed!r}"
        ) from None


def require_count(name: str, value: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive whole number, not {value!r}")
