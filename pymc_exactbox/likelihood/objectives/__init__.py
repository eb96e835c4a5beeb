"""The deviance of each kind of model, with its gradient."""
