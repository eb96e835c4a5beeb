"""The numba code that bounds one box. It follows docs/proofs.md, heading by heading."""
