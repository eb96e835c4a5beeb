"""Expands the right side of a formula into fixed terms, offsets and random terms, as R does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from formulae import expr

from pymc_exactbox.likelihood.formula.limits import require
from pymc_exactbox.likelihood.formula.syntax import (
    Node,
    bare,
    column_node,
    function_of,
    is_dot,
    label,
    operator_of,
)

Product = tuple[str, ...]
# An ordered set of sets of variables.
_Terms = dict[frozenset[str], None]


@dataclass
class Bar:
    """``(effects | group)``, where the group is the interaction of `factors`."""

    effects: Predictors
    group: str
    factors: list[Node]


@dataclass
class Predictors:
    """`products` are the terms, each a tuple of keys of `variables`."""

    intercept: bool = True
    products: list[Product] = field(default_factory=list)
    variables: dict[str, Node] = field(default_factory=dict)
    offsets: list[Node] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)

    def used(self) -> dict[str, Node]:
        return {name: self.variables[name] for product in self.products for name in product}


def expand_terms(side: Node, others: Sequence[str] = ()) -> Predictors:
    """A dot stands for the columns `others`."""
    found = Predictors()
    terms = _expand(side, found, others, is_added=True, is_summand=True)
    order = {name: place for place, name in enumerate(found.variables)}
    found.products = sorted((tuple(sorted(term, key=order.__getitem__)) for term in terms), key=len)
    return found


def _expand(
    node: Node, found: Predictors, others: Sequence[str], *, is_added: bool, is_summand: bool
) -> _Terms:
    """The terms of a node. What is not a term, such as the intercept, goes straight to `found`."""
    node = bare(node)
    operator, sign = operator_of(node), node.operator.lexeme if isinstance(node, expr.Unary) else ""

    def expand(part: Node) -> _Terms:
        is_removed = "-" in (operator, sign) and part is node.right
        is_sum = operator in ("+", "-", None)
        terms = _expand(
            part, found, others, is_added=is_added != is_removed, is_summand=is_summand and is_sum
        )
        if not (terms or is_sum):
            raise ValueError(f"{label(part)!r} is not a term; put arithmetic inside I(...)")
        return terms

    if isinstance(node, expr.Literal) and node.value in (0, 1):
        found.intercept = (node.value == 1) == is_added
        return {}
    if operator in ("|", "||") or function_of(node) == "offset":
        if not (is_added and is_summand):
            shown = f"the random term ({label(node)})" if operator else label(node)
            raise ValueError(f"{shown} can only be added to the formula")
        if operator:
            found.bars += _bars(node, others)
            require(len(found.bars), "random terms")
        elif label(node) not in map(label, found.offsets):
            found.offsets.append(node)
        return {}
    if sign in ("+", "-"):
        terms = expand(node.right)
        return terms if sign == "+" else {}
    if isinstance(node, expr.Literal | expr.Assign):
        raise ValueError(f"{label(node)!r} is not a term; put arithmetic inside I(...)")
    if operator is None:
        nodes = [column_node(name) for name in others] if is_dot(node) else [node]
        found.variables |= {label(one): one for one in nodes}
        terms = dict.fromkeys(frozenset([label(one)]) for one in nodes)
    elif operator == "**":
        terms = _power(node, expand(node.left))
    else:
        terms = _combine(node, expand(node.left), expand(node.right))
    require(len(terms), "terms")
    return terms


def _combine(node: Node, left: _Terms, right: _Terms) -> _Terms:
    match operator_of(node):
        case "+":
            return left | right
        case "-":
            return {term: None for term in left if term not in right}
        case ":":
            return _interact(left, right)
        case "*":
            return left | right | _interact(left, right)
        case "/":
            return left | _interact({frozenset[str]().union(*left): None}, right)
        case "%in%":
            return _interact(left, {frozenset[str]().union(*right): None})
    raise ValueError(f"{label(node)!r} is not a term; write I({label(node)})")


def _power(node: Node, base: _Terms) -> _Terms:
    power = getattr(bare(node.right), "value", None)
    if not isinstance(power, int) or power < 1 or len(base) == 1:
        raise ValueError(f"in a formula, '^' crosses terms; for a power, write I({label(node)})")
    crossed = newest = base
    for _ in range(min(power, len(base)) - 1):
        newest = {term: None for term in _interact(newest, base) if term not in crossed}
        crossed = crossed | newest
        require(len(crossed), "terms")
    return crossed


def _interact(left: _Terms, right: _Terms) -> _Terms:
    require(len(left) * len(right), "pairs of terms in one product")
    terms: _Terms = {}
    for first in left:
        terms |= dict.fromkeys(first | second for second in right)
        require(len(terms), "terms")
    return terms


def _bars(node: Node, others: Sequence[str]) -> list[Bar]:
    effects = expand_terms(node.left, others)
    if effects.bars or effects.offsets:
        raise ValueError(f"({label(node)}) cannot hold an offset or another random term")
    if not effects.intercept and not effects.products:
        raise ValueError(f"the random term ({label(node)}) has no effects")
    parts = [effects]
    if operator_of(node) == "||":
        parts = [Predictors()] if effects.intercept else []
        parts += [Predictors(False, [product], effects.variables) for product in effects.products]
    return [Bar(part, name, factors) for name, factors in groups(node.right) for part in parts]


def groups(node: Node) -> list[tuple[str, list[Node]]]:
    """The name and factors of each group in ``a``, ``a:b`` or ``a/b``, outermost first."""
    node = bare(node)
    operator = operator_of(node)
    if operator is None and not isinstance(node, expr.Literal):
        return [(label(node), [node])]
    if operator not in (":", "%in%", "/", "+", "*"):
        raise ValueError(f"{label(node)!r} is not a group; write g, a:b or a/b after the bar")
    left, right = groups(node.left), groups(node.right)
    require(len(left) + len(right), "random terms")
    if operator == "/":
        outer, factors = left[-1]
        outer = f"({outer})" if len(factors) > 1 else outer
        return left + [(f"{name}:{outer}", inner + factors) for name, inner in right]
    crossed = [(f"{a}:{b}", first + second) for a, first in left for b, second in right]
    found = {"+": left + right, "*": left + right + crossed}.get(operator, crossed)
    require(len(found), "random terms")
    return found
