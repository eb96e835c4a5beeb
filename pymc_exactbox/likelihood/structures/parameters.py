"""What variance functions and correlations share: named parameters, free or held."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_exactbox.likelihood.messages import listed


class Parameter(NamedTuple):
    """A value strictly between two limits. `unit` is its size, if the limits do not give one."""

    name: str
    lower: float = -math.inf
    upper: float = math.inf
    unit: float = 1.0

    def value(self, coordinate: float) -> float:
        if self.upper < math.inf:
            return self.lower + (self.upper - self.lower) * 0.5 * (1.0 + math.tanh(coordinate))
        if self.lower > -math.inf:
            return self.lower + self.unit * math.exp(min(max(coordinate, -300.0), 300.0))
        return self.unit * coordinate


class Structure(ABC):
    """Maps unconstrained coordinates to parameters, and those to a small table of numbers.

    Rows, or pairs of rows, index the table. The parameters of a coupled structure constrain
    each other, so they are held all together or not at all.
    """

    is_coupled = False

    def __init__(self, description: str, parameters: list[Parameter]) -> None:
        self.description = description
        self.parameters = parameters
        self.held = np.zeros(len(parameters))
        self.free = np.arange(len(parameters))

    @abstractmethod
    def table(self, values: np.ndarray) -> np.ndarray: ...

    def unconstrained_values(self, coordinates: np.ndarray) -> np.ndarray:
        pairs = zip(self.parameters, coordinates.tolist(), strict=True)
        return np.array([parameter.value(coordinate) for parameter, coordinate in pairs])

    def candidate_starts(self) -> list[np.ndarray]:
        return [np.zeros(len(self.parameters))]

    def hold(self, values: Mapping[str, float]) -> None:
        for i, (name, lower, upper, _) in enumerate(self.parameters):
            if name in values:
                self.held[i] = value = values[name]
                if not lower <= value <= upper or not math.isfinite(value):
                    raise ValueError(f"{name} must lie between {lower:g} and {upper:g}: {value}")
        free = [p.name for p in self.parameters if p.name not in values]
        if self.is_coupled and 0 < len(free) < len(self.parameters):
            raise ValueError(
                f"hold all the parameters of {self.description} or none; {listed(free)} missing"
            )
        self.free = np.flatnonzero([p.name in free for p in self.parameters])

    def starts(self) -> list[np.ndarray]:
        return [start[self.free] for start in self.candidate_starts()]

    def values(self, point: np.ndarray) -> np.ndarray:
        if len(self.free) == len(self.parameters):
            return self.unconstrained_values(point)
        coordinates, values = np.zeros(len(self.parameters)), self.held.copy()
        coordinates[self.free] = point
        values[self.free] = self.unconstrained_values(coordinates)[self.free]
        return values

    def gradient(self, point: np.ndarray, table_gradient: np.ndarray) -> np.ndarray:
        """Tables are small and smooth, so differences of them are cheap and good to 1e-10."""
        gradient = np.empty(len(point))
        for i, shift in enumerate(np.eye(len(point)) * 1e-5):
            change = self.table(self.values(point + shift)) - self.table(self.values(point - shift))
            gradient[i] = change @ table_gradient / 2e-5
        return gradient
