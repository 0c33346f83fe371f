"""Cutting a line of MATLAB into clauses that the parser can read.

In MATLAB a quote may be a transpose, and a space between square brackets may separate entries. Both depend
on what comes before, so they are settled here: a transpose becomes a backtick, and such a space a comma.
"""

import re
import weakref

from qbjax.modfile.source import SourceText, Span

_TOKEN = re.compile(
    r"(?P<blank>[%#][^\n]*|//[^\n]*|\.\.\.[^\n]*\n(?:[ \t]*%(?!\{)[^\n]*\n)*+|[ \t\r\f]+)"
    r"""|[0-9]+\.[0-9]+|\w+|"(?:[^"\n]|"")*+"|\.'|.""",
    re.DOTALL,
)
_QUOTED = re.compile(r"'(?:[^'\n]|'')*+'")
_STARTS_ENTRY = re.compile(r"""[\w(\[{'"@]|\.[0-9]|[+-][^\s=]|[~!][^=]""")
_BLOCK_MARK = re.compile(r"^[ \t]*[%#]([{}])[ \t\r]*$", re.MULTILINE)
_FAILED_SEARCHES: "weakref.WeakKeyDictionary[SourceText, int]" = weakref.WeakKeyDictionary()


def clauses(source: SourceText, start: int, limit: int) -> tuple[list[Span], int]:
    """The clauses of the line at `start`, and where it ends. Open brackets carry it onto further lines."""
    line_end, failures = min(limit, source.text.index("\n", start)), _FAILED_SEARCHES.get(source, 0)
    # A bracket that is never closed costs a search to the end, so each such search shortens the next.
    spans, end, closed = _cut(source, start, min(limit, line_end + 1 + (len(source.text) >> failures)))
    if not closed:
        _FAILED_SEARCHES[source] = failures + 1
        spans, end, _ = _cut(source, start, line_end)
    return spans, max(end, start + 1)


def block_comment_end(text: str, position: int) -> int | None:
    """Where the block comment ends, if the sign at `position` opens one. Such comments nest."""
    if text[position + 1 : position + 2] != "{":
        return None
    start, depth = text.rfind("\n", 0, position) + 1, 0
    if not _BLOCK_MARK.match(text, start):
        return None
    for mark in _BLOCK_MARK.finditer(text, start):
        depth += 1 if mark[1] == "{" else -1
        if not depth:
            return mark.end()
    return len(text) - 1


def _cut(source: SourceText, position: int, limit: int) -> tuple[list[Span], int, bool]:
    text, begin = source.text, position
    spans: list[Span] = []
    pieces: list[str] = []
    brackets: list[str] = []
    after_value, only_words = False, True

    def finish() -> None:
        if clause := "".join(pieces).strip():
            spans.append(Span(clause, source, begin))
        pieces.clear()

    while position < limit and (match := _TOKEN.match(text, position, limit)):
        token, end, blank = match[0], match.end(), bool(match["blank"])
        in_list = bool(brackets) and brackets[-1] in "[{"
        if token == "/" and text.startswith("/*", position) and (close := text.find("*/", position, limit)) > 0:
            end, blank = close + 2, True
        if blank:
            end = (block_comment_end(text, position) if token[0] in "%#" else None) or end
            separates = in_list and after_value and _STARTS_ENTRY.match(text, end)
            pieces.append("," if separates else " ")
            # In `disp 'text'` and `case 'text'` the quote opens a text, and in `x = y ';` it does not.
            after_value, position = after_value and not separates and not only_words, end
            continue
        ends_value = token[-1].isalnum() or token[-1] in '_)]}".'
        if token == ".'" or (token == "'" and after_value and pieces[-1] != "case"):
            token, ends_value = "`", True
        elif token == "'" and (quoted := _QUOTED.match(text, position, limit)):
            token, end, ends_value = quoted[0], quoted.end(), True
        elif token in ("(", "[", "{"):
            brackets.append("@" if token == "(" and "".join(pieces[-2:]).strip().endswith("@") else token)
        elif token in (")", "]", "}"):
            ends_value = not brackets or brackets.pop() != "@"
        elif token == "\n" and brackets:
            token, ends_value = (";", False) if in_list else (" ", after_value)
        elif token in ("\n", ";", ",") and not brackets:
            finish()
            if token == "\n":
                return spans, end, True
            token, begin, only_words = " ", end, True
        only_words = only_words and token not in ("=", "(", "[", "{")
        pieces.append(token)
        after_value, position = ends_value, end
    finish()
    return spans, position, not brackets
