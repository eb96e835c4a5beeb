"""The checker's own form of "A 2 x 2 covariance" in docs/proofs.md."""
