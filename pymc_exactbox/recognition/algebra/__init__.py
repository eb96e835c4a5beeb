"""Tensors as forms that are linear in Gaussian variables, and the operations on them."""
