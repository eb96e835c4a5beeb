"""Evaluates the expressions in a formula. Only the functions listed here can be called."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulae import expr
from formulae.categorical import Sum, Treatment
from formulae.transforms import BSpline, Center, Polynomial
from numpy.typing import ArrayLike
from scipy import special

from pymc_exactbox.likelihood.formula import syntax
from pymc_exactbox.likelihood.formula.columns import Columns, column_keys
from pymc_exactbox.likelihood.formula.labels import (
    Labels,
    as_labels,
    interaction,
    not_numeric,
    warn_of_near_duplicates,
)
from pymc_exactbox.likelihood.formula.syntax import Node, label
from pymc_exactbox.likelihood.messages import suggestion


class _Standardise:
    """R's `scale`, which divides by the standard deviation with n - 1."""

    def __init__(self) -> None:
        self.moments: tuple[float, float] | None = None

    def __call__(self, x: np.ndarray, center: float = True, scale: float = True) -> np.ndarray:
        if self.moments is None:
            middle = x.mean() if center is True else float(center)
            spread = math.sqrt(np.sum((x - middle) ** 2) / max(len(x) - 1, 1))
            self.moments = middle, spread if scale is True else float(scale) or 1.0
        return (x - self.moments[0]) / self.moments[1]


class _Polynomial(Polynomial):
    """Refuses a degree that the data cannot support, where `formulae` returns rounding noise."""

    def __call__(self, x: np.ndarray, degree: int = 1, raw: bool = False) -> np.ndarray:
        if not (raw or self.norms2) and degree >= len(np.unique(x)):
            raise ValueError("the degree must be less than the number of distinct values")
        return super().__call__(x, degree, raw)


def _log(x: np.ndarray, base: float = math.e) -> np.ndarray:
    return np.log(x) / math.log(base)


_CONSTANTS: dict[str, Any] = {
    "pi": math.pi,
    "np.pi": math.pi,
    "TRUE": True,
    "FALSE": False,
}
_CONSTANTS |= {"Sum": Sum, "Treatment": Treatment}
_OPERATORS: dict[str, Callable[..., ArrayLike]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.float_power},
    **{"%%": np.mod, "%/%": np.floor_divide, "&": np.logical_and, "|": np.logical_or},
    **{"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal},
}
_AS_IN_NUMPY = "exp expm1 log2 log10 log1p sqrt abs sign floor round sin cos tan sinh cosh tanh"
_FUNCTIONS: dict[str, Callable[..., ArrayLike]] = {
    **{name: getattr(np, name) for name in _AS_IN_NUMPY.split()},
    **{"log": _log, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "ceiling": np.ceil},
    **{"pmin": np.minimum, "pmax": np.maximum, "ifelse": np.where, "offset": np.asarray},
    **{"plogis": special.expit, "qlogis": special.logit, "as.numeric": np.asarray},
    "c": lambda *values: np.array(values),
    "cbind": lambda *columns: np.column_stack(np.broadcast_arrays(*columns)),
}
# These keep what they learn from the fitted rows, and reuse it on new ones.
_STATEFUL = {"bs": BSpline, "center": Center, "poly": _Polynomial, "scale": _Standardise}
_SUMMARIES: dict[str, Callable[..., ArrayLike]] = {
    name: getattr(np, name) for name in ("mean", "median", "min", "max")
}
_SUMMARIES["sd"] = partial(np.std, ddof=1)
_CATEGORICAL = ("factor", "as.factor", "C", "relevel", "interaction")
_KNOWN = [*_FUNCTIONS, *_STATEFUL, *_SUMMARIES, *_CATEGORICAL, "I"]


def columns_read(nodes: Iterable[Node], data: pd.DataFrame) -> list[str]:
    """A column hides a constant of the same name."""
    keys = column_keys(data)
    names = (name for node in nodes for name in syntax.names_in(node))
    return [name for name in names if name in keys or name not in _CONSTANTS]


