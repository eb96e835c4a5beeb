"""The `formulae` parser, taught the parts of R's syntax that it lacks."""

import math
import re
import unicodedata
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import TypeAlias

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner
from formulae.token import Token

from pymc_exactbox.likelihood.formula.limits import require

_Name: TypeAlias = expr.Variable | expr.QuotedName
_Operation: TypeAlias = expr.Unary | expr.Binary | expr.Call | expr.Assign
Node: TypeAlias = _Name | _Operation | expr.Literal | expr.Grouping

_NUMBER = re.compile(r"(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)L?")
_PACKAGE = re.compile(r"(base|stats|splines|lme4)::")
_STRING = re.compile(r"\"[^\"]*\"|'[^']*'")
_OPERATORS = {"||": "PIPE", "^": "STAR_STAR", "&": "AND"}
_OPERATOR = re.compile(r"\|\||\^|&(?!&)|%(/|in)?%")
_UNKNOWN_OPERATOR = re.compile(r"%[^%\s]*%|&&|:::?|\|>|[$@]|\[")
_SHORT_CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")
_WORDS = ("IDENTIFIER", "NUMBER")
COMPUTE_IT = "You can compute it in pandas, and add it to the data as a column."
_BACKTICKS = "A column name with spaces or symbols goes in backticks, as in `body mass`"


class _Scanner(Scanner):
    current: int

    def scan_token(self) -> None:
        code, at = self.code, self.current
        if package := _PACKAGE.match(code, at):
            self.current = package.end()
        elif number := _NUMBER.match(code, at):
            is_whole = number[1].isdigit() and len(number[1]) < 19
            self._take(number[0], "NUMBER", (int if is_whole else float)(number[1]))
        elif code[at].isidentifier() or code[at] == ".":
            end = at + 1
            while code[end] == "." or f"a{code[end]}".isidentifier() or code[end].isalnum():
                end += 1
            name, literals = code[at:end], {"True": True, "False": False, "None": None}
            kind = "PYTHON_LITERAL" if name in literals else "IDENTIFIER"
            self._take(name, kind, literals.get(name))
        elif string := _STRING.match(code, at):
            self._take(string[0], "STRING", string[0][1:-1])
        elif operator := _OPERATOR.match(code, at):
            self._take(operator[0], _OPERATORS.get(operator[0], "PERCENT"))
        else:
            self._scan_symbol(code[at])

    def _scan_symbol(self, symbol: str) -> None:
        if unknown := _UNKNOWN_OPERATOR.match(self.code, self.current):
            cure = "For one level of a factor, write I(f == 'a')" if symbol == "[" else COMPUTE_IT
            raise ScanError(f"it uses {unknown[0]!r}, which fit does not know. {cure}")
        if symbol in "`'\"" and self.code.find(symbol, self.current + 1) < 0:
            raise ScanError(f"a {'backtick' if symbol == '`' else 'quotation mark'} is not closed")
        if symbol.isspace():
            self.current += 1
        elif not symbol.isascii() or symbol in "#;?\\%":
            name = unicodedata.name(symbol, "a control character").lower()
            raise ScanError(f"it holds {symbol!r} ({name}), which fit does not know")
        else:
            super().scan_token()

    def _take(self, text: str, kind: str, literal: object = None) -> None:
        self.current += len(text)
        self.tokens.append(Token(kind, "**" if text == "^" else text, literal))


class _Parser(Parser):
    def assignment(self) -> Node:
        node = self.random_effect()
        if not (isinstance(node, expr.Variable) and self.match("EQUAL")):
            return node
        value = self.random_effect()
        if isinstance(value, expr.Variable) and (name := label(value)) in ("T", "F"):
            value = expr.Literal(name == "T", name)
        return expr.Assign(node, value)

    def comparison(self) -> Node:
        node = self._negation()
        while self.match("AND"):
            node = expr.Binary(node, self.previous(), self._negation())
        return node

    def _negation(self) -> Node:
        if self.match("BANG"):
            return expr.Unary(self.previous(), self._negation())
        return super().comparison()

    def addition(self) -> Node:
        run = [self.multiplication()]
        while self.match(["PLUS", "MINUS"]):
            if self.previous().kind == "PLUS":
                run.append(self.multiplication())
            else:
                run = [expr.Binary(sum_of(run), self.previous(), self.multiplication())]
        return sum_of(run)

    def interaction(self) -> Node:
        """R's %operators% bind less tightly than ``:``, and more than ``*``."""
        node = super().interaction()
        while self.match("PERCENT"):
            node = expr.Binary(node, self.previous(), super().interaction())
        return node

    def multiple_interaction(self) -> Node:
        """As in R and Python, ``-x^2`` is ``-(x^2)``, and powers group from the right."""
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.multiple_interaction())
        if self.check("BANG"):
            return self._negation()
        if self.at_end():
            raise ParseError("it ends where a name or a number should follow")
        node = self.call()
        if self.match("STAR_STAR"):
            return expr.Binary(node, self.previous(), self.multiple_interaction())
        return node

    def finishcall(self, callee: Node) -> Node:
        """The contrast in ``C(f, sum)`` is a word of the language, and not a column."""
        if not is_name(callee):
            raise ParseError("an operator is missing before a '('")
        call = super().finishcall(callee)
        for i, argument in enumerate(call.args if label(callee) == "C" else ()):
            value = argument.value if isinstance(argument, expr.Assign) else argument
            name = label(value) if i and isinstance(value, expr.Variable) else ""
            if name in _SHORT_CONTRASTS or name.startswith("contr."):
                word = expr.Literal(name, name)
                call.args[i] = word if value is argument else expr.Assign(argument.name, word)
        return call


