"""The `formulae` parser, taught the parts of R's syntax that it lacks."""

import re
import unicodedata
from collections.abc import Iterator
from typing import TypeAlias

from formulae import expr
from formulae.parser import ParseError, Parser
from formulae.scanner import ScanError, Scanner
from formulae.token import Token

_Name: TypeAlias = expr.Variable | expr.QuotedName
_Operation: TypeAlias = expr.Unary | expr.Binary | expr.Call | expr.Assign
Node: TypeAlias = _Name | _Operation | expr.Literal | expr.Grouping

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NAME = re.compile(r"(_|\.[^\W\d])[\w.]*")
_STRING = re.compile(r"\"[^\"]*\"|'[^']*'")
_OPERATORS = {"||": "PIPE", "^": "STAR_STAR", "%%": "SLASH", "%/%": "SLASH", "&": "AND"}


class _Scanner(Scanner):
    def scan_token(self) -> None:
        code, at = self.code, self.current
        if number := _NUMBER.match(code, at):
            text = number[0]
            self._take(text, "NUMBER", int(text) if text.isdigit() else float(text))
        elif name := _NAME.match(code, at):
            self._take(name[0], "IDENTIFIER")
        elif string := _STRING.match(code, at):
            self._take(string[0], "STRING", string[0][1:-1])
        elif operator := next((text for text in _OPERATORS if code.startswith(text, at)), None):
            self._take(operator, _OPERATORS[operator])
        elif code[at] == "`" and "`" not in code[at + 1 :]:
            raise ScanError("a backtick is not closed")
        elif code[at].isspace():
            self.current += 1
        else:
            super().scan_token()

    def _take(self, text: str, kind: str, literal: object = None) -> None:
        self.current += len(text)
        self.tokens.append(Token(kind, "**" if text == "^" else text, literal))


class _Parser(Parser):
    def comparison(self) -> Node:
        node = super().comparison()
        while self.match("AND"):
            node = expr.Binary(node, self.previous(), super().comparison())
        return node

    def multiple_interaction(self) -> Node:
        """As in R and Python, ``-x^2`` is ``-(x^2)``, and powers group from the right."""
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.multiple_interaction())
        if self.at_end():
            raise ParseError("it ends where a name or a number should follow")
        node = self.call()
        if self.match("STAR_STAR"):
            return expr.Binary(node, self.previous(), self.multiple_interaction())
        return node


def parse_sides(text: str) -> list[Node]:
    """The expressions between the tildes."""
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
        raise ValueError(
            f"cannot read {text!r}: {str(error).rstrip('.')}. A column name with spaces or "
            "symbols goes in backticks, as in `body mass`."
        ) from None


def _parse_whole(tokens: list[Token]) -> Node:
    if not tokens:
        raise ParseError("it is empty, or one side of a '~' is")
    parser = _Parser([*tokens, Token("EOF", "")])
    node = parser.parse()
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
        case expr.Variable(level=None):
            return node.name.lexeme
        case expr.Variable():
            raise ValueError(
                f"write {node.name.lexeme}[{node.level.value}] as "
                f"I({node.name.lexeme} == {node.level.value!r})"
            )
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


def names_in(node: Node) -> Iterator[str]:
    """The variables that an expression reads."""
    match node:
        case expr.Variable() | expr.QuotedName():
            yield label(node)
        case expr.Grouping():
            yield from names_in(node.expression)
        case expr.Unary():
            yield from names_in(node.right)
        case expr.Binary():
            yield from names_in(node.left)
            yield from names_in(node.right)
        case expr.Assign():
            yield from names_in(node.value)
        case expr.Call():
            for argument in node.args:
                yield from names_in(argument)
