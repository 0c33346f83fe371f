"""Parses one clause of MATLAB, into nodes of the form that `syntax` gives for Dynare's expressions.

What a token means in MATLAB depends on its place, which is easier to say by recursive descent than in a grammar.
"""

import functools
import re

import numpy as np

from qbjax.modfile.syntax import Node

DEEPEST_BRACKET = 60

# The point of 1./x belongs to the operator.
_NUMBER = r"(?:[0-9]+(?:\.(?![*/\\^])[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<table>\[(?:[ ,;]++|[+-]?(?>{_NUMBER}|NaN|nan|Inf)(?= *[,;\]])){{16,}}+\])|(?P<number>{_NUMBER})"
    r"""|(?P<name>[A-Za-z_][A-Za-z_0-9]*)|(?P<text>'(?:[^']|'')*+'|"(?:[^"]|"")*+")"""
    r"|(?P<sign>\|\||&&|[=~!<>]=|\.?\*\*|\.[*/\\^(]|\S)"
)
_LEVELS = [("||",), ("&&",), ("|",), ("&",), ("==", "~=", "!=", "<", "<=", ">", ">="), (":",), ("+", "-")]
_LEVELS += [("*", "/", "\\", ".*", "./", ".\\")]
_BINDING = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs}
_POWERS = {"^": "^", "**": "^", ".^": ".^", ".**": ".^"}
_PREFIXES = ("+", "-", "~", "!")
_TARGETS = ("name", "call", "index", "brace", "field", "named_field")
_STRING = re.compile(r"""'(?:[^']|'')*+'|"[^"]*\"""")
_COMMAND = re.compile(r"([A-Za-z]\w*) +(?![ (=]|[-+*/\\^<>&|~!=.:]+ )(?=.)")


class _Unreadable(Exception):
    """The clause is not MATLAB that the parser knows."""


class _Descent:
    def __init__(self, text: str) -> None:
        self._tokens = [("end", ""), *reversed([(m.lastgroup or "", m[0]) for m in _TOKEN.finditer(text)])]
        self._depth = 0

    @property
    def next(self) -> str:
        return self._tokens[-1][1]

    def _take(self, *signs: str) -> str:
        return self._tokens.pop()[1] if self.next in signs else ""

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            raise _Unreadable

    def _name(self) -> str:
        if self._tokens[-1][0] != "name":
            raise _Unreadable
        return self._tokens.pop()[1]

    def expression(self, least: int = 0) -> Node:
        self._depth += least == 0
        if self._depth > DEEPEST_BRACKET:
            raise _Unreadable
        left = self._signed()
        while (level := _BINDING.get(self.next, -1)) >= least:
            sign = self._tokens.pop()[1]
            right = self.expression(level + 1)
            if sign == ":":
                left = ("span", None, left, right, *([self.expression(level + 1)] if self._take(":") else []))
            else:
                left = ("binary", sign, left, right)
        self._depth -= least == 0
        return left

    def _signed(self) -> Node:
        if sign := self._take(*_PREFIXES):
            return ("unary", sign, self._signed())
        node = self._postfix()
        while sign := self._take("`", *_POWERS):
            node = ("transpose", None, node) if sign == "`" else ("binary", _POWERS[sign], node, self._exponent())
        return node

    def _exponent(self) -> Node:
        return ("unary", sign, self._exponent()) if (sign := self._take(*_PREFIXES)) else self._postfix()

    def _postfix(self) -> Node:
        bare, node = self._tokens[-1][0] == "name", self._atom()
        while sign := self._take("(", "{", ".", ".("):
            if sign == ".":
                node = ("field", self._name(), node)
            elif sign == ".(":
                node = ("named_field", None, node, self.expression())
                self._expect(")")
            elif sign == "(" and bare:
                node = ("call", node[1], *self._arguments(")"))
            else:
                node = ("index" if sign == "(" else "brace", None, node, *self._arguments(")" if sign == "(" else "}"))
            bare = False
        return node

    def _arguments(self, closer: str) -> list[Node]:
        found: list[Node] = []
        while not self._take(closer):
            if found:
                self._expect(",")
            if len(self._tokens) > 2 and self._tokens[-2][1] == "=":  # Name=value stands for 'Name', value
                found.append(("text", self._name()))
                self._expect("=")
            found.append(("all", None) if self._take(":") else self.expression())
        return found

    def _atom(self) -> Node:
        if not self.next:
            raise _Unreadable
        kind, token = self._tokens.pop()
        if kind == "number":
            return ("number", _number(token))
        if kind == "name":
            return ("name", token)
        if kind == "text":
            return ("text", token[1:-1].replace(token[0] * 2, token[0]))
        if kind == "table":
            return _table(token)
        if token in ("[", "{"):
            return ("matrix", None, self._rows("]")) if token == "[" else ("cells", None, self._rows("}"))
        if token == "@":
            return self._handle()
        if token != "(":
            raise _Unreadable
        node = self.expression()
        self._expect(")")
        return node

    def _rows(self, closer: str) -> Node:
        rows: list[list[Node]] = [[]]
        while not self._take(closer):
            if self._take(";"):
                rows.append([])
            elif not self._take(","):
                ignored = self.next == "~" and self._tokens[-2][1] in (",", "]") and self._take("~")
                rows[-1].append(("ignored", None) if ignored else self.expression())
                if self.next not in (",", ";", closer):
                    raise _Unreadable
        return ("rows", None, *(("row", None, *row) for row in rows if row))

    def _handle(self) -> Node:
        if not self._take("("):
            return ("handle", self._name())
        names = []
        while not self._take(")"):
            names.append(self._take("~") or self._name())
            self._take(",")
        return ("lambda", tuple(names), self.expression())


