"""Evaluates the expressions in a formula: as in R, on all rows, before incomplete ones go."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulae import expr
from numpy.typing import ArrayLike

from pymc_exactbox.likelihood.formula import functions, syntax
from pymc_exactbox.likelihood.formula.columns import Columns, column_keys
from pymc_exactbox.likelihood.formula.functions import is_na, logical, numeric
from pymc_exactbox.likelihood.formula.labels import (
    Contrast,
    Labels,
    as_labels,
    interaction,
    spelled,
)
from pymc_exactbox.likelihood.formula.limits import require
from pymc_exactbox.likelihood.formula.slips import check_labels
from pymc_exactbox.likelihood.formula.syntax import Node, label
from pymc_exactbox.likelihood.messages import counted, listed, nearest, warn
from pymc_exactbox.runtime.limits import require_memory

_CONSTANTS: dict[str, Any] = {
    **{"pi": math.pi, "np.pi": math.pi, "Inf": math.inf, "NA": math.nan, "NULL": None},
    **{"TRUE": True, "FALSE": False, "Sum": Contrast("Sum"), "Treatment": Contrast()},
}
_COMPARISONS: dict[str, Callable[..., ArrayLike]] = {
    **{"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or},
}
_OPERATORS: dict[str, Callable[..., ArrayLike]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.float_power},
    **{"%%": np.mod, "%/%": np.floor_divide, **_COMPARISONS},
}
_KNOWN = [
    *functions.OF_NUMBERS,
    *functions.OF_LABELS,
    *functions.OF_ANY_VALUES,
    *functions.ELEMENTWISE,
    *functions.SUMMARIES,
    "interaction",
]
_CONVERSIONS = ("as.numeric", "as.double", "as.integer")
_WITH_LEVELS = ("cut", "factor", "ordered")
# These can have a value in a row where a column that they read has none.
_FORGIVING = {"is.na", "ifelse", "%in%", "&", "|", *functions.SUMMARIES}


def read_columns(
    data: pd.DataFrame,
    variables: list[Node],
    others: Iterable[Node] = (),
    arrays: Mapping[str, ArrayLike] | None = None,
) -> Columns:
    """The columns that `variables` read, and those of `others`, which are never evaluated whole.

    A column hides a constant of the same name.
    """
    keys, is_required = {*column_keys(data), *(arrays or ())}, dict[str, bool]()
    for place, node in enumerate([*variables, *others]):
        is_strict = True
        for part in syntax.walk(node) if place < len(variables) else ():
            name = syntax.function_of(part)
            if name and name not in _KNOWN and _elementwise_function(name) is None:
                hint = f"Did you mean {close}()? " if (close := nearest(name, _KNOWN)) else ""
                raise ValueError(
                    f"the formula calls {name}(), which it does not know. {hint}{syntax.COMPUTE_IT}"
                )
            is_strict &= (name or syntax.operator_of(part)) not in _FORGIVING
        for name in syntax.names_in(node):
            if name in keys or name not in _CONSTANTS:
                is_required[name] = is_required.get(name, False) or is_strict
    return Columns(data, is_required, arrays)


class Evaluator:
    """Drops the rows of `columns` in which one of `variables` is missing.

    `memory` holds what transforms such as `scale` saw in the fitted data, by their text.
    `headings` names the columns of some matrices.
    """

    def __init__(self, columns: Columns, memory: dict[str, Any], variables: list[Node]) -> None:
        self.columns, self.memory = columns, memory
        self.headings: dict[str, list[str]] = {}
        self._values: dict[str, np.ndarray | Labels] = {}
        self._width = 0
        columns.require_rows()
        for node in variables:
            if not syntax.is_name(node):
                self._drop_missing(node)
        columns.require_rows()

    def _drop_missing(self, node: Node) -> None:
        """An undefined number that no missing value explains, such as log(-1), is an error."""
        columns, value = self.columns, self._on_all_rows(node)
        lost = is_na(value).reshape(len(columns.kept), -1).any(axis=1)
        if not lost.any():
            return
        names = list(syntax.names_in(node))
        for name in filter(columns.__contains__, names):
            columns.drop(name, lost & columns.is_missing[name])
        lost &= columns.kept
        has_levels = any(syntax.function_of(part) in _WITH_LEVELS for part in syntax.walk(node))
        name = next(filter(columns.__contains__, names), "")
        if lost.any() and has_levels and name and "NA" not in names:
            cells = columns.series[name].iloc[lost]
            warn(
                f"{label(node)} has no level for {counted(int(lost.sum()), 'row')}, where {name} "
                f"is {listed(dict.fromkeys(cells), 4)}. As in R, they count as missing."
            )
        if has_levels or "NA" in names:
            columns.drop(label(node), lost)

    def _on_all_rows(self, node: Node) -> np.ndarray | Labels:
        if (text := label(node)) not in self._values:
            with np.errstate(all="ignore"):
                value, n_rows = self.evaluate(node), len(self.columns.kept)
            if not isinstance(value, Labels):
                is_value = not isinstance(value, Contrast | None)
                if is_value and np.ndim(value) == 0:
                    value = np.full(n_rows, value)
                if not is_value or len(value) != n_rows:
                    raise ValueError(f"{text} does not give one value per row")
                self._width += value.size // n_rows
                require(self._width, "columns")
                require_memory(n_rows, self._width, "The formula")
                value = as_labels(text, value) if value.dtype.kind in "OU" else value
            self._values[text] = value
        return self._values[text]

    def variable(self, node: Node) -> np.ndarray | Labels:
        """A finite value, or a label, for each complete row."""
        value = self._on_all_rows(node)
        if isinstance(value, Labels):
            return self.labels(node)
        value = value[self.columns.kept]
        self._require_known(node, ~np.isfinite(numeric(value)))
        return np.asarray(value)

    def _require_known(self, node: Node, is_unknown: np.ndarray) -> None:
        if is_unknown.any():
            rows = np.flatnonzero(is_unknown.reshape(len(is_unknown), -1).any(axis=1))
            raise ValueError(
                f"{label(node)} is infinite or undefined in {len(rows):,} of the rows, first in "
                f"row {self.columns.index[rows[0]]}"
            )

    def numbers(self, node: Node) -> np.ndarray:
        value = numeric(self.variable(node))
        if value.ndim != 1:
            raise ValueError(f"{label(node)} must give one number per row")
        return value

    def labels(self, node: Node) -> Labels:
        labels = self._labels(node).on(self.columns.kept)
        self._require_known(node, labels.codes < 0)
        return labels

    def _labels(self, node: Node) -> Labels:
        if syntax.is_name(node) and label(node) in self.columns:
            return self.columns.labels(label(node))
        value = self._on_all_rows(node)
        if isinstance(value, Labels):
            return value
        if value.ndim != 1:
            raise ValueError(f"{label(node)} must give one label per row")
        is_known = ~is_na(value)
        known, codes = as_labels(label(node), np.asarray(value)[is_known]), np.full(len(value), -1)
        codes[is_known] = known.codes
        return replace(known, codes=codes)

    def group(self, name: str, factors: list[Node]) -> Labels:
        parts = [self.labels(node) for node in factors]
        for part in parts:
            check_labels(part, is_group=True)
        return interaction(name, parts)

    def evaluate(self, node: Node) -> Any:
        """Numbers, labels, a string or a contrast: the expression decides, so callers check."""
        node = syntax.bare(node)
        if syntax.is_name(node):
            name = label(node)
            return self.columns.value(name) if name in self.columns else _CONSTANTS[name]
        if isinstance(node, expr.Literal):
            return node.value
        if isinstance(node, expr.Assign):
            raise ValueError(f"cannot evaluate {label(node)!r}; to compare, write ==")
        if isinstance(node, expr.Call):
            function, values, options = self._call(node)
        else:
            values = [node.operator.lexeme, *map(self.evaluate, syntax.children(node))]
            function, options = _operate, {}
        try:
            result = function(*values, **options)
        except (TypeError, ValueError, AttributeError, IndexError, ArithmeticError) as error:
            cause = str(error).replace("<lambda>()", "it")
            raise ValueError(f"cannot evaluate {label(node)}: {cause}") from error
        if isinstance(result, pd.DataFrame):
            self.headings[label(node)] = result.columns.tolist()
            return result.to_numpy()[:, 0] if result.shape[1] == 1 else result.to_numpy()
        return (
            replace(result, name=result.name or label(node))
            if isinstance(result, Labels)
            else result
        )

    def _call(self, node: Node) -> tuple[Callable[..., Any], list[Any], dict[str, Any]]:
        """The function, and its arguments."""
        name, text = label(node.callee), label(node)
        nodes, named = syntax.arguments(node)
        nodes = [named.pop(key) for key in ("x", "f", "from") if key in named] + nodes
        options = {key.lower().replace(".", "_"): self.evaluate(v) for key, v in named.items()}
        if name == "interaction" and nodes:
            options = {key: v for key, v in options.items() if key not in ("drop", "sep")}
            return interaction, [text, [self._labels(part) for part in nodes]], options
        if name in functions.OF_ANY_VALUES:
            return functions.OF_ANY_VALUES[name], list(map(self.evaluate, nodes)), options
        if not nodes:
            raise ValueError(f"cannot evaluate {text}: it needs an argument")
        rest = list(map(self.evaluate, nodes[1:]))
        if name in functions.OF_LABELS:
            labels = self._labels(nodes[0])
            values = [self.memory.setdefault(text, labels), labels, *rest]
            return functions.OF_LABELS[name], values, options
        first = self._converted(text, nodes[0]) if name in _CONVERSIONS else self.evaluate(nodes[0])
        values = [numeric(v) if _is_coded(v) else v for v in (first, *rest)]
        if name in functions.OF_NUMBERS or name in functions.SUMMARIES:
            x = numeric(first)
            known = self.memory.setdefault(text, x[np.isfinite(x)])
            if x.ndim != 1 or not len(known):
                raise ValueError(f"cannot evaluate {text}: it needs one column of numbers")
            if name in functions.OF_NUMBERS:
                return functions.OF_NUMBERS[name], [known, x, *values[1:]], options
            options.pop("na_rm", None)
            return functions.SUMMARIES[name], [known, *values[1:]], options
        function = _elementwise_function(name)
        if function is None:
            raise ValueError(f"{text} calls {name}(), which fit does not know")
        if isinstance(function, np.ufunc) and len(values) != function.nin:
            raise ValueError(f"cannot evaluate {text}: {name} takes {function.nin} argument(s)")
        return function, values, options

    def _converted(self, text: str, node: Node) -> np.ndarray:
        name = label(node)
        days = self.columns.days(name) if syntax.is_name(node) and name in self.columns else None
        value = self.evaluate(node) if days is None else days
        if isinstance(value, Labels):
            return functions.level_numbers(self.memory.setdefault(text, value), value)
        return numeric(value)


def _is_coded(value: object) -> bool:
    return isinstance(value, Labels) or (isinstance(value, np.ndarray) and value.dtype == bool)


def _operate(operator: str, *sides: Any) -> ArrayLike:
    if len(sides) == 1:
        x = numeric(sides[0])
        return logical(x == 0, np.isnan(x)) if operator == "!" else -x if operator == "-" else x
    if operator == "%in%":
        return functions.is_in(*sides)
    if operator == ":":
        if any(isinstance(side, Labels) or np.ndim(side) for side in sides):
            raise ValueError("inside a function, write a * b or interaction(a, b)")
        return functions.seq(*sides)
    if operator not in _OPERATORS:
        raise ValueError(f"fit does not know {operator!r} inside a function")
    if operator in ("==", "!=") and any(isinstance(side, Labels | str) for side in sides):
        is_same = np.equal(*map(_texts, sides))
        return logical(is_same == (operator == "=="), is_na(sides[0]) | is_na(sides[1]))
    left, right = map(numeric, sides)
    if operator not in _COMPARISONS:
        return _OPERATORS[operator](left, right)
    is_unknown = np.isnan(left) | np.isnan(right)
    if operator in ("&", "|"):
        # One side may decide it.
        filled = (np.nan_to_num(side, nan=operator == "&") for side in (left, right))
        is_unknown &= _OPERATORS[operator](*filled) == (operator == "&")
    return logical(_OPERATORS[operator](left, right), is_unknown)


def _texts(value: ArrayLike | Labels) -> np.ndarray:
    if isinstance(value, Labels):
        return np.array([*map(spelled, value.levels.tolist()), ""])[value.codes]
    return np.vectorize(spelled, otypes=[str])(np.asarray(value))


def _elementwise_function(name: str) -> Callable[..., ArrayLike] | None:
    if name.startswith("np.") and isinstance(getattr(np, name[3:], None), np.ufunc):
        return getattr(np, name[3:])
    return functions.ELEMENTWISE.get(name)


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
        if node.operator.lexeme == "!":
            return np.logical_not(value)
        return np.negative(value) if node.operator.lexeme == "-" else value
    if kind is expr.Literal:
        return node.value
    if not syntax.is_name(node):
        raise ValueError(f"cannot evaluate {label(node)!r} in a non-linear mean")
    name = label(node)
    return values[name] if name in values else _CONSTANTS[name]
