"""Proved bounds on the posterior of a Gaussian mixed model."""
