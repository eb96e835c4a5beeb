"""Refusals that remember which variables stand in the way."""

from collections.abc import Iterable

from pytensor.graph.basic import Variable


class Unreadable(Exception):
    """A rule does not apply. Its caller knows the variables, and raises an `Obstacle`."""


class Obstacle(Exception):
    """Why a block is not a mixed model. Holding any one of `ways_out` fixed may remove it.

    `term` is the variable or Potential that was being read. `is_response` says that its own
    distribution is the cause, and `is_operation` that some arithmetic is, which the message
    names though the model's author may never have written it.
    """

    def __init__(
        self,
        message: str,
        *ways_out: Iterable[Variable],
        term: Variable | None = None,
        is_response: bool = False,
        is_operation: bool = False,
    ) -> None:
        super().__init__(message)
        self.ways_out = [variables for variables in map(frozenset, ways_out) if variables]
        self.term, self.is_response, self.is_operation = term, is_response, is_operation

    @property
    def sentence(self) -> str:
        message = str(self)
        return f"{message[0].upper()}{message[1:]}."
