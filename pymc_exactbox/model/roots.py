"""The square root of a known covariance matrix."""

from __future__ import annotations

import numpy as np


def covariance_root(covariance: np.ndarray, name: str) -> np.ndarray:
    """A matrix L of full column rank with ``L @ L.T == covariance``.

    The rank is decided on the correlations, so that effects in small units are not taken for zero.
    """
    variances = covariance.diagonal()
    sd = np.sqrt(np.where(variances > 0, variances, np.abs(covariance).max() or 1.0))
    correlation = covariance / np.outer(sd, sd)
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise ValueError(
            f"{name} must be symmetric and positive semi-definite: it is not symmetric"
        )
    eigenvalues, vectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < -1e-8 * np.abs(eigenvalues).max():
        raise ValueError(
            f"{name} must be symmetric and positive semi-definite: it has a negative eigenvalue"
        )
    kept = eigenvalues > len(eigenvalues) * np.finfo(float).eps * eigenvalues[-1]
    return sd[:, None] * vectors[:, kept] * np.sqrt(eigenvalues[kept])
