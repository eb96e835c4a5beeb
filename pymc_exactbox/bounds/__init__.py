"""Bounds on one box, in numba, and the subdivider."""
