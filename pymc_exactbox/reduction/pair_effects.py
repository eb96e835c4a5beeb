"""Exact draws of a pair form's coefficients and effects, given its covariance."""

from __future__ import annotations

import numpy as np

from pymc_exactbox.model.pairs import NOISE, cholesky_entries
from pymc_exactbox.reduction.pairs import PairForm


def draw_pair_effects(
    form: PairForm, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and as (draw, group, 2) the effects over their Cholesky factor."""
    count, p = len(points), form.n_columns
    sigma = np.exp(points[:, NOISE:].sum(axis=1) / 2)[:, None]
    l00, l10, l11 = (entry[:, None] / sigma for entry in cholesky_entries(points))
    r00, r01, r11 = form.roots[:, 0, 0], form.roots[:, 0, 1], form.roots[:, 1, 1]
    u00, u01, u10, u11 = r00 * l00 + r01 * l10, r01 * l11, r11 * l10, r11 * l11
    # F is the inverse Cholesky factor of I + U U', and so whitens a group's rows.
    first = 1 + u00**2 + u01**2
    f00, f11 = first**-0.5, np.sqrt(first / (first + u10**2 + u11**2 + (r00 * l00 * u11) ** 2))
    f10 = -f11 * (u00 * u10 + u01 * u11) / first
    F = np.stack([f00, 0 * f00, f10, f11], axis=-1).reshape(count, -1, 2, 2)
    U = F @ np.stack([u00, u01, u10, u11], axis=-1).reshape(F.shape)
    rows = F @ form.grouped / sigma[..., None, None]

    coefficients = np.ones((count, p + 1))
    if p:
        priors = np.broadcast_to(np.eye(p, p + 1)[form.n_flat :], (count, p - form.n_flat, p + 1))
        whole = [rows.reshape(count, -1, p + 1), form.plain / sigma[..., None], priors]
        triangle = np.asarray(np.linalg.qr(np.concatenate(whole, axis=1), mode="r"))
        shaken = triangle[:, :p, p:] + rng.standard_normal((count, p, 1))
        coefficients[:, :p] = -np.linalg.solve(triangle[:, :p, :p], shaken)[..., 0]
    # A draw from the prior, moved by the residual of data simulated from it.
    prior, noise = rng.standard_normal((2, *F.shape[:3], 1))
    misfit = rows @ coefficients[:, None, :, None] - U @ prior - F @ noise
    return -coefficients[:, :p], (prior + U.swapaxes(2, 3) @ misfit)[..., 0]
