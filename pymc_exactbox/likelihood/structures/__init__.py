"""Residual variance functions and correlations."""
