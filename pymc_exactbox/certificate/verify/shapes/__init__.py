"""The checker's rules for a shape parameter. See "A shape parameter" in docs/proofs.md."""
