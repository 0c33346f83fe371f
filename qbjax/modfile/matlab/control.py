"""MATLAB's loops and conditions, which may enclose Dynare's statements too."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Iterator

from qbjax.modfile.matlab.clauses import clauses
from qbjax.modfile.scanner import Statement
from qbjax.modfile.source import DEEPEST, Line, SourceText, Span

_OPENERS = ("if", "for", "parfor", "while", "switch", "try", "function")
_ALTERNATIVES = ("elseif", "else", "case", "otherwise", "catch")
_CLOSERS = ("end", "endif", "endfor", "endparfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_PIECE = re.compile(r"""'(?:[^']|'')*+'|"[^"]*"|[][(){}]|(?<=[\w)\]}'"`])\s++(?=[A-Za-z\[])""")
_WORD = re.compile(r"([a-z_]+)\b(?!\s*=(?!=))")


@dataclasses.dataclass
class Branch:
    word: str
    header: Span
    body: list["Statement | Construct"] = dataclasses.field(default_factory=list)


@dataclasses.dataclass
class Construct:
    branches: list[Branch]
    closed: bool = False

    @functools.cached_property
    def may_leave(self) -> bool:
        return any(statement.span.text in ("break", "return") for statement in self.statements())

    def statements(self) -> Iterator[Statement]:
        stack: list[Statement | Construct] = [self]
        while stack:
            if isinstance(item := stack.pop(), Statement):
                yield item
            else:
                stack += [part for branch in item.branches for part in branch.body][::-1]


def _separate(statement: Statement) -> Iterator[Statement]:
    """MATLAB needs no comma between a header and its body, as in `if x > 0 y = 1 end`."""
    span = statement.span
    while not statement.word and (cut := _first_cut(span.text)):
        yield Statement("", dataclasses.replace(span, text=span.text[: cut.start()]))
        span = span.after(cut.end())
    yield dataclasses.replace(statement, span=span)


def _first_cut(text: str) -> re.Match[str] | None:
    word = match[1] if (match := _WORD.match(text)) else ""
    if word in ("else", "try", "otherwise", *_CLOSERS):
        return re.compile(r"\s+").match(text, len(word))
    headed = word in ("if", "elseif", "for", "parfor", "while", "case")
    if not headed and not text.endswith("end"):
        return None
    depth = 0
    for piece in _PIECE.finditer(text, len(text) - len(text[len(word) :].lstrip()) if headed else 0):
        depth += (piece[0] in "([{") - (piece[0] in ")]}")
        if piece[0].isspace() and not depth and (headed or text[piece.end() :] == "end"):
            return piece
    return None


def nest(statements: Iterable[Statement]) -> list[Statement | Construct]:
    """A stray `end` is dropped, and a construct that is never closed runs to the end of the file."""
    root: list[Statement | Construct] = []
    open_constructs: list[Construct] = []
    for statement in itertools.chain.from_iterable(map(_separate, statements)):
        match = None if statement.word else _WORD.match(statement.span.text)
        word, rest = (match[1], statement.span.after(match.end())) if match else ("", statement.span)
        body = open_constructs[-1].branches[-1].body if open_constructs else root
        if word in _OPENERS or (word == "arguments" and open_constructs and not rest.text.strip()):
            open_constructs.append(Construct([Branch(word, rest)]))
            body.append(open_constructs[-1])
            if len(open_constructs) > DEEPEST:
                raise rest.error(f"Loops and conditions are nested more than {DEEPEST} deep. Flatten them.")
        elif word in _ALTERNATIVES and open_constructs:
            open_constructs[-1].branches.append(Branch(word, rest))
        elif word in _CLOSERS:
            if open_constructs:
                open_constructs.pop().closed = True
        else:
            body.append(statement)
    return root


def read_code(lines: list[Line]) -> list[Statement | Construct]:
    """Lines that hold MATLAB alone."""
    source, statements, position = SourceText(lines), [], 0
    while position < len(source.text):
        spans, position = clauses(source, position, len(source.text))
        statements += [Statement("", span) for span in spans]
    return nest(statements)
