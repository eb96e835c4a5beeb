"""Bounds for a model with a shape parameter. See "A shape parameter" in docs/proofs.md."""
