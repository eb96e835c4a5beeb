"""Small models with several series on one time axis."""

import numpy as np
import oracle
import pytest
from scipy import sparse

from pymc_exactbox.model import FLAT, KNOWN, Effects, MixedModel, Scale

KINDS = ["trend", "rolling", "switched", "autoregression", "gaps", "panel", "known", "bare"]


@pytest.fixture
def short_series(monkeypatch):
    monkeypatch.setattr("pymc_exactbox.reduction.chain._LONG", 5)


def model(kind, seed, n=16, unit=1.0):
    """The second series and the coefficients have columns of size `unit`."""
    rng, walk = np.random.default_rng(seed), np.tri(n)
    x, age = rng.normal(size=(n, 1)), np.subtract.outer(np.arange(n), np.arange(n))
    seen = np.sort(rng.permutation(2 * n)[:n])
    first, second = {
        "trend": (walk, 0.1 * walk @ walk),
        "rolling": (walk[:, 1:], x * walk[:, 1:]),
        "switched": (walk, (np.arange(n) % 3 > 0)[:, None] * walk),
        "autoregression": (walk * (-0.7) ** abs(age) * rng.uniform(0.5, 2, n), sparse.eye_array(n)),
        "gaps": (np.tri(2 * n)[seen], np.linalg.matrix_power(np.tri(2 * n), 2)[seen]),
        "panel": (sparse.csr_array(np.kron(np.eye(2), np.tri(n // 2))), x * walk),
        "known": (walk, x * walk),
        "bare": (walk, walk @ walk),
    }[kind]
    rows = rng.permutation(n) if kind in ("gaps", "known") else np.arange(n)
    designs = [
        sparse.csr_array(Z)[rows] if sparse.issparse(Z) else Z[rows] for Z in (first, second)
    ]
    effects = [Effects(designs[0], KNOWN if kind == "known" else 1), Effects(unit * designs[1], 2)]
    if kind != "bare":
        effects.append(Effects(np.c_[np.ones(n), unit * (x + 3)], FLAT if seed % 2 else KNOWN))
        effects.append(Effects(oracle.indicators(np.arange(n) % 4), 1))
    y = oracle.dense(designs[0]) @ rng.normal(size=designs[0].shape[1]) + rng.normal(size=n)
    noise = np.where(rng.random(n) < 0.3 * (kind == "known"), KNOWN, 0)
    priors = [oracle.half_cauchy(size) for size in (1.0, 1.0, 1 / unit)]
    scales = tuple(Scale(f"v{k}", prior) for k, prior in enumerate(priors))
    return MixedModel(y, tuple(effects), rng.uniform(0.5, 2, n), noise, scales)
