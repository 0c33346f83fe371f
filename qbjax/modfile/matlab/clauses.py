"""Cutting a line of MATLAB into clauses that the grammar can read.

In MATLAB a quote may be a transpose, and a space between square brackets may separate entries. Both depend
on what comes before, so they are settled here: a transpose becomes a backtick, and such a space a comma.
"""

import re

from qbjax.modfile.source import SourceText, Span

_TOKEN = re.compile(
    r"(?P<comment>%[^\n]*|//[^\n]*|/\*.*?\*/|\.\.\.[^\n]*\n)"
    r"|(?P<space>[ \t]+(?:\.\.\.[^\n]*\n[ \t]*)?)"
    r"""|\w+|"[^"\n]*"|\.'|.""",
    re.DOTALL,
)
_QUOTED = re.compile(r"'(?:[^'\n]|'')*+'")
_STARTS_ENTRY = re.compile(r"""[\w(\[{'"@]|\.[0-9]|[+-][^\s=]|[~!][^=]""")
_LONGEST_BRACKET = 200_000


def clauses(source: SourceText, start: int, limit: int) -> tuple[list[Span], int]:
    """The clauses of the line at `start`, and where it ends. Open brackets carry it onto further lines."""
    spans, end, closed = _cut(
        source, start, min(limit, max(start + _LONGEST_BRACKET, source.text.find("\n", start) + 1))
    )
    if not closed:
        spans, end, _ = _cut(source, start, min(limit, source.text.index("\n", start)))
    return spans, max(end, start + 1)


def _cut(source: SourceText, position: int, limit: int) -> tuple[list[Span], int, bool]:
    text, begin = source.text, position
    spans: list[Span] = []
    pieces: list[str] = []
    brackets: list[str] = []

    def finish() -> None:
        if clause := "".join(pieces).strip():
            spans.append(Span(clause, source, begin))
        pieces.clear()

    while position < limit and (match := _TOKEN.match(text, position, limit)):
        token, end = match[0], match.end()
        after_value = bool(pieces) and (pieces[-1][-1].isalnum() or pieces[-1][-1] in "_)]}'\"`.")
        in_list = bool(brackets) and brackets[-1] != "("
        if match["space"] or match["comment"]:
            token = "," if in_list and after_value and _STARTS_ENTRY.match(text, end) else " "
        elif token == ".'" or (token == "'" and after_value):
            token = "`"
        elif token == "'" and (quoted := _QUOTED.match(text, position, limit)):
            token, end = quoted[0], quoted.end()
        elif token in ("(", "[", "{"):
            brackets.append(token)
        elif token in (")", "]", "}"):
            del brackets[-1:]
        elif token == "\n" and brackets:
            token = ";" if in_list else " "
        elif token in ("\n", ";", ",") and not brackets:
            finish()
            if token == "\n":
                return spans, end, True
            token, begin = " ", end
        pieces.append(token)
        position = end
    finish()
    return spans, position, not brackets
