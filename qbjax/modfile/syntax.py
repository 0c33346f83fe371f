"""The grammar of statements. Dynare's expressions are a subset of the MATLAB ones that it covers.

A node is `(kind, payload, *children)`. A long sum makes a deep tree, so trees are walked without recursion.
"""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import lark

from qbjax.modfile.source import DEEPEST, Span

Node = tuple[Any, ...]
T = TypeVar("T")

_GRAMMAR = r"""
expression: either
tagging: tags+
equation: either ["=" either]
tags: "[" option ("," option)* "]"
declaration: (entry ","?)*
entry: NAME [TEX] [labels]
labels: "(" option ("," option)* ")"
option: NAME ["=" (TEXT | NUMBER | NAME)]
fields: [either] ("," [either])*
values: (listed ","?)+
?listed: number | SIGN number -> unary | "(" either ")" | NUMBER ":" NUMBER -> periods

?either: both | either OR both -> binary
?both: compared | both AND compared -> binary
?compared: span | compared COMPARE span -> binary
?span: sum | sum ":" sum (":" sum)? -> span
?sum: product | sum SIGN product -> binary
?product: signed | product TIMES signed -> binary
?signed: power | SIGN signed -> unary | NOT signed -> unary
?power: postfix | power POWER exponent -> binary
?exponent: postfix | SIGN exponent -> unary
?postfix: name | applied
?applied: atom
        | NAME "(" arguments ")" -> call
        | applied "(" arguments ")" -> index
        | postfix "{" arguments "}" -> brace
        | postfix FIELD -> field
        | postfix ".(" either ")" -> named_field
        | postfix "`" -> transpose
arguments: (argument ("," argument)*)?
?argument: either | ":" -> all
?atom: number | TEXT -> text | "(" either ")" | "[" rows "]" -> matrix | "{" rows "}" -> cells
rows: row (";" row)*
row: either? ("," either?)*
name: NAME
number: NUMBER

OR: "||" | "|"
AND: "&&" | "&"
COMPARE: "==" | "!=" | "~=" | "<=" | ">=" | "<" | ">"
SIGN: "+" | "-"
TIMES: "*" | "/" | ".*" | "./" | "\\"
POWER: "^" | ".^"
NOT: /[~!](?!=)/
FIELD: /\.[A-Za-z_][A-Za-z_0-9]*/
NAME: /[A-Za-z_][A-Za-z_0-9]*/
NUMBER: /([0-9]+(\.[0-9]*)?|\.[0-9]+)([eEdD][+-]?[0-9]+)?/
TEXT: /'([^']|'')*'|"[^"]*"/
TEX: /\$[^$]*\$/
%ignore /\s+/
"""


class _Build(lark.Transformer[Any, Any]):
    def number(self, parts: list[Any]) -> Node:
        return ("number", float(parts[0].lower().replace("d", "e")))

    def text(self, parts: list[Any]) -> Node:
        return ("text", str(parts[0][1:-1]).replace("''", "'"))

    def name(self, parts: list[Any]) -> Node:
        return ("name", str(parts[0]))

    def binary(self, parts: list[Any]) -> Node:
        return ("binary", str(parts[1]), parts[0], parts[2])

    def unary(self, parts: list[Any]) -> Node:
        return ("unary", str(parts[0]), parts[1])

    def call(self, parts: list[Any]) -> Node:
        return ("call", str(parts[0]), *parts[1][2:])

    def index(self, parts: list[Any]) -> Node:
        return ("index", None, parts[0], *parts[1][2:])

    def brace(self, parts: list[Any]) -> Node:
        return ("brace", *self.index(parts)[1:])

    def field(self, parts: list[Any]) -> Node:
        return ("field", str(parts[1][1:]), parts[0])

    def periods(self, parts: list[Any]) -> Node:
        return ("span", None, *(self.number([part]) for part in parts))

    def option(self, parts: list[Any]) -> tuple[str, str]:
        return str(parts[0]).lower(), str(parts[1] or "").strip("'\"")

    def tags(self, parts: list[Any]) -> dict[str, str]:
        return dict(parts)

    labels = tags

    def __default__(self, data: Any, children: Any, meta: Any) -> Any:
        # lark flattens its own helper rules for repetition, and needs them as trees.
        return lark.Tree(data, children) if data.startswith("_") else (str(data), None, *children)


@functools.cache
def _parser() -> lark.Lark:
    starts = ["expression", "tagging", "equation", "declaration", "fields", "values"]
    return lark.Lark(_GRAMMAR, start=starts, parser="lalr", transformer=_Build())


@functools.lru_cache(maxsize=1024)  # a loop reads its statements again at each turn
def _parts(text: str, start: str) -> tuple[Any, ...]:
    tree: Any = _parser().parse(text, start=start)
    return tuple(tree[2:])


def parse(span: Span, start: str) -> tuple[Any, ...]:
    """The parts of the rule `start`."""
    if len(span.text) > DEEPEST:
        depth = 0
        for bracket in re.findall(r"[][(){}]", span.text):
            depth += 1 if bracket in "([{" else -1
            if depth > DEEPEST:
                raise span.error(f"Brackets are nested more than {DEEPEST} deep. Name some parts with # locals.")
    try:
        return _parts(span.text, start)
    except lark.UnexpectedInput as error:
        if isinstance(error, lark.UnexpectedToken) and error.token.type == "$END":
            raise span.error("This statement ends too soon. Look for a missing bracket or operand.") from None
        rest = span.after(error.pos_in_stream or 0)
        found = re.match(r"\w+|.", rest.text, re.DOTALL)
        hint = "Look for a missing semicolon, operator or bracket before it."
        raise rest.error(f"Did not expect {found[0] if found else ''!r} here. {hint}") from None


def fold(root: Node, visit: Callable[[str, Any, list[Any]], T]) -> T:
    """`visit(kind, payload, values of the children)`, from the leaves up."""
    values: list[Any] = []
    for node in reversed(list(walk(root))):
        start = len(values) - (len(node) - 2)
        values[start:] = [visit(node[0], node[1], values[start:])]
    result: T = values[0]
    return result


def walk(root: Node) -> Iterator[Node]:
    """Every node, each before its children, and the last child first."""
    stack = [root]
    while stack:
        yield (node := stack.pop())
        stack.extend(node[2:])
