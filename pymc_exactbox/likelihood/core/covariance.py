"""Shapes of one term's covariance matrix, as factors that are linear in their parameters."""

from dataclasses import dataclass

import numpy as np

SHAPES = ("unstructured", "diagonal", "identity", "compound_symmetric")


@dataclass(frozen=True, eq=False)
class Covariance:
    """The relative covariance ``F F'`` with ``F = sum(theta[m] * basis[m])``.

    The matrix is singular when a parameter marked `is_scale` is zero. If `is_independent`, it
    is a sum of fixed matrices, each times a variance of its own.
    """

    basis: np.ndarray
    is_scale: np.ndarray
    is_independent: bool


def covariance_for(shape: str, moments: np.ndarray, correlation: float | None) -> Covariance:
    """The basis is scaled by the covariates' second moments, so that units do not matter."""
    size = len(moments)
    eye = np.eye(size)
    spread = np.sqrt(np.where(moments.diagonal() > 0, moments.diagonal(), 1.0))
    if size == 1 or shape == "diagonal":
        return _scales(eye[:, :, None] * eye / spread, independent=True)
    if shape == "unstructured":
        # The ridge keeps collinear covariates from making the change of basis singular.
        unit_moments = moments / np.outer(spread, spread) + 1e-12 * eye
        whitener = np.linalg.inv(np.linalg.cholesky(unit_moments)).T / spread[:, None]
        rows, columns = np.nonzero(np.tri(size))
        return Covariance(whitener.T[rows, :, None] * eye[columns, None, :], rows == columns, False)
    unit = 1.0 / np.linalg.norm(spread)
    if shape == "identity":
        return _scales(unit * eye[None], independent=True)
    if correlation is not None:
        root = np.linalg.cholesky((1.0 - correlation) * eye + correlation)
        return _scales(unit * root[None], independent=True)
    mean = np.full((size, size), 1.0 / size)
    return _scales(unit * np.stack([mean, eye - mean]), independent=False)


def _scales(basis: np.ndarray, *, independent: bool) -> Covariance:
    return Covariance(basis, np.ones(len(basis), bool), independent)
