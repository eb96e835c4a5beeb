"""Looking at a PyTensor graph, and evaluating it."""