def sum_of(nodes: list[Node]) -> Node:
    """A balanced tree, so that a long sum is not a deep one."""
    if len(nodes) == 1:
        return nodes[0]
    half = (len(nodes) + 1) // 2
    return expr.Binary(sum_of(nodes[:half]), Token("PLUS", "+"), sum_of(nodes[half:]))


def parse_sides(text: str) -> list[Node]:
    """The expressions between the tildes."""
    require(len(text), "characters")
    try:
        scanner = _Scanner(unicodedata.normalize("NFC", text) + " ")
        while not scanner.at_end():
            scanner.start = scanner.current
            scanner.scan_token()
        sides: list[list[Token]] = [[]]
        for token in scanner.tokens:
            if token.kind == "TILDE":
                sides.append([])
            else:
                sides[-1].append(token)
        return [_parse_whole(tokens) for tokens in sides]
    except (ScanError, ParseError) as error:
        shown = text if len(text) < 200 else f"{text[:200]}..."
        raise ValueError(f"cannot read {shown!r}: {str(error).rstrip('.')}.") from None


def _parse_whole(tokens: list[Token]) -> Node:
    if not tokens:
        raise ParseError("it is empty, or one side of a '~' is")
    steps = (t.kind.startswith("LEFT_") - t.kind.startswith("RIGHT_") for t in tokens)
    require(max(accumulate(steps)), "parentheses inside one another")
    for first, second in pairwise(tokens):
        if first.kind in _WORDS and second.kind in _WORDS:
            raise ParseError(f"{second.lexeme!r} is not expected where it stands. {_BACKTICKS}")
    parser, depth = _Parser([*tokens, Token("EOF", "")]), 0.0
    try:
        layer = [node := parser.parse()]
    except RecursionError:
        layer, depth = [], math.inf
    while layer:
        layer, depth = [child for parent in layer for child in children(parent)], depth + 1
    require(depth, "operations inside one another")
    if not parser.at_end():
        raise ParseError(f"{parser.peek().lexeme!r} is not expected where it stands")
    return node


def parse_expression(text: str) -> Node:
    sides = parse_sides(text)
    if len(sides) > 1:
        raise ValueError(f"cannot read {text!r}: write it without '~'")
    return sides[0]


def column_node(name: str) -> Node:
    return expr.QuotedName(Token("BQNAME", f"`{name}`"))


def in_formula(name: str) -> str:
    """A column's name, in backticks if it needs them."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def bare(node: Node) -> Node:
    """Without outer parentheses."""
    while isinstance(node, expr.Grouping):
        node = node.expression
    return node


def operator_of(node: Node) -> str | None:
    return node.operator.lexeme if isinstance(node, expr.Binary) else None


def function_of(node: Node) -> str | None:
    return label(node.callee) if isinstance(node, expr.Call) else None


def is_name(node: Node) -> bool:
    return isinstance(node, _Name)


def is_dot(node: Node) -> bool:
    return isinstance(node, expr.Variable) and label(node) == "."


def operands(node: Node, operator: str) -> list[Node]:
    """The parts of ``a op b op c``."""
    node = bare(node)
    if operator_of(node) != operator:
        return [node]
    return operands(node.left, operator) + operands(node.right, operator)


def split_form(form: Node) -> tuple[Node, Node | None]:
    """The two sides of ``covariate | group``."""
    return (form.left, form.right) if operator_of(form) == "|" else (form, None)


def arguments(call: Node) -> tuple[list[Node], dict[str, Node]]:
    named = {label(arg.name): arg.value for arg in call.args if isinstance(arg, expr.Assign)}
    return [arg for arg in call.args if not isinstance(arg, expr.Assign)], named


def label(node: Node) -> str:
    """An expression as `formulae` writes it in the name of a coefficient."""
    match node:
        case expr.Variable():
            return node.name.lexeme
        case expr.QuotedName():
            return node.expression.lexeme[1:-1]
        case expr.Literal():
            return node.lexeme or str(node.value)
        case expr.Grouping():
            return f"({label(node.expression)})"
        case expr.Unary():
            return node.operator.lexeme + label(node.right)
        case expr.Binary():
            return f"{label(node.left)} {node.operator.lexeme} {label(node.right)}"
        case expr.Assign():
            return f"{label(node.name)}={label(node.value)}"
    return f"{label(node.callee)}({', '.join(map(label, node.args))})"


def children(node: Node) -> list[Node]:
    match node:
        case expr.Grouping():
            return [node.expression]
        case expr.Unary():
            return [node.right]
        case expr.Binary():
            return [node.left, node.right]
        case expr.Assign():
            return [node.value]
    return node.args if isinstance(node, expr.Call) else []


def walk(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from walk(child)


def names_in(node: Node) -> Iterator[str]:
    """The variables that an expression reads."""
    return (label(part) for part in walk(node) if is_name(part))
