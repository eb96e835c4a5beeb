"""A set of variables as one mixed model, checked against the model's logp."""
