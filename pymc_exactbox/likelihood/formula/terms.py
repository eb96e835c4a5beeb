"""Expands the right side of a formula into fixed terms, offsets and random terms, as R does."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from formulae import expr

from pymc_exactbox.likelihood.formula.syntax import Node, bare, function_of, label, operator_of

Product = tuple[str, ...]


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


def expand_terms(side: Node) -> Predictors:
    found = Predictors()
    for node, is_added in _summands(side, True):
        if isinstance(node, expr.Literal) and node.value in (0, 1):
            found.intercept = (node.value == 1) == is_added
        elif operator_of(node) in ("|", "||") and is_added:
            found.bars += _bars(node)
        elif function_of(node) == "offset" and is_added:
            found.offsets.append(node)
        else:
            products = _products(node, found.variables)
            combine = _union if is_added else _difference
            found.products = combine(found.products, products)
    order = list(found.variables)
    products = [tuple(sorted(product, key=order.index)) for product in found.products]
    found.products = sorted(products, key=len)
    return found


def _summands(node: Node, is_added: bool) -> Iterator[tuple[Node, bool]]:
    node = bare(node)
    if isinstance(node, expr.Unary):
        yield from _summands(node.right, is_added == (node.operator.lexeme == "+"))
    elif operator_of(node) in ("+", "-"):
        yield from _summands(node.left, is_added)
        yield from _summands(node.right, is_added == (operator_of(node) == "+"))
    else:
        yield node, is_added


def _products(node: Node, variables: dict[str, Node]) -> list[Product]:
    node = bare(node)
    operator = operator_of(node)
    if operator is None:
        if isinstance(node, expr.Literal | expr.Unary | expr.Assign):
            raise ValueError(f"{label(node)!r} is not a term; put arithmetic inside I(...)")
        if function_of(node) == "offset":
            raise ValueError(f"{label(node)} can only be added to the formula")
        variables.setdefault(label(node), node)
        return [(label(node),)]
    if operator in ("|", "||"):
        raise ValueError(f"the random term ({label(node)}) can only be added to the formula")
    left = _products(node.left, variables)
    if operator == "**":
        power = getattr(bare(node.right), "value", None)
        if not isinstance(power, int) or power < 1 or len(left) == 1:
            raise ValueError(
                f"in a formula, '^' crosses terms; for a power, write I({label(node)})"
            )
        crossed = left
        for _ in range(min(power, len(left)) - 1):
            crossed = _union(crossed, _interact(crossed, left))
        return crossed
    right = _products(node.right, variables)
    match operator:
        case "+":
            return _union(left, right)
        case "-":
            return _difference(left, right)
        case ":":
            return _interact(left, right)
        case "*":
            return _union(_union(left, right), _interact(left, right))
        case "/":
            return _union(left, _interact([sum(left, ())], right))
    raise ValueError(f"{label(node)!r} is not a term; write I({label(node)})")


def _union(left: list[Product], right: list[Product]) -> list[Product]:
    return list({frozenset(product): product for product in left + right}.values())


def _difference(left: list[Product], right: list[Product]) -> list[Product]:
    removed = {frozenset(product) for product in right}
    return [product for product in left if frozenset(product) not in removed]


def _interact(left: list[Product], right: list[Product]) -> list[Product]:
    return _union([], [tuple(dict.fromkeys(a + b)) for a in left for b in right])


def _bars(node: Node) -> list[Bar]:
    effects = expand_terms(node.left)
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
    if operator not in (":", "/", "+", "*"):
        raise ValueError(f"{label(node)!r} is not a group; write g, a:b or a/b after the bar")
    left, right = groups(node.left), groups(node.right)
    if operator == "/":
        outer, factors = left[-1]
        outer = f"({outer})" if len(factors) > 1 else outer
        return left + [(f"{name}:{outer}", inner + factors) for name, inner in right]
    crossed = [(f"{a}:{b}", first + second) for a, first in left for b, second in right]
    return {":": crossed, "+": left + right, "*": left + right + crossed}[operator]
