"""The posterior of a 2 x 2 covariance and a residual variance. See docs/proofs.md."""
