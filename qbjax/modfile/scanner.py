"""Cutting a file into statements, as Dynare does.

A statement that starts with a keyword or a declared parameter is Dynare's, and ends at its semicolon.
Anything else is MATLAB, and ends with its line.
"""

import bisect
import dataclasses
import re
from collections.abc import Iterator

from qbjax.modfile import keywords
from qbjax.modfile.inline_names import declared_inline
from qbjax.modfile.matlab.clauses import block_comment_end, clauses
from qbjax.modfile.source import SourceText, Span
from qbjax.results.errors import InputError

_COMMENT = r"//[^\n]*|%[^\n]*|/\*.*?\*/"
_BLANK = re.compile(rf"(?:\s+|;|{_COMMENT})*+", re.DOTALL)
_HEAD = re.compile(r"([A-Za-z_][A-Za-z_0-9]*)\s*(=(?!=)|\.[A-Za-z])?")
_PIECE = re.compile(rf"""({_COMMENT}|\.\.\.[^\n]*)|'[^'\n]*'|"[^"\n]*"|\$[^$]*\$|(;)|(/\*)""", re.DOTALL)
_VERBATIM_END = re.compile(r"^[^%\n]*?\b(end\s*;)", re.MULTILINE | re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Statement:
    word: str
    """A keyword in lower case, "=" for Dynare's assignment, or "" for MATLAB."""
    span: Span
    """What follows the keyword, or else the whole statement."""
    body: tuple[Span, ...] = ()

    @property
    def options(self) -> set[str]:
        """The words in the brackets after the keyword, in lower case."""
        inside = re.match(r"\s*\((.*)\)", self.span.text, re.DOTALL)
        return set(re.findall(r"[a-z_]\w*", inside[1].lower())) if inside else set()


def scan(source: SourceText) -> Iterator[Statement]:
    """After the first command that computes, text that cannot be cut is passed on as MATLAB, line by line."""
    scanner, computed = _Scanner(source), False
    while scanner.skip_blanks():
        start = scanner.position
        try:
            statements = scanner.statements(lenient=computed)
        except InputError:
            if not computed:
                raise
            scanner.position = source.text.index("\n", start)
            statements = [Statement("", Span(source.text[start : scanner.position], source, start))]
        computed = computed or statements[0].word in keywords.COMPUTING if statements else computed
        yield from statements


class _Scanner:
    def __init__(self, source: SourceText) -> None:
        self.source, self.position = source, 0
        self._parameters: set[str] = set()

    def skip_blanks(self) -> bool:
        match = _BLANK.match(self.source.text, self.position)
        self.position = match.end() if match else self.position
        return self.position < len(self.source.text)

    def statements(self, *, lenient: bool) -> list[Statement]:
        text = self.source.text
        if text.startswith("/*", self.position):
            raise self.source.line_at(self.position).error("This comment is never closed. Add */.")
        head = _HEAD.match(text, self.position)
        word = head[1].lower() if head and not head[2] else ""
        if head and head[2] == "=" and head[1] in self._parameters:
            ends_on_its_line = ";" in text[self.position : text.index("\n", self.position)]
            if ends_on_its_line or not lenient:
                return [Statement("=", self._until_semicolon())]
        if head is None or (word not in keywords.BLOCKS and word not in keywords.COMMANDS):
            return self._native(len(text))
        self.position = head.end(1)
        span = self._until_semicolon()
        if word == "parameters" or (word == "change_type" and "parameters" in span.text.lower()):
            self._parameters.update(re.findall(r"[A-Za-z_]\w*", re.sub(r"\$[^$]*\$|'[^']*'|\w+\s*=", " ", span.text)))
        if word == "verbatim":
            return self._verbatim(span)
        body = self._body(word, span) if word in keywords.BLOCKS else ()
        rows = body if word in ("model", "model_replace") else ()
        self._parameters.update(name for row in rows for name, kind in declared_inline(row) if kind == "parameter")
        return [Statement(word, span, body)]

    def _until_semicolon(self) -> Span:
        text, start, pieces = self.source.text, self.position, []
        for match in _PIECE.finditer(text, start):
            if match[3]:
                raise self.source.line_at(match.start()).error("This comment is never closed. Add */.")
            if match[1] or match[2]:
                pieces += [text[self.position : match.start()], " " * len(match[1] or "")]
                self.position = match.end()
            if match[2]:
                return Span("".join(pieces), self.source, start)
        raise self.source.line_at(start).error("This statement never ends. Add a semicolon.")

    def _body(self, word: str, opening: Span) -> tuple[Span, ...]:
        body: list[Span] = []
        while self.skip_blanks():
            span = self._until_semicolon()
            if span.text.strip().lower() == "end":
                return tuple(body)
            if last := re.search(r"\send\s*\Z", span.text[-200:], re.IGNORECASE):
                raise span.after(len(span.text) - len(last[0])).error(
                    "The statement before this end needs a semicolon."
                )
            body.append(span)
        raise self.source.line_at(opening.offset).error(f"This {word} block is never closed. Add end;")

    def _verbatim(self, opening: Span) -> list[Statement]:
        if not (end := _VERBATIM_END.search(self.source.text, self.position)):
            raise self.source.line_at(opening.offset).error("This verbatim block is never closed. Add end;")
        statements = []
        while self.position < end.start(1):
            statements += self._native(end.start(1))
        self.position = end.end()
        return statements

    def _native(self, limit: int) -> list[Statement]:
        spans, self.position = clauses(self.source, self.position, limit)
        return [Statement("", span) for span in spans]


def block_comment_notices(statements: list[Statement]) -> list[str]:
    """Dynare knows `%{ %}` only inside `verbatim`. Elsewhere it runs what stands between them, and so do we."""
    spans = [span for statement in statements for span in (statement.span, *statement.body)]
    starts = sorted(span.offset + len(span.text) - len(span.text.lstrip()) for span in spans)
    notices, end = [], 0
    for mark in re.finditer(r"%\{[ \t\r]*$", spans[0].source.text if spans else "", re.MULTILINE):
        if mark.start() < end:
            continue
        end = block_comment_end(mark.string, mark.start()) or 0
        if bisect.bisect(starts, mark.start()) < bisect.bisect(starts, end):
            notices.append(
                f"{spans[0].source.line_at(mark.start())}: as in Dynare, %{{ opens no comment outside a verbatim "
                "block, so the lines up to %} count. To leave them out, use /* and */."
            )
    return notices