class Evaluator:
    """`memory` holds the state of transforms such as `scale`, by their text."""

    def __init__(self, columns: Columns, memory: dict[str, Any]) -> None:
        self.columns = columns
        self.memory = memory

    def variable(self, node: Node) -> np.ndarray | Labels:
        """A finite value, or a label, for each row."""
        with np.errstate(all="ignore"):
            value = self.evaluate(node)
        if isinstance(value, Labels):
            return value
        value = np.asarray(value)
        if value.ndim == 0:
            value = np.full(len(self.columns), value)
        if len(value) != len(self.columns):
            raise ValueError(f"{label(node)} does not give one value per row")
        if value.dtype.kind in "OU":
            return as_labels(label(node), value)
        is_finite = np.isfinite(value)
        if not is_finite.all():
            rows = np.flatnonzero(~is_finite.reshape(len(value), -1).all(axis=1))
            raise ValueError(
                f"{label(node)} is infinite or undefined in {len(rows):,} of the rows, first in "
                f"row {self.columns.index[rows[0]]}"
            )
        return value

    def numbers(self, node: Node) -> np.ndarray:
        value = _numeric(self.variable(node))
        if value.ndim != 1:
            raise ValueError(f"{label(node)} must give one number per row")
        return value

    def labels(self, node: Node) -> Labels:
        if syntax.is_name(node) and label(node) in self.columns:
            return self.columns.labels(label(node))
        value = self.variable(node)
        if isinstance(value, Labels):
            return value
        if value.ndim != 1:
            raise ValueError(f"{label(node)} must give one label per row")
        return as_labels(label(node), value)

    def group(self, name: str, factors: list[Node]) -> Labels:
        parts = [self.labels(node) for node in factors]
        for part in parts:
            warn_of_near_duplicates(part)
        return interaction(name, parts)

    def evaluate(self, node: Node) -> Any:
        """Numbers, labels, a string or a contrast: the expression decides, so callers check."""
        node = syntax.bare(node)
        if syntax.is_name(node):
            name = label(node)
            return self.columns.value(name) if name in self.columns else _CONSTANTS[name]
        if isinstance(node, expr.Literal):
            return node.value
        if isinstance(node, expr.Call):
            return self._call(node)
        if isinstance(node, expr.Unary):
            return _numeric(self.evaluate(node.right)) * (-1 if node.operator.lexeme == "-" else 1)
        operator = syntax.operator_of(node)
        if operator not in _OPERATORS:
            raise ValueError(f"cannot evaluate {label(node)!r}")
        sides = self.evaluate(node.left), self.evaluate(node.right)
        if operator in ("==", "!=") and any(isinstance(side, Labels | str) for side in sides):
            left, right = (_texts(side) for side in sides)
            return (left == right) == (operator == "==")
        return _OPERATORS[operator](*map(_numeric, sides))

    def _call(self, node: Node) -> Any:
        name, text = label(node.callee), label(node)
        positional, named = syntax.arguments(node)
        if name == "I" and len(node.args) == len(positional) == 1:
            return self.evaluate(positional[0])
        if name in _CATEGORICAL and positional:
            return self._categorical(name, text, positional, named)
        values = [self.evaluate(argument) for argument in positional]
        options = {key: self.evaluate(argument) for key, argument in named.items()}
        function = self._function(name, text)
        if name == "as.numeric" and len(values) == 1 and isinstance(values[0], Labels):
            raise ValueError(not_numeric(values[0]))
        if name != "ifelse":
            values = [_numeric(v) if isinstance(v, Labels | np.ndarray) else v for v in values]
        if isinstance(function, np.ufunc) and len(values) != function.nin:
            raise ValueError(f"cannot evaluate {text}: {name} takes {function.nin} argument(s)")
        try:
            result = function(
                *(v.values() if isinstance(v, Labels) else v for v in values), **options
            )
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise ValueError(f"cannot evaluate {text}: {error}") from error
        return self.memory.setdefault(text, result) if name in _SUMMARIES else result

    def _function(self, name: str, text: str) -> Callable[..., Any]:
        if name in _STATEFUL:
            return self.memory.setdefault(text, _STATEFUL[name]())
        if name in ("Sum", "Treatment"):
            return Sum if name == "Sum" else Treatment
        function = _elementwise_function(name) or _SUMMARIES.get(name)
        if function is None:
            hint = suggestion(name, _KNOWN, "functions")
            raise ValueError(
                f"the formula calls {name}(), which it does not know. {hint} You can also add "
                "the result to the data as a column."
            )
        return function

    def _categorical(
        self, name: str, text: str, positional: list[Node], named: Mapping[str, Node]
    ) -> Labels:
        if name == "interaction":
            return interaction(text, [self.labels(node) for node in positional])
        labels = replace(self.labels(positional[0]), is_declared=True)
        options = [self.evaluate(node) for node in (*positional[1:], *named.values())]
        if not options:
            return labels
        if name == "relevel":
            options[0] = Treatment(options[0])
        encoding = options[0]() if options[0] in (Sum, Treatment) and name == "C" else options[0]
        if len(options) > 1 or not isinstance(encoding, Sum | Treatment):
            raise ValueError(
                f"cannot evaluate {text}; choose a baseline with relevel(x, ref='b'), or sum "
                "contrasts with C(x, Sum)"
            )
        return replace(labels, encoding=encoding)


def _elementwise_function(name: str) -> Callable[..., ArrayLike] | None:
    if name.startswith("np.") and isinstance(getattr(np, name[3:], None), np.ufunc):
        return getattr(np, name[3:])
    return _FUNCTIONS.get(name)


def evaluate_numeric(
    node: Node, values: Mapping[str, np.ndarray], functions: Mapping[str, Callable[..., ArrayLike]]
) -> ArrayLike:
    """Plain arithmetic on numbers that are already checked, fast enough for an inner loop."""
    kind = type(node)
    if kind is expr.Binary and node.operator.lexeme in _OPERATORS:
        left = evaluate_numeric(node.left, values, functions)
        right = evaluate_numeric(node.right, values, functions)
        return _OPERATORS[node.operator.lexeme](left, right)
    if kind is expr.Call:
        name = label(node.callee)
        function = functions.get(name) or _elementwise_function(name)
        if function is None:
            raise ValueError(f"the formula calls {name}(); pass that function as mean=")
        return function(*[evaluate_numeric(arg, values, functions) for arg in node.args])
    if kind is expr.Grouping:
        return evaluate_numeric(node.expression, values, functions)
    if kind is expr.Unary:
        value = evaluate_numeric(node.right, values, functions)
        return np.negative(value) if node.operator.lexeme == "-" else value
    if kind is expr.Literal:
        return node.value
    if not syntax.is_name(node):
        raise ValueError(f"cannot evaluate {label(node)!r} in a non-linear mean")
    name = label(node)
    return values[name] if name in values else _CONSTANTS[name]


def _numeric(value: ArrayLike | Labels) -> np.ndarray:
    if isinstance(value, Labels):
        raise ValueError(not_numeric(value))
    return np.asarray(value, dtype=float)


def _texts(value: ArrayLike | Labels) -> np.ndarray:
    if isinstance(value, Labels):
        return np.array(value.texts())[value.codes]
    return np.asarray(value).astype(str)
