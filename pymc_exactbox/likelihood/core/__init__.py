"""Penalised least squares on a sparse Cholesky factor, and the search that drives it."""
