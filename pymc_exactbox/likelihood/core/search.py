"""Local minimisation of a deviance from several starts.

SciPy's quasi-Newton methods stop at the first infinite value, which a correlation matrix that
is not positive definite gives here, and their overhead exceeds a small model's deviance.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MAX_ITERATIONS = 400


class Position(NamedTuple):
    point: np.ndarray
    value: float
    gradient: np.ndarray


class LocalSearch:
    """BFGS, then Newton's method. `curvature` is a rough guess at the Hessian's diagonal.

    Coordinates are scaled so that a step of one is a large one.
    """

    def __init__(self, objective: Objective, curvature: np.ndarray) -> None:
        self.objective = objective
        self.curvature = curvature
        self.unit = 1.0 / np.sqrt(curvature)

    def at(self, point: np.ndarray) -> Position:
        """A point where the deviance cannot be evaluated has an infinite value."""
        try:
            with np.errstate(all="ignore"):
                value, gradient = self.objective(point)
                if np.isfinite(value + gradient.sum()):
                    return Position(point, value, gradient)
        except np.linalg.LinAlgError:
            pass
        return Position(point, np.inf, np.zeros(len(point)))

    def minimise(self, starts: Sequence[np.ndarray], n_zeroable: int) -> tuple[Position, bool]:
        """The best end point, and whether it is a minimum.

        The first `n_zeroable` coordinates are set to exactly zero where that costs nothing.
        """
        ends: list[Position] = []
        for start in starts:
            ends.append(self.descend(self.at(start), 1e-7, known=ends))
        best = min(ends, key=lambda end: end.value)
        if not np.isfinite(best.value):
            raise ValueError(
                "the likelihood cannot be evaluated at any starting point; check for a response "
                "that the model fits exactly, or a correlation that is not positive definite"
            )
        best, converged = self.polish(best)
        return self._snap_to_zero(best, n_zeroable), converged

    def descend(
        self,
        here: Position,
        tolerance: float,
        inverse: np.ndarray | None = None,
        known: Sequence[Position] = (),
    ) -> Position:
        """Go downhill until the next step promises less than `tolerance`.

        On entering the bowl of a `known` minimum, return that minimum.
        """
        inverse = np.diag(self.unit**2) if inverse is None else inverse
        for _ in range(_MAX_ITERATIONS):
            for minimum in known:
                if _is_in_bowl(here, minimum):
                    return minimum
            step = -inverse @ here.gradient
            if not -(step @ here.gradient) > tolerance:
                break
            there = self._line_search(here, step)
            if there is here:
                break
            moved, change = there.point - here.point, there.gradient - here.gradient
            bend = moved @ change
            if bend > 0:
                image = inverse @ change
                mixed = ((0.5 + 0.5 * (change @ image) / bend) * moved - image)[:, None] * moved
                inverse = inverse + (mixed + mixed.T) / bend
            here = there
        return here

    def _line_search(self, here: Position, step: np.ndarray) -> Position:
        """A point that meets the weak Wolfe conditions, or else the best one seen."""
        slope = step @ here.gradient
        longest = 1.5 / np.abs(step).max()
        length, low, high, best = min(1.0, longest), 0.0, np.inf, here
        for _ in range(25):
            trial = self.at(here.point + length * step)
            if trial.value < here.value + 1e-4 * length * slope:
                best, low = trial, length
                if step @ trial.gradient >= 0.8 * slope or length >= longest:
                    break
                length = min(3.0 * length, longest, 0.5 * (low + high))
            elif -length * slope < _noise(here.value):
                break
            else:
                high = length
                vertex = -0.5 * slope * length**2 / (trial.value - here.value - slope * length)
                length = low + min(max(vertex - low, 0.15 * (high - low)), 0.5 * (high - low))
        return best

    def hessian(self, here: Position, *, central: bool) -> np.ndarray:
        """By differences of the gradient."""
        steps = np.minimum(self.unit, 1.0) * (1e-3 if central else 1e-4)
        rows = []
        for size, shift in zip(steps, np.diag(steps), strict=True):
            ahead = self.at(here.point + shift).gradient
            behind = self.at(here.point - shift).gradient if central else here.gradient
            rows.append((ahead - behind) / (size * (1 + central)))
        matrix = np.reshape(rows, (len(steps), len(steps)))
        return 0.5 * (matrix + matrix.T)

    def polish(self, here: Position) -> tuple[Position, bool]:
        """Reach the minimum to rounding error. A zero variance may be a saddle: leave it."""
        if not len(here.point):
            return here, True
        for _ in range(8):
            scaled = self.hessian(here, central=False) * np.outer(self.unit, self.unit)
            eigenvalues, vectors = np.linalg.eigh(scaled)
            vectors = vectors * self.unit[:, None]
            inverse = (vectors / np.maximum(np.abs(eigenvalues), 1e-7)) @ vectors.T
            step = -inverse @ here.gradient
            promised = -(step @ here.gradient)
            there = self._leave_saddle(here, vectors[:, 0]) if eigenvalues[0] < -1e-4 else here
            if there is here and promised < 1e-6:
                last = self.at(here.point + step)
                return (last if last.value <= here.value + _noise(here.value) else here), True
            there = self.descend(there, 1e-10, inverse)
            if there is here:
                break
            here = there
        return here, bool(promised < 1e-4)

    def _leave_saddle(self, here: Position, direction: np.ndarray) -> Position:
        trials = [self.at(here.point + size * direction) for size in (1, -1, 0.1, -0.1, 0.01)]
        best = min(trials, key=lambda trial: trial.value)
        return best if best.value < here.value - 1e-9 - _noise(here.value) else here

    def _snap_to_zero(self, here: Position, n_zeroable: int) -> Position:
        ceiling = here.value + 1e-10 + _noise(here.value)
        for i in np.flatnonzero(np.abs(here.point[:n_zeroable]) < 0.01):
            point = here.point.copy()
            point[i] = 0.0
            trial = self.at(point)
            if trial.value <= ceiling:
                here = trial
        return here


def _is_in_bowl(here: Position, minimum: Position) -> bool:
    """Close by, and as much higher as a quadratic with this gradient would be."""
    gap, rise = here.point - minimum.point, here.value - minimum.value
    return np.abs(gap).max(initial=0) < 0.15 and abs(0.5 * gap @ here.gradient - rise) < 0.15 * rise


def _noise(value: float) -> float:
    return 1e-12 + 2e-14 * abs(value)
