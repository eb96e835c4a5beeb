"""A non-linear mean: a Python function, or the middle of an nlmer formula."""

import inspect
import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_exactbox.likelihood.formula import syntax
from pymc_exactbox.likelihood.formula.evaluation import evaluate_numeric
from pymc_exactbox.likelihood.formula.syntax import Node
from pymc_exactbox.likelihood.messages import listed


def _first_order(
    dose: np.ndarray, time: np.ndarray, log_ke: np.ndarray, log_ka: np.ndarray, log_cl: np.ndarray
) -> np.ndarray:
    ke, ka = np.exp(log_ke), np.exp(log_ka)
    decay = (np.exp(-ke * time) - np.exp(-ka * time)) / (ka - ke)
    return dose * ke * ka * np.exp(-log_cl) * decay


# R's self-starting curves, by their R names and argument order. They still need a start.
_CURVES: dict[str, Callable[..., ArrayLike]] = {
    "SSasymp": lambda x, top, first, log_rate: top + (first - top) * np.exp(-np.exp(log_rate) * x),
    "SSfol": _first_order,
    "SSfpl": lambda x, a, b, middle, scale: a + (b - a) * special.expit((x - middle) / scale),
    "SSgompertz": lambda x, top, b2, b3: top * np.exp(-b2 * b3**x),
    "SSlogis": lambda x, top, middle, scale: top * special.expit((x - middle) / scale),
    "SSmicmen": lambda x, top, half: top * x / (half + x),
}


class MeanFunction:
    """Without an `expression`, the names of the function's arguments say what it is given."""

    def __init__(
        self, expression: Node | None, function: Callable[..., ArrayLike] | None, start: object
    ) -> None:
        if not isinstance(start, Mapping) or not start:
            raise ValueError("a non-linear mean needs start={name: value} for each parameter")
        self.start = {str(name): float(value) for name, value in start.items()}
        if not all(map(math.isfinite, self.start.values())):
            raise ValueError(f"start must hold finite numbers, not {self.start}")
        if function is not None and not callable(function):
            raise TypeError(f"mean must be a function, not {type(function).__name__}")
        self.expression, self.function = expression, function
        if expression is not None:
            self.arguments = list(dict.fromkeys(syntax.names_in(expression)))
            if function is not None and syntax.function_of(expression) is None:
                raise ValueError("with mean=, the middle of the formula must be a call to it")
        elif function is not None:
            accepted = inspect.signature(function).parameters.values()
            self.arguments = [p.name for p in accepted if p.default is p.empty or p.name in start]
        else:
            raise ValueError("start= is for a non-linear mean; pass that function as mean=")
        unused = [name for name in self.start if name not in self.arguments]
        if unused:
            raise ValueError(f"start names {listed(unused)}, which the mean does not take")

    def input_nodes(self) -> list[Node]:
        return [syntax.column_node(name) for name in self.arguments if name not in self.start]

    def __call__(self, inputs: Mapping[str, np.ndarray], parameters: np.ndarray) -> np.ndarray:
        """`parameters` has a row for each parameter and a column for each observation."""
        values = {**inputs, **dict(zip(self.start, parameters, strict=True))}
        if self.expression is None and self.function is not None:
            result = self.function(**values)
        else:
            functions = _CURVES
            if self.function is not None:
                functions = {syntax.function_of(self.expression) or "": self.function}
            result = evaluate_numeric(self.expression, values, functions)
        if np.shape(result) != parameters.shape[1:]:
            raise ValueError(
                f"the mean must return one value per row, but its result has shape "
                f"{np.shape(result)}; each argument is an array with a value per row"
            )
        return np.asarray(result, dtype=float)