def _number(token: str) -> float:
    return float(token.lower().replace("d", "e"))


def _table(token: str) -> Node:
    """A matrix of plain numbers, read in one go since a data file may hold very many."""
    rows = [row for line in token[1:-1].split(";") if (row := line.replace(",", " ").split())]
    if len(set(map(len, rows))) > 1:
        raise _Unreadable
    return ("table", np.array([[_number(entry) for entry in row] for row in rows]) if rows else np.zeros((0, 0)))


@functools.lru_cache(maxsize=4096)
def parse_expression(text: str) -> Node | None:
    """None if it cannot be read."""
    parser = _Descent(text)
    try:
        node = parser.expression()
    except (_Unreadable, RecursionError):
        return None
    return None if parser.next else node


def split_assignment(text: str) -> tuple[str, str] | None:
    """The texts of the target and the value, if the clause is an assignment."""
    depth = 0
    for match in re.finditer(r"[][(){}]|(?<![=<>~!])=(?!=)", _STRING.sub(lambda m: " " * len(m[0]), text)):
        if match[0] == "=" and depth == 0:
            return text[: match.start()].strip(), text[match.end() :].strip()
        depth += (match[0] in "([{") - (match[0] in ")]}")
    return None


@functools.lru_cache(maxsize=4096)
def parse_clause(text: str) -> Node:
    """An expression, or `("assign", None, value, *targets)`. A part that cannot be read is `("unreadable", text)`."""
    if step := re.fullmatch(r"([\w.()]+) *(\+\+|--)|(\+\+|--) *([\w.()]+)", text):
        text = f"{step[1] or step[4]} {(step[2] or step[3])[0]}= 1"
    if not (sides := split_assignment(text)):
        return parse_expression(text) or ("unreadable", text)
    left, right = sides
    if left.endswith(tuple("+-*/^|&")):
        left, right = left[:-1], f"{left}({right})"
    target, value = parse_expression(left), parse_expression(right) or ("unreadable", right)
    targets = [] if target is None else [target]
    if target is not None and target[0] == "matrix":
        targets = [entry for row in target[2][2:] for entry in row[2:]]
    if targets and all(part[0] == "ignored" or root_of(part) for part in targets):
        return ("assign", None, value, *targets)
    names = re.findall(r"(?<![\w.])[A-Za-z]\w*", left)
    lost = [("name", name) for name in names[: None if "[" in left else 1]]
    return ("assign", None, ("unreadable", text), *lost) if lost else ("unreadable", text)


def root_of(target: Node) -> str | None:
    """The variable that an assignment to `target` changes."""
    while target[0] in _TARGETS[2:]:
        target = target[2]
    return str(target[1]) if target[0] in _TARGETS else None


@functools.lru_cache(maxsize=4096)
def parse_command(text: str) -> Node | None:
    """The call that `load data x` stands for, unless its first word is a variable."""
    if not (head := _COMMAND.match(text)):
        return None
    words = re.findall(r"""(?:'(?:[^']|'')*+'|"[^"]*"|\S)+""", text[head.end() :])
    return ("call", head[1], *(("text", _STRING.sub(lambda m: m[0][1:-1], word)) for word in words))


def words_in(text: str) -> list[str]:
    """The names in a clause, outside its texts."""
    return re.findall(r"(?<![\w.])[A-Za-z]\w*", _STRING.sub(" ", text))
