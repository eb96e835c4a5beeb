"""The ways in which a model is refused."""


class UnsupportedModelError(ValueError):
    """The model is not of a kind that can be certified or, where that would do, estimated."""


class OtherKindError(UnsupportedModelError):
    """No size of this model would be a mixed model."""


class ImproperPosteriorError(ValueError):
    """The posterior does not integrate to a finite mass."""


class RoundingError(UnsupportedModelError):
    """Doubles cannot resolve the model, so an estimate would only hide the loss."""


class LooseBoundsError(RuntimeError):
    """The budget of boxes ran out before they were close enough to draw from."""


class PairError(UnsupportedModelError):
    """A correlation is used in a way that has no proof, and no other part of the model is why."""


class ShapeError(UnsupportedModelError):
    """The model has one length-scale, or its like, and was read whole, but has no proof."""
