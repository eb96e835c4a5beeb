"""The two ways in which a model is refused."""


class UnsupportedModelError(ValueError):
    """The model is not a Gaussian linear mixed model of a kind that can be certified."""


class ImproperPosteriorError(ValueError):
    """The posterior does not integrate to a finite mass."""
